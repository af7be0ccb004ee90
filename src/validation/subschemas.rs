//! Finds the schemas inside a schema, in any dialect, and reads and writes JSON Pointers.

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value};

/// The value of each is a schema, or a list of schemas.
const HOLD_SCHEMAS: [&str; 15] = [
    "additionalItems",
    "additionalProperties",
    "allOf",
    "anyOf",
    "contains",
    "else",
    "if",
    "items",
    "not",
    "oneOf",
    "prefixItems",
    "propertyNames",
    "then",
    "unevaluatedItems",
    "unevaluatedProperties",
];
/// The value of each is an object, which has a schema for each name.
const HOLD_NAMED_SCHEMAS: [&str; 6] =
    ["$defs", "definitions", "dependencies", "dependentSchemas", "patternProperties", "properties"];
pub const OPENAPI_DEFINITIONS: &str = "/components/schemas";

pub struct Subschema<'a> {
    pub pointer: String,
    pub keywords: &'a Map<String, Value>,
}

/// The schema and all those inside it, each before those that it holds. `true` and `false` are left out.
pub fn all(schema: &Value) -> Vec<Subschema<'_>> {
    let mut found = Vec::new();
    collect(schema, String::new(), &mut found);
    collect_named(schema.pointer(OPENAPI_DEFINITIONS), OPENAPI_DEFINITIONS, &mut found);
    found
}

fn collect<'a>(value: &'a Value, pointer: String, found: &mut Vec<Subschema<'a>>) {
    match value {
        Value::Array(list) => {
            list.iter().enumerate().for_each(|(index, item)| collect(item, format!("{pointer}/{index}"), found));
        }
        Value::Object(keywords) => {
            found.push(Subschema { pointer: pointer.clone(), keywords });
            for (keyword, inner) in keywords {
                if HOLD_SCHEMAS.contains(&keyword.as_str()) {
                    collect(inner, below(&pointer, keyword), found);
                } else if HOLD_NAMED_SCHEMAS.contains(&keyword.as_str()) {
                    collect_named(Some(inner), &below(&pointer, keyword), found);
                }
            }
        }
        _ => {}
    }
}

fn collect_named<'a>(named: Option<&'a Value>, pointer: &str, found: &mut Vec<Subschema<'a>>) {
    for (name, schema) in named.and_then(Value::as_object).into_iter().flatten() {
        collect(schema, below(pointer, name), found);
    }
}

pub fn below(pointer: &str, name: &str) -> String {
    format!("{pointer}/{}", name.replace('~', "~0").replace('/', "~1"))
}

/// The JSON Pointer in a `$ref` such as `#/$defs/a%20line`.
pub fn pointer_of(reference: &str) -> Option<String> {
    let fragment = reference.strip_prefix('#').filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
    Some(percent_decode_str(fragment).decode_utf8_lossy().into())
}

pub fn steps(pointer: &str) -> impl Iterator<Item = String> {
    pointer.split('/').skip(1).map(|step| step.replace("~1", "/").replace("~0", "~"))
}

/// A place in a schema, for a message.
pub fn place(pointer: &str) -> String {
    if pointer.is_empty() {
        "the top of the schema".into()
    } else {
        format!("{pointer:.200}").escape_debug().to_string()
    }
}
