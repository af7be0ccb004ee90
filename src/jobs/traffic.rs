//! Saves this node's share of the traffic that the overview shows.

use std::{sync::Arc, time::Duration};

use crate::{node::Node, telemetry::error_log};

const INTERVAL: Duration = Duration::from_secs(5);

pub async fn keep_saving(node: Arc<Node>) {
    while tokio::time::timeout(INTERVAL, node.shutdown.cancelled()).await.is_err() {
        if let Err(error) = node.save_traffic().await {
            error_log::report("save the node's traffic", &error);
        }
    }
}
