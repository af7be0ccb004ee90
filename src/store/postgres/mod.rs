//! What is particular to PostgreSQL: sessions, advisory locks, and how nodes wake each other.

pub(super) mod checks;
pub(super) mod connection_string;
pub(super) mod listener;
pub(super) mod outbox_lock;
pub(super) mod pooler;
pub(super) mod tls;

use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use diesel::{
    Connection, PgConnection, RunQueryDsl,
    connection::SimpleConnection,
    dsl::sql,
    sql_types::{BigInt, Bool, Text},
};
use diesel_migrations::{EmbeddedMigrations, embed_migrations};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use self::connection_string::PostgresUrl;
use super::{
    db::{Backend, DatabaseInfo, Db},
    to_json,
};
use crate::model::{error::Result, ids::EventId};

pub const MIGRATIONS: EmbeddedMigrations = embed_migrations!("migrations/postgres");

/// Without these, a connection to a server that vanished would hang for hours. The URL may override each.
const URL_DEFAULTS: [(&str, &str); 6] = [
    ("connect_timeout", "5"),
    ("keepalives_idle", "10"),
    ("keepalives_interval", "3"),
    ("keepalives_count", "3"),
    ("tcp_user_timeout", "20000"),
    // If the URL lists several hosts, use the one that is the primary now.
    ("target_session_attrs", "read-write"),
];

/// The timeouts stop a frozen node from keeping its locks. `synchronous_commit` is fixed for the session, so that a
/// later reload of the server's settings cannot weaken durability. The planner is told to use indexes, because every
/// query has one, and the statistics of tables that turn over this fast would mislead it.
const SETTINGS: &str = "SET client_min_messages = error; SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '5s'; SET statement_timeout = '30s';
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
    SET enable_hashjoin = off; SET enable_mergejoin = off;
    SELECT set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), false);";

/// For work that an operator started and is watching.
pub const NO_TIMEOUTS: &str = "SET idle_in_transaction_session_timeout = 0; SET statement_timeout = 0;";

const MIGRATION_LOCK: i64 = 0x686f_6f6b_6c6f_6701;
const PURGE_LOCK: i64 = 0x686f_6f6b_6c6f_6702;
const OUTBOX_LOCK: i64 = 0x686f_6f6b_6c6f_6703;
/// With the object id of one of our tables, which a restored dump does not keep.
const IN_USE_LOCK: i32 = 0x686f_6f6b;
const MAX_MIGRATION_WAIT: Duration = Duration::from_secs(3600);
const LOG_INTERVAL: Duration = Duration::from_secs(30);

pub fn parse_url(text: &str) -> anyhow::Result<PostgresUrl> {
    PostgresUrl::parse(text)
        .context("the database URL must start with postgres://; leave it out to use the embedded SQLite database")
}

/// Connects, and changes no setting. diesel itself sets the time zone and the encoding, which poolers track for each
/// client.
pub fn establish(url: &PostgresUrl) -> anyhow::Result<PgConnection> {
    let url = &url.for_libpq;
    let mut full = tls::with_system_roots(url);
    for (name, value) in URL_DEFAULTS.iter().filter(|(name, _)| tls::parameter(url, name).is_none()) {
        full = tls::with_parameter(&full, name, value);
    }
    PgConnection::establish(&full)
        .map_err(|error| anyhow!("cannot connect to PostgreSQL: {}", without_password(error.to_string().trim(), url)))
}

/// Like `establish`, and sets `application_name`. Do not use it through a pooler, which would leave that name on shared
/// sessions.
pub fn establish_named(url: &PostgresUrl) -> anyhow::Result<PgConnection> {
    let for_libpq = tls::with_parameter(&url.for_libpq, "fallback_application_name", "hooklog");
    establish(&PostgresUrl { for_libpq, schema: None })
}

/// Call it before the first `connect`, whose settings would otherwise land on other clients' sessions.
pub fn refuse_transaction_pooler(url: &PostgresUrl) -> anyhow::Result<()> {
    ensure!(
        !pooler::shares_sessions(url, &mut establish(url)?)?,
        "the database URL leads through a connection pooler in transaction mode, and hooklog needs sessions of its own. \
         Use PostgreSQL's direct address, or the pooler's port for session mode. Only --outbox works through this one"
    );
    Ok(())
}

/// Connects to hooklog's own database.
pub(super) fn connect(url: &PostgresUrl) -> anyhow::Result<(PgConnection, DatabaseInfo)> {
    let mut conn = establish_named(url)?;
    conn.batch_execute(&(url.set_search_path("SESSION") + SETTINGS))?;
    let info = "(SELECT coalesce(max(oid::bigint), 0) FROM pg_namespace \
        WHERE nspname = current_schema() AND nspname <> 'public'), current_setting('server_encoding')";
    let (schema, encoding): (i64, String) = diesel::select(sql::<(BigInt, Text)>(info)).get_result(&mut conn)?;
    // SQL_ASCII converts nothing, and so takes everything.
    let narrow_encoding = Some(encoding).filter(|encoding| encoding != "UTF8" && encoding != "SQL_ASCII");
    Ok((conn, DatabaseInfo { schema, narrow_encoding }))
}

