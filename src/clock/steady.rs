//! Tells a brief jump of the wall clock from a lasting step. Pure.

use std::time::{Duration, Instant};

use crate::model::time::Timestamp;

/// Smaller corrections are followed at once.
const TOLERANCE: Duration = Duration::from_secs(2);
/// A larger step is followed when it has lasted this long.
pub const STEP_CONFIRMATION_TIME: Duration = Duration::from_secs(30);

/// The wall clock and the monotonic clock at one moment.
#[derive(Clone, Copy)]
pub struct Reading {
    pub wall: Timestamp,
    pub instant: Instant,
}

impl Reading {
    /// What the wall clock would show at `later` if it did not jump.
    pub fn expected_at(self, later: Self) -> Timestamp {
        self.wall + later.instant.saturating_duration_since(self.instant)
    }

    pub fn agrees_with(self, later: Self) -> bool {
        Duration::from_millis(self.expected_at(later).0.abs_diff(later.wall.0)) <= TOLERANCE
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Noticed,
    Followed,
}

/// Follows the wall clock, but runs on the monotonic clock until a jump is confirmed. Pure.
pub struct SteadyClock {
    trusted: Reading,
    /// The first reading after a step that is not confirmed yet.
    unconfirmed_step: Option<Reading>,
}

impl SteadyClock {
    pub fn new(reading: Reading) -> Self {
        Self { trusted: reading, unconfirmed_step: None }
    }

    pub fn read(&mut self, reading: Reading) -> (Timestamp, Option<Step>) {
        if self.trusted.agrees_with(reading) {
            self.trusted = reading;
            self.unconfirmed_step = None;
            return (reading.wall, None);
        }
        let is_news = self.unconfirmed_step.is_none();
        let unconfirmed_step = self.unconfirmed_step.filter(|step| step.agrees_with(reading)).unwrap_or(reading);
        if reading.instant.saturating_duration_since(unconfirmed_step.instant) >= STEP_CONFIRMATION_TIME {
            *self = Self::new(reading);
            return (reading.wall, Some(Step::Followed));
        }
        self.unconfirmed_step = Some(unconfirmed_step);
        (self.trusted.expected_at(reading), is_news.then_some(Step::Noticed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MONTH: i64 = 30 * 86_400;

    /// Reads the clock each second for 100 s. Gives how far it was from the true time, and the steps that it reported.
    fn errors(wall_error_at: impl Fn(i64) -> i64) -> (Vec<i64>, Vec<(i64, Step)>) {
        let start = Instant::now();
        let epoch = 1_800_000_000;
        let reading = |second: i64| Reading {
            wall: Timestamp((epoch + second + wall_error_at(second)) * 1000),
            instant: start + Duration::from_secs(second as u64),
        };
        let mut clock = SteadyClock::new(reading(0));
        let mut errors = Vec::new();
        let mut steps = Vec::new();
        for second in 0..100 {
            let (time, step) = clock.read(reading(second));
            errors.push(time.unix_seconds() - epoch - second);
            steps.extend(step.map(|step| (second, step)));
        }
        (errors, steps)
    }

    #[test]
    fn a_passing_jump_is_noticed_once_and_ignored() {
        for jump in [MONTH, -MONTH, 3] {
            let (errors, steps) = errors(|second| if (10..39).contains(&second) { jump } else { 0 });
            assert_eq!((errors, steps), (vec![0; 100], vec![(10, Step::Noticed)]));
        }
    }

    #[test]
    fn a_step_that_stays_is_followed_and_a_wandering_clock_is_not() {
        for step in [MONTH, -MONTH] {
            let (errors, steps) = errors(|second| if second >= 10 { step } else { 0 });
            assert_eq!(steps, [(10, Step::Noticed), (40, Step::Followed)]);
            assert_eq!((errors[39], errors[40], errors[99]), (0, step, step));
        }
        assert_eq!(errors(|second| second / 20 * MONTH), (vec![0; 100], vec![(20, Step::Noticed)]));
        assert_eq!(errors(|second| second / 10).0[99], 9, "small corrections are followed at once");
    }
}
