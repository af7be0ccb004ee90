//! `hooklog types`.

use std::path::PathBuf;

use anyhow::bail;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::{
    catalogue::{self, Import},
    remote::{MissingOrg, RemoteFlags, given},
};
use crate::model::parse::server_url::segment;

#[derive(Args)]
pub struct Types {
    #[command(subcommand)]
    action: Option<Action>,

    /// The org whose opt-ins to list or change
    #[arg(long, global = true)]
    org: Option<String>,

    /// The file's encoding, such as windows-1252; not needed for UTF-8, or with a byte-order mark
    #[arg(long, global = true, value_name = "NAME")]
    encoding: Option<String>,

    #[command(flatten)]
    remote: RemoteFlags,
}

#[derive(Subcommand)]
enum Action {
    /// List types (the default); with --org, also whether each is enabled
    List,
    /// Show a type
    Get { name: String },
    /// Register a type
    Create(Fields),
    /// Change a type
    Update(Fields),
    /// Delete a type and its opt-ins; its events stay
    Delete { name: String },
    /// Make the server's types those of a file, wholly or not at all
    Import(Import),
    /// Opt --org into a type
    Enable { name: String },
    /// Opt --org out of a type
    Disable { name: String },
}

#[derive(Args)]
struct Fields {
    name: String,

    /// What orgs see beside their switch
    #[arg(long)]
    description: Option<String>,

    /// For events that name none
    #[arg(long, value_name = "VERSION")]
    api_version: Option<String>,

    /// A JSON Schema that each event's data must satisfy, in JSON or YAML
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
}

impl Fields {
    fn json(self, encoding: Option<String>) -> anyhow::Result<Value> {
        let values = self.schema.map(|file| catalogue::read(&file, encoding.as_deref())).transpose()?;
        let schema = serde_json::to_value(values.and_then(|mut values| values.pop()))?;
        Ok(given(
            json!({"name": self.name, "description": self.description, "apiVersion": self.api_version, "schema": schema}),
        ))
    }
}

impl Types {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        let one = |name: &str| format!("eventTypes/{}", segment(name));
        let of_org = |org: &str| format!("org/{}", segment(org));
        let name = ("NAME", "/name");
        let description = ("DESCRIPTION", "/description");
        let opt_in = async |org: &str, name: &str, enabled: bool| {
            remote.post(&format!("{}/{}", of_org(org), one(name)), &json!({"enabled": enabled})).await?;
            remote.output.object(&json!({"name": name, "enabled": enabled}))
        };
        let answer = match (self.action.unwrap_or(Action::List), self.org) {
            (Action::List, None) => return remote.list("eventTypes", "eventTypes", &[name, description]).await,
            (Action::List, Some(org)) => {
                let columns = [name, ("ENABLED", "/enabled"), description];
                return remote.list(&format!("{}/eventTypes", of_org(&org)), "eventTypes", &columns).await;
            }
            (Action::Enable { name }, Some(org)) => return opt_in(&org, &name, true).await,
            (Action::Disable { name }, Some(org)) => return opt_in(&org, &name, false).await,
            (Action::Enable { .. } | Action::Disable { .. }, None) => bail!(MissingOrg),
            (_, Some(_)) => bail!("types belong to the whole server; --org goes with list, enable and disable"),
            (Action::Import(import), None) => return import.run(&remote, self.encoding.as_deref()).await,
            (Action::Delete { name }, None) => return remote.delete(&one(&name)).await,
            (Action::Get { name }, None) => remote.get(&one(&name)).await?,
            (Action::Create(fields), None) => remote.post("eventTypes", &fields.json(self.encoding)?).await?,
            (Action::Update(fields), None) => remote.post(&one(&fields.name), &fields.json(self.encoding)?).await?,
        };
        remote.output.object(&answer["eventType"])
    }
}
