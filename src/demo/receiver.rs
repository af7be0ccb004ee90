//! The demo's receiver. It verifies signatures as a customer's code would, without the sender's help.

use actix_web::{HttpRequest, HttpResponse, web};
use base64::{Engine, engine::general_purpose::STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::Value;
use sha2::Sha256;

use super::samples::HELD_ORDER;

pub const SECRET: &str = "whsec_dGhlIHNlY3JldCBvZiB0aGUgaG9va2xvZyBkZW1v";

/// `/steady` accepts what is signed, `/flaky` fails now and then, `/picky` for one event, and `/down` always.
pub async fn receive(request: HttpRequest, body: web::Bytes) -> HttpResponse {
    match request.path() {
        _ if has_valid_signature(&request, &body) != Some(true) => HttpResponse::Unauthorized().body("wrong signature"),
        "/down" => HttpResponse::ServiceUnavailable().body("down for maintenance"),
        "/flaky" if rand::random_bool(0.35) => HttpResponse::InternalServerError().body("database timeout"),
        "/picky" if is_held_payment(&body) => HttpResponse::UnprocessableEntity().body("no such customer"),
        _ => HttpResponse::Ok().body("signature verified"),
    }
}

fn is_held_payment(body: &[u8]) -> bool {
    let event: Value = serde_json::from_slice(body).unwrap_or_default();
    event["entityId"] == HELD_ORDER && event["type"] == "order.paid"
}

fn has_valid_signature(request: &HttpRequest, body: &[u8]) -> Option<bool> {
    let header = |name| request.headers().get(name)?.to_str().ok();
    let fits = |key: &[u8], before_body: &str, signature: Option<Vec<u8>>| {
        let mac = Hmac::<Sha256>::new_from_slice(key).ok()?.chain_update(before_body).chain_update(body);
        Some(mac.verify_slice(&signature?).is_ok())
    };
    if let Some(signatures) = header("webhook-signature") {
        let key = STANDARD.decode(SECRET.strip_prefix("whsec_")?).ok()?;
        let signed = format!("{}.{}.", header("webhook-id")?, header("webhook-timestamp")?);
        let mut given = signatures.split(' ').filter_map(|entry| entry.strip_prefix("v1,"));
        return Some(given.any(|signature| fits(&key, &signed, STANDARD.decode(signature).ok()) == Some(true)));
    }
    let signature = header("HB-Signature").or(header("X-Hubject-Signature")).or(header("Signature"))?;
    let signature = hex::decode(signature.trim_start_matches("sha256=")).ok();
    fits(SECRET.as_bytes(), header("HB-Timestamp").unwrap_or_default(), signature)
}
