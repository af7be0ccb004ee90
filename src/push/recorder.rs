//! Commits the reports of all workers together.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::BREATHER;
use crate::{
    log::Signals,
    model::{event::EventDefaults, ids::NodeKey},
    store::{Report, Store},
    trouble,
};

/// After a commit, reports wait for company this many times as long as it took, which leaves the disk to publishers.
const PATIENCE: u32 = 15;
const SHORTEST_WAIT: Duration = Duration::from_millis(25);
pub const LONGEST_WAIT: Duration = Duration::from_millis(400);
const MOST_OUTCOMES: usize = 10_000;

pub struct Receipt {
    pub report: Report,
    /// False if the hook is gone, or leased to another node.
    pub accepted: bool,
}

type Submission = (Report, oneshot::Sender<Receipt>);

/// It holds at most one report for each worker.
#[derive(Default)]
struct Queue {
    submissions: Vec<Submission>,
    outcomes: usize,
    is_urgent: bool,
}

#[derive(Clone, Default)]
pub struct Recorder(Arc<(Mutex<Queue>, Condvar)>);

impl Recorder {
    pub fn start(
        store: Store,
        signals: Arc<Signals>,
        node: Option<NodeKey>,
        defaults: EventDefaults,
    ) -> std::io::Result<Self> {
        let recorder = Self::default();
        let (own, mut not_before) = (recorder.clone(), Instant::now());
        std::thread::Builder::new().name("recorder".into()).spawn(move || {
            loop {
                let (batch, started) = (own.gather(not_before), Instant::now());
                let reports: Vec<&Report> = batch.iter().map(|(report, _)| report).collect();
                // Outcomes are never dropped: workers stop sending until these are on disk.
                let (accepted, caused) = loop {
                    match store.transact(|db| db.record(&reports, node, &defaults)) {
                        Ok(recorded) => break recorded,
                        Err(error) => trouble::report("record deliveries", &error),
                    }
                    std::thread::sleep(BREATHER);
                };
                not_before = Instant::now() + (started.elapsed() * PATIENCE).clamp(SHORTEST_WAIT, LONGEST_WAIT);
                signals.announce(caused.events);
                for ((report, answer), accepted) in batch.into_iter().zip(accepted) {
                    let _ = answer.send(Receipt { report, accepted });
                }
            }
        })?;
        Ok(recorder)
    }

    pub fn submit(&self, report: Report) -> oneshot::Receiver<Receipt> {
        let ((answer, receipt), (queue, wake)) = (oneshot::channel(), &*self.0);
        let mut queue = queue.lock();
        queue.outcomes += report.outcomes.len();
        queue.is_urgent |= queue.outcomes >= MOST_OUTCOMES;
        queue.submissions.push((report, answer));
        if queue.is_urgent || queue.submissions.len() == 1 {
            wake.notify_one();
        }
        receipt
    }

    /// A worker is waiting for what it has submitted.
    pub fn hurry(&self) {
        let (queue, wake) = &*self.0;
        let mut queue = queue.lock();
        queue.is_urgent = !queue.submissions.is_empty();
        wake.notify_one();
    }

    fn gather(&self, not_before: Instant) -> Vec<Submission> {
        let (queue, wake) = &*self.0;
        let mut queue = queue.lock();
        wake.wait_while(&mut queue, |queue| queue.submissions.is_empty());
        wake.wait_while_until(&mut queue, |queue| !queue.is_urgent, not_before);
        let mut outcomes = 0;
        let fits = |(report, _): &&Submission| {
            outcomes += report.outcomes.len();
            outcomes <= MOST_OUTCOMES
        };
        let count = queue.submissions.iter().take_while(fits).count().max(1);
        let batch: Vec<_> = queue.submissions.drain(..count).collect();
        queue.outcomes -= batch.iter().map(|(report, _)| report.outcomes.len()).sum::<usize>();
        queue.is_urgent = !queue.submissions.is_empty();
        batch
    }
}
