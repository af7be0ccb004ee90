//! An event's `data`: a JSON object kept token for token.

use serde_json::value::RawValue;

use crate::model::error::{Code, Error, Result};

#[derive(Clone, Copy, Debug)]
pub struct DataLimits {
    pub bytes: usize,
    pub depth: usize,
}

/// Removes the white space between tokens, and changes nothing else.
///
/// It also refuses two things that JSON's grammar allows but many parsers do not: lone surrogates, and numbers too
/// large for a double. Once stored, either would stop every strict reader of the log.
pub fn compact(data: &RawValue, limits: DataLimits) -> Result<String> {
    let text = data.get();
    if is_encoded_twice(text) {
        let message = "`data` was encoded twice: it is a string that holds a JSON object; pass the object itself";
        return Err(Error::invalid("data", message));
    }
    if !text.starts_with('{') {
        return Err(Error::invalid("data", "`data` must be a JSON object; wrap the value, like {\"value\": …}"));
    }
    let bytes = text.as_bytes();
    let mut out = String::with_capacity(text.len().min(limits.bytes));
    let mut at = 0;
    let mut copied = 0;
    let mut depth = 0;
    while let Some(&byte) = bytes.get(at) {
        match byte {
            b'"' => at = string_end(text, at)?,
            b'-' | b'0'..=b'9' => at = number_end(text, at)?,
            b' ' | b'\t' | b'\r' | b'\n' => {
                out.push_str(&text[copied..at]);
                at += 1;
                copied = at;
            }
            b'{' | b'[' if depth == limits.depth => {
                let message = format!("`data` is nested more than {} deep; flatten it", limits.depth);
                return Err(Code::LimitExceeded.with_message(message).at("data"));
            }
            b'{' | b'[' => (at, depth) = (at + 1, depth + 1),
            b'}' | b']' => (at, depth) = (at + 1, depth - 1),
            _ => at += 1,
        }
    }
    let size = out.len() + text.len() - copied;
    if size > limits.bytes {
        let message = format!("`data` is {size} bytes; the limit is {} bytes (--max-event-size)", limits.bytes);
        return Err(Code::PayloadTooLarge.with_message(message).at("data"));
    }
    out.push_str(&text[copied..]);
    Ok(out)
}

fn is_encoded_twice(json: &str) -> bool {
    let is_object =
        |text: String| serde_json::from_str::<&RawValue>(&text).is_ok_and(|inner| inner.get().starts_with('{'));
    json.starts_with('"') && serde_json::from_str(json).is_ok_and(is_object)
}

fn string_end(text: &str, start: usize) -> Result<usize> {
    let bytes = text.as_bytes();
    let escaped_unit = |at: usize| u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    let mut at = start + 1;
    while let Some(found) = bytes.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        at += found;
        if bytes[at] == b'"' {
            return Ok(at + 1);
        }
        at += match escaped_unit(at) {
            Some(0xd800..=0xdbff) if matches!(escaped_unit(at + 6), Some(0xdc00..=0xdfff)) => 12,
            Some(unit @ 0xd800..=0xdfff) => {
                let message = format!("`data` holds the lone surrogate \\u{unit:04x}; send the whole character");
                return Err(Error::invalid("data", message).quoting_data("`data` holds a lone surrogate"));
            }
            _ => 2,
        };
    }
    Ok(bytes.len())
}

fn number_end(text: &str, start: usize) -> Result<usize> {
    let rest = &text[start..];
    let length = rest.bytes().position(|byte| !matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E'));
    let number = &rest[..length.unwrap_or(rest.len())];
    let may_overflow = number.len() > 300 || number.contains(['e', 'E']);
    if may_overflow && serde_json::from_str::<f64>(number).is_err() {
        let message = format!("`data` holds the number {number:.40}, which is out of range; send it as a string");
        return Err(Error::invalid("data", message).quoting_data("`data` holds a number that is out of range"));
    }
    Ok(start + number.len())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn compacted(text: &str) -> Result<String> {
        compact(serde_json::from_str(text).unwrap(), DataLimits { bytes: 100_000, depth: 100 })
    }

    #[test]
    fn refuses_what_strict_parsers_would() {
        for (text, cause) in [
            (r#"{"s":"\ud800"}"#, "surrogate"),
            (r#"{"\udc00":1}"#, "surrogate"),
            (r#"{"s":"\ud800\u0041"}"#, "surrogate"),
            (r#"{"n":1e999}"#, "out of range"),
            (&format!(r#"{{"n":-{}}}"#, "9".repeat(400)), "out of range"),
            ("[]", "JSON object"),
        ] {
            assert!(compacted(text).unwrap_err().message.contains(cause), "{text}");
        }
    }

    #[test]
    fn depth_and_size_are_limited_exactly() {
        let nested = |depth: usize| format!("{{\"a\":{}{}}}", "[".repeat(depth - 1), "]".repeat(depth - 1));
        assert!(compacted(&nested(100)).is_ok());
        assert_eq!(compacted(&nested(101)).unwrap_err().code, Code::LimitExceeded);
        let sized = |size: usize| format!("{{ \"a\" : \"{}\" }}", "x".repeat(size - 8));
        assert_eq!(compacted(&sized(100_000)).unwrap().len(), 100_000);
        assert_eq!(compacted(&sized(100_001)).unwrap_err().code, Code::PayloadTooLarge);
    }

    /// A JSON value as its list of tokens.
    fn tokens() -> impl Strategy<Value = Vec<String>> {
        let string = r#""([a-z é{}\[\],:]|\\["\\/nt]|\\u00e9|\\u0000|\\ud83d\\ude00|\\\\ud800){0,8}""#;
        let number = "-?(0|[1-9][0-9]{0,20})(\\.[0-9]{1,4})?([eE][+-]?[0-9]{1,2})?";
        let scalar = prop_oneof![string, number, "true|false|null"].prop_map(|token| vec![token]);
        scalar.prop_recursive(4, 32, 4, move |value| {
            (any::<bool>(), prop::collection::vec((string, value), 0..4)).prop_map(|(object, members)| {
                let member = |(key, value)| if object { [vec![key, ":".into()], value].concat() } else { value };
                let members: Vec<Vec<String>> = members.into_iter().map(member).collect();
                let (open, close) = if object { ("{", "}") } else { ("[", "]") };
                [vec![open.into()], members.join(&",".to_owned()), vec![close.into()]].concat()
            })
        })
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn only_white_space_between_tokens_goes(tokens in tokens(), gaps in prop::collection::vec("[ \t\r\n]{0,3}", 7)) {
            let spaced: String = tokens.iter().zip(gaps.iter().cycle()).map(|(token, gap)| format!("{gap}{token}")).collect();
            let result = compacted(&format!("{{ \"v\" :{spaced}\r\n}}")).unwrap();
            prop_assert_eq!(&result, &format!("{{\"v\":{}}}", tokens.concat()));
            prop_assert!(serde_json::from_str::<serde_json::Value>(&result).is_ok());
        }
    }
}
