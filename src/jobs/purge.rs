//! The purge, on its cron schedule.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use tokio::sync::Notify;
use tokio_cron_scheduler::{Job, JobScheduler};

use crate::{model::error::Result, ops::App, store::now, trouble};

/// Batches grow and shrink so that each holds the database for about this long.
const STEP_TIME: Duration = Duration::from_millis(20);
const BATCH_SIZES: (usize, usize) = (16, 2000);

/// A cron expression of 5 or 6 fields, in the scheduler's form, which starts with seconds.
pub fn parse_schedule(text: &str) -> Result<String, String> {
    let fields: Vec<&str> = text.split_whitespace().collect();
    let schedule = if fields.len() == 5 { format!("0 {}", fields.join(" ")) } else { fields.join(" ") };
    if !(5..=6).contains(&fields.len()) || Job::new(&schedule, |_, _| {}).is_err() {
        return Err("expected a cron expression of 5 or 6 fields, such as \"*/5 * * * *\"".into());
    }
    Ok(schedule)
}

pub async fn start(app: Arc<App>, schedule: &str) -> anyhow::Result<JobScheduler> {
    // The scheduler would let runs overlap, so a tick only wakes the one task that purges.
    let tick = Arc::new(Notify::new());
    let (scheduler, ticker) = (JobScheduler::new().await?, tick.clone());
    scheduler.add(Job::new(schedule, move |_, _| ticker.notify_one())?).await.context("cannot schedule the purge")?;
    scheduler.start().await?;
    tokio::spawn(async move {
        loop {
            tick.notified().await;
            if let Err(error) = purge(&app).await {
                trouble::report("purge", &error);
            }
        }
    });
    Ok(scheduler)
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
