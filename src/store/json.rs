//! Values that are stored as JSON or as text.

use crate::model::error::{Error, Result};

pub(super) fn to_json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(Error::internal)
}

/// Escapes all but ASCII, so that text from a receiver fits a database of any encoding.
pub(super) fn to_ascii_json(value: &impl serde::Serialize) -> Result<String> {
    to_json(value).map(ascii_json)
}

pub(super) fn ascii_json(json: String) -> String {
    if json.is_ascii() {
        return json;
    }
    let escaped = |unit: u16| if unit < 128 { char::from(unit as u8).to_string() } else { format!("\\u{unit:04x}") };
    json.encode_utf16().map(escaped).collect()
}

pub(super) fn from_json<T: serde::de::DeserializeOwned>(text: &str) -> Result<T> {
    serde_json::from_str(text).map_err(Error::internal)
}

pub(super) fn from_text<T: std::str::FromStr<Err: std::fmt::Display>>(text: &str) -> Result<T> {
    text.parse().map_err(Error::internal)
}
