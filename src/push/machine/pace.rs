//! How fast: a hook's own rate limit, and below it the pace that its receiver turns out to take.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::model::ids::EventId;

const SECOND: Duration = Duration::from_secs(1);
/// Timers fire late by about this much; forgiving it keeps high rates reachable.
const TIMER_SLACK: Duration = Duration::from_millis(3);

/// Rates are in requests a second.
const LOWEST_FIRST_GUESS: f64 = 4.0;
const LOWEST_RATE: f64 = 0.1;
/// A slowdown goes to this share of what the receiver was seen to take.
const BACK_OFF: f64 = 0.8;
/// The rate grows by this share a second after a slowdown. The share doubles each second, so the rate lingers just
/// under the receiver's limit, and still finds a much higher one soon.
const FIRST_GROWTH: f64 = 0.005;
/// After this many seconds without a refusal, the share has reached its most, which is 1.
const SECONDS_TO_FULL_GROWTH: f64 = 7.65;
/// A refusal that stalls the hook for a second puts the next rise off by this many, since trying is dear.
const CAUTION: f64 = 3.0;
/// A receiver that has refused nothing for this long has no limit worth keeping.
const FORGET_AFTER: Duration = Duration::from_secs(60);
/// After this many slowdowns in a row that did not help, the refusals are not about pace, and the rate grows again
/// until they become far more common.
const MOST_FUTILE_SLOWDOWNS: u32 = 2;
/// A slowdown did not help if refusals go on below this share of a rate that the receiver has kept up.
const WELL_BELOW: f64 = 0.7;
/// Fewer answers than this show nothing.
const FEW: f64 = 4.0;

/// It outlives the hook's workers, so that going idle forgets nothing.
#[derive(Default)]
pub struct Pace {
    /// The epoch of the health that the receiver's pace was found under.
    epoch: u32,
    last_start: Option<Instant>,
    /// `None` while the receiver has refused nothing for a long time.
    limit: Option<Limit>,
    recent: RecentAnswers,
    suspects: Suspects,
}

struct Limit {
    rate: f64,
    /// How long, in seconds of sending, the receiver has taken this pace.
    clean_seconds: f64,
    slowed_at: Instant,
    forget_at: Instant,
    /// The most that it has taken a second, from one slowdown to the next.
    best_rate: f64,
    since_slowdown: Counts,
    evidence: Evidence,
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

    /// When health starts afresh, so does the search for the receiver's pace.
    pub fn belongs_to(&mut self, epoch: u32) {
        if epoch != self.epoch {
            *self = Self { epoch, last_start: self.last_start, ..Self::default() };
        }
    }

    pub fn taken(&mut self, now: Instant) {
        self.suspects.taken();
        self.recent.count(now).taken += 1.0;
        self.limit.take_if(|limit| limit.forget_at <= now);
        if let Some(limit) = &mut self.limit {
            limit.speed_up(self.recent.last_second(now).total());
        }
    }

    /// `stall` is how long this refusal keeps the whole hook from sending.
    pub fn refused(&mut self, event: EventId, stall: Duration, now: Instant) {
        if self.suspects.refused(event) && stall < SECOND {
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
            rate: (taken_per_second * BACK_OFF).max(LOWEST_FIRST_GUESS),
            clean_seconds: SECONDS_TO_FULL_GROWTH,
            slowed_at: now,
            forget_at: now + stall + FORGET_AFTER,
            best_rate: 0.0,
            since_slowdown: Counts::default(),
            evidence: Evidence::default(),
        }
    }

    fn speed_up(&mut self, answers_per_second: f64) {
        self.since_slowdown.taken += 1.0;
        // A rate that is not being used has not been proven.
        if self.rate < 3.0 * answers_per_second {
            let seconds = (1.0 / self.rate).min(1.0);
            self.rate *= 1.0 + FIRST_GROWTH * self.clean_seconds.exp2() * seconds;
            self.clean_seconds = (self.clean_seconds + seconds).min(SECONDS_TO_FULL_GROWTH);
        }
    }

    fn slow_down(&mut self, last_second: Counts, stall: Duration, now: Instant) {
        self.since_slowdown.refused += 1.0;
        self.forget_at = self.forget_at.max(now + stall + FORGET_AFTER);
        // The last slowdown needs time to show. And a receiver that takes nothing is down, not limited.
        if now < self.slowed_at + SECOND || self.since_slowdown.taken == 0.0 {
            return;
        }
        let counts = std::mem::take(&mut self.since_slowdown);
        let kept_up = counts.taken / now.duration_since(self.slowed_at).as_secs_f64();
        self.slowed_at = now;
        // Each stall keeps the next second's refusals few, so there the sign is how little got through in between.
        let stalls_at_once = stall >= SECOND && counts.taken < FEW;
        match &mut self.evidence {
            Evidence::Futile(usual) if !stalls_at_once && !counts.is_far_worse_than(*usual) => return,
            Evidence::Doubts(count, seen) if !stalls_at_once && self.rate < self.best_rate * WELL_BELOW => {
                seen.add(counts);
                *count += 1;
                if *count >= MOST_FUTILE_SLOWDOWNS {
                    self.evidence = Evidence::Futile(*seen);
                    self.rate = self.best_rate.max(LOWEST_FIRST_GUESS);
                    self.clean_seconds = SECONDS_TO_FULL_GROWTH;
                    return;
                }
            }
            // It has a limit after all, and what it took before may be out of reach now.
            Evidence::Futile(_) => {
                self.evidence = Evidence::default();
                self.best_rate = 0.0;
            }
            Evidence::Doubts(..) => self.evidence = Evidence::default(),
        }
        self.best_rate = self.best_rate.max(kept_up);
        // At a few requests a second, one second's count easily falls short.
        let ceiling = (last_second.taken + 0.5).clamp(self.rate / 2.0, self.rate);
        self.rate = (ceiling * BACK_OFF).max(LOWEST_RATE);
        self.clean_seconds = -CAUTION * stall.as_secs_f64().min(10.0);
    }
}

/// Whether slowing down helps.
enum Evidence {
    /// So many slowdowns in a row have not, with these answers in between.
    Doubts(u32, Counts),
    /// The receiver refuses events at any pace, about as often as in these answers.
    Futile(Counts),
}

impl Default for Evidence {
    fn default() -> Self {
        Self::Doubts(0, Counts::default())
    }
}

/// The last few events that were refused. If the same ones are refused again and again, no pace would help them.
#[derive(Default)]
struct Suspects {
    events: VecDeque<EventId>,
    taken_in_a_row: usize,
}

impl Suspects {
    const MOST: usize = 8;

    fn taken(&mut self) {
        self.taken_in_a_row += 1;
        if self.taken_in_a_row >= Self::MOST {
            self.events.clear();
        }
    }

    /// Returns whether the event was a suspect already.
    fn refused(&mut self, event: EventId) -> bool {
        self.taken_in_a_row = 0;
        if self.events.contains(&event) {
            return true;
        }
        if self.events.len() == Self::MOST {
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

    /// Less than half as many were taken as usual, and enough were expected for that not to be chance.
    fn is_far_worse_than(self, usual: Self) -> bool {
        let expected = self.total() * usual.taken / usual.total();
        expected >= 2.0 * FEW && self.taken < expected / 2.0
    }
}

/// The answers of the last second, from the counts of this second and the one before.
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
