//! Wiring, start-up and shutdown.

pub mod compaction;
pub mod data_dir;
mod http;
mod installation;
mod signals;
mod unlock;
mod welcome;

use std::{
    io::Write,
    net::{SocketAddr, TcpListener},
    path::PathBuf,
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
    demo::Demo,
    jobs::{self, alerts, cluster::Cluster, outbox, purge, schedule::Schedule, scrub, traffic},
    log::{Appender, Signals},
    mail::Mailer,
    model::{event::draft::EventDefaults, ids::LogKey, org::key::TokenHash, portal::Portal},
    ops::{
        App, Limits,
        alerts::Alerting,
        events::{
            reader_permits::ReaderPermits,
            rejections::{self, UnsavedRejections},
        },
        overview::save_traffic,
    },
    outbound::{Outbound, OutboundConfig},
    push::{Context, HookClaims, HookRegistry, Membership, Recorder, RecorderTask, Scheduler},
    store::{Change, Timekeeper},
    telemetry::metrics::Metrics,
    traces::Traces,
};

/// The longest timeout that a hook can have, and time to record its outcome.
const DRAIN_TIME: Duration = Duration::from_secs(70);
/// The kernel stores this timeout in milliseconds, in 31 bits.
const MAX_SEND_TIMEOUT: Duration = Duration::from_hours(24 * 24);
const MAX_REQUESTS_IN_FLIGHT: usize = 4096;

pub struct Config {
    pub demo: Option<Demo>,
    pub listen: String,
    pub has_svix_api: bool,
    pub portal: Portal,
    pub mailer: Option<Mailer>,
    pub alert_after: Duration,
    pub data_dir: PathBuf,
    pub database_url: Option<String>,
    pub admin_token: Option<String>,
    pub secret_key: Option<String>,
    pub other_secret_key: Option<String>,
    pub outbox: Option<outbox::Config>,
    pub purge_schedule: Schedule,
    pub fail_after: Duration,
    pub defaults: EventDefaults,
    pub limits: Limits,
    pub outbound: OutboundConfig,
    pub ct: ct::Config,
}

