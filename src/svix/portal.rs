//! A link to an application's portal, and a token that reaches only that application.

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use super::{
    applications::{ApplicationIn, create_on_the_way},
    call::Call,
    reply::{Answer, Reply, not_found},
};
use crate::{
    api::server_url,
    model::{
        error::Code,
        parse::input::{Object, check_range},
    },
    ops::auth::sessions::{self, MAX_API_TOKEN_LIFE},
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AccessIn {
    application: Option<Object<ApplicationIn>>,
    /// In seconds.
    expiry: Option<u64>,
    read_only: Option<bool>,
    capabilities: Option<Vec<String>>,
}

pub async fn grant_access(call: &Call) -> Answer {
    let (admin, given) = (call.caller.admin()?, call.json::<AccessIn>().await?);
    let max_seconds = MAX_API_TOKEN_LIFE.as_secs();
    let life = Duration::from_secs(check_range("expiry", given.expiry.unwrap_or(max_seconds), 1..=max_seconds)?);
    let may_manage = given.capabilities.is_none_or(|names| names.iter().any(|name| name == "ManageEndpoint"));
    let account = match (call.account(&call.path("app")).await?, given.application) {
        (Some(account), _) => account,
        (None, Some(Object(application))) => create_on_the_way(call, application).await?,
        (None, None) => return Err(not_found("application")),
    };
    let (server_url, is_read_only) =
        (server_url(&call.app, &call.request), given.read_only == Some(true) || !may_manage);
    let (link, token) =
        sessions::link_and_api_token(&call.app, &admin, &account.org, &server_url, is_read_only, life).await?;
    Reply::ok(json!({"url": link.url, "token": token}))
}

pub async fn log_out(call: &Call) -> Answer {
    if !call.has_portal_token {
        return Err(Code::Forbidden.with_message("only a token from app-portal-access can be logged out"));
    }
    sessions::revoke(&call.app, call.caller.token).await?;
    Reply::no_content()
}
