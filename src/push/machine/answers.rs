//! Applies an attempt's answer to the delivery, the pace, the receiver's health and the hook.

use std::{collections::HashSet, time::Duration};

use serde_json::{Value, json};

use super::{
    AttemptResult, Job, Machine, Note, Now, Request,
    backlog::{Choice, size_in_batch},
};
use crate::model::{
    delivery::{
        Attempt, AttemptReason, Delivery, DeliveryStatus, Trigger, Waiting,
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
        let AttemptResult { request, answer, mut attempt, jitter, was_own_trouble } = ended;
        let first = request.first();
        self.in_flight.all -= 1;
        self.in_flight.retries -= usize::from(first.waiting.delivery.tries > 0);
        self.in_flight.has_probe &= first.reason != AttemptReason::Probe;
        if was_own_trouble {
            return request.jobs.iter().for_each(|job| self.repeat_later(job, now));
        }
        let error = attempt.error_without_event_data().to_owned();
        let blames_event =
            first.waiting.delivery.tries > 0 && self.health.has_accepted_later_event(request.last().event.id);

        // An answer from a former destination says nothing about the current one, and does not use up a retry.
        let is_current = request.generation == self.generation;
        let mut deliveries = self.deliveries_after(&request, answer, is_current, jitter, now);
        if request.jobs.len() > 1 {
            // It may quote one event, and would outlive that event's erasure in the attempts of the others.
            attempt.response_body = None;
            if is_current && may_be_one_events_fault(answer.outcome, blames_event, &deliveries) {
                deliveries = self.halve_batch(&request, answer, &attempt, now);
            }
        }
        if is_current {
            self.adjust_pace(first, answer, deliveries[0], blames_event, now);
            self.adjust_health(&request, answer, &error, blames_event, now.time);
        }
        if first.reason == AttemptReason::Probe && answer.outcome.suggests_outage() {
            self.notes.push_back(Note::ProbeFailed);
            self.backlog.put_back(&first.waiting);
            return self.give_up_if_overdue(Some(&first.event), now.time);
        }

        let is_hopeless = has_run_out(first, deliveries[0])
            && !blames_event
            && !self.is_held_by_one_event()
            && self.health.has_failed_for(self.fail_after, now.time);
        if is_current && answer.outcome != Outcome::Unbuildable && (answer.outcome == Outcome::Gone || is_hopeless) {
            self.fail_hook(Some(&first.event));
        }
        let duration = Duration::from_millis(attempt.duration_ms);
        let attempts = std::iter::repeat_n(attempt, deliveries.len());
        for ((job, delivery), attempt) in request.jobs.iter().zip(deliveries).zip(attempts) {
            self.notes.push_back(Note::Attempted { outcome: answer.outcome, status: delivery.status, duration });
            let is_awaited = self.may_hold_others(&job.waiting)
                || matches!(job.reason, AttemptReason::Resend(_))
                || delivery.next_attempt_on.is_some_and(|due_on| due_on < now.time + SOON);
            let notice = has_run_out(job, delivery).then(|| self.notice(DELIVERY_FAILED, Some(&job.event), &error));
            let update = DeliveryUpdate {
                attempt: Some(Attempt { trigger: Some(Trigger::of(job.reason, job.waiting.delivery)), ..attempt }),
                notice: notice.flatten(),
                expires_on: job.event.expires_on,
                ..update(&job.waiting, job.reason, delivery)
            };
            self.settle(update, is_awaited);
        }
    }

    /// An event that had to follow another of the same batch uses no retry, and waits for that one.
    fn deliveries_after(
        &self,
        request: &Request,
        answer: Answer,
        uses_retries: bool,
        jitter: f64,
        now: Now,
    ) -> Vec<Delivery> {
        let settings = &self.hook.settings;
        let has_failed_together = request.jobs.len() > 1 && answer.outcome != Outcome::Accepted;
        let mut entities = HashSet::new();
        let after = |(place, job): (usize, &Job)| {
            let before = job.waiting.delivery;
            let follows_entity = has_failed_together && before.line().is_some_and(|entity| !entities.insert(entity));
            let follows_any = settings.ordered && place > 0 && !before.replayed;
            if follows_entity {
                before.after_extra_attempt(answer.outcome, now.time).held()
            } else if follows_any || !uses_retries {
                before.after_extra_attempt(answer.outcome, now.time)
            } else {
                let after = before.after_attempt(job.reason, answer, &settings.format.retry, now.time, jitter);
                after.due_by_expiry(job.event.expires_on + self.backlog.doubted, now.time)
            }
        };
        request.jobs.iter().enumerate().map(after).collect()
    }

    /// Has a batch's events tried again at once, in batches of half the size and without using a retry.
    fn halve_batch(&mut self, request: &Request, answer: Answer, attempt: &Attempt, now: Now) -> Vec<Delivery> {
        if attempt.was_too_large() {
            let bytes: usize = request.jobs.iter().map(|job| size_in_batch(job.event.body.len())).sum();
            self.pace.max_batch_bytes = Some(self.request_size().bytes.min(bytes / 2));
        }
        request.jobs.iter().for_each(|job| self.repeat_if_early(job));
        let batch_limit = u16::try_from(request.jobs.len().div_ceil(2)).ok();
        let deliveries = self.deliveries_after(request, answer, false, 0.0, now);
        deliveries.into_iter().map(|delivery| Delivery { batch_limit, ..delivery }).collect()
    }

    /// Puts back a delivery whose attempt this node could not make. That counts against neither it nor the hook.
    fn repeat_later(&mut self, job: &Job, now: Now) {
        self.backlog.put_back(&job.waiting);
        self.repeat_if_early(job);
        self.rests_until = Some(now.instant + OWN_TROUBLE_DELAY);
    }

    fn repeat_if_early(&mut self, job: &Job) {
        if job.reason == AttemptReason::Early {
            self.backlog.early.add(IdRange::only(job.waiting.event_id));
            self.backlog.early.renew(self.hook.settings.max_concurrency);
        }
    }

    /// Whether rows may wait for this one's outcome to be recorded.
    fn may_hold_others(&self, waiting: &Waiting) -> bool {
        self.hook.settings.ordered || (waiting.has_row && waiting.delivery.line().is_some())
    }

    /// A hook that keeps an order may have no other event to try, so the failures of one say nothing about its receiver.
    fn is_held_by_one_event(&self) -> bool {
        self.hook.settings.has_order() && self.health.has_failed_with_one_event()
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
        self.settle(update(&waiting, reason, delivery), waiting.has_row && self.may_hold_others(&waiting));
    }

    /// Reports the deliveries that the backlog has found to be held or superseded.
    pub(super) fn settle_unsent(&mut self) {
        for (waiting, delivery) in std::mem::take(&mut self.backlog.unsent) {
            self.settle(update(&waiting, AttemptReason::Scheduled, delivery), waiting.has_row);
        }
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

    /// A batch counts as one request, and goes by its first event.
    fn adjust_health(&mut self, request: &Request, answer: Answer, error: &str, blames_event: bool, now: Timestamp) {
        let job = request.first();
        let id = job.event.id;
        let last_id = request.last().event.id;
        let was_probe = job.reason == AttemptReason::Probe;
        let was_paused = self.health.is_paused();
        match answer.outcome {
            Outcome::Unbuildable => return,
            Outcome::Accepted => {
                if was_probe {
                    self.backlog.probes.hint(id + 1);
                }
                if let Some(earned) = self.health.note_success(last_id, was_probe, now) {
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
        if answer.outcome.suggests_outage() && last_id > id {
            self.health.turned_away_through(last_id);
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

fn has_run_out(job: &Job, after: Delivery) -> bool {
    after.status == DeliveryStatus::Failed && job.waiting.delivery.status != DeliveryStatus::Failed
}

/// Whether a batch's events must be told apart: the receiver is up, or they would fail for good together.
fn may_be_one_events_fault(outcome: Outcome, blames_event: bool, after: &[Delivery]) -> bool {
    matches!(outcome, Outcome::Refused | Outcome::Unbuildable)
        || (outcome == Outcome::Unreachable && blames_event)
        || after.iter().any(|delivery| delivery.status == DeliveryStatus::Failed)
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
