//! Checks the promises of `docs/guarantees.md` against what the receivers and the store see, not the machine's own
//! state.

mod order;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    store::ModelStore,
    verdict::{CheckResult, ensure},
};
use crate::{
    model::{
        delivery::{
            AttemptReason, Delivery, DeliveryStatus,
            outcome::{Answer, Outcome},
            report::{DeliveryUpdate, Report},
        },
        hook::HookStatus,
        ids::{EventId, IdRange},
        time::Timestamp,
    },
    push::machine::{Job, Request},
};

const MAX_REPEATS: usize = 2048;
/// Allows for the timer slack in pacing, and for the rounding of stored times.
const SLACK: Duration = Duration::from_millis(4);

/// What is known about the worker that owns the hook. A crash or a takeover resets it.
#[derive(Default)]
struct OwnerState {
    /// Each event comes with whether it must keep the hook's order.
    in_flight: BTreeMap<EventId, bool>,
    requests_in_flight: usize,
    /// The log's end when the worker last woke. It may not have noticed later events.
    head_at_waking: EventId,
    probe_in_flight: Option<EventId>,
    /// Events that the receiver has accepted and that are not yet recorded, with the same flag.
    unrecorded: BTreeMap<EventId, bool>,
    last_start: Option<Duration>,
    last_success_on: Option<Timestamp>,
}

/// What the current destination has answered since the hook was last enabled.
#[derive(Default)]
struct Destination {
    held_until: Option<Timestamp>,
    has_said_gone: bool,
    first_failure_on: Option<Timestamp>,
}

#[derive(Default)]
pub struct Checker {
    life: OwnerState,
    destination: Destination,
    acknowledged: BTreeSet<EventId>,
    /// When each event was first accepted by any receiver.
    pub taken_at: BTreeMap<EventId, Duration>,
    pub requests: usize,
    /// When each event's latest lease ends.
    leases: BTreeMap<EventId, Timestamp>,
    /// Events that were read while they were held. The commit that makes one due may come after its attempt.
    sent_while_held: BTreeSet<EventId>,
    /// Events that got an answer outside `retry.on`.
    answered_finally: BTreeSet<EventId>,
    /// When each delivery had its first scheduled attempt. It is cleared when the delays or the clock change.
    first_try_on: BTreeMap<EventId, Timestamp>,
    delays_changed_on: Timestamp,
    /// The clock has stepped, so stored times cannot be compared.
    clock_has_stepped: bool,
    /// The latest time seen. An event that had expired by then may have been skipped, even if the clock has stepped
    /// back since.
    pub latest_time: Timestamp,
}

impl Checker {
    pub fn acknowledged(&mut self, ids: impl IntoIterator<Item = EventId>) {
        for id in ids {
            self.acknowledged.insert(id);
            self.leases.remove(&id);
        }
    }

    pub fn replayed_all(&mut self, range: IdRange) {
        self.acknowledged.retain(|id| !range.contains(*id));
    }

    pub fn health_restarted(&mut self) {
        self.destination = Destination::default();
        self.life.last_success_on = None;
    }

    pub fn delays_changed(&mut self, now: Timestamp) {
        self.delays_changed_on = now;
        self.first_try_on.clear();
    }

    pub fn clock_stepped(&mut self) {
        self.clock_has_stepped = true;
    }

    /// Forgets health that a worker could not record in time, so that the next worker is not blamed for it.
    pub fn health_was_lost(&mut self, store: &ModelStore, now: Timestamp) {
        self.destination.held_until = store.hook.state.health.held_until(now);
        self.life.last_success_on = None;
    }

    /// The owner has crashed, or lost the hook.
    pub fn owner_lost(&mut self, store: &ModelStore, now: Timestamp) -> CheckResult {
        let life = std::mem::take(&mut self.life);
        self.health_was_lost(store, now);
        let batch = store.hook.settings.batch.map_or(1, |batch| batch.max_events);
        ensure(life.unrecorded.len() <= MAX_REPEATS + 256 * batch, || {
            format!("{} would be repeated", life.unrecorded.len())
        })
    }

    pub fn owner_left(&mut self) -> CheckResult {
        let is_clean = self.life.in_flight.is_empty() && self.life.unrecorded.is_empty();
        ensure(is_clean, || "a worker left with attempts in flight or unrecorded, which will be repeated".into())
    }

    pub fn owner_woke(&mut self, store: &ModelStore) {
        self.life.head_at_waking = store.head;
    }

