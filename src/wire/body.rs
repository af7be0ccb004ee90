//! The body shapes. `data` is spliced in as bytes, never parsed and written again.

use bytes::Bytes;
use serde_json::{Value, json};

use super::signature::Keys;
use crate::model::{
    event::Event,
    hook::{
        content_type::ContentType,
        profile::{BodyShape, Format},
    },
    ids::DeliveryId,
    parse::server_url::segment,
};

pub fn json(format: &Format, keys: &Keys, event: &Event, delivery: DeliveryId) -> Bytes {
    let delivery = delivery.0;
    let around_data = |start: String| [start.as_bytes(), &event.data(), b"}"].concat().into();
    match format.body {
        // A chat destination writes its own body, and does not ask for one here.
        BodyShape::Event | BodyShape::Slack | BodyShape::Discord | BodyShape::Teams => event.body.clone(),
        BodyShape::Data => event.data(),
        BodyShape::Hubject => {
            around_data(format!(r#"{{"eventId":"{delivery}","eventType":"{}","payload":"#, event.type_name()))
        }
        BodyShape::Openprovider => {
            let signature = keys.prefixed_hex(format, &[&event.data()]);
            let signature = signature.map(|text| format!(r#","signature":{}"#, Value::from(text))).unwrap_or_default();
            let entity = event.entity_json().map(|json| format!(r#","entityId":{json}"#)).unwrap_or_default();
            let facts = format!(r#","delivery":"{delivery}","event":"{}"{entity}"#, event.type_name());
            around_data(format!(r#"{{"metadata":{{"version":"1.0.0"{signature}{facts}}},"data":"#))
        }
        BodyShape::Cloudevents => {
            let attributes = cloud_event_attributes(event, &delivery.to_string()).to_string();
            around_data(format!(r#"{},"data":"#, attributes.strip_suffix('}').unwrap_or_default()))
        }
    }
}

/// Joins the bodies of several events.
pub fn batch(shape: BodyShape, bodies: &[Bytes]) -> Bytes {
    let (start, end) = if shape == BodyShape::Cloudevents { ("[", "]") } else { (r#"{"events":["#, "]}") };
    let mut batch =
        Vec::with_capacity(start.len() + bodies.iter().map(|body| body.len() + 1).sum::<usize>() + end.len());
    batch.extend_from_slice(start.as_bytes());
    for (index, body) in bodies.iter().enumerate() {
        batch.extend_from_slice(if index == 0 { b"" } else { b"," });
        batch.extend_from_slice(body);
    }
    batch.extend_from_slice(end.as_bytes());
    batch.into()
}

/// CloudEvents has a media type for batches. A type that the hook has chosen otherwise is sent as written.
pub fn batch_content_type(format: &Format) -> &str {
    let written = format.content_type.header();
    let is_usual = format.content_type == ContentType::Json || written.starts_with("application/cloudevents+json");
    if format.body == BodyShape::Cloudevents && is_usual { "application/cloudevents-batch+json" } else { written }
}

/// A CloudEvent's `source` must be a URI reference, and not empty. An event's may be any text.
fn as_uri_reference(source: &str) -> String {
    match source {
        "" => "hooklog".into(),
        _ if fluent_uri::UriRef::parse(source).is_ok() => source.into(),
        _ => segment(source),
    }
}

/// `eventid` is a string, because a CloudEvents integer has only 32 bits.
fn cloud_event_attributes(event: &Event, delivery: &str) -> Value {
    let mut attributes = json!({
        "specversion": "1.0",
        "id": delivery,
        "source": as_uri_reference(&event.source().unwrap_or_default()),
        "type": event.type_name(),
        "time": event.created_on(),
        "datacontenttype": "application/json",
        "org": event.org_id(),
        "eventid": event.id.to_string(),
        "apiversion": event.api_version(),
    });
    if let Some(subject) = event.entity_text().filter(|subject| !subject.is_empty()) {
        attributes["subject"] = subject.into();
    }
    for (name, value) in event.cloud_event_attributes() {
        // A publisher's extension must not pass for one of ours, such as `org`.
        if name == "time" || attributes.get(&name).is_none() {
            attributes[name] = value;
        }
    }
    attributes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_escaped_only_if_it_is_no_uri_reference() {
        for valid in
            ["/storage/acct#box", "shop", "/a?b=c", "//host/a", "urn:a:b", "https://[::1]/a%20b", "a/b:c", "#a"]
        {
            assert_eq!(as_uri_reference(valid), valid);
        }
        for (text, escaped) in
            [("a b", "a%20b"), ("100%", "100%25"), ("1a:b", "1a%3Ab"), ("a#b#c", "a%23b%23c"), ("", "hooklog")]
        {
            assert_eq!(as_uri_reference(text), escaped);
        }
    }
}
