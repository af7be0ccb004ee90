//! An event before it is stored, and how it is rendered to JSON.

use std::{borrow::Cow, time::Duration};

use serde_json::Value;

use super::{API_VERSION, CHANNELS, CLOUD_EVENT, DATA, ENTITY, EntityId, Event, ORG, SOURCE, TAGS, TYPE, Trace};
use crate::model::{
    ids::{EventId, LogKey, OrgKey},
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

/// A validated event that does not have its id and timestamps yet.
#[derive(Clone, Debug)]
pub struct Draft {
    pub log: LogKey,
    pub org: OrgKey,
    pub org_id: String,
    pub type_name: String,
    pub api_version: String,
    pub source: String,
    /// The JSON of a CloudEvent's other attributes.
    pub cloud_event: Option<String>,
    pub channels: Vec<String>,
    pub tags: Vec<String>,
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
            cloud_event: None,
            channels: Vec::new(),
            tags: Vec::new(),
            entity: None,
            data,
            retention: org.effective_retention().unwrap_or(defaults.retention),
            trace: None,
        }
    }

    pub fn render(&self, id: EventId, lifetime: &Lifetime) -> Event {
        let (entity_name, entity) = self.entity.as_ref().map_or(("", ""), |entity| (ENTITY, &entity.json));
        let cloud_event = self.cloud_event.as_ref().map(|json| format!("{CLOUD_EVENT}{json}")).unwrap_or_default();
        let channels = list_member(CHANNELS, &self.channels);
        let tags = list_member(TAGS, &self.tags);
        #[rustfmt::skip]
        let body = [
            "{\"id\":", itoa::Buffer::new().format(id), TYPE, &self.type_name, &lifetime.members,
            API_VERSION, &escaped(&self.api_version), "\"", SOURCE, "\"", &escaped(&self.source), "\"",
            ORG, &self.org_id, "\"", &cloud_event, &channels, &tags, entity_name, entity, DATA, &self.data, "}",
        ]
        .concat();
        let trace = self.trace.clone();
        Event { id, org: self.org, expires_on: lifetime.expires_on, body: body.into(), trace, conversion: None }
    }
}

/// An empty list is left out.
fn list_member(start: &str, names: &[String]) -> String {
    if names.is_empty() { String::new() } else { format!("{start}{}", Value::from(names)) }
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
            cloud_event: None,
            channels: Vec::new(),
            tags: Vec::new(),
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
                channels: vec![source.clone(), "]".into()],
                tags: vec![source.clone(), "data".into()],
                entity: raw.map(|raw| EntityId::parse(&raw).unwrap()),
                ..draft(data)
            };
            let event = draft.render(7, &Lifetime::new(Timestamp(0), Duration::ZERO));
            prop_assert_eq!((event.type_name(), event.org_id()), ("order.paid", "acme"));
            prop_assert_eq!((event.channels(), event.tags()), (draft.channels, draft.tags));
            prop_assert_eq!(event.api_version(), Some(source.clone()));
            prop_assert_eq!((event.source(), event.entity_text()), (Some(source), entity));
            prop_assert_eq!(event.data(), data);
        }
    }
}
