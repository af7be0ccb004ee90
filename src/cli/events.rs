//! `hooklog events`, and the reading of the log that it shares with `hooklog listen`.

use std::time::Duration;

use actix_web::http::Method;
use bytes::Bytes;
use clap::Args;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    output::printable,
    remote::{Ending, Remote, RemoteFlags},
};
use crate::model::{
    event::Event,
    ids::{EventId, OrgKey},
    parse::server_url::segment,
    time::Timestamp,
};

const MAX_DATA_SHOWN: usize = 200;
const LONG_POLL_SECONDS: u32 = 50;

#[derive(Args)]
pub struct FeedFlags {
    /// The account
    #[arg(long)]
    pub org: String,

    /// A type or a pattern such as order.*; may repeat
    #[arg(long = "type", value_delimiter = ',', value_name = "PATTERN")]
    types: Vec<String>,

    /// From this time on: RFC 3339, a date, or how long ago, such as 2h
    #[arg(long, value_parser = instant, value_name = "TIME")]
    since: Option<Timestamp>,

    /// After this event
    #[arg(long, value_name = "ID")]
    after: Option<EventId>,

    /// Only events with this source
    #[arg(long)]
    source: Option<String>,

    /// Only events about this entity
    #[arg(long, value_name = "ID")]
    entity_id: Option<String>,

    /// Only events whose data contains this text, whatever its case
    #[arg(long, short = 'q', value_name = "TEXT")]
    search: Option<String>,

    /// The sub-orgs' events as well
    #[arg(long)]
    include_suborgs: bool,

    /// The version to read events in, or `published` [default: the account's]
    #[arg(long, value_name = "NAME")]
    api_version: Option<String>,
}

pub fn instant(text: &str) -> Result<Timestamp, String> {
    crate::clock::now().before(text).map_or_else(|| text.parse(), Ok)
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PulledPage<'a> {
    #[serde(borrow)]
    events: Vec<&'a RawValue>,
    next: EventId,
    has_more: bool,
    missed: bool,
    #[serde(default)]
    warnings: Vec<Warned>,
}

#[derive(Deserialize)]
struct Warned {
    message: String,
}

#[derive(Deserialize)]
struct Identified {
    id: EventId,
}

pub struct Puller<'a> {
    remote: &'a Remote,
    /// The path, with its query string.
    path: String,
    after: Option<EventId>,
    has_start: bool,
    /// Once the server has answered, an outage is waited out rather than reported.
    has_answered: bool,
    pub has_more: bool,
}

impl<'a> Puller<'a> {
    pub fn new(remote: &'a Remote, flags: FeedFlags, until: Option<Timestamp>) -> Self {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query.append_pair("includeSuborgs", &flags.include_suborgs.to_string());
        query.extend_pairs(flags.types.iter().map(|pattern| ("type", pattern)));
        let [since, until] = [flags.since, until].map(|time| time.map(|time| time.to_string()));
        let others = [
            ("since", since),
            ("until", until),
            ("source", flags.source),
            ("entityId", flags.entity_id),
            ("q", flags.search),
            ("apiVersion", flags.api_version),
        ];
        query.extend_pairs(others.into_iter().filter_map(|(name, value)| Some((name, value?))));
        let path = format!("org/{}/events?{}", segment(&flags.org), query.finish());
        let has_start = flags.after.is_some() || flags.since.is_some();
        Self { remote, path, after: flags.after, has_start, has_answered: false, has_more: true }
    }

    /// Skips to the end of the log, unless the flags say where to start.
    pub async fn skip_to_the_end(&mut self) -> anyhow::Result<()> {
        let (whole_log, _) = self.path.split_once('?').unwrap_or_default();
        let newest = self.remote.get(&format!("{whole_log}?includeSuborgs=true&order=desc&limit=1")).await?;
        self.after = if self.has_start { self.after } else { newest["events"][0]["id"].as_i64() };
        self.has_answered = true;
        Ok(())
    }

    pub async fn next(&mut self, follow: bool) -> anyhow::Result<Vec<Event>> {
        let is_following = follow && self.has_answered;
        let wait = if is_following { LONG_POLL_SECONDS } else { 0 };
        let after = self.after.map(|after| format!("&after={after}")).unwrap_or_default();
        let path = format!("{}&limit=1000{after}&wait={wait}", self.path);
        let mut has_warned = false;
        let body = loop {
            match self.remote.send(Method::GET, &path, Bytes::new()).await {
                Err(refused) if is_following && (refused.is_outage() || refused.ending == Ending::Status(429)) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        self.remote.output.warn(&format!("{refused}; trying again"));
                    }
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                answer => break Bytes::from(answer?),
            }
        };
        let page: PulledPage<'_> = serde_json::from_slice(&body)?;
        if page.missed {
            self.remote.output.warn("some events expired before they were read");
        }
        page.warnings.iter().for_each(|warning| self.remote.output.warn(&warning.message));
        self.after = Some(page.next);
        self.has_more = page.has_more;
        self.has_answered = true;
        let event = |raw: &RawValue| {
            let Identified { id } = serde_json::from_str(raw.get())?;
            Ok(Event {
                id,
                org: OrgKey(0),
                expires_on: Timestamp(i64::MAX),
                body: body.slice_ref(raw.get().as_bytes()),
                trace: None,
                conversion: None,
            })
        };
        page.events.into_iter().map(event).collect()
    }
}

#[derive(Args)]
pub struct Events {
    #[command(flatten)]
    feed: FeedFlags,

    /// Before this time
    #[arg(long, value_parser = instant, conflicts_with = "follow", value_name = "TIME")]
    until: Option<Timestamp>,

    /// Keep printing events as they are published
    #[arg(long, short)]
    follow: bool,

    /// Stop after this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,

    #[command(flatten)]
    remote: RemoteFlags,
}

impl Events {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        let output = remote.output;
        let mut feed = Puller::new(&remote, self.feed, self.until);
        let mut left = self.limit.unwrap_or(usize::MAX);
        let mut needs_heading = !output.json;
        // Columns only ever widen, since rows are printed as they come.
        let mut widths = [2, 24, 3, 4];
        while left > 0 && (feed.has_more || self.follow) {
            let mut events = feed.next(self.follow).await?;
            events.truncate(left);
            left -= events.len();
            if output.json {
                events.iter().try_for_each(|event| output.line(String::from_utf8_lossy(&event.body)))?;
                continue;
            }
            let heading =
                std::mem::take(&mut needs_heading).then(|| ["ID", "CREATED", "ORG", "TYPE", "DATA"].map(Into::into));
            let rows: Vec<[String; 5]> = heading.into_iter().chain(events.iter().map(row)).collect();
            widths =
                std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).fold(widths[column], usize::max));
            for row in rows {
                let padded: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
                output.line(printable(&(padded + &row[4])))?;
            }
        }
        Ok(())
    }
}

fn row(event: &Event) -> [String; 5] {
    let mut data = String::from_utf8_lossy(&event.data()).into_owned();
    if data.len() > MAX_DATA_SHOWN {
        data.replace_range(data.floor_char_boundary(MAX_DATA_SHOWN).., "…");
    }
    let created_on = event.created_on().unwrap_or_default().to_string();
    [event.id.to_string(), created_on, event.org_id().into(), event.type_name().into(), data]
}
