//! `hooklog orgs`.

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::{
    remote::{RemoteFlags, given},
    versions::pin,
};
use crate::model::parse::server_url::segment;

const COLUMNS: &[(&str, &str)] = &[
    ("ID", "/id"),
    ("NAME", "/name"),
    ("STATUS", "/status"),
    ("PARENT", "/parent"),
    ("PARENT STATUS", "/parentStatus"),
    ("DOMAINS", "/domains"),
];

#[derive(Args)]
pub struct Orgs {
    #[command(subcommand)]
    action: Option<Action>,

    /// Work on this org's sub-orgs, for which its own key is enough
    #[arg(long, global = true, value_name = "ORG")]
    parent: Option<String>,

    #[command(flatten)]
    remote: RemoteFlags,
}

#[derive(Subcommand)]
enum Action {
    /// List orgs (the default)
    List,
    /// Show an org
    Get { id: String },
    /// Create an org
    Create(Fields),
    /// Change an org
    Update(Fields),
    /// Delete an org with its events, hooks, keys and sub-orgs
    Delete { id: String },
    /// Make a single-use link that signs in to an org's console
    Link {
        id: String,
        /// Its session changes nothing, and sees no secret
        #[arg(long)]
        read_only: bool,
        /// The hook to open on
        #[arg(long, value_name = "ID")]
        hook: Option<String>,
    },
}

#[derive(Args)]
struct Fields {
    id: String,

    /// A name to show in lists
    #[arg(long)]
    name: Option<String>,

    /// Dormant skips new events; suspended stores them, but locks keys and stops hooks
    #[arg(long, value_parser = ["active", "dormant", "suspended"])]
    status: Option<String>,

    /// Enable the registered types that this pattern matches; may repeat
    #[arg(long = "type", visible_alias = "event-types", value_delimiter = ',', value_name = "PATTERN")]
    types: Vec<String>,

    /// Enable the types that these patterns match, also those registered later; may repeat. "" removes them
    #[arg(long, value_delimiter = ',', value_name = "PATTERN")]
    auto_enable: Option<Vec<String>>,

    /// All of its domains, for ct.entry events; may repeat. "" removes them
    #[arg(long, visible_alias = "domain", value_delimiter = ',')]
    domains: Option<Vec<String>>,

    /// The addresses that get alerts about its hooks; may repeat. "" removes them
    #[arg(long, visible_alias = "alert-email", value_delimiter = ',', value_name = "ADDRESS")]
    alert_emails: Option<Vec<String>>,

    /// Whether it may create sub-orgs itself
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    allow_suborgs: Option<bool>,

    /// How long its own and its sub-orgs' events live from now on, such as 30d; `default` is the server's
    #[arg(long, value_parser = retention_seconds, value_name = "DURATION")]
    retention: Option<Value>,

    /// The version in which it reads events; "" is each type's oldest [default on creation: the newest]
    #[arg(long, value_name = "NAME")]
    api_version: Option<String>,

    /// Generate its read and manage key, in place of the last one
    #[arg(long)]
    credentials: bool,
}

fn retention_seconds(text: &str) -> Result<Value, String> {
    Ok(if text == "default" { Value::Null } else { super::units::positive_duration(text)?.as_secs_f64().into() })
}

impl Fields {
    fn json(self) -> Value {
        let mut fields = given(json!({
            "name": self.name,
            "status": self.status,
            "eventTypes": self.types,
            "allowSuborgs": self.allow_suborgs,
            "generateApiCredentials": self.credentials.then_some(true),
        }));
        if let Some(name) = self.api_version {
            fields["apiVersion"] = pin(name);
        }
        if let Some(seconds) = self.retention {
            fields["retentionSeconds"] = seconds;
        }
        for (name, list) in
            [("domains", self.domains), ("alertEmails", self.alert_emails), ("autoEnable", self.auto_enable)]
        {
            if let Some(list) = list {
                fields[name] = list.into_iter().filter(|item| !item.trim().is_empty()).collect();
            }
        }
        fields
    }
}

impl Orgs {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        let all = self.parent.map_or("orgs".into(), |parent| format!("org/{}/suborgs", segment(&parent)));
        let one = |id: &str| format!("{all}/{}", segment(id));
        let answer = match self.action.unwrap_or(Action::List) {
            Action::List => return remote.list(&all, "orgs", COLUMNS).await,
            Action::Delete { id } => return remote.delete(&one(&id)).await,
            Action::Link { id, read_only, hook } => {
                let options = given(json!({"readOnly": read_only.then_some(true), "hook": hook}));
                return remote
                    .output
                    .object(&remote.post(&format!("org/{}/consoleLinks", segment(&id)), &options).await?);
            }
            Action::Get { id } => remote.get(&one(&id)).await?,
            Action::Create(fields) => {
                let id = fields.id.clone();
                let mut fields = fields.json();
                fields["id"] = id.into();
                remote.post(&all, &fields).await?
            }
            Action::Update(fields) => remote.post(&one(&fields.id), &fields.json()).await?,
        };
        remote.output.object(&answer["org"])
    }
}
