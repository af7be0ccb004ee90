//! Showing and rotating a hook's secret.

use std::time::Duration;

use serde::Deserialize;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::{
    clock::now,
    destinations::Credentials,
    model::{
        error::{Result, Warning},
        hook::{
            Hook,
            secret::{self, SigningMaterial},
        },
        ids::PublicId,
        parse::input::check_range,
        portal::rights::Capability,
    },
    ops::{
        App,
        auth::{
            access::{Access, Manage, ViewSettings},
            audit::Audit,
        },
    },
    store::Db,
};

const DEFAULT_OVERLAP_SECONDS: f64 = 48.0 * 3600.0;
const MAX_OVERLAP_SECONDS: f64 = 365.0 * 86_400.0;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Rotation {
    /// Generated if absent.
    pub secret: Option<String>,
    /// How long earlier secrets go on signing; 48 hours by default.
    pub overlap_seconds: Option<f64>,
}

pub struct HookSecret {
    pub secret: String,
    /// Only set with Ed25519 signing, where `secret` is the private key.
    pub public_key: Option<String>,
}

impl HookSecret {
    pub fn of(hook: &Hook, credentials: &Credentials) -> Result<Self> {
        let public_key = SigningMaterial::of(&credentials.secret, &hook.settings.format)?.public_key();
        Ok(Self { secret: credentials.secret.clone(), public_key })
    }

    /// What the receiver verifies with.
    pub fn for_receiver(self) -> String {
        self.public_key.unwrap_or(self.secret)
    }
}

pub async fn secret(app: &App, access: &Access<Manage>, id: PublicId) -> Result<HookSecret> {
    access.caller.require_capability(Capability::ViewEndpointSecret)?;
    let org = access.org().key;
    let read = move |db: &mut Db, audit: &mut Audit| {
        audit.note(db, org, "hook.secret_read", id)?;
        db.hook_of(org, id)
    };
    let hook = app.audited(&access.store, access.caller.actor, read).await?;
    HookSecret::of(&hook, &app.node.vault.credentials_of(&hook)?)
}

/// Stands for what a receiver verifies with, and reveals nothing of it.
pub fn fingerprint(for_receiver: &str) -> [u8; 32] {
    Sha256::digest(for_receiver).into()
}

/// The fingerprint of what the hook's receiver verifies with now.
pub async fn current_fingerprint(app: &App, access: &Access<ViewSettings>, id: PublicId) -> Result<[u8; 32]> {
    let org = access.org().key;
    let hook = access.store.read(move |db| db.hook_of(org, id)).await?;
    Ok(fingerprint(&HookSecret::of(&hook, &app.node.vault.credentials_of(&hook)?)?.for_receiver()))
}

pub async fn rotate_secret(
    app: &App,
    access: &Access<Manage>,
    id: PublicId,
    rotation: Rotation,
) -> Result<(HookSecret, Vec<Warning>)> {
    access.caller.require_capability(Capability::ManageEndpointSecret)?;
    let overlap = check_range(
        "overlapSeconds",
        rotation.overlap_seconds.unwrap_or(DEFAULT_OVERLAP_SECONDS),
        0.0..=MAX_OVERLAP_SECONDS,
    )?;
    let org = access.org().key;
    let vault = app.node.vault.clone();
    let rotate = move |db: &mut Db, audit: &mut Audit| {
        let mut hook = db.lock_hook(org, id)?;
        let format = &hook.settings.format;
        let mut credentials = vault.credentials_of(&hook)?;
        let overlaps = format.profile.spec().scheme.carries_several_signatures();
        let message =
            format!("the {} profile carries one signature, so the new secret applies at once", format.profile);
        let overlap = Duration::from_secs_f64(if overlaps { overlap.abs() } else { 0.0 });
        credentials.rotate(secret::choose(rotation.secret.as_deref(), format)?, overlap, now());
        hook.encrypted_credentials = vault.encrypt_json(&id.0, &credentials)?;
        db.update_hook(&mut hook)?;
        audit.note(db, org, "hook.secret_rotated", id)?;
        let warning = (!overlaps).then_some(Warning { code: "no_overlap", message });
        Ok((HookSecret::of(&hook, &credentials)?, Vec::from_iter(warning)))
    };
    app.audited(&access.store, access.caller.actor, rotate).await
}
