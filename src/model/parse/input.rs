//! Building blocks for reading requests, with errors that name the field.

use std::{fmt, marker::PhantomData, ops::RangeInclusive};

use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, DeserializeSeed, IgnoredAny, MapAccess, Visitor, value::MapAccessDeserializer},
};
use serde_json::{Map, Value, error::Category};
use utoipa::ToSchema;

use crate::model::error::{Code, Error, Result, quoted};

/// serde's messages quote the user's text, however long it is.
const MAX_MESSAGE_CHARS: usize = 600;

/// For a field of an update: absent is `None`, `null` is `Some(None)`.
pub fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(from: D) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(from).map(Some)
}

/// Applies a nullable field of an update. `null` resets the value.
pub fn patch<T>(field: &mut T, change: Option<Option<T>>, default: T) {
    if let Some(value) = change {
        *field = value.unwrap_or(default);
    }
}

/// The part of an update that no request can express. The code that makes the update sets it.
pub type Amendment<T> = Box<dyn FnOnce(&mut T) + Send>;

/// A field that is accepted and ignored, so that a client can post back what it has read.
#[derive(Default, Deserialize, ToSchema)]
#[schema(value_type = Value)]
pub struct ReadOnly(IgnoredAny);

/// Accepts only a JSON object. By default, serde would also fill a struct from an array.
pub struct Object<T>(pub T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Members<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Members<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a JSON object")
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map))
            }
        }

        deserializer.deserialize_map(Members(PhantomData)).map(Self)
    }
}

/// Reads a JSON object.
pub fn parse<'de, T: Deserialize<'de>>(text: &'de str) -> Result<T> {
    parse_with(text, || PhantomData).map(|Object(value)| value)
}

/// For a reader that has a setting, such as a limit.
pub fn parse_with<'de, S: DeserializeSeed<'de>>(text: &'de str, reader: impl Fn() -> S) -> Result<S::Value> {
    let mut json = serde_json::Deserializer::from_str(text);
    let parsed = reader().deserialize(&mut json).and_then(|value| json.end().map(|()| value));
    // Tracking the path allocates for every field, so only a failed parse is repeated with it.
    parsed.map_err(|error| explain(text, reader(), error))
}

/// Reads a value that the console or a command has built, with the same rules and errors as the API.
pub fn read<T: DeserializeOwned>(json: &Value) -> Result<T> {
    parse(&json.to_string())
}

fn explain<'de>(text: &'de str, reader: impl DeserializeSeed<'de>, error: serde_json::Error) -> Error {
    if let Err(syntax) = serde_json::from_str::<IgnoredAny>(text) {
        return not_json(text, &syntax);
    }
    let mut track = serde_path_to_error::Track::new();
    let mut json = serde_json::Deserializer::from_str(text);
    let _ = reader.deserialize(serde_path_to_error::Deserializer::new(&mut json, &mut track));
    let path = track.path().to_string();

    let message = error.to_string();
    let message = message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause);
    let message: String = message.chars().take(MAX_MESSAGE_CHARS).collect();
    if let Some(field) = message.strip_prefix("missing field `") {
        let missing = Error::missing(field.trim_end_matches('`'));
        return if path == "." { missing } else { missing.within(&path) };
    }
    // The text is valid JSON, so this is what serde_json says of a choice that is no string.
    let message = if message == "expected value" { "expected a string".into() } else { message };
    let code = if message.starts_with("unknown field") { Code::UnknownField } else { Code::InvalidValue };
    let message = [
        ("i64", "a whole number"),
        ("usize", "a count"),
        ("f64", "a number"),
        ("a sequence", "an array"),
        ("a map", "an object"),
    ]
    .iter()
    .fold(message.replace("unknown variant", "unknown value"), |message, (rust, json)| {
        message.replace(&format!("expected {rust}"), &format!("expected {json}"))
    });
    let error = match message.rsplit_once(", expected ").filter(|_| message.starts_with("invalid ")) {
        Some((_, expected)) => code.with_message(&message).in_console(match expected {
            "a count" => "this must be a whole number, and not negative".into(),
            _ if expected.starts_with("struct ") => "expected an object".into(),
            _ => format!("this must be {expected}"),
        }),
        None => code.with_message(message),
    };
    if path == "." { error } else { error.at(path) }
}

