//! The audit trail, and the quotas that limit it.

use diesel::prelude::*;

use super::{
    Db, from_json,
    schema::{audit_entries, audit_quotas},
    to_ascii_json,
};
use crate::model::{
    error::Result,
    ids::LogKey,
    org::{
        audit::{AuditActor, AuditEntry, KEPT_FOR},
        usage::Day,
    },
    time::Timestamp,
};

/// The `meta` row whose lock makes entries visible in the order of their ids.
const LAST_ID: &str = "last_audit_id";
/// An id is never below its time multiplied by this, so a restored copy gives none out again.
const IDS_PER_MILLI: i64 = 100;

pub struct AuditQuery {
    pub org: Option<String>,
    pub actor: Option<String>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub after: Option<i64>,
    pub descending: bool,
    pub limit: usize,
}

#[derive(Queryable, Insertable)]
#[diesel(table_name = audit_entries, treat_none_as_default_value = false)]
struct EntryRow {
    id: i64,
    created_on: i64,
    action: String,
    org: Option<String>,
    target: String,
    actor_id: String,
    actor_name: Option<String>,
    fields: String,
}

impl EntryRow {
    fn of(id: i64, entry: AuditEntry) -> Result<Self> {
        Ok(Self {
            id,
            created_on: entry.created_on.0,
            action: entry.action,
            org: entry.org,
            target: entry.target,
            actor_id: entry.actor.id,
            actor_name: entry.actor.name,
            fields: to_ascii_json(&entry.fields)?,
        })
    }

    fn into_entry(self) -> Result<AuditEntry> {
        Ok(AuditEntry {
            id: self.id,
            created_on: Timestamp(self.created_on),
            action: self.action,
            org: self.org,
            target: self.target,
            actor: AuditActor { id: self.actor_id, name: self.actor_name },
            fields: from_json(&self.fields)?,
        })
    }
}

impl Db {
    /// Gives the entries their ids. It takes the last of all locks, so call it last in a transaction.
    pub fn insert_audit_entries(&mut self, entries: Vec<AuditEntry>) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let mut id = self.lock_meta(LAST_ID)?.try_into().map_or(0, i64::from_be_bytes);
        for entry in entries {
            id = (id + 1).max(entry.created_on.0 * IDS_PER_MILLI);
            self.apply(diesel::insert_into(audit_entries::table).values(&EntryRow::of(id, entry)?))?;
        }
        self.set_meta(LAST_ID, &id.to_be_bytes())
    }

    /// Counts one more entry, and returns how many came before it. Beyond the limit, it writes nothing any more.
    pub fn use_audit_quota(&mut self, day: Day, account: LogKey, kind: &str, limit: i64) -> Result<i64> {
        use audit_quotas::dsl as quotas;
        let used: Option<i64> = self.first(audit_quotas::table.find((day.0, account.0, kind)).select(quotas::used))?;
        if let Some(used) = used.filter(|used| *used > limit) {
            return Ok(used);
        }
        let first = (quotas::day.eq(day.0), quotas::log_id.eq(account.0), quotas::kind.eq(kind), quotas::used.eq(1));
        let count = diesel::insert_into(audit_quotas::table)
            .values(first)
            .on_conflict((quotas::day, quotas::log_id, quotas::kind))
            .do_update()
            .set(quotas::used.eq(quotas::used + 1))
            .returning(quotas::used);
        Ok(run!(self, |conn| count.get_result::<i64>(conn))? - 1)
    }

    pub fn audit_entries(&mut self, wanted: &AuditQuery) -> Result<Vec<AuditEntry>> {
        let lowest_id = wanted.since.map_or(0, |since| since.0.saturating_mul(IDS_PER_MILLI));
        let ids = match wanted.after {
            None => audit_entries::id.between(lowest_id, i64::MAX),
            Some(after) if wanted.descending => audit_entries::id.between(lowest_id, after - 1),
            Some(after) => audit_entries::id.between(lowest_id.max(after + 1), i64::MAX),
        };
        let rows: Vec<EntryRow> = run!(self, |conn| {
            let mut query = audit_entries::table.filter(ids).limit(wanted.limit as i64).into_boxed();
            if let Some(org) = &wanted.org {
                query = query.filter(audit_entries::org.eq(org));
            }
            if let Some(actor) = &wanted.actor {
                query = query.filter(audit_entries::actor_id.eq(actor));
            }
            if let Some(Timestamp(since)) = wanted.since {
                query = query.filter(audit_entries::created_on.ge(since));
            }
            if let Some(Timestamp(until)) = wanted.until {
                query = query.filter(audit_entries::created_on.lt(until));
            }
            if wanted.descending {
                query.order(audit_entries::id.desc()).load(conn)
            } else {
                query.order(audit_entries::id).load(conn)
            }
        })?;
        rows.into_iter().map(EntryRow::into_entry).collect()
    }

    /// Returns whether there were any.
    pub(super) fn delete_old_audit_entries(&mut self, now: Timestamp, max_rows: usize) -> Result<bool> {
        let oldest = audit_entries::table.order(audit_entries::id).limit(max_rows as i64);
        let oldest: Vec<(i64, i64)> = self.load(oldest.select((audit_entries::id, audit_entries::created_on)))?;
        let expired = oldest.iter().take_while(|(_, created_on)| Timestamp(*created_on) + KEPT_FOR <= now);
        let Some(&(last, _)) = expired.last() else { return Ok(false) };
        self.apply(diesel::delete(audit_entries::table.filter(audit_entries::id.le(last)))).map(|()| true)
    }

    pub(super) fn delete_old_audit_quotas(&mut self, now: Timestamp) -> Result<()> {
        self.apply(diesel::delete(audit_quotas::table.filter(audit_quotas::day.lt(Day::of(now).0 - 1))))
    }
}
