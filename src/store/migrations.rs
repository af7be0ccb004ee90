//! Brings the database to this release's schema, and keeps releases with different schemas from running together.

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};
use diesel::{Connection, PgConnection, connection::SimpleConnection, migration::MigrationSource, pg::Pg};
use diesel_migrations::{EmbeddedMigrations, MigrationHarness};

use super::{
    db::{Backend, Db},
    postgres::{self, checks},
    sqlite,
};
use crate::model::error::Result;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const LOG_INTERVAL: Duration = Duration::from_secs(30);
/// Another program may have added its own migrations to diesel's table, with longer versions. Those are harmless.
const VERSION_DIGITS: usize = 4;

impl Db {
    /// Waits for as long as nodes of an older release are running.
    pub(super) fn migrate(&mut self) -> anyhow::Result<()> {
        if let Some(encoding) = self.info.narrow_encoding.clone() {
            ensure!(
                self.last_key().is_ok(),
                "the database's encoding is {encoding}, which cannot hold all text; create it with ENCODING 'UTF8'"
            );
        }
        match &mut self.backend {
            Backend::Sqlite(conn) => run_pending(conn, sqlite::MIGRATIONS),
            Backend::Postgres(conn) => migrate_when_alone(conn),
        }
    }

    /// Whether a later release has migrated the shared database since this node started.
    pub(super) fn has_newer_schema(&mut self) -> Result<bool> {
        let Backend::Postgres(conn) = &mut self.backend else { return Ok(false) };
        let applied = checks::texts(conn, "SELECT version::text AS text FROM __diesel_schema_migrations")?;
        Ok(first_unknown::<Pg>(&postgres::MIGRATIONS, applied).is_some())
    }
}

fn migrate_when_alone(conn: &mut PgConnection) -> anyhow::Result<()> {
    let mut logged_at = None::<Instant>;
    loop {
        let older_nodes = postgres::with_migration_lock(conn, migrate_unless_nodes_run)?;
        if older_nodes == 0 {
            return Ok(());
        }
        if logged_at.is_none_or(|at| at.elapsed() > LOG_INTERVAL) {
            tracing::warn!(
                older_nodes,
                "this version must migrate the database, and waits until every node of an older version has stopped"
            );
            logged_at = Some(Instant::now());
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Returns how many nodes were in the way. A node runs only on a schema that is its own, so these are older.
fn migrate_unless_nodes_run(conn: &mut PgConnection) -> anyhow::Result<usize> {
    checks::require_own_schema(conn)?;
    let is_behind = conn.has_pending_migration(postgres::MIGRATIONS).map_err(cannot_migrate)?;
    let is_new = checks::texts(conn, "SELECT (to_regclass('nodes') IS NULL)::text AS text")? == ["true"];
    conn.transaction(|conn| {
        if is_behind && !is_new {
            // Until the commit, a node that was only frozen cannot renew its lease.
            conn.batch_execute("LOCK TABLE nodes IN EXCLUSIVE MODE")?;
            let running =
                "SELECT id::text AS text FROM nodes WHERE expires_on > extract(epoch FROM clock_timestamp()) * 1000";
            let running = checks::texts(conn, running)?.len();
            if running > 0 {
                return Ok(running);
            }
        }
        run_pending(conn, postgres::MIGRATIONS)?;
        checks::close_own_objects(conn).map(|()| 0)
    })
}

fn run_pending<DB: diesel::backend::Backend>(
    conn: &mut impl MigrationHarness<DB>,
    all: EmbeddedMigrations,
) -> anyhow::Result<()> {
    let applied = conn.applied_migrations().map_err(cannot_migrate)?;
    if let Some(version) = first_unknown::<DB>(&all, applied.iter().map(ToString::to_string).collect()) {
        bail!("the database is newer than this hooklog (it has migration {version}); upgrade hooklog");
    }
    conn.run_pending_migrations(all).map(drop).map_err(cannot_migrate)
}

fn first_unknown<DB: diesel::backend::Backend>(all: &EmbeddedMigrations, applied: Vec<String>) -> Option<String> {
    let known = MigrationSource::<DB>::migrations(all).unwrap_or_default();
    let is_known = |version: &String| known.iter().any(|known| known.name().version().to_string() == *version);
    applied.into_iter().find(|version| version.len() == VERSION_DIGITS && !is_known(version))
}

fn cannot_migrate(error: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("cannot migrate the database: {error}")
}
