//! Finds the next batch of events to purge, and the hooks that they affect, without holding the writer.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::{Duration, Instant},
};

use diesel::{
    dsl::{count_star, sum},
    prelude::*,
};

use super::{
    Db,
    events::size_if_any,
    schema::{deliveries, events, hook_states, hooks, orgs},
};
use crate::model::{
    error::Result,
    event::Event,
    ids::{EventId, HookKey, LogKey, OrgKey},
    page::{Feed, Life, PageSize, Selection, Span},
    time::Timestamp,
};

const MOST_EVENTS: i64 = 2000;
const MOST_BYTES: usize = 8 << 20;
/// A batch ends early when the orgs of its events have this many hooks in total.
const MOST_HOOKS: usize = 4000;
/// Removing this much of an event takes about as long as removing one row.
const BYTES_PER_ROW: usize = 8 << 10;
const HOOKS_PER_COUNT: usize = 32;

/// One batch covers the logs of this many of the oldest events.
const OLDEST_EVENTS: i64 = 64;

#[derive(Queryable, Selectable)]
#[diesel(table_name = events)]
pub(super) struct EventRow {
    log_id: i64,
    id: EventId,
    org_id: i64,
    expires_on: i64,
    #[diesel(select_expression = size_if_any(events::body), select_expression_type = size_if_any<events::body>)]
    plain_size: Option<i32>,
    unpacked_size: Option<i32>,
}

impl EventRow {
    fn size(&self) -> usize {
        self.plain_size.or(self.unpacked_size).unwrap_or(0).unsigned_abs() as usize
    }
}

fn has_room(batch: &[EventRow]) -> bool {
    batch.len() < MOST_EVENTS as usize && batch.iter().map(EventRow::size).sum::<usize>() < MOST_BYTES
}

pub(super) struct DoomedEvent {
    pub org: OrgKey,
    /// The cost of removing the event, in rows.
    pub rows: usize,
}

/// A hook's position, without its settings.
#[derive(Clone, Copy, Queryable)]
pub(super) struct HookPlace {
    pub key: i64,
    pub log: i64,
    pub start_after: EventId,
    pub position: EventId,
}

/// A batch of events that have expired, or whose org was deleted.
#[derive(Default)]
pub struct Doomed {
    pub(super) by_log: BTreeMap<LogKey, BTreeMap<EventId, DoomedEvent>>,
    /// Readers are told that they missed expired events, but not those of a deleted org.
    pub(super) have_expired: bool,
    /// For each hook that has not reached these events: the runs of them that it matches.
    pub(super) matches: HashMap<HookKey, Vec<Span>>,
    /// The hooks that `find_affected_hooks` has not checked yet, sorted by log.
    unsurveyed: Vec<HookPlace>,
    /// The events of the log that is being checked, loaded when the first hook needs them.
    bodies: Option<(LogKey, Vec<Event>)>,
}

impl Doomed {
    pub fn is_surveyed(&self) -> bool {
        self.unsurveyed.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.by_log.is_empty()
    }
}

/// Splits ascending ids into runs of consecutive ones. There is usually one run.
pub(super) fn runs(ids: impl Iterator<Item = EventId>) -> Vec<Span> {
    let ids: Vec<EventId> = ids.collect();
    ids.chunk_by(|left, right| left + 1 == *right).map(|run| Span::upwards(run[0] - 1, run[run.len() - 1])).collect()
}

impl Db {
    pub fn next_doomed(&mut self, now: Timestamp) -> Result<Option<Doomed>> {
        let expired = self.expired_events(now)?;
        if !expired.is_empty() {
            return Ok(Some(Doomed { have_expired: true, ..self.batch_of(expired)? }));
        }
        for (org, is_suborg, _) in self.deleted_orgs()? {
            let events = self.events_of(org, is_suborg, MOST_EVENTS)?;
            if !events.is_empty() {
                return self.batch_of(events).map(Some);
            }
        }
        Ok(None)
    }

    /// The oldest expired events, each followed by the other expired events of its log, which are much cheaper to
    /// remove together.
    fn expired_events(&mut self, now: Timestamp) -> Result<Vec<EventRow>> {
        let oldest = events::table.filter(events::expires_on.le(now.0)).order(events::expires_on).limit(OLDEST_EVENTS);
        let mut oldest: Vec<EventRow> = run!(self, |conn| oldest.select(EventRow::as_select()).load(conn))?;
        if oldest.len() < OLDEST_EVENTS as usize {
            return Ok(oldest);
        }
        oldest.sort_by_key(|event| (event.log_id, event.id));
        let (mut expired, mut oldest) = (Vec::new(), oldest.into_iter().peekable());
        while let Some(event) = oldest.next().filter(|_| has_room(&expired)) {
            let (log, id) = (event.log_id, event.id);
            expired.push(event);
            if oldest.peek().is_none_or(|next| next.log_id != log) {
                self.add_expired_after(log, id, now, &mut expired)?;
            }
        }
        Ok(expired)
    }