    pub fn sending(&mut self, request: &Request, store: &ModelStore, at: Duration, now: Timestamp) -> CheckResult {
        let ids: Vec<EventId> = request.jobs.iter().map(|job| job.event.id).collect();
        let settings = &store.hook.settings;
        let promise = |holds, fault: &str| ensure(holds, || format!("events {ids:?} were sent {fault}"));
        promise(ids.len() <= settings.batch.map_or(1, |batch| batch.max_events), "in too large a batch")?;
        promise(ids.is_sorted_by(|left, right| left < right), "out of order within their batch")?;
        promise(self.life.requests_in_flight < settings.max_concurrency, "beyond maxConcurrency")?;
        let gap = Duration::from_secs_f64(settings.rate_limit.map_or(0.0, |rate| 1.0 / rate.0));
        promise(self.life.last_start.is_none_or(|last| last + gap <= at + SLACK), "beyond rateLimit")?;
        promise(self.clock_has_stepped || self.destination.held_until <= Some(now), "before Retry-After had passed")?;
        if request.first().reason == AttemptReason::Probe {
            promise(self.life.probe_in_flight.replace(ids[0]).is_none(), "as a second probe")?;
        }
        for job in &request.jobs {
            self.check_job(job, store, now)?;
            if is_in_order(job, store) {
                self.check_order(job.event.id, &ids, store)?;
            }
        }
        for job in &request.jobs {
            self.life.in_flight.insert(job.event.id, is_in_order(job, store));
            self.sent_while_held
                .extend((job.waiting.has_row && job.waiting.delivery.is_held()).then_some(job.event.id));
        }
        self.life.requests_in_flight += 1;
        self.life.last_start = Some(at);
        self.requests += 1;
        Ok(())
    }

    fn check_job(&self, job: &Job, store: &ModelStore, now: Timestamp) -> CheckResult {
        let id = job.event.id;
        let promise = |holds, fault: &str| ensure(holds, || format!("event {id} was sent {fault}"));
        let row = store.rows.get(&id);
        promise(store.hook.pushes() && !store.is_suspended, "by a hook that is not active")?;
        promise(!job.event.is_body_dropped(), "without its data")?;
        promise(job.event.is_live(now), "after it had expired")?;
        promise(!self.life.in_flight.contains_key(&id), "twice at once")?;
        promise(!self.life.unrecorded.contains_key(&id), "again although the receiver had taken it")?;
        promise(!self.is_leased(id), "while it was leased")?;
        if let AttemptReason::Resend(request) = job.reason {
            promise(store.resends.get(&request) == Some(&id), "again for a request that is settled or withdrawn")?;
        } else {
            promise(!self.acknowledged.contains(&id), "after it was acknowledged")?;
            promise(row.is_none_or(|row| row.status == DeliveryStatus::Retrying), "although its delivery was over")?;
            promise(row.is_some() || store.selected.contains(&id), "although the hook did not select it")?;
        }
        let is_purged = !store.events.contains_key(&id);
        let without_row = if matches!(job.reason, AttemptReason::Resend(_)) {
            store.hook.delivery_without_row(&job.event)
        } else {
            Delivery::default()
        };
        let read = job.waiting.delivery;
        let mut stored = Delivery { entity: read.entity, ..row.copied().unwrap_or(without_row) };
        // A held delivery may become due while it waits in memory.
        if read.is_held() {
            stored = stored.held();
        }
        promise(is_purged || read == stored, "from a row that was out of date")
    }

    /// Called when the owner gets an answer. `is_current` is false if health was reset since the request was sent.
    pub fn answered(&mut self, request: &Request, answer: Answer, is_current: bool, now: Timestamp) {
        self.life.requests_in_flight -= 1;
        for id in request.jobs.iter().map(|job| job.event.id) {
            let was_in_line = self.life.in_flight.remove(&id).unwrap_or_default();
            self.life.probe_in_flight.take_if(|probe| *probe == id);
            if answer.outcome == Outcome::Accepted {
                self.life.unrecorded.insert(id, was_in_line);
            }
            self.answered_finally.extend(answer.is_final.then_some(id));
        }
        if !is_current {
            return;
        }
        match answer.outcome {
            Outcome::Accepted => self.life.last_success_on = Some(now),
            Outcome::Unbuildable => {}
            _ => drop(self.destination.first_failure_on.get_or_insert(now)),
        }
        self.destination.has_said_gone |= answer.outcome == Outcome::Gone;
        if answer.outcome == Outcome::SlowDown {
            self.destination.held_until = self.destination.held_until.max(Some(now + answer.wait()));
        }
    }

