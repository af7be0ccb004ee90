//! `hooklog keys`.

use clap::{Args, Subcommand};
use serde_json::json;

use super::remote::{RemoteFlags, given};
use crate::{
    clock::now,
    model::{parse::server_url::segment, time::Timestamp},
};

const COLUMNS: &[(&str, &str)] = &[
    ("ID", "/id"),
    ("NAME", "/name"),
    ("ORG", "/org"),
    ("SCOPES", "/scopes"),
    ("CREATED", "/createdOn"),
    ("EXPIRES", "/expiresOn"),
];

#[derive(Args)]
pub struct Keys {
    #[command(subcommand)]
    action: Option<Action>,

    #[command(flatten)]
    remote: RemoteFlags,
}

#[derive(Subcommand)]
enum Action {
    /// List keys (the default)
    List,
    /// Create a key, and show its token this once
    Create {
        /// What it may do; may repeat
        #[arg(long = "scope", visible_alias = "scopes", required = true, value_delimiter = ',', value_name = "SCOPE",
            value_parser = ["publish", "read", "manage", "metrics", "erase", "inspect", "orgs", "types", "admin"])]
        scopes: Vec<String>,

        /// The org [default: all of them]
        #[arg(long)]
        org: Option<String>,

        /// A name to show in lists
        #[arg(long)]
        name: Option<String>,

        /// When it stops working: RFC 3339, a date, or how long from now, such as 90d
        #[arg(long, visible_alias = "expires", value_parser = future_instant, value_name = "TIME")]
        expires_on: Option<Timestamp>,
    },
    /// Revoke a key
    #[command(visible_alias = "delete")]
    Revoke { id: String },
}

fn future_instant(text: &str) -> Result<Timestamp, String> {
    let length = humantime::parse_duration(text).ok().filter(|_| text.ends_with(char::is_alphabetic));
    length.map_or_else(|| text.parse(), |length| Ok(now() + length))
}

impl Keys {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        match self.action.unwrap_or(Action::List) {
            Action::List => remote.list("keys", "keys", COLUMNS).await,
            Action::Create { scopes, org, name, expires_on } => {
                let key = given(json!({"scopes": scopes, "org": org, "name": name, "expiresOn": expires_on}));
                remote.output.object(&remote.post("keys", &key).await?["key"])
            }
            Action::Revoke { id } => remote.delete(&format!("keys/{}", segment(&id))).await,
        }
    }
}
