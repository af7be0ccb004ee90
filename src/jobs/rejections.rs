//! Saves this node's count of skipped and refused publishes.

use std::{sync::Arc, time::Duration};

use crate::{
    ops::{App, events::rejections},
    telemetry::error_log,
};

const INTERVAL: Duration = Duration::from_secs(2);

pub async fn keep_saving(app: Arc<App>) {
    while tokio::time::timeout(INTERVAL, app.node.shutdown.cancelled()).await.is_err() {
        if let Err(error) = rejections::save(&app).await {
            error_log::report("save the rejected publishes", &error);
        }
    }
}
