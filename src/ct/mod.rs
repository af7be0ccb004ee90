//! The Certificate Transparency watcher: follows logs, and publishes `ct.entry` for the orgs whose domains appear.

mod certificate;
mod domains;
mod fetch;
mod follower;
mod leaf;
mod reader;
mod source;

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::task::LocalSet;

use self::{domains::Domains, follower::Follower};
pub use self::{
    domains::StaleOrgs,
    source::{Protocol, Source},
};
use crate::ops::App;

#[derive(Clone)]
pub struct Config {
    pub sources: Vec<Source>,
    /// For a log not seen before.
    pub from_beginning: bool,
    pub poll: Duration,
}

/// Follows the logs on a thread of their own, so that parsing certificates delays neither the API nor deliveries.
pub fn start(app: Arc<App>, config: Config, stale: Arc<StaleOrgs>) -> std::io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let watch = move || {
        let (tasks, domains) = (LocalSet::new(), Rc::new(Domains::new(stale)));
        for source in &config.sources {
            tasks.spawn_local(Follower::new(app.clone(), source, &config, domains.clone()).run());
        }
        // Events commit together with the position, so a follower may be dropped at any point.
        tasks.block_on(&runtime, app.shutdown.cancelled());
        drop(tasks);
        runtime.shutdown_background();
    };
    std::thread::Builder::new().name("ct".into()).spawn(watch).map(drop)
}