/// Removes the password from libpq's message. libpq quotes the parts of a URL that it cannot parse, and an unescaped
/// `@` or `/` makes a password such a part.
fn without_password(message: &str, url: &str) -> String {
    let userinfo = url.split_once("://").and_then(|(_, rest)| rest.rsplit_once('@'));
    let in_userinfo = userinfo.and_then(|(userinfo, _)| userinfo.split_once(':')).map(|(_, password)| password);
    let in_query = url.split_once("password=").and_then(|(_, rest)| rest.split('&').next());
    let pieces = in_userinfo.into_iter().chain(in_query).flat_map(|password| password.split(['@', '/', '?', ':']));
    let variants: Vec<String> = pieces
        .filter(|piece| !piece.is_empty())
        .flat_map(|piece| [piece.to_owned(), percent_decode_str(piece).decode_utf8_lossy().into_owned()])
        .collect();
    let mask = |(index, part): (usize, &str)| {
        let quoted_secret = index % 2 == 1 && variants.iter().any(|piece| part.contains(piece));
        if quoted_secret { "***".to_owned() } else { part.to_owned() }
    };
    message.split('"').enumerate().map(mask).collect::<Vec<_>>().join("\"")
}

/// Takes an advisory lock, which is held until the session ends.
fn try_lock(conn: &mut PgConnection, key: i64) -> diesel::QueryResult<bool> {
    diesel::select(sql::<Bool>(&format!("pg_try_advisory_lock({key})"))).get_result(conn)
}

/// Runs `work` while no other node migrates.
pub fn with_migration_lock<T>(
    conn: &mut PgConnection,
    work: impl FnOnce(&mut PgConnection) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    conn.batch_execute(NO_TIMEOUTS)?;
    let started = Instant::now();
    let mut logged_at = None::<Instant>;
    while !try_lock(conn, MIGRATION_LOCK)? {
        let holder = format!(
            "SELECT pid::text AS text FROM pg_locks WHERE locktype = 'advisory' AND granted \
             AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) \
             AND (classid::bigint << 32 | objid::bigint) = {MIGRATION_LOCK}"
        );
        if let Some(pid) = checks::texts(conn, &holder)?.pop() {
            let cause = format!(
                "PostgreSQL's process {pid} holds the lock for migrations. If that is no hooklog that is migrating, \
                 end it with `SELECT pg_terminate_backend({pid})`"
            );
            ensure!(started.elapsed() < MAX_MIGRATION_WAIT, "gave up waiting: {cause}");
            if logged_at.map_or(started.elapsed() > Duration::from_secs(1), |at| at.elapsed() > LOG_INTERVAL) {
                tracing::warn!("waiting, since {cause}");
                logged_at = Some(Instant::now());
            }
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    let result = work(conn)?;
    conn.batch_execute(&format!("SELECT pg_advisory_unlock({MIGRATION_LOCK})"))?;
    Ok(result)
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Notification {
    /// The log, the org and the org's newest id, for each org that got events.
    Appended(Vec<(i64, i64, EventId)>),
    CatalogChanged,
    NodesChanged,
    /// Asks a node to say when it has applied every change so far.
    Confirm {
        node: i64,
        ticket: i64,
    },
    Confirmed {
        ticket: i64,
    },
}

impl Db {
    /// Sends a notification to every node when the transaction commits.
    pub fn notify(&mut self, notification: &Notification) -> Result<()> {
        if self.is_shared() {
            // The payload has only numbers and fixed names, so it needs no escaping.
            self.with_commit += &format!("NOTIFY {}, '{}'; ", self.info.channel(), to_json(notification)?);
        }
        Ok(())
    }

    pub(super) fn log_warnings(&mut self) -> Result<()> {
        let Backend::Postgres(conn) = &mut self.backend else { return Ok(()) };
        checks::warnings(conn)?.iter().for_each(|warning| tracing::warn!("{warning}"));
        if let Some(encoding) = &self.info.narrow_encoding {
            tracing::warn!(
                "the database's encoding is {encoding}, so names, sources and keys with other characters are refused; \
                 dump it, and restore it into one with ENCODING 'UTF8'"
            );
        }
        Ok(())
    }

    /// Whether the database's encoding has all these characters. It must be asked in a transaction.
    pub(super) fn can_store(&mut self, text: &str) -> Result<bool> {
        if self.info.narrow_encoding.is_none() || text.is_ascii() {
            return Ok(true);
        }
        self.execute("SAVEPOINT encoding")?;
        let fits = run!(self, |conn| diesel::sql_query("SELECT $1").bind::<Text, _>(text).execute(conn)).is_ok();
        self.execute("ROLLBACK TO encoding; RELEASE encoding").map(|()| fits)
    }

    /// Whether any node has had a connection to these very tables, without a break, since ids last moved ahead.
    pub(super) fn is_in_use(&mut self) -> Result<bool> {
        let Backend::Postgres(conn) = &mut self.backend else { return Ok(false) };
        let is_held = format!(
            "EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 2 \
             AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) \
             AND classid = {IN_USE_LOCK} AND objid = 'meta'::regclass::oid)"
        );
        Ok(diesel::select(sql::<Bool>(&is_held)).get_result(conn)?)
    }

    /// It holds until the session ends.
    pub(super) fn mark_in_use(&mut self) -> Result<()> {
        if !self.is_shared() {
            return Ok(());
        }
        self.execute(&format!("SELECT pg_advisory_lock_shared({IN_USE_LOCK}, 'meta'::regclass::oid::int)"))
    }

    /// Returns false while another node's transaction is purging.
    pub fn try_purge_lock(&mut self) -> Result<bool> {
        let lock = PURGE_LOCK ^ (self.info.schema << 8);
        let Backend::Postgres(conn) = &mut self.backend else { return Ok(true) };
        Ok(diesel::select(sql::<Bool>(&format!("pg_try_advisory_xact_lock({lock})"))).get_result(conn)?)
    }
}
