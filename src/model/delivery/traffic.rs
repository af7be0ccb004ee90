//! Counts of what the nodes did in a period.

use std::time::Duration;

/// A first attempt that starts later than this after its event was published is late.
pub const LATE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub published: i64,
    pub delivered: i64,
    pub failed_attempts: i64,
    pub first_attempts: i64,
    /// The sum of the delays of all first attempts.
    pub delay_millis: i64,
    pub late: i64,
}

impl Traffic {
    pub fn from_counts([published, delivered, failed_attempts, first_attempts, delay_millis, late]: [i64; 6]) -> Self {
        Self { published, delivered, failed_attempts, first_attempts, delay_millis, late }
    }

    pub fn counts(self) -> [i64; 6] {
        [self.published, self.delivered, self.failed_attempts, self.first_attempts, self.delay_millis, self.late]
    }

    pub fn since(self, earlier: Self) -> Self {
        Self::from_counts(std::array::from_fn(|index| self.counts()[index] - earlier.counts()[index]))
    }

    pub fn total(parts: &[Self]) -> Self {
        Self::from_counts(std::array::from_fn(|index| parts.iter().map(|part| part.counts()[index]).sum()))
    }

    pub fn mean_delay_millis(self) -> Option<i64> {
        self.delay_millis.checked_div(self.first_attempts)
    }
}
