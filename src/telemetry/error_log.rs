//! Logs errors with a rate limit. An outage fails every request, and should not also fill the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::model::error::Error;

const QUIET_PERIOD: Duration = Duration::from_secs(30);
/// Beyond this many causes, new ones share one entry. Some causes differ every time, because their text has an id.
const MAX_CAUSES: usize = 64;

static RECENT: Mutex<RecentErrors> = Mutex::new(RecentErrors(Vec::new()));

pub fn report(doing: &str, error: &Error) {
    let cause = error.to_string();
    let repeats = RECENT.lock().note(&cause, Instant::now());
    if let Some(repeats) = repeats {
        tracing::error!(cause, repeats, "cannot {doing}");
    }
}

struct RecentError {
    cause: String,
    logged_at: Instant,
    repeats: u64,
}

struct RecentErrors(Vec<RecentError>);

impl RecentErrors {
    /// If the error should be logged now, returns how many repeats were suppressed since it was last logged.
    fn note(&mut self, cause: &str, now: Instant) -> Option<u64> {
        let is_due = |error: &RecentError| now >= error.logged_at + QUIET_PERIOD;
        if self.0.len() >= MAX_CAUSES {
            self.0.retain(|error| error.cause == cause || !is_due(error));
        }
        let is_full = self.0.len() >= MAX_CAUSES;
        let known = self.0.iter().position(|error| error.cause == cause).or(is_full.then_some(MAX_CAUSES - 1));
        let Some(index) = known else {
            self.0.push(RecentError { cause: cause.to_owned(), logged_at: now, repeats: 0 });
            return Some(0);
        };
        let error = &mut self.0[index];
        if !is_due(error) {
            error.repeats += 1;
            return None;
        }
        error.logged_at = now;
        Some(std::mem::take(&mut error.repeats))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cause_is_logged_once_in_a_while_and_their_number_is_bounded() {
        let mut recent = RecentErrors(Vec::new());
        let start = Instant::now();
        let logged = ["full", "locked", "full", "locked", "full"].map(|cause| recent.note(cause, start));
        assert_eq!(logged, [Some(0), Some(0), None, None, None]);
        assert_eq!(recent.note("full", start + QUIET_PERIOD), Some(2));

        let later = start + QUIET_PERIOD * 2;
        assert_eq!((0..1000).filter_map(|id| recent.note(&id.to_string(), later)).count(), MAX_CAUSES);
        assert_eq!(recent.note("new", later + QUIET_PERIOD), Some(0));
    }
}
