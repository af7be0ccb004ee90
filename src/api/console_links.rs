//! Sign-in links to the console.

use actix_web::HttpRequest;

use super::{ApiResult, State, answer::json, body::Body, server_url};
use crate::ops::auth::{
    access::{Access, Manage},
    sessions::{self, ConsoleLink, LinkOptions},
};

/// Make a sign-in link to the console
///
/// Needs the `manage` scope. The link works once, within 10 minutes. Its session is confined to this org, holds at
/// most the caller's `read` and `manage`, and ends when the caller's key is revoked.
#[utoipa::path(post, path = "/v1/org/{org}/consoleLinks", tag = "Console", request_body = Option<LinkOptions>,
    responses((status = 200, body = ConsoleLink)))]
pub async fn create_console_link(app: State, access: Access<Manage>, request: HttpRequest, body: Body) -> ApiResult {
    json(sessions::link_to_org(&app, &access, &server_url(&app, &request), body.json().await?).await?)
}
