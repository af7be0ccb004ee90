//! A turn is a permit to do one piece of work on a shared thread. Turns limit each account's share of the time.

use std::{
    pin::pin,
    sync::{LazyLock, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use tokio::{
    runtime::{Builder, Runtime},
    sync::OwnedSemaphorePermit,
};

use super::{Budget, Common, OPERATOR, Resource, Share};
use crate::{
    model::error::{Code, Error, Result},
    telemetry::metrics::BudgetMetrics,
};

/// An account counts as active for this long after its last request or delivery.
const ACTIVE_FOR: Duration = Duration::from_secs(5);
/// How much more than its share of time an account may use in a burst.
const TIME_CREDIT: Duration = Duration::from_millis(30);
/// This much of each query is not charged. It is mostly waiting for the database, which the number of turns already
/// bounds.
const FREE_QUERY_TIME: Duration = Duration::from_millis(2);
/// Every publish waits for SQLite's one writer, so time with that costs this many times more, on top.
const WRITER_SURCHARGE: u32 = 3;
const SHARE_USED_UP: &str = "this org has used up its share of the server; try again shortly";

/// These are separate from the database's many threads, because the allocator keeps freed memory for each thread.
static WORK_THREADS: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().thread_name("work").build().expect("it opens nothing"));

pub(super) fn too_many_uploads() -> Error {
    Code::Overloaded.with_message("too many large requests at once; try again shortly")
}

/// A permit to do one piece of work on a shared thread.
pub struct Turn {
    /// This resource had room when the turn was given.
    pub(super) resource: Resource,
    _permit: OwnedSemaphorePermit,
}

impl Budget {
    /// Whether work that needs no turn may run now, without overtaking work that waits for one.
    pub(super) fn may_proceed(&self, resource: Resource) -> bool {
        self.has_room(resource) && !self.has_waiters(resource) && self.time_owed().is_zero()
    }

    pub(super) fn try_turn(&self, resource: Resource) -> Option<Turn> {
        let permit = self.may_proceed(resource).then(|| self.state.turns.clone().try_acquire_owned())?;
        Some(Turn { resource, _permit: permit.ok()? })
    }

    /// Waits until the account is within its share of time, and one of its turns is free.
    pub async fn turn(&self) -> Turn {
        self.turn_for(Resource::Time).await
    }

    /// Like `turn`, and waits for room in the resource too.
    pub(super) async fn turn_for(&self, resource: Resource) -> Turn {
        match self.try_turn(resource) {
            Some(turn) => turn,
            None => Box::pin(self.queue_for_turn(resource)).await,
        }
    }

    /// Like `turn_for`, for a client's request, which is refused after `max_wait`.
    pub(super) async fn turn_within(&self, resource: Resource, max_wait: Duration) -> Result<Turn> {
        tokio::time::timeout(max_wait, self.turn_for(resource)).await.map_err(|_| match resource {
            Resource::Uploads if !self.has_room(resource) => too_many_uploads(),
            Resource::Uploads => Code::Overloaded.with_message(SHARE_USED_UP),
            _ if !self.has_room(resource) => {
                Code::TooManyRequests.with_message("this org has too many answers unread; read or close them first")
            }
            _ => Code::TooManyRequests.with_message(SHARE_USED_UP),
        })
    }

    async fn queue_for_turn(&self, resource: Resource) -> Turn {
        let pool = self.pool(resource);
        let share = self.share(resource);
        let cause = if self.has_room(resource) { self.pool(Resource::Time) } else { pool };
        let _waiting = Waiting::begin(share, &cause.metrics);
        let _first_in_queue = share.queue.acquire().await;
        loop {
            let mut released = pin!(pool.released.notified());
            released.as_mut().enable();
            if !self.has_room(resource) {
                released.await;
                continue;
            }
            let permit = self.state.turns.clone().acquire_owned().await.expect("the semaphore is never closed");
            // The turn that has just ended may have used up the room or the time.
            let owed = self.time_owed();
            if owed.is_zero() && self.has_room(resource) {
                return Turn { resource, _permit: permit };
            }
            drop(permit);
            tokio::time::sleep(owed.min(ACTIVE_FOR)).await;
        }
    }

    /// Marks the account as active, and charges it for time on a shared thread.
    pub fn spend(&self, time: Duration) {
        let common = &self.state.common;
        let key = self.state.key;
        if key == OPERATOR {
            return;
        }
        let now = common.started.elapsed();
        let last = common.last_active.load(SeqCst);
        if last != key.0 {
            common.last_active.store(key.0, SeqCst);
            common
                .contended_until
                .store(if last == OPERATOR.0 { 0 } else { (now + ACTIVE_FOR).as_millis() as u64 }, SeqCst);
        }
        if !time.is_zero() && common.is_contended(now) {
            // An account gets a quarter of the cores, and at least half of one.
            let cores = (common.limits.cores as f64 / 4.0).max(0.5);
            self.state.time.spend(time.div_f64(cores), now);
        }
    }

    pub(super) fn time_owed(&self) -> Duration {
        let common = &self.state.common;
        let now = common.started.elapsed();
        if common.is_contended(now) { self.state.time.wait(TIME_CREDIT, now) } else { Duration::ZERO }
    }

    /// Runs a query, and counts its time.
    pub fn query<T>(&self, query: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let result = query();
        self.spend(started.elapsed().saturating_sub(FREE_QUERY_TIME));
        result
    }

    /// Call it within `query`, for the time that its statements have held SQLite's writer.
    pub fn held_the_writer(&self, time: Duration) {
        self.spend(time.saturating_sub(FREE_QUERY_TIME) * WRITER_SURCHARGE);
    }

    /// Runs `work` on this thread, and counts its time.
    pub fn timed<T>(&self, work: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let result = work();
        self.spend(started.elapsed());
        result
    }

    /// Runs a future, and counts the time for which it holds the thread.
    pub async fn metered<F: Future>(&self, future: F) -> F::Output {
        let mut future = pin!(future);
        std::future::poll_fn(|context| self.timed(|| future.as_mut().poll(context))).await
    }

    /// Runs long work on a thread of its own, and counts its time. The caller holds a turn.
    pub async fn work<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let budget = self.clone();
        let permit = self.state.long_work.clone().acquire_owned().await.map_err(Error::internal)?;
        let timed = move || {
            let _permit = permit;
            budget.timed(work)
        };
        WORK_THREADS.spawn_blocking(timed).await.map_err(Error::internal)
    }
}

impl Common {
    fn is_contended(&self, now: Duration) -> bool {
        (now.as_millis() as u64) < self.contended_until.load(SeqCst)
    }
}

/// Counts one waiter, until this is dropped.
struct Waiting<'a> {
    share: &'a Share,
    metrics: &'a BudgetMetrics,
}

impl<'a> Waiting<'a> {
    fn begin(share: &'a Share, metrics: &'a BudgetMetrics) -> Self {
        share.waiters.fetch_add(1, SeqCst);
        metrics.waiting.inc();
        metrics.waits.inc();
        Self { share, metrics }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.share.waiters.fetch_sub(1, SeqCst);
        self.metrics.waiting.dec();
    }
}
