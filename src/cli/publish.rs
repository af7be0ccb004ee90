//! `hooklog publish`: events from a file or a pipe, in batches.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read},
    path::PathBuf,
    time::Duration,
};

use actix_web::http::Method;
use anyhow::{Context, anyhow};
use clap::{Args, value_parser};
use indexmap::IndexMap;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;
use serde_json::{
    Map, Value,
    value::{RawValue, to_raw_value},
};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{
    records::{BadInput, Record, Splitter},
    remote::{Refused, Remote, RemoteFlags},
};
use crate::{
    model::{
        error::Error,
        event::event_type::is_reserved,
        parse::{input, members},
    },
    ops::events::publish::NewEvent,
};

const BATCH_BYTES: usize = 4 << 20;
/// The longest that an event from a pipe waits for others to fill its batch.
const MAX_BATCH_DELAY: Duration = Duration::from_millis(200);
/// An event that has all of these was read from a log.
const SET_BY_THE_SERVER: [&str; 3] = ["id", "createdOn", "expiresOn"];
/// A stored event may have these, but the API's requests cannot.
const LABELS: [&str; 2] = ["channels", "tags"];

#[derive(Args)]
pub struct Publish {
    /// Publish bodies, such as {"type": …, "data": {…}}: one, an array, or one a line; or the output of `events --json`. `-` is standard input
    file: PathBuf,

    /// The org
    #[arg(long)]
    org: String,

    /// The input's encoding, such as windows-1252; not needed for UTF-8, or with a byte-order mark
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,

    /// Events in one request, which is all or nothing
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(1..=10_000), value_name = "N")]
    batch_size: u16,

    #[command(flatten)]
    remote: RemoteFlags,
}

#[derive(Deserialize)]
struct PublishResponse {
    results: Vec<Map<String, Value>>,
}

struct Batcher {
    remote: Remote,
    org: String,
    size: usize,
    /// The events for the next batch, each with its `org`.
    waiting: Vec<Record>,
    waiting_since: Instant,
    bytes: usize,
    /// How many were stored, duplicates, or skipped for each reason.
    outcomes: BTreeMap<String, usize>,
    last_line: usize,
    /// The org whose log the input was read from.
    origin: Option<String>,
}

impl Publish {
    pub async fn run(self) -> anyhow::Result<()> {
        let (source, length): (Box<dyn Read + Send>, _) = if self.file.as_os_str() == "-" {
            (Box::new(io::stdin()), None)
        } else {
            let file = File::open(&self.file).with_context(|| format!("cannot read {}", self.file.display()))?;
            let length = Some(file.metadata()?).filter(|file| file.is_file()).map(|file| file.len());
            (Box::new(file), length)
        };
        let style = if length.is_some() { "{wide_bar} {bytes}/{total_bytes}, {eta} left" } else { "{spinner} {bytes}" };
        let bar = ProgressBar::new(length.unwrap_or(0)).with_style(ProgressStyle::with_template(style)?);
        let mut batcher = Batcher {
            remote: self.remote.connect()?,
            org: self.org,
            size: self.batch_size.into(),
            waiting: Vec::new(),
            waiting_since: Instant::now(),
            bytes: 0,
            outcomes: BTreeMap::new(),
            last_line: 0,
            origin: None,
        };
        let splitter = Splitter::new(self.encoding.as_deref())?;
        let result = batcher.drain(spawn_reader(source), splitter, length.is_none(), &bar).await;
        bar.finish_and_clear();
        let output = batcher.remote.output;
        let summary = batcher.summary();
        if batcher.outcomes.contains_key("skipped as not enabled") {
            output.warn("the org has not enabled the type of some events; `hooklog types enable` does that");
        }
        match result {
            Ok(()) if output.json => Ok(()),
            Ok(()) => Ok(output.line(format_args!("Published {summary}."))?),
            Err(error) if batcher.outcomes.is_empty() => Err(error.context("nothing was published")),
            Err(error) => {
                Err(error
                    .context(format!("published {summary}, up to the one on line {}, and stopped", batcher.last_line)))
            }
        }
    }
}

/// Reads on a separate thread, because reading blocks. An empty chunk marks the end.
fn spawn_reader(mut source: Box<dyn Read + Send>) -> mpsc::Receiver<io::Result<Vec<u8>>> {
    let (chunks, inbox) = mpsc::channel(4);
    let mut buffer = vec![0; 1 << 20];
    std::thread::spawn(move || {
        while chunks.blocking_send(source.read(&mut buffer).map(|length| buffer[..length].to_vec())).is_ok() {}
    });
    inbox
}

impl Batcher {
    async fn drain(
        &mut self,
        mut chunks: mpsc::Receiver<io::Result<Vec<u8>>>,
        mut splitter: Splitter,
        is_pipe: bool,
        bar: &ProgressBar,
    ) -> anyhow::Result<()> {
        loop {
            let chunk = tokio::select! {
                chunk = chunks.recv() => chunk.transpose().context("cannot read the input")?.unwrap_or_default(),
                () = sleep_until(self.waiting_since + MAX_BATCH_DELAY), if is_pipe && !self.waiting.is_empty() => {
                    self.flush().await?;
                    continue;
                }
            };
            let mut records = Vec::new();
            let split = splitter.feed(&chunk, &mut records);
            for record in records {
                self.add(record).await?;
            }
            split?;
            bar.inc(chunk.len() as u64);
            if chunk.is_empty() {
                return self.flush().await;
            }
        }
    }

