//! The flags of `hooklog serve`.

use std::{io::IsTerminal, path::PathBuf, time::Duration};

use anyhow::{Context, anyhow};
use clap::{Args, ValueEnum, builder::BoolishValueParser, value_parser};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

use super::{
    ct_flags::CtFlags,
    environment,
    portal_flags::PortalFlags,
    units::{duration, positive_duration, size},
};
use crate::{
    demo::{self, Demo},
    jobs::{outbox, schedule::Schedule},
    model::{
        event::{data::DataLimits, draft::EventDefaults},
        portal::PublicUrl,
    },
    ops::{Alerting, Limits, Options},
    outbound::{AddressPolicy, OutboundConfig, Proxy, parse_network},
    server::{self, Config},
    store::{OutboxTable, PostgresUrl},
};

#[derive(Args)]
pub struct DataDirFlag {
    /// Folder of the embedded database and generated keys
    #[arg(long, global = true, env = "HOOKLOG_DATA_DIR", default_value = "./hooklog-data", value_name = "DIR")]
    pub data_dir: PathBuf,
}

#[derive(Args)]
pub struct StorageFlags {
    #[command(flatten)]
    pub folder: DataDirFlag,
    /// Use PostgreSQL (postgres://…), which any number of nodes may share
    #[arg(long, env = "HOOKLOG_DATABASE_URL", hide_env_values = true, value_name = "URL")]
    pub database_url: Option<String>,
}

#[derive(Args)]
pub struct OutboxTableFlag {
    /// The outbox's table, as NAME or SCHEMA.NAME
    #[arg(long = "outbox-table", env = "HOOKLOG_OUTBOX_TABLE", default_value = "hooklog_outbox", value_name = "TABLE")]
    pub table: OutboxTable,
}

#[derive(Args)]
pub struct Serve {
    /// Address to listen on; port 0 picks one
    #[arg(long, env = "HOOKLOG_LISTEN", default_value = "127.0.0.1:8080", value_name = "ADDRESS")]
    listen: String,

    /// Where people reach this server, with a path if it lives under one [default: taken from each request]
    #[arg(long, env = "HOOKLOG_PUBLIC_URL", value_name = "URL")]
    public_url: Option<PublicUrl>,
    #[command(flatten)]
    storage: StorageFlags,
    /// Run on a throwaway folder, with sample orgs, hooks and events
    #[arg(long, env = "HOOKLOG_DEMO", value_parser = BoolishValueParser::new())]
    demo: bool,

    /// Holds every scope [default: generated at first start; required with PostgreSQL]
    #[arg(long, env = "HOOKLOG_ADMIN_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    admin_token: Option<String>,
    /// 32 characters or more; encrypts hook secrets at rest [default: generated; required with PostgreSQL]
    #[arg(long, env = "HOOKLOG_SECRET_KEY", hide_env_values = true, value_name = "KEY")]
    secret_key: Option<String>,
    /// A second key to decrypt with while the secret key is changed; data under it is encrypted again at start
    #[arg(long, env = "HOOKLOG_OTHER_SECRET_KEY", hide_env_values = true, value_name = "KEY")]
    other_secret_key: Option<String>,
    /// Lifetime of an event, fixed when it is published
    #[arg(long, env = "HOOKLOG_RETENTION", default_value = "10d", value_parser = positive_duration, value_name = "DURATION")]
    retention: Duration,
    /// When to remove expired events: a cron expression of 5 or 6 fields, in UTC
    #[arg(long, env = "HOOKLOG_PURGE_SCHEDULE", default_value = "* * * * *", value_name = "CRON")]
    purge_schedule: Schedule,
    /// The `source` of events that name none
    #[arg(long, env = "HOOKLOG_SOURCE", default_value = "hooklog")]
    source: String,
    /// The `apiVersion` of events that name none
    #[arg(long, env = "HOOKLOG_API_VERSION", default_value = "1.0.0", value_name = "VERSION")]
    api_version: String,
    /// How the log on standard error is written
    #[arg(long, env = "HOOKLOG_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    log_format: LogFormat,
    /// error, warn, info or debug
    #[arg(long, env = "HOOKLOG_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    log_level: LevelFilter,
    #[command(flatten, next_help_heading = "Delivery")]
    delivery: DeliveryFlags,
    #[command(flatten, next_help_heading = "Limits")]
    limits: LimitFlags,

    #[command(flatten, next_help_heading = "Portal and alerts")]
    portal: PortalFlags,

    /// Publish what an application inserts into a table of this PostgreSQL database (postgres://…)
    #[arg(long, env = "HOOKLOG_OUTBOX", hide_env_values = true, value_name = "URL", help_heading = "Outbox")]
    outbox: Option<String>,
    #[command(flatten, next_help_heading = "Outbox")]
    outbox_table: OutboxTableFlag,

