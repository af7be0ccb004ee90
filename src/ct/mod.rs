//! The Certificate Transparency watcher: follows logs, and publishes `ct.entry` for the orgs whose domains appear.

mod certificate;
mod classic;
mod config;
mod domains;
mod error;
mod fetch;
mod follower;
mod health;
mod issuers;
mod leaf;
mod merkle;
mod pace;
mod publisher;
mod ranges;
mod read_ahead;
mod reader;
mod source;
mod status;
mod tiles;
mod tree_head;
mod window;

use std::{collections::HashMap, rc::Rc, sync::Arc, time::Duration};

use tokio::task::{JoinHandle, LocalSet};

use self::{domains::Domains, follower::LogFollower, read_ahead::Watcher};
use crate::{model::error::Error, node::Node, ops::App, telemetry::error_log};

pub use self::{
    config::Config,
    domains::StaleOrgs,
    source::{LogList, Protocol, Source},
};

/// Each log gets a fixed share of this, so that one that hangs takes nothing from the others.
const WINDOW_BYTES: usize = 64 << 20;
const MAX_BYTES_PER_LOG: usize = 16 << 20;
const LIST_INTERVAL: Duration = Duration::from_secs(1);

/// Follows the logs on a thread of their own, so that parsing certificates delays neither the API nor deliveries.
pub fn start(app: Arc<App>, config: Config, stale: Arc<StaleOrgs>) -> std::io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let watch = move || {
        let tasks = LocalSet::new();
        let shutdown = app.node.shutdown.clone();
        let watcher = Watcher { app, domains: Domains::new(stale), window_bytes: 0.into() };
        tasks.spawn_local(keep_followers(watcher.into(), config));
        // Events commit together with the position, so a follower may be dropped at any point.
        tasks.block_on(&runtime, shutdown.cancelled());
        drop(tasks);
        runtime.shutdown_background();
    };
    std::thread::Builder::new().name("ct".into()).spawn(watch).map(drop)
}

/// Starts and ends followers as the list changes, and as its shards grow old.
async fn keep_followers(watcher: Rc<Watcher>, mut config: Config) {
    let app = &watcher.app;
    let mut running = HashMap::<String, (Source, JoinHandle<()>)>::new();
    if config.to_follow().is_empty() {
        tracing::warn!("every log of the CT log list has ended; fetch the list again");
    }
    loop {
        let wanted = config.to_follow();
        let is_outdated = |name: &String, (source, _): &mut (Source, _)| {
            !wanted.get(name).is_some_and(|new| new.is_the_same_as(source))
        };
        for (name, (_, follower)) in running.extract_if(is_outdated).collect::<Vec<_>>() {
            follower.abort();
            if !wanted.contains_key(&name) {
                leave(&app.node, name).await;
            }
        }
        watcher.window_bytes.set(MAX_BYTES_PER_LOG.min(WINDOW_BYTES / wanted.len().max(1)));
        for (name, source) in wanted {
            let start =
                |source: &Source| tokio::task::spawn_local(LogFollower::new(watcher.clone(), source, &config).run());
            running.entry(name).or_insert_with(|| (source.clone(), start(&source)));
        }
        tokio::time::sleep(LIST_INTERVAL).await;
        match config.list.as_mut().map(LogList::refresh) {
            Some(Ok(true)) => tracing::info!(logs = config.to_follow().len(), "read the CT log list again"),
            Some(Err(error)) => error_log::report(
                "read the CT log list again, and keeps the last one",
                &Error::internal(format!("{error:#}")),
            ),
            _ => {}
        }
    }
}

async fn leave(node: &Node, name: String) {
    tracing::info!(log = name, "no longer following a CT log");
    node.metrics.forget_ct_log(&name);
    let owner = node.membership.node;
    if let Err(error) = node.store.write(move |db| db.release_ct_log(&name, owner)).await {
        error_log::report("release a CT log", &error);
    }
}
