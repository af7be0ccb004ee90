//! `hooklog hooks`.

use std::io::{self, IsTerminal};

use actix_web::http::Method;
use clap::{Args, Subcommand};
use serde_json::{
    Value, json, to_string,
    value::{RawValue, to_raw_value},
};

use super::{
    body::Body,
    credentials::CredentialFlags,
    events::instant,
    format::{FormatFlags, TemplateFlags},
    leases::LeaseFlags,
    output::Members,
    remote::{MissingOrg, Remote, RemoteFlags, given},
    units::duration,
    versions::pin,
};
use crate::{
    destinations::Kind,
    model::{parse::server_url::segment, time::Timestamp},
};

const COLUMNS: &[(&str, &str)] = &[
    ("ID", "/id"),
    ("NAME", "/name"),
    ("STATE", "/health/state"),
    ("UNDELIVERED", "/health/undelivered"),
    ("DESTINATION", "/destination"),
    ("TYPES", "/eventTypes"),
    ("FAILING SINCE", "/health/failingSince"),
];
const COUNTED: &str = "countUndelivered=true";

#[derive(Args)]
pub struct Hooks {
    #[command(subcommand)]
    action: Option<Action>,

    /// The org; the admin can leave it out for `list`
    #[arg(long, global = true)]
    org: Option<String>,

    #[command(flatten)]
    remote: RemoteFlags,
}

#[derive(Subcommand)]
enum Action {
    /// List hooks (the default)
    List {
        /// List the hooks of all orgs that have this status
        #[arg(long, value_parser = ["enabled", "disabled", "failed"], conflicts_with = "org")]
        status: Option<String>,
        /// List the hooks of all orgs that are failed or paused, or whose last attempt failed
        #[arg(long, conflicts_with = "org")]
        unhealthy: bool,
    },
    /// Show a hook with its health
    Get { id: String },
    /// Create a hook, and show its secret
    Create(Fields),
    /// Change a hook
    Update {
        id: String,
        #[command(flatten)]
        fields: Fields,
    },
    /// Delete a hook with its deliveries
    Delete { id: String },
    /// Enable a hook, which then catches up
    Enable { id: String },
    /// Disable a hook; it keeps its place
    Disable { id: String },
    /// Send a test ping; fails unless the receiver accepts it
    Test {
        id: String,
        /// Corrupt this part; the test then fails unless the receiver refuses the request
        #[arg(long, value_parser = ["hookId", "org", "payload", "signature"], value_name = "PART")]
        invalid: Option<String>,
        /// Send this type's example
        #[arg(long = "type", value_name = "TYPE")]
        type_name: Option<String>,
        /// In this version [default: the hook's]
        #[arg(long, value_name = "NAME")]
        api_version: Option<String>,
    },
    /// Show the request that an event would make, and send nothing
    Preview {
        id: String,
        /// An event of this type
        #[arg(long = "type", value_name = "TYPE", required_unless_present = "event")]
        type_name: Option<String>,
        /// With this data [default: the type's example]
        #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Box<RawValue>>(text))]
        data: Option<Box<RawValue>>,
        /// A stored event instead
        #[arg(long, value_name = "ID", conflicts_with_all = ["type_name", "data"])]
        event: Option<i64>,
        /// In this version [default: the hook's]
        #[arg(long, value_name = "NAME")]
        api_version: Option<String>,
        #[command(flatten)]
        template: TemplateFlags,
    },
    /// Show a hook's secret, or for Ed25519 its public key; --json adds the private key
    Secret { id: String },
    /// Replace a hook's secret
    Rotate {
        id: String,
        /// The new one [default: generated]
        #[arg(long)]
        secret: Option<String>,
        /// How long the old one goes on signing
        #[arg(long, default_value = "48h", value_parser = duration, value_name = "DURATION")]
        overlap: std::time::Duration,
    },
    /// Send one event, whatever the hook's types, filter and start
    Send { id: String, event_id: i64 },
    /// Print undelivered events, one a line, that no other worker gets meanwhile
    Lease {
        id: String,
        #[command(flatten)]
        flags: LeaseFlags,
    },
    /// Acknowledge events as handled, so that the hook neither sends nor leases them again
    Ack {
        id: String,
        #[arg(required = true)]
        event_ids: Vec<i64>,
    },
    /// Send failed and retrying deliveries again; in a terminal, it says how many and asks first
    Replay {
        id: String,
        /// From this time on: RFC 3339, a date, or how long ago, such as 2h
        #[arg(long, value_parser = instant, value_name = "TIME")]
        since: Option<Timestamp>,
        /// Before this time
        #[arg(long, value_parser = instant, value_name = "TIME")]
        until: Option<Timestamp>,
        /// Every matching event, delivered or not
        #[arg(long)]
        all: bool,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(Args)]
struct Fields {
    /// The URL of the receiver, or of a broker: amqp://, amqps://, nats:// or tls://
    #[arg(long, value_name = "URL")]
    destination: Option<String>,

