//! The HTTP API. A handler extracts, calls one operation and answers.

mod answer;
pub mod auth;
mod batch;
pub mod body;
mod catalogue;
mod cloud_events;
pub mod cors;
mod deliveries;
mod docs;
mod event_types;
pub mod events;
mod hooks;
pub mod html;
mod keys;
mod openapi;
mod orgs;
pub mod query;
mod records;
pub mod routes;
mod stream;
mod system;
mod versions;

use std::{
    borrow::Cow,
    convert::Infallible,
    future::{Ready, ready},
    sync::Arc,
};

use actix_web::{FromRequest, HttpRequest, HttpResponse, dev::Payload, web};
use percent_encoding::percent_decode_str;

use crate::{model::error::Result, ops::App};

pub type State = web::ThinData<Arc<App>>;
type ApiResult = Result<HttpResponse>;

/// The server's public URL: `--public-url`, or else the scheme and host of this request.
pub fn server_url(app: &App, request: &HttpRequest) -> String {
    let connection = request.connection_info();
    app.options
        .portal
        .public_url
        .as_ref()
        .map_or_else(|| format!("{}://{}", connection.scheme(), connection.host()), ToString::to_string)
}

/// A decoded path parameter, or empty if the route has none. The router leaves `%`, `/` and `+` encoded.
pub fn path_part<'a>(request: &'a HttpRequest, name: &str) -> Cow<'a, str> {
    percent_decode_str(request.match_info().query(name)).decode_utf8_lossy()
}

/// The path's `{id}` or `{name}`.
pub struct Id(pub String);

impl FromRequest for Id {
    type Error = Infallible;
    type Future = Ready<Result<Self, Infallible>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let name = if request.match_info().get("id").is_some() { "id" } else { "name" };
        ready(Ok(Self(path_part(request, name).into())))
    }
}
