//! Removing what has expired or was deleted, one small transaction at a time.

use std::collections::{BTreeMap, BTreeSet};

use diesel::prelude::*;

use super::{
    Db,
    schema::{deleted_hooks, deliveries, events, later_attempts, logs, orgs},
    undelivered::is_undelivered,
};
use crate::model::{
    error::Result,
    hook::Hook,
    ids::{EventId, HookKey, LogKey, OrgKey},
    page::{Budget, Life, Selection, Span},
    time::Timestamp,
};

/// A deleted org's row outlives every node's cache of it, so that an event published just too late is still found.
const TOMBSTONE_MILLIS: i64 = 10_000;
const CHANGES_KEPT_MILLIS: i64 = 3_600_000;

/// An event to remove: its log, id and org.
type Doomed = (i64, EventId, i64);

impl Db {
    /// Removes up to `limit` events, or deliveries of a deleted hook. Returns how many events went, or `None`
    /// when nothing is left or another node is purging.
    pub fn purge_step(&mut self, now: Timestamp, limit: usize) -> Result<Option<usize>> {
        if !self.try_purge_lock()? {
            return Ok(None);
        }
        let expired = events::table.filter(events::expires_on.le(now.0)).order(events::expires_on).limit(limit as i64);
        let expired: Vec<Doomed> =
            run!(self, |conn| expired.select((events::log_id, events::id, events::org_id)).load(conn))?;
        if !expired.is_empty() {
            return self.remove_events(&expired, true).map(Some);
        }
        if self.purge_deleted_hook(limit)? {
            return Ok(Some(0));
        }
        if let Some(count) = self.purge_deleted_orgs(now, limit)? {
            return Ok(Some(count));
        }
        self.forget_changes_before(Timestamp(now.0 - CHANGES_KEPT_MILLIS))?;
        self.remove_dead_nodes()?;
        self.forget_expired_passes(now)?;
        Ok(None)
    }

    /// When the event that has waited longest for the purge expired.
    pub fn oldest_expiry(&mut self) -> Result<Option<Timestamp>> {
        let query = events::table.order(events::expires_on).select(events::expires_on);
        Ok(run!(self, |conn| query.first(conn).optional())?.map(Timestamp))
    }

    /// `expired` events are remembered as missed; those of a deleted org are not.
    fn remove_events(&mut self, doomed: &[Doomed], expired: bool) -> Result<usize> {
        let mut by_log: BTreeMap<LogKey, BTreeMap<EventId, OrgKey>> = BTreeMap::new();
        for &(log, id, org) in doomed {
            by_log.entry(LogKey(log)).or_default().insert(id, OrgKey(org));
        }
        let owners: BTreeSet<i64> = doomed.iter().flat_map(|&(log, _, org)| [log, org]).collect();
        let hooks = self.hooks_of_orgs(&owners.into_iter().collect::<Vec<_>>())?;
        let mut states = self.lock_states(&hooks.iter().map(|hook| hook.key).collect::<Vec<_>>())?;
        for hook in hooks {
            let (Some(state), Some(events)) = (states.remove(&hook.key), by_log.get(&hook.log)) else { continue };
            let mut hook = Hook { state, ..hook };
            for run in runs(events) {
                if expired {
                    self.count_undelivered(&mut hook, run)?;
                }
                self.remove_deliveries(hook.key, run)?;
            }
        }
        for (log, events) in &by_log {
            for run in runs(events) {
                let rows = events::table
                    .filter(events::log_id.eq(log.0))
                    .filter(events::id.between(run.above + 1, run.through));
                run!(self, |conn| diesel::delete(rows).execute(conn))?;
            }
        }
        if expired {
            self.remember_expiry(&by_log)?;
        }
        Ok(doomed.len())
    }

    fn count_undelivered(&mut self, hook: &mut Hook, run: Span) -> Result<()> {
        let (run, mut lost) = (Span { above: run.above.max(hook.state.counted_through), ..run }, Vec::new());
        for status in crate::model::delivery::DeliveryStatus::UNDELIVERED {
            let tried =
                Span { above: run.above.max(hook.start_after), through: run.through.min(hook.state.position), ..run };
            if !tried.is_empty() {
                let rows = self.delivery_rows(hook.key, Some(status), tried, usize::MAX >> 1)?;
                lost.extend(rows.into_iter().filter(|(_, row)| row.is_undelivered()).map(|(id, _)| id));
            }
        }
        let mut rest = Span { above: run.above.max(hook.state.position), ..run };
        while !rest.is_empty() {
            let page =
                self.scan(&Selection::all(hook.feed(), Life::Any), rest, Budget { events: 1000, bytes: 2 << 20 })?;
            let rows = self.deliveries_of(hook.key, &page.events.iter().map(|event| event.id).collect::<Vec<_>>())?;
            let undelivered = page.events.iter().filter(|event| is_undelivered(hook, event, rows.get(&event.id)));
            lost.extend(undelivered.map(|event| event.id));
            rest = rest.past(page.next);
        }
        if lost.is_empty() {
            return Ok(());
        }
        hook.state.count_lost(lost);
        self.save_state(hook.key, &hook.state)
    }

