//! Plans, grants and changes leases. `model/delivery/lease.rs` has the rules.

use std::collections::{BTreeMap, HashSet};

use diesel::prelude::*;

use super::{DeliveryRow, attempts, delivery, record::DeliveryWrite};
use crate::{
    clock::{now, surely_reached},
    model::{
        delivery::{
            Attempt, Delivery, DeliveryStatus, Waiting,
            lease::{LeaseChange, LeaseFacts, LeasePlan, LeaseTerms, MAX_LEASE_BYTES, Reach},
        },
        error::Result,
        event::{
            Event,
            page::{Feed, Liveness, PageSize, Selection, Span},
            version::{ReaderVersions, WantedVersion},
        },
        hook::Hook,
        ids::{EventId, HookKey},
        time::Timestamp,
    },
    store::{
        Change, Db,
        bulk::{Update, ints},
        schema::{deliveries, hook_states, resends},
    },
};

/// A plan has this many more candidates than it needs, because other workers' plans have the same ones.
const SPARE_CANDIDATES: usize = 32;
/// An ordered hook leases one event. Further candidates matter only if that one has expired.
const ORDERED_CANDIDATES: usize = 4;
const FAILED_ROWS_PER_QUERY: usize = 1000;

#[derive(Default)]
pub struct Granted {
    pub ids: Vec<EventId>,
    pub until: Timestamp,
    /// A new plan may find more at once.
    pub may_have_more: bool,
    /// The hook was stopped, and its requests in flight have not all ended yet.
    pub awaits_worker: bool,
}

struct SaveLeases;
impl Update for SaveLeases {
    const CHANGED: &'static str = "hook, event, ends_on, again_on, leases";
    const UPDATE: &'static str = "UPDATE deliveries SET leased_until = ends_on, leasable_on = again_on, \
        lease_count = leases FROM changed WHERE hook_id = hook AND event_id = event";
}

impl Db {
    /// `None` if a lease would change nothing. This may take long, so it is done before the writer is held.
    pub fn plan_lease(&mut self, hook: &Hook, terms: LeaseTerms) -> Result<Option<LeasePlan>> {
        let settings = &hook.settings;
        let reach = Reach::of(hook, false);
        let events = if settings.ordered { ORDERED_CANDIDATES } else { terms.limit + SPARE_CANDIDATES };
        let size = PageSize { events, bytes: MAX_LEASE_BYTES };
        let mut plan = LeasePlan::new(hook, reach, self.head(hook.log)?);

        // Other leases turn untried and failed events into retrying ones. Reading those last misses none.
        if reach == Reach::All {
            let beyond = Span::upwards(hook.state.position, plan.through);
            let page = self.undelivered(hook, &all_events(hook), beyond, size)?;
            plan.add(page.events.into_iter().map(Waiting::untried).collect(), Some(page.next));
        }
        let given_up = self.given_up(hook, reach, size.events)?;
        self.add_rows(&mut plan, hook, given_up, settings.has_order(), size)?;
        if reach == Reach::All {
            let retrying = match settings.ordered {
                true => self.delivery_rows(hook.key, Some(DeliveryStatus::Retrying), whole_log(), size.events)?,
                false => self.leasable_retries(hook, size.events)?,
            };
            self.add_rows(&mut plan, hook, retrying, settings.ordered, size)?;
        }
        plan.superseded = self.superseded(hook, &plan.events().cloned().collect::<Vec<_>>())?;

        let changes_nothing = plan.decide(hook, &self.lease_facts(hook, &plan)?, terms).changes_nothing(hook);
        let has_work = !changes_nothing || (reach == Reach::All && self.needs_relabelling(hook)?);
        Ok(has_work.then_some(plan))
    }

    /// If later events must wait for these rows, the plan ends where they do.
    fn add_rows(
        &mut self,
        plan: &mut LeasePlan,
        hook: &Hook,
        rows: Vec<(EventId, Delivery)>,
        holds_later_events: bool,
        size: PageSize,
    ) -> Result<()> {
        let count = rows.len();
        let candidates = self.with_events(hook, rows, size.bytes)?;
        let is_cut_short = count >= size.events || candidates.len() < count;
        let through = candidates.last().filter(|_| holds_later_events && is_cut_short).map(|last| last.event_id);
        plan.add(candidates, through);
        Ok(())
    }

