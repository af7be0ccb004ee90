//! Readiness and metrics.

use std::time::Duration;

use super::{App, access::Caller};
use crate::{
    clock::now,
    model::{
        error::{Code, Error, Result},
        key::Scope,
        time::Timestamp,
    },
    store::Db,
};

/// The node stays unready for this long after a failed commit, because a tiny test write may still fit on a full disk.
const DISTRUST: Duration = Duration::from_secs(5);

pub async fn readiness(app: &App) -> Result<()> {
    let not_ready = |reason: &str| Err(Code::Unavailable.because(reason));
    if app.shutdown.is_cancelled() {
        return not_ready("the server is shutting down");
    }
    match app.appender.failed_at() {
        None => app.store.read(Db::ping).await?,
        Some(time) if time.elapsed() < DISTRUST => return not_ready("the database does not take writes"),
        Some(_) => app.store.write(Db::touch).await?,
    }
    if !app.scheduler.is_working() || !app.membership.holds_lease(app.membership.term()) {
        return not_ready("the scheduler is not working");
    }
    if app.recorder.is_stalled() {
        return not_ready("the database does not take the outcomes of deliveries");
    }
    Ok(())
}

pub async fn metrics(app: &App, caller: &Caller) -> Result<String> {
    caller.require(Scope::Metrics)?;
    let age = |time: Option<Timestamp>| time.map_or(0.0, |time| now().since(time).as_secs_f64());
    let (metrics, (in_use, open)) = (&app.metrics, app.store.pool_use());
    metrics.connections_in_use.set(in_use.into());
    metrics.connections_open.set(open.into());
    metrics.hooks_assigned.set(app.roster.size() as i64);
    metrics.oldest_due_seconds.set(age(app.roster.oldest_due()));
    metrics.waiting_readers.set(app.seats.taken() as i64);
    app.budgets.update_metrics();
    metrics.nodes.set(app.membership.size() as i64);
    // Metrics matter most when the database is down, so they never wait long for it.
    if let Ok(Ok(oldest)) = tokio::time::timeout(Duration::from_millis(500), app.store.read(Db::oldest_expiry)).await {
        metrics.purge_lag_seconds.set(age(oldest));
    }
    metrics.encode().map_err(Error::internal)
}
