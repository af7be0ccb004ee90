//! Event type names, and the patterns that select them.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::model::{error::quoted, parse::text::STRING_OVERHEAD};

pub const NAME_RULE: &str =
    "segments of letters, digits, `_`, `:` and `-`, joined by `.` or `/`, 128 characters at most";

pub fn is_type_name(name: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b':' | b'-');
    name.len() <= 128 && name.split(['.', '/']).all(|segment| !segment.is_empty() && segment.bytes().all(allowed))
}

/// A type's name, `prefix.*` or `prefix/*` for every type under a prefix, or `*`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, pattern = r"^(\*|[A-Za-z0-9_:-]+([./][A-Za-z0-9_:-]+)*([./]\*)?)$")]
pub struct Pattern(String);

impl Pattern {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn memory(&self) -> usize {
        self.0.len() + STRING_OVERHEAD
    }

    /// The prefix of matching names, including its final `.` or `/`. `None` for an exact name.
    pub fn prefix(&self) -> Option<&str> {
        self.0.strip_suffix('*')
    }

    pub fn matches(&self, name: &str) -> bool {
        self.prefix().map_or(self.0 == name, |prefix| name.starts_with(prefix))
    }
}

pub fn any_matches(patterns: &[Pattern], name: &str) -> bool {
    patterns.iter().any(|pattern| pattern.matches(name))
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "*" || is_type_name(text.strip_suffix(".*").or(text.strip_suffix("/*")).unwrap_or(text)) {
            return Ok(Self(text.to_owned()));
        }
        Err(format!("{} is not a pattern; use `*`, `prefix.*` or a name ({NAME_RULE})", quoted(text)))
    }
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_wildcard_stands_only_alone_or_after_a_segment() {
        for text in
            ["", "ssl*", "*.a", "a.*.b", "a..b", ".*", "/*", "a//b", "a/", "a/../b", "a b", "é", &"a".repeat(129)]
        {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn a_prefix_matches_whole_segments_at_any_depth(
            prefix in prop::collection::vec("[ab]{1,2}", 1..3),
            name in prop::collection::vec("[ab]{1,2}", 1..5),
        ) {
            let matches = |pattern: String| pattern.parse::<Pattern>().unwrap().matches(&name.join("."));
            prop_assert_eq!(matches(prefix.join(".") + ".*"), name.len() > prefix.len() && name.starts_with(&prefix));
            prop_assert_eq!(matches(prefix.join(".")), name == prefix);
            prop_assert!(matches("*".into()));
        }
    }
}
