//! What came of an attempt, in terms that fit every transport.

use std::time::Duration;

/// The longest wait that a receiver can ask for.
pub const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Taken,
    /// The receiver is there, and did not take this event.
    Refused,
    /// It is getting more than it can take.
    SlowDown,
    /// Nothing answered, or only a gateway in front of it.
    Unreachable,
    /// It wants no more events.
    Gone,
    /// The event cannot be put into a request, which says nothing about the receiver.
    Unbuildable,
}

impl Outcome {
    /// It is what a receiver that is down would give.
    pub fn says_down(self) -> bool {
        matches!(self, Self::SlowDown | Self::Unreachable)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub outcome: Outcome,
    /// The hook's `retry.on` does not cover it.
    pub is_final: bool,
    /// How long the receiver asked to be left alone; zero if it did not.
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
