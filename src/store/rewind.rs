//! Undoes what a clock that was ahead has left behind, once it has come back.

use diesel::prelude::*;

use super::{
    Db, Store,
    schema::{events, logs, nodes, traffic},
};
use crate::{
    clock::{
        now,
        timeline::{DOUBT_TIME, LARGE_STEP},
    },
    model::{
        error::Result,
        event::page::Span,
        ids::{EventId, HookKey, LogKey},
        time::Timestamp,
    },
};

const ROWS_PER_STEP: i64 = 2000;
/// The tables and columns with times that something waits for.
const SCHEDULES: [(&str, &str); 7] = [
    ("deliveries", "next_attempt_on"),
    ("hook_alerts", "recovers_after"),
    ("orgs", "deleted_on"),
    ("passes", "expires_on"),
    ("rejections", "expires_on"),
    ("submissions", "expires_on"),
    ("unsent_alerts", "send_on"),
];

impl Store {
    /// Blocks. It works in short steps, and a later call finishes what is left.
    pub(super) fn undo_the_future(&self) -> Result<()> {
        for log in self.read_blocking(Db::logs_ahead_of_time)? {
            while self.write_blocking(|db| db.restamp_some(log))? {}
        }
        if self.is_shared() {
            self.write_blocking(Db::end_future_leases)?;
        }
        Ok(())
    }
}

impl Db {
    /// Moves back what was scheduled by the wrong time. Hooks' states must be locked.
    pub(super) fn shift_schedules(&mut self, wrong: Timestamp, right: Timestamp) -> Result<()> {
        let error = wrong.0 - right.0;
        let first_wrong = (wrong - DOUBT_TIME).max(right).0;
        for (table, column) in SCHEDULES {
            self.execute(&format!("UPDATE {table} SET {column} = {column} - {error} WHERE {column} > {first_wrong}"))?;
        }
        self.execute(&format!(
            "UPDATE deliveries SET leased_until = leased_until - {error}, leasable_on = leasable_on - {error} \
             WHERE status IN (1, 2) AND status <> 0 AND leased_until > {first_wrong}"
        ))?;
        let future_traffic = traffic::table.filter(traffic::minute.gt(right.0 / 60_000));
        self.apply(diesel::delete(future_traffic))?;

        let waiting = self.unhealthy_hooks()?.into_iter().filter(|hook| hook.health.resumes_on(right) > Some(right));
        let waiting: Vec<HookKey> = waiting.map(|hook| hook.key).collect();
        for (hook, mut state) in self.lock_states(&waiting)? {
            state.health.restart();
            state.revision += 1;
            self.save_state(hook, &state)?;
        }
        Ok(())
    }

    fn logs_ahead_of_time(&mut self) -> Result<Vec<LogKey>> {
        let ahead = logs::table.filter(logs::last_created_on.gt((now() + LARGE_STEP).0)).select(logs::id);
        Ok(self.load(ahead)?.into_iter().map(LogKey).collect())
    }

    /// Files the log's next events from the future under the present, so that its times never go backwards. Their
    /// bodies stay as they were sent. Returns whether there is more to do.
    fn restamp_some(&mut self, log: LogKey) -> Result<bool> {
        self.lock_log(log)?;
        let Some((_, head)) = self.heads(&[log])?.pop() else { return Ok(false) };
        let time = now();
        let future = self.within_times(log, Span::upwards(0, head), Some(Timestamp(time.0 + 1)), None)?;
        let future = events::table.filter(events::log_id.eq(log.0)).filter(events::id.gt(future.above));
        let next = future.select(events::id).order(events::id).offset(ROWS_PER_STEP);
        let next: Option<EventId> = self.first(next)?;
        let step = future.filter(events::id.lt(next.unwrap_or(EventId::MAX)));
        self.apply(diesel::update(step).set(events::created_on.eq(time.0)))?;
        if next.is_none() {
            let row = diesel::update(logs::table.find(log.0));
            self.apply(row.set(logs::last_created_on.eq(time.0)))?;
        }
        Ok(next.is_some())
    }

    /// A node that has died since would keep its hooks until then.
    fn end_future_leases(&mut self) -> Result<()> {
        let future = nodes::table.filter(nodes::expires_on.gt((Timestamp(self.clock()?) + LARGE_STEP).0));
        self.apply(diesel::delete(future))
    }
}
