//! A stored event.

pub mod attributes;
pub mod cloud_event;
pub mod data;
pub mod draft;
pub mod event_type;
pub mod page;
pub mod pattern;
pub mod rejection;
pub mod search;
pub mod version;

use std::sync::Arc;

use bytes::Bytes;

use serde_json::{Map, Value, value::RawValue};

use super::{
    error::{Error, Result, Warning},
    ids::{EventId, OrgKey},
    parse::input::check_text,
    time::Timestamp,
};

/// The members of an event's JSON.
pub const EVENT_MEMBERS: [&str; 12] = [
    "id",
    "type",
    "createdOn",
    "expiresOn",
    "apiVersion",
    "source",
    "org",
    "cloudEvent",
    "channels",
    "tags",
    "entityId",
    "data",
];

/// A string or an integer, kept as it was written.
#[derive(Clone, Debug)]
pub struct EntityId {
    pub json: String,
    /// The text that the query parameter `entityId` is compared with.
    pub text: String,
}

impl EntityId {
    pub fn parse(raw: &RawValue) -> Result<Self> {
        let json = raw.get();
        let text = entity_text(json)
            .ok_or_else(|| Error::invalid("entityId", "`entityId` must be an integer or a string of valid Unicode"))?;
        check_text("entityId", &text, 1024)?;
        Ok(Self { json: json.to_owned(), text })
    }
}

fn entity_text(json: &str) -> Option<String> {
    let integer = json.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit());
    if integer { Some(json.to_owned()) } else { serde_json::from_str(json).ok() }
}

/// The ids of the trace and of the span in which an event was published.
#[derive(Clone, Debug)]
pub struct Trace(pub Arc<[u8; 24]>);

// None of these can occur inside an earlier member, whose quotes would be escaped. An attribute in `cloudEvent` may be
// named `channels` or `tags`, but is never an array.
const TYPE: &str = ",\"type\":\"";
const API_VERSION: &str = ",\"apiVersion\":\"";
const SOURCE: &str = ",\"source\":";
const ORG: &str = ",\"org\":\"";
const CLOUD_EVENT: &str = ",\"cloudEvent\":";
const CHANNELS: &str = ",\"channels\":";
const TAGS: &str = ",\"tags\":";
const ENTITY: &str = ",\"entityId\":";
const DATA: &str = ",\"data\":";

/// A stored event. It is rendered once, so pull, push, retry and replay send one reader the same bytes.
#[derive(Clone, Debug)]
pub struct Event {
    pub id: EventId,
    pub org: OrgKey,
    pub expires_on: Timestamp,
    pub body: Bytes,
    pub trace: Option<Trace>,
    pub conversion: Option<Arc<ConversionNotes>>,
}

/// What is unusual about an event's conversion for one reader.
#[derive(Debug)]
pub struct ConversionNotes {
    /// Why the event is still as it was published.
    pub failure: Option<String>,
    /// The event as the hook's filter sees it. `None` if it cannot be converted for that.
    pub body_for_filter: Option<Bytes>,
}

impl Event {
    pub fn is_live(&self, now: Timestamp) -> bool {
        self.expires_on > now
    }

    /// Frees the body of an event that has to wait. The id, type and timestamps stay.
    pub fn drop_body(&mut self) {
        self.conversion = None;
        self.body = Bytes::copy_from_slice(&self.body[..find(&self.body, API_VERSION).unwrap_or(self.body.len())]);
    }

    /// Why the event is not in its reader's version.
    pub fn conversion_failure(&self) -> Option<&str> {
        self.conversion.as_ref()?.failure.as_deref()
    }

    /// For a reader who gets the event although it is not in that reader's version.
    pub fn conversion_warning(&self) -> Option<Warning> {
        let message = format!("event {} is given as it was published, because {}", self.id, self.conversion_failure()?);
        Some(Warning { code: "not_converted", message })
    }

    /// What a hook's filter judges. `None` if it cannot, since the event has no shape that the filter knows.
    pub fn body_for_filter(&self) -> Option<&[u8]> {
        self.conversion.as_ref().map_or(Some(&self.body[..]), |notes| notes.body_for_filter.as_deref())
    }

    /// The body with another `apiVersion` and `data`. A version's name needs no escaping.
    pub fn body_with(&self, api_version: &str, data: &[u8]) -> Bytes {
        let members = &self.body[..data_start(&self.body)];
        let name_start = find(members, API_VERSION).map_or(0, |at| at + API_VERSION.len());
        let later_members = &members[find(members, SOURCE).unwrap_or(name_start)..];
        [&members[..name_start], api_version.as_bytes(), b"\"", later_members, data, b"}"].concat().into()
    }

    pub fn is_body_dropped(&self) -> bool {
        !self.body.ends_with(b"}")
    }

    pub fn type_name(&self) -> &str {
        between(&self.body, TYPE, "\"").unwrap_or_default()
    }

    pub fn created_on(&self) -> Option<Timestamp> {
        let text = between(&self.body, ",\"createdOn\":\"", "\"")?;
        Some(Timestamp(chrono::DateTime::parse_from_rfc3339(text).ok()?.timestamp_millis()))
    }

    pub fn org_id(&self) -> &str {
        between(&self.body, ORG, "\"").unwrap_or_default()
    }

    pub fn api_version(&self) -> Option<String> {
        serde_json::from_str(&format!("\"{}", between(&self.body, API_VERSION, SOURCE)?)).ok()
    }

    pub fn source(&self) -> Option<String> {
        serde_json::from_str(between(&self.body, SOURCE, ORG)?).ok()
    }

    /// The `time` and the extensions of an event that was published as a CloudEvent.
    pub fn cloud_event_attributes(&self) -> Map<String, Value> {
        let members = &self.body[..data_start(&self.body)];
        let Some(start) = find(members, CLOUD_EVENT) else { return Map::new() };
        let mut values = serde_json::Deserializer::from_slice(&members[start + CLOUD_EVENT.len()..]).into_iter();
        values.next().and_then(Result::ok).unwrap_or_default()
    }

    /// Only a message of Svix's API has any.
    pub fn channels(&self) -> Vec<String> {
        self.list(CHANNELS).unwrap_or_default()
    }

    /// Only a message of Svix's API has any.
    pub fn tags(&self) -> Vec<String> {
        self.list(TAGS).unwrap_or_default()
    }

    fn list(&self, member: &str) -> Option<Vec<String>> {
        let start = find(&self.body[..data_start(&self.body)], member)? + member.len();
        serde_json::Deserializer::from_slice(&self.body[start..]).into_iter().next()?.ok()
    }

    pub fn entity_json(&self) -> Option<&str> {
        between(&self.body[..data_start(&self.body)], ENTITY, DATA)
    }

    pub fn entity_text(&self) -> Option<String> {
        entity_text(self.entity_json()?)
    }

    pub fn data(&self) -> Bytes {
        let start = data_start(&self.body);
        self.body.slice(start..self.body.len().saturating_sub(1).max(start))
    }
}

pub fn data_start(body: &[u8]) -> usize {
    find(body, DATA).map_or(body.len(), |at| at + DATA.len())
}

/// A plain scan, because the match lies within the first few members and a real searcher costs more to set up.
fn find(body: &[u8], wanted: &str) -> Option<usize> {
    let wanted = wanted.as_bytes();
    memchr::memchr_iter(*wanted.first()?, body).find(|at| body[*at..].starts_with(wanted))
}

fn between<'a>(body: &'a [u8], start: &str, end: &str) -> Option<&'a str> {
    let rest = &body[find(body, start)? + start.len()..];
    str::from_utf8(&rest[..find(rest, end)?]).ok()
}