    /// A type or a pattern such as order.*; may repeat [default on creation: *]
    #[arg(long = "type", visible_alias = "event-types", value_delimiter = ',', value_name = "PATTERN")]
    types: Vec<String>,

    /// A name to show in lists
    #[arg(long)]
    name: Option<String>,

    #[command(flatten)]
    format: FormatFlags,

    /// Send each entity's events one after another, and different entities in parallel
    #[arg(long, value_parser = ["entityId"], value_name = "MEMBER")]
    order_by: Option<String>,

    /// With --order-by: leave out an event if a later one has the same entity and type
    #[arg(long)]
    latest_only: bool,

    /// Send up to this many events in one request, 1000 at most
    #[arg(long, value_name = "N")]
    batch: Option<usize>,

    /// How long an event waits for its batch to fill, 60s at most [default: 0s]
    #[arg(long, requires = "batch", value_parser = duration, value_name = "DURATION")]
    batch_wait: Option<std::time::Duration>,

    /// The version in which it gets events; "" follows the org
    #[arg(long, value_name = "NAME")]
    api_version: Option<String>,

    /// Any other field of the API, such as ordered=true or 'retry={"delays":[5]}'; may repeat
    #[arg(long, value_parser = assignment, value_name = "FIELD=JSON")]
    set: Vec<(String, Box<RawValue>)>,

