//! Commits the reports of all workers together.

use std::{
    collections::HashSet,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use crate::{
    log::Signals,
    model::{
        delivery::report::{Receipt, Recording, Report},
        error::{Error, Result},
        event::draft::EventDefaults,
    },
    node::Node,
    store::{Db, EncodedReport},
    telemetry::error_log,
};

/// After a commit, the recorder gathers reports for this many times as long as the commit took. That leaves the disk to
/// publishers.
const BATCH_DELAY_FACTOR: u32 = 15;
/// If this many hooks' reports fail and none is committed, the fault is the database's and not a report's.
const REFUSALS_OF_AN_OUTAGE: usize = 2;
const MIN_WAIT: Duration = Duration::from_millis(25);
const MAX_WAIT: Duration = Duration::from_millis(400);
const MAX_OUTCOMES: usize = 10_000;
/// A recorder that has been able to write nothing for this long makes the node unready.
const MAX_STALL: Duration = Duration::from_secs(5);

type QueuedReport = (Report, oneshot::Sender<Receipt>);

/// The queue holds at most one report for each worker.
#[derive(Default)]
struct Queue {
    reports: Vec<QueuedReport>,
    outcomes: usize,
    is_urgent: bool,
}

#[derive(Default)]
struct Inbox {
    queue: Mutex<Queue>,
    wake: Condvar,
    /// Set from the start of a write until the database has accepted one.
    trying_since: Mutex<Option<Instant>>,
}

#[derive(Clone, Default)]
pub struct Recorder(Arc<Inbox>);

/// The recorder's thread.
pub struct RecorderTask {
    pub node: Arc<Node>,
    pub signals: Arc<Signals>,
    pub defaults: EventDefaults,
}

impl Recorder {
    pub fn start(task: RecorderTask) -> std::io::Result<Self> {
        let recorder = Self::default();
        let inbox = recorder.0.clone();
        std::thread::Builder::new().name("recorder".into()).spawn(move || task.run(&inbox))?;
        Ok(recorder)
    }

    pub fn submit(&self, report: Report) -> oneshot::Receiver<Receipt> {
        let (answer, receipt) = oneshot::channel();
        let mut queue = self.0.queue.lock();
        queue.outcomes += report.updates.len();
        queue.is_urgent |= queue.outcomes >= MAX_OUTCOMES;
        queue.reports.push((report, answer));
        if queue.is_urgent || queue.reports.len() == 1 {
            self.0.wake.notify_one();
        }
        receipt
    }

    /// Skips the gathering delay, because a worker is waiting for its report.
    pub fn hurry(&self) {
        let mut queue = self.0.queue.lock();
        queue.is_urgent = !queue.reports.is_empty();
        self.0.wake.notify_one();
    }

    /// Whether no write gets through. It is not a stall if only one hook's reports are refused.
    pub fn is_stalled(&self) -> bool {
        self.0.trying_since.lock().is_some_and(|since| since.elapsed() > MAX_STALL)
    }
}

impl Inbox {
    /// Waits for reports. While stalled, it returns an empty batch now and then, to test whether the database has
    /// recovered.
    fn gather(&self, not_before: Instant) -> Vec<QueuedReport> {
        let is_stalled = self.trying_since.lock().is_some();
        let mut queue = self.queue.lock();
        if is_stalled {
            self.wake.wait_while_for(&mut queue, |queue| queue.reports.is_empty(), MAX_WAIT);
        } else {
            self.wake.wait_while(&mut queue, |queue| queue.reports.is_empty());
        }
        self.wake.wait_while_until(&mut queue, |queue| !queue.is_urgent, not_before);
        let mut outcomes = 0;
        let fits = |(report, _): &&QueuedReport| {
            let is_first = outcomes == 0;
            outcomes += report.updates.len();
            is_first || outcomes <= MAX_OUTCOMES
        };
        let count = queue.reports.iter().take_while(fits).count();
        let batch: Vec<_> = queue.reports.drain(..count).collect();
        queue.outcomes -= batch.iter().map(|(report, _)| report.updates.len()).sum::<usize>();
        queue.is_urgent = !queue.reports.is_empty();
        batch
    }
}

impl RecorderTask {
    fn run(&self, inbox: &Inbox) {
        let mut not_before = Instant::now();
        // Hooks whose reports have failed since any was last committed.
        let mut refused = HashSet::new();
        loop {
            let batch = inbox.gather(not_before);
            let started = Instant::now();
            inbox.trying_since.lock().get_or_insert(started);
            let reports: Vec<&Report> = batch.iter().map(|(report, _)| report).collect();
            let recordings = match self.commit(&reports) {
                Some(recordings) => Some(recordings),
                None if self.transact(Db::try_recording).is_ok() => Some(self.isolate(&reports)),
                None => None,
            };
            let got_through = recordings.iter().flatten().any(|recording| *recording != Recording::Failed);
            refused.extend(reports.iter().map(|report| report.hook).take(REFUSALS_OF_AN_OUTAGE));
            if got_through {
                refused.clear();
            }
            if recordings.is_some() && refused.len() < REFUSALS_OF_AN_OUTAGE {
                *inbox.trying_since.lock() = None;
            }
            not_before = Instant::now() + (started.elapsed() * BATCH_DELAY_FACTOR).clamp(MIN_WAIT, MAX_WAIT);
            // Outcomes are never dropped: a worker submits a failed report again, and sends nothing meanwhile.
            let recordings = recordings.unwrap_or_else(|| vec![Recording::Failed; batch.len()]);
            for ((report, answer), recording) in batch.into_iter().zip(recordings) {
                self.node.metrics.record_errors.inc_by(u64::from(recording == Recording::Failed));
                let _ = answer.send(Receipt { report, recording });
            }
        }
    }

    /// Splits a refused batch in halves until it finds the reports that cause the error, and commits the others.
    fn isolate(&self, reports: &[&Report]) -> Vec<Recording> {
        if reports.len() <= 1 {
            return vec![Recording::Failed; reports.len()];
        }
        let (left, right) = reports.split_at(reports.len() / 2);
        [left, right].into_iter().flat_map(|half| self.commit(half).unwrap_or_else(|| self.isolate(half))).collect()
    }

    /// `None` if no report was committed whole. A disk that is nearly full takes only small commits.
    fn commit(&self, reports: &[&Report]) -> Option<Vec<Recording>> {
        let max_outcomes = self.node.store.rows_per_commit();
        let outcomes: usize = reports.iter().map(|report| report.updates.len()).sum();
        match reports {
            [] => None,
            _ if outcomes <= max_outcomes => self.commit_together(reports),
            [report] => {
                report.in_parts(max_outcomes).iter().try_fold(Vec::new(), |_, part| self.commit_together(&[part]))
            }
            _ => Some(self.isolate(reports)),
        }
    }

    fn commit_together(&self, reports: &[&Report]) -> Option<Vec<Recording>> {
        let urls = self.node.store.urls();
        let encoded: Result<Vec<_>> = reports.iter().map(|report| EncodedReport::of(report, &urls)).collect();
        let recorded = encoded
            .and_then(|reports| self.transact(|db| db.record(&reports, self.node.membership.node, &self.defaults)));
        let (recordings, caused) = recorded.inspect_err(|error| error_log::report("record deliveries", error)).ok()?;
        self.signals.announce(caused.events);
        Some(recordings)
    }

    /// A panic in one commit fails its reports, and leaves the recorder running.
    fn transact<T>(&self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        let work = |db: &mut Db| self.node.store.require_room_for_outcomes().and_then(|()| work(db));
        let result = catch_unwind(AssertUnwindSafe(|| self.node.store.write_blocking(work)));
        result.unwrap_or_else(|_| Err(Error::internal("the recorder panicked")))
    }
}
