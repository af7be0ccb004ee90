//! `hooklog types`.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::{
    records::Splitter,
    remote::{MissingOrg, Remote, RemoteFlags, given, status_of},
};
use crate::{
    model::parse::{input, server_url::segment},
    ops::event_types::EventTypeChange,
};

#[derive(Args)]
pub struct Types {
    #[command(subcommand)]
    action: Option<Action>,

    /// The account whose opt-ins to list or change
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
    /// Register or update each type of a catalogue: {"eventTypes": […]}, an array, or one type a line
    Import { file: PathBuf },
    /// Opt --org into a type
    Enable { name: String },
    /// Opt --org out of a type
    Disable { name: String },
}

#[derive(Args)]
struct Fields {
    name: String,

    /// What accounts see beside their switch
    #[arg(long)]
    description: Option<String>,

    /// For events that name none
    #[arg(long, value_name = "VERSION")]
    api_version: Option<String>,

    /// A JSON Schema that each event's data must satisfy
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
}

impl Fields {
    fn json(self, encoding: Option<String>) -> anyhow::Result<Value> {
        let values = self.schema.map(|file| read_values(&file, encoding)).transpose()?;
        let schema = values.and_then(|mut values| values.pop());
        Ok(given(
            json!({"name": self.name, "description": self.description, "apiVersion": self.api_version, "schema": schema}),
        ))
    }
}

fn read_values(file: &Path, encoding: Option<String>) -> anyhow::Result<Vec<Value>> {
    let read = || {
        let mut bytes = Vec::new();
        let mut records = Vec::new();
        let mut splitter = Splitter::new(encoding.as_deref())?;
        let source: Box<dyn Read> =
            if file == "-" { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(file)?) };
        source.take(256 << 20).read_to_end(&mut bytes)?;
        splitter.feed(&bytes, &mut records)?;
        anyhow::ensure!(!bytes.is_empty(), "it is empty");
        splitter.feed(&[], &mut records)?;
        let parse = |json: &str, line| serde_json::from_str(json).with_context(|| format!("the value on line {line}"));
        records.iter().map(|record| parse(&record.json, record.line)).collect::<anyhow::Result<_>>()
    };
    read().with_context(|| format!("cannot read {}", file.display()))
}

async fn import(remote: &Remote, values: Vec<Value>) -> anyhow::Result<()> {
    let unwrapped = |value: Value| value["eventTypes"].as_array().cloned().unwrap_or_else(|| vec![value]);
    let mut types: Vec<Value> = values.into_iter().flat_map(unwrapped).collect();
    types.retain(|known| known["builtIn"] != true);
    for (place, known) in (1..).zip(&types) {
        let context = || format!("nothing was imported: type number {place}");
        input::read::<EventTypeChange>(known).with_context(context)?;
        known["name"].as_str().context("it has no `name`").with_context(context)?;
    }
    let mut done = Vec::new();
    for known in &types {
        let name = known["name"].as_str().unwrap_or_default();
        let outcome = match remote.post("eventTypes", known).await {
            Err(error) if status_of(&error) == Some(409) => {
                remote.post(&format!("eventTypes/{}", segment(name)), known).await.map(|_| "updated")
            }
            created => created.map(|_| "created"),
        };
        let outcome = outcome
            .with_context(|| format!("imported {} of {} types, and stopped at {name}", done.len(), types.len()))?;
        done.push(json!({"name": name, "result": outcome}));
    }
    Ok(remote.output.table(&done, &[("NAME", "/name"), ("RESULT", "/result")])?)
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
            (Action::Import { file }, None) => return import(&remote, read_values(&file, self.encoding)?).await,
            (Action::Delete { name }, None) => return remote.delete(&one(&name)).await,
            (Action::Get { name }, None) => remote.get(&one(&name)).await?,
            (Action::Create(fields), None) => remote.post("eventTypes", &fields.json(self.encoding)?).await?,
            (Action::Update(fields), None) => remote.post(&one(&fields.name), &fields.json(self.encoding)?).await?,
        };
        remote.output.object(&answer["eventType"])
    }
}
