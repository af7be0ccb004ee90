//! Group commit: the requests that arrive during one commit share the next.

use std::{
    collections::HashMap,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::Signals;
use crate::{
    model::error::{Code, Error, Result},
    store::{AppendResult, Appended, Db, Entry, Store},
    telemetry::metrics::Metrics,
};

const QUEUE_BYTES: usize = 64 << 20;
const COMMIT_BYTES: usize = 8 << 20;
/// The limit for one account in one commit, so that other accounts' events never wait behind more than this.
const ACCOUNT_BYTES: usize = 2 << 20;
/// The size that is counted for each entry besides its data. It also bounds how many tiny events can wait.
const ENTRY_OVERHEAD: usize = 1024;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

struct Request {
    entries: Vec<Entry>,
    room: OwnedSemaphorePermit,
    /// The entries are sent back with the result, because the thread that allocated them frees them much faster.
    answer: oneshot::Sender<(Result<AppendResult>, Vec<Entry>)>,
}

#[derive(Clone)]
pub struct Appender {
    queue: mpsc::Sender<Request>,
    room: Arc<Semaphore>,
    committer: Arc<Committer>,
}

impl Appender {
    pub fn start(store: Store, signals: Arc<Signals>, metrics: Arc<Metrics>) -> std::io::Result<Self> {
        let (queue, requests) = mpsc::channel();
        let committer = Arc::new(Committer { store, signals, metrics, failed_at: Mutex::default() });
        let running = committer.clone();
        std::thread::Builder::new().name("appender".into()).spawn(move || running.run(&requests))?;
        Ok(Self { queue, room: Arc::new(Semaphore::new(QUEUE_BYTES)), committer })
    }

    /// Returns once the entries are on disk.
    pub async fn append(&self, entries: Vec<Entry>) -> Result<AppendResult> {
        let weight: usize = entries.iter().map(|entry| entry.draft.data.len() + ENTRY_OVERHEAD).sum();
        let room = self.room.clone().try_acquire_many_owned(weight.min(QUEUE_BYTES) as u32).map_err(|_| {
            Code::Overloaded
                .with_message("events arrive faster than the disk takes them; nothing was stored, try again shortly")
        })?;
        let (answer, answered) = oneshot::channel();
        self.queue.send(Request { entries, room, answer }).map_err(Error::internal)?;
        let Ok(answered) = tokio::time::timeout(ANSWER_TIMEOUT, answered).await else {
            return Err(Code::Unavailable
                .with_message("the database is not answering; try again with the same idempotency key"));
        };
        answered.map_err(Error::internal)?.0
    }

    /// Runs `work` in one transaction, for a producer that appends events and stores its own position together.
    pub async fn append_with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Db) -> Result<(Appended, T)> + Send + 'static,
    ) -> Result<(Vec<AppendResult>, T)> {
        let signals = self.committer.signals.clone();
        let job = move |store: &Store| {
            let (Appended { results, events }, other) = store.append_with(work)?;
            signals.announce(events);
            Ok((results, other))
        };
        self.committer.store.job(job).await
    }

    /// When the last commit failed, unless one has succeeded since.
    pub fn failed_at(&self) -> Option<Instant> {
        *self.committer.failed_at.lock()
    }
}

struct Committer {
    store: Store,
    signals: Arc<Signals>,
    metrics: Arc<Metrics>,
    failed_at: Mutex<Option<Instant>>,
}

impl Committer {
    fn run(&self, requests: &mpsc::Receiver<Request>) {
        let mut waiting = Vec::new();
        loop {
            if waiting.is_empty() {
                let Ok(first) = requests.recv() else { return };
                waiting.push(first);
            }
            waiting.extend(requests.try_iter());
            let mut weight = 0;
            let mut by_account = HashMap::new();
            let fits = |request: &mut Request| {
                let own = by_account.entry(request.entries.first().map(|entry| entry.draft.log)).or_insert(0);
                let fits = weight < COMMIT_BYTES && *own < ACCOUNT_BYTES;
                *own += request.room.num_permits();
                weight += if fits { request.room.num_permits() } else { 0 };
                fits
            };
            let batch = waiting.extract_if(.., fits).collect();
            // A bug in one commit answers 500 to its requests and leaves the server publishing.
            let _ = catch_unwind(AssertUnwindSafe(|| self.commit(batch)));
        }
    }

    fn commit(&self, batch: Vec<Request>) {
        let started = Instant::now();
        let entries: Vec<&[Entry]> = batch.iter().map(|request| request.entries.as_slice()).collect();
        let appended = self.store.append(&entries);
        // With a full disk the node stays ready, since it still serves readers and pushes.
        *self.failed_at.lock() = (appended.is_err() && !self.store.is_disk_full()).then(Instant::now);
        match appended {
            Ok(appended) => {
                self.metrics.commit_seconds.observe(started.elapsed().as_secs_f64());
                // Readers are woken here, because the request's handler may have been dropped.
                self.signals.announce(appended.events);
                for (request, result) in batch.into_iter().zip(appended.results) {
                    let _ = request.answer.send((Ok(result), request.entries));
                }
            }
            Err(error) => {
                batch.into_iter().for_each(|request| drop(request.answer.send((Err(error.clone()), request.entries))))
            }
        }
    }
}