    #[command(flatten)]
    credentials: CredentialFlags,
}

fn assignment(text: &str) -> Result<(String, Box<RawValue>), String> {
    let (name, value) = text.split_once('=').ok_or("write it like ordered=true")?;
    match serde_json::from_str(value) {
        Err(error) if value.starts_with(['{', '[', '"']) => Err(format!("not valid JSON: {error}")),
        parsed => Ok((name.into(), parsed.or_else(|_| to_raw_value(value)).map_err(|error| error.to_string())?)),
    }
}

impl Fields {
    fn merge_into(self, defaults: &Value) -> anyhow::Result<Body> {
        let broker = self.destination.as_deref().and_then(Kind::broker_at).map(|kind| kind.hook_type);
        let max_wait = self.batch_wait.unwrap_or_default().as_secs_f64();
        let own = given(json!({
            "hookType": broker,
            "destination": self.destination,
            "eventTypes": self.types,
            "name": self.name,
            "orderBy": self.order_by,
            "latestOnly": self.latest_only.then_some(true),
            "batch": self.batch.map(|events| json!({"maxEvents": events, "maxWaitSeconds": max_wait})),
        }));
        let mut body = Body::default();
        body.set_all(defaults)?;
        body.set_all(&own)?;
        body.set_if_given("apiVersion", self.api_version.map(pin))?;
        self.format.add_to(&mut body)?;
        body.set_all(&self.credentials.fields()?)?;
        self.set.iter().try_for_each(|(name, value)| body.set(name, value))?;
        Ok(body)
    }
}

impl Hooks {
    pub async fn run(self) -> anyhow::Result<()> {
        if let (Some(Action::List { status, unhealthy }), None) = (&self.action, &self.org) {
            let filters = status
                .iter()
                .map(|status| format!("status={status}"))
                .chain(unhealthy.then(|| "unhealthy=true".into()))
                .chain([COUNTED.into()]);
            let path = format!("eventHooks?{}", filters.collect::<Vec<_>>().join("&"));
            let columns = [&[("ORG", "/org")], COLUMNS].concat();
            return self.remote.connect()?.list(&path, "eventHooks", &columns).await;
        }
        let all = format!("org/{}/eventHooks", segment(&self.org.ok_or(MissingOrg)?));
        let remote = self.remote.connect()?;
        let one = |id: &str| format!("{all}/{}", segment(id));
        let get = async |path: &str| remote.call::<Members>(Method::GET, path, String::new()).await;
        let post = async |path: &str, body: String| remote.call::<Members>(Method::POST, path, body).await;
        let act =
            async |id: &str, action: &str, body: Value| post(&format!("{}/{action}", one(id)), body.to_string()).await;
        let answer = match self.action.unwrap_or(Action::List { status: None, unhealthy: false }) {
            Action::List { .. } => return remote.list(&format!("{all}?{COUNTED}"), "eventHooks", COLUMNS).await,
            Action::Delete { id } => return remote.delete(&one(&id)).await,
            Action::Get { id } => get(&format!("{}?{COUNTED}", one(&id))).await?,
            Action::Create(fields) => {
                post(&all, to_string(&fields.merge_into(&json!({"eventTypes": ["*"]}))?)?).await?
            }
            Action::Update { id, fields } => post(&one(&id), to_string(&fields.merge_into(&json!({}))?)?).await?,
            Action::Enable { id } => post(&one(&id), json!({"status": "enabled"}).to_string()).await?,
            Action::Disable { id } => post(&one(&id), json!({"status": "disabled"}).to_string()).await?,
            Action::Secret { id } => get(&format!("{}/secret", one(&id))).await?,
            Action::Rotate { id, secret, overlap } => {
                act(&id, "rotateSecret", json!({"secret": secret, "overlapSeconds": overlap.as_secs_f64()})).await?
            }
            Action::Send { id, event_id } => act(&id, "send", json!({"eventId": event_id})).await?,
            Action::Lease { id, flags } => return flags.run(&remote, &format!("{}/lease", one(&id))).await,
            Action::Ack { id, event_ids } => {
                act(&id, "ack", json!({"ids": event_ids})).await?;
                remote.output.say("Acknowledged.");
                return Ok(());
            }
            Action::Replay { id, since, until, all, yes } => {
                let range = json!({"since": since, "until": until, "only": all.then_some("all")});
                return replay(&remote, &format!("{}/replay", one(&id)), range, yes).await;
            }
            Action::Preview { id, type_name, data, event, api_version, template } => {
                let mut options = Body::default();
                options.set_all(&given(json!({"type": type_name, "eventId": event, "apiVersion": api_version})))?;
                options.set_if_given("data", data)?;
                options.set_if_given("template", template.read()?)?;
                post(&format!("{}/preview", one(&id)), to_string(&options)?).await?
            }
            Action::Test { id, invalid, type_name, api_version } => {
                let options = given(json!({"invalid": invalid, "type": type_name, "apiVersion": api_version}));
                let ping = remote.post(&format!("{}/test", one(&id)), &options).await?;
                remote.output.object(&ping)?;
                return match (ping["error"].as_str(), invalid) {
                    (None, Some(part)) => Err(anyhow::anyhow!("the receiver accepted a ping with an invalid {part}")),
                    (Some(error), invalid) if invalid.is_none() || ping["response"].is_null() => {
                        Err(anyhow::anyhow!("the ping failed: {error}"))
                    }
                    _ => Ok(()),
                };
            }
        };
        let mut shown =
            answer.get("eventHook").map(|hook| serde_json::from_str(hook.get())).transpose()?.unwrap_or(answer);
        // People pass on what is printed as `secret`, and this one is a private key.
        if !remote.output.json && shown.get("publicKey").is_some_and(|key| key.get() != "null") {
            shown.shift_remove("secret");
        }
        remote.output.object(&shown)
    }
}

async fn replay(remote: &Remote, path: &str, range: Value, is_confirmed: bool) -> anyhow::Result<()> {
    let mut dry_run = range.clone();
    dry_run["dryRun"] = true.into();
    let counted = remote.post(path, &dry_run).await?;
    let amount = match (counted["count"].as_u64().unwrap_or(0), counted["hasMore"] == true) {
        (0, false) => {
            remote.output.say("Nothing matches, so nothing is sent.");
            return Ok(());
        }
        (1, false) => "1 event".into(),
        (count, has_more) => format!("{}{count} events", if has_more { "at least " } else { "" }),
    };
    if !is_confirmed && io::stdin().is_terminal() && io::stderr().is_terminal() {
        remote.output.say(&format!("This will send {amount}. Go ahead? [y/N]"));
        let answer = io::stdin().lines().next().transpose()?.unwrap_or_default();
        anyhow::ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was sent");
    }
    let is_delayed = remote.post(path, &range).await?["warnings"].is_array();
    remote.output.say(&format!("The replay of {amount} {}.", if is_delayed { "is queued" } else { "has started" }));
    Ok(())
}
