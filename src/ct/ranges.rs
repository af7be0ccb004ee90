//! How many entries to ask a log for at a time. Pure.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::error::FetchErrorKind;

const FIRST_COUNT: i64 = 64;
const MAX_ENTRIES: i64 = 1024;
pub const MAX_BYTES: usize = 16 << 20;
const FIRST_BYTES_PER_ENTRY: usize = 4 << 10;
const QUICK: Duration = Duration::from_secs(2);
const ACCEPTABLE_TIME: Duration = Duration::from_secs(7);
const SLOW: Duration = Duration::from_secs(15);
/// A range size that was too slow is not used again for this long.
const SLOW_SIZE_COOLDOWN: Duration = Duration::from_secs(60);
const FAILURE_THRESHOLD: u32 = 3;
const PAGES_REMEMBERED: usize = 16;

pub struct RangeSize {
    /// The largest range that the log sends quickly enough.
    max: i64,
    /// The lengths of recent answers, from when the log first sent less than it was asked for.
    pages: VecDeque<i64>,
    asks: usize,
    /// The size of an entry on the wire.
    bytes_per_entry: usize,
    /// The largest range that has been answered since `max` last fell.
    proven: i64,
    failures_in_a_row: u32,
    /// Failures of ranges that were larger than `proven`.
    failed_attempts_at_more: u32,
    answered_at: Instant,
    cooldown_until: Instant,
}

impl RangeSize {
    pub fn new(now: Instant) -> Self {
        Self {
            max: FIRST_COUNT,
            pages: VecDeque::new(),
            asks: 0,
            bytes_per_entry: FIRST_BYTES_PER_ENTRY,
            proven: 0,
            failures_in_a_row: 0,
            failed_attempts_at_more: 0,
            answered_at: now,
            cooldown_until: now,
        }
    }

    pub fn expected_bytes(&self, entries: i64) -> usize {
        self.bytes_per_entry.saturating_mul(entries as usize)
    }

    fn page(&self) -> Option<i64> {
        self.pages.iter().copied().max()
    }

    /// Where a range from `start` ends. Parallel requests follow the log's own page boundaries. A single request asks
    /// for as much as the log will send.
    pub fn end(&mut self, start: i64, is_alone: bool, room_bytes: usize) -> i64 {
        let max = self.max.min((room_bytes.min(MAX_BYTES / 2) / self.bytes_per_entry).max(1) as i64);
        self.asks += 1;
        let is_known = self.pages.len() >= 4 && !self.asks.is_multiple_of(PAGES_REMEMBERED);
        match self.page().filter(|page| is_known && !is_alone && *page < max) {
            Some(page) => (start / page + 1) * page,
            None => start + max,
        }
    }

    pub fn answered(&mut self, asked: i64, got: i64, bytes: usize, took: Duration, now: Instant) {
        (self.failures_in_a_row, self.answered_at) = (0, now);
        self.bytes_per_entry = (bytes / got.max(1) as usize).max(self.bytes_per_entry / 2).max(1);
        if got < asked || self.page().is_some_and(|page| got >= page) {
            self.pages.push_front(got);
            self.pages.truncate(PAGES_REMEMBERED);
        }
        if asked > self.proven {
            (self.proven, self.failed_attempts_at_more) = (asked, 0);
        }
        if took > SLOW {
            self.shrink(got / 2);
        } else if took < ACCEPTABLE_TIME && got >= self.max && now >= self.cooldown_until {
            self.max = MAX_ENTRIES.min(self.max * if took < QUICK { 4 } else { 2 });
        }
    }

    pub fn failed(&mut self, kind: FetchErrorKind, asked: i64, started: Instant, now: Instant) {
        if kind == FetchErrorKind::TooLarge {
            self.bytes_per_entry = MAX_BYTES.min(2 * self.bytes_per_entry);
        }
        // A 503 that takes a while is a gateway's timeout rather than a rate limit.
        if kind == FetchErrorKind::LogStatus(429)
            || (kind == FetchErrorKind::LogStatus(503) && now - started < QUICK / 2)
        {
            return;
        }
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        self.failed_attempts_at_more += u32::from(asked > self.proven);
        // If other requests were answered meanwhile, the size was not the reason why this one was slow.
        let was_too_large = (kind == FetchErrorKind::TooSlow && self.answered_at < started)
            || self.failed_attempts_at_more >= FAILURE_THRESHOLD;
        if was_too_large {
            self.cooldown_until = now + SLOW_SIZE_COOLDOWN;
        }
        if was_too_large || self.failures_in_a_row >= FAILURE_THRESHOLD {
            self.shrink(asked / 4);
        }
    }

    fn shrink(&mut self, max: i64) {
        self.max = self.max.min(max).max(1);
        (self.proven, self.failed_attempts_at_more) = (self.proven.min(self.max), 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_side_by_side_become_the_logs_own_pages() {
        for page in [20, 32, 256, 1000] {
            let now = Instant::now();
            let mut size = RangeSize::new(now);
            let mut start = 12_345;
            let mut whole_pages = 0;
            for _ in 0..100 {
                let end = size.end(start, false, MAX_BYTES);
                let got = end.min((start / page + 1) * page) - start;
                size.answered(end - start, got, 1000 * got as usize, Duration::ZERO, now);
                whole_pages += i32::from(got == page && end - start == page);
                start += got;
            }
            assert!(whole_pages > 80, "{page}: {whole_pages}");
        }
    }

    #[test]
    fn ranges_shrink_under_a_gateways_timeouts_and_recover_on_a_distant_log() {
        let start = Instant::now();
        let mut size = RangeSize::new(start);
        let at = |seconds| start + Duration::from_secs(seconds);
        for second in 0..6 {
            let asked = size.end(0, true, MAX_BYTES);
            size.failed(FetchErrorKind::LogStatus(503), asked, at(3 * second), at(3 * second + 3));
        }
        assert_eq!(size.end(0, true, MAX_BYTES), 1);
        for second in 100..110 {
            let asked = size.end(0, true, MAX_BYTES);
            size.answered(asked, asked, 1000, Duration::from_secs(3), at(second));
        }
        assert_eq!(size.end(0, true, MAX_BYTES), MAX_ENTRIES);
    }

    #[test]
    fn a_range_that_was_too_slow_is_tried_again_only_after_a_while() {
        let start = Instant::now();
        let mut size = RangeSize::new(start);
        let at = |seconds| start + Duration::from_secs(seconds);
        size.failed(FetchErrorKind::TooSlow, 64, at(1), at(31));
        let mut after_answer_at = |seconds| {
            size.answered(16, 16, 16_000, Duration::ZERO, at(seconds));
            size.end(0, true, MAX_BYTES)
        };
        assert_eq!([32, 90, 91].map(&mut after_answer_at), [16, 16, 64]);
    }
}
