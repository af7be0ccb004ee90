//! What a worker has concluded and the database does not have yet.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::{
    Context,
    backlog::Job,
    recorder::{LONGEST_WAIT, Receipt},
    sender::Exchange,
};
use crate::{
    model::{
        delivery::{DeliveryStatus, Occasion},
        event::Event,
        event_type::{DELIVERY_FAILED, HOOK_FAILED},
        health::Health,
        hook::Hook,
        ids::{DeliveryId, EventId},
        profile::Profile,
        time::Timestamp,
    },
    store::{Outcome, Report},
};

/// Sending stops at this many unreported outcomes, which bounds what a crash repeats.
const MOST_OUTCOMES: usize = 1024;

#[derive(Default)]
pub struct Ledger {
    pub health: Health,
    outcomes: Vec<Outcome>,
    retries_due: bool,
    /// Set from the verdict until the hook is loaded again; holds the data of its event, if it causes one.
    failure: Option<Option<Value>>,
    /// Something besides outcomes and position is unreported.
    dirty: bool,
    /// An unreported outcome leads to further work, which cannot start until it is recorded.
    is_awaited: bool,
    reported_position: EventId,
    pending: Option<oneshot::Receiver<Receipt>>,
}

impl Ledger {
    /// Takes over what is stored, after the hook was changed from outside.
    pub fn adopt(&mut self, hook: &Hook) {
        (self.health, self.reported_position, self.failure) = (hook.state.health.clone(), hook.state.position, None);
    }

    pub fn has_room(&self) -> bool {
        self.outcomes.len() < MOST_OUTCOMES
    }

    pub fn hook_has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub fn is_settled(&self) -> bool {
        self.pending.is_none() && self.outcomes.is_empty() && !self.dirty
    }

    /// The job's event expired or vanished unsent. The row lets the purge count it.
    pub fn lapse(&mut self, job: &Job) {
        let delivery = job.waiting.delivery;
        let delivery =
            if delivery.status.is_undelivered() { delivery.closed(DeliveryStatus::Failed) } else { delivery };
        self.outcomes.push(Outcome { delivery, ..outcome_of(job) });
    }

    /// Enters what came of a job. False for a probe that found the receiver still down, which leaves no row.
    pub fn enter(&mut self, context: &Context, hook: &Hook, job: &Job, exchange: Exchange, now: Timestamp) -> bool {
        let Exchange { attempt, result, .. } = exchange;
        let (format, is_probe, was_paused) =
            (&hook.settings.format, job.occasion == Occasion::Probe, self.health.is_paused());
        let error = attempt.error.clone().unwrap_or_default();
        match result {
            Ok(()) => self.health.succeeded(now),
            Err(failure) => self.health.failed(failure, &error, is_probe, now),
        }
        self.dirty = true;
        self.retries_due |= was_paused && !self.health.is_paused();
        if was_paused != self.health.is_paused() {
            tracing::info!(hook = %hook.id, error, "hook {}", if was_paused { "resumed" } else { "paused" });
        }
        let event = job.waiting.event.as_ref();
        if is_probe && result.is_err_and(|failure| failure.says_down()) {
            context.metrics.probes_failed.inc();
            self.give_up_if_overdue(context, hook, event, now);
            return false;
        }

        let delivery =
            job.waiting.delivery.after_attempt(job.occasion, result, &format.retry, now, rand::random_range(-1.0..1.0));
        let ran_out = job.occasion == Occasion::Scheduled && delivery.status == DeliveryStatus::Failed;
        let gone = attempt.response_status == Some(410) && format.profile == Profile::Standard;
        if gone || (ran_out && self.health.has_failed_for(context.fail_after, now)) {
            self.fail(context, hook, event);
        }
        let metrics = &context.metrics;
        metrics.attempt_seconds.observe(Duration::from_millis(attempt.duration_ms).as_secs_f64());
        match (result, delivery.status) {
            (Ok(()), _) => metrics.attempts_succeeded.inc(),
            (Err(_), DeliveryStatus::Retrying) => metrics.attempts_retrying.inc(),
            (Err(_), _) => metrics.attempts_failed.inc(),
        };
        let retries_soon = delivery.next_attempt_on.is_some_and(|next| next < now + LONGEST_WAIT * 3);
        self.is_awaited |= retries_soon || self.retries_due || matches!(job.occasion, Occasion::Resend(_));
        let notice = if ran_out { notice(DELIVERY_FAILED, hook, event, &error) } else { None };
        self.outcomes.push(Outcome { delivery, attempt: Some(attempt), notice, ..outcome_of(job) });
        true
    }

