//! Waiting until other nodes have applied a change, where the answer promises that it holds everywhere.

use std::{collections::HashSet, time::Duration};

use super::Node;
use crate::{
    model::ids::NodeKey,
    store::{Db, Notification},
    telemetry::error_log,
};

/// Within this time, any live node has found the change through its own periodic sweep.
const MAX_WAIT: Duration = Duration::from_secs(2);

impl Node {
    pub async fn wait_for_other_nodes(&self) {
        self.wait_for(self.membership.others()).await;
    }

    /// The change is committed already, so a failure here is only logged.
    pub async fn wait_for(&self, nodes: Vec<NodeKey>) {
        if nodes.is_empty() {
            return;
        }
        let requests: Vec<(i64, i64)> = nodes.iter().map(|node| (node.0, rand::random())).collect();
        let mut tickets: HashSet<i64> = requests.iter().map(|(_, ticket)| *ticket).collect();
        let mut confirmations = self.confirmations.subscribe();
        let ask = move |db: &mut Db| {
            requests.into_iter().try_for_each(|(node, ticket)| db.notify(&Notification::Confirm { node, ticket }))
        };
        let confirmed = async {
            if let Err(error) = self.store.write(ask).await {
                error_log::report("ask the other nodes to confirm a change", &error);
            }
            while !tickets.is_empty() {
                if let Ok(ticket) = confirmations.recv().await {
                    tickets.remove(&ticket);
                }
            }
        };
        let _ = tokio::time::timeout(MAX_WAIT, confirmed).await;
    }
}