    /// The oldest failed deliveries that a lease may take, or must know of to keep the order.
    fn given_up(&mut self, hook: &Hook, reach: Reach, limit: usize) -> Result<Vec<(EventId, Delivery)>> {
        let settings = &hook.settings;
        let needs_all = settings.ordered || (settings.order_by.is_some() && reach == Reach::All);
        let mut entities = HashSet::new();
        let mut found = Vec::new();
        let mut rest = whole_log();
        loop {
            let mut rows = self.delivery_rows(hook.key, Some(DeliveryStatus::Failed), rest, FAILED_ROWS_PER_QUERY)?;
            let last = rows.get(FAILED_ROWS_PER_QUERY - 1).map(|(id, _)| *id);
            rows.retain(|(_, row)| row.is_undelivered() && (settings.has_order() || row.may_be_leased(now())));
            let labels = self.event_labels(hook, &rows)?;
            for (id, row) in rows {
                let Some(label) = labels.get(&id).filter(|label| label.expires_on > surely_reached()) else { continue };
                let is_first =
                    settings.order_by.and(label.entity.if_any()).is_none_or(|entity| entities.insert(entity));
                if needs_all || (is_first && row.may_be_leased(now())) {
                    found.push((id, row));
                }
            }
            match last {
                Some(last) if found.len() < limit => rest = rest.past(last),
                _ => return Ok(found.into_iter().take(limit).collect()),
            }
        }
    }

    /// A stopped hook's retries need not be due, since push will not make them.
    fn leasable_retries(&mut self, hook: &Hook, limit: usize) -> Result<Vec<(EventId, Delivery)>> {
        let now = now().0;
        let due_by = if hook.hook_type.has_destination() { i64::MAX } else { now };
        let is_leasable = deliveries::leasable_on.is_null().or(deliveries::leasable_on.le(now));
        let query = deliveries::table
            .filter(deliveries::hook_id.eq(hook.key.0))
            .filter(deliveries::next_attempt_on.is_not_null())
            .filter(deliveries::next_attempt_on.le(due_by))
            .filter(is_leasable.or(deliveries::next_attempt_on.le(now)))
            .order((deliveries::next_attempt_on, deliveries::event_id))
            .limit(limit as i64);
        let rows = run!(self, |conn| query.select(DeliveryRow::as_select()).load(conn))?;
        Ok(rows.into_iter().map(delivery).collect())
    }

    fn lease_facts(&mut self, hook: &Hook, plan: &LeasePlan) -> Result<LeaseFacts> {
        let ids: Vec<EventId> = plan.candidates.iter().map(|candidate| candidate.event_id).collect();
        let rows = self.deliveries_of(hook.key, &ids)?;
        let mut unavailable: Vec<EventId> = ids.iter().copied().filter(|id| !rows.contains_key(id)).collect();
        if !unavailable.is_empty() {
            let stored = self.live_labels(all_events(hook).feed, &unavailable, Timestamp(i64::MIN))?;
            unavailable.retain(|id| !stored.contains_key(id));
        }
        if plan.reach == Reach::GivenUp && !ids.is_empty() {
            let requests =
                resends::table.filter(resends::hook_id.eq(hook.key.0)).filter(resends::event_id.eq_any(&ids));
            unavailable.extend(self.load::<EventId, _>(requests.select(resends::event_id))?);
        }
        Ok(LeaseFacts {
            rows,
            standing: self.lines_of(hook, plan.events())?,
            unavailable: unavailable.into_iter().collect(),
            now: now(),
            surely_reached: surely_reached(),
        })
    }

    fn reach(&mut self, hook: &Hook, has_local_worker: bool) -> Result<Reach> {
        Ok(Reach::of(hook, has_local_worker || self.is_alive(hook.state.owner)?))
    }

    /// The hook must come from `lock_hook`, and `has_local_worker` be found out after that.
    pub fn grant_lease(
        &mut self,
        hook: &mut Hook,
        plan: &LeasePlan,
        terms: LeaseTerms,
        has_local_worker: bool,
    ) -> Result<Granted> {
        let nothing_yet = Granted { until: now() + terms.duration, may_have_more: true, ..Granted::default() };
        if plan.revision != hook.state.revision || plan.reach != Reach::of(hook, false) {
            return Ok(nothing_yet);
        }
        if plan.reach != self.reach(hook, has_local_worker)? {
            return Ok(Granted { may_have_more: false, awaits_worker: true, ..nothing_yet });
        }
        if plan.reach == Reach::All && !self.relabel(hook)? {
            return Ok(nothing_yet);
        }
        let facts = self.lease_facts(hook, plan)?;
        let decision = plan.decide(hook, &facts, terms);
        let attempt = attempts::encode(&Attempt::of_lease(facts.now), &self.urls, &mut BTreeMap::new())?;
        let attempt_of = |id| decision.leased.binary_search(&id).is_ok().then_some(attempt.as_str());
        self.save_leases(hook, &decision.rows, attempt_of)?;
        self.release_lines(decision.rows.iter().filter_map(|(_, row)| Some((hook.key, row.line()?))))?;
        if plan.reach == Reach::All {
            let requests = resends::table.filter(resends::hook_id.eq(hook.key.0));
            self.apply(diesel::delete(requests.filter(resends::event_id.eq_any(&decision.leased))))?;
            hook.state.position = decision.position;
            // A node that was only frozen must not record its outcomes over these rows.
            hook.state.owner = None;
            self.save_state(hook.key, &hook.state)?;
        }
        Ok(Granted { ids: decision.leased, until: facts.now + terms.duration, ..nothing_yet })
    }

