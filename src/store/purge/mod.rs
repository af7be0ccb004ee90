//! Removing what has expired or was deleted, one small transaction at a time.

pub(super) mod batch;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use diesel::prelude::*;

use self::batch::{HookPosition, PurgeBatch, runs};
use super::{
    Db,
    bulk::{Update, ints},
    db::KEYS_PER_STATEMENT,
    schema::{deleted_hooks, deliveries, events, later_attempts, logs, orgs},
};
use crate::model::{
    delivery::{DeliveryStatus, entity::EntityKey},
    error::Result,
    event::page::Span,
    hook::HookState,
    ids::{EventId, HookKey, LogKey, OrgKey},
    time::Timestamp,
};

/// A deleted org's row is kept for longer than any node caches it, so that an event that is published just too late is
/// still purged.
const TOMBSTONE_MILLIS: i64 = 10_000;
const CHANGES_KEPT_MILLIS: i64 = 3_600_000;
/// Each log in a step costs several statements of its own.
const ROWS_PER_LOG: usize = 8;

/// The events of one step, with their orgs.
type StepEvents = BTreeMap<LogKey, BTreeMap<EventId, OrgKey>>;
/// For each hook, whether each of its removed deliveries was undelivered.
type RemovedRows = HashMap<i64, BTreeMap<EventId, bool>>;

struct SaveExpiredCounts;
impl Update for SaveExpiredCounts {
    const CHANGED: &'static str = "hook, lost, last_lost";
    const UPDATE: &'static str =
        "UPDATE hook_states SET expired_count = lost, expired_through = last_lost FROM changed WHERE hook_id = hook";
}

struct ExpireOrgs;
impl Update for ExpireOrgs {
    const CHANGED: &'static str = "org, last";
    const UPDATE: &'static str =
        "UPDATE orgs SET expired_through = last FROM changed WHERE id = org AND expired_through < last";
}

impl PurgeBatch {
    /// Takes the next events out of the batch. They cost about this many rows, and are at least one.
    fn take_step_events(&mut self, max_rows: usize) -> StepEvents {
        let mut slice = StepEvents::new();
        let mut rows = 0;
        while rows < max_rows
            && let Some(mut events) = self.by_log.first_entry()
        {
            let log = *events.key();
            let Some((id, event)) = events.get_mut().pop_first() else {
                events.remove();
                rows += ROWS_PER_LOG;
                continue;
            };
            rows += event.rows;
            slice.entry(log).or_default().insert(id, event.org);
        }
        self.by_log.retain(|_, events| !events.is_empty());
        slice
    }
}

impl Db {
    /// Removes the next of the batch's events with their deliveries, and returns how many it removed.
    pub fn remove_some(&mut self, batch: &mut PurgeBatch, max_rows: usize) -> Result<usize> {
        let mut slice = batch.take_step_events(max_rows);
        let owners: BTreeSet<i64> =
            slice.iter().flat_map(|(log, events)| events.values().flat_map(|org| [log.0, org.0])).collect();
        let hooks = self.hook_positions(&owners, usize::MAX)?;
        let mut states = self.lock_states(&hooks.iter().map(|hook| HookKey(hook.key)).collect::<Vec<_>>())?;
        for (log, events) in &mut slice {
            self.remove_events(*log, events)?;
        }

        let mut recounted = Vec::new();
        for hooks in hooks.chunk_by(|left, right| left.log == right.log) {
            let Some(events) = slice.get(&LogKey(hooks[0].log)) else { continue };
            let removed = self.remove_deliveries(
                &hooks.iter().map(|hook| hook.key).collect::<Vec<_>>(),
                &runs(events.keys().copied()),
            )?;
            for hook in hooks.iter().filter(|_| batch.have_expired) {
                let Some(mut state) = states.remove(&HookKey(hook.key)) else { continue };
                let lost = lost_events(hook, &state, events, &removed, batch);
                if !lost.is_empty() {
                    state.count_expired_undelivered(lost);
                    recounted.push((hook.key, state));
                }
            }
        }
        self.update(SaveExpiredCounts, &recounted, |rows| {
            [
                ints(rows, |(key, _)| *key),
                ints(rows, |(_, state)| state.expired_count),
                ints(rows, |(_, state)| state.expired_through),
            ]
        })?;
        let last_by_log = slice.iter().filter_map(|(log, events)| Some((*log, *events.keys().next_back()?)));
        self.remember_removed(&Vec::from_iter(last_by_log), batch.have_expired)?;
        if batch.have_expired {
            self.remember_expiry(&slice)?;
        }
        Ok(slice.values().map(BTreeMap::len).sum())
    }

    /// Deletes the events. Only those that still existed stay in `events`, since another node may have removed some.
    pub(super) fn remove_events(&mut self, log: LogKey, events: &mut BTreeMap<EventId, OrgKey>) -> Result<()> {
        let mut removed = BTreeSet::new();
        for run in runs(events.keys().copied()) {
            let rows =
                events::table.filter(events::log_id.eq(log.0)).filter(events::id.between(run.above + 1, run.through));
            let ids: Vec<EventId> = self.load(diesel::delete(rows).returning(events::id))?;
            removed.extend(ids);
        }
        events.retain(|id, _| removed.contains(id));
        Ok(())
    }

