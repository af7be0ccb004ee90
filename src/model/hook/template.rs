//! A hook's template, as it was written. The `template` module compiles and renders it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, value::RawValue};

use crate::model::{
    error::{Error, Result},
    parse::{
        input::not_json,
        json_tokens::{indented, tokens},
    },
};

/// A JSON value whose strings are MiniJinja.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Box<RawValue>")]
pub struct Template(Arc<RawValue>);

impl TryFrom<Box<RawValue>> for Template {
    type Error = serde_json::Error;

    fn try_from(written: Box<RawValue>) -> serde_json::Result<Self> {
        Ok(Self(RawValue::from_string(tokens(written.get()).collect())?.into()))
    }
}

/// Whether typed text is meant as JSON, rather than as a template that is a single string.
fn is_meant_as_json(typed: &str) -> bool {
    match typed.split_at_checked(1) {
        Some(("{", rest)) => !rest.starts_with(['{', '%', '#']),
        Some(("[", rest)) => {
            rest.trim_start().starts_with(['"', '[', ']'])
                || serde_json::from_str::<Value>(typed).is_ok()
                || rest.trim_start().starts_with("{\"")
        }
        Some(("\"", _)) => serde_json::from_str::<String>(typed).is_ok(),
        _ => false,
    }
}

impl Template {
    /// Reads a template from a form or a file. The text is JSON, or else a single string without quotes.
    pub fn from_text(text: &str) -> Result<Self> {
        let text = text.trim().replace("\r\n", "\n");
        let json = if is_meant_as_json(&text) { text } else { Value::from(text).to_string() };
        let read = serde_json::from_str(&json).map_err(|error| not_json(&json, &error).at("template"));
        let has_bare_tag = json.match_indices("{{").any(|(at, _)| json[..at].trim_end().ends_with([':', '[', ',']));
        let advice = if has_bare_tag { r#"; put each tag in quotes, as in "{{ data.id }}""# } else { "" };
        read.map_err(|error| Error { message: error.message.clone() + advice, ..error })
    }

    /// The text to show in a form. `from_text` reads it back.
    pub fn to_text(&self) -> String {
        let is_plain =
            |text: &String| !text.is_empty() && text.trim() == text && !text.contains('\r') && !is_meant_as_json(text);
        serde_json::from_str(self.json()).ok().filter(is_plain).unwrap_or_else(|| indented(self.json(), 2).collect())
    }

    pub fn json(&self) -> &str {
        self.0.get()
    }

    pub fn is_never_an_object(&self) -> bool {
        !self.json().starts_with('{') && !self.json().starts_with("\"{")
    }

    /// Estimates the memory of the compiled template.
    pub fn memory(&self) -> usize {
        let tags = self.json().matches("{{").count() + self.json().matches("{%").count();
        16 * self.json().len() + 512 * tags
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_typed_is_json_or_bare_text_and_reads_back() {
        for (typed, json) in [
            ("{\r\n \"a\": [1.50, \"{{ b }}\"]\r\n}", r#"{"a":[1.50,"{{ b }}"]}"#),
            ("{{ data.id }}\r\nwas paid\n", r#""{{ data.id }}\nwas paid""#),
            ("[{{ event.org }}] paid", r#""[{{ event.org }}] paid""#),
            (r#""{{ a }}" and more"#, r#""\"{{ a }}\" and more""#),
            (r#"" padded ""#, r#"" padded ""#),
        ] {
            let template = Template::from_text(typed).unwrap();
            assert_eq!(template.json(), json);
            assert_eq!(Template::from_text(&template.to_text()).unwrap().json(), json);
        }
        assert!(Template::from_text(r#"{"a": {{ b }}}"#).unwrap_err().message.contains("put each tag in quotes"));
    }
}
