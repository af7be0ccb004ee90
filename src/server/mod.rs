//! Wiring, start-up and shutdown.

pub mod compaction;
mod config;
pub mod data_dir;
mod http;
mod installation;
mod signals;
mod unlock;
mod welcome;

use std::{
    io::Write,
    net::{SocketAddr, TcpListener},
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use anyhow::{Context as _, ensure};
use tokio::sync::broadcast;
use tokio_util::sync::CancellationToken;

use self::{data_dir::DataDir, installation::Installation, signals::StopSignals};
use crate::{
    budget::{BudgetLimits, Budgets},
    catalog::Catalog,
    ct::{self, StaleOrgs},
    jobs::{self, cluster::Cluster, outbox, purge, scrub},
    log::Logs,
    model::org::key::TokenHash,
    node::{Membership, Node},
    ops::{App, events::rejections},
    outbound::Outbound,
    push::Scheduler,
    store::Timekeeper,
    telemetry::metrics::Metrics,
    traces::Traces,
};

pub use self::config::Config;

/// The longest timeout that a hook can have, and time to record its outcome.
const DRAIN_TIME: Duration = Duration::from_secs(70);
/// The kernel stores this timeout in milliseconds, in 31 bits.
const MAX_SEND_TIMEOUT: Duration = Duration::from_hours(24 * 24);
const MAX_REQUESTS_IN_FLIGHT: usize = 4096;

pub async fn serve(mut config: Config) -> anyhow::Result<()> {
    // Of the files that the process may open, half are for clients, a quarter for requests to receivers, and a quarter
    // for idle connections to those.
    let open_files = rlimit::increase_nofile_limit(1 << 20).map_or(1024, |limit| limit as usize);
    let outbound = Arc::new(Outbound::new(config.outbound.clone(), (open_files / 2).min(2 * MAX_REQUESTS_IN_FLIGHT))?);
    // The port is bound first, so that a start that fails here has not yet generated the admin token, which is shown
    // only once.
    let listener = bind(&config)?;
    let address = listener.local_addr()?;
    let installation = Installation::open(&config)?;
    let mut timekeeper = Timekeeper::default();
    timekeeper.keep_time(&installation.store)?;
    // Until here a signal ends the process at once, since opening may wait for older nodes without end.
    let mut signals = StopSignals::listen()?;

    let connections = http::max_connections(open_files, config.options.limits.readers);
    let budget_limits = BudgetLimits {
        requests_in_flight: (open_files / 4).min(MAX_REQUESTS_IN_FLIGHT),
        connections,
        readers: config.options.limits.readers,
        turns_at_once: installation.store.turns_for_one_account(),
        cores: std::thread::available_parallelism().map_or(1, usize::from),
    };
    let stale_orgs = Arc::<StaleOrgs>::default();
    let app = Arc::new(assemble(&config, &installation, outbound, &budget_limits, stale_orgs.clone())?);
    let cluster = app.node.membership.node.map(|node| Cluster::join(&app, node)).transpose()?;
    let purge_ticks = config.purge_schedule.start().await.context("cannot schedule the purge")?;
    tokio::spawn(purge::keep_purging(app.node.clone(), purge_ticks));
    if !app.node.store.is_shared() {
        tokio::spawn(scrub::keep_scrubbing(app.clone(), config.data_dir.join(data_dir::DATABASE)));
    }
    let outbox = config.outbox.clone().map(|outbox| outbox::start(app.clone(), outbox)).transpose()?;
    tokio::spawn(jobs::plain_urls::encrypt_all(app.clone()));
    jobs::regular::start(&app);
    let mailing = config.mailer.clone().map(|mailer| jobs::mail::start(app.clone(), mailer)).transpose()?;
    tokio::spawn(jobs::time::keep_time(app.clone(), timekeeper));
    if config.ct.has_logs() {
        ct::start(app.clone(), config.ct.clone(), stale_orgs)?;
    }
    let server = http::start(app.clone(), listener, connections, config.has_svix_api)?;
    let http = server.handle();
    let mut serving = tokio::spawn(server);
    wait_until(Duration::from_secs(5), || app.scheduler.is_working()).await;

    let url = config.options.portal.public_url.as_ref().map_or_else(|| local_url(address), ToString::to_string);
    let welcome = match config.demo.take() {
        Some(demo) => {
            Some(welcome::for_demo(demo.start(&app, &url, &installation.admin_token).await?, &config.data_dir)?)
        }
        None => installation.token_is_new.then(|| welcome::text(&url, &installation.admin_token, &config.data_dir)),
    };
    // Whoever started the server may have closed its output; that is no reason to stop.
    let _ = std::io::stdout()
        .write_all(format!("{}listening on http://{address}\n", welcome.unwrap_or_default()).as_bytes());
    let database = if app.node.store.is_shared() { "postgresql" } else { "sqlite" };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), %address, database, "started");

    tokio::select! {
        () = signals.next() => {}
        () = app.node.shutdown.cancelled() => anyhow::bail!("a newer hooklog has migrated the database; upgrade this node"),
        ended = &mut serving => ended?.context("the HTTP server stopped")?,
    }
    tracing::info!("shutting down; attempts in flight will finish");
    app.node.shutdown.cancel();
    cluster.iter().for_each(Cluster::stop_taking_hooks);
    let drain = async {
        let ((), recorded) = tokio::join!(http.stop(true), wait_until(DRAIN_TIME, || app.scheduler.has_stopped()));
        ensure!(recorded, "stopped before every outcome was recorded; those deliveries will be repeated");
        // The outbox's database or the mail server may not answer. Whatever is cut short is finished at the next start.
        wait_until(Duration::from_secs(3), || outbox.iter().chain(&mailing).all(JoinHandle::is_finished)).await;
        let _ = tokio::time::timeout(Duration::from_secs(1), app.node.save_traffic()).await;
        let _ = tokio::time::timeout(Duration::from_secs(1), rejections::save(&app)).await;
        let store = app.node.store.clone();
        let traces = app.node.traces.clone();
        let leave = tokio::task::spawn_blocking(move || {
            cluster.into_iter().for_each(Cluster::leave);
            traces.finish();
            store.checkpoint_for_shutdown()
        });
        Ok(tokio::time::timeout(Duration::from_secs(10), leave).await.context("the database is not answering")???)
    };
    tokio::select! {
        drained = drain => drained.inspect(|()| tracing::info!("stopped")),
        () = signals.next() => anyhow::bail!("stopped at once on a second signal; deliveries in flight will be repeated"),
    }
}

