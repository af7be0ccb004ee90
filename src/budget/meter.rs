//! A leaky bucket, stored as the time at which it will be empty. Pure.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// Times are measured from any fixed start.
#[derive(Default)]
pub struct Meter(AtomicU64);

impl Meter {
    pub fn spend(&self, cost: Duration, now: Duration) {
        let cost = cost.as_nanos() as u64;
        let now = now.as_nanos() as u64;
        let _ = self.0.fetch_update(Relaxed, Relaxed, |paid_at| Some(paid_at.max(now).saturating_add(cost)));
    }

    /// How long until the bucket holds no more than `credit`.
    pub fn wait(&self, credit: Duration, now: Duration) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed)).saturating_sub(now + credit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credit_is_used_up_and_comes_back_but_is_not_saved_up() {
        let meter = Meter::default();
        let second = Duration::from_secs(1);
        (0..3).for_each(|_| meter.spend(second, second * 100));
        assert_eq!([100, 101, 102].map(|now| meter.wait(second, second * now).as_secs()), [2, 1, 0]);
    }
}