    fn remove_deliveries(&mut self, hook: HookKey, span: Span) -> Result<()> {
        let (first, last) = (span.above + 1, span.through);
        let rows =
            deliveries::table.filter(deliveries::hook_id.eq(hook.0)).filter(deliveries::event_id.between(first, last));
        let attempts = later_attempts::table
            .filter(later_attempts::hook_id.eq(hook.0))
            .filter(later_attempts::event_id.between(first, last));
        if run!(self, |conn| diesel::delete(rows).execute(conn))? > 0 {
            run!(self, |conn| diesel::delete(attempts).execute(conn))?;
        }
        Ok(())
    }

    /// Last, because it locks the logs against publishers.
    fn remember_expiry(&mut self, by_log: &BTreeMap<LogKey, BTreeMap<EventId, OrgKey>>) -> Result<()> {
        for (log, events) in by_log {
            let last = events.keys().next_back().copied().unwrap_or(0);
            let behind = logs::table.find(log.0).filter(logs::expired_through.lt(last));
            run!(self, |conn| diesel::update(behind).set(logs::expired_through.eq(last)).execute(conn))?;
        }
        let last_by_org: BTreeMap<OrgKey, EventId> = by_log.values().flatten().map(|(id, org)| (*org, *id)).collect();
        for (org, last) in last_by_org {
            let behind = orgs::table.find(org.0).filter(orgs::expired_through.lt(last));
            run!(self, |conn| diesel::update(behind).set(orgs::expired_through.eq(last)).execute(conn))?;
        }
        Ok(())
    }

    fn purge_deleted_hook(&mut self, limit: usize) -> Result<bool> {
        let hook = run!(self, |conn| deleted_hooks::table.select(deleted_hooks::hook_id).first(conn).optional())?;
        let Some(hook) = hook.map(HookKey) else { return Ok(false) };
        match self.delivery_rows(hook, None, Span::upwards(0, EventId::MAX), limit)?.last() {
            Some(&(last, _)) => self.remove_deliveries(hook, Span::upwards(0, last))?,
            None => run!(self, |conn| diesel::delete(deleted_hooks::table.find(hook.0)).execute(conn)).map(drop)?,
        }
        Ok(true)
    }

    fn purge_deleted_orgs(&mut self, now: Timestamp, limit: usize) -> Result<Option<usize>> {
        // Sub-orgs come first: their keys are higher than their parent's.
        let deleted = orgs::table.filter(orgs::deleted_on.is_not_null()).order((orgs::id + 0).desc()).limit(200);
        let deleted = deleted.select((orgs::id, orgs::parent_id, orgs::deleted_on.assume_not_null()));
        let deleted: Vec<(i64, Option<i64>, i64)> = run!(self, |conn| deleted.load(conn))?;
        let mut removed_any = false;
        for (org, parent, deleted_on) in deleted {
            let all = events::table
                .select((events::log_id, events::id, events::org_id))
                .order(events::id)
                .limit(limit as i64);
            let doomed: Vec<Doomed> = match parent {
                Some(_) => {
                    let own = all.filter(events::org_id.eq(org)).filter(events::org_id.ne(events::log_id));
                    run!(self, |conn| own.load(conn))
                }
                None => run!(self, |conn| all.filter(events::log_id.eq(org)).load(conn)),
            }?;
            if !doomed.is_empty() {
                return self.remove_events(&doomed, false).map(Some);
            }
            if deleted_on + TOMBSTONE_MILLIS <= now.0 {
                run!(self, |conn| diesel::delete(logs::table.find(org)).execute(conn))?;
                run!(self, |conn| diesel::delete(orgs::table.find(org)).execute(conn))?;
                removed_any = true;
            }
        }
        Ok(removed_any.then_some(0))
    }
}

/// The unbroken runs among the ids. There is usually one.
fn runs(events: &BTreeMap<EventId, OrgKey>) -> Vec<Span> {
    let ids: Vec<EventId> = events.keys().copied().collect();
    ids.chunk_by(|left, right| left + 1 == *right).map(|run| Span::upwards(run[0] - 1, run[run.len() - 1])).collect()
}
