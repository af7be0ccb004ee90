//! Decides how fast a hook sends: at most its own rate limit, and below that the rate that its receiver turns out to
//! accept.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::model::ids::EventId;

const SECOND: Duration = Duration::from_secs(1);
/// Timers fire late by about this much. Allowing for that keeps high rates reachable.
const TIMER_SLACK: Duration = Duration::from_millis(3);

/// Rates are in requests a second.
const MIN_FIRST_GUESS: f64 = 4.0;
const MIN_RATE: f64 = 0.1;
/// A slowdown lowers the rate to this share of what the receiver accepted.
const BACK_OFF: f64 = 0.8;
/// After a slowdown, the rate grows by this share each second, and the share doubles each second. So the rate stays
/// just under the receiver's limit for a while, but still finds a much higher limit soon.
const FIRST_GROWTH: f64 = 0.005;
/// After this many seconds without a refusal, that share reaches its maximum of 1.
const SECONDS_TO_FULL_GROWTH: f64 = 7.65;
/// For each second that a refusal stalls the hook, the next increase is delayed by this many seconds.
const STALL_PENALTY: f64 = 3.0;
/// The limit is dropped when the receiver has refused nothing for this long.
const FORGET_AFTER: Duration = Duration::from_secs(60);
/// After this many consecutive slowdowns that did not help, the refusals are not caused by the rate. The rate then
/// grows again, until refusals become far more common.
const MAX_FUTILE_SLOWDOWNS: u32 = 2;
/// A slowdown did not help if refusals go on below this share of a rate that the receiver has kept up.
const WELL_BELOW: f64 = 0.7;
/// Fewer answers than this are too few to judge by.
const MIN_SAMPLE_SIZE: f64 = 4.0;

/// This outlives the hook's workers, so that the rate is remembered while the hook is idle.
#[derive(Default)]
pub struct Pace {
    /// The health epoch in which this rate was found.
    epoch: u32,
    last_start: Option<Instant>,
    /// `None` while the receiver has refused nothing for a long time.
    limit: Option<Limit>,
    recent: RecentAnswers,
    recently_refused: RecentlyRefused,
    /// Set once the receiver has found a batch too large.
    pub max_batch_bytes: Option<usize>,
}

struct Limit {
    rate: f64,
    /// For how many seconds of sending the receiver has accepted this rate.
    clean_seconds: f64,
    slowed_at: Instant,
    forget_at: Instant,
    /// The highest rate that the receiver has sustained between two slowdowns.
    best_rate: f64,
    since_slowdown: Counts,
    slowdown_effect: SlowdownEffect,
}

impl Pace {
    /// When the next request may start, given the hook's `rateLimit`.
    pub fn next_start(&self, rate_limit: Option<f64>) -> Option<Instant> {
        let found = self.limit.as_ref().map(|limit| limit.rate);
        let rate = rate_limit.into_iter().chain(found).reduce(f64::min)?;
        Some(self.last_start? + Duration::from_secs_f64(1.0 / rate))
    }

    /// Requests are spaced evenly, without bursts.
    pub fn started(&mut self, rate_limit: Option<f64>, now: Instant) {
        let on_time = self.next_start(rate_limit).filter(|planned| *planned + TIMER_SLACK > now);
        self.last_start = Some(on_time.unwrap_or(now));
    }

    /// Forgets the receiver's rate if health has been reset since it was found.
    pub fn belongs_to(&mut self, epoch: u32) {
        if epoch != self.epoch {
            *self = Self { epoch, last_start: self.last_start, ..Self::default() };
        }
    }

    pub fn taken(&mut self, now: Instant) {
        self.recently_refused.taken();
        self.recent.count(now).taken += 1.0;
        self.limit.take_if(|limit| limit.forget_at <= now);
        if let Some(limit) = &mut self.limit {
            limit.speed_up(self.recent.last_second(now).total());
        }
    }

    /// `stall` is how long this refusal keeps the whole hook from sending.
    pub fn refused(&mut self, event: EventId, stall: Duration, now: Instant) {
        if self.recently_refused.refused(event) && stall < SECOND {
            return;
        }
        self.recent.count(now).refused += 1.0;
        let recent = self.recent.last_second(now);
        match self.limit.as_mut().filter(|limit| now < limit.forget_at) {
            Some(limit) => limit.slow_down(recent, stall, now),
            None => self.limit = Some(Limit::first_guess(recent.taken, stall, now)),
        }
    }
}

impl Limit {
    /// One refusal says little, so the rate starts low and grows at full speed until the next.
    fn first_guess(taken_per_second: f64, stall: Duration, now: Instant) -> Self {
        Self {
            rate: (taken_per_second * BACK_OFF).max(MIN_FIRST_GUESS),
            clean_seconds: SECONDS_TO_FULL_GROWTH,
            slowed_at: now,
            forget_at: now + stall + FORGET_AFTER,
            best_rate: 0.0,
            since_slowdown: Counts::default(),
            slowdown_effect: SlowdownEffect::default(),
        }
    }

    fn speed_up(&mut self, answers_per_second: f64) {
        self.since_slowdown.taken += 1.0;
        // The rate only grows while it is being used, since an unused rate is unproven.
        if self.rate < 3.0 * answers_per_second {
            let seconds = (1.0 / self.rate).min(1.0);
            self.rate *= 1.0 + FIRST_GROWTH * self.clean_seconds.exp2() * seconds;
            self.clean_seconds = (self.clean_seconds + seconds).min(SECONDS_TO_FULL_GROWTH);
        }
    }

