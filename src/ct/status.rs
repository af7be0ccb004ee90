//! Telling the operator how a log is doing: in the server's log, the metrics and the overview.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use super::{
    error::{FetchError, FetchErrorKind},
    health::LogHealth,
};
use crate::{
    clock::now,
    model::ct::{LogProblem, REPORT_INTERVAL},
    node::Node,
    telemetry::{error_log, metrics::CtMetrics},
};

/// Errors are common while catching up, so only one is logged in this period.
const QUIET_TIME: Duration = Duration::from_secs(60);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct LogStatus {
    pub name: String,
    pub metrics: CtMetrics,
    pub health: RefCell<LogHealth>,
    /// When an error was last logged: index 0 for ordinary errors, and 1 for failed checks.
    warned_at: [Cell<Option<Instant>>; 2],
}

impl LogStatus {
    pub fn new(node: &Node, name: &str) -> Self {
        let (health, warned_at) = Default::default();
        Self { name: name.into(), metrics: node.metrics.of_ct_log(name), health, warned_at }
    }

    pub fn note_error(&self, fault: &FetchError, index: i64) {
        self.metrics.errors.inc();
        self.health.borrow_mut().note_error(fault, now());
        let warned_at = &self.warned_at[usize::from(fault.kind == FetchErrorKind::FailedCheck)];
        if warned_at.get().is_none_or(|time| time.elapsed() > QUIET_TIME) {
            warned_at.set(Some(Instant::now()));
            tracing::warn!(log = self.name, index, error = fault.message, "cannot read a CT log, and will try again");
        }
    }

    /// Runs separately from the reader, which may wait for up to an hour.
    pub async fn keep_reporting(&self, node: &Node, poll: Duration) {
        let max_wait = (6 * poll).clamp(Duration::from_secs(10), Duration::from_secs(600));
        let mut last_kind = None;
        let mut saved: Option<(Option<LogProblem>, Instant)> = None;
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let problem = self.health.borrow().problem(max_wait, now());
            self.metrics.in_trouble.set(problem.is_some().into());
            let kind = problem.as_ref().map(|problem| problem.kind);
            match &problem {
                _ if kind == last_kind => {}
                Some(LogProblem { kind, cause, .. }) => tracing::error!(log = self.name, cause, "a CT log is {kind}"),
                None => tracing::info!(log = self.name, "a CT log is out of trouble"),
            }
            last_kind = kind;
            if saved.as_ref().is_none_or(|(saved, time)| *saved != problem || time.elapsed() > REPORT_INTERVAL) {
                let name = self.name.clone();
                let owner = node.membership.node;
                let reported = problem.clone();
                match node.store.write(move |db| db.report_on_ct_log(&name, owner, reported.as_ref(), now())).await {
                    Ok(()) => saved = Some((problem, Instant::now())),
                    Err(error) => error_log::report("note how a CT log is doing", &error),
                }
            }
        }
    }
}
