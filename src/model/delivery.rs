//! One event on its way to one hook.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    retry::{Failure, RetryPolicy},
    time::Timestamp,
};

/// The numbers are stored.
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
    /// Zero marks an event that was acknowledged, queued for replay or expired before any attempt.
    pub attempt_count: i32,
    /// Tries spent of the current schedule; a replay starts a new one.
    pub tries: i32,
    pub next_attempt_on: Option<Timestamp>,
    /// Replays take no part in an ordered hook's queue.
    pub replayed: bool,
    /// It had succeeded or been acknowledged before a replay, whose failure therefore loses nothing.
    pub was_settled: bool,
}

/// Why an attempt was made, which decides what its failure costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    Scheduled,
    Probe,
    /// Asked for through the API, by the request with this number.
    Resend(i64),
}

impl Delivery {
    pub fn is_undelivered(self) -> bool {
        self.status.is_undelivered() && !self.was_settled
    }

    pub fn closed(self, status: DeliveryStatus) -> Self {
        Self { status, next_attempt_on: None, ..self }
    }

    pub fn after_attempt(
        self,
        occasion: Occasion,
        result: Result<(), Failure>,
        policy: &RetryPolicy,
        now: Timestamp,
        jitter: f64,
    ) -> Self {
        let counted = Self { attempt_count: self.attempt_count.saturating_add(1), ..self };
        let retrying = |tries, delay: Duration| Self {
            status: DeliveryStatus::Retrying,
            tries,
            next_attempt_on: Some(now + delay),
            ..counted
        };
        match (result, occasion) {
            (Ok(()), _) => counted.closed(DeliveryStatus::Succeeded),
            (Err(_), Occasion::Resend(_)) => counted,
            (Err(_), Occasion::Probe) => retrying(self.tries, Duration::ZERO),
            (Err(failure), Occasion::Scheduled) => {
                let tries = self.tries + 1;
                match policy.delay_after(tries.unsigned_abs() as usize, failure, jitter) {
                    Some(delay) => retrying(tries, delay),
                    None => Self { tries, ..counted }.closed(DeliveryStatus::Failed),
                }
            }
        }
    }
}

#[derive(Clone, Debug, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attempt {
    pub attempted_on: Timestamp,
    pub duration_ms: u64,
    pub response_status: Option<u16>,
    /// The first 4 KiB.
    pub response_body: Option<String>,
    pub error: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::profile::Profile;

    #[test]
    fn only_a_scheduled_try_spends_a_retry() {
        let waiting =
            Delivery { attempt_count: 3, tries: 3, next_attempt_on: Some(Timestamp(5)), ..Delivery::default() };
        let fail = |delivery: Delivery, occasion| {
            delivery.after_attempt(occasion, Err(Failure::default()), &Profile::Certn.retry(), Timestamp(9), 0.0)
        };
        assert_eq!(fail(waiting, Occasion::Resend(1)), Delivery { attempt_count: 4, ..waiting });
        let probed = fail(waiting, Occasion::Probe);
        assert_eq!((probed.status, probed.tries), (DeliveryStatus::Retrying, 3));
        let spent = fail(waiting, Occasion::Scheduled);
        assert_eq!((spent.status, spent.next_attempt_on), (DeliveryStatus::Failed, None));
    }
}
