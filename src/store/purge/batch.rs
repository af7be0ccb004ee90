//! Finds the next batch of events to purge, and the hooks that they affect, without holding the writer.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::{Duration, Instant},
};

use diesel::{
    dsl::{count_star, sum},
    prelude::*,
};

use crate::{
    model::{
        error::Result,
        event::{
            Event,
            page::{Feed, Liveness, PageSize, Selection, Span},
        },
        ids::{EventId, HookKey, LogKey, OrgKey},
        time::Timestamp,
    },
    store::{
        Db,
        events::read::size_if_any,
        schema::{deliveries, events, hook_states, hooks, orgs},
    },
};

const MAX_EVENTS: i64 = 2000;
const MAX_BYTES: usize = 8 << 20;
/// A batch ends early when the orgs of its events have this many hooks in total.
const MAX_HOOKS: usize = 4000;
/// Removing this much of an event takes about as long as removing one row.
const BYTES_PER_ROW: usize = 8 << 10;
const HOOKS_PER_COUNT: usize = 32;
const MAX_DELETED_ORGS: i64 = 200;

/// One batch covers the logs of this many of the oldest events.
const OLDEST_EVENTS: i64 = 64;

#[derive(Queryable, Selectable)]
#[diesel(table_name = events)]
pub(in crate::store) struct SizedEvent {
    log_id: i64,
    id: EventId,
    org_id: i64,
    expires_on: i64,
    #[diesel(select_expression = size_if_any(events::body), select_expression_type = size_if_any<events::body>)]
    plain_size: Option<i32>,
    unpacked_size: Option<i32>,
}

impl SizedEvent {
    fn size(&self) -> usize {
        self.plain_size.or(self.unpacked_size).unwrap_or(0).unsigned_abs() as usize
    }
}

fn has_room(batch: &[SizedEvent]) -> bool {
    batch.len() < MAX_EVENTS as usize && batch.iter().map(SizedEvent::size).sum::<usize>() < MAX_BYTES
}

pub(in crate::store) struct PurgeEvent {
    pub org: OrgKey,
    /// The cost of removing the event, in rows.
    pub rows: usize,
}

/// A hook's position, without its settings.
#[derive(Clone, Copy, Queryable)]
pub(in crate::store) struct HookPosition {
    pub key: i64,
    pub log: i64,
    pub start_after: EventId,
    pub position: EventId,
}

/// A batch of events that have expired, or whose org was deleted.
#[derive(Default)]
pub struct PurgeBatch {
    /// No stored event has expired earlier, so the search for the next batch can start here.
    pub first_expiry: Timestamp,
    pub(in crate::store) by_log: BTreeMap<LogKey, BTreeMap<EventId, PurgeEvent>>,
    /// Readers are told that they missed expired events, but not those of a deleted org.
    pub(in crate::store) have_expired: bool,
    /// For each hook that has not reached these events: the runs of them that it matches.
    pub(in crate::store) matches: HashMap<HookKey, Vec<Span>>,
    /// The hooks that `find_affected_hooks` has not checked yet, sorted by log.
    unchecked_hooks: Vec<HookPosition>,
    /// The events of the log that is being checked, loaded when the first hook needs them.
    bodies: Option<(LogKey, Vec<Event>)>,
}

impl PurgeBatch {
    pub fn has_checked_all_hooks(&self) -> bool {
        self.unchecked_hooks.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.by_log.is_empty()
    }
}

/// Splits ascending ids into runs of consecutive ones. There is usually one run.
pub(in crate::store) fn runs(ids: impl Iterator<Item = EventId>) -> Vec<Span> {
    let ids: Vec<EventId> = ids.collect();
    ids.chunk_by(|left, right| left + 1 == *right).map(|run| Span::upwards(run[0] - 1, run[run.len() - 1])).collect()
}

impl Db {
    /// `from` spares PostgreSQL the walk past all removed rows that a long snapshot keeps.
    pub fn next_purge_batch(&mut self, from: Timestamp, now: Timestamp) -> Result<Option<PurgeBatch>> {
        let (first_expiry, expired) = self.expired_events(from, now)?;
        if !expired.is_empty() {
            return Ok(Some(PurgeBatch { first_expiry, have_expired: true, ..self.batch_of(expired)? }));
        }
        for (org, is_suborg, _) in self.deleted_orgs()? {
            let events = self.events_of(org, is_suborg, MAX_EVENTS)?;
            if !events.is_empty() {
                return Ok(Some(PurgeBatch { first_expiry, ..self.batch_of(events)? }));
            }
        }
        Ok(None)
    }

