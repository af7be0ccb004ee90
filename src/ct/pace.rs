//! Finds the request rate and concurrency that one log accepts. Pure.

use std::time::{Duration, Instant};

const MAX_PARALLEL: f64 = 32.0;
/// At a high rate, this many refusals among the last 32 answers cause a slowdown. Fewer are the normal noise of a busy
/// log.
const REFUSAL_THRESHOLD: u32 = 4;
const SLOWDOWN: f64 = 1.15;
/// In seconds, as are the other intervals.
const MIN_INTERVAL: f64 = 0.0005;
const FIRST_INTERVAL: f64 = 0.01;
/// The interval shrinks by this share in each round trip, and the share doubles each time. So the rate stays under a
/// limit for a while, but still finds a much higher limit soon.
const FIRST_GROWTH: f64 = 0.001;
const TIMEOUTS: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(120));
const FIRST_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BACKOFF: Duration = Duration::from_secs(300);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

pub struct FetchPace {
    first_backoff: Duration,
    interval: f64,
    last_start: Instant,
    held_until: Instant,
    parallel: f64,
    has_failed: bool,
    /// Requests from before this time say nothing about the current rate.
    changed_at: Instant,
    clean_round_trips: f64,
    /// One bit for each answer, with the latest in the lowest bit.
    refusals: u32,
    failures_in_a_row: u32,
    /// The latency of the slower recent answers, in seconds.
    latency: f64,
    timeout: Duration,
}

impl FetchPace {
    pub fn new(poll: Duration, now: Instant) -> Self {
        Self {
            first_backoff: poll.min(Duration::from_secs(1)),
            interval: 0.0,
            last_start: now,
            held_until: now,
            parallel: 1.0,
            has_failed: false,
            changed_at: now,
            clean_round_trips: 0.0,
            refusals: 0,
            failures_in_a_row: 0,
            latency: 0.0,
            timeout: FIRST_TIMEOUT,
        }
    }

    pub fn next_start(&self) -> Instant {
        self.held_until.max(self.last_start + Duration::from_secs_f64(self.interval))
    }

    /// How many requests to have in flight. It is no more than the interval and the latency allow.
    pub fn parallel(&self) -> usize {
        let by_interval = if self.interval > 0.0 { (self.latency / self.interval + 0.9).ceil() } else { MAX_PARALLEL };
        self.parallel.min(by_interval) as usize
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// The wait after this many consecutive failures.
    pub fn backoff(&self, failure_count: u32) -> Duration {
        MAX_BACKOFF.min(self.first_backoff * (1 << failure_count.saturating_sub(1).min(20)))
    }

    pub fn hold(&mut self, time: Duration, now: Instant) {
        self.held_until = self.held_until.max(now + time.min(MAX_RETRY_AFTER));
    }

    pub fn started(&mut self, now: Instant) {
        self.last_start = now;
    }

    pub fn answered(&mut self, started: Instant, now: Instant) {
        self.refusals <<= 1;
        self.failures_in_a_row = 0;
        self.latency = (now - started).as_secs_f64().max(self.latency * 0.9);
        self.timeout = self.timeout.mul_f64(0.85).max(8 * (now - started)).clamp(TIMEOUTS.0, TIMEOUTS.1);
        if started < self.changed_at {
            return;
        }
        let round_trips = 1.0 / self.parallel() as f64;
        self.clean_round_trips += round_trips;
        let growth = (FIRST_GROWTH * self.clean_round_trips.exp2()).min(1.0);
        self.interval = Some(self.interval / (1.0 + growth * round_trips))
            .filter(|interval| *interval > MIN_INTERVAL)
            .unwrap_or(0.0);
        self.parallel = MAX_PARALLEL.min(self.parallel + if self.has_failed { 1.0 / self.parallel } else { 1.0 });
    }

    /// The log has asked for fewer requests.
    pub fn refused(&mut self, started: Instant, now: Instant) {
        self.refusals = self.refusals << 1 | 1;
        let is_noise = self.interval < FIRST_INTERVAL && self.refusals.count_ones() < REFUSAL_THRESHOLD;
        if started < self.changed_at || is_noise {
            return;
        }
        // If an even longer interval would be needed, the log is down rather than rate-limited.
        let longest = (10.0 * self.first_backoff.as_secs_f64()).max(2.0);
        if self.interval >= longest {
            return self.failed(started, now);
        }
        let present = self.interval.max(self.latency / self.parallel);
        let slower =
            if self.refusals & 0b111 == 0b111 { FIRST_INTERVAL.max(2.0 * present) } else { SLOWDOWN * present };
        (self.interval, self.clean_round_trips, self.changed_at) = (slower.min(longest), 0.0, now);
    }

    pub fn failed(&mut self, started: Instant, now: Instant) {
        if now - started >= self.timeout {
            self.timeout = TIMEOUTS.1.min(2 * self.timeout);
        }
        if started < self.changed_at {
            return;
        }
        (self.parallel, self.has_failed, self.changed_at) = ((self.parallel / 2.0).max(1.0), true, now);
        // The first failure is retried at once.
        if self.failures_in_a_row > 0 {
            self.hold(self.backoff(self.failures_in_a_row), now);
        }
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    /// Answers a second, and the share of requests refused, in a minute with a log that takes 100 ms and decides by the time.
    fn outcome(mut admits: impl FnMut(f64) -> bool) -> (f64, f64) {
        let start = Instant::now();
        let mut pace = FetchPace::new(Duration::from_secs(10), start);
        let mut under_way = Vec::new();
        let mut counts = [0.0; 2];
        for now in (0..60_000).map(|millis| start + Duration::from_millis(millis)) {
            for (started, is_admitted) in
                under_way.extract_if(.., |(started, _)| now - *started >= Duration::from_millis(100))
            {
                if is_admitted {
                    pace.answered(started, now)
                } else {
                    pace.refused(started, now)
                }
                counts[usize::from(is_admitted)] += 1.0;
            }
            while under_way.len() < pace.parallel() && pace.next_start() <= now {
                pace.started(now);
                under_way.push((now, admits((now - start).as_secs_f64())));
            }
        }
        (counts[1] / 60.0, counts[0] / (counts[0] + counts[1]))
    }

    #[test]
    fn a_limited_log_gives_most_of_what_it_allows_and_has_little_to_refuse() {
        for (limit, burst) in [(0.5, 1.0), (1.0, 1.0), (1.0, 10.0), (10.0, 1.0), (10.0, 20.0), (75.0, 75.0)] {
            let mut tokens = burst;
            let mut last = 0.0;
            let (rate, refused) = outcome(|time| {
                tokens = f64::min(burst, tokens + limit * (time - std::mem::replace(&mut last, time)));
                let is_admitted = tokens >= 1.0;
                tokens -= f64::from(is_admitted);
                is_admitted
            });
            assert!(rate > 0.65 * limit && refused < 0.4, "{limit} a second: {rate}, {refused}");
        }
    }

    #[test]
    fn a_log_that_counts_refused_requests_too_gives_over_half() {
        let mut last = -1.0;
        let (rate, _) = outcome(|time| time - std::mem::replace(&mut last, time) >= 1.0);
        assert!(rate > 0.6, "{rate}");
    }

    #[test]
    fn refusals_at_random_do_not_bring_it_to_a_crawl() {
        for (share, least) in [(0.02, 200.0), (0.1, 20.0), (0.2, 3.0)] {
            let mut rng = StdRng::seed_from_u64(1);
            let (rate, _) = outcome(|_| !rng.random_bool(share));
            assert!(rate > least, "{share}: {rate}");
        }
    }
}
