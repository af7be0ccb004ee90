//! The outcomes that are not yet recorded.

use std::time::{Duration, Instant};

use crate::model::{
    delivery::report::{DeliveryUpdate, HookFailure, Report},
    hook::{Hook, health::Health},
    ids::EventId,
};

/// Sending stops at this many unreported outcomes, which bounds what a crash repeats.
pub const MAX_OUTCOMES: usize = 1024;

#[derive(Default)]
enum Submission {
    #[default]
    None,
    UnderWay {
        is_awaited: bool,
    },
    /// The failed report is submitted again unchanged, before anything newer.
    Failed {
        report: Box<Report>,
        retry_at: Instant,
    },
}

#[derive(Default)]
pub struct PendingOutcomes {
    updates: Vec<DeliveryUpdate>,
    /// One of `updates` leads to further work, which cannot start until it is recorded.
    is_awaited: bool,
    /// Set from when the hook fails until it is loaded again.
    failure: Option<HookFailure>,
    /// The health or the failure has changed since the last report.
    has_unreported_change: bool,
    reported_position: EventId,
    submission: Submission,
    /// The last report failed, and none has been committed since.
    is_failing: bool,
}

impl PendingOutcomes {
    pub fn starting_at(position: EventId) -> Self {
        Self { reported_position: position, ..Self::default() }
    }

    /// The hook has a new revision, so what was reported under the old one may have been dropped.
    pub fn report_again_from(&mut self, position: EventId) {
        self.reported_position = position;
        self.has_unreported_change = true;
    }

    pub fn add(&mut self, update: DeliveryUpdate, is_awaited: bool) {
        self.updates.push(update);
        self.is_awaited |= is_awaited;
    }

    pub fn health_changed(&mut self) {
        self.has_unreported_change = true;
    }

    pub fn fail_hook(&mut self, failure: HookFailure) {
        self.failure = Some(failure);
        self.has_unreported_change = true;
    }

    pub fn withdraw_failure(&mut self) {
        self.failure = None;
    }

    pub fn hook_has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Whether more may be sent. While the database accepts no outcomes, a crash would repeat every further request.
    pub fn has_room(&self) -> bool {
        self.updates.len() < MAX_OUTCOMES && !self.is_failing
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.submission, Submission::None) && self.updates.is_empty() && !self.has_unreported_change
    }

    pub fn is_under_way(&self) -> bool {
        matches!(self.submission, Submission::UnderWay { .. })
    }

    pub fn holds_up_work(&self) -> bool {
        let is_awaited = self.is_awaited || matches!(self.submission, Submission::UnderWay { is_awaited: true });
        is_awaited || !self.has_room() || self.hook_has_failed()
    }

    pub fn retry_at(&self) -> Option<Instant> {
        if let Submission::Failed { retry_at, .. } = self.submission { Some(retry_at) } else { None }
    }

    /// The report to submit now, if there is one.
    pub fn next_report(&mut self, hook: &Hook, health: &Health, position: EventId, now: Instant) -> Option<Report> {
        let is_due = match self.submission {
            Submission::None => !self.is_empty() || position > self.reported_position,
            Submission::UnderWay { .. } => false,
            Submission::Failed { retry_at, .. } => retry_at <= now,
        };
        if !is_due {
            return None;
        }
        let under_way = Submission::UnderWay { is_awaited: self.is_awaited };
        if let Submission::Failed { report, .. } = std::mem::replace(&mut self.submission, under_way) {
            return Some(*report);
        }
        self.is_awaited = false;
        self.has_unreported_change = false;
        self.reported_position = position;
        Some(Report {
            hook: hook.key,
            org: hook.org,
            log: hook.log,
            revision: hook.state.revision,
            position,
            health: health.clone(),
            failure: self.failure.clone(),
            updates: std::mem::take(&mut self.updates),
        })
    }

    pub fn report_ended(&mut self) {
        self.submission = Submission::None;
        self.is_failing = false;
    }

    pub fn report_failed(&mut self, report: Report, retry_in: Duration, now: Instant) {
        self.submission = Submission::Failed { report: Box::new(report), retry_at: now + retry_in };
        self.is_failing = true;
    }
}
