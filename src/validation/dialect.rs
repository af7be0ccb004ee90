//! Reads what OpenAPI 3.0 and Pydantic mean otherwise than JSON Schema, by rewriting it in standard terms.

use jsonschema::Draft;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::subschemas::{self, Subschema};

/// These apply other schemas to the same value, and each of those may refuse `null`.
const APPLICATORS: [&str; 8] = ["$ref", "allOf", "anyOf", "oneOf", "not", "if", "then", "else"];
/// Where they move to in a `nullable` schema.
const UNLESS_NULL: &str = "/anyOf/1";
const WORD_CHARACTERS: &str = r"\p{L}\p{M}\p{Nd}\p{Pc}";

/// A schema that names no dialect is read as the newest, unless it has a tuple in the older form.
pub fn draft_of(schema: &Value) -> Draft {
    let has_old_tuple =
        subschemas::all(schema).iter().any(|inner| inner.keywords.get("items").is_some_and(Value::is_array));
    if has_old_tuple { Draft::Draft201909 } else { Draft::Draft202012 }.detect(schema)
}

pub fn standardised(schema: &Value, draft: Draft) -> Value {
    let mut standard = schema.clone();
    // Inner schemas go first, while the pointers to them still hold.
    for inner in subschemas::all(schema).iter().rev() {
        let Some(Value::Object(keywords)) = standard.pointer_mut(&inner.pointer) else { continue };
        if let Some(Value::String(target)) = keywords.get_mut("$ref") {
            *target = moved_target(schema, target);
        }
        if draft != Draft::Draft4 {
            merge_exclusive_flag(keywords, "exclusiveMinimum", "minimum");
            merge_exclusive_flag(keywords, "exclusiveMaximum", "maximum");
        }
        if is_nullable(keywords) {
            allow_null(keywords);
        }
    }
    standard
}

/// In Pydantic's patterns, `\w` is a letter of any script; in the standard's and Zod's, only of ASCII. `None` for a schema
/// that is not Pydantic's, which names no dialect and makes a title of each member's name.
pub fn as_pydantic_means(schema: &Value) -> Option<Value> {
    let all = subschemas::all(schema);
    if schema.get("$schema").is_some() || !all.iter().any(has_pydantic_titles) {
        return None;
    }
    let mut meant = schema.clone();
    for inner in all {
        if let Some(Value::String(pattern)) = meant.pointer_mut(&format!("{}/pattern", inner.pointer)) {
            *pattern = in_any_script(pattern);
        }
    }
    Some(meant)
}

fn has_pydantic_titles(Subschema { keywords, .. }: &Subschema<'_>) -> bool {
    let mut members = keywords.get("properties").and_then(Value::as_object).into_iter().flatten();
    let is_title_of = |name: &str, title: &str| title.eq_ignore_ascii_case(&name.replace('_', " "));
    keywords.contains_key("title")
        && members.any(|(name, member)| member["title"].as_str().is_some_and(|title| is_title_of(name, title)))
}

fn in_any_script(pattern: &str) -> String {
    let mut rewritten = String::new();
    let mut is_in_class = false;
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        is_in_class = character == '[' || (is_in_class && character != ']');
        let escaped = if character == '\\' { characters.next() } else { None };
        match escaped {
            Some('w') if is_in_class => rewritten += WORD_CHARACTERS,
            Some('w') => rewritten += &format!("[{WORD_CHARACTERS}]"),
            Some('W') if !is_in_class => rewritten += &format!("[^{WORD_CHARACTERS}]"),
            _ => rewritten.extend([character].into_iter().chain(escaped)),
        }
    }
    rewritten
}

fn is_nullable(keywords: &Map<String, Value>) -> bool {
    keywords.get("nullable") == Some(&Value::Bool(true))
}

/// Turns `{"minimum": 0, "exclusiveMinimum": true}` into `{"exclusiveMinimum": 0}`.
fn merge_exclusive_flag(keywords: &mut Map<String, Value>, flag: &str, bound: &str) {
    match keywords.get(flag) {
        Some(Value::Bool(false)) => drop(keywords.remove(flag)),
        Some(Value::Bool(true)) if keywords.get(bound).is_some_and(Value::is_number) => {
            keywords[flag] = keywords.remove(bound).unwrap_or_default();
        }
        _ => {}
    }
}

/// OpenAPI's text has `nullable` widen only `type`. But the programs that write it, Zod among them, also put it beside
/// `enum`, `allOf` and `anyOf`, and mean that `null` fits.
fn allow_null(keywords: &mut Map<String, Value>) {
    if let Some(name) = keywords.get_mut("type").filter(|types| types.is_string()) {
        *name = json!([name.take()]);
    }
    if let Some(only) = keywords.remove("const") {
        keywords.insert("enum".into(), json!([only]));
    }
    for (keyword, null) in [("type", json!("null")), ("enum", Value::Null)] {
        if let Some(Value::Array(allowed)) = keywords.get_mut(keyword)
            && !allowed.contains(&null)
        {
            allowed.push(null);
        }
    }
    let moved: Map<_, _> = APPLICATORS.iter().filter_map(|keyword| keywords.remove_entry(*keyword)).collect();
    if !moved.is_empty() {
        keywords.insert("anyOf".into(), json!([{"type": "null"}, moved]));
    }
}

fn has_moved(holder: Option<&Value>, keyword: &str) -> bool {
    APPLICATORS.contains(&keyword) && holder.and_then(Value::as_object).is_some_and(is_nullable)
}

/// Where the target of a `$ref` is, once `allow_null` has moved keywords on the way to it.
fn moved_target(schema: &Value, target: &str) -> String {
    let Some(path) = target.strip_prefix("#/") else { return target.into() };
    let mut moved = String::from("#");
    let mut here = Some(schema);
    for step in path.split('/') {
        if has_moved(here, step) {
            moved += UNLESS_NULL;
        }
        moved += &format!("/{step}");
        here = here.and_then(|holder| holder.pointer(&format!("/{}", percent_decode_str(step).decode_utf8_lossy())));
    }
    moved
}

/// The place in the schema as it was written, for a place in the standardised one.
pub fn original_pointer(schema: &Value, mut pointer: &str) -> String {
    let mut original = String::new();
    while !pointer.is_empty() {
        if has_moved(schema.pointer(&original), "anyOf") {
            pointer = pointer.strip_prefix(UNLESS_NULL).unwrap_or(pointer);
        }
        let step_end = pointer.match_indices('/').nth(1).map_or(pointer.len(), |(at, _)| at);
        original += &pointer[..step_end];
        pointer = &pointer[step_end..];
    }
    original
}
