//! Where the database is, and how a process first opens it.

use std::{
    path::PathBuf,
    sync::mpsc::{self, RecvTimeoutError},
    time::{Duration, Instant},
};

use super::{
    db::{Backend, DatabaseInfo, Db},
    postgres::{self, connection_string::PostgresUrl},
    sqlite,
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
        Ok(Db::new(backend, info))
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
