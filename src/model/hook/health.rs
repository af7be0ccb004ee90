//! The health of a hook's receiver. It decides when to wait, pause, retry early, or fail the hook.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::retry::RetryPolicy;
use crate::model::{
    delivery::outcome::MAX_RETRY_AFTER,
    ids::{EventId, IdRange},
    time::Timestamp,
};

const PAUSE_AFTER: u32 = 20;
const MAX_FALSE_ALARMS: u32 = 10;
const MAX_PROBE_GAP: Duration = Duration::from_secs(60);
/// A paused hook probes sooner when a new event arrives, because the receiver may accept that one.
const MAX_PROBE_GAP_WITH_NEW_EVENT: Duration = Duration::from_secs(8);

/// This is stored as JSON, so a new field needs a default that suits the hooks which are already stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Health {
    /// Increases whenever health is reset, so that answers to earlier requests can be ignored.
    #[serde(skip_serializing_if = "is_default")]
    pub epoch: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub last_success_on: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    pub last_error: Option<String>,
    /// Every attempt since this time has failed.
    #[serde(skip_serializing_if = "is_default")]
    pub failing_since: Option<Timestamp>,
    /// The hook was failing when it was restarted, and has had no success since.
    #[serde(skip_serializing_if = "is_default")]
    pub is_unproven: bool,
    /// Set while all those attempts were for this one event.
    #[serde(skip_serializing_if = "is_default")]
    only_failed_event: Option<EventId>,
    /// Set while paused: when the next probe is due.
    #[serde(skip_serializing_if = "is_default")]
    paused_until: Option<Timestamp>,
    /// The receiver has asked for no requests until this time.
    #[serde(skip_serializing_if = "is_default")]
    held_until: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    down_streak: u32,
    #[serde(skip_serializing_if = "is_default")]
    failed_probes: u32,
    /// Consecutive pauses after which only the probe succeeded. Bad events caused them, not an outage.
    #[serde(skip_serializing_if = "is_default")]
    false_alarms: u32,
    #[serde(skip_serializing_if = "is_default")]
    newest_taken: EventId,
    /// The range of deliveries that have found the receiver down since its last success.
    #[serde(skip_serializing_if = "is_default")]
    turned_away: Option<IdRange>,
    /// Those deliveries failed during an outage or a rate limit, so the next success gives each an early retry.
    #[serde(skip_serializing_if = "is_default")]
    owes_early_retries: bool,
    /// The retrying deliveries in this range have not had their early retry yet.
    #[serde(skip_serializing_if = "is_default")]
    pub early_retries: Option<IdRange>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Health {
    /// Resets a hook that is enabled again: it ends the pause and the failure clock, and retries waiting deliveries
    /// early.
    pub fn restart(&mut self) {
        *self = Self {
            epoch: self.epoch.wrapping_add(1),
            last_success_on: self.last_success_on,
            last_error: self.last_error.take(),
            is_unproven: self.is_unproven || self.failing_since.is_some(),
            early_retries: Some(IdRange::ALL),
            ..Self::default()
        };
    }

    /// Like `restart`, and also forgets everything that the old destination did.
    pub fn restart_at_new_destination(&mut self) {
        self.restart();
        self.last_success_on = None;
        self.last_error = None;
    }

    /// Like `restart`, for a receiver that has accepted a ping. A wait that it asked for still holds.
    pub fn recover(&mut self, now: Timestamp) {
        let held_until = self.held_until(now);
        self.restart();
        self.held_until = held_until;
        self.is_unproven = false;
        self.last_success_on = Some(now);
    }

    /// Takes a time in which nothing was sent off the failure clock. The new epoch makes a running worker adopt that.
    pub fn excuse(&mut self, time: Duration, now: Timestamp) {
        self.epoch = self.epoch.wrapping_add(1);
        self.failing_since = self.failing_since.map(|since| now.min(since + time));
    }

    pub fn plain_error(&self) -> &str {
        without_answer(self.last_error.as_deref().unwrap_or_default())
    }

    pub fn is_paused(&self) -> bool {
        self.paused_until.is_some()
    }

    pub fn held_until(&self, now: Timestamp) -> Option<Timestamp> {
        self.held_until.filter(|end| *end > now)
    }

    /// The latest time at which a paused or held hook sends its next request.
    pub fn resumes_on(&self, now: Timestamp) -> Option<Timestamp> {
        self.paused_until.max(self.held_until(now))
    }

    /// `has_new_event` is true if an event has arrived since the last probe.
    pub fn next_probe_on(&self, has_new_event: bool) -> Option<Timestamp> {
        let sooner_by =
            if has_new_event { self.probe_gap().saturating_sub(MAX_PROBE_GAP_WITH_NEW_EVENT) } else { Duration::ZERO };
        self.paused_until.map(|due_on| due_on - sooner_by)
    }

    fn probe_gap(&self) -> Duration {
        Duration::from_secs(1 << self.failed_probes.min(6)).min(MAX_PROBE_GAP)
    }

    /// Shortens any wait that is longer than its maximum, which happens when the clock steps back.
    pub fn bound_waits(&mut self, now: Timestamp) {
        self.paused_until = self.paused_until.min(Some(now + MAX_PROBE_GAP));
        self.held_until = self.held_until.min(Some(now + MAX_RETRY_AFTER));
        self.failing_since = self.failing_since.min(Some(now));
    }

    /// The receiver has accepted a later event. If this one keeps failing, the event is the cause, not an outage.
    pub fn has_accepted_later_event(&self, event: EventId) -> bool {
        self.newest_taken > event
    }

    /// Notes a success. Returns the range of deliveries that now get an early retry.
    pub fn note_success(&mut self, event: EventId, was_probe: bool, now: Timestamp) -> Option<IdRange> {
        let earned = match self.turned_away.take() {
            range @ Some(_) => range.filter(|_| self.owes_early_retries),
            // An earlier release stored this pause without a range.
            None => self.is_paused().then_some(IdRange::ALL),
        };
        let was_false_alarm = was_probe && self.is_paused();
        self.false_alarms = if was_false_alarm { MAX_FALSE_ALARMS.min(self.false_alarms + 1) } else { 0 };
        self.owes_early_retries = false;
        self.newest_taken = self.newest_taken.max(event);
        self.last_success_on = Some(now);
        self.failing_since = None;
        self.is_unproven = false;
        self.only_failed_event = None;
        self.held_until = self.held_until(now);
        self.end_pause();
        earned
    }

    pub fn failed(&mut self, event: EventId, error: &str, now: Timestamp) {
        let is_alone = self.failing_since.is_none() || self.only_failed_event == Some(event);
        self.only_failed_event = is_alone.then_some(event);
        self.last_error = Some(error.to_owned());
        self.failing_since.get_or_insert(now);
    }

    /// Whether a single bad event explains every failure since the last success.
    pub fn has_failed_with_one_event(&self) -> bool {
        self.only_failed_event.is_some()
    }

    /// Any answer ends a pause, even one that refuses the event.
    pub fn end_pause(&mut self) {
        self.down_streak = 0;
        self.failed_probes = 0;
        self.paused_until = None;
    }

    /// Each false alarm doubles the number of failures that cause a pause, so a long run of bad events needs only a few
    /// pauses.
    pub fn note_down(&mut self, event: EventId, now: Timestamp) {
        self.turned_away = Some(IdRange::only(event).joined(self.turned_away));
        self.down_streak = self.down_streak.saturating_add(1);
        if !self.is_paused() && self.down_streak >= PAUSE_AFTER << self.false_alarms.min(MAX_FALSE_ALARMS) {
            self.paused_until = Some(now + self.probe_gap());
            self.owes_early_retries = true;
        }
    }

    pub fn probe_failed(&mut self, now: Timestamp) {
        if self.is_paused() {
            self.failed_probes = self.failed_probes.saturating_add(1);
            self.paused_until = Some(now + self.probe_gap());
        }
    }

    /// Gives the event's delivery an early retry after the next success.
    pub fn owe_early_retry(&mut self, event: EventId) {
        self.turned_away = Some(IdRange::only(event).joined(self.turned_away));
        self.owes_early_retries = true;
    }

    /// The rest of a batch, up to this event, shares the fate of its first.
    pub fn turned_away_through(&mut self, event: EventId) {
        self.turned_away = self.turned_away.map(|range| IdRange::only(event).joined(Some(range)));
    }

    pub fn hold_until(&mut self, end: Timestamp) {
        self.held_until = self.held_until.max(Some(end));
    }

    pub fn has_failed_for(&self, duration: Duration, now: Timestamp) -> bool {
        self.failing_since.is_some_and(|since| since + duration <= now)
    }

    /// When a paused hook becomes `failed`.
    pub fn gives_up_on(&self, fail_after: Duration, retry: &RetryPolicy) -> Option<Timestamp> {
        self.paused_until.and(self.failing_since).map(|since| since + fail_after.max(retry.total()))
    }
}

