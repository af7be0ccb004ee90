//! Actions on a hook other than changing it: showing and rotating its secret, and replay.

use std::time::Duration;

use serde::Deserialize;
use utoipa::ToSchema;

use crate::{
    clock::now,
    model::{
        error::{Code, Error, Result, Warning},
        event::{event_type::AUDIT, page::Span},
        hook::{Hook, secret},
        ids::PublicId,
        parse::input::check_range,
        time::Timestamp,
    },
    ops::{
        App,
        auth::{
            access::{Access, Manage},
            audit::Audit,
        },
    },
    store::Db,
};

const DEFAULT_OVERLAP_SECONDS: f64 = 48.0 * 3600.0;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Rotation {
    /// Generated if absent.
    secret: Option<String>,
    /// How long earlier secrets go on signing; 48 hours by default.
    overlap_seconds: Option<f64>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum ReplayScope {
    #[default]
    Failed,
    All,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Replay {
    /// On the events' `createdOn`, inclusive.
    since: Option<Timestamp>,
    /// Exclusive.
    until: Option<Timestamp>,
    /// `all` means every live matching event, including those before `startAfter`.
    only: Option<ReplayScope>,
}

pub(in crate::ops) fn require_pushing(hook: &Hook) -> Result<()> {
    if !hook.hook_type.has_destination() {
        return Err(Code::HookNotActive.with_message("a pull hook sends nothing; read its /undelivered instead"));
    }
    if !hook.pushes() {
        return Err(Code::HookNotActive.with_message(format!("the hook is {}; enable it first", hook.state.status)));
    }
    Ok(())
}

pub async fn secret(app: &App, access: &Access<Manage>, id: PublicId) -> Result<String> {
    access.caller.require_changing()?;
    let org = access.org().key;
    let hook = if access.account.has_enabled(AUDIT) {
        let read = move |db: &mut Db, audit: &mut Audit| {
            audit.note(db, org, "hook.secret_read", id)?;
            db.hook_of(org, id)
        };
        app.audited(&access.store, access.caller.actor, read).await?
    } else {
        access.store.read(move |db| db.hook_of(org, id)).await?
    };
    Ok(app.vault.credentials_of(&hook)?.secret)
}

pub async fn rotate_secret(
    app: &App,
    access: &Access<Manage>,
    id: PublicId,
    rotation: Rotation,
) -> Result<(String, Vec<Warning>)> {
    let overlap =
        check_range("overlapSeconds", rotation.overlap_seconds.unwrap_or(DEFAULT_OVERLAP_SECONDS), 0.0..=31_536_000.0)?;
    let (org, vault) = (access.org().key, app.vault.clone());
    let rotate = move |db: &mut Db, audit: &mut Audit| {
        let mut hook = db.lock_hook(org, id)?;
        let (format, mut credentials) = (&hook.settings.format, vault.credentials_of(&hook)?);
        let overlaps = format.profile.spec().scheme.carries_several_signatures();
        let message =
            format!("the {} profile carries one signature, so the new secret applies at once", format.profile);
        let overlap = Duration::from_secs_f64(if overlaps { overlap.abs() } else { 0.0 });
        credentials.rotate(secret::choose(rotation.secret.as_deref(), format)?, overlap, now());
        hook.encrypted_credentials = vault.encrypt_json(&id.0, &credentials)?;
        db.update_hook(&mut hook)?;
        audit.note(db, org, "hook.secret_rotated", id)?;
        Ok((credentials.secret, (!overlaps).then_some(Warning { code: "no_overlap", message }).into_iter().collect()))
    };
    app.audited(&access.store, access.caller.actor, rotate).await
}

pub async fn replay(app: &App, access: &Access<Manage>, id: PublicId, replay: Replay) -> Result<()> {
    let (org, Replay { since, until, only }) = (access.org().key, replay);
    if since.zip(until).is_some_and(|(since, until)| since > until) {
        return Err(Error::invalid("until", "`until` lies before `since`; swap them"));
    }
    let request = move |db: &mut Db| {
        let hook = db.lock_hook(org, id)?;
        require_pushing(&hook)?;
        let whole = Span::upwards(0, db.head(hook.log)?);
        let span = db.within_times(hook.log, whole, since, until)?;
        db.request_replay(hook.key, span, only.unwrap_or_default() == ReplayScope::Failed)
    };
    app.catalog.change_through(&access.store, request).await
}
