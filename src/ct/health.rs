//! Whether the operator should look at a log. Pure.

use std::{collections::VecDeque, time::Duration};

use super::error::{FetchError, FetchErrorKind};
use crate::model::{
    ct::{LogProblem, ProblemKind},
    time::Timestamp,
};

/// This many failed checks without progress are a problem. A stale cache may cause fewer.
const FAILED_CHECK_THRESHOLD: u32 = 3;
/// Lag that has grown over this many tree heads is not a passing burst.
const HEADS_COMPARED: usize = 6;

#[derive(Default)]
pub struct LogHealth {
    stall: Option<Stall>,
    /// The lag at each recent tree head since the log was last read to its end, oldest first.
    lags: VecDeque<i64>,
    behind_since: Timestamp,
}

struct Stall {
    since: Timestamp,
    failed_checks: u32,
    cause: String,
}

impl LogHealth {
    pub fn note_error(&mut self, error: &FetchError, now: Timestamp) {
        let stall = self.stall.get_or_insert(Stall { since: now, failed_checks: 0, cause: String::new() });
        let is_failed_check = error.kind == FetchErrorKind::FailedCheck;
        stall.failed_checks = stall.failed_checks.saturating_add(is_failed_check.into());
        if is_failed_check || stall.failed_checks < FAILED_CHECK_THRESHOLD {
            stall.cause.clone_from(&error.message);
        }
    }

    pub fn note_progress(&mut self) {
        self.stall = None;
    }

    pub fn note_lag(&mut self, lag: i64, now: Timestamp) {
        if self.lags.is_empty() {
            self.behind_since = now;
        }
        self.lags.push_back(lag);
        if self.lags.len() > HEADS_COMPARED {
            self.lags.pop_front();
        }
    }

    /// Errors count as a problem once they have kept the log from being read for `max_wait`.
    pub fn problem(&self, max_wait: Duration, now: Timestamp) -> Option<LogProblem> {
        let stalled = self.stall.as_ref().and_then(|stall| {
            let is_inconsistent = stall.failed_checks >= FAILED_CHECK_THRESHOLD;
            let kind = if is_inconsistent { ProblemKind::Inconsistent } else { ProblemKind::Unreadable };
            (is_inconsistent || now.since(stall.since) >= max_wait).then(|| LogProblem {
                kind,
                since: stall.since,
                cause: stall.cause.clone(),
            })
        });
        let is_growing = self.lags.len() == HEADS_COMPARED && self.lags.front() < self.lags.back();
        let cause = "the log grows faster than it can be read".into();
        stalled.or(is_growing.then_some(LogProblem {
            kind: ProblemKind::FallingBehind,
            since: self.behind_since,
            cause,
        }))
    }
}
