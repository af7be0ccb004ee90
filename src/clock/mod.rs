//! The time that is used for timestamps, expiry and schedules. It is the wall clock, with brief jumps filtered out.

pub mod steady;

use std::{
    sync::LazyLock,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use tokio::sync::watch;

use self::steady::{Reading, STEP_CONFIRMATION_TIME, SteadyClock, Step};
use crate::model::time::Timestamp;

/// The clock, and its last reading.
static CLOCK: Mutex<Option<(SteadyClock, Reading)>> = Mutex::new(None);
static JUMPS: LazyLock<watch::Sender<()>> = LazyLock::new(Default::default);

/// The system's unfiltered time, for values that another machine compares with its own clock, such as in a signature.
pub fn wall() -> Timestamp {
    SystemTime::now().into()
}

pub fn now() -> Timestamp {
    read().0
}

/// Signals whenever the wall clock jumps in either direction, and whenever a step is followed.
pub fn jumps() -> watch::Receiver<()> {
    JUMPS.subscribe()
}

/// The time, and how many steps have been followed.
fn read() -> (Timestamp, u64) {
    let mut guard = CLOCK.lock();
    let reading = Reading { wall: wall(), instant: Instant::now() };
    let (clock, previous) = guard.get_or_insert_with(|| (SteadyClock::new(reading), reading));
    let previous = std::mem::replace(previous, reading);
    let (time, step) = clock.read(reading);
    let (steps_followed, has_jumped) = (clock.steps_followed, !previous.agrees_with(reading));
    drop(guard);
    if has_jumped || step.is_some() {
        JUMPS.send_replace(());
    }
    match step {
        Some(Step::Noticed) => tracing::warn!(
            from = %time,
            to = %reading.wall,
            "the system clock has jumped; hooklog keeps its own time, and follows if the step lasts {STEP_CONFIRMATION_TIME:?}"
        ),
        Some(Step::Followed) => tracing::info!(%time, "now following the system time again"),
        None => {}
    }
    (time, steps_followed)
}

/// Reads the clock regularly, so that jumps are noticed. Calls `on_step` after each step that was followed.
pub async fn watch(on_step: impl Fn()) {
    let mut seen = 0;
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let (_, steps_followed) = read();
        if steps_followed > seen {
            seen = steps_followed;
            on_step();
        }
    }
}
