//! Commits the reports of all workers together.

use std::{
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use tokio::sync::oneshot;

use super::BREATHER;
use crate::{
    log::Signals,
    model::{event::EventDefaults, ids::NodeKey},
    store::{Report, Store},
    trouble,
};

/// Under load, reports wait this long for company, which leaves the disk to publishers.
const INTERVAL: Duration = Duration::from_millis(25);
const MOST_OUTCOMES: usize = 5000;

pub struct Receipt {
    pub report: Report,
    /// False if the hook is gone, or leased to another node.
    pub accepted: bool,
}

struct Submission {
    report: Report,
    urgent: bool,
    answer: oneshot::Sender<Receipt>,
}

/// Its queue holds at most one report for each worker.
pub struct Recorder(mpsc::Sender<Submission>);

impl Recorder {
    pub fn start(
        store: Store,
        signals: Arc<Signals>,
        node: Option<NodeKey>,
        defaults: EventDefaults,
    ) -> std::io::Result<Self> {
        let (queue, submissions) = mpsc::channel();
        std::thread::Builder::new().name("recorder".into()).spawn(move || {
            let mut not_before = Instant::now();
            while let Some(batch) = gather(&submissions, not_before) {
                let reports: Vec<&Report> = batch.iter().map(|submission| &submission.report).collect();
                // Outcomes are never dropped: workers stop sending until these are on disk.
                let (accepted, caused) = loop {
                    match store.transact(|db| db.record(&reports, node, &defaults)) {
                        Ok(recorded) => break recorded,
                        Err(error) => trouble::report("record deliveries", &error),
                    }
                    std::thread::sleep(BREATHER);
                };
                not_before = Instant::now() + INTERVAL;
                signals.announce(caused.events);
                for (Submission { report, answer, .. }, accepted) in batch.into_iter().zip(accepted) {
                    let _ = answer.send(Receipt { report, accepted });
                }
            }
        })?;
        Ok(Self(queue))
    }

    /// An `urgent` report has its worker waiting.
    pub fn submit(&self, report: Report, urgent: bool) -> oneshot::Receiver<Receipt> {
        let (answer, receipt) = oneshot::channel();
        let _ = self.0.send(Submission { report, urgent, answer });
        receipt
    }
}

fn gather(submissions: &mpsc::Receiver<Submission>, mut not_before: Instant) -> Option<Vec<Submission>> {
    let (mut batch, mut outcomes) = (Vec::new(), 0);
    let mut next = Some(submissions.recv().ok()?);
    while let Some(submission) = next {
        outcomes += 1 + submission.report.outcomes.len();
        if submission.urgent {
            not_before = Instant::now();
        }
        batch.push(submission);
        let wait = not_before.saturating_duration_since(Instant::now());
        next = if outcomes < MOST_OUTCOMES { submissions.recv_timeout(wait).ok() } else { None };
    }
    Some(batch)
}
