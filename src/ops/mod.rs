//! The product's operations, shared by the API and the console.
//!
//! Each takes a `Staff` or an `Access`, which only a successful check can produce, so none can forget to check.

pub mod alerts;
pub mod auth;
pub mod catalogue;
pub mod deliveries;
pub mod event_types;
pub mod events;
pub mod hooks;
mod options;
pub mod orgs;
pub mod overview;
pub mod paging;
pub mod secret_key;
pub mod status;
pub mod submissions;
pub mod usage;
pub mod versions;

use std::sync::Arc;

pub use self::options::{Alerting, Limits, Options};
use crate::{
    catalog::Catalog,
    log::Logs,
    model::{error::Result, org::key::TokenHash},
    node::Node,
    push::Scheduler,
};

/// A running server. What needs only one of its parts takes that part.
pub struct App {
    pub node: Arc<Node>,
    pub logs: Arc<Logs>,
    pub catalog: Arc<Catalog>,
    pub scheduler: Scheduler,
    pub options: Options,
    pub admin_token: TokenHash,
}

impl App {
    /// Runs `ask`. If it is refused, catches up with other nodes' changes and runs it again, since the cache may have
    /// been stale.
    pub async fn retry_with_fresh_catalog<T, F: Future<Output = Result<T>>>(&self, ask: impl Fn() -> F) -> Result<T> {
        match ask().await {
            Err(error) if error.code.status() < 500 && Box::pin(self.catalog.catch_up()).await? => {
                Box::pin(ask()).await
            }
            answer => answer,
        }
    }
}
