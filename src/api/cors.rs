//! Which other sites' pages may call the API. They need a token: no cookie counts there.

use actix_cors::Cors;
use actix_web::{
    http::{Method, header::RETRY_AFTER},
    middleware::Condition,
};

use crate::model::portal::WebOrigin;

const PREFLIGHT_SECONDS: usize = 7200;

pub fn middleware(origins: &[WebOrigin]) -> Condition<Cors> {
    let allowed = origins.to_vec();
    let cors = Cors::default().allowed_origin_fn(move |origin, request| {
        let path = request.uri.path();
        let is_api = path.starts_with("/v1/") || path.starts_with("/api/v1/") || path == "/openapi.json";
        is_api && origin.to_str().is_ok_and(|origin| allowed.iter().any(|allowed| allowed.matches(origin)))
    });
    let cors = cors
        .allowed_methods([Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE])
        .allow_any_header();
    Condition::new(!origins.is_empty(), cors.expose_headers([RETRY_AFTER]).max_age(PREFLIGHT_SECONDS))
}
