//! A link to an application's portal, and a token that reaches only that application.

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use strum::IntoEnumIterator;

use super::{
    applications::{ApplicationIn, create_on_the_way},
    call::Call,
    reply::{CallResult, Reply, not_found},
};
use crate::{
    api::server_url,
    model::{
        error::{Code, Error, Result},
        parse::input::{Object, check_range},
        portal::rights::{Capability, PortalRights},
    },
    ops::auth::{
        sessions::{self, MAX_API_TOKEN_LIFE},
        staff::Admin,
    },
};

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct AccessIn {
    application: Option<Object<ApplicationIn>>,
    /// In seconds.
    expiry: Option<u64>,
    read_only: Option<bool>,
    capabilities: Option<Vec<Capability>>,
    feature_flags: Option<Vec<String>>,
}

impl AccessIn {
    fn rights(&self) -> Result<PortalRights> {
        let capabilities = match &self.capabilities {
            Some(given) if given.is_empty() => {
                return Err(Error::invalid("capabilities", "a token needs at least `ViewBase`; send null for all"));
            }
            _ if self.read_only == Some(true) => vec![Capability::ViewBase],
            Some(given) => given.clone(),
            None => Capability::iter().collect(),
        };
        Ok(PortalRights { capabilities, feature_flags: self.feature_flags.clone().unwrap_or_default() })
    }
}

pub async fn grant_access(call: &Call) -> CallResult {
    grant(call, &call.caller.admin()?, call.json().await?).await
}

/// The older route, which takes no options.
pub async fn grant_full_access(call: &Call) -> CallResult {
    grant(call, &call.caller.admin()?, AccessIn::default()).await
}

async fn grant(call: &Call, admin: &Admin, given: AccessIn) -> CallResult {
    let max_seconds = MAX_API_TOKEN_LIFE.as_secs();
    let life = Duration::from_secs(check_range("expiry", given.expiry.unwrap_or(max_seconds), 1..=max_seconds)?);
    let rights = given.rights()?;
    let account = match (call.account(&call.path("app")).await?, given.application) {
        (Some(account), _) => account,
        (None, Some(Object(application))) => create_on_the_way(call, application).await?,
        (None, None) => return Err(not_found("application")),
    };
    let server_url = server_url(&call.app, &call.request);
    let (link, token) = sessions::link_and_api_token(&call.app, admin, &account.org, &server_url, rights, life).await?;
    Reply::ok(json!({"url": link.url, "token": token}))
}

pub async fn log_out(call: &Call) -> CallResult {
    if !call.has_portal_token {
        return Err(Code::Forbidden.with_message("only a token from app-portal-access can be logged out"));
    }
    sessions::revoke(&call.app.node, call.caller.token).await?;
    Reply::no_content()
}
