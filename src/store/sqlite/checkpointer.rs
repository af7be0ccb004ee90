//! Checkpoints SQLite's write-ahead log in the background. The writer's own checkpoint blocks publishing, and then
//! finds little left to do. This also stops overlapping readers from making the log grow without limit.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use diesel::{QueryableByName, RunQueryDsl, sql_types::Integer};
use parking_lot::{FairMutex, Mutex};

use crate::{
    model::error::Result,
    store::{Db, Location},
};

const INTERVAL: Duration = Duration::from_millis(50);
const PAGES_WORTH_COPYING: i32 = 2000;
/// The writer restarts the log at 10,000 pages, but only when nobody is reading it. Beyond this size, we force a
/// restart.
const MAX_PAGES: i32 = 11_000;
/// Publishers wait this long for the current readers to finish. A backup takes longer, so we then back off.
const SETTINGS: &str = "PRAGMA busy_timeout = 100";
const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(3);

#[derive(QueryableByName)]
struct Progress {
    #[diesel(sql_type = Integer)]
    busy: i32,
    #[diesel(sql_type = Integer)]
    log: i32,
    #[diesel(sql_type = Integer)]
    checkpointed: i32,
}

pub struct Checkpointer {
    db: Arc<Mutex<Db>>,
    writer: Arc<FairMutex<()>>,
    commits: mpsc::SyncSender<()>,
}

impl Checkpointer {
    pub fn start(location: &Location, writer: Arc<FairMutex<()>>) -> anyhow::Result<Self> {
        let db = Arc::new(Mutex::new(location.connect()?));
        let (commits, inbox) = mpsc::sync_channel(1);
        db.lock().execute(SETTINGS)?;
        let own = db.clone();
        let mut next_restart = Instant::now();
        let mut peace = MIN_BACKOFF;
        let own_writer = writer.clone();
        std::thread::Builder::new().name("checkpointer".into()).spawn(move || {
            while inbox.recv().is_ok() {
                std::thread::sleep(INTERVAL);
                // Errors are ignored here, because the writer meets them too and reports them.
                let db = &mut own.lock();
                if !copy_ahead(db).is_ok_and(|pages| pages > MAX_PAGES) {
                    peace = MIN_BACKOFF;
                } else if next_restart <= Instant::now() {
                    let _turn = own_writer.lock();
                    let _ = db.execute("PRAGMA wal_checkpoint(RESTART)");
                    next_restart = Instant::now() + peace;
                    peace = MAX_BACKOFF.min(peace * 2);
                }
            }
        })?;
        Ok(Self { db, writer, commits })
    }

    pub fn note_commit(&self) {
        let _ = self.commits.try_send(());
    }

    /// Empties the log, unless a reader is still using it.
    pub fn try_emptying(&self) -> Result<bool> {
        let db = &mut *self.db.lock();
        db.execute("PRAGMA wal_checkpoint(PASSIVE)")?;
        let _turn = self.writer.lock();
        Ok(checkpoint(db, "TRUNCATE")?.busy == 0)
    }

    /// Empties the log.
    pub fn finish(&self) -> Result<()> {
        self.db.lock().execute("PRAGMA busy_timeout = 10000; PRAGMA wal_checkpoint(TRUNCATE)")
    }
}

fn checkpoint(db: &mut Db, mode: &str) -> Result<Progress> {
    Ok(run!(db, |conn| diesel::sql_query(format!("PRAGMA wal_checkpoint({mode})")).get_result(conn))?)
}

pub(super) fn log_pages(db: &mut Db) -> Result<u64> {
    Ok(checkpoint(db, "NOOP")?.log.try_into().unwrap_or(0))
}

/// Has the writer's next commit start the log again. Returns false if a reader, or a full disk, prevents that.
pub(super) fn try_restarting_log(writer: &mut Db) -> Result<bool> {
    writer.execute(SETTINGS)?;
    let progress = checkpoint(writer, "RESTART");
    writer.execute("PRAGMA busy_timeout = 10000")?;
    Ok(progress.is_ok_and(|progress| progress.busy == 0))
}

/// Returns how many pages the log has.
fn copy_ahead(db: &mut Db) -> Result<i32> {
    let progress = checkpoint(db, "NOOP")?;
    if progress.log - progress.checkpointed >= PAGES_WORTH_COPYING {
        db.execute("PRAGMA wal_checkpoint(PASSIVE)")?;
    }
    Ok(progress.log)
}
