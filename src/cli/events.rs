//! `hooklog events`, and the reading of the log that it shares with `hooklog listen`.

use std::time::Duration;

use actix_web::http::Method;
use bytes::Bytes;
use clap::Args;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{
    output::{Output, printable},
    remote::{Ending, Remote, RemoteFlags, status_of},
};
use crate::{
    clock::now,
    model::{
        event::{Event, version::PUBLISHED},
        ids::{EventId, OrgKey},
        parse::server_url::segment,
        time::Timestamp,
    },
};

const MAX_DATA_SHOWN: usize = 200;
const LONG_POLL_SECONDS: u32 = 50;

#[derive(Args, Clone)]
pub struct FeedFlags {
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

    /// The version to read events in, or `published` [default: the org's]
    #[arg(long, value_name = "NAME")]
    api_version: Option<String>,
}

pub fn instant(text: &str) -> Result<Timestamp, String> {
    now().before(text).map_or_else(|| text.parse(), Ok)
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
    pub fn new(remote: &'a Remote, org: &str, flags: FeedFlags, until: Option<Timestamp>) -> Self {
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
        let path = format!("org/{}/events?{}", segment(org), query.finish());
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
    /// The org
    #[arg(long, required_unless_present = "all_orgs")]
    org: Option<String>,

    /// Every org's events, one org after another, as they were published
    #[arg(long, conflicts_with_all = ["org", "after", "follow"])]
    all_orgs: bool,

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

#[derive(Deserialize)]
struct ListedOrg {
    id: String,
    parent: Option<String>,
}

impl Events {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        let mut printer = Printer::new(remote.output, self.limit);
        if let Some(org) = &self.org {
            return printer.print_all(Puller::new(&remote, org, self.feed, self.until), self.follow).await;
        }
        // The same end for every org, however long the export takes.
        let until = self.until.unwrap_or_else(now);
        let mut flags = FeedFlags { include_suborgs: true, ..self.feed };
        flags.api_version.get_or_insert_with(|| PUBLISHED.into());
        let (orgs, _) = remote.items::<ListedOrg>("orgs", "orgs", usize::MAX).await?;
        for org in orgs.iter().filter(|org| org.parent.is_none()) {
            match printer.print_all(Puller::new(&remote, &org.id, flags.clone(), Some(until)), false).await {
                Err(error) if status_of(&error) == Some(404) => {
                    remote.output.warn(&format!("{} was deleted meanwhile", org.id));
                }
                printed => printed?,
            }
        }
        Ok(())
    }
}

struct Printer {
    output: Output,
    left: usize,
    needs_heading: bool,
    /// Columns only ever widen, since rows are printed as they come.
    widths: [usize; 4],
}

impl Printer {
    fn new(output: Output, limit: Option<usize>) -> Self {
        Self { output, left: limit.unwrap_or(usize::MAX), needs_heading: true, widths: [2, 24, 3, 4] }
    }

    async fn print_all(&mut self, mut feed: Puller<'_>, follow: bool) -> anyhow::Result<()> {
        while self.left > 0 && (feed.has_more || follow) {
            let mut events = feed.next(follow).await?;
            events.truncate(self.left);
            self.left -= events.len();
            self.print(&events)?;
        }
        Ok(())
    }

    fn print(&mut self, events: &[Event]) -> std::io::Result<()> {
        if self.output.json {
            return events.iter().try_for_each(|event| self.output.line(String::from_utf8_lossy(&event.body)));
        }
        let heading =
            std::mem::take(&mut self.needs_heading).then(|| ["ID", "CREATED", "ORG", "TYPE", "DATA"].map(Into::into));
        let rows: Vec<[String; 5]> = heading.into_iter().chain(events.iter().map(row)).collect();
        self.widths = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].len()).fold(self.widths[column], usize::max)
        });
        for row in rows {
            let padded: String = row.iter().zip(self.widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
            self.output.line(printable(&(padded + &row[4])))?;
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
