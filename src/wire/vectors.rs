//! Known answers for one event in every profile, computed with Python's `hmac` and `cryptography`.

use serde_json::value::RawValue;

use super::*;
use crate::model::{
    event::{
        EntityId,
        draft::{Draft, Lifetime, tests::draft},
    },
    hook::{
        profile::{Profile, Signing},
        secret::SigningMaterial,
    },
};

const TIME: Timestamp = Timestamp(1_790_000_000_000);
const DELIVERY: &str = "0b7c5a52-3f1e-8d44-9a10-000000002711";
const HOOK: &str = "5f0c1d2e3a4b5c6d7e8f90a1b2c3d4e5";
const DATA: &str = r#"{"zone":"a&b é","amount":12.0,"items":[{"n":9007199254740993},true,null]}"#;
const EVENT: &str = r#"{"id":10001,"type":"order.paid","createdOn":"2026-09-21T14:13:20.000Z","expiresOn":"2026-10-01T14:13:20.000Z","apiVersion":"1.0.0","source":"shop","org":"acme","entityId":192356,"data":{"zone":"a&b é","amount":12.0,"items":[{"n":9007199254740993},true,null]}}"#;

fn event(entity: &str) -> Event {
    let entity = EntityId::parse(serde_json::from_str::<&RawValue>(entity).unwrap()).unwrap();
    Draft { entity: Some(entity), ..draft(DATA) }
        .render(10001, &Lifetime::new(TIME, std::time::Duration::from_secs(864_000)))
}

/// The body, and the headers beyond those that every profile sends. Secrets are newest first.
fn written(format: &Format, secrets: &[&str], event: &Event, time: Timestamp) -> (Bytes, Vec<(String, String)>) {
    let previous: Vec<_> = secrets[1..].iter().map(|old| (old.to_string(), Timestamp(TIME.0 + 1))).collect();
    let keys = Keys::new(format, secrets[0], &previous).unwrap();
    let settings = Settings { format: format.clone(), ..Settings::default() };
    let writer = Writer::new(HOOK.parse().unwrap(), &settings, keys, Marking::Off).unwrap();
    let sending = Sending { event, delivery: DeliveryId(DELIVERY.parse().unwrap()), attempt: 1, time };
    let Message { headers, body } = writer.message(sending).unwrap();
    let own = headers.into_iter().skip(1).filter(|(name, _)| COMMON_HEADERS.iter().all(|(common, _)| common != name));
    (body, own.map(|(name, value)| (name.into(), value.into())).collect())
}

#[track_caller]
fn check(format: &Format, secrets: &[&str], body: &str, headers: &[(&str, &str)]) {
    let (written_body, mut written_headers) = written(format, secrets, &event("192356"), TIME);
    let of_delivery = written_headers.pop_if(|(name, _)| name == DELIVERY_SIGNATURE_HEADER);
    assert_eq!(of_delivery.is_none(), headers.contains(&("webhook-id", DELIVERY)));
    let mut headers: Vec<_> = headers.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    headers.sort();
    written_headers.sort();
    assert_eq!((written_body, written_headers), (body.to_owned().into(), headers));
}

#[test]
fn standard() {
    let format = Format::of(Profile::Standard);
    let secrets = ["whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="];
    let headers = [
        ("webhook-id", DELIVERY),
        ("webhook-timestamp", "1790000000"),
        ("webhook-signature", "v1,aZiblC50NDCENI+ZEe3/8U8RgYY81htNNMLsliuSVUk="),
    ];
    check(&format, &secrets, EVENT, &headers);
}

#[test]
fn standard_during_a_rotation() {
    let format = Format::of(Profile::Standard);
    let secrets =
        ["whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=", "whsec_ICEiIyQlJicoKSorLC0uLzAxMjM0NTY3ODk6Ozw9Pj8="];
    let headers = [
        ("webhook-id", DELIVERY),
        ("webhook-timestamp", "1790000000"),
        (
            "webhook-signature",
            "v1,aZiblC50NDCENI+ZEe3/8U8RgYY81htNNMLsliuSVUk= v1,xrmkRxbR3ph74fm+AJ4tfOBWdTWEZ3Xd3T3hX+gxET4=",
        ),
    ];
    check(&format, &secrets, EVENT, &headers);
}

#[test]
fn standard_with_ed25519() {
    let format = Format { signing: Signing::Ed25519, ..Format::of(Profile::Standard) };
    let secrets = ["whsk_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="];
    let headers = [
        ("webhook-id", DELIVERY),
        ("webhook-timestamp", "1790000000"),
        (
            "webhook-signature",
            "v1a,ZdGRMONXr3avLeGy2wYM9I6i4JenNkIb7fipZehLvy45zHByJBjTe3Xjn+KK7HwdCA+ScTAzgy/kRrpOdLefCw==",
        ),
    ];
    check(&format, &secrets, EVENT, &headers);
    let public_key = SigningMaterial::of(secrets[0], &format).unwrap().public_key();
    assert_eq!(public_key.as_deref(), Some("whpk_A6EHv/POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg="));
}

#[test]
fn stripe() {
    let format = Format::of(Profile::Stripe);
    let secrets = ["new secret é"];
    let headers =
        [("Stripe-Signature", "t=1790000000,v1=a999b981df565640bf2f885e44f23416f0c2f4c6698a3c33caaa9266299fe379")];
    check(&format, &secrets, EVENT, &headers);
}

#[test]
fn github() {
    let format = Format::of(Profile::Github);
    let secrets = ["new secret é"];
    let headers = [
        ("X-Hub-Signature-256", "sha256=e1e16ae927ca038eae0dfe0164f3f7ce2ef7a4459721bad5bf5770d9f7baad70"),
        ("X-GitHub-Event", "order.paid"),
        ("X-GitHub-Delivery", DELIVERY),
    ];
    check(&format, &secrets, DATA, &headers);
}