/// Removes the receiver's own words from an error and keeps its status, for readers who may not see events or secrets.
pub fn without_answer(error: &str) -> &str {
    let end = error.find("HTTP ").and_then(|start| Some(start + error[start..].find(':')?));
    &error[..end.unwrap_or(error.len())]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::hook::profile::Profile;

    const START: Timestamp = Timestamp(0);

    fn fail(health: &mut Health, events: std::ops::RangeInclusive<EventId>) {
        for event in events {
            health.failed(event, "down", START);
            health.note_down(event, START);
        }
    }

    fn paused() -> Health {
        let mut health = Health::default();
        fail(&mut health, 1..=20);
        health
    }

    #[test]
    fn twenty_downs_in_a_row_pause_and_twice_as_many_after_a_false_alarm() {
        let mut health = Health::default();
        fail(&mut health, 1..=19);
        health.end_pause();
        fail(&mut health, 20..=38);
        assert!(!health.is_paused());
        fail(&mut health, 39..=39);
        assert_eq!(health.resumes_on(START), Some(Timestamp(1000)));

        assert_eq!(health.note_success(500, true, START), Some(IdRange { above: 0, through: 39 }));
        fail(&mut health, 40..=78);
        assert!(!health.is_paused());
        fail(&mut health, 79..=79);
        assert!(health.is_paused());
    }

    #[test]
    fn probes_double_to_a_minute_or_to_eight_seconds_while_events_arrive() {
        let mut health = paused();
        let gaps = [(); 7].map(|()| {
            health.probe_failed(START);
            [false, true].map(|has_new_event| health.next_probe_on(has_new_event).unwrap().unix_seconds())
        });
        assert_eq!(gaps, [[2, 2], [4, 4], [8, 8], [16, 8], [32, 8], [60, 8], [60, 8]]);
        health.end_pause();
        assert_eq!((health.is_paused(), health.failing_since), (false, Some(START)));
    }

    #[test]
    fn a_paused_hook_gives_up_after_the_longer_of_both_limits() {
        let end = |health: &Health, seconds| health.gives_up_on(Duration::from_secs(seconds), &Profile::Certn.retry());
        assert_eq!((end(&paused(), 60), end(&paused(), 700)), (Some(Timestamp(630_000)), Some(Timestamp(700_000))));
        let mut refusing = Health::default();
        refusing.failed(1, "refused", START);
        assert_eq!(end(&refusing, 60), None);
    }
}