    /// Changes those leases that are still running. The hook must come from `lock_hook`.
    pub fn change_leases(&mut self, hook: &Hook, ids: &[EventId], change: LeaseChange) -> Result<Granted> {
        let now = now();
        let until = change.until(now);
        let rows = self.deliveries_of(hook.key, ids)?.into_iter();
        let mut rows: Vec<_> =
            rows.filter_map(|(id, row)| Some((id, row.with_changed_lease(change, hook, now)?))).collect();
        rows.sort_by_key(|(id, _)| *id);
        let labels = self.event_labels(hook, &rows)?;
        for (id, row) in &mut rows {
            *row = labels.get(id).map_or(*row, |label| row.due_by_expiry(label.expires_on, now));
        }
        self.save_leases(hook, &rows, |_| None)?;
        if matches!(change, LeaseChange::Release) && hook.hook_type.has_destination() {
            self.announce(Change::Hook(hook.key))?;
        }
        Ok(Granted { ids: rows.into_iter().map(|(id, _)| id).collect(), until, ..Granted::default() })
    }

    fn save_leases<'a>(
        &mut self,
        hook: &Hook,
        rows: &[(EventId, Delivery)],
        attempt_of: impl Fn(EventId) -> Option<&'a str>,
    ) -> Result<()> {
        let write = |&(event_id, delivery): &(EventId, Delivery)| DeliveryWrite {
            hook: hook.key,
            event_id,
            delivery,
            attempt: attempt_of(event_id),
        };
        self.save_outcomes(rows.iter().map(write).collect())?;
        let leases: Vec<_> = rows.iter().filter_map(|(id, row)| Some((*id, row.lease?))).collect();
        self.update(SaveLeases, &leases, |rows| {
            [
                ints(rows, |_| hook.key.0),
                ints(rows, |(id, _)| *id),
                ints(rows, |(_, lease)| lease.until.0),
                ints(rows, |(_, lease)| lease.again_on.0),
                ints(rows, |(_, lease)| i64::from(lease.count)),
            ]
        })
    }

    /// The count of expired events that a lease last told a worker.
    pub fn reported_expired_count(&mut self, hook: HookKey) -> Result<i64> {
        Ok(self.first(hook_states::table.find(hook.0).select(hook_states::reported_expired_count))?.unwrap_or(0))
    }

    /// Returns whether this count is news. Of several workers that find the same, it is so for one.
    pub fn report_expired_count(&mut self, hook: HookKey, count: i64) -> Result<bool> {
        let behind = hook_states::table.find(hook.0).filter(hook_states::reported_expired_count.lt(count));
        let report = diesel::update(behind).set(hook_states::reported_expired_count.eq(count));
        Ok(run!(self, |conn| report.execute(conn))? > 0)
    }

    /// The events of a lease, oldest first. A renewal of several leases may get only the first of its events.
    pub fn leased_events(&mut self, hook: &Hook, ids: &[EventId], version: WantedVersion) -> Result<Vec<Event>> {
        let selection = Selection { versions: ReaderVersions::showing(version), ..all_events(hook) };
        let mut events = Vec::new();
        let mut size = PageSize { events: ids.len(), bytes: 2 * MAX_LEASE_BYTES };
        let mut rest = whole_log();
        // A page also ends when converting it takes long.
        while size.bytes > 0 && !rest.is_empty() {
            let page = self.pick(&selection, ids, rest, size)?;
            size.bytes = size.bytes.saturating_sub(page.events.iter().map(|event| event.body.len()).sum());
            rest = rest.past(page.next);
            events.extend(page.events);
        }
        Ok(events)
    }
}

fn all_events(hook: &Hook) -> Selection {
    Selection::all(Feed::of(hook.log, hook.org, true), Liveness::Any)
}

fn whole_log() -> Span {
    Span::upwards(0, EventId::MAX)
}
