//! Logging of faults that repeat. An outage fails every request; it should not fill the log as well.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::model::error::{Code, Error};

const QUIET_PERIOD: Duration = Duration::from_secs(30);

/// For each kind of fault: when it was last logged, and how often it has occurred since.
static RECENT: Mutex<Vec<(Code, Instant, u64)>> = Mutex::new(Vec::new());

pub fn report(doing: &str, error: &Error) {
    let mut recent = RECENT.lock();
    let repeats = match recent.iter_mut().find(|(code, ..)| *code == error.code) {
        Some((_, logged, repeats)) if logged.elapsed() < QUIET_PERIOD => return *repeats += 1,
        Some((_, logged, repeats)) => {
            *logged = Instant::now();
            std::mem::take(repeats)
        }
        None => {
            recent.push((error.code, Instant::now(), 0));
            0
        }
    };
    drop(recent);
    tracing::error!(cause = error.to_string(), repeats, "cannot {doing}");
}
