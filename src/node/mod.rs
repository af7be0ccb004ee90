//! What requests, hooks and jobs all use, and this node's place among the others.

mod confirm;
mod membership;

use std::sync::Arc;

use tokio::sync::{Mutex, broadcast};
use tokio_util::sync::CancellationToken;

pub use self::membership::Membership;
use crate::{
    budget::Budgets,
    clock::now,
    model::{delivery::traffic::Traffic, error::Result},
    outbound::Outbound,
    store::Store,
    telemetry::metrics::Metrics,
    traces::Traces,
    vault::Vault,
};

pub struct Node {
    pub store: Store,
    pub vault: Vault,
    pub outbound: Arc<Outbound>,
    pub budgets: Budgets,
    pub membership: Arc<Membership>,
    /// The tickets of the changes that other nodes have confirmed.
    pub confirmations: broadcast::Sender<i64>,
    pub metrics: Arc<Metrics>,
    /// The part of the metrics' traffic that is already saved in the database.
    pub saved_traffic: Mutex<Traffic>,
    pub traces: Traces,
    pub shutdown: CancellationToken,
}

impl Node {
    /// Saves the traffic that this node has counted since the last call.
    pub async fn save_traffic(&self) -> Result<()> {
        let mut saved = self.saved_traffic.lock().await;
        let total = self.metrics.traffic();
        // The traffic is marked as saved first, because a write that seems to fail may have gone through.
        let unsaved = total.since(std::mem::replace(&mut saved, total));
        if unsaved == Traffic::default() {
            Ok(())
        } else {
            self.store.write(move |db| db.add_traffic(now(), unsaved)).await
        }
    }
}