    pub(super) fn remove_deliveries(&mut self, hooks: &[i64], spans: &[Span]) -> Result<RemovedRows> {
        let mut removed = RemovedRows::new();
        let mut lines = Vec::new();
        for (hooks, span) in
            hooks.chunks(KEYS_PER_STATEMENT).flat_map(|hooks| spans.iter().map(move |span| (hooks, span)))
        {
            let first = span.above + 1;
            let last = span.through;
            let rows = deliveries::table
                .filter(deliveries::hook_id.eq_any(hooks))
                .filter(deliveries::event_id.between(first, last));
            let columns = (
                deliveries::hook_id,
                deliveries::event_id,
                deliveries::status,
                deliveries::was_settled,
                deliveries::entity,
                deliveries::attempt_count,
            );
            let rows: Vec<(i64, EventId, i16, bool, Option<i64>, i32)> =
                self.load(diesel::delete(rows).returning(columns))?;
            if rows.iter().any(|(.., attempt_count)| *attempt_count > 1) {
                let attempts = later_attempts::table
                    .filter(later_attempts::hook_id.eq_any(hooks))
                    .filter(later_attempts::event_id.between(first, last));
                self.apply(diesel::delete(attempts))?;
            }
            for (hook, event, status, was_settled, entity, _) in rows {
                lines.extend(entity.map(|entity| (HookKey(hook), EntityKey(entity))));
                let is_undelivered = DeliveryStatus::from_repr(status).is_some_and(DeliveryStatus::is_undelivered);
                removed.entry(hook).or_default().insert(event, is_undelivered && !was_settled);
            }
        }
        self.release_lines(lines)?;
        Ok(removed)
    }

    /// Stores how far the events of each org have expired.
    fn remember_expiry(&mut self, slice: &StepEvents) -> Result<()> {
        let last_by_org: BTreeMap<i64, EventId> = slice.values().flatten().map(|(id, org)| (org.0, *id)).collect();
        self.update(ExpireOrgs, &Vec::from_iter(last_by_org), |rows| {
            [ints(rows, |(org, _)| *org), ints(rows, |(_, last)| *last)]
        })
    }

    /// Removes other obsolete rows, up to about this many. Returns false when none were left.
    pub fn purge_obsolete_rows(&mut self, now: Timestamp, max_rows: usize) -> Result<bool> {
        if self.purge_deleted_hook(max_rows)?
            || self.purge_tombstones(now)?
            || self.delete_expired_erased_keys(now, max_rows)?
            || self.delete_expired_rejections(now, max_rows)?
            || self.delete_old_audit_entries(now, max_rows)?
            || self.delete_old_usage(now, max_rows)?
        {
            return Ok(true);
        }
        self.forget_changes_before(Timestamp(now.0 - CHANGES_KEPT_MILLIS))?;
        self.remove_dead_nodes()?;
        self.delete_expired_sessions(now)?;
        self.delete_expired_submissions(now)?;
        self.forget_old_traffic(now)?;
        self.forget_stale_alerts(now)?;
        self.delete_old_audit_quotas(now)?;
        Ok(false)
    }

    fn purge_deleted_hook(&mut self, max_rows: usize) -> Result<bool> {
        let hook = self.first(deleted_hooks::table.select(deleted_hooks::hook_id))?;
        let Some(hook) = hook.map(HookKey) else { return Ok(false) };
        let deliveries = self.delivery_rows(hook, None, Span::upwards(0, EventId::MAX), max_rows)?;
        let mut rows = 0;
        let fits = deliveries.iter().take_while(|(_, row)| {
            let has_room = rows < max_rows;
            rows += row.attempt_count.max(1) as usize;
            has_room
        });
        match fits.last() {
            Some(&(last, _)) => self.remove_deliveries(&[hook.0], &[Span::upwards(0, last)]).map(drop)?,
            None => self.apply(diesel::delete(deleted_hooks::table.find(hook.0)))?,
        }
        Ok(true)
    }

    fn purge_tombstones(&mut self, now: Timestamp) -> Result<bool> {
        let mut emptied = Vec::new();
        for (org, is_suborg, deleted_on) in self.deleted_orgs()? {
            if deleted_on.0 + TOMBSTONE_MILLIS <= now.0 && self.events_of(org, is_suborg, 1)?.is_empty() {
                emptied.push(org);
            }
        }
        if emptied.is_empty() {
            return Ok(false);
        }
        // Notes of usage name an org by its key, which means nothing once its row is gone.
        if self.sum_up_usage(0)?.is_some() {
            return Ok(true);
        }
        for org in emptied {
            self.delete_rejections_of(org)?;
            self.delete_erased_keys_of(org)?;
            self.apply(diesel::delete(logs::table.find(org.0)))?;
            self.apply(diesel::delete(orgs::table.find(org.0)))?;
        }
        Ok(true)
    }

    /// When the event that has waited longest for the purge expired.
    pub fn oldest_expiry(&mut self) -> Result<Option<Timestamp>> {
        let query = events::table.order(events::expires_on).select(events::expires_on);
        Ok(self.first(query)?.map(Timestamp))
    }
}

/// Those of the removed events that the hook had not delivered, and that are not in its count yet.
fn lost_events(
    hook: &HookPosition,
    state: &HookState,
    events: &BTreeMap<EventId, OrgKey>,
    removed: &RemovedRows,
    batch: &PurgeBatch,
) -> Vec<EventId> {
    let rows = removed.get(&hook.key);
    let tried = rows.into_iter().flatten().filter(|(_, is_undelivered)| **is_undelivered).map(|(id, _)| *id);
    let matching = batch.matches.get(&HookKey(hook.key)).into_iter().flatten();
    let untried = matching
        .flat_map(|run| events.range(run.above + 1..=run.through).map(|(id, _)| *id))
        .filter(|id| *id > state.position && !rows.is_some_and(|rows| rows.contains_key(id)));
    tried.chain(untried).filter(|id| *id > hook.start_after.max(state.counted_through)).collect()
}