    pub fn give_up_if_overdue(&mut self, context: &Context, hook: &Hook, event: Option<&Event>, now: Timestamp) {
        if self.health.gives_up_on(context.fail_after, &hook.settings.format.retry).is_some_and(|end| end <= now) {
            self.fail(context, hook, event);
        }
    }

    fn fail(&mut self, context: &Context, hook: &Hook, event: Option<&Event>) {
        if self.failure.is_none() && hook.pushes() {
            let error = self.health.last_error.as_deref().unwrap_or_default();
            tracing::warn!(hook = %hook.id, error, "hook failed; its events can still be pulled");
            context.metrics.hooks_failed.inc();
            (self.failure, self.dirty) = (Some(notice(HOOK_FAILED, hook, event, error)), true);
        }
    }

    /// Hands what is new to the recorder, unless the last report is still on its way.
    pub fn report(&mut self, context: &Context, hook: &Hook, position: EventId, is_stopping: bool) {
        let is_ordered = hook.settings.ordered && !self.outcomes.is_empty();
        let is_held_up = is_stopping || is_ordered || self.is_awaited || !self.has_room() || self.failure.is_some();
        if self.pending.is_none() && (!self.is_settled() || position > self.reported_position) {
            self.submit(context, hook, position);
        }
        if is_held_up && self.pending.is_some() {
            context.recorder.hurry();
        }
    }

    fn submit(&mut self, context: &Context, hook: &Hook, position: EventId) {
        let report = Report {
            hook: hook.key,
            org: hook.org,
            log: hook.log,
            revision: hook.state.revision,
            position,
            health: self.health.clone(),
            outcomes: std::mem::take(&mut self.outcomes),
            retries_due: std::mem::take(&mut self.retries_due),
            hook_failed: self.failure.clone(),
        };
        (self.dirty, self.is_awaited, self.reported_position) = (false, false, position);
        self.pending = Some(context.recorder.submit(report));
    }

    /// Waits for ever if nothing was reported. `None` if the recorder is gone.
    pub async fn receipt(&mut self) -> Option<Receipt> {
        let Some(pending) = &mut self.pending else { return std::future::pending().await };
        let receipt = pending.await.ok();
        self.pending = None;
        receipt
    }
}

fn outcome_of(job: &Job) -> Outcome {
    Outcome {
        event_id: job.waiting.event_id,
        expires_on: job.waiting.event.as_ref().map(|event| event.expires_on).unwrap_or_default(),
        is_first: job.is_first,
        delivery: job.waiting.delivery,
        attempt: None,
        resend: if let Occasion::Resend(id) = job.occasion { Some(id) } else { None },
        notice: None,
    }
}

/// The data of a `hooklog.*` event. Such an event never causes another of its own kind.
fn notice(kind: &str, hook: &Hook, cause: Option<&Event>, error: &str) -> Option<Value> {
    let hook_id = hook.id.to_string();
    let Some(event) = cause else { return Some(json!({"hookId": hook_id, "error": error})) };
    let delivery_id = DeliveryId::of(hook.id, event.id).0.to_string();
    (event.type_name() != kind)
        .then(|| json!({"hookId": hook_id, "error": error, "deliveryId": delivery_id, "eventId": event.id}))
}
