//! `hooklog keys`.

use clap::{Args, Subcommand};
use serde_json::json;

use super::remote::RemoteFlags;
use crate::model::parse::server_url::segment;

const COLUMNS: &[(&str, &str)] =
    &[("ID", "/id"), ("NAME", "/name"), ("ORG", "/org"), ("SCOPES", "/scopes"), ("CREATED", "/createdOn")];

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
            value_parser = ["publish", "read", "manage", "metrics", "erase"])]
        scopes: Vec<String>,

        /// The account [default: all of them]
        #[arg(long)]
        org: Option<String>,

        /// A name to show in lists
        #[arg(long)]
        name: Option<String>,
    },
    /// Revoke a key
    #[command(visible_alias = "delete")]
    Revoke { id: String },
}

impl Keys {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        match self.action.unwrap_or(Action::List) {
            Action::List => remote.list("keys", "keys", COLUMNS).await,
            Action::Create { scopes, org, name } => remote
                .output
                .object(&remote.post("keys", &json!({"scopes": scopes, "org": org, "name": name})).await?["key"]),
            Action::Revoke { id } => remote.delete(&format!("keys/{}", segment(&id))).await,
        }
    }
}
