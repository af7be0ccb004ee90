//! Detects a database that was restored from a copy, and moves its ids beyond any that the original gave out later.
//!
//! The database stores a description of where it runs. A copy has the same description, which then no longer matches.

use diesel::prelude::*;

use super::{
    Change, Db,
    connection::Backend,
    postgres::checks::texts,
    schema::{catalog_counter, hook_states, logs},
};
use crate::{
    clock::now,
    model::{
        error::Result,
        ids::{EVENT_ID_LIMIT, EventId},
    },
};

/// The `meta` row with that description. `hooklog backup` overwrites it in its copy.
pub const IDENTITY: &str = "database_identity";
/// The `meta` row with the id after which new logs start. An org that is created again after a restore may have had
/// events before.
const FIRST_HEAD: &str = "first_head";
/// More than any counter grows between a copy and its restoring.
const COUNTER_GAP: i64 = 1_000_000_000;

impl Db {
    /// Returns whether the database was a restored one.
    pub fn advance_ids_if_restored(&mut self) -> Result<bool> {
        let place = self.place()?;
        if self.identity_fits(&place)? == Some(true) {
            return Ok(false);
        }
        let was_restored = self.transaction(|db| {
            // Another node may be doing the same.
            let _: Vec<i64> = load_locked!(db, catalog_counter::table.select(catalog_counter::last))?;
            match db.identity_fits(&place)? {
                Some(true) => Ok(false),
                Some(false) => db.move_counters().and_then(|_| db.store_identity(&place)).map(|()| true),
                None => db.store_identity(&place).map(|()| false),
            }
        })?;
        if was_restored {
            tracing::warn!(
                "this database is a restored copy or a promoted standby; ids have moved ahead, so that none is used twice"
            );
        }
        Ok(was_restored)
    }

    /// Moves the ids by hand, for a copy that cannot be detected. Returns the number of logs.
    pub fn advance_ids(&mut self) -> Result<usize> {
        let place = self.place()?;
        self.transaction(|db| db.move_counters().and_then(|count| db.store_identity(&place).map(|()| count)))
    }

    pub(super) fn first_head(&mut self) -> Result<EventId> {
        Ok(self.meta(FIRST_HEAD)?.and_then(|bytes| bytes.try_into().ok()).map_or(0, EventId::from_be_bytes))
    }

    /// Event ids are tied to the clock, at 100,000 a second, so that restoring one copy twice is safe too.
    fn move_counters(&mut self) -> Result<usize> {
        let floor = now().0.saturating_mul(100).min(EVENT_ID_LIMIT / 2).max(self.first_head()? + 1_000_000);
        let count = run!(self, |conn| {
            // Nodes that stayed up through a failover remember keys, changes and progress that the database has lost.
            diesel::update(catalog_counter::table)
                .set(catalog_counter::last.eq(catalog_counter::last + COUNTER_GAP))
                .execute(conn)?;
            let unclaimed =
                (hook_states::owner.eq(None::<i64>), hook_states::revision.eq(hook_states::revision + COUNTER_GAP));
            diesel::update(hook_states::table).set(unclaimed).execute(conn)?;
            let count = diesel::update(logs::table).set(logs::head.eq(logs::head + 1_000_000)).execute(conn)?;
            diesel::update(logs::table.filter(logs::head.lt(floor))).set(logs::head.eq(floor)).execute(conn)?;
            count
        });
        self.set_meta(FIRST_HEAD, &floor.to_be_bytes())?;
        self.announce(Change::Everything)?;
        Ok(count)
    }

    /// Describes where the database runs. A restored dump has other object ids, and a promoted standby or a restored
    /// base backup has another timeline.
    fn place(&mut self) -> Result<String> {
        let Backend::Postgres(conn) = &mut self.backend else { return Ok("sqlite".into()) };
        let ids =
            "SELECT oid || ' ' || 'meta'::regclass::oid AS text FROM pg_database WHERE datname = current_database()";
        // Some hosted services have no write-ahead log to ask about.
        let timeline = texts(conn, "SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8) AS text").unwrap_or_default();
        Ok([texts(conn, ids)?, timeline].concat().join(" "))
    }

    /// Returns `None` if no identity is stored. Object ids can repeat in a new cluster, so the row also names the
    /// transaction that wrote it.
    fn identity_fits(&mut self, place: &str) -> Result<Option<bool>> {
        let Some(stored) = self.meta(IDENTITY)? else { return Ok(None) };
        let written_by =
            self.text_on_postgres(&format!("SELECT xmin::text AS text FROM meta WHERE name = '{IDENTITY}'"))?;
        Ok(Some(stored == format!("{place} {written_by}").as_bytes()))
    }

    fn store_identity(&mut self, place: &str) -> Result<()> {
        let written_by = self.text_on_postgres("SELECT (txid_current() % 4294967296)::text AS text")?;
        self.set_meta(IDENTITY, format!("{place} {written_by}").as_bytes())
    }

    /// Runs a query on PostgreSQL. On SQLite it returns an empty text.
    fn text_on_postgres(&mut self, query: &str) -> Result<String> {
        let Backend::Postgres(conn) = &mut self.backend else { return Ok(String::new()) };
        Ok(texts(conn, query)?.concat())
    }
}
