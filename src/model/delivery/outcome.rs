//! The outcome of an attempt, in terms that fit every kind of destination.

use std::time::Duration;

/// The longest wait that a receiver can ask for.
pub const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Accepted,
    /// The receiver answered, but did not accept this event.
    Refused,
    /// The receiver is overloaded, or is limiting the rate.
    SlowDown,
    /// There was no answer, or only one from a gateway in front of the receiver.
    Unreachable,
    /// The receiver wants no more events.
    Gone,
    /// The event cannot be put into a request, which says nothing about the receiver.
    Unbuildable,
}

impl Outcome {
    /// Whether a receiver that is down could cause this outcome.
    pub fn suggests_outage(self) -> bool {
        matches!(self, Self::SlowDown | Self::Unreachable)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub outcome: Outcome,
    /// The hook's `retry.on` does not cover this answer, so it is not retried.
    pub is_final: bool,
    /// How long the receiver asked us to wait; zero if it did not ask.
    pub retry_after: Duration,
}

impl Answer {
    pub fn of(outcome: Outcome) -> Self {
        Self { outcome, is_final: false, retry_after: Duration::ZERO }
    }

    pub fn wait(&self) -> Duration {
        self.retry_after.min(MAX_RETRY_AFTER)
    }
}
