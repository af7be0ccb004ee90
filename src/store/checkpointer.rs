//! Copies SQLite's write-ahead log into the database beside the writer, so that the writer's own checkpoint,
//! during which nobody can publish, finds little left to do.

use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use diesel::{QueryableByName, RunQueryDsl, sql_types::Integer};
use parking_lot::Mutex;

use super::{Db, Location};
use crate::model::error::Result;

const INTERVAL: Duration = Duration::from_millis(50);
const PAGES_WORTH_COPYING: i32 = 2000;

#[derive(QueryableByName)]
struct Progress {
    #[diesel(sql_type = Integer)]
    log: i32,
    #[diesel(sql_type = Integer)]
    checkpointed: i32,
}

pub struct Checkpointer {
    db: Arc<Mutex<Db>>,
    commits: mpsc::SyncSender<()>,
}

impl Checkpointer {
    pub fn start(location: &Location) -> anyhow::Result<Self> {
        let (db, (commits, inbox)) = (Arc::new(Mutex::new(location.connect()?)), mpsc::sync_channel(1));
        let own = db.clone();
        std::thread::Builder::new().name("checkpointer".into()).spawn(move || {
            while inbox.recv().is_ok() {
                std::thread::sleep(INTERVAL);
                // The writer meets any fault as well, and reports it.
                let _ = copy_ahead(&mut own.lock());
            }
        })?;
        Ok(Self { db, commits })
    }

    pub fn note_commit(&self) {
        let _ = self.commits.try_send(());
    }

    /// Empties the log.
    pub fn finish(&self) -> Result<()> {
        self.db.lock().execute("PRAGMA wal_checkpoint(TRUNCATE)")
    }
}

fn copy_ahead(db: &mut Db) -> Result<()> {
    let progress: Progress = run!(db, |conn| diesel::sql_query("PRAGMA wal_checkpoint(NOOP)").get_result(conn))?;
    if progress.log - progress.checkpointed < PAGES_WORTH_COPYING {
        Ok(())
    } else {
        db.execute("PRAGMA wal_checkpoint(PASSIVE)")
    }
}
