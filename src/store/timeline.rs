//! Keeps the stored timeline, and moves ids ahead at every start, so that a restored copy gives none out again.

use std::time::{Duration, Instant};

use diesel::{dsl::max, prelude::*};

use super::{
    Change, Db, Store, from_json,
    schema::{catalog_counter, hook_states, hooks, log_heads, logs, orgs},
    to_json,
};
use crate::{
    clock::{
        self, DatabaseTime,
        steady::{Reading, SteadyClock},
        timeline::{IDS_PER_MILLI, LARGE_STEP, Timeline},
    },
    model::{
        error::Result,
        hook::HookStatus,
        ids::{EventId, HookKey},
        time::Timestamp,
    },
};

const TIMELINE: &str = "timeline";
/// The `meta` row with the floor of ids. New logs start there too, since a restore may have lost an org of the same name.
const ID_FLOOR: &str = "first_head";
/// The catalog's counter moves ahead as ids do. It has only 40 bits in Svix's ids, so it moves more slowly.
const KEYS_PER_MILLI: u128 = 10;
const MIN_KEY_GAP: u128 = 10_000;
const MAX_KEY_GAP: u128 = 100_000_000;
/// More than a hook is changed between a copy and its restoring.
const REVISION_GAP: i64 = 1_000_000_000;

/// Reads the clock into the timeline, and has this process follow the result.
#[derive(Default)]
pub struct Timekeeper {
    /// All nodes go by PostgreSQL's clock.
    database_clock: Option<SteadyClock>,
    lead: Duration,
}

impl Timekeeper {
    /// Blocks. Returns whether hooks must look at their work again.
    pub fn keep_time(&mut self, store: &Store) -> Result<bool> {
        let (timeline, reading) = store.write_blocking(|db| {
            let mut timeline = db.lock_timeline()?;
            let reading = if db.is_shared() { self.without_jumps(db.read_clock()?) } else { db.read_clock()? };
            let before = timeline.time();
            timeline.run_until(reading.wall);
            // A machine that is resumed from a snapshot does not start anew.
            let may_be_a_copy = timeline.time().since(before) > LARGE_STEP;
            db.save_timeline(&mut timeline, before, may_be_a_copy)?;
            Ok((timeline, reading))
        })?;
        let time = reading.wall + timeline.lead();
        if std::mem::replace(&mut self.lead, timeline.lead()) < timeline.lead() {
            tracing::warn!(clock = %reading.wall, %time, "the clock is behind the database's last use; hooklog keeps its own time for a day");
        }
        let has_stepped =
            clock::follow(DatabaseTime { reading: Reading { wall: time, ..reading }, doubted: timeline.doubted() });
        store.undo_the_future()?;
        Ok(has_stepped)
    }

    fn without_jumps(&mut self, reading: Reading) -> Reading {
        let (wall, _) = self.database_clock.get_or_insert_with(|| SteadyClock::new(reading)).read(reading);
        Reading { wall, ..reading }
    }
}

impl Db {
    /// Call it before a connection is used. Unless others are in use, the database may be an earlier copy, or a standby
    /// that has missed something.
    pub(super) fn begin_use(&mut self) -> Result<()> {
        if !self.is_in_use()? {
            self.transaction(|db| {
                let is_new = db.lock_meta(TIMELINE)?.is_empty() && db.last_key()? == 0;
                if db.is_in_use()? {
                    return Ok(());
                }
                let mut timeline = db.lock_timeline()?;
                let before = timeline.time();
                timeline.start(db.read_clock()?.wall);
                db.save_timeline(&mut timeline, before, !is_new)
            })?;
        }
        self.mark_in_use()
    }

    pub(super) fn id_floor(&mut self) -> Result<EventId> {
        Ok(self.meta(ID_FLOOR)?.and_then(|bytes| bytes.try_into().ok()).map_or(0, EventId::from_be_bytes))
    }

    fn read_clock(&mut self) -> Result<Reading> {
        if !self.is_shared() {
            return Ok(clock::system());
        }
        Ok(Reading { wall: Timestamp(self.clock()?), instant: Instant::now() })
    }