    fn slow_down(&mut self, last_second: Counts, stall: Duration, now: Instant) {
        self.since_slowdown.refused += 1.0;
        self.forget_at = self.forget_at.max(now + stall + FORGET_AFTER);
        // The last slowdown needs time to take effect. Also, a receiver that accepts nothing is down, not rate-limited.
        if now < self.slowed_at + SECOND || self.since_slowdown.taken == 0.0 {
            return;
        }
        let counts = std::mem::take(&mut self.since_slowdown);
        let kept_up = counts.taken / now.duration_since(self.slowed_at).as_secs_f64();
        self.slowed_at = now;
        // A stall keeps the number of refusals low, so in that case we look at how little was accepted between stalls.
        let stalls_at_once = stall >= SECOND && counts.taken < MIN_SAMPLE_SIZE;
        match &mut self.slowdown_effect {
            SlowdownEffect::NoEffect(usual) if !stalls_at_once && !counts.is_far_worse_than(*usual) => return,
            SlowdownEffect::Uncertain(count, seen) if !stalls_at_once && self.rate < self.best_rate * WELL_BELOW => {
                seen.add(counts);
                *count += 1;
                if *count >= MAX_FUTILE_SLOWDOWNS {
                    self.slowdown_effect = SlowdownEffect::NoEffect(*seen);
                    self.rate = self.best_rate.max(MIN_FIRST_GUESS);
                    self.clean_seconds = SECONDS_TO_FULL_GROWTH;
                    return;
                }
            }
            // The receiver has a rate limit after all, and its earlier best rate may no longer be reachable.
            SlowdownEffect::NoEffect(_) => {
                self.slowdown_effect = SlowdownEffect::default();
                self.best_rate = 0.0;
            }
            SlowdownEffect::Uncertain(..) => self.slowdown_effect = SlowdownEffect::default(),
        }
        self.best_rate = self.best_rate.max(kept_up);
        // At a few requests a second, one second's count easily falls short.
        let ceiling = (last_second.taken + 0.5).clamp(self.rate / 2.0, self.rate);
        self.rate = (ceiling * BACK_OFF).max(MIN_RATE);
        self.clean_seconds = -STALL_PENALTY * stall.as_secs_f64().min(10.0);
    }
}

/// Whether slowing down helps.
enum SlowdownEffect {
    /// This many consecutive slowdowns have not helped. The counts are the answers in between.
    Uncertain(u32, Counts),
    /// The receiver refuses events at any rate, about as often as in these counts.
    NoEffect(Counts),
}

impl Default for SlowdownEffect {
    fn default() -> Self {
        Self::Uncertain(0, Counts::default())
    }
}

/// The last few events that were refused. If the same ones are refused again and again, a lower rate will not help.
#[derive(Default)]
struct RecentlyRefused {
    events: VecDeque<EventId>,
    taken_in_a_row: usize,
}

impl RecentlyRefused {
    const MAX_LEN: usize = 8;

    fn taken(&mut self) {
        self.taken_in_a_row += 1;
        if self.taken_in_a_row >= Self::MAX_LEN {
            self.events.clear();
        }
    }

    /// Returns whether the event had been refused before.
    fn refused(&mut self, event: EventId) -> bool {
        self.taken_in_a_row = 0;
        if self.events.contains(&event) {
            return true;
        }
        if self.events.len() == Self::MAX_LEN {
            self.events.pop_front();
        }
        self.events.push_back(event);
        false
    }
}

#[derive(Clone, Copy, Default)]
struct Counts {
    taken: f64,
    refused: f64,
}

impl Counts {
    fn add(&mut self, other: Self) {
        self.taken += other.taken;
        self.refused += other.refused;
    }

    fn total(self) -> f64 {
        self.taken + self.refused
    }

    /// Whether fewer than half as many were accepted as usual, in a sample that is large enough to rule out chance.
    fn is_far_worse_than(self, usual: Self) -> bool {
        let expected = self.total() * usual.taken / usual.total();
        expected >= 2.0 * MIN_SAMPLE_SIZE && self.taken < expected / 2.0
    }
}

/// Estimates the answers of the last second, from the counts of this second and the one before.
#[derive(Default)]
struct RecentAnswers {
    second_began: Option<Instant>,
    current: Counts,
    previous: Counts,
}

impl RecentAnswers {
    fn count(&mut self, now: Instant) -> &mut Counts {
        match self.second_began {
            Some(began) if now < began + SECOND => {}
            Some(began) if now < began + 2 * SECOND => {
                self.previous = std::mem::take(&mut self.current);
                self.second_began = Some(began + SECOND);
            }
            _ => *self = Self { second_began: Some(now), ..Self::default() },
        }
        &mut self.current
    }

    /// Call `count` first.
    fn last_second(&self, now: Instant) -> Counts {
        let overlap = self.second_began.map_or(0.0, |began| 1.0 - now.duration_since(began).as_secs_f64());
        Counts {
            taken: self.current.taken + self.previous.taken * overlap,
            refused: self.current.refused + self.previous.refused * overlap,
        }
    }
}
