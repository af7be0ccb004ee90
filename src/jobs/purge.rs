//! The purge, on its cron schedule. It works in short steps, and rests between them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::schedule::Ticks;
use crate::{
    clock::{now, surely_reached},
    model::{error::Result, time::Timestamp},
    node::Node,
    store::{Db, PurgeBatch},
    telemetry::error_log,
};

/// Steps grow and shrink so that each holds the database for about this long.
const STEP_TIME: Duration = Duration::from_millis(20);
/// On PostgreSQL a step holds up only its own logs' hooks, and its round trips alone can take `STEP_TIME`.
const SHARED_STEP_TIME: Duration = Duration::from_millis(100);
/// Step sizes, in rows. A large event or many attempts count as several rows.
const MIN_STEP: usize = 128;
const FIRST_STEP: usize = 512;
const MAX_STEP: usize = 6000;
/// While the disk is full, the purge runs this often, whatever its schedule.
const FULL_DISK_INTERVAL: Duration = Duration::from_secs(1);

pub async fn keep_purging(node: Arc<Node>, mut ticks: Ticks) {
    loop {
        if tokio::time::timeout(FULL_DISK_INTERVAL, ticks.next()).await.is_err() && !node.store.is_disk_full() {
            continue;
        }
        if let Err(error) = Purge::new(&node).run().await {
            error_log::report("purge", &error);
        }
    }
}

struct Purge<'a> {
    node: &'a Node,
    step_size: usize,
    /// The node's counts when this run began.
    stored_before: u64,
    purged_before: u64,
}

impl<'a> Purge<'a> {
    fn new(node: &'a Node) -> Self {
        Self {
            node,
            step_size: FIRST_STEP,
            stored_before: node.metrics.stored.get(),
            purged_before: node.metrics.purged.get(),
        }
    }

    /// Whether it removes events faster than they arrive, on all nodes together.
    fn is_keeping_up(&self) -> bool {
        let metrics = &self.node.metrics;
        let stored = (metrics.stored.get() - self.stored_before) * self.node.membership.size() as u64;
        metrics.purged.get() - self.purged_before >= stored + stored / 8
    }

    /// What has expired only by a doubted step of the clock stays, unless its room is needed.
    fn cutoff(&self, started: Timestamp) -> Timestamp {
        started.min(if self.node.store.is_disk_full() { now() } else { surely_reached() })
    }

    async fn run(&mut self) -> Result<()> {
        let started = now();
        let mut from = Timestamp(i64::MIN);
        while !self.node.shutdown.is_cancelled() {
            let cutoff = self.cutoff(started);
            let goes_on = match self.node.store.read(move |db| db.next_purge_batch(from, cutoff)).await? {
                Some(batch) => {
                    from = batch.first_expiry;
                    self.remove(batch).await?
                }
                None => self.step(move |db, size| db.purge_obsolete_rows(cutoff, size)).await?.unwrap_or(false),
            };
            if !goes_on {
                break;
            }
        }
        Ok(())
    }

    /// Slow reads are done first, while others go on writing. Returns false if another node is purging.
    async fn remove(&mut self, mut batch: PurgeBatch) -> Result<bool> {
        while !batch.has_checked_all_hooks() && !self.node.shutdown.is_cancelled() {
            let started = Instant::now();
            batch =
                self.node.store.read(move |db| db.find_affected_hooks(&mut batch, STEP_TIME).map(|()| batch)).await?;
            rest(started.elapsed()).await;
        }
        while !batch.is_empty() && !self.node.shutdown.is_cancelled() {
            let step = self.step(move |db, size| db.remove_some(&mut batch, size).map(|count| (count, batch)));
            let Some((count, rest)) = step.await? else { return Ok(false) };
            self.node.metrics.purged.inc_by(count as u64);
            batch = rest;
        }
        Ok(true)
    }

    /// Runs one transaction. Returns `None` if another node is purging.
    async fn step<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Db, usize) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        // A larger step might not fit into what is left for the write-ahead log.
        let size = self.step_size.min(self.node.store.rows_per_commit()).max(MIN_STEP);
        let step = self.node.store.write(move |db| {
            let started = Instant::now();
            Ok((db.try_purge_lock()?.then(|| work(db, size)).transpose()?, started))
        });
        let (result, started) = step.await?;
        let took = started.elapsed();
        let target = if self.node.store.is_shared() { SHARED_STEP_TIME } else { STEP_TIME };
        self.step_size = if took > target { size * 2 / 3 } else { size * 3 / 2 }.clamp(MIN_STEP, MAX_STEP);
        // Publishers keep three quarters of the writer's time, or a third if the purge is falling behind.
        rest(if self.is_keeping_up() { took * 3 } else { took / 2 }).await;
        Ok(result)
    }
}

async fn rest(time: Duration) {
    tokio::time::sleep(time.min(Duration::from_secs(1))).await;
}