fn bind(config: &Config) -> anyhow::Result<TcpListener> {
    let bind = |address: SocketAddr| {
        let socket = if address.is_ipv4() { tokio::net::TcpSocket::new_v4() } else { tokio::net::TcpSocket::new_v6() }?;
        #[cfg(unix)]
        socket.set_reuseaddr(true)?;
        // Accepted connections inherit it. The kernel alone knows whether a client takes what was written.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&socket)
            .set_tcp_user_timeout(Some(config.options.limits.send_time.min(MAX_SEND_TIMEOUT)))?;
        socket.bind(address)?;
        socket.listen(4096)?.into_std()
    };
    let first = std::net::ToSocketAddrs::to_socket_addrs(&config.listen)
        .ok()
        .and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    let address = first
        .with_context(|| format!("--listen {:?} is not an address; write it like 127.0.0.1:8080", config.listen))?;
    bind(address).or_else(|error| {
        // If a second server starts on the same folder, the folder's lock is a clearer error than the port.
        if config.database_url.is_none() && config.data_dir.exists() {
            DataDir::open(&config.data_dir)?;
        }
        Err(error).with_context(|| format!("cannot listen on {address}; choose another address with --listen"))
    })
}

fn local_url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    format!("http://{address}")
}

fn assemble(
    config: &Config,
    installation: &Installation,
    outbound: Arc<Outbound>,
    budget_limits: &BudgetLimits,
    stale_orgs: Arc<StaleOrgs>,
) -> anyhow::Result<App> {
    let store = &installation.store;
    let options = config.options.clone();
    let metrics = Arc::<Metrics>::default();
    let logs = Arc::new(Logs::start(store.clone(), metrics.clone())?);
    let node = Arc::new(Node {
        store: store.clone(),
        vault: installation.vault.clone(),
        outbound,
        budgets: Budgets::new(budget_limits, &metrics),
        membership: Arc::new(Membership::new(store.is_shared())),
        confirmations: broadcast::Sender::new(1024),
        metrics,
        saved_traffic: Default::default(),
        traces: Traces::from_environment()?,
        shutdown: CancellationToken::new(),
    });
    // The catalog's place among the changes is read before any hook is, so that none is missed.
    let catalog = Catalog::new(store.clone())?;
    let scheduler =
        Scheduler::start(node.clone(), logs.signals.clone(), options.defaults.clone(), options.alerting.fail_after)?;
    let hook_registry = scheduler.hook_registry.clone();
    let observing_logs = logs.clone();
    let catalog = catalog.observed_by(move |change| {
        observing_logs.observe(change);
        hook_registry.observe(change);
        stale_orgs.observe(change);
    });
    let admin_token = TokenHash::of(&installation.admin_token);
    Ok(App { node, logs, catalog: Arc::new(catalog), scheduler, options, admin_token })
}

async fn wait_until(limit: Duration, condition: impl Fn() -> bool) -> bool {
    let started = Instant::now();
    while !condition() && started.elapsed() < limit {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    condition()
}
