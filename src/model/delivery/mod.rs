//! A delivery is one event on its way to one hook. Each request that is made for it is an attempt.

pub mod entity;
pub mod explanation;
pub mod lease;
pub mod line;
pub mod outcome;
pub mod report;
pub mod traffic;

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::{
    entity::EntityKey,
    outcome::{Answer, Outcome},
};
use super::{event::Event, hook::retry::RetryPolicy, ids::EventId, time::Timestamp};

/// The database stores these numbers, so they must not change.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, strum::Display, strum::FromRepr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
#[repr(i16)]
pub enum DeliveryStatus {
    Succeeded = 0,
    #[default]
    Retrying = 1,
    Failed = 2,
    Acknowledged = 3,
    Superseded = 4,
}

impl DeliveryStatus {
    pub const UNDELIVERED: [Self; 2] = [Self::Retrying, Self::Failed];

    pub fn is_undelivered(self) -> bool {
        Self::UNDELIVERED.contains(&self)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    pub status: DeliveryStatus,
    /// Zero if the event was acknowledged, held, superseded, queued for replay or expired before any attempt.
    pub attempt_count: i32,
    /// How many scheduled attempts have been used. Early attempts and probes do not count, and a replay resets it.
    pub tries: i32,
    pub next_attempt_on: Option<Timestamp>,
    /// Replayed deliveries bypass an ordered hook's queue.
    pub replayed: bool,
    /// A failure loses nothing. The delivery had succeeded or been acknowledged before it was replayed, or the hook would
    /// never have sent the event unasked.
    pub was_settled: bool,
    /// Set under `orderBy`.
    pub entity: Option<EntityKey>,
    /// It was in a batch that was refused, and now goes in one of at most this many events.
    pub batch_limit: Option<u16>,
    pub lease: Option<Lease>,
}

/// A delivery's latest lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub until: Timestamp,
    /// When the event comes again, unless it is acknowledged.
    pub again_on: Timestamp,
    /// Leases go through the retry delays by themselves, and use up none of push's retries.
    pub count: i32,
}

/// Why an attempt was made. It decides whether a failure uses up a retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttemptReason {
    /// The first attempt, or a retry that is due. Only these count towards the retry schedule.
    Scheduled,
    /// An extra attempt before the retry is due, because the receiver has recovered.
    Early,
    /// Checks whether a receiver that seemed down is back.
    Probe,
    /// Requested through the API. The number is the id of that request.
    Resend(i64),
}

impl Delivery {
    pub fn is_undelivered(self) -> bool {
        self.status.is_undelivered() && !self.was_settled
    }

    /// Other rows only note that an event waits, or was never due.
    pub fn is_listed(self) -> bool {
        self.attempt_count > 0 || self.status == DeliveryStatus::Superseded
    }

    /// How many attempts did not count towards the current retry schedule.
    pub fn extra_attempts(self) -> i32 {
        self.attempt_count - self.tries
    }

    pub fn closed(self, status: DeliveryStatus) -> Self {
        Self { status, next_attempt_on: None, ..self }
    }

    /// The entity whose other events it waits for, or holds back.
    pub fn line(self) -> Option<EntityKey> {
        self.entity?.if_any()
    }

    /// It waits for an earlier event of its entity.
    pub fn is_held(self) -> bool {
        self.status == DeliveryStatus::Retrying && self.next_attempt_on.is_none()
    }

    pub fn held(self) -> Self {
        Self { next_attempt_on: None, ..self }
    }

    /// A delivery that holds back others is due when its event expires, so that they go on then.
    pub fn due_by_expiry(self, expires_on: Timestamp, now: Timestamp) -> Self {
        if self.line().is_none() || expires_on <= now {
            return self;
        }
        Self { next_attempt_on: self.next_attempt_on.min(Some(expires_on)), ..self }
    }

    pub fn is_leased(self, now: Timestamp) -> bool {
        self.status.is_undelivered() && self.lease.is_some_and(|lease| lease.until > now)
    }

    pub fn may_be_leased(self, now: Timestamp) -> bool {
        self.lease.is_none_or(|lease| lease.again_on <= now)
    }

    /// No attempt moves the next retry to an earlier time, so a delivery cannot fail before all its delays have passed.
    pub fn after_attempt(
        self,
        reason: AttemptReason,
        answer: Answer,
        policy: &RetryPolicy,
        now: Timestamp,
        jitter: f64,
    ) -> Self {
        let counted = self.after_extra_attempt(answer.outcome, now);
        match reason {
            _ if answer.outcome == Outcome::Accepted => counted,
            AttemptReason::Early if answer.is_final => counted.closed(DeliveryStatus::Failed),
            AttemptReason::Early | AttemptReason::Probe | AttemptReason::Resend(_) => counted,
            AttemptReason::Scheduled => {
                let spent = Self { tries: self.tries + 1, ..counted };
                match policy.delay_after(spent.tries.unsigned_abs() as usize, answer, jitter) {
                    Some(delay) => Self { next_attempt_on: Some(now + delay), ..spent },
                    None => spent.closed(DeliveryStatus::Failed),
                }
            }
        }
    }

