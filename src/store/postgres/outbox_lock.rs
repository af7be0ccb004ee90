//! Chooses the one node that reads the outbox.

use super::{OUTBOX_LOCK, try_lock};
use crate::{
    model::error::Result,
    store::{
        Store,
        db::{Backend, Db},
        errors::unavailable,
    },
};

/// It is held in hooklog's own database, on a connection of its own.
pub struct OutboxLock(Option<Db>);

impl OutboxLock {
    pub fn connect(store: &Store) -> Result<Self> {
        if !store.is_shared() {
            return Ok(Self(None));
        }
        let mut db = store.database.location.connect().map_err(unavailable)?;
        // With this timeout, a frozen node loses the lock. PostgreSQL 13 does not have the setting, so an error is
        // ignored.
        let _ = db.execute("SET idle_session_timeout = '15s'");
        Ok(Self(Some(db)))
    }

    pub fn try_take(&mut self) -> Result<bool> {
        let Some(Db { backend: Backend::Postgres(conn), info, .. }) = &mut self.0 else { return Ok(true) };
        Ok(try_lock(conn, OUTBOX_LOCK ^ (info.schema << 8))?)
    }

    /// Call it every few seconds. It fails if the lock was lost.
    pub fn keep(&mut self) -> Result<()> {
        self.0.as_mut().map_or(Ok(()), Db::ping)
    }
}
