//! API keys.

use actix_web::HttpRequest;

use super::{
    ApiResult, Id, State,
    answer::{deleted, many, one},
    body::Body,
    query::params,
};
use crate::ops::{
    auth::{
        access::Admin,
        keys::{self, KeyView, NewKey},
    },
    paging::Paging,
};

one!(KeyAnswer { key: KeyView });
many!(KeyList { keys: KeyView });

/// List keys
#[utoipa::path(get, path = "/v1/keys", tag = "Keys (admin)", params(Paging), responses((status = 200, body = KeyList)))]
pub async fn list_keys(app: State, admin: Admin, request: HttpRequest) -> ApiResult {
    KeyList::of(keys::list(&app.node, &admin, params(&request)?).await?)
}

/// Create a key
///
/// Its token is shown this once.
#[utoipa::path(post, path = "/v1/keys", tag = "Keys (admin)", request_body = NewKey, responses((status = 200, body = KeyAnswer)))]
pub async fn create_key(app: State, admin: Admin, body: Body) -> ApiResult {
    KeyAnswer::of((keys::create(&app, &admin, body.json().await?).await?, Vec::new()))
}

/// Revoke a key, and end its open streams
#[utoipa::path(delete, path = "/v1/keys/{id}", tag = "Keys (admin)", responses((status = 204)))]
pub async fn delete_key(app: State, admin: Admin, id: Id) -> ApiResult {
    deleted(keys::delete(&app, &admin, &id.0).await?)
}
