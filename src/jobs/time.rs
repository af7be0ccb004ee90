//! Reads the clock into the database's timeline, regularly and after every jump.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{
    clock,
    ops::App,
    store::{Change, Timekeeper},
    telemetry::error_log,
};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const SAVE_INTERVAL: Duration = Duration::from_secs(30);

pub async fn keep_time(app: Arc<App>, timekeeper: Timekeeper) {
    let timekeeper = Arc::new(Mutex::new(timekeeper));
    let mut jumps = clock::jumps();
    let mut saved_at = Instant::now();
    while tokio::time::timeout(WATCH_INTERVAL, app.node.shutdown.cancelled()).await.is_err() {
        // Only a reading notices a jump.
        clock::system();
        if saved_at.elapsed() < SAVE_INTERVAL && !jumps.has_changed().unwrap_or(false) {
            continue;
        }
        jumps.mark_unchanged();
        saved_at = Instant::now();
        let timekeeper = timekeeper.clone();
        match app.node.store.job(move |store| timekeeper.lock().keep_time(store)).await {
            // The hooks' timers were set by the clock as it was before the step.
            Ok(true) => app.scheduler.hook_registry.observe(Change::Everything),
            Ok(false) => {}
            Err(error) => error_log::report("save the time", &error),
        }
    }
}
