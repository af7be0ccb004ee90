//! API keys, and sign-in links to the console.

use actix_web::HttpRequest;

use super::{
    ApiResult, Id, State,
    answer::{deleted, json, many, one},
    body::Body,
    query::params,
    server_url,
};
use crate::ops::{
    auth::{
        access::{Access, Manage},
        keys::{self, KeyView, NewKey},
        sessions::{self, ConsoleLink, LinkOptions},
        staff::{ManageOrgs, Staff, ViewOrgs},
    },
    paging::Paging,
};

one!(KeyAnswer { key: KeyView });
many!(KeyList { keys: KeyView });

/// List keys
///
/// The `orgs` scope shows only those that belong to an org.
#[utoipa::path(get, path = "/v1/keys", tag = "Keys (admin)", params(Paging), responses((status = 200, body = KeyList)))]
pub async fn list_keys(app: State, staff: Staff<ViewOrgs>, request: HttpRequest) -> ApiResult {
    KeyList::of(keys::list(&app.node, &staff, params(&request)?).await?)
}

/// Create a key
///
/// Its token is shown this once. The `orgs` scope can make only a key that belongs to an org.
#[utoipa::path(post, path = "/v1/keys", tag = "Keys (admin)", request_body = NewKey, responses((status = 200, body = KeyAnswer)))]
pub async fn create_key(app: State, staff: Staff<ManageOrgs>, body: Body) -> ApiResult {
    KeyAnswer::of((keys::create(&app, &staff, body.json().await?).await?, Vec::new()))
}

/// Revoke a key, and end its open streams
#[utoipa::path(delete, path = "/v1/keys/{id}", tag = "Keys (admin)", responses((status = 204)))]
pub async fn delete_key(app: State, staff: Staff<ManageOrgs>, id: Id) -> ApiResult {
    deleted(keys::delete(&app, &staff, &id.0).await?)
}

/// Make a sign-in link to the console
///
/// Needs the `manage` scope. The link works once, within 10 minutes. Its session is confined to this org, holds at
/// most the caller's `read` and `manage`, and ends when the caller's key is revoked.
#[utoipa::path(post, path = "/v1/org/{org}/consoleLinks", tag = "Console", request_body = Option<LinkOptions>,
    responses((status = 200, body = ConsoleLink)))]
pub async fn create_console_link(app: State, access: Access<Manage>, request: HttpRequest, body: Body) -> ApiResult {
    json(sessions::link_to_org(&app, &access, &server_url(&app, &request), body.json().await?).await?)
}