#[test]
fn certn_during_a_rotation() {
    let format = Format::of(Profile::Certn);
    let secrets = ["new secret é", "old secret"];
    let headers = [(
        "Certn-Signature",
        "t=1790000000,v1=9ba06de58418523fd6012077494df1d7de3c3f82c893ac2f40da19f46200f252,v1=b2b56555982b0ad82d2633fd91b18258ef920493c93500b618a3ae8df423a007",
    )];
    check(&format, &secrets, DATA, &headers);
}

#[test]
fn the_delivery_id_is_signed_with_each_live_secret() {
    let (_, headers) = written(&Format::of(Profile::Certn), &["new secret é", "old secret"], &event("1"), TIME);
    let entries = [
        "9304301cfff9e6938a5800cc007589929b6d459e02a156275f4fbe153bd1eef4",
        "55c7317a94578f2afe5f6345587ee464da244a3797a52ef2c92f5f688ab572a3",
    ];
    assert_eq!(headers[1], (DELIVERY_SIGNATURE_HEADER.into(), entries.join(" ")));
}

#[test]
fn hostbill() {
    let format = Format::of(Profile::Hostbill);
    let secrets = ["new secret é"];
    let headers = [
        ("HB-Hook", HOOK),
        ("HB-Event", "order.paid"),
        ("HB-Timestamp", "1790000000"),
        ("HB-Signature", "5ec0599b9f302fc68f43e0c719d29171ef20187d0af48d657123b2263dcc262e"),
    ];
    check(&format, &secrets, DATA, &headers);
}

#[test]
fn hostbill_as_a_form() {
    let format = Format { content_type: ContentType::Form, ..Format::of(Profile::Hostbill) };
    let secrets = ["new secret é"];
    let headers = [
        ("HB-Hook", HOOK),
        ("HB-Event", "order.paid"),
        ("HB-Timestamp", "1790000000"),
        ("HB-Signature", "fe2ad1e46eb29c10ddfd4346ebcdfb3c3902da8f4c93d8d4b642a7b6024a978d"),
    ];
    check(
        &format,
        &secrets,
        "zone=a%26b+%C3%A9&amount=12.0&items%5B0%5D%5Bn%5D=9007199254740993&items%5B1%5D=1",
        &headers,
    );
}

#[test]
fn hubject() {
    let format = Format::of(Profile::Hubject);
    let secrets = ["new secret é"];
    let headers = [
        ("X-Hubject-Signature", "sha256=12a4139e285b3d09e588f77ada8483ce31c1d6e1c18b04993b87f25f54f98796"),
        ("X-Operator-Signature", "sha256=12a4139e285b3d09e588f77ada8483ce31c1d6e1c18b04993b87f25f54f98796"),
    ];
    check(
        &format,
        &secrets,
        r#"{"eventId":"0b7c5a52-3f1e-8d44-9a10-000000002711","eventType":"order.paid","payload":{"zone":"a&b é","amount":12.0,"items":[{"n":9007199254740993},true,null]}}"#,
        &headers,
    );
}

#[test]
fn openprovider() {
    let format = Format::of(Profile::Openprovider);
    let secrets = ["new secret é"];
    let headers = [
        ("Signature", "sha256=43cbc3cab89ba3669eadce66bc543cad8ceff64729234ba2f30aee1e0670ecdb"),
        ("Version", "1.0.0"),
        ("Delivery", DELIVERY),
        ("Event", "order.paid"),
        ("Entity-Id", "192356"),
    ];
    check(
        &format,
        &secrets,
        r#"{"metadata":{"version":"1.0.0","signature":"sha256=e1e16ae927ca038eae0dfe0164f3f7ce2ef7a4459721bad5bf5770d9f7baad70","delivery":"0b7c5a52-3f1e-8d44-9a10-000000002711","event":"order.paid","entityId":192356},"data":{"zone":"a&b é","amount":12.0,"items":[{"n":9007199254740993},true,null]}}"#,
        &headers,
    );
}

#[test]
fn an_old_secret_stops_signing_when_its_overlap_ends() {
    let signatures =
        |time| written(&Format::of(Profile::Certn), &["new", "old"], &event("1"), time).1[0].1.matches("v1=").count();
    assert_eq!((signatures(TIME), signatures(Timestamp(TIME.0 + 1))), (2, 1));
}

#[test]
fn overrides_rename_respell_or_remove_the_signature() {
    let hubject = Format::of(Profile::Hubject);
    let headers = |format: Format| written(&format, &["new secret é"], &event("1"), TIME).1;
    let bare = Format { signature_header: "X-House".into(), signature_prefix: Some(String::new()), ..hubject.clone() };
    let hex = "12a4139e285b3d09e588f77ada8483ce31c1d6e1c18b04993b87f25f54f98796";
    let of_delivery = "27e3f665443dcf7c206ca90220d06743085db3389ace5ebf34a0c05c8ee0bb94";
    assert_eq!(headers(bare), [("X-House".into(), hex.into()), (DELIVERY_SIGNATURE_HEADER.into(), of_delivery.into())]);
    assert_eq!(headers(Format { signing: Signing::None, ..hubject }), []);
}

#[test]
fn a_line_break_in_the_entity_id_stays_in_its_header() {
    let (_, headers) = written(&Format::of(Profile::Openprovider), &["s"], &event(r#""a\r\nX: 1""#), TIME);
    assert!(headers.contains(&("Entity-Id".into(), "a%0D%0AX: 1".into())), "{headers:?}");
}
