//! What can be done to a hook besides changing it: secrets, replay and acknowledgement.

use std::time::Duration;

use serde::Deserialize;
use utoipa::ToSchema;

use super::{
    App,
    access::{Access, Caller, Manage},
    pull::beyond_the_end,
};
use crate::{
    clock::now,
    model::{
        error::{Code, Error, Result, Warning},
        hook::{Hook, HookType},
        ids::{EVENT_ID_LIMIT, EventId, PublicId},
        input::check_range,
        key::Scope,
        page::Span,
        secret,
        time::Timestamp,
    },
    store::{Db, Notification},
};

const DEFAULT_OVERLAP_SECONDS: f64 = 48.0 * 3600.0;
const MOST_ACKNOWLEDGED_IDS: usize = 1000;
/// By then a node that is alive has found a change by its own sweep.
const LONGEST_WAIT_FOR_OWNER: Duration = Duration::from_secs(2);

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
    /// `all` is every live matching event, those before `startAfter` too.
    only: Option<ReplayScope>,
}

/// One of the two fields.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Acknowledgement {
    /// Every id up to this one.
    through: Option<EventId>,
    /// Unknown ids are ignored.
    #[schema(max_items = 1000)]
    ids: Option<Vec<EventId>>,
}

pub(super) fn require_pushing(hook: &Hook) -> Result<()> {
    let reason = match hook.hook_type {
        _ if hook.pushes() => return Ok(()),
        HookType::Pull => "a pull hook sends nothing; read its /undelivered instead".to_owned(),
        HookType::Webhook => format!("the hook is {}; enable it first", hook.state.status),
    };
    Err(Code::HookNotActive.because(reason))
}

pub async fn secret(app: &App, access: &Access<Manage>, id: PublicId) -> Result<String> {
    let org = access.org().key;
    Ok(app.vault.open(&app.store.read(move |db| db.hook_of(org, id)).await?)?.secret)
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
    let rotate = move |db: &mut Db| {
        let mut hook = db.lock_hook(org, id)?;
        let (format, mut credentials) = (&hook.settings.format, vault.open(&hook)?);
        let overlaps = format.profile.dialect().scheme.carries_several_signatures();
        let message =
            format!("the {} profile carries one signature, so the new secret applies at once", format.profile);
        let overlap = Duration::from_secs_f64(if overlaps { overlap.abs() } else { 0.0 });
        credentials.rotate(secret::choose(rotation.secret.as_deref(), format)?, overlap, now());
        hook.sealed = vault.seal(&id.0, &credentials)?;
        db.update_hook(&mut hook)?;
        Ok((credentials.secret, (!overlaps).then_some(Warning { code: "no_overlap", message }).into_iter().collect()))
    };
    app.catalog.change(rotate).await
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
    app.catalog.change(request).await
}

/// The scope that it needs depends on the hook: `read` is enough for a pull hook.
pub async fn acknowledge(
    app: &App,
    caller: &Caller,
    org_id: &str,
    id: &str,
    body: impl Future<Output = Result<Acknowledgement>>,
) -> Result<()> {
    let org = app.freshly(|| caller.reach(app, org_id)).await?.org.key;
    caller.require(Scope::Manage).or_else(|error| caller.require(Scope::Read).map_err(|_| error))?;
    let id = super::hooks::hook_id(id)?;
    let is_pull = app.store.read(move |db| db.hook_of(org, id)).await?.hook_type == HookType::Pull;
    if !is_pull {
        caller.require(Scope::Manage)?;
    }
    let Acknowledgement { through, ids } = body.await?;
    let (this_node, ticket) = (app.membership.node, rand::random());
    let acknowledge = move |db: &mut Db| {
        let mut hook = db.lock_hook(org, id)?;
        db.count_expired(&mut hook, now())?;
        match (through, ids) {
            (Some(through), None) => match (check_range("through", through, 0..=EVENT_ID_LIMIT)?, db.head(hook.log)?) {
                (through, head) if through > head => Err(beyond_the_end("through", through, head)),
                (through, _) => db.acknowledge_through(&mut hook, through),
            },
            (None, Some(ids)) if ids.len() <= MOST_ACKNOWLEDGED_IDS => db.acknowledge(&mut hook, &ids, now()),
            (None, Some(_)) => Err(Code::LimitExceeded
                .because(format!("at most {MOST_ACKNOWLEDGED_IDS} ids at a time; or use `through`"))
                .at("ids")),
            _ => Err(Error::invalid("through", "send either `through` or `ids`")),
        }?;
        let other_owner = hook.state.owner.filter(|owner| Some(*owner) != this_node);
        if let Some(owner) = other_owner {
            db.notify(&Notification::Confirm { node: owner.0, ticket })?;
        }
        Ok(other_owner.is_some())
    };
    // A pull hook has no worker to tell, so its readers need not queue behind catalog changes.
    if is_pull {
        return app.store.write(acknowledge).await.map(drop);
    }
    // The answer promises that these events are not sent any more, so the node that sends them must know first.
    let mut confirmations = app.confirmations.subscribe();
    if app.catalog.change(acknowledge).await? {
        let confirmed = async { while confirmations.recv().await != Ok(ticket) {} };
        let _ = tokio::time::timeout(LONGEST_WAIT_FOR_OWNER, confirmed).await;
    }
    Ok(())
}
