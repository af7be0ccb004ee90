//! A connection to either database, its pool, transactions and migrations.

use std::{
    path::PathBuf,
    sync::mpsc::{self, RecvTimeoutError},
    time::{Duration, Instant},
};

use diesel::{PgConnection, SqliteConnection, connection::SimpleConnection};

use super::{
    is_damage,
    postgres::{self, DatabaseInfo, connection_string::PostgresUrl},
    sqlite, unavailable,
};
use crate::{
    model::error::{Code, Error, Result},
    vault::UrlCipher,
};

#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(PostgresUrl),
}

impl Location {
    pub fn postgres(url: &str) -> anyhow::Result<Self> {
        postgres::parse_url(url).map(Self::Postgres)
    }

    /// The first connection of a process: it checks the database, and migrates it.
    pub fn open(&self) -> anyhow::Result<Db> {
        let _log_if_slow = SlowStartNotice::start()?;
        if let Self::Postgres(url) = self {
            postgres::refuse_transaction_pooler(url)?;
        }
        let mut db = self.connect()?;
        db.migrate()?;
        db.log_warnings()?;
        Ok(db)
    }

    pub fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    pub fn connect(&self) -> anyhow::Result<Db> {
        let (backend, info) = match self {
            Self::Sqlite(path) => (Backend::Sqlite(sqlite::connect(path)?), DatabaseInfo::default()),
            Self::Postgres(url) => postgres::connect(url).map(|(conn, info)| (Backend::Postgres(conn), info))?,
        };
        Ok(Db {
            backend,
            info,
            with_commit: String::new(),
            urls: UrlCipher::default(),
            last_used: Instant::now(),
            broken: false,
        })
    }
}

/// Logs regularly that start-up is still waiting, until it is dropped.
struct SlowStartNotice {
    _ends_the_thread: mpsc::Sender<()>,
}

impl SlowStartNotice {
    fn start() -> std::io::Result<Self> {
        let (sender, dropped) = mpsc::channel();
        let started = Instant::now();
        std::thread::Builder::new().name("start".into()).spawn(move || {
            while dropped.recv_timeout(started.elapsed().max(Duration::from_secs(8))) == Err(RecvTimeoutError::Timeout)
            {
                let seconds = started.elapsed().as_secs();
                tracing::warn!(
                    seconds,
                    "still opening the database: a migration is running, or is waiting for a lock or another node"
                );
            }
        })?;
        Ok(Self { _ends_the_thread: sender })
    }
}

/// How PostgreSQL plans the statements of a transaction.
#[derive(Clone, Copy)]
pub enum Plans {
    /// PostgreSQL may plan each execution for its values.
    Fitted,
    /// PostgreSQL plans once. This suits statements that find rows by key, where planning costs more than running.
    Generic,
}

pub(super) enum Backend {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

pub struct Db {
    pub(super) backend: Backend,
    pub(super) info: DatabaseInfo,
    /// Statements that go out with the `COMMIT`, which saves them a round trip.
    pub(super) with_commit: String,
    pub(super) urls: UrlCipher,
    last_used: Instant,
    broken: bool,
}

impl Db {
    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::Postgres(_))
    }

    pub fn urls(&self) -> &UrlCipher {
        &self.urls
    }

    pub fn ping(&mut self) -> Result<()> {
        self.execute("SELECT 1")
    }

    pub(super) fn execute(&mut self, sql: &str) -> Result<()> {
        Ok(run!(self, |conn| conn.batch_execute(sql))?)
    }

    /// Runs `work`. If the connection fails or `work` panics, the connection does not go back to its pool.
    pub(super) fn discard_on_failure<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.broken = true;
        let result = work(self);
        self.broken = result.as_ref().is_err_and(|error| error.code == Code::Unavailable);
        self.last_used = Instant::now();
        result
    }

    pub fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.transaction_with(Plans::Fitted, work)
    }

    pub(super) fn transaction_with<T>(&mut self, plans: Plans, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.execute(match plans {
            _ if !self.is_shared() => "BEGIN IMMEDIATE",
            Plans::Fitted => "BEGIN",
            Plans::Generic => "BEGIN; SET LOCAL plan_cache_mode = force_generic_plan",
        })?;
        let result = work(self);
        let last_statements = std::mem::take(&mut self.with_commit);
        match &result {
            Ok(_) => self.execute(&(last_statements + "COMMIT"))?,
            // The database may have rolled back already, and the first error is the one that explains why.
            Err(error) if error.code == Code::Unavailable || is_damage(error) => drop(self.execute("ROLLBACK")),
            Err(_) => self.execute("ROLLBACK")?,
        }
        result
    }
}

pub(super) type Pool = r2d2::Pool<Manager>;

pub(super) struct Manager {
    location: Location,
    writes: bool,
}

impl Manager {
    pub fn pool(location: &Location, size: u32, writes: bool) -> Pool {
        Pool::builder()
            .max_size(size)
            .min_idle(Some(1))
            .connection_timeout(Duration::from_secs(3))
            // r2d2 need not log a failure, because the caller gets it and reports it once.
            .error_handler(Box::new(r2d2::NopErrorHandler))
            .build_unchecked(Self { location: location.clone(), writes })
    }
}

impl r2d2::ManageConnection for Manager {
    type Connection = Db;
    type Error = Error;

    fn connect(&self) -> Result<Db> {
        let mut db = self.location.connect().map_err(|error| unavailable(format_args!("{error:#}")))?;
        if !db.is_shared() {
            db.execute(if self.writes { sqlite::WRITER_SETTINGS } else { sqlite::READER_SETTINGS })?;
        } else {
            // A running node reaches a promoted standby through a new connection.
            db.begin_use()?;
        }
        Ok(db)
    }

    /// A ping at every checkout would double the cost of a small query.
    fn is_valid(&self, db: &mut Db) -> Result<()> {
        if db.is_shared() && db.last_used.elapsed() > Duration::from_millis(250) { db.ping() } else { Ok(()) }
    }

    fn has_broken(&self, db: &mut Db) -> bool {
        db.broken
    }
}
