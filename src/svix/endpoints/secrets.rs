//! An endpoint's signing secret.

use serde::Deserialize;
use serde_json::json;

use super::find;
use crate::{
    model::{
        error::{Error, Result},
        hook::{Hook, secret::SigningMaterial},
    },
    ops::{
        auth::access::{Access, Manage},
        hooks::secrets::{self, Rotation},
    },
    svix::{
        call::Call,
        reply::{Answer, Reply},
    },
};

const DEFAULT_GRACE_SECONDS: u32 = 24 * 3600;

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RotationIn {
    pub key: Option<String>,
    pub grace_period_seconds: Option<u32>,
}

/// What a receiver verifies with: the secret itself, or the public half of an Ed25519 key.
pub fn verifying_key(hook: &Hook, secret: String) -> Result<String> {
    Ok(SigningMaterial::of(&secret, &hook.settings.format)?.public_key().unwrap_or(secret))
}

pub async fn get(call: &Call) -> Answer {
    let access = call.access::<Manage>().await?;
    let hook = find(call, &access).await?;
    Reply::ok(json!({"key": verifying_key(&hook, secrets::secret(&call.app, &access, hook.id).await?)?}))
}

/// Returns the new secret.
pub async fn rotate_to(call: &Call, access: &Access<Manage>, hook: &Hook, given: RotationIn) -> Result<String> {
    let grace = given.grace_period_seconds.unwrap_or(DEFAULT_GRACE_SECONDS);
    let rotation = Rotation { secret: given.key, overlap_seconds: Some(grace.into()) };
    let rename = |error: Error| if error.param.as_deref() == Some("secret") { error.at("key") } else { error };
    Ok(secrets::rotate_secret(&call.app, access, hook.id, rotation).await.map_err(rename)?.0)
}

/// Svix's server answers 204, but its newest SDKs need the key.
pub async fn rotate(call: &Call) -> Answer {
    let access = call.access_to_change().await?;
    let hook = find(call, &access).await?;
    Reply::ok(json!({"key": verifying_key(&hook, rotate_to(call, &access, &hook, call.json().await?).await?)?}))
}
