//! Decides when a change in a hook's health is worth an alert.

use std::time::Duration;

use super::{HookStatus, health::Health};
use crate::model::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum AlertKind {
    Failing,
    Failed,
    Recovered,
}

/// What the last alert said about a hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AlertState {
    pub is_failed: bool,
    pub since: Timestamp,
    /// A success after this time counts as a recovery.
    pub recovers_after: Timestamp,
}

/// Returns the hook's new alert state, and the alert to send if there is one.
pub fn review(
    alert_state: Option<AlertState>,
    status: HookStatus,
    health: &Health,
    alert_after: Duration,
    now: Timestamp,
) -> (Option<AlertState>, Option<AlertKind>) {
    let since = health.failing_since.unwrap_or(now);
    match (alert_state, status) {
        (Some(alert_state), HookStatus::Failed) if alert_state.is_failed => (Some(alert_state), None),
        (_, HookStatus::Failed) => {
            let recovers_after = health.last_success_on.unwrap_or(since).max(since);
            (Some(AlertState { is_failed: true, since, recovers_after }), Some(AlertKind::Failed))
        }
        (Some(alert_state), _) if health.last_success_on > Some(alert_state.recovers_after) => {
            (None, Some(AlertKind::Recovered))
        }
        // A hook that was enabled again stays unhealthy until a request succeeds, and may fail again.
        (Some(alert_state), _) => (Some(AlertState { is_failed: false, ..alert_state }), None),
        (None, HookStatus::Enabled) if health.has_failed_for(alert_after, now) => {
            (Some(AlertState { is_failed: false, since, recovers_after: since }), Some(AlertKind::Failing))
        }
        (None, _) => (None, None),
    }
}

#[cfg(test)]
mod tests {
    use super::{AlertKind::*, HookStatus::Enabled, *};

    #[test]
    fn each_change_of_state_is_news_once() {
        let mut alert_state = None;
        let mut health = Health::default();
        let mut look = |status, health: &Health, seconds: i64| {
            let (after, news) = review(alert_state, status, health, Duration::from_secs(60), Timestamp(seconds * 1000));
            alert_state = after;
            news
        };
        health.failed(1, "down", Timestamp(0));
        assert_eq!([59, 60, 61].map(|seconds| look(Enabled, &health, seconds)), [None, Some(Failing), None]);
        for _ in 0..2 {
            assert_eq!([70, 71].map(|seconds| look(HookStatus::Failed, &health, seconds)), [Some(Failed), None]);
            health.restart();
            assert_eq!(look(Enabled, &health, 72), None);
        }
        health.note_success(1, false, Timestamp(80_000));
        health.failed(1, "down", Timestamp(81_000));
        assert_eq!([82, 83].map(|seconds| look(Enabled, &health, seconds)), [Some(Recovered), None]);
        assert_eq!(look(HookStatus::Disabled, &health, 500), None);
    }
}
