//! The HTTP API. A handler extracts, calls one operation and answers.

mod answer;
pub mod auth;
pub mod body;
pub mod connection;
mod console_links;
mod deliveries;
mod docs;
mod event_types;
mod events;
mod hooks;
mod keys;
mod openapi;
mod orgs;
pub mod payer;
pub mod query;
mod routes;
mod stream;
mod system;

use std::{
    convert::Infallible,
    future::{Ready, ready},
    sync::Arc,
};

use actix_web::{FromRequest, HttpRequest, HttpResponse, dev::Payload, web};

pub use self::routes::configure;
use crate::{model::error::Result, ops::App};

pub type State = web::ThinData<Arc<App>>;
type Answer = Result<HttpResponse>;

/// Where people reach this server: as the operator says, or else as this request did.
pub fn server_url(app: &App, request: &HttpRequest) -> String {
    let connection = request.connection_info();
    app.public_url.clone().unwrap_or_else(|| format!("{}://{}", connection.scheme(), connection.host()))
}

/// The path's `{id}` or `{name}`.
pub struct Id(pub String);

impl FromRequest for Id {
    type Error = Infallible;
    type Future = Ready<Result<Self, Infallible>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let path = request.match_info();
        ready(Ok(Self(path.get("id").or(path.get("name")).unwrap_or_default().to_owned())))
    }
}