pub fn not_json(text: &str, error: &serde_json::Error) -> Error {
    Code::InvalidJson.with_message(format!("not valid JSON: {error}{}", json_hint(text, error)))
}

/// The likely cause of a syntax error, to append to its message.
pub fn json_hint(text: &str, error: &serde_json::Error) -> &'static str {
    let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
    let before = line.get(..line.floor_char_boundary(error.column().saturating_sub(1))).unwrap_or_default();
    match line[before.len()..].chars().next() {
        _ if error.classify() == Category::Eof => "; the text ends too early",
        Some('\'' | '“' | '”' | '‘' | '’') => "; JSON needs straight double quotes",
        Some('/' | '#') => "; JSON has no comments",
        Some('\u{a0}') => "; that is a no-break space",
        Some('}' | ']') => "; look for a trailing comma",
        Some('\u{1f}') => "; gzip data must be unpacked, or sent with `Content-Encoding: gzip`",
        Some('`') => "; remove the Markdown fence around it",
        Some('N' | 'I' | 'T' | 'F') => "; JSON has only lower-case true, false and null, and no NaN or Infinity",
        _ => "",
    }
}

/// Reads texts such as `Name: value`. An error does not repeat a value, since that may be a secret.
pub fn pairs<'a>(texts: impl Iterator<Item = &'a str>, separator: &str) -> Result<Map<String, Value>, String> {
    let mut pairs = Map::new();
    for text in texts {
        let (name, value) =
            text.split_once(separator.trim()).ok_or_else(|| format!("write each as `Name{separator}value`"))?;
        if pairs.insert(name.trim().into(), value.trim().into()).is_some() {
            return Err(format!("{} is given twice; keep one", quoted(name.trim())));
        }
    }
    Ok(pairs)
}

/// Checks that free text is safe to store in either database.
pub fn check_text(param: &str, text: &str, max_bytes: usize) -> Result<()> {
    if text.contains('\0') {
        return Err(Error::invalid(param, format!("`{param}` holds a NUL character; remove it")));
    }
    if text.len() > max_bytes {
        return Err(Error::invalid(param, format!("`{param}` is {} bytes long; the limit is {max_bytes}", text.len())));
    }
    Ok(())
}

pub fn check_range<T: PartialOrd + fmt::Display>(param: &str, value: T, range: RangeInclusive<T>) -> Result<T> {
    if range.contains(&value) {
        return Ok(value);
    }
    Err(Error::invalid(param, format!("`{param}` must be from {} to {}, not {value}", range.start(), range.end())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Order {
        #[serde(rename = "count")]
        _count: i64,
    }

    #[test]
    fn errors_name_the_field_or_the_place() {
        for (text, code, param, words) in [
            ("{}", Code::MissingField, Some("count"), "required"),
            (r#"{"count":"1"}"#, Code::InvalidValue, Some("count"), "expected a whole number"),
            (r#"{"count":1,"cuont":2}"#, Code::UnknownField, Some("cuont"), "expected `count`"),
            ("[1]", Code::InvalidValue, None, "a JSON object"),
            ("{\n\"count\":1,}", Code::InvalidJson, None, "line 2 column 11"),
            ("{'count':1}", Code::InvalidJson, None, "double quotes"),
        ] {
            let error = parse::<Order>(text).unwrap_err();
            assert_eq!((error.code, error.param.as_deref()), (code, param), "{text}");
            assert!(error.message.contains(words), "{error}");
        }
    }
}
