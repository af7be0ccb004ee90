//! Where a log ends: its last id and times. Writers lock its row in `logs`, and everybody reads the view `log_heads`.

use std::collections::{BTreeMap, BTreeSet};

use diesel::{dsl::exists, prelude::*};

use crate::{
    model::{
        error::Result,
        event::draft::Lifetime,
        ids::{EventId, LogKey},
    },
    store::{
        Db,
        bulk::{Update, Upsert, ints},
        schema::{log_heads, logs, orgs},
    },
};

/// On PostgreSQL a log's row is updated only this often. That is enough to notice a clock that was far ahead.
const SAVE_INTERVAL_MILLIS: i64 = 60_000;

#[derive(Clone, Copy, Default, Queryable)]
pub(super) struct LogHead {
    log: i64,
    head: EventId,
    pub last_created_on: i64,
    last_expires_on: i64,
    pub unordered_until: i64,
    /// The `last_created_on` of the log's row, or 0 if that row must be updated.
    saved_on: i64,
}

impl LogHead {
    pub fn advance(&mut self, lifetime: &Lifetime) -> EventId {
        if lifetime.expires_on.0 < self.last_expires_on && self.unordered_until < self.last_expires_on {
            self.unordered_until = self.last_expires_on;
            self.saved_on = 0;
        }
        self.last_created_on = lifetime.created_on.0;
        self.last_expires_on = lifetime.expires_on.0;
        self.head += 1;
        self.head
    }
}

struct SaveLogHeads;
impl Upsert for SaveLogHeads {
    const INTO: &'static str = "INSERT INTO logs (id, head, last_created_on, last_expires_on, unordered_until)";
    const ON_CONFLICT: &'static str = "ON CONFLICT (id) DO UPDATE SET head = excluded.head, \
        last_created_on = excluded.last_created_on, last_expires_on = excluded.last_expires_on, \
        unordered_until = excluded.unordered_until";
}

struct RememberRemoved;
impl Update for RememberRemoved {
    const CHANGED: &'static str = "log, removed, expired";
    const UPDATE: &'static str = "UPDATE logs SET head = CASE WHEN head < removed THEN removed ELSE head END, \
        expired_through = CASE WHEN expired_through < expired THEN expired ELSE expired_through END \
        FROM changed WHERE id = log AND (head < removed OR expired_through < expired)";
}

impl Db {
    /// Locks the logs until commit, so that ids become visible in order. A sequence would not guarantee that.
    ///
    /// It also finds which of the orgs are deleted, since another node may have deleted one without this node knowing
    /// yet.
    pub(super) fn lock_log_heads(
        &mut self,
        keys: BTreeSet<i64>,
        orgs: BTreeSet<i64>,
    ) -> Result<(BTreeMap<LogKey, LogHead>, Vec<i64>)> {
        let mut heads: Vec<LogHead> = Vec::new();
        let mut deleted_orgs = Vec::new();
        if self.is_shared() {
            let deleted =
                orgs::table.filter(orgs::id.eq_any(&orgs)).filter(orgs::deleted_on.is_not_null()).select(orgs::id);
            let lock = logs::table.filter(logs::id.eq_any(&keys)).order(logs::id).select(exists(deleted.clone()));
            let any_is_deleted: Vec<bool> = load_locked!(self, lock)?;
            if any_is_deleted.contains(&true) {
                deleted_orgs = self.load(deleted)?;
            }
            // Only a later statement sees the events of the commit that the lock has waited for.
            heads = self.load(log_heads::table.filter(log_heads::id.eq_any(&keys)))?;
        } else {
            // A list of keys would be prepared again for each commit.
            for key in keys {
                heads.extend(self.first::<LogHead, _>(log_heads::table.find(key))?);
            }
        }
        Ok((heads.into_iter().map(|head| (LogKey(head.log), head)).collect(), deleted_orgs))
    }

    pub(super) fn save_log_heads<'a>(&mut self, grown: impl Iterator<Item = &'a LogHead>) -> Result<()> {
        let is_due = |head: &&LogHead| head.last_created_on - head.saved_on >= SAVE_INTERVAL_MILLIS;
        let due: Vec<_> = grown.filter(|head| !self.is_shared() || is_due(head)).collect();
        self.upsert(SaveLogHeads, &due, |rows| {
            [
                ints(rows, |row| row.log),
                ints(rows, |row| row.head),
                ints(rows, |row| row.last_created_on),
                ints(rows, |row| row.last_expires_on),
                ints(rows, |row| row.unordered_until),
            ]
        })
    }

    /// Call it with the last id that a transaction has removed from each log, so that no id is given out again. Do it
    /// late, because it locks the logs against publishers.
    pub(in crate::store) fn remember_removed(&mut self, last: &[(LogKey, EventId)], have_expired: bool) -> Result<()> {
        self.update(RememberRemoved, last, |rows| {
            [
                ints(rows, |(log, _)| log.0),
                ints(rows, |(_, id)| *id),
                ints(rows, |(_, id)| if have_expired { *id } else { 0 }),
            ]
        })
    }
}
