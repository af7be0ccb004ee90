//! Which logs to follow.

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::model::destination::Destination;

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
    pub destination: Destination,
}

/// What matters here of a log list in the v3 format.
#[derive(Deserialize)]
struct LogList {
    operators: Vec<Operator>,
}

#[derive(Deserialize)]
struct Operator {
    #[serde(default)]
    logs: Vec<ListedLog>,
    #[serde(default)]
    tiled_logs: Vec<ListedLog>,
}

#[derive(Deserialize)]
struct ListedLog {
    #[serde(alias = "monitoring_url")]
    url: String,
    state: Option<Map<String, Value>>,
}

impl Source {
    pub fn new(url: &str, protocol: Protocol) -> Result<Self, String> {
        let destination = Destination::parse(url)?;
        if destination.shown.contains(['?', '#']) {
            return Err("a log's URL has no query or fragment".into());
        }
        let name = destination.shown.split_once("://").unwrap_or_default().1.trim_end_matches('/').to_owned();
        Ok(Self { name, protocol, destination })
    }

    /// The usable and qualified logs of a log list.
    pub fn listed(json: &str) -> Result<Vec<Self>, String> {
        let list: LogList = serde_json::from_str(json).map_err(|error| format!("not a v3 log list: {error}"))?;
        let logs = list.operators.iter().flat_map(|operator| {
            let classic = operator.logs.iter().map(|log| (log, Protocol::Rfc6962));
            classic.chain(operator.tiled_logs.iter().map(|log| (log, Protocol::StaticCt)))
        });
        let is_open =
            |log: &ListedLog| log.state.iter().flatten().any(|(name, _)| name == "usable" || name == "qualified");
        let source = |(log, protocol): (&ListedLog, _)| {
            Self::new(&log.url, protocol).map_err(|fault| format!("{:?}: {fault}", log.url))
        };
        let sources: Vec<Self> = logs.filter(|(log, _)| is_open(log)).map(source).collect::<Result<_, _>>()?;
        if sources.is_empty() { Err("it lists no usable or qualified log".into()) } else { Ok(sources) }
    }
}
