//! How a hook's body is encoded.

use serde::{Deserialize, Serialize};

use crate::model::error::quoted;

const FORM: &str = "application/x-www-form-urlencoded";

/// `json`, `form`, `text/plain`, or any JSON media type, which is sent as written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum ContentType {
    #[default]
    Json,
    Form,
    OtherJson(String),
    Text(String),
}

impl ContentType {
    pub fn header(&self) -> &str {
        match self {
            Self::Json => "application/json",
            Self::Form => FORM,
            Self::OtherJson(written) | Self::Text(written) => written,
        }
    }

    pub fn is_json(&self) -> bool {
        matches!(self, Self::Json | Self::OtherJson(_))
    }
}

impl TryFrom<String> for ContentType {
    type Error = String;

    fn try_from(given: String) -> Result<Self, String> {
        let written = given.trim();
        let lower = written.to_ascii_lowercase();
        let mut parts = lower.split(';').map(str::trim);
        let media_type = parts.next().unwrap_or_default();
        if parts.filter_map(|part| part.strip_prefix("charset=")).any(|name| name.trim_matches('"') != "utf-8") {
            return Err("a body is always UTF-8; leave the charset out, or write charset=utf-8".into());
        }
        let is_name = |text: &str| {
            !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$&^_.+-".contains(&byte))
        };
        let fits_a_header = written.len() <= 255 && written.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        let is_json = media_type.split_once('/').is_some_and(|(kind, subtype)| {
            is_name(kind) && is_name(subtype) && (subtype == "json" || subtype.ends_with("+json"))
        });
        match lower.as_str() {
            "json" => Ok(Self::Json),
            "form" | FORM => Ok(Self::Form),
            _ if fits_a_header && media_type == "text/plain" => Ok(Self::Text(written.into())),
            _ if fits_a_header && is_json => Ok(Self::OtherJson(written.into())),
            _ => Err(format!(
                "{} cannot be sent; use json, form, text/plain, or a JSON type such as application/vnd.api+json",
                quoted(written)
            )),
        }
    }
}

impl From<ContentType> for String {
    fn from(content_type: ContentType) -> Self {
        match content_type {
            ContentType::Json => "json".into(),
            ContentType::Form => "form".into(),
            ContentType::OtherJson(written) | ContentType::Text(written) => written,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_media_type_is_sent_as_written_or_refused() {
        for written in ["application/vnd.API+json", "application/json; charset=\"UTF-8\"", "text/plain", FORM] {
            assert_eq!(ContentType::try_from(format!(" {written}\n")).unwrap().header(), written);
        }
        for written in ["", "xml", "text/html", "/json", "text/plain; charset=latin1", "text/plain;\r\nA: b"] {
            assert!(ContentType::try_from(written.to_owned()).is_err(), "{written}");
        }
    }
}