    /// Answer Svix's API under /api/v1, for programs that were written for Svix
    #[arg(long, env = "HOOKLOG_SVIX_API", value_parser = BoolishValueParser::new(), help_heading = "Svix")]
    svix_api: bool,

    #[command(flatten, next_help_heading = "Certificate Transparency")]
    ct: CtFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
struct DeliveryFlags {
    /// How long every attempt on a hook must have failed before the hook itself fails
    #[arg(long, env = "HOOKLOG_FAIL_AFTER", default_value = "20h", value_parser = duration, value_name = "DURATION")]
    fail_after: Duration,
    /// CIDRs or addresses that hooks may reach although they are not public, separated by commas
    #[arg(long, env = "HOOKLOG_ALLOW_DESTINATIONS", value_delimiter = ',', value_name = "CIDRS")]
    allow_destinations: Vec<String>,
    /// Refuse destinations without TLS, such as http://
    #[arg(long, env = "HOOKLOG_HTTPS_ONLY", value_parser = BoolishValueParser::new())]
    https_only: bool,
    /// Extra trusted roots (PEM) for receivers and the mail server
    #[arg(long, env = "HOOKLOG_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// HTTP proxy for deliveries
    #[arg(long, env = "HOOKLOG_PROXY", hide_env_values = true, value_name = "URL")]
    proxy: Option<String>,
    /// Let the proxy resolve host names; it must then refuse private addresses itself
    #[arg(long, env = "HOOKLOG_PROXY_RESOLVES", value_parser = BoolishValueParser::new())]
    proxy_resolves: bool,
    /// Domains, addresses or CIDRs that bypass the proxy, separated by commas
    #[arg(long, env = "HOOKLOG_NO_PROXY", value_delimiter = ',', value_name = "HOSTS")]
    no_proxy: Vec<String>,
}

#[derive(Args)]
struct LimitFlags {
    /// One event's `data`
    #[arg(long, env = "HOOKLOG_MAX_EVENT_SIZE", default_value = "1MiB", value_parser = size, value_name = "SIZE")]
    max_event_size: usize,
    /// How deep `data` may nest
    #[arg(long, env = "HOOKLOG_MAX_EVENT_DEPTH", default_value_t = 100, value_parser = value_parser!(u32).range(1..=120), value_name = "N")]
    max_event_depth: u32,
    /// Events in one batch
    #[arg(long, env = "HOOKLOG_MAX_BATCH_EVENTS", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=10_000), value_name = "N")]
    max_batch_events: u32,
    /// One batch, after decompression
    #[arg(long, env = "HOOKLOG_MAX_BATCH_SIZE", default_value = "16MiB", value_parser = size, value_name = "SIZE")]
    max_batch_size: usize,
    /// Any other request body
    #[arg(long, env = "HOOKLOG_MAX_BODY_SIZE", default_value = "256KiB", value_parser = size, value_name = "SIZE")]
    max_body_size: usize,
    /// Time to send a request body
    #[arg(long, env = "HOOKLOG_BODY_TIMEOUT", default_value = "30s", value_parser = positive_duration, value_name = "DURATION")]
    body_timeout: Duration,
    /// Hooks of one top-level org and its sub-orgs together
    #[arg(long, env = "HOOKLOG_MAX_HOOKS", default_value_t = 1000, value_name = "N")]
    max_hooks: usize,
    /// Sub-orgs of one org
    #[arg(long, env = "HOOKLOG_MAX_SUBORGS", default_value_t = 100_000, value_name = "N")]
    max_suborgs: usize,
    /// Open streams and long-polls of one org, on one node
    #[arg(long, env = "HOOKLOG_MAX_READERS", default_value_t = 1000, value_name = "N")]
    max_readers: usize,
    /// API requests a second for the keys of one top-level org, on one node [default: no limit]
    #[arg(long, env = "HOOKLOG_RATE_LIMIT", value_parser = value_parser!(u32).range(1..), value_name = "N")]
    rate_limit: Option<u32>,
    /// An answer or stream that makes no progress for this long is closed
    #[arg(long, env = "HOOKLOG_SEND_TIMEOUT", default_value = "30s", value_parser = positive_duration, value_name = "DURATION")]
    send_timeout: Duration,
}

impl DeliveryFlags {
    /// The flags are checked here rather than by clap, which would repeat a proxy's password in its message.
    fn outbound(self) -> anyhow::Result<OutboundConfig> {
        let networks = self.allow_destinations.iter().filter(|text| !text.trim().is_empty());
        let allowed =
            networks.map(|text| parse_network(text).map_err(|error| anyhow!("--allow-destinations {text:?}: {error}")));
        let proxy =
            self.proxy.filter(|url| !url.is_empty()).map(|url| Proxy::new(&url, &self.no_proxy, self.proxy_resolves));
        let proxy = proxy.transpose().map_err(|error| anyhow!("--proxy: {error}"))?;
        if self.proxy_resolves {
            anyhow::ensure!(proxy.is_some(), "--proxy-resolves needs --proxy");
            tracing::warn!(
                "with --proxy-resolves, host names are not checked here: the proxy must keep them from private addresses"
            );
        }
        Ok(OutboundConfig {
            policy: AddressPolicy { allowed: allowed.collect::<Result<_, _>>()? },
            https_only: self.https_only,
            ca_file: self.ca_file,
            proxy,
        })
    }
}

impl From<LimitFlags> for Limits {
    fn from(flags: LimitFlags) -> Self {
        Self {
            data: DataLimits { bytes: flags.max_event_size, depth: flags.max_event_depth as usize },
            batch_events: flags.max_batch_events as usize,
            batch_bytes: flags.max_batch_size,
            body_bytes: flags.max_body_size,
            body_time: flags.body_timeout,
            hooks: flags.max_hooks,
            suborgs: flags.max_suborgs,
            readers: flags.max_readers,
            requests_per_second: flags.rate_limit,
            send_time: flags.send_timeout,
        }
    }
}

impl Serve {
    pub async fn run(mut self, warnings: Vec<String>) -> anyhow::Result<()> {
        start_logging(self.log_format, self.log_level);
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let proxy_from_environment =
            ["HTTPS_PROXY", "https_proxy"].into_iter().find(|name| environment::variable(name).is_some());
        if let Some(name) = proxy_from_environment.filter(|_| self.delivery.proxy.is_none()) {
            tracing::warn!("{name} is ignored, and deliveries go out directly; did you mean HOOKLOG_PROXY or --proxy?");
        }
        let throwaway = self.demo.then(|| tempfile::Builder::new().prefix("hooklog-demo-").tempdir()).transpose()?;
        if let Some(folder) = &throwaway {
            anyhow::ensure!(self.storage.database_url.is_none(), "--demo keeps its own data; leave out --database-url");
            self.storage.folder.data_dir = folder.path().into();
            self.delivery.allow_destinations.push("127.0.0.1".into());
            self.delivery.no_proxy.push("127.0.0.1".into());
        }
        let demo = self.demo.then(Demo::new).transpose()?;
        if let Some(demo) = &demo {
            self.portal.brand_name.get_or_insert_with(|| demo::BRAND_NAME.into());
            self.portal.brand_color.get_or_insert(demo::BRAND_COLOR);
            self.portal.alert_after.get_or_insert(demo::ALERT_AFTER);
            self.portal.embed_origins.push(demo.url.clone());
            self.portal.public_catalog = true;
        }
        let mailer = self.portal.mailer(self.public_url.as_ref(), self.delivery.ca_file.as_deref())?;
        let outbox_url =
            |url: String| PostgresUrl::parse(&url).context("--outbox must be a URL that starts with postgres://");
        let outbox_url = self.outbox.map(outbox_url).transpose()?;
        let mailer = mailer.or(demo.as_ref().map(Demo::mailer));
        let alerting = Alerting {
            alert_after: self.portal.alert_after(),
            fail_after: self.delivery.fail_after,
            has_mail_server: mailer.is_some(),
        };
        let config = Config {
            outbox: outbox_url.map(|url| outbox::Config { url, table: self.outbox_table.table }),
            other_secret_key: self.other_secret_key,
            mailer,
            demo,
            listen: self.listen,
            has_svix_api: self.svix_api,
            options: Options {
                portal: self.portal.portal(self.public_url)?,
                alerting,
                defaults: EventDefaults {
                    source: self.source,
                    api_version: self.api_version,
                    retention: self.retention,
                },
                limits: self.limits.into(),
            },
            data_dir: self.storage.folder.data_dir,
            database_url: self.storage.database_url,
            admin_token: self.admin_token,
            secret_key: self.secret_key,
            purge_schedule: self.purge_schedule,
            outbound: self.delivery.outbound()?,
            ct: self.ct.config()?,
        };
        server::serve(config).await
    }
}

/// Sends warnings to standard error, for a command that opens the database itself.
pub fn log_warnings() {
    start_logging(LogFormat::Text, LevelFilter::WARN);
}

fn start_logging(format: LogFormat, level: LevelFilter) {
    // Libraries may log what clients sent, including tokens, so only the listener's own errors are let through.
    let targets =
        Targets::new().with_target("hooklog", level).with_target("actix_server", level.min(LevelFilter::ERROR));
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(targets).with(lines).init();
}
