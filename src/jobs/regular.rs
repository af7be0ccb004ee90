//! The jobs that only repeat one call at an interval.

use std::{sync::Arc, time::Duration};

use crate::{
    model::error::Result,
    ops::{App, alerts, events::rejections, usage},
    telemetry::error_log,
};

const TRAFFIC_INTERVAL: Duration = Duration::from_secs(5);
const REJECTIONS_INTERVAL: Duration = Duration::from_secs(2);
const USAGE_INTERVAL: Duration = Duration::from_secs(30);

pub fn start(app: &Arc<App>) {
    let review = |app: Arc<App>| async move { alerts::review_hooks(&app).await };
    let save_traffic = |app: Arc<App>| async move { app.node.save_traffic().await };
    let save_rejections = |app: Arc<App>| async move { rejections::save(&app).await };
    let sum_up_usage = |app: Arc<App>| async move { usage::sum_up(&app.node).await };
    tokio::spawn(repeat(app.clone(), app.options.alerting.review_interval(), "check for unhealthy hooks", review));
    tokio::spawn(repeat(app.clone(), TRAFFIC_INTERVAL, "save the node's traffic", save_traffic));
    tokio::spawn(repeat(app.clone(), REJECTIONS_INTERVAL, "save the rejected publishes", save_rejections));
    tokio::spawn(repeat(app.clone(), USAGE_INTERVAL, "sum up the usage", sum_up_usage));
}

async fn repeat<F: Future<Output = Result<()>>>(app: Arc<App>, pause: Duration, doing: &str, job: fn(Arc<App>) -> F) {
    while tokio::time::timeout(pause, app.node.shutdown.cancelled()).await.is_err() {
        if let Err(error) = job(app.clone()).await {
            error_log::report(doing, &error);
        }
    }
}
