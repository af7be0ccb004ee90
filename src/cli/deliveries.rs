//! `hooklog deliveries`, `hooklog explain` and `hooklog rejections`: what became of an org's events.

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::remote::{MissingOrg, RemoteFlags};
use crate::model::{ids::EventId, parse::server_url::segment};

const DELIVERY_COLUMNS: &[(&str, &str)] = &[
    ("ID", "/id"),
    ("EVENT", "/eventId"),
    ("TYPE", "/eventType"),
    ("HOOK", "/hookId"),
    ("STATUS", "/status"),
    ("ATTEMPTS", "/attemptCount"),
    ("LAST ATTEMPT", "/lastAttempt/attemptedOn"),
    ("RESPONSE", "/lastAttempt/responseStatus"),
    ("ERROR", "/lastAttempt/error"),
];
const ATTEMPT_COLUMNS: &[(&str, &str)] = &[
    ("ATTEMPTED", "/attemptedOn"),
    ("TRIGGER", "/trigger"),
    ("URL", "/url"),
    ("MS", "/durationMs"),
    ("RESPONSE", "/responseStatus"),
    ("ERROR", "/error"),
    ("BODY", "/responseBody"),
];
const OUTCOME_COLUMNS: &[(&str, &str)] = &[
    ("HOOK", "/hookId"),
    ("NAME", "/hookName"),
    ("ORG", "/org"),
    ("OUTCOME", "/outcome"),
    ("REASON", "/reason"),
    ("DELIVERY", "/deliveryId"),
    ("DETAIL", "/detail"),
];
const REJECTION_COLUMNS: &[(&str, &str)] = &[
    ("TYPE", "/type"),
    ("REASON", "/reason"),
    ("COUNT", "/count"),
    ("LAST", "/lastOn"),
    ("LAST ENTITY", "/lastEntityId"),
    ("MESSAGE", "/message"),
];

#[derive(Args)]
pub struct Deliveries {
    #[command(subcommand)]
    action: Option<Action>,

    /// The org
    #[arg(long, global = true)]
    org: Option<String>,

    /// List only this hook's deliveries
    #[arg(long, global = true, value_name = "ID")]
    hook: Option<String>,

    /// List only this event's deliveries
    #[arg(long, global = true, value_name = "ID")]
    event: Option<EventId>,

    /// List only those with this status; may repeat
    #[arg(long, global = true, value_delimiter = ',', value_parser = ["succeeded", "retrying", "failed", "acknowledged", "superseded"])]
    status: Vec<String>,

    /// List this many at most
    #[arg(long, global = true, default_value_t = 100, value_name = "N")]
    limit: usize,

    #[command(flatten)]
    remote: RemoteFlags,
}

#[derive(Subcommand)]
enum Action {
    /// List deliveries, newest event first (the default)
    List,
    /// Show a delivery with its attempts
    #[command(visible_alias = "show")]
    Get { id: String },
    /// Send a delivery once more
    Retry { id: String },
}

impl Deliveries {
    pub async fn run(self) -> anyhow::Result<()> {
        let all = format!("org/{}/deliveries", segment(&self.org.ok_or(MissingOrg)?));
        let remote = self.remote.connect()?;
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let mut query = url::form_urlencoded::Serializer::new(String::new());
                query.extend_pairs(self.status.iter().map(|status| ("status", status)));
                query
                    .extend_pairs(self.hook.map(|hook| ("hook", hook)))
                    .extend_pairs(self.event.map(|id| ("event", id.to_string())));
                let (deliveries, has_more) =
                    remote.items::<Value>(&format!("{all}?{}", query.finish()), "deliveries", self.limit).await?;
                remote.output.table(&deliveries, DELIVERY_COLUMNS)?;
                if has_more {
                    remote.output.say("There are more; raise --limit to list them.");
                }
            }
            Action::Get { id } => {
                let mut delivery = remote.get(&format!("{all}/{}", segment(&id))).await?["delivery"].take();
                if remote.output.json {
                    return remote.output.object(&delivery);
                }
                let attempts =
                    delivery.as_object_mut().and_then(|members| members.shift_remove("attempts")).unwrap_or_default();
                remote.output.object(&delivery)?;
                remote.output.line("")?;
                remote.output.table(attempts.as_array().map_or(&[], Vec::as_slice), ATTEMPT_COLUMNS)?;
            }
            Action::Retry { id } => {
                let retried = remote.post(&format!("{all}/{}/retry", segment(&id)), &json!({})).await?;
                let is_delayed = retried["warnings"].is_array();
                remote.output.say(if is_delayed { "It is queued." } else { "It is being sent once more." });
            }
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Explain {
    event_id: EventId,

    /// The org
    #[arg(long)]
    org: String,

    #[command(flatten)]
    remote: RemoteFlags,
}

impl Explain {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        let path = format!("org/{}/events/{}/hooks", segment(&self.org), self.event_id);
        let (hooks, _) = remote.items::<Value>(&path, "hooks", usize::MAX).await?;
        if hooks.is_empty() {
            remote.output.say("The event is stored, and the org has no hooks.");
        }
        Ok(remote.output.table(&hooks, OUTCOME_COLUMNS)?)
    }
}

#[derive(Args)]
pub struct Rejections {
    /// The org
    #[arg(long)]
    org: String,

    #[command(flatten)]
    remote: RemoteFlags,
}

impl Rejections {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        let answer = remote.get(&format!("org/{}/rejections", segment(&self.org))).await?;
        Ok(remote.output.table(answer["rejections"].as_array().map_or(&[], Vec::as_slice), REJECTION_COLUMNS)?)
    }
}
