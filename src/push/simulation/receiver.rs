//! Model receivers: healthy, rate-limited, flaky or down.

use std::{collections::VecDeque, time::Duration};

use rand::{RngExt, rngs::SmallRng};

use crate::model::{
    delivery::outcome::{Answer, Outcome},
    ids::EventId,
};

const SECOND: Duration = Duration::from_secs(1);

/// The usual ways to enforce a number of requests a second.
#[derive(Clone, Copy, Debug)]
pub enum Limiter {
    FixedWindow,
    SlidingWindow,
    /// It holds this many seconds' worth of tokens, and at least one.
    Bucket(f64),
}

#[derive(Clone, Debug)]
pub enum Behaviour {
    Healthy,
    Always(Answer),
    /// Gives this answer to this share of requests, whatever they contain.
    Flaky(f64, Answer),
    /// It is down for the first half of each period.
    Flapping(Duration),
    /// A request with any of these events always gets this answer.
    Poisoned(Vec<EventId>, Answer),
    /// Answers 413 to a request with more events than this.
    TakesAtMost(usize),
    Limited {
        per_second: usize,
        limiter: Limiter,
        retry_after: Duration,
    },
}

#[derive(Clone, Debug)]
pub struct Receiver {
    pub behaviour: Behaviour,
    /// It answers within this time, and takes at least half of it.
    pub latency: Duration,
    recently_taken: VecDeque<Duration>,
    /// When the bucket will be full again.
    full_at: Duration,
}

impl Receiver {
    pub fn new(behaviour: Behaviour, latency: Duration) -> Self {
        Self { behaviour, latency, recently_taken: VecDeque::new(), full_at: Duration::ZERO }
    }

    pub fn answer(&mut self, events: &[EventId], at: Duration, rng: &mut SmallRng) -> Answer {
        let refusal = match self.behaviour {
            Behaviour::Healthy => None,
            Behaviour::Always(answer) => Some(answer),
            Behaviour::Flaky(share, answer) => rng.random_bool(share).then_some(answer),
            Behaviour::Flapping(period) => {
                (at.div_duration_f64(period).fract() < 0.5).then(|| Answer::of(Outcome::Unreachable))
            }
            Behaviour::Poisoned(ref bad, answer) => events.iter().any(|id| bad.contains(id)).then_some(answer),
            Behaviour::TakesAtMost(max) => (events.len() > max).then(|| Answer::of(Outcome::Refused)),
            Behaviour::Limited { per_second, limiter, retry_after } => {
                (!self.admits(per_second, limiter, at)).then(|| Answer { retry_after, ..Answer::of(Outcome::SlowDown) })
            }
        };
        refusal.unwrap_or(Answer::of(Outcome::Accepted))
    }

    fn admits(&mut self, per_second: usize, limiter: Limiter, at: Duration) -> bool {
        let window_start = match limiter {
            Limiter::FixedWindow => Duration::from_secs(at.as_secs()),
            Limiter::SlidingWindow => at.saturating_sub(SECOND),
            Limiter::Bucket(seconds) => {
                let token = SECOND / per_second as u32;
                let full_at = self.full_at.max(at) + token;
                let has_token = full_at <= at + SECOND.mul_f64(seconds).max(token);
                self.full_at = if has_token { full_at } else { self.full_at };
                return has_token;
            }
        };
        while self.recently_taken.pop_front_if(|taken_at| *taken_at < window_start).is_some() {}
        let has_room = self.recently_taken.len() < per_second;
        self.recently_taken.extend(has_room.then_some(at));
        has_room
    }
}
