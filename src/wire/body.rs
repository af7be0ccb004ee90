//! The body shapes. `data` is spliced in as bytes, never parsed and written again.

use bytes::Bytes;
use serde_json::Value;

use super::signature::Keys;
use crate::model::{
    event::Event,
    profile::{BodyShape, Format},
};

pub fn json(format: &Format, keys: &Keys, event: &Event, delivery: &str) -> Bytes {
    let around_data = |start: String| [start.as_bytes(), &event.data(), b"}"].concat().into();
    match format.body {
        BodyShape::Event => event.body.clone(),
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
    }
}
