//! How a node hears the others.

use super::Notification;
use crate::{
    model::error::Result,
    store::{
        Store,
        db::{Backend, Db},
        errors::unavailable,
    },
};

const MAX_AT_ONCE: usize = 10_000;

/// A dedicated connection that receives notifications.
pub struct Listener(Db);

impl Listener {
    pub fn connect(store: &Store) -> Result<Self> {
        let mut db = store.database.location.connect().map_err(unavailable)?;
        // The pools replace their connections from time to time, and this one lasts.
        db.begin_use()?;
        db.execute(&format!("LISTEN {}", db.info.channel()))?;
        Ok(Self(db))
    }

    /// Returns the notifications that have arrived, without waiting.
    pub fn drain(&mut self) -> Result<Vec<Notification>> {
        let Backend::Postgres(conn) = &mut self.0.backend else { return Ok(Vec::new()) };
        let heard = conn.notifications_iter().take(MAX_AT_ONCE).collect::<Result<Vec<_>, _>>()?;
        // Any user of the database can notify on this channel.
        Ok(heard.iter().filter_map(|message| serde_json::from_str(&message.payload).ok()).collect())
    }

    pub fn db(&mut self) -> &mut Db {
        &mut self.0
    }
}