    async fn add(&mut self, Record { line, json }: Record) -> anyhow::Result<()> {
        let Some(json) = self.body_for_batch(&json).map_err(|message| BadInput { line, message })? else {
            *self.outcomes.entry("skipped as the server's own".into()).or_default() += 1;
            return Ok(());
        };
        if self.waiting.is_empty() {
            self.waiting_since = Instant::now();
        }
        self.bytes += json.len();
        self.waiting.push(Record { line, json });
        if self.waiting.len() >= self.size || self.bytes >= BATCH_BYTES { self.flush().await } else { Ok(()) }
    }

    /// `None` for an event from a log that only the server can publish.
    fn body_for_batch(&mut self, json: &str) -> Result<Option<String>, String> {
        let mut members: IndexMap<String, &RawValue> = IndexMap::new();
        let is_from_a_log = members::named(json, &SET_BY_THE_SERVER).len() == SET_BY_THE_SERVER.len();
        members::try_for_each(json, |name, value| {
            let is_read_only =
                is_from_a_log && (SET_BY_THE_SERVER.contains(&name.as_str()) || LABELS.contains(&name.as_str()));
            if !is_read_only && members.insert(name.clone(), value).is_some() {
                return Err(Error::invalid(name, "this member is given twice; keep one"));
            }
            Ok(())
        })
        .map_err(|error| error.to_string())?;
        let given_org = members.shift_remove("org").map(|org| serde_json::from_str::<String>(org.get())).transpose();
        match given_org.map_err(|_| "`org` is not a string; leave it out")? {
            // One org's events may be copied to another, but several orgs' events must not end up in one log.
            Some(org) if is_from_a_log && *self.origin.get_or_insert_with(|| org.clone()) != org => {
                return Err("`org` differs from that of the events before; publish one org's events at a time".into());
            }
            Some(org) if !is_from_a_log && org != self.org => {
                return Err("`org` differs from --org; leave it out".into());
            }
            _ => {}
        }
        let org = to_raw_value(&self.org).map_err(|error| error.to_string())?;
        members.insert("org".into(), &org);
        let body = serde_json::to_string(&members).map_err(|error| error.to_string())?;
        let event = input::parse::<NewEvent<'_>>(&body).map_err(|error| error.to_string())?;
        let is_servers_own = is_from_a_log && is_reserved(&event.type_name);
        Ok((!is_servers_own).then_some(body))
    }

    async fn flush(&mut self) -> anyhow::Result<()> {
        let records = std::mem::take(&mut self.waiting);
        self.bytes = 0;
        if records.is_empty() {
            return Ok(());
        }
        let events: Vec<&str> = records.iter().map(|record| record.json.as_str()).collect();
        let answer =
            self.remote.send(Method::POST, "events", format!(r#"{{"events":[{}]}}"#, events.join(",")).into()).await;
        let PublishResponse { results } =
            serde_json::from_slice(&answer.map_err(|refused| located(refused, &records))?)?;
        for (record, mut result) in records.iter().zip(results) {
            let word = |name| result.get(name).and_then(Value::as_str);
            let reason = word("reason").map(|reason| format!(" as {}", reason.replace('_', " "))).unwrap_or_default();
            *self.outcomes.entry(format!("{}{reason}", word("result").unwrap_or_default())).or_default() += 1;
            self.last_line = record.line;
            result.insert("line".into(), record.line.into());
            // A closed output pipe is no reason to leave the rest unpublished.
            let _ = self.remote.output.json.then(|| self.remote.output.line(Value::from(result)));
        }
        Ok(())
    }

    /// Completes "Published …".
    fn summary(&self) -> String {
        let parts: Vec<_> = self.outcomes.iter().rev().map(|(outcome, count)| format!("{count} {outcome}")).collect();
        let total: usize = self.outcomes.values().sum();
        let skipped: usize =
            self.outcomes.iter().filter(|(outcome, _)| outcome.starts_with("skipped")).map(|(_, count)| count).sum();
        let events = format!("{total} event{} ({})", if total == 1 { "" } else { "s" }, parts.join(", "));
        match (total, skipped) {
            (0, _) => "no events: the input has none".into(),
            (_, 0) => events,
            _ => format!("{} of {events}", total - skipped),
        }
    }
}

/// Replaces `events[17].type` in an error with that event's line in the input.
fn located(refused: Refused, records: &[Record]) -> anyhow::Error {
    let place = refused.param.as_deref().and_then(|param| param.strip_prefix("events[")?.split_once(']'));
    if let Some((record, rest)) =
        place.and_then(|(index, rest)| Some((records.get(index.parse::<usize>().ok()?)?, rest)))
    {
        let param = rest.strip_prefix('.').map(Into::into);
        return anyhow!(Refused { param, ..refused }).context(format!("line {}", record.line));
    }
    let first = records[0].line;
    let last = records[records.len() - 1].line;
    let doubt = if refused.may_have_taken_effect() { ", which may have been stored all the same" } else { "" };
    anyhow!(refused).context(format!("lines {first} to {last}{doubt}"))
}
