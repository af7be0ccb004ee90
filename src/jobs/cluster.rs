//! On PostgreSQL: this node's heartbeat, and listening to the others.

use std::{
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use crate::{
    model::{
        error::Result,
        ids::{LogKey, NodeKey, OrgKey},
    },
    node::Membership,
    ops::App,
    store::{Change, Heartbeat, Listener, Notification},
    telemetry::error_log,
};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// Notifications can be lost, so the catalog and the logs are also polled at these intervals.
const CATALOG_SWEEP: Duration = Duration::from_secs(1);
const LOG_SWEEP: Duration = Duration::from_secs(5);
/// diesel cannot wait for a notification, so the socket is polled. It is polled faster while other nodes are
/// publishing.
const BUSY_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(25);

enum HeartbeatCommand {
    Beat,
    Leave,
}

pub struct Cluster {
    commands: mpsc::Sender<HeartbeatCommand>,
    heartbeat_thread: JoinHandle<()>,
}

impl Cluster {
    pub fn join(app: &Arc<App>, node: NodeKey) -> anyhow::Result<Self> {
        send_heartbeat(app, node, true)?;
        let (commands, inbox) = mpsc::channel();
        let for_heart = app.clone();
        let for_listener = app.clone();
        let nudge = commands.clone();
        let heartbeat_thread = thread::Builder::new()
            .name("heartbeat".into())
            .spawn(move || keep_sending_heartbeats(&for_heart, node, &inbox))?;
        thread::Builder::new().name("listener".into()).spawn(move || {
            while !for_listener.node.shutdown.is_cancelled() {
                if let Err(error) = listen(&for_listener, &nudge) {
                    error_log::report("listen to the other nodes", &error);
                    thread::sleep(Duration::from_millis(500));
                }
            }
        })?;
        Ok(Self { commands, heartbeat_thread })
    }

    /// Tells the other nodes that this one is shutting down. It keeps each hook until that hook's outcomes are
    /// recorded.
    pub fn stop_taking_hooks(&self) {
        let _ = self.commands.send(HeartbeatCommand::Beat);
    }

    pub fn leave(self) {
        let _ = self.commands.send(HeartbeatCommand::Leave);
        let _ = self.heartbeat_thread.join();
    }
}

fn send_heartbeat(app: &App, node: NodeKey, announce: bool) -> Result<()> {
    let asked_at = Instant::now();
    let leaving = app.node.shutdown.is_cancelled();
    let heartbeat = app.node.store.write_blocking(|db| {
        if announce {
            db.announce_nodes()?;
        }
        db.heartbeat(node, app.node.vault.fingerprints(), Membership::LEASE, leaving)
    })?;
    let Heartbeat::Renewed(members) = heartbeat else {
        app.node.shutdown.cancel();
        return Ok(());
    };
    let count = members.len();
    let renewal = app.node.membership.renewed(asked_at, members);
    if renewal.had_lapsed {
        tracing::warn!("this node's lease had lapsed; it claims its hooks again");
        app.scheduler.hook_registry.observe(Change::Everything);
    }
    if renewal.members_changed && !leaving {
        tracing::info!(nodes = count, "sharing out the hooks");
        app.scheduler.hook_registry.rebalance();
    }
    Ok(())
}

fn keep_sending_heartbeats(app: &App, node: NodeKey, commands: &mpsc::Receiver<HeartbeatCommand>) {
    let mut announced_leaving = false;
    while let Ok(HeartbeatCommand::Beat) | Err(RecvTimeoutError::Timeout) = commands.recv_timeout(HEARTBEAT_INTERVAL) {
        let leaving = app.node.shutdown.is_cancelled();
        match send_heartbeat(app, node, leaving && !announced_leaving) {
            Ok(()) => announced_leaving = leaving,
            Err(error) => error_log::report("renew this node's lease", &error),
        }
    }
    if let Err(error) = app.node.store.write_blocking(|db| db.remove_node(node)) {
        error_log::report("end this node's lease", &error);
    }
}

fn listen(app: &App, nudge: &mpsc::Sender<HeartbeatCommand>) -> Result<()> {
    let mut listener = Listener::connect(&app.node.store)?;
    let mut catalog_at = Instant::now();
    let mut logs_at = Instant::now();
    let mut brisk_until = Instant::now();
    // Notifications that were sent while there was no connection are lost.
    let mut lost = true;
    while !app.node.shutdown.is_cancelled() {
        let now = Instant::now();
        let mut nodes_changed = false;
        let mut to_confirm = Vec::new();
        for notification in listener.drain()? {
            match notification {
                Notification::Appended(news) => {
                    news.into_iter().for_each(|(log, org, id)| app.logs.signals.heard(LogKey(log), OrgKey(org), id));
                    brisk_until = now + Duration::from_secs(1);
                }
                Notification::CatalogChanged => catalog_at = now,
                Notification::NodesChanged => nodes_changed = true,
                Notification::Confirm { node, ticket } if app.node.membership.node == Some(NodeKey(node)) => {
                    to_confirm.push(Notification::Confirmed { ticket });
                    catalog_at = now;
                }
                Notification::Confirm { .. } => {}
                Notification::Confirmed { ticket } => drop(app.node.confirmations.send(ticket)),
            }
        }
        if nodes_changed {
            let _ = nudge.send(HeartbeatCommand::Beat);
        }
        if catalog_at <= now {
            app.catalog.apply_changes(listener.db())?;
            catalog_at = now + CATALOG_SWEEP;
        }
        if !to_confirm.is_empty() {
            listener.db().transaction(|db| to_confirm.iter().try_for_each(|confirmed| db.notify(confirmed)))?;
        }
        if logs_at <= now {
            app.logs.signals.sweep(&listener.db().heads(&app.logs.signals.watched_logs())?, std::mem::take(&mut lost));
            logs_at = now + LOG_SWEEP;
        }
        thread::sleep(if now < brisk_until && app.node.membership.size() > 1 { BUSY_POLL } else { IDLE_POLL });
    }
    Ok(())
}
