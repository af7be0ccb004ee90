//! An endpoint's signing secret.

use serde::Deserialize;
use serde_json::json;

use super::find;
use crate::{
    model::{
        error::{Error, Result},
        hook::Hook,
        portal::rights::Capability,
    },
    ops::{
        auth::access::{Access, Manage},
        hooks::secrets::{self, HookSecret, Rotation},
    },
    svix::{
        call::Call,
        names::with_prefix,
        reply::{CallResult, Reply},
    },
};

const DEFAULT_GRACE_SECONDS: u32 = 24 * 3600;

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RotationIn {
    pub key: Option<String>,
    pub grace_period_seconds: Option<u32>,
}

pub async fn get(call: &Call) -> CallResult {
    let access = call.access::<Manage>().await?;
    let hook = find(call, &access).await?;
    Reply::ok(json!({"key": secrets::secret(&call.app, &access, hook.id).await?.for_receiver()}))
}

pub async fn rotate_to(call: &Call, access: &Access<Manage>, hook: &Hook, given: RotationIn) -> Result<HookSecret> {
    let grace = given.grace_period_seconds.unwrap_or(DEFAULT_GRACE_SECONDS);
    let rotation = Rotation { secret: given.key.map(with_prefix), overlap_seconds: Some(grace.into()) };
    let rename = |error: Error| if error.param.as_deref() == Some("secret") { error.at("key") } else { error };
    Ok(secrets::rotate_secret(&call.app, access, hook.id, rotation).await.map_err(rename)?.0)
}

/// Svix's server answers 204, but its newest SDKs need the key.
pub async fn rotate(call: &Call) -> CallResult {
    let access = call.access_with(Capability::ManageEndpointSecret).await?;
    let hook = find(call, &access).await?;
    Reply::ok(json!({"key": rotate_to(call, &access, &hook, call.json().await?).await?.for_receiver()}))
}
