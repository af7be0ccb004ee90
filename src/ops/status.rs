//! Readiness and metrics.

use std::time::Duration;

use super::{
    App,
    auth::{access::Caller, staff::Oversee},
};
use crate::{
    clock::{now, surely_reached},
    model::{
        error::{Code, Error, Result},
        org::key::Scope,
        time::Timestamp,
    },
    store::Db,
};

/// The node stays unready for this long after a failed commit, because a tiny test write may still fit on a full disk.
const UNREADY_AFTER_FAILURE: Duration = Duration::from_secs(5);
const MAX_METRIC_WAIT: Duration = Duration::from_millis(500);

pub async fn readiness(app: &App) -> Result<()> {
    let not_ready = |reason: &str| Err(Code::Unavailable.with_message(reason));
    if app.node.shutdown.is_cancelled() {
        return not_ready("the server is shutting down");
    }
    if let Some(damage) = app.node.store.damage() {
        return not_ready(&damage.message);
    }
    match app.logs.appender.failed_at() {
        None => app.node.store.read(Db::ping).await?,
        Some(time) if time.elapsed() < UNREADY_AFTER_FAILURE => return not_ready("the database does not take writes"),
        Some(_) => app.node.store.write(Db::touch).await?,
    }
    if !app.scheduler.is_working() || !app.node.membership.holds_lease(app.node.membership.term()) {
        return not_ready("the scheduler is not working");
    }
    if app.scheduler.is_stalled() {
        return not_ready("the database does not take the outcomes of deliveries");
    }
    Ok(())
}

pub async fn metrics(app: &App, caller: &Caller) -> Result<String> {
    if !caller.is_staff::<Oversee>() {
        caller.require(Scope::Metrics)?;
    }
    let age = |time: Option<Timestamp>| time.map_or(0.0, |time| now().since(time).as_secs_f64());
    let metrics = &app.node.metrics;
    let (in_use, open) = app.node.store.pool_use();
    metrics.connections_in_use.set(in_use.into());
    metrics.connections_open.set(open.into());
    metrics.hooks_assigned.set(app.scheduler.hook_registry.size() as i64);
    metrics.oldest_due_seconds.set(age(app.scheduler.hook_registry.oldest_due()));
    metrics.waiting_readers.set(app.node.budgets.open_readers() as i64);
    app.node.budgets.update_metrics();
    metrics.nodes.set(app.node.membership.size() as i64);
    // Metrics matter most when the database is down, so they never wait long for it.
    let is_ready = matches!(tokio::time::timeout(MAX_METRIC_WAIT, readiness(app)).await, Ok(Ok(())));
    metrics.ready.set(is_ready.into());
    if let Ok(Ok(oldest)) = tokio::time::timeout(MAX_METRIC_WAIT, app.node.store.read(Db::oldest_expiry)).await {
        metrics.purge_lag_seconds.set(oldest.map_or(0.0, |time| surely_reached().since(time).as_secs_f64()));
    }
    if !app.node.store.is_shared()
        && let Ok(Ok(Some(bytes))) = tokio::time::timeout(MAX_METRIC_WAIT, app.node.store.room_for_events()).await
    {
        metrics.set_disk_free(bytes);
    }
    metrics.encode().map_err(Error::internal)
}
