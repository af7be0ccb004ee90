//! Checks unhealthy hooks regularly, and raises their alerts.

use std::sync::Arc;

use crate::{
    ops::{App, alerts},
    telemetry::error_log,
};

pub async fn keep_reviewing(app: Arc<App>) {
    while tokio::time::timeout(app.options.alerting.review_interval(), app.node.shutdown.cancelled()).await.is_err() {
        if let Err(error) = alerts::review_hooks(&app).await {
            error_log::report("check for unhealthy hooks", &error);
        }
    }
}
