//! Applies an attempt's answer to the delivery, the pace, the receiver's health and the hook.

use std::time::Duration;

use serde_json::{Value, json};

use super::{AttemptResult, Job, Machine, Note, Now, backlog::Choice};
use crate::model::{
    delivery::{
        AttemptReason, Delivery, DeliveryStatus, Waiting,
        outcome::{Answer, Outcome},
        report::{DeliveryUpdate, HookFailure},
    },
    event::{
        Event,
        event_type::{DELIVERY_FAILED, HOOK_FAILED},
    },
    ids::{DeliveryId, IdRange},
    time::Timestamp,
};

/// A retry that is due sooner than this would be late if its row waited for the recorder's next round.
const SOON: Duration = Duration::from_millis(1200);
/// An event that is throttled on this many early attempts may always be, so it gets no more of them.
const MAX_EXTRA_ATTEMPTS: i32 = 3;
const OWN_TROUBLE_DELAY: Duration = Duration::from_secs(1);

impl Machine {
    pub(super) fn apply_answer(&mut self, ended: AttemptResult, now: Now) {
        let AttemptResult { job, answer, attempt, jitter, was_own_trouble } = ended;
        self.in_flight.all -= 1;
        self.in_flight.retries -= usize::from(job.waiting.delivery.tries > 0);
        self.in_flight.has_probe &= job.reason != AttemptReason::Probe;
        if was_own_trouble {
            return self.repeat_later(&job, now);
        }
        let error = attempt.error_without_event_data();
        let event = Some(&job.event);
        let blames_event = job.waiting.delivery.tries > 0 && self.health.has_accepted_later_event(job.waiting.event_id);

        // An answer from a former destination says nothing about the current one, and does not use up a retry.
        let is_current = job.generation == self.generation;
        let policy = &self.hook.settings.format.retry;
        let delivery = if is_current {
            job.waiting.delivery.after_attempt(job.reason, answer, policy, now.time, jitter)
        } else {
            job.waiting.delivery.after_extra_attempt(answer.outcome, now.time)
        };
        if is_current {
            self.adjust_pace(&job, answer, delivery, blames_event, now);
            self.adjust_health(&job, answer, error, blames_event, now.time);
        }
        if job.reason == AttemptReason::Probe && answer.outcome.suggests_outage() {
            self.notes.push_back(Note::ProbeFailed);
            self.backlog.put_back(&job.waiting);
            return self.give_up_if_overdue(event, now.time);
        }

        let ran_out =
            delivery.status == DeliveryStatus::Failed && job.waiting.delivery.status != DeliveryStatus::Failed;
        let is_hopeless = ran_out
            && !blames_event
            && !self.is_held_by_one_event()
            && self.health.has_failed_for(self.fail_after, now.time);
        if is_current && answer.outcome != Outcome::Unbuildable && (answer.outcome == Outcome::Gone || is_hopeless) {
            self.fail_hook(event);
        }
        let duration = Duration::from_millis(attempt.duration_ms);
        self.notes.push_back(Note::Attempted { outcome: answer.outcome, status: delivery.status, duration });
        let is_awaited = self.hook.settings.ordered
            || matches!(job.reason, AttemptReason::Resend(_))
            || delivery.next_attempt_on.is_some_and(|due_on| due_on < now.time + SOON);
        let notice = if ran_out { self.notice(DELIVERY_FAILED, event, error) } else { None };
        self.settle(
            DeliveryUpdate {
                attempt: Some(attempt),
                notice,
                expires_on: job.event.expires_on,
                ..update(&job.waiting, job.reason, delivery)
            },
            is_awaited,
        );
    }

    /// Puts back a delivery whose attempt this node could not make. That counts against neither it nor the hook.
    fn repeat_later(&mut self, job: &Job, now: Now) {
        self.backlog.put_back(&job.waiting);
        if job.reason == AttemptReason::Early {
            self.backlog.early.add(IdRange::only(job.waiting.event_id));
            self.backlog.early.renew(self.hook.settings.max_concurrency);
        }
        self.rests_until = Some(now.instant + OWN_TROUBLE_DELAY);
    }

    /// An ordered hook cannot try another event, so the failures of one say nothing about its receiver.
    fn is_held_by_one_event(&self) -> bool {
        self.hook.settings.ordered && self.health.has_failed_with_one_event()
    }

    /// Handles an event that expired or vanished before it was sent. It gets a delivery row, so that the purge counts
    /// it.
    pub(super) fn expire_unsent(&mut self, choice: Choice) {
        self.backlog.take(&choice);
        let (waiting, reason) = choice;
        let mut delivery = waiting.delivery;
        if delivery.status.is_undelivered() {
            delivery = delivery.closed(DeliveryStatus::Failed);
        }
        self.settle(update(&waiting, reason, delivery), self.hook.settings.ordered && waiting.has_row);
    }

    fn settle(&mut self, update: DeliveryUpdate, is_awaited: bool) {
        self.backlog.settled(&update);
        self.pending.add(update, is_awaited);
    }