    /// Called before the store records the owner's report.
    pub fn recording(
        &mut self,
        report: &Report,
        store: &ModelStore,
        fail_after: Duration,
        now: Timestamp,
    ) -> CheckResult {
        for update in &report.updates {
            self.life.unrecorded.remove(&update.event_id);
            self.check_update(update, store, now)?;
        }
        let state = &store.hook.state;
        if report.revision != state.revision {
            return Ok(());
        }
        for id in store.events.range(state.position + 1..).map(|(id, _)| id).take_while(|id| **id <= report.position) {
            let has_row = store.rows.contains_key(id) || report.updates.iter().any(|update| update.event_id == *id);
            ensure(has_row || !store.selected.contains(id), || {
                format!("the position passed event {id}, which is lost")
            })?;
        }
        let error = &report.health.last_error;
        let is_own_error = error.is_none() || *error == store.hook.settings.destination;
        ensure(is_own_error, || "the health of a new destination shows an answer of the old one".into())?;
        ensure(!report.health.is_paused() || self.destination.first_failure_on.is_some(), || {
            "paused for nothing".into()
        })?;
        if report.failure.is_some() && state.status == HookStatus::Enabled && !self.clock_has_stepped {
            let quiet_since = self.destination.first_failure_on.zip(report.health.failing_since);
            let has_failed_long = quiet_since.is_some_and(|(first, since)| first.max(since) + fail_after <= now);
            // A request that was still in flight may have succeeded after the hook was judged to have failed.
            let is_overtaken = self.destination.first_failure_on.is_some_and(|first| first + fail_after <= now)
                && self.life.last_success_on.is_some();
            let is_deserved = self.destination.has_said_gone || has_failed_long || is_overtaken;
            ensure(is_deserved, || "the hook failed although its destination had not".into())?;
        }
        Ok(())
    }

    fn check_update(&mut self, update: &DeliveryUpdate, store: &ModelStore, now: Timestamp) -> CheckResult {
        let id = update.event_id;
        let after = update.delivery;
        let promise = |holds, fault: &str| ensure(holds, || format!("the delivery of event {id} {fault}"));
        let before = store.rows.get(&id).copied().unwrap_or_default();
        // `sending` has checked that the hook did not owe this event.
        let is_sent_once = update.is_first && after.was_settled;
        // There was nothing to acknowledge, so the delivery that a `send` makes can be replayed like any other.
        if is_sent_once && !store.rows.contains_key(&id) && id > store.hook.state.acked_through {
            self.acknowledged.remove(&id);
        }
        promise(after.status != DeliveryStatus::Succeeded || self.taken_at.contains_key(&id), "succeeded unsent")?;
        let was_sent_while_held = update.attempt.is_some() && self.sent_while_held.contains(&id);
        if after.status == DeliveryStatus::Superseded && before.status != DeliveryStatus::Superseded {
            return promise(store.successors(id).next().is_some(), "was superseded, but is its entity's latest");
        }
        if after.is_held() {
            let was_due = before.next_attempt_on <= Some(now) || self.clock_has_stepped;
            return promise(was_due, "lost the time of its next retry");
        }
        let Some(attempt) = &update.attempt else {
            let is_live = store.events.get(&id).is_some_and(|event| event.is_live(now));
            let is_superseded = after.status == DeliveryStatus::Superseded;
            return promise(
                !is_live || is_superseded || self.clock_has_stepped,
                "was given up before its event had expired",
            );
        };
        let is_repeated_report = before.attempt_count >= after.attempt_count;
        if is_repeated_report
            || is_sent_once
            || !store.events.contains_key(&id)
            || before.status != DeliveryStatus::Retrying
            || self.clock_has_stepped
        {
            return Ok(());
        }
        if after.tries > before.tries {
            promise(
                was_sent_while_held || before.next_attempt_on <= Some(attempt.attempted_on),
                "used a retry before it was due",
            )?;
        } else if after.status == DeliveryStatus::Retrying {
            promise(
                was_sent_while_held || before.next_attempt_on <= after.next_attempt_on,
                "had its next retry moved earlier",
            )?;
        }
        if before.tries == 0 && attempt.attempted_on > self.delays_changed_on {
            self.first_try_on.insert(id, attempt.attempted_on);
        }
        let first_try_on = self.first_try_on.get(&id).filter(|_| !self.answered_finally.contains(&id));
        if let (DeliveryStatus::Failed, Some(first)) = (after.status, first_try_on) {
            let policy = &store.hook.settings.format.retry;
            let has_had_its_time = *first + policy.total().mul_f64(0.9) <= now + SLACK * after.tries.unsigned_abs();
            promise(
                after.tries as usize > policy.delays.len() && has_had_its_time,
                "failed before its delays had passed",
            )?;
        }
        Ok(())
    }

    /// Once all is quiet, every event has succeeded, failed where it can be pulled, or was acknowledged.
    pub fn finished(&self, store: &ModelStore) -> CheckResult {
        ensure(store.retrying.is_empty(), || format!("events {:?} are retrying for ever", store.retrying))?;
        ensure(!store.has_requests(), || "a retry or replay that was asked for never ran".into())?;
        let position = store.hook.state.position;
        let is_untried = |id: &&EventId| **id > position && !store.rows.contains_key(id) && store.selected.contains(id);
        let untried = store.events.keys().find(is_untried);
        ensure(untried.is_none(), || format!("event {untried:?} was never tried"))
    }
}

/// A user's request for one event keeps no order. Nor does a replay on an ordered hook.
fn is_in_order(job: &Job, store: &ModelStore) -> bool {
    let is_replayed = store.rows.get(&job.event.id).is_some_and(|row| row.replayed);
    !matches!(job.reason, AttemptReason::Resend(_)) && (!is_replayed || store.hook.settings.order_by.is_some())
}