    /// Reads in growing steps, because the first live event ends the search.
    fn add_expired_after(
        &mut self,
        log: i64,
        mut after: EventId,
        now: Timestamp,
        expired: &mut Vec<EventRow>,
    ) -> Result<()> {
        let mut count = 16;
        while has_room(expired) {
            let next = events::table.filter(events::log_id.eq(log)).filter(events::id.gt(after)).order(events::id);
            let next: Vec<EventRow> = run!(self, |conn| next.limit(count).select(EventRow::as_select()).load(conn))?;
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
    pub(super) fn deleted_orgs(&mut self) -> Result<Vec<(OrgKey, bool, Timestamp)>> {
        let deleted = orgs::table.filter(orgs::deleted_on.is_not_null()).order((orgs::id + 0).desc()).limit(200);
        let deleted = deleted.select((orgs::id, orgs::parent_id.is_not_null(), orgs::deleted_on.assume_not_null()));
        let deleted: Vec<(i64, bool, i64)> = run!(self, |conn| deleted.load(conn))?;
        Ok(deleted.into_iter().map(|(org, is_suborg, on)| (OrgKey(org), is_suborg, Timestamp(on))).collect())
    }

    pub(super) fn events_of(&mut self, org: OrgKey, is_suborg: bool, limit: i64) -> Result<Vec<EventRow>> {
        let all = events::table.order(events::id).limit(limit);
        Ok(if is_suborg {
            let own = all.filter(events::org_id.eq(org.0)).filter(events::org_id.ne(events::log_id));
            run!(self, |conn| own.select(EventRow::as_select()).load(conn))
        } else {
            run!(self, |conn| all.filter(events::log_id.eq(org.0)).select(EventRow::as_select()).load(conn))
        }?)
    }

    /// The hooks of these orgs, by log; at most `limit`.
    pub(super) fn hook_places(&mut self, orgs: &BTreeSet<i64>, limit: usize) -> Result<Vec<HookPlace>> {
        let query = hooks::table
            .inner_join(hook_states::table)
            .filter(hooks::org_id.eq_any(orgs))
            .select((hooks::id, hooks::log_id, hooks::start_after, hook_states::position))
            .limit(limit.try_into().unwrap_or(i64::MAX));
        let mut places: Vec<HookPlace> = run!(self, |conn| query.load(conn))?;
        places.sort_by_key(|place| place.log);
        Ok(places)
    }

    fn batch_of(&mut self, mut events: Vec<EventRow>) -> Result<Doomed> {
        let mut bytes = 0;
        events.retain(|event| {
            let has_room = bytes < MOST_BYTES;
            bytes += event.size();
            has_room
        });
        let unsurveyed = loop {
            let owners = events.iter().flat_map(|event| [event.log_id, event.org_id]).collect();
            let hooks = self.hook_places(&owners, if owners.len() > 2 { MOST_HOOKS + 1 } else { usize::MAX })?;
            if hooks.len() <= MOST_HOOKS || owners.len() <= 2 {
                break hooks;
            }
            events.truncate(events.len() / 2);
        };
        let mut doomed = Doomed { unsurveyed, ..Doomed::default() };
        for row in events {
            let event = DoomedEvent { org: OrgKey(row.org_id), rows: 1 + row.size() / BYTES_PER_ROW };
            doomed.by_log.entry(LogKey(row.log_id)).or_default().insert(row.id, event);
        }
        Ok(doomed)
    }

    /// Finds which of the batch's events each further hook matches. It returns after about this much time.
    pub fn survey(&mut self, doomed: &mut Doomed, time: Duration) -> Result<()> {
        let started = Instant::now();
        while let Some(log) = doomed.unsurveyed.last().map(|place| LogKey(place.log)) {
            let last_id = doomed.by_log.get(&log).and_then(|events| events.keys().next_back().copied()).unwrap_or(0);
            let mut keys = Vec::new();
            while let Some(place) = doomed.unsurveyed.pop_if(|place| place.log == log.0) {
                keys.push(place.key);
                if doomed.have_expired && place.position < last_id {
                    self.find_matches(HookKey(place.key), log, doomed)?;
                }
                if keys.len() == HOOKS_PER_COUNT || started.elapsed() > time {
                    break;
                }
            }
            self.count_rows(&keys, doomed.by_log.entry(log).or_default())?;
            if started.elapsed() > time {
                break;
            }
        }
        Ok(())
    }

    fn find_matches(&mut self, hook: HookKey, log: LogKey, doomed: &mut Doomed) -> Result<()> {
        let Some(hook) = self.hook(hook)? else { return Ok(()) };
        if doomed.bodies.as_ref().is_none_or(|(of, _)| *of != log) {
            let ids: Vec<EventId> = doomed.by_log.get(&log).into_iter().flat_map(BTreeMap::keys).copied().collect();
            let (all, size) =
                (Selection::all(Feed { log, org: None }, Life::Any), PageSize { events: ids.len(), bytes: usize::MAX });
            doomed.bodies = Some((log, self.pick(&all, &ids, Span::upwards(0, EventId::MAX), size)?.events));
        }
        let events = doomed.bodies.iter().flat_map(|(_, events)| events);
        let untried = events.filter(|event| event.id > hook.state.position && hook.matches(event));
        doomed.matches.insert(hook.key, runs(untried.map(|event| event.id)));
        Ok(())
    }

    fn count_rows(&mut self, hooks: &[i64], events: &mut BTreeMap<EventId, DoomedEvent>) -> Result<()> {
        for run in runs(events.keys().copied()) {
            let query = deliveries::table
                .filter(deliveries::hook_id.eq_any(hooks))
                .filter(deliveries::event_id.between(run.above + 1, run.through))
                .group_by(deliveries::event_id)
                .select((deliveries::event_id, count_star(), sum(deliveries::attempt_count)));
            let counts: Vec<(EventId, i64, Option<i64>)> = run!(self, |conn| query.load(conn))?;
            for (id, rows, attempts) in counts {
                events.entry(id).and_modify(|event| event.rows += rows.max(attempts.unwrap_or(0)) as usize);
            }
        }
        Ok(())
    }
}