    /// Applies an attempt whose failure leaves the retry schedule unchanged.
    pub fn after_extra_attempt(self, outcome: Outcome, now: Timestamp) -> Self {
        let counted = Self { attempt_count: self.attempt_count.saturating_add(1), ..self };
        match (outcome, self.status) {
            (Outcome::Accepted, _) => counted.closed(DeliveryStatus::Succeeded),
            (_, DeliveryStatus::Retrying) => Self { next_attempt_on: self.next_attempt_on.or(Some(now)), ..counted },
            _ => counted,
        }
    }
}

/// A delivery that waits for an attempt.
#[derive(Clone, Debug)]
pub struct Waiting {
    pub event_id: EventId,
    pub delivery: Delivery,
    pub has_row: bool,
    /// `None` if the event has been purged, or its org deleted.
    pub event: Option<Event>,
}

impl Waiting {
    pub fn untried(event: Event) -> Self {
        Self { event_id: event.id, delivery: Delivery::default(), has_row: false, event: Some(event) }
    }

    pub fn bytes(&self) -> usize {
        self.event.as_ref().map_or(0, |event| event.body.len())
    }

    /// When the next attempt is due, or when the event expires if that comes first. It expires later by the time that
    /// is `doubted` to have passed.
    pub fn due_on(&self, doubted: Duration) -> Timestamp {
        let expires_on = self.event.as_ref().map(|event| event.expires_on + doubted);
        self.delivery.next_attempt_on.min(expires_on).unwrap_or_default()
    }
}

/// A request to send one event now, whether or not it has a delivery.
pub struct Resend {
    pub id: i64,
    pub waiting: Waiting,
}

/// `undelivered` means the failed and the retrying deliveries.
// The database stores these numbers, so they must not change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ToSchema, strum::FromRepr)]
#[serde(rename_all = "lowercase")]
#[repr(i16)]
pub enum ReplayScope {
    #[default]
    Undelivered = 2,
    Failed = 1,
    All = 0,
}

impl ReplayScope {
    /// The statuses of the deliveries to send. `None` if every matching event is sent.
    pub fn statuses(self) -> Option<&'static [DeliveryStatus]> {
        match self {
            Self::Undelivered => Some(&DeliveryStatus::UNDELIVERED),
            Self::Failed => Some(&[DeliveryStatus::Failed]),
            Self::All => None,
        }
    }

    /// Whether a delivery that is sent again stays in its hook's queue, if that is ordered.
    pub fn keeps_place_of(self, row: Delivery) -> bool {
        self == Self::Undelivered && row.status == DeliveryStatus::Retrying && !row.replayed
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplayStep {
    /// Deliveries may have been created for the events up to this id.
    Advanced {
        through: EventId,
    },
    /// The next event is in flight, or its outcome is not recorded yet.
    Blocked,
    NoneLeft,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attempt {
    pub attempted_on: Timestamp,
    pub duration_ms: u64,
    pub response_status: Option<u16>,
    /// The first 4 KiB as text, and a mark if there was more.
    pub response_body: Option<String>,
    pub error: Option<String>,
    /// Absent on an attempt that an earlier release recorded, like `url`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub trigger: Option<Trigger>,
    /// The hook's `destination` at that time. Without the `manage` scope, only its origin.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, nullable = false)]
    pub url: Option<Arc<str>>,
}

/// `manual` is a retry, a send or the first attempt of a replay, each of which somebody asked for. `lease` is no
/// request: a worker took the event.
// The database stores these numbers, so they must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema, strum::FromRepr)]
#[serde(rename_all = "lowercase")]
#[schema(as = AttemptTrigger)]
#[repr(u8)]
pub enum Trigger {
    Scheduled = 0,
    Manual = 1,
    Lease = 2,
}

impl Trigger {
    pub fn of(reason: AttemptReason, before: Delivery) -> Self {
        let starts_replay = before.replayed && before.tries == 0;
        if starts_replay || matches!(reason, AttemptReason::Resend(_)) { Self::Manual } else { Self::Scheduled }
    }
}

impl Attempt {
    pub fn of_lease(now: Timestamp) -> Self {
        Self {
            attempted_on: now,
            duration_ms: 0,
            response_status: None,
            response_body: None,
            error: None,
            trigger: Some(Trigger::Lease),
            url: None,
        }
    }

    pub fn was_too_large(&self) -> bool {
        self.response_status == Some(413)
    }

    /// The error without a redirect's query, which may echo the event. Health and notices store this form, because an
    /// erasure does not remove them.
    pub fn error_without_event_data(&self) -> &str {
        let error = self.error.as_deref().unwrap_or_default();
        let query = error.find("Location: ").and_then(|start| Some(start + error[start..].find(['?', '#'])?));
        &error[..query.unwrap_or(error.len())]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::hook::profile::Profile;

    #[test]
    fn only_a_scheduled_try_spends_a_retry() {
        let waiting =
            Delivery { attempt_count: 3, tries: 3, next_attempt_on: Some(Timestamp(5)), ..Delivery::default() };
        let fail = |delivery: Delivery, reason| {
            delivery.after_attempt(reason, Answer::of(Outcome::Refused), &Profile::Certn.retry(), Timestamp(9), 0.0)
        };
        for reason in [AttemptReason::Resend(1), AttemptReason::Probe, AttemptReason::Early] {
            assert_eq!(fail(waiting, reason), Delivery { attempt_count: 4, ..waiting });
        }
        let spent = fail(waiting, AttemptReason::Scheduled);
        assert_eq!((spent.status, spent.next_attempt_on), (DeliveryStatus::Failed, None));
    }
}