    /// The oldest expired events, each followed by the other expired events of its log, which are much cheaper to
    /// remove together. It also returns when the first has expired.
    fn expired_events(&mut self, from: Timestamp, now: Timestamp) -> Result<(Timestamp, Vec<SizedEvent>)> {
        let oldest = events::table.filter(events::expires_on.between(from.0, now.0)).order(events::expires_on);
        let oldest = oldest.limit(OLDEST_EVENTS);
        let mut oldest: Vec<SizedEvent> = run!(self, |conn| oldest.select(SizedEvent::as_select()).load(conn))?;
        let first_expiry = oldest.first().map_or(from, |event| Timestamp(event.expires_on));
        if oldest.len() < OLDEST_EVENTS as usize {
            return Ok((first_expiry, oldest));
        }
        oldest.sort_by_key(|event| (event.log_id, event.id));
        let mut expired = Vec::new();
        let mut oldest = oldest.into_iter().peekable();
        while let Some(event) = oldest.next().filter(|_| has_room(&expired)) {
            let log = event.log_id;
            let id = event.id;
            expired.push(event);
            if oldest.peek().is_none_or(|next| next.log_id != log) {
                self.add_expired_after(log, id, now, &mut expired)?;
            }
        }
        Ok((first_expiry, expired))
    }

    /// Reads in growing steps, because the first live event ends the search.
    fn add_expired_after(
        &mut self,
        log: i64,
        mut after: EventId,
        now: Timestamp,
        expired: &mut Vec<SizedEvent>,
    ) -> Result<()> {
        let mut count = 16;
        while has_room(expired) {
            let next = events::table.filter(events::log_id.eq(log)).filter(events::id.gt(after)).order(events::id);
            let next: Vec<SizedEvent> =
                run!(self, |conn| next.limit(count).select(SizedEvent::as_select()).load(conn))?;
            let before = expired.len();
            expired.extend(next.into_iter().take_while(|event| event.expires_on <= now.0));
            match expired.last() {
                Some(last) if expired.len() - before == count as usize => after = last.id,
                _ => break,
            }
            count *= 2;
        }
        Ok(())
    }

    /// Each org comes with whether it is a sub-org, and when it was deleted. Sub-orgs come before their parents.
    pub(in crate::store) fn deleted_orgs(&mut self) -> Result<Vec<(OrgKey, bool, Timestamp)>> {
        let deleted =
            orgs::table.filter(orgs::deleted_on.is_not_null()).order((orgs::id + 0).desc()).limit(MAX_DELETED_ORGS);
        let deleted = deleted.select((orgs::id, orgs::parent_id.is_not_null(), orgs::deleted_on.assume_not_null()));
        let deleted: Vec<(i64, bool, i64)> = self.load(deleted)?;
        Ok(deleted.into_iter().map(|(org, is_suborg, on)| (OrgKey(org), is_suborg, Timestamp(on))).collect())
    }

    pub(in crate::store) fn events_of(&mut self, org: OrgKey, is_suborg: bool, limit: i64) -> Result<Vec<SizedEvent>> {
        let all = events::table.order(events::id).limit(limit);
        Ok(if is_suborg {
            let own = all.filter(events::org_id.eq(org.0)).filter(events::org_id.ne(events::log_id));
            run!(self, |conn| own.select(SizedEvent::as_select()).load(conn))
        } else {
            run!(self, |conn| all.filter(events::log_id.eq(org.0)).select(SizedEvent::as_select()).load(conn))
        }?)
    }

    /// The hooks of these orgs, by log; at most `limit`.
    pub(in crate::store) fn hook_positions(&mut self, orgs: &BTreeSet<i64>, limit: usize) -> Result<Vec<HookPosition>> {
        let query = hooks::table
            .inner_join(hook_states::table)
            .filter(hooks::org_id.eq_any(orgs))
            .select((hooks::id, hooks::log_id, hooks::start_after, hook_states::position))
            .limit(limit.try_into().unwrap_or(i64::MAX));
        let mut places: Vec<HookPosition> = self.load(query)?;
        places.sort_by_key(|place| place.log);
        Ok(places)
    }

