//! Saves this node's share of the traffic that the overview shows.

use std::{sync::Arc, time::Duration};

use crate::{
    ops::{App, overview::save_traffic},
    telemetry::error_log,
};

const INTERVAL: Duration = Duration::from_secs(5);

pub async fn keep_saving(app: Arc<App>) {
    while tokio::time::timeout(INTERVAL, app.shutdown.cancelled()).await.is_err() {
        if let Err(error) = save_traffic(&app).await {
            error_log::report("save the node's traffic", &error);
        }
    }
}
