//! The purge, on its cron schedule.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::schedule::Schedule;
use crate::{clock::now, model::error::Result, ops::App, trouble};

/// Batches grow and shrink so that each holds the database for about this long.
const STEP_TIME: Duration = Duration::from_millis(20);
const BATCH_SIZES: (usize, usize) = (16, 2000);

pub async fn keep_purging(app: Arc<App>, schedule: Schedule) {
    let mut last_run = now();
    loop {
        schedule.wait_for_turn_after(last_run).await;
        last_run = now();
        if let Err(error) = purge(&app).await {
            trouble::report("purge", &error);
        }
    }
}

async fn purge(app: &App) -> Result<()> {
    let (cutoff, mut size, mut total) = (now(), 256, 0);
    while !app.shutdown.is_cancelled() {
        let step = app.store.write(move |db| {
            let started = Instant::now();
            Ok(db.purge_step(cutoff, size)?.map(|count| (count, started)))
        });
        let Some((count, started)) = step.await? else { break };
        let took = started.elapsed();
        app.metrics.purged.inc_by(count as u64);
        total += count;
        size = if took > STEP_TIME { size * 2 / 3 } else { size * 3 / 2 }.clamp(BATCH_SIZES.0, BATCH_SIZES.1);
        // Publishers keep three quarters of the time.
        tokio::time::sleep((took * 3).min(Duration::from_secs(1))).await;
    }
    if total > 0 {
        tracing::debug!(events = total, "purged");
    }
    Ok(())
}
