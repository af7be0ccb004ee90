//! Which logs to follow.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use chrono::DateTime;
use serde::Deserialize;
use serde_json::Value;

use super::tree_head::LogPublicKey;
use crate::model::{
    parse::{server_url::ServerUrl, text},
    time::Timestamp,
};

const MAX_LIST_BYTES: u64 = 16 << 20;
/// All of a shard's certificates have expired by its end. Some may still be merged for a while.
const SHARD_GRACE: Duration = Duration::from_hours(31 * 24);

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Protocol {
    Rfc6962,
    StaticCt,
}

#[derive(Clone)]
pub struct Source {
    /// The URL without scheme or trailing slash.
    pub name: String,
    pub protocol: Protocol,
    pub destination: ServerUrl,
    pub key: Option<LogPublicKey>,
    /// The size of a log that has become read-only.
    pub final_size: Option<i64>,
}

impl Source {
    pub fn new(url: &str, protocol: Protocol) -> Result<Self, String> {
        let destination = ServerUrl::http(url)?;
        if destination.shown.contains(['?', '#']) {
            return Err("a log's URL has no query or fragment".into());
        }
        let name = destination.shown.split_once("://").unwrap_or_default().1.trim_end_matches('/').to_owned();
        Ok(Self { name, protocol, destination, key: None, final_size: None })
    }

    pub fn is_the_same_as(&self, other: &Self) -> bool {
        (&self.destination.shown, self.protocol, &self.key, self.final_size)
            == (&other.destination.shown, other.protocol, &other.key, other.final_size)
    }
}

/// What matters here of a log list in the v3 format.
#[derive(Deserialize)]
struct ListFile {
    operators: Vec<Operator>,
}

#[derive(Deserialize)]
struct Operator {
    #[serde(default)]
    logs: Vec<LogInFile>,
    #[serde(default)]
    tiled_logs: Vec<LogInFile>,
}

#[derive(Deserialize)]
struct LogInFile {
    #[serde(alias = "monitoring_url")]
    url: String,
    key: Option<String>,
    #[serde(default)]
    state: Value,
    #[serde(default)]
    temporal_interval: Value,
}

impl LogInFile {
    fn is_trusted(&self) -> bool {
        ["usable", "qualified", "readonly"].iter().any(|state| self.state.get(state).is_some())
    }

    fn listed(&self, protocol: Protocol) -> Result<ListedLog, String> {
        let key = self
            .key
            .as_deref()
            .map(|key| LogPublicKey::from_base64(key).ok_or("its key is not an ECDSA or RSA key in base64"));
        let final_size = self.state["readonly"]["final_tree_head"]["tree_size"].as_i64();
        let end =
            self.temporal_interval["end_exclusive"].as_str().and_then(|end| DateTime::parse_from_rfc3339(end).ok());
        Ok(ListedLog {
            source: Source { key: key.transpose()?, final_size, ..Source::new(&self.url, protocol)? },
            is_trusted: self.is_trusted(),
            ends_on: end.map(|end| Timestamp(end.timestamp_millis())),
        })
    }
}

#[derive(Clone)]
struct ListedLog {
    source: Source,
    is_trusted: bool,
    ends_on: Option<Timestamp>,
}

#[derive(Clone)]
pub struct LogList {
    path: PathBuf,
    /// The file's content when it was last read, whether or not it was valid.
    bytes: Vec<u8>,
    logs: Vec<ListedLog>,
}

impl LogList {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut list = Self { path: path.into(), bytes: vec![0], logs: Vec::new() };
        list.refresh()?;
        Ok(list)
    }

    /// Returns whether the file has changed. After an error, the list is as it was.
    pub fn refresh(&mut self) -> anyhow::Result<bool> {
        self.read_again().with_context(|| format!("cannot use --ct-log-list {}", self.path.display()))
    }

    fn read_again(&mut self) -> anyhow::Result<bool> {
        let mut bytes = Vec::new();
        File::open(&self.path)?.take(MAX_LIST_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_LIST_BYTES, "the file is over 16 MiB");
        if bytes == self.bytes {
            return Ok(false);
        }
        self.bytes = bytes;
        let file: ListFile = serde_json::from_str(&text::decode(&self.bytes, None)?).context("not a v3 log list")?;
        let mut logs = Vec::new();
        for operator in &file.operators {
            let classic = operator.logs.iter().map(|log| (log, Protocol::Rfc6962));
            for (log, protocol) in classic.chain(operator.tiled_logs.iter().map(|log| (log, Protocol::StaticCt))) {
                match log.listed(protocol) {
                    Err(error) if log.is_trusted() => return Err(anyhow!("{:?}: {error}", log.url)),
                    listed => logs.extend(listed),
                }
            }
        }
        ensure!(logs.iter().any(|log| log.is_trusted), "it lists no usable, qualified or read-only log");
        self.logs = logs;
        Ok(true)
    }

    pub fn key_of(&self, name: &str) -> Option<LogPublicKey> {
        self.logs.iter().find(|log| log.source.name == name)?.source.key.clone()
    }

    pub fn to_follow(&self, now: Timestamp) -> impl Iterator<Item = &Source> {
        let is_current = move |log: &&ListedLog| log.ends_on.is_none_or(|end| now.since(end) <= SHARD_GRACE);
        self.logs.iter().filter(|log| log.is_trusted).filter(is_current).map(|log| &log.source)
    }
}
