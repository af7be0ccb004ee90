//! How a hook's receiver has been answering, and when to pause or give up on it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    retry::{Failure, MAX_RETRY_AFTER, RetryPolicy},
    time::Timestamp,
};

const PAUSE_AFTER: u32 = 20;
const LONGEST_PROBE_GAP: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Health {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success_on: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_error: Option<String>,
    /// Every attempt since then has failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failing_since: Option<Timestamp>,
    /// Set while paused: when the next probe is due.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paused_until: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_zero")]
    down_streak: u32,
    #[serde(skip_serializing_if = "is_zero")]
    failed_probes: u32,
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

impl Failure {
    pub fn says_down(self) -> bool {
        matches!(self.status, None | Some(429 | 502 | 503 | 504))
    }
}

impl Health {
    pub fn is_paused(&self) -> bool {
        self.paused_until.is_some()
    }

    pub fn failed_probes(&self) -> usize {
        self.failed_probes as usize
    }

    /// Clears the pause and the failure clock.
    pub fn reset(&mut self) {
        *self = Self { last_success_on: self.last_success_on, last_error: self.last_error.take(), ..Self::default() };
    }

    pub fn succeeded(&mut self, now: Timestamp) {
        self.reset();
        self.last_success_on = Some(now);
    }

    pub fn failed(&mut self, failure: Failure, error: &str, was_probe: bool, now: Timestamp) {
        self.last_error = Some(error.to_owned());
        self.failing_since.get_or_insert(now);
        if !failure.says_down() {
            (self.down_streak, self.failed_probes, self.paused_until) = (0, 0, None);
            return;
        }
        self.down_streak = self.down_streak.saturating_add(1);
        let probed = was_probe && self.is_paused();
        if probed || (!self.is_paused() && self.down_streak >= PAUSE_AFTER) {
            self.failed_probes += u32::from(probed);
            let gap = Duration::from_secs(1 << self.failed_probes.min(6)).min(LONGEST_PROBE_GAP);
            self.paused_until = Some(now + gap.max(failure.retry_after.unwrap_or_default().min(MAX_RETRY_AFTER)));
        }
    }

    pub fn has_failed_for(&self, duration: Duration, now: Timestamp) -> bool {
        self.failing_since.is_some_and(|since| since + duration <= now)
    }

    /// When a paused hook becomes `failed`.
    pub fn gives_up_on(&self, fail_after: Duration, retry: &RetryPolicy) -> Option<Timestamp> {
        self.paused_until.and(self.failing_since).map(|since| since + fail_after.max(retry.total()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::profile::Profile;

    fn answer(status: u16) -> Failure {
        Failure { status: Some(status), retry_after: None }
    }

    fn after(failures: impl IntoIterator<Item = Failure>) -> Health {
        let mut health = Health::default();
        failures.into_iter().for_each(|failure| health.failed(failure, "down", false, Timestamp(0)));
        health
    }

    #[test]
    fn twenty_downs_in_a_row_pause() {
        for down in [Failure::default(), answer(429), answer(502), answer(503), answer(504)] {
            assert!(!after([down; 19]).is_paused());
            assert_eq!(after([down; 20]).paused_until, Some(Timestamp(1000)));
            assert!(!after([down; 19].into_iter().chain([answer(500), down])).is_paused());
        }
    }

    #[test]
    fn probes_double_to_a_minute_and_any_other_answer_ends_the_pause() {
        let mut health = after([answer(503); 30]);
        let mut probe = |status| {
            health.failed(answer(status), "down", true, Timestamp(0));
            health.paused_until.map(Timestamp::unix_seconds)
        };
        assert_eq!([503; 7].map(&mut probe), [2, 4, 8, 16, 32, 60, 60].map(Some));
        assert_eq!(probe(404), None);
        assert_eq!(health.failing_since, Some(Timestamp(0)));
    }

    #[test]
    fn a_paused_hook_gives_up_after_the_longer_of_both_limits() {
        let end = |health: &Health, seconds| health.gives_up_on(Duration::from_secs(seconds), &Profile::Certn.retry());
        let paused = after([answer(503); 20]);
        assert_eq!((end(&paused, 60), end(&paused, 700)), (Some(Timestamp(630_000)), Some(Timestamp(700_000))));
        assert_eq!(end(&after([answer(500); 20]), 60), None);
    }
}
