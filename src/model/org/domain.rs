//! DNS names, compared in lower case and as punycode.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::model::error::quoted;

/// A domain name, such as `example.com`. It covers every host under it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String)]
pub struct Domain(String);

impl Domain {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn covers(&self, host: &str) -> bool {
        host.strip_suffix(&self.0).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    }
}

/// The form in which names are compared, or `None` for text that is no DNS name.
pub fn normalize(name: &str) -> Option<String> {
    let name = name.strip_suffix('.').unwrap_or(name);
    let ascii = if name.is_ascii() { name.to_ascii_lowercase() } else { idna::domain_to_ascii(name).ok()? };
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    let is_label = |label: &str| (1..=63).contains(&label.len()) && label.bytes().all(allowed);
    let is_address = ascii.rsplit('.').next()?.bytes().all(|byte| byte.is_ascii_digit());
    (ascii.len() <= 253 && ascii.split('.').all(is_label) && !is_address).then_some(ascii)
}

impl TryFrom<String> for Domain {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        normalize(text.trim()).map(Self).ok_or_else(|| {
            format!("{} is not a domain; write it like example.com, which covers every host under it", quoted(&text))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domain_covers_itself_and_what_lies_under_it() {
        let domain = Domain::try_from(" Bücher.Example. ".to_owned()).unwrap();
        assert_eq!(domain.as_str(), "xn--bcher-kva.example");
        assert!(domain.covers("xn--bcher-kva.example") && domain.covers("a.b.xn--bcher-kva.example"));
        assert!(!domain.covers("notxn--bcher-kva.example") && !domain.covers("example"));
        for text in ["", "*.example.com", "https://example.com", "a..b", "a b", "192.0.2.1"] {
            assert!(Domain::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
