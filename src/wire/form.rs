//! JSON to a form body, as PHP's `http_build_query` writes it.

use indexmap::IndexMap;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::value::RawValue;

/// Every value repeats its whole path, so a small event can make a huge form.
const MAX_BYTES: usize = 16 << 20;
/// The space is left for `encoded` to turn into a plus.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b' ');
const TOO_LARGE: &str = "as a form, the event is over 16 MiB; use the content type json";

pub fn encode(json: &[u8]) -> Result<String, String> {
    let mut form = String::new();
    write(&mut form, &mut String::new(), true, str::from_utf8(json).unwrap_or_default())?;
    Ok(form)
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string().replace(' ', "+")
}

fn write(form: &mut String, path: &mut String, top: bool, json: &str) -> Result<(), String> {
    let mut member = |name: &str, value: &RawValue| {
        let length = path.len();
        path.extend(if top { [name, "", ""] } else { ["%5B", name, "%5D"] });
        write(form, path, false, value.get()).map(|()| path.truncate(length))
    };
    // Stored data has been checked, so each of these parses succeeds.
    let value = match json.as_bytes().first() {
        Some(b'{') => {
            let members: IndexMap<String, &RawValue> = serde_json::from_str(json).unwrap_or_default();
            return members.iter().try_for_each(|(name, value)| member(&encoded(name), value));
        }
        Some(b'[') => {
            let elements: Vec<&RawValue> = serde_json::from_str(json).unwrap_or_default();
            return elements.iter().enumerate().try_for_each(|(index, value)| member(&index.to_string(), value));
        }
        Some(b'n') | None => return Ok(()),
        Some(b't') => "1".into(),
        Some(b'f') => "0".into(),
        Some(b'"') => encoded(&serde_json::from_str::<String>(json).unwrap_or_default()),
        Some(_) => encoded(json),
    };
    let separator = if form.is_empty() { "" } else { "&" };
    form.extend([separator, path, "=", &value]);
    if form.len() > MAX_BYTES { Err(TOO_LARGE.into()) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn follows_php() {
        let json = r#"{"a":{"b":["x",null,false,{}],"":true},"e":[],"n":1e+3,"s":"~*- \u00e9","z":null}"#;
        let form = "a%5Bb%5D%5B0%5D=x&a%5Bb%5D%5B2%5D=0&a%5B%5D=1&n=1e%2B3&s=%7E%2A-+%C3%A9";
        assert_eq!(encode(json.as_bytes()).unwrap(), form);
    }

    #[test]
    fn a_form_that_explodes_is_refused() {
        let json = json!({"k".repeat(100_000): vec![1; 100_000]}).to_string();
        assert!(encode(json.as_bytes()).is_err());
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn a_form_parser_reads_every_name_and_value_back(outer in ".{1,8}", inner in ".{0,8}", values: Vec<String>) {
            let form = encode(json!({&outer: {&inner: values}}).to_string().as_bytes()).unwrap();
            let read: Vec<(String, String)> = url::form_urlencoded::parse(form.as_bytes()).into_owned().collect();
            let named = |(index, value)| (format!("{outer}[{inner}][{index}]"), value);
            prop_assert_eq!(read, values.into_iter().enumerate().map(named).collect::<Vec<_>>());
        }
    }
}