pub async fn serve(mut config: Config) -> anyhow::Result<()> {
    // A quarter of the files that the process may open is for requests in flight, a quarter for idle connections.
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

    let requests_in_flight = (open_files / 4).min(MAX_REQUESTS_IN_FLIGHT);
    let stale_orgs = Arc::<StaleOrgs>::default();
    let app = Arc::new(assemble(&config, &installation, outbound, requests_in_flight, stale_orgs.clone())?);
    let cluster = app.membership.node.map(|node| Cluster::join(&app, node)).transpose()?;
    tokio::spawn(purge::keep_purging(
        app.clone(),
        config.purge_schedule.start().await.context("cannot schedule the purge")?,
    ));
    if !app.store.is_shared() {
        tokio::spawn(scrub::keep_scrubbing(app.clone(), config.data_dir.join(data_dir::DATABASE)));
    }
    let outbox = config.outbox.clone().map(|outbox| outbox::start(app.clone(), outbox)).transpose()?;
    tokio::spawn(jobs::plain_urls::encrypt_all(app.clone()));
    tokio::spawn(alerts::keep_reviewing(app.clone()));
    tokio::spawn(traffic::keep_saving(app.clone()));
    tokio::spawn(jobs::rejections::keep_saving(app.clone()));
    let mailing = config.mailer.clone().map(|mailer| jobs::mail::start(app.clone(), mailer)).transpose()?;
    tokio::spawn(jobs::time::keep_time(app.clone(), timekeeper));
    if config.ct.has_logs() {
        ct::start(app.clone(), config.ct.clone(), stale_orgs)?;
    }
    let server = http::start(app.clone(), listener, config.has_svix_api)?;
    let http = server.handle();
    let mut serving = tokio::spawn(server);
    wait_until(Duration::from_secs(5), || app.scheduler.is_working()).await;

    let url = config.portal.public_url.as_ref().map_or_else(|| local_url(address), ToString::to_string);
    let welcome = match config.demo.take() {
        Some(demo) => {
            Some(welcome::for_demo(demo.start(&app, &url, &installation.admin_token).await?, &config.data_dir)?)
        }
        None => installation.token_is_new.then(|| welcome::text(&url, &installation.admin_token, &config.data_dir)),
    };
    // Whoever started the server may have closed its output; that is no reason to stop.
    let _ = std::io::stdout()
        .write_all(format!("{}listening on http://{address}\n", welcome.unwrap_or_default()).as_bytes());
    let database = if app.store.is_shared() { "postgresql" } else { "sqlite" };
    tracing::info!(version = env!("CARGO_PKG_VERSION"), %address, database, "started");

    tokio::select! {
        () = signals.next() => {}
        () = app.shutdown.cancelled() => anyhow::bail!("a newer hooklog has migrated the database; upgrade this node"),
        ended = &mut serving => ended?.context("the HTTP server stopped")?,
    }
    tracing::info!("shutting down; attempts in flight will finish");
    app.shutdown.cancel();
    cluster.iter().for_each(Cluster::stop_taking_hooks);
    let drain = async {
        let ((), recorded) = tokio::join!(http.stop(true), wait_until(DRAIN_TIME, || app.scheduler.has_stopped()));
        ensure!(recorded, "stopped before every outcome was recorded; those deliveries will be repeated");
        // The outbox's database or the mail server may not answer. Whatever is cut short is finished at the next start.
        wait_until(Duration::from_secs(3), || outbox.iter().chain(&mailing).all(JoinHandle::is_finished)).await;
        let _ = tokio::time::timeout(Duration::from_secs(1), save_traffic(&app)).await;
        let _ = tokio::time::timeout(Duration::from_secs(1), rejections::save(&app)).await;
        let store = app.store.clone();
        let traces = app.traces.clone();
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
        socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(config.limits.send_time.min(MAX_SEND_TIMEOUT)))?;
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
    requests_in_flight: usize,
    stale_orgs: Arc<StaleOrgs>,
) -> anyhow::Result<App> {
    let store = installation.store.clone();
    let vault = installation.vault.clone();
    let signals = Arc::<Signals>::default();
    let metrics = Arc::<Metrics>::default();
    let membership = Arc::new(Membership::new(store.is_shared()));
    let shutdown = CancellationToken::new();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let readers = config.limits.readers;
    let turns_at_once = store.turns_for_one_account();
    let limits = BudgetLimits { requests_in_flight, readers, turns_at_once, cores };
    let budgets = Arc::new(Budgets::new(&limits, &metrics));
    let (hook_registry, inboxes) = HookRegistry::new(membership.clone(), cores.min(8));
    let hook_registry = Arc::new(hook_registry);

    let observing_registry = hook_registry.clone();
    let observing_signals = signals.clone();
    let rejections = Arc::<UnsavedRejections>::default();
    let observing_rejections = rejections.clone();
    let catalog = Catalog::new(store.clone(), move |change| {
        match change {
            Change::OrgStatus(_) | Change::Everything => observing_signals.forget_tails(),
            Change::Erased(org) => {
                observing_signals.forget_erased(LogKey(org.0));
                observing_rejections.forget_entities(LogKey(org.0));
            }
            _ => {}
        }
        observing_registry.observe(change);
        stale_orgs.observe(change);
    })?;
    let recorder = Recorder::start(RecorderTask {
        store: store.clone(),
        signals: signals.clone(),
        metrics: metrics.clone(),
        node: membership.node,
        defaults: config.defaults.clone(),
    })?;
    let traces = Traces::from_environment()?;
    let context = Context {
        traces: traces.clone(),
        claims: HookClaims::start(store.clone(), membership.node)?,
        recorder: recorder.clone(),
        store: store.clone(),
        signals: signals.clone(),
        outbound: outbound.clone(),
        vault: vault.clone(),
        metrics: metrics.clone(),
        hook_registry: hook_registry.clone(),
        membership: membership.clone(),
        budgets: budgets.clone(),
        fail_after: config.fail_after,
        shutdown: shutdown.clone(),
    };
    Ok(App {
        appender: Appender::start(store.clone(), signals.clone(), metrics.clone())?,
        scheduler: Scheduler::start(Arc::new(context), inboxes)?,
        catalog: Arc::new(catalog),
        confirmations: broadcast::Sender::new(1024),
        reader_permits: ReaderPermits::default(),
        admin_token: TokenHash::of(&installation.admin_token),
        defaults: config.defaults.clone(),
        limits: config.limits,
        portal: config.portal.clone(),
        alerting: Alerting {
            alert_after: config.alert_after,
            fail_after: config.fail_after,
            has_mail_server: config.mailer.is_some(),
        },
        saved_traffic: Default::default(),
        erasures: Arc::default(),
        rejections,
        traces,
        budgets,
        recorder,
        store,
        signals,
        outbound,
        vault,
        metrics,
        hook_registry,
        membership,
        shutdown,
    })
}

async fn wait_until(limit: Duration, condition: impl Fn() -> bool) -> bool {
    let started = Instant::now();
    while !condition() && started.elapsed() < limit {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    condition()
}
