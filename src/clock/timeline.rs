//! What a database remembers of the clock, and what follows from it for event ids and for the purge. Pure.
//!
//! Nothing tells a restored copy from a restart, or a wrong clock from downtime. So every start moves ids ahead by the time
//! that has passed, and every large step of the clock is doubted until hooklog has run for a day.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::{
    ids::{EVENT_ID_LIMIT, EventId},
    time::Timestamp,
};

/// No log takes events this fast. At this rate, ids last for more than a thousand years.
pub const IDS_PER_MILLI: i64 = 100;
/// A smaller change between two readings is time that has passed, or a correction that harms nothing.
pub const LARGE_STEP: Duration = Duration::from_mins(5);
/// How long hooklog must have run before it believes a large step.
pub const DOUBT_TIME: Duration = Duration::from_hours(24);
/// One step uses up at most this much time's ids, however wrong the clock is.
const MAX_STEP_COUNTED: Duration = Duration::from_hours(5 * 365 * 24);
const MAX_STEPS_KEPT: usize = 32;
/// Leaves the upper half of the ids to events.
const MAX_FLOOR: EventId = EVENT_ID_LIMIT / 2;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct DoubtedStep {
    size: Duration,
    /// It is believed once `run_time` has reached this.
    doubted_until: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Timeline {
    /// The last reading of the clock, in Unix milliseconds.
    clock: i64,
    run_time: Duration,
    /// The doubted steps forwards, oldest first. hooklog follows them, but no event expires on their account.
    steps_ahead: Vec<DoubtedStep>,
    /// The doubted steps backwards, added up. hooklog does not follow them, or its new events would expire too soon.
    step_back: Option<DoubtedStep>,
    /// Grows with time. No copy of this database has given out a higher id.
    id_ceiling: EventId,
}

impl Timeline {
    pub fn new(clock: Timestamp, id_ceiling: EventId) -> Self {
        Self { clock: clock.0, run_time: Duration::ZERO, steps_ahead: Vec::new(), step_back: None, id_ceiling }
    }

    /// How far hooklog's time is ahead of the clock.
    pub fn lead(&self) -> Duration {
        self.step_back.map_or(Duration::ZERO, |step| step.size)
    }

    /// Follows the clock at once, however far back it went.
    pub fn believe_step_back(&mut self) {
        self.step_back = None;
    }

    /// How much of the time that seems to have passed may yet be taken back.
    pub fn doubted(&self) -> Duration {
        self.steps_ahead.iter().map(|step| step.size).sum()
    }

    /// hooklog's time at the last reading.
    pub fn time(&self) -> Timestamp {
        Timestamp(self.clock) + self.lead()
    }

    /// The id after which every log goes on, given the highest that this copy knows of.
    pub fn floor(&mut self, highest_id: EventId) -> EventId {
        self.id_ceiling = self.id_ceiling.min(MAX_FLOOR).max(highest_id);
        self.id_ceiling
    }

    /// Takes a reading after a time in which the database was not in use, or was another copy.
    pub fn start(&mut self, clock: Timestamp) {
        match Timestamp(self.clock).since(clock) {
            Duration::ZERO => {}
            behind if behind <= LARGE_STEP => self.skip_unknown_time(clock, LARGE_STEP),
            _ => self.skip_unknown_time(clock, DOUBT_TIME),
        }
        self.read(clock);
    }

    /// Takes a reading while hooklog runs.
    pub fn run_until(&mut self, clock: Timestamp) {
        let passed = clock.since(Timestamp(self.clock));
        if passed <= LARGE_STEP {
            self.run_time += passed;
        }
        self.read(clock);
        self.steps_ahead.retain(|step| step.doubted_until > self.run_time);
        self.step_back.take_if(|step| step.doubted_until <= self.run_time);
    }

    fn read(&mut self, clock: Timestamp) {
        let ahead = clock.since(Timestamp(self.clock));
        let behind = Timestamp(self.clock).since(clock);
        if behind.is_zero() {
            self.clock = clock.0;
            self.go_ahead(ahead);
        } else if behind > LARGE_STEP {
            self.clock = clock.0;
            self.go_back(behind);
        }
    }

    fn go_ahead(&mut self, size: Duration) {
        let undone = self.step_back.take_if(|back| size > LARGE_STEP && size + LARGE_STEP >= back.size);
        let size = size.saturating_sub(undone.map_or(Duration::ZERO, |back| back.size));
        if size > MAX_STEP_COUNTED {
            self.skip_unknown_time(Timestamp(self.clock), DOUBT_TIME);
        }
        self.skip_ids(size.min(MAX_STEP_COUNTED));
        if size > LARGE_STEP {
            let merged = if self.steps_ahead.len() == MAX_STEPS_KEPT { self.steps_ahead.pop() } else { None };
            self.steps_ahead.push(self.step(size + merged.map_or(Duration::ZERO, |step| step.size)));
        }
    }

    fn go_back(&mut self, mut size: Duration) {
        if size > self.doubted() + LARGE_STEP {
            self.step_back = Some(self.step(self.lead() + size));
            return;
        }
        for step in self.steps_ahead.iter_mut().rev() {
            let undone = size.min(step.size);
            step.size -= undone;
            size -= undone;
        }
        self.steps_ahead.retain(|step| !step.size.is_zero());
    }

    fn step(&self, size: Duration) -> DoubtedStep {
        DoubtedStep { size, doubted_until: self.run_time + DOUBT_TIME }
    }

    /// The clock does not say how much time has passed. The remainder keeps two starts of one copy apart.
    fn skip_unknown_time(&mut self, clock: Timestamp, guess: Duration) {
        self.skip_ids(guess + Duration::from_millis(clock.0.unsigned_abs() % guess.as_millis() as u64));
    }

    fn skip_ids(&mut self, time: Duration) {
        self.id_ceiling += time.as_millis() as i64 * IDS_PER_MILLI;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const START: Timestamp = Timestamp(1_800_000_000_000);
    const MINUTE: Duration = Duration::from_mins(1);
    const YEAR: Duration = Duration::from_hours(365 * 24);

    fn run_for(timeline: &mut Timeline, time: Duration) {
        for _ in 0..time.as_secs() / 60 {
            timeline.run_until(Timestamp(timeline.clock) + MINUTE);
        }
    }

    #[test]
    fn each_step_ahead_is_believed_after_its_own_day_of_running() {
        let mut timeline = Timeline::new(START, 0);
        timeline.start(START + DOUBT_TIME * 3);
        run_for(&mut timeline, DOUBT_TIME - MINUTE);
        timeline.start(timeline.time() + YEAR);
        assert_eq!(timeline.doubted(), DOUBT_TIME * 3 + YEAR);
        run_for(&mut timeline, MINUTE);
        assert_eq!(timeline.doubted(), YEAR);
        run_for(&mut timeline, DOUBT_TIME - MINUTE);
        assert_eq!(timeline.doubted(), Duration::ZERO);
    }

    #[test]
    fn a_clock_that_comes_back_is_followed_at_once() {
        for wrong in [START + YEAR, START - YEAR, Timestamp(0)] {
            let mut timeline = Timeline::new(START, 0);
            timeline.start(wrong);
            run_for(&mut timeline, MINUTE);
            assert_eq!(timeline.time() - timeline.doubted(), START + MINUTE);
            timeline.start(START + MINUTE * 2);
            assert_eq!(timeline.time(), START + MINUTE * 2);
            assert!(timeline.doubted() <= MINUTE);
        }
    }

    #[test]
    fn a_step_back_is_followed_after_a_day() {
        let mut timeline = Timeline::new(START, 0);
        timeline.run_until(START - YEAR);
        run_for(&mut timeline, DOUBT_TIME - MINUTE);
        assert_eq!(timeline.time(), START + DOUBT_TIME - MINUTE);
        run_for(&mut timeline, MINUTE);
        assert_eq!(timeline.time(), START - YEAR + DOUBT_TIME);
    }

    #[test]
    fn wrong_clocks_use_up_few_ids() {
        let years_of_ids = |wrong: Timestamp, starts: usize| {
            let mut timeline = Timeline::new(START, 0);
            for _ in 0..starts {
                timeline.start(wrong);
                timeline.start(START);
            }
            timeline.floor(0) / IDS_PER_MILLI / YEAR.as_millis() as i64
        };
        assert_eq!(years_of_ids(START + YEAR * 7000, 1), 5);
        assert_eq!(years_of_ids(Timestamp(0), 100), 0);
        assert!(years_of_ids(START + YEAR * 7000, 10_000) < 1500);
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn any_earlier_copy_starts_above_every_id_that_was_given_out(
            lives in prop::collection::vec((any::<prop::sample::Index>(), 1..10_000_000_000u64, 0..400_000u64), 1..30),
        ) {
            let mut copies = vec![Timeline::new(START, 0)];
            let mut clock = START;
            let mut highest = 0;
            for (copy, downtime, uptime) in lives {
                let mut timeline = copy.get(&copies).clone();
                clock = clock + Duration::from_millis(downtime);
                timeline.start(clock);
                let floor = timeline.floor(0);
                prop_assert!(floor > highest);
                highest = floor + uptime as i64 * IDS_PER_MILLI;
                clock = clock + Duration::from_millis(uptime);
                timeline.run_until(clock);
                copies.push(timeline);
            }
        }
    }
}