    fn lock_timeline(&mut self) -> Result<Timeline> {
        let stored = self.lock_meta(TIMELINE)?;
        if !stored.is_empty() {
            return from_json(&String::from_utf8_lossy(&stored));
        }
        if self.last_key()? == 0 {
            return Ok(Timeline::new(self.read_clock()?.wall, 0));
        }
        // An earlier release kept no timeline. After a restore, it counted ids from 1970 at the same rate.
        let last_org: Option<i64> = run!(self, |conn| orgs::table.select(max(orgs::created_on)).first(conn))?;
        let last_use = self.last_event_time()?.max(last_org.map(Timestamp)).unwrap_or(self.read_clock()?.wall);
        Ok(Timeline::new(last_use, last_use.0 * IDS_PER_MILLI))
    }

    fn save_timeline(&mut self, timeline: &mut Timeline, before: Timestamp, may_be_a_copy: bool) -> Result<()> {
        // Until the first event, the earlier reading is no more likely to be right than this one.
        if !timeline.lead().is_zero() && self.last_event_time()?.is_none() {
            timeline.believe_step_back();
        }
        let time_passed = timeline.time().since(before);
        let has_gone_back = before.since(timeline.time()) > LARGE_STEP;
        if self.is_shared() && (may_be_a_copy || has_gone_back) {
            self.lock_hooks_and_logs()?;
            self.outdate_running_nodes(time_passed)?;
        }
        if may_be_a_copy {
            self.move_ids_ahead(timeline)?;
        }
        if time_passed > LARGE_STEP {
            self.excuse_failing_hooks(time_passed, timeline.time())?;
        }
        if has_gone_back {
            self.shift_schedules(before, timeline.time())?;
        }
        self.set_meta(TIMELINE, to_json(timeline)?.as_bytes())
    }

    /// `None` if no event was ever stored.
    fn last_event_time(&mut self) -> Result<Option<Timestamp>> {
        let last: Option<i64> = run!(self, |conn| logs::table.select(max(logs::last_created_on)).first(conn))?;
        Ok(last.filter(|time| *time > 0).map(Timestamp))
    }

    /// Nothing was sent during a step, whether it was downtime or a wrong clock, so it counts against no receiver.
    fn excuse_failing_hooks(&mut self, step: Duration, now: Timestamp) -> Result<()> {
        let failing = self.unhealthy_hooks()?.into_iter().filter(|hook| hook.status == HookStatus::Enabled);
        let failing: Vec<HookKey> = failing.map(|hook| hook.key).collect();
        for (hook, mut state) in self.lock_states(&failing)? {
            state.health.excuse(step, now);
            state.revision += 1;
            self.save_state(hook, &state)?;
        }
        Ok(())
    }

    /// In the order that every transaction keeps.
    fn lock_hooks_and_logs(&mut self) -> Result<()> {
        self.execute(
            "SET LOCAL statement_timeout = 0; SELECT FROM catalog_counter FOR UPDATE; \
             SELECT FROM hook_states ORDER BY hook_id FOR UPDATE; SELECT FROM logs ORDER BY id FOR UPDATE",
        )
    }

    /// Nodes that stayed up through a failover remember keys, changes and progress that the database may have lost.
    fn outdate_running_nodes(&mut self, time_passed: Duration) -> Result<()> {
        let gap = (MIN_KEY_GAP + time_passed.as_millis() * KEYS_PER_MILLI).min(MAX_KEY_GAP) as i64;
        let unclaimed =
            (hook_states::owner.eq(None::<i64>), hook_states::revision.eq(hook_states::revision + REVISION_GAP));
        self.apply(diesel::update(catalog_counter::table).set(catalog_counter::last.eq(catalog_counter::last + gap)))?;
        self.apply(diesel::update(hook_states::table).set(unclaimed))?;
        self.announce(Change::Everything)
    }

    fn move_ids_ahead(&mut self, timeline: &mut Timeline) -> Result<()> {
        let highest: Option<EventId> = run!(self, |conn| log_heads::table.select(max(log_heads::head)).first(conn))?;
        let floor = timeline.floor(highest.unwrap_or(0).max(self.id_floor()?));
        // Hooks that were at the end of their log stay there, and so need not wake.
        let head_of_hook = hooks::table
            .inner_join(log_heads::table.on(log_heads::id.eq(hooks::log_id)))
            .filter(hooks::id.eq(hook_states::hook_id))
            .select(log_heads::head);
        let at_the_end = hook_states::table.filter(hook_states::position.nullable().ge(head_of_hook.single_value()));
        self.apply(diesel::update(at_the_end).set(hook_states::position.eq(floor)))?;
        self.apply(diesel::update(logs::table).set(logs::head.eq(floor)))?;
        self.set_meta(ID_FLOOR, &floor.to_be_bytes())
    }
}
