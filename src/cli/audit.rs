//! `hooklog audit`.

use clap::Args;

use super::{events::instant, remote::RemoteFlags};
use crate::model::time::Timestamp;

const COLUMNS: &[(&str, &str)] = &[
    ("TIME", "/createdOn"),
    ("ACTION", "/action"),
    ("ORG", "/org"),
    ("TARGET", "/target"),
    ("ACTOR", "/actor/id"),
    ("NAME", "/actor/name"),
    ("FIELDS", "/fields"),
];

#[derive(Args)]
pub struct Audit {
    /// Only this org's entries
    #[arg(long)]
    org: Option<String>,

    /// Only those of this key's id, or of `admin`
    #[arg(long, value_name = "ID")]
    actor: Option<String>,

    /// From this time on: RFC 3339, a date, or how long ago, such as 2h
    #[arg(long, value_parser = instant, value_name = "TIME")]
    since: Option<Timestamp>,

    /// Before this time
    #[arg(long, value_parser = instant, value_name = "TIME")]
    until: Option<Timestamp>,

    /// After this entry
    #[arg(long, value_name = "ID")]
    after: Option<u64>,

    #[command(flatten)]
    remote: RemoteFlags,
}

impl Audit {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        let [since, until] = [self.since, self.until].map(|time| time.map(|time| time.to_string()));
        let filters = [("org", self.org), ("actor", self.actor), ("since", since), ("until", until)];
        let filters = filters.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let query = url::form_urlencoded::Serializer::new("limit=1000".to_owned()).extend_pairs(filters).finish();
        let mut after = self.after.unwrap_or(0);
        loop {
            let page = remote.get(&format!("audit?{query}&after={after}")).await?;
            remote.output.table(page["entries"].as_array().map_or(&[][..], Vec::as_slice), COLUMNS)?;
            match page["next"].as_u64() {
                Some(next) if page["hasMore"] == true => after = next,
                _ => return Ok(()),
            }
        }
    }
}