    fn batch_of(&mut self, mut events: Vec<SizedEvent>) -> Result<PurgeBatch> {
        let mut bytes = 0;
        events.retain(|event| {
            let has_room = bytes < MAX_BYTES;
            bytes += event.size();
            has_room
        });
        let unchecked_hooks = loop {
            let owners = events.iter().flat_map(|event| [event.log_id, event.org_id]).collect();
            let hooks = self.hook_positions(&owners, if owners.len() > 2 { MAX_HOOKS + 1 } else { usize::MAX })?;
            if hooks.len() <= MAX_HOOKS || owners.len() <= 2 {
                break hooks;
            }
            events.truncate(events.len() / 2);
        };
        let mut batch = PurgeBatch { unchecked_hooks, ..PurgeBatch::default() };
        for row in events {
            let event = PurgeEvent { org: OrgKey(row.org_id), rows: 1 + row.size() / BYTES_PER_ROW };
            batch.by_log.entry(LogKey(row.log_id)).or_default().insert(row.id, event);
        }
        Ok(batch)
    }

    /// Finds which of the batch's events each further hook matches. It returns after about this much time.
    pub fn find_affected_hooks(&mut self, batch: &mut PurgeBatch, time: Duration) -> Result<()> {
        let started = Instant::now();
        while let Some(log) = batch.unchecked_hooks.last().map(|place| LogKey(place.log)) {
            let last_id = batch.by_log.get(&log).and_then(|events| events.keys().next_back().copied()).unwrap_or(0);
            let mut keys = Vec::new();
            while let Some(place) = batch.unchecked_hooks.pop_if(|place| place.log == log.0) {
                keys.push(place.key);
                if batch.have_expired && place.position < last_id {
                    self.find_matches(HookKey(place.key), log, batch)?;
                }
                if keys.len() == HOOKS_PER_COUNT || started.elapsed() > time {
                    break;
                }
            }
            self.count_rows(&keys, batch.by_log.entry(log).or_default())?;
            if started.elapsed() > time {
                break;
            }
        }
        Ok(())
    }

    fn find_matches(&mut self, hook: HookKey, log: LogKey, batch: &mut PurgeBatch) -> Result<()> {
        let Some(hook) = self.hook(hook)? else { return Ok(()) };
        if batch.bodies.as_ref().is_none_or(|(of, _)| *of != log) {
            let ids: Vec<EventId> = batch.by_log.get(&log).into_iter().flat_map(BTreeMap::keys).copied().collect();
            let all = Selection::all(Feed { log, org: None }, Liveness::Any);
            let size = PageSize { events: ids.len(), bytes: usize::MAX };
            batch.bodies = Some((log, self.pick(&all, &ids, Span::upwards(0, EventId::MAX), size)?.events));
        }
        let events = batch.bodies.iter().flat_map(|(_, events)| events);
        let conversions = self.known_conversions();
        let versions = hook.versions_to_match();
        let is_taken = |event: &Event| hook.matches(&conversions.event(event.clone(), &versions));
        let untried = events.filter(|event| event.id > hook.state.position && is_taken(event));
        batch.matches.insert(hook.key, runs(untried.map(|event| event.id)));
        Ok(())
    }

    fn count_rows(&mut self, hooks: &[i64], events: &mut BTreeMap<EventId, PurgeEvent>) -> Result<()> {
        for run in runs(events.keys().copied()) {
            let query = deliveries::table
                .filter(deliveries::hook_id.eq_any(hooks))
                .filter(deliveries::event_id.between(run.above + 1, run.through))
                .group_by(deliveries::event_id)
                .select((deliveries::event_id, count_star(), sum(deliveries::attempt_count)));
            let counts: Vec<(EventId, i64, Option<i64>)> = self.load(query)?;
            for (id, rows, attempts) in counts {
                events.entry(id).and_modify(|event| event.rows += rows.max(attempts.unwrap_or(0)) as usize);
            }
        }
        Ok(())
    }
}
