//! `hooklog erase`.

use clap::{ArgGroup, Args};
use serde_json::json;

use super::remote::{RemoteFlags, given};
use crate::model::{ids::EventId, parse::server_url::segment};

#[derive(Args)]
#[command(group(ArgGroup::new("which").required(true).args(["ids", "entity_id"])))]
pub struct Erase {
    /// The org
    #[arg(long)]
    org: String,

    /// These events, of the org or its sub-orgs
    #[arg(value_delimiter = ',', value_name = "ID")]
    ids: Vec<EventId>,

    /// Every event about this entity
    #[arg(long, value_name = "ID", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    entity_id: Option<String>,

    /// The sub-orgs' events about it as well
    #[arg(long)]
    include_suborgs: bool,

    #[command(flatten)]
    remote: RemoteFlags,
}

impl Erase {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        let include_suborgs = self.include_suborgs.then_some(true);
        let which = given(json!({"ids": self.ids, "entityId": self.entity_id, "includeSuborgs": include_suborgs}));
        remote.output.object(&remote.post(&format!("org/{}/events/erase", segment(&self.org)), &which).await?)
    }
}
