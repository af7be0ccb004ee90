//! Hooks' states in effect and their undelivered events. Every page, the API and the command line get them from here.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    clock::{now, surely_reached},
    model::{
        error::Result,
        event::page::{Feed, ListSize, Liveness, PageSize, Selection, Span},
        hook::{
            Hook,
            standing::{Condition, Standing},
        },
        ids::OrgKey,
        org::{OrgStatus, Restriction},
    },
    ops::paging::Paging,
    store::Db,
};

const MAX_COUNTED: PageSize = PageSize { events: 1000, bytes: 8 << 20 };
/// One response counts for this long. It then says of its other hooks only that they may have some.
const MAX_COUNTING_TIME: Duration = Duration::from_secs(1);
/// The first few entities may turn out not to be held.
const HELD_CANDIDATES: usize = 20;

/// Returns each hook with its standing.
pub(in crate::ops) fn with_standings(db: &mut Db, hooks: Vec<Hook>) -> Result<Vec<(Hook, Standing)>> {
    let inactive = db.inactive_orgs(&hooks)?;
    let status = |org| inactive.get(&org).copied().unwrap_or(OrgStatus::Active);
    let with_standing = |hook: Hook| {
        let parent = Some(OrgKey(hook.log.0)).filter(|top| *top != hook.org);
        let restriction = Restriction::of(status(hook.org), parent.map(status));
        let standing = Standing::of(&hook, restriction, now(), || holds_events(db, &hook))?;
        Ok((hook, standing))
    };
    hooks.into_iter().map(with_standing).collect()
}

fn holds_events(db: &mut Db, hook: &Hook) -> Result<bool> {
    if !hook.settings.ordered {
        return Ok(!db.held_entities(hook, HELD_CANDIDATES)?.is_empty());
    }
    let Some(first) = db.ordered_retries(hook, PageSize { events: 1, bytes: 0 })?.pop() else { return Ok(false) };
    Ok(first.event_id < db.head(hook.log)?)
}

pub(in crate::ops) fn with_standing(db: &mut Db, hook: Hook) -> Result<(Hook, Standing)> {
    Ok(with_standings(db, vec![hook])?.remove(0))
}

/// How many events the hook's `undelivered` route lists.
#[derive(Clone, Copy, Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = UndeliveredCount)]
pub struct Undelivered {
    pub count: i64,
    /// Counting stopped early, at 1,000 events at the latest, so there may be more.
    pub has_more: bool,
}

/// Counts undelivered events for one response.
pub(in crate::ops) struct Counter {
    deadline: Instant,
}

impl Counter {
    pub fn start() -> Self {
        Self { deadline: Instant::now() + MAX_COUNTING_TIME }
    }

    pub fn undelivered(&self, db: &mut Db, hook: &Hook) -> Result<Undelivered> {
        if Instant::now() >= self.deadline {
            return Ok(Undelivered { count: 0, has_more: true });
        }
        let live = Selection::all(Feed::of(hook.log, hook.org, true), Liveness::LiveAt(surely_reached()));
        let span = Span::upwards(db.start_of_live_events(hook.log, surely_reached())?, db.head(hook.log)?);
        let page = db.undelivered(hook, &live, span, MAX_COUNTED)?;
        Ok(Undelivered { count: page.events.len() as i64, has_more: page.has_more })
    }
}

/// The hooks of one org, summed up.
#[derive(Clone, Default)]
pub struct HookTally {
    pub conditions: BTreeMap<Condition, i64>,
    pub undelivered: Undelivered,
}

pub(in crate::ops) fn tallies(db: &mut Db, orgs: &[OrgKey]) -> Result<BTreeMap<OrgKey, HookTally>> {
    let counter = Counter::start();
    let mut tallies: BTreeMap<OrgKey, HookTally> = BTreeMap::new();
    let mut next = Some(0);
    while let Some(after) = next {
        let (hooks, has_more) = db.hooks(orgs, after, ListSize { items: Paging::MAX_LIMIT })?;
        next = hooks.last().filter(|_| has_more).map(|last| last.key.0);
        for (hook, standing) in with_standings(db, hooks)? {
            let undelivered = counter.undelivered(db, &hook)?;
            let tally = tallies.entry(hook.org).or_default();
            *tally.conditions.entry(standing.condition).or_default() += 1;
            tally.undelivered.count += undelivered.count;
            tally.undelivered.has_more |= undelivered.has_more;
        }
    }
    Ok(tallies)
}
