//! Sending a range of a hook's events again, and counting them beforehand.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::standing::with_standing;
use crate::{
    catalog::Catalog,
    clock::{now, surely_reached},
    model::{
        delivery::ReplayScope,
        error::{Code, Error, Result, Warning},
        event::page::Span,
        hook::{Hook, standing::Requested},
        ids::PublicId,
        time::Timestamp,
    },
    ops::auth::{
        access::{Access, Manage},
        trail,
    },
    store::Db,
};

/// Counting reads every event of the range, so it stops after this long.
const MAX_COUNTING_TIME: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Replay {
    /// On the events' `createdOn`, inclusive.
    since: Option<Timestamp>,
    /// Exclusive.
    until: Option<Timestamp>,
    /// `undelivered` by default. `all` means every live event that the hook matches now, including those before `startAfter`.
    only: Option<ReplayScope>,
    /// Sends nothing, and answers how many events would be sent.
    dry_run: Option<bool>,
}

/// Only the answer to a `dryRun` has a count.
#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Replayed {
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub count: Option<usize>,
    /// Counting stopped after a few seconds, so there may be more.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub has_more: Option<bool>,
    /// `delayed` says why the replay does not simply start.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<Warning>,
}

impl Replay {
    pub fn of_failed(since: Timestamp, until: Option<Timestamp>) -> Self {
        Self { since: Some(since), until, only: Some(ReplayScope::Failed), dry_run: None }
    }

    fn span(self, db: &mut Db, hook: &Hook) -> Result<Span> {
        let whole = Span::upwards(0, db.head(hook.log)?);
        db.within_times(hook.log, whole, self.since, self.until)
    }
}

/// Refuses a hook that takes no request to send. Returns a warning if it takes one, but will not simply send it.
pub(in crate::ops) fn ready_to_send(db: &mut Db, hook: &Hook, requested: Requested) -> Result<Vec<Warning>> {
    if !hook.hook_type.has_destination() {
        return Err(Code::HookNotActive.with_message("a pull hook sends nothing; read its /undelivered instead"));
    }
    if !hook.pushes() {
        return Err(Code::HookNotActive.with_message(format!("the hook is {}; enable it first", hook.state.status)));
    }
    let (hook, standing) = with_standing(db, hook.clone())?;
    Ok(Vec::from_iter(standing.delay(&hook, requested, now())))
}

pub async fn replay(catalog: &Arc<Catalog>, access: &Access<Manage>, id: PublicId, replay: Replay) -> Result<Replayed> {
    if replay.since.zip(replay.until).is_some_and(|(since, until)| since > until) {
        return Err(Error::invalid("until", "`until` lies before `since`; swap them"));
    }
    if replay.dry_run == Some(true) {
        return count(access, id, replay).await;
    }
    let org = access.org().key;
    let actor = access.caller.actor;
    let request = move |db: &mut Db| {
        let hook = db.lock_hook(org, id)?;
        let warnings = ready_to_send(db, &hook, Requested::Replay)?;
        let span = replay.span(db, &hook)?;
        db.request_replay(hook.key, span, replay.only.unwrap_or_default())?;
        trail::record(db, actor, Some(org), "hook.replayed", id)?;
        Ok(Replayed { warnings, ..Replayed::default() })
    };
    catalog.change_through(&access.store, request).await
}

async fn count(access: &Access<Manage>, id: PublicId, replay: Replay) -> Result<Replayed> {
    let org = access.org().key;
    let started = Instant::now();
    let mut count = 0;
    let find = move |db: &mut Db| {
        let hook = db.hook_of(org, id)?;
        ready_to_send(db, &hook, Requested::Replay)?;
        Ok((replay.span(db, &hook)?, Arc::new(hook)))
    };
    let (mut rest, hook) = access.store.read(find).await?;
    while !rest.is_empty() && started.elapsed() < MAX_COUNTING_TIME {
        let hook = hook.clone();
        let (ids, through) = access
            .store
            .read(move |db| db.next_to_replay(&hook, rest, replay.only.unwrap_or_default(), surely_reached()))
            .await?;
        (count, rest) = (count + ids.len(), rest.past(through));
    }
    Ok(Replayed { count: Some(count), has_more: Some(!rest.is_empty()), warnings: Vec::new() })
}