    fn adjust_pace(&mut self, job: &Job, answer: Answer, delivery: Delivery, blames_event: bool, now: Now) {
        let is_always_refused = blames_event && job.waiting.delivery.attempt_count >= 2 && answer.wait().is_zero();
        match answer.outcome {
            Outcome::Accepted => self.pace.taken(now.instant),
            Outcome::SlowDown if job.reason != AttemptReason::Probe && !is_always_refused => {
                let line_waits_until = delivery.next_attempt_on.filter(|_| self.hook.settings.ordered);
                let line_waits = line_waits_until.map_or(Duration::ZERO, |due_on| due_on.since(now.time));
                self.pace.refused(job.event.id, answer.wait().max(line_waits), now.instant);
            }
            _ => {}
        }
    }

    fn adjust_health(&mut self, job: &Job, answer: Answer, error: &str, blames_event: bool, now: Timestamp) {
        let id = job.waiting.event_id;
        let was_probe = job.reason == AttemptReason::Probe;
        let was_paused = self.health.is_paused();
        match answer.outcome {
            Outcome::Unbuildable => return,
            Outcome::Accepted => {
                if was_probe {
                    self.backlog.probes.hint(id + 1);
                }
                if let Some(earned) = self.health.note_success(id, was_probe, now) {
                    self.backlog
                        .early
                        .add(IdRange { through: earned.through.min(self.backlog.new.last_row()), ..earned });
                }
                self.backlog.early.renew(self.hook.settings.max_concurrency);
            }
            Outcome::Refused | Outcome::Gone => self.health.end_pause(),
            Outcome::SlowDown | Outcome::Unreachable if was_probe => self.health.probe_failed(now),
            Outcome::SlowDown | Outcome::Unreachable if blames_event => {}
            Outcome::SlowDown | Outcome::Unreachable => self.health.note_down(id, now),
        }
        if answer.outcome != Outcome::Accepted {
            self.health.failed(id, error, now);
        }
        // An outage that outlasts a retry may be too small to pause the hook, and its next retry hours away.
        let has_outlasted_retry = job.reason == AttemptReason::Scheduled && job.waiting.delivery.tries > 0;
        if answer.outcome == Outcome::Unreachable && has_outlasted_retry && !blames_event {
            self.health.owe_early_retry(id);
        }
        if answer.outcome == Outcome::SlowDown {
            self.apply_slow_down(job, answer, now);
        }
        self.pending.health_changed();
        match (was_paused, self.health.is_paused()) {
            (false, true) => {
                self.backlog.pause();
                self.notes.push_back(Note::Paused);
            }
            (true, false) => self.notes.push_back(Note::Resumed),
            _ => {}
        }
    }

    fn apply_slow_down(&mut self, job: &Job, answer: Answer, now: Timestamp) {
        if !answer.wait().is_zero() {
            self.health.hold_until(now + answer.wait());
        }
        let earns_early_retry = match job.reason {
            AttemptReason::Scheduled => true,
            AttemptReason::Early => job.waiting.delivery.extra_attempts() < MAX_EXTRA_ATTEMPTS,
            AttemptReason::Probe | AttemptReason::Resend(_) => false,
        };
        if earns_early_retry {
            self.health.owe_early_retry(job.waiting.event_id);
        }
    }

    pub(super) fn give_up_if_overdue(&mut self, cause: Option<&Event>, now: Timestamp) {
        if self.gives_up_on().is_none_or(|end| end > now) {
            return;
        }
        if !self.is_held_by_one_event() {
            self.fail_hook(cause);
        } else if cause.is_some() {
            // Probes use no retry, so the event would never make way for the next.
            self.health.end_pause();
            self.pending.health_changed();
        }
    }

    fn fail_hook(&mut self, cause: Option<&Event>) {
        if !self.pending.hook_has_failed() && self.hook.pushes() {
            let error = self.health.last_error.as_deref().unwrap_or_default();
            self.pending.fail_hook(HookFailure { notice: self.notice(HOOK_FAILED, cause, error) });
            self.notes.push_back(Note::HookFailed);
        }
    }

    /// Builds the data of a `hooklog.*` event. Such an event never causes another of its own type.
    fn notice(&self, kind: &str, cause: Option<&Event>, error: &str) -> Option<Value> {
        let hook_id = self.hook.id.to_string();
        let Some(event) = cause else { return Some(json!({"hookId": hook_id, "error": error})) };
        let delivery_id = DeliveryId::of(self.hook.id, event.id).0.to_string();
        (event.type_name() != kind)
            .then(|| json!({"hookId": hook_id, "error": error, "deliveryId": delivery_id, "eventId": event.id}))
    }
}

fn update(waiting: &Waiting, reason: AttemptReason, delivery: Delivery) -> DeliveryUpdate {
    DeliveryUpdate {
        event_id: waiting.event_id,
        expires_on: waiting.event.as_ref().map(|event| event.expires_on).unwrap_or_default(),
        is_first: !waiting.has_row,
        delivery,
        attempt: None,
        resend: if let AttemptReason::Resend(id) = reason { Some(id) } else { None },
        notice: None,
    }
}
