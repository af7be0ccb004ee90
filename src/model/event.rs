//! A stored event.

use std::{borrow::Cow, sync::Arc, time::Duration};

use bytes::Bytes;

use serde_json::{Value, value::RawValue};

use super::{
    error::{Error, Result},
    ids::{EventId, LogKey, OrgKey},
    input::check_text,
    org::Org,
    time::Timestamp,
};

/// The values for fields that a publisher leaves out.
#[derive(Clone, Debug)]
pub struct EventDefaults {
    pub source: String,
    pub api_version: String,
    pub retention: Duration,
}

/// A string or an integer, kept as it was spelled.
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

/// A validated event that does not have its id and timestamps yet.
#[derive(Clone, Debug)]
pub struct Draft {
    pub log: LogKey,
    pub org: OrgKey,
    pub org_id: String,
    pub type_name: String,
    pub api_version: String,
    pub source: String,
    pub entity: Option<EntityId>,
    pub data: String,
    pub retention: Duration,
    pub trace: Option<Trace>,
}

impl Draft {
    pub fn new(org: &Org, type_name: &str, data: String, defaults: &EventDefaults) -> Self {
        Self {
            log: org.log(),
            org: org.key,
            org_id: org.id.clone(),
            type_name: type_name.to_owned(),
            api_version: defaults.api_version.clone(),
            source: defaults.source.clone(),
            entity: None,
            data,
            retention: org.effective_retention().unwrap_or(defaults.retention),
            trace: None,
        }
    }

    pub fn render(&self, id: EventId, lifetime: &Lifetime) -> Event {
        let (entity_name, entity) = self.entity.as_ref().map_or(("", ""), |entity| (ENTITY, &entity.json));
        #[rustfmt::skip]
        let body = [
            "{\"id\":", itoa::Buffer::new().format(id), TYPE, &self.type_name, &lifetime.members,
            API_VERSION, &escaped(&self.api_version), "\"", SOURCE, "\"", &escaped(&self.source), "\"",
            ORG, &self.org_id, "\"", entity_name, entity, DATA, &self.data, "}",
        ]
        .concat();
        Event { id, org: self.org, expires_on: lifetime.expires_on, body: body.into(), trace: self.trace.clone() }
    }
}

/// Escapes the text for a JSON string, without adding the quotes.
fn escaped(text: &str) -> Cow<'_, str> {
    if !text.bytes().any(|byte| matches!(byte, ..b' ' | b'"' | b'\\')) {
        return text.into();
    }
    let quoted = Value::from(text).to_string();
    quoted[1..quoted.len() - 1].to_owned().into()
}

/// `createdOn` and `expiresOn`, formatted once for all the events of a commit.
pub struct Lifetime {
    pub created_on: Timestamp,
    pub expires_on: Timestamp,
    members: String,
}

impl Lifetime {
    pub fn new(created_on: Timestamp, retention: Duration) -> Self {
        let expires_on = created_on + retention;
        Self { created_on, expires_on, members: format!(r#"","createdOn":"{created_on}","expiresOn":"{expires_on}""#) }
    }
}

// None of these can occur inside an earlier member, whose quotes would be escaped.
const TYPE: &str = ",\"type\":\"";
const API_VERSION: &str = ",\"apiVersion\":\"";
const SOURCE: &str = ",\"source\":";
const ORG: &str = ",\"org\":\"";
const ENTITY: &str = ",\"entityId\":";
const DATA: &str = ",\"data\":";

/// A stored event. It is rendered once, so pull, push, retry and replay send the same bytes.
#[derive(Clone, Debug)]
pub struct Event {
    pub id: EventId,
    pub org: OrgKey,
    pub expires_on: Timestamp,
    pub body: Bytes,
    pub trace: Option<Trace>,
}

impl Event {
    pub fn is_live(&self, now: Timestamp) -> bool {
        self.expires_on > now
    }

    /// Frees the body of an event that has to wait. The id, type and timestamps stay.
    pub fn shrink_to_stub(&mut self) {
        self.body = Bytes::copy_from_slice(&self.body[..find(&self.body, API_VERSION).unwrap_or(self.body.len())]);
    }

    pub fn is_stub(&self) -> bool {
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

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::*;

    pub fn draft(data: &str) -> Draft {
        Draft {
            log: LogKey(1),
            org: OrgKey(1),
            org_id: "acme".into(),
            type_name: "order.paid".into(),
            api_version: "1.0.0".into(),
            source: "shop".into(),
            entity: None,
            data: data.into(),
            retention: Duration::ZERO,
            trace: None,
        }
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn members_read_back_whatever_the_others_hold(
            source in r#"(,"data":|,"org":"|,"entityId":|[a,"\\é])*"#,
            entity in prop::option::of(r#"(,"data":|[a,"\\\n])*"#),
        ) {
            let data = r#"{"a":1,"entityId":2,"org":"x","data":{}}"#;
            let raw = entity.as_ref().map(|text| serde_json::value::to_raw_value(text).unwrap());
            let draft = Draft {
                source: source.clone(),
                api_version: source.clone(),
                entity: raw.map(|raw| EntityId::parse(&raw).unwrap()),
                ..draft(data)
            };
            let event = draft.render(7, &Lifetime::new(Timestamp(0), Duration::ZERO));
            prop_assert_eq!((event.type_name(), event.org_id()), ("order.paid", "acme"));
            prop_assert_eq!(event.api_version(), Some(source.clone()));
            prop_assert_eq!((event.source(), event.entity_text()), (Some(source), entity));
            prop_assert_eq!(event.data(), data);
        }
    }
}
