//! r2d2's pools of connections.

use std::time::Duration;

use super::{db::Db, errors::unavailable, location::Location, sqlite};
use crate::model::error::{Error, Result};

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

/// Removes r2d2's prefix from the error, which would make one outage look like two different errors.
pub(super) fn checkout(pool: &Pool) -> Result<r2d2::PooledConnection<Manager>> {
    pool.get().map_err(|error| unavailable(error.to_string().trim_start_matches("timed out waiting for connection: ")))
}
