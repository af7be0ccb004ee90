//! The product's operations, shared by the API and the console.
//!
//! Each takes an `Admin` or an `Access`, which only a successful check can produce, so none can forget to check.

pub mod access;
pub mod acknowledge;
pub mod activity;
pub mod alerts;
mod audit;
mod confirm;
pub mod deliveries;
pub mod erase;
pub mod event_types;
pub mod hook_actions;
pub mod hook_change;
mod hook_checks;
pub mod hooks;
pub mod keys;
pub mod orgs;
pub mod outbox;
pub mod overview;
pub mod paging;
pub mod passes;
pub mod ping;
pub mod preview;
pub mod publish;
pub mod pull;
mod read_only;
pub mod seats;
pub mod secret_key;
pub mod status;

use std::{sync::Arc, time::Duration};

use tokio::sync::{Mutex, broadcast};
use tokio_util::sync::CancellationToken;

use self::{alerts::Alerting, seats::Seats};
use crate::{
    budget::Budgets,
    catalog::Catalog,
    log::{Appender, Signals},
    metrics::Metrics,
    model::{
        data::DataLimits,
        error::{Code, Error, Result},
        event::EventDefaults,
        key::TokenHash,
        portal::Portal,
        traffic::Traffic,
    },
    outbound::Outbound,
    push::{Membership, Recorder, Roster, Scheduler},
    store::Store,
    traces::Traces,
    vault::Vault,
};

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub data: DataLimits,
    pub batch_events: usize,
    pub batch_bytes: usize,
    pub body_bytes: usize,
    pub body_time: Duration,
    pub hooks: usize,
    pub suborgs: usize,
    pub readers: usize,
    pub requests_per_second: Option<u32>,
    pub send_time: Duration,
}

impl Limits {
    /// The largest request for one event. It exceeds the limit on `data`, which applies to UTF-8 without white space.
    pub fn uncompacted_event_bytes(&self) -> usize {
        self.data.bytes * 4 + self.body_bytes
    }
}

/// A running server's parts.
pub struct App {
    pub store: Store,
    pub budgets: Arc<Budgets>,
    pub catalog: Arc<Catalog>,
    pub appender: Appender,
    pub signals: Arc<Signals>,
    pub outbound: Arc<Outbound>,
    pub vault: Vault,
    pub metrics: Arc<Metrics>,
    pub scheduler: Scheduler,
    pub recorder: Recorder,
    pub roster: Arc<Roster>,
    pub membership: Arc<Membership>,
    /// The tickets of the changes that other nodes have confirmed.
    pub confirmations: broadcast::Sender<i64>,
    pub seats: Seats,
    pub admin_token: TokenHash,
    pub defaults: EventDefaults,
    pub limits: Limits,
    pub portal: Portal,
    pub alerting: Alerting,
    /// The part of this node's traffic that is already saved in the database.
    pub saved_traffic: Mutex<Traffic>,
    pub traces: Traces,
    pub erasures: Arc<erase::Erasures>,
    pub shutdown: CancellationToken,
}

fn older_node_lacks(what: &str) -> Error {
    Code::Unavailable.because(format!(
        "a node of an earlier release is still running, and does not know {what}; try again when every node is upgraded"
    ))
}

impl App {
    /// For what a node of the first release, which may still be running beside this one, would get wrong.
    fn require_upgraded_nodes(&self, what: &str) -> Result<()> {
        if self.store.has_older_nodes() { Err(older_node_lacks(what)) } else { Ok(()) }
    }

    /// Runs `ask`. If it is refused, catches up with other nodes' changes and runs it again, since the cache may have
    /// been stale.
    async fn freshly<T, F: Future<Output = Result<T>>>(&self, ask: impl Fn() -> F) -> Result<T> {
        match ask().await {
            Err(error) if error.code.status() < 500 && Box::pin(self.catalog.catch_up()).await? => {
                Box::pin(ask()).await
            }
            answer => answer,
        }
    }
}
