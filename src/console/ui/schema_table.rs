//! A JSON Schema as a table of fields.

use indexmap::IndexSet;
use maud::{Markup, html};
use serde_json::Value;

use super::widgets::{sentence, table};
use crate::api::html::prose;

const MAX_ALTERNATIVES: usize = 64;
const MAX_FIELDS: usize = 300;
/// References can make a small schema very large, so the work has a bound too.
const MAX_STEPS: usize = 5000;
const MAX_DEPTH: usize = 16;
const MAX_VALUES: usize = 20;
const MAX_LIMIT_CHARACTERS: usize = 100;
/// Each keyword, with the words before and after its value.
const LIMITS: [(&str, &str, &str); 11] = [
    ("minimum", "at least ", ""),
    ("exclusiveMinimum", "above ", ""),
    ("maximum", "at most ", ""),
    ("exclusiveMaximum", "below ", ""),
    ("multipleOf", "a multiple of ", ""),
    ("minLength", "a length of at least ", ""),
    ("maxLength", "a length of at most ", ""),
    ("pattern", "matches `", "`"),
    ("minItems", "", " or more items"),
    ("maxItems", "", " or fewer items"),
    ("default", "by default `", "`"),
];

#[derive(Debug, Default, PartialEq)]
struct Field {
    /// Such as `lines[].sku`.
    path: String,
    kind: String,
    is_required: bool,
    description: String,
    values: Vec<String>,
    /// Such as `at least 1`.
    limits: Vec<String>,
}

type Part<'a> = (&'a Value, bool);

struct Walk<'a> {
    root: &'a Value,
    /// The schemas that lead here, so that a recursive one is shown only once.
    trail: Vec<&'a Value>,
    steps: usize,
    fields: Vec<Field>,
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn within<'a>(parts: &[Part<'a>], inner: impl Fn(&'a Value) -> Option<&'a Value>) -> Vec<Part<'a>> {
    parts.iter().filter_map(|(part, is_certain)| Some((inner(part)?, *is_certain))).collect()
}

fn limits_in(schema: &Value) -> Vec<String> {
    let in_words = |(keyword, before, after): (&str, &str, &str)| {
        let value =
            schema.get(keyword).filter(|value| !value.is_null() && (keyword == "default" || !value.is_boolean()))?;
        // OpenAPI 3.0 makes a bound exclusive with a flag beside it.
        let before = match keyword {
            "minimum" if schema["exclusiveMinimum"] == true => "above ",
            "maximum" if schema["exclusiveMaximum"] == true => "below ",
            _ => before,
        };
        let text = value.as_str().filter(|_| keyword == "pattern").map_or_else(|| value.to_string(), Into::into);
        let rest = if text.chars().nth(MAX_LIMIT_CHARACTERS).is_some() { "…" } else { "" };
        Some(format!("{before}{text:.MAX_LIMIT_CHARACTERS$}{rest}{after}"))
    };
    let unique = (schema["uniqueItems"] == true).then(|| "no item twice".to_owned());
    LIMITS.into_iter().filter_map(in_words).chain(unique).collect()
}

/// A limit of one alternative is not the field's, unless the only other alternative is `null`.
fn limits(parts: &[Part<'_>]) -> Vec<String> {
    let says_something = |part: &Value| part.get("type").is_some() || !limits_in(part).is_empty();
    let alternatives =
        parts.iter().filter(|(part, is_certain)| !is_certain && part["type"] != "null" && says_something(part));
    let has_choice = alternatives.count() > 1;
    let applying = parts.iter().filter(|(_, is_certain)| *is_certain || !has_choice);
    applying.flat_map(|(part, _)| limits_in(part)).collect::<IndexSet<_>>().into_iter().take(MAX_VALUES).collect()
}

impl<'a> Walk<'a> {
    /// Resolves a `$ref`, given as a pointer or as an anchor among the root's definitions.
    fn referred(&self, schema: &Value) -> Option<&'a Value> {
        let fragment =
            percent_encoding::percent_decode_str(schema["$ref"].as_str()?.strip_prefix('#')?).decode_utf8_lossy();
        let mut definitions = self.root["$defs"].as_object().into_iter().flat_map(|all| all.values()).take(MAX_FIELDS);
        self.root.pointer(&fragment).or_else(|| definitions.find(|known| known["$anchor"] == *fragment))
    }

    /// Whether the schema requires the field, either itself or in each of its alternatives.
    fn requires(&self, schema: &'a Value, name: &str) -> bool {
        let lists = |schema: &Value| items(&schema["required"]).any(|each| each == name);
        let is_in_each = |choice: &&str| {
            schema[choice].is_array()
                && items(&schema[choice]).all(|other| lists(other) || self.referred(other).is_some_and(lists))
        };
        lists(schema) || ["oneOf", "anyOf"].iter().any(is_in_each)
    }

    /// The schemas of one value and those that they refer to or combine, each with whether it always applies.
    fn parts(&mut self, schemas: &[Part<'a>]) -> Vec<Part<'a>> {
        let mut parts = schemas.to_vec();
        let mut next = 0;
        while let Some(&(part, is_certain)) = parts.get(next).filter(|_| self.steps < MAX_STEPS) {
            let referred = self.referred(part);
            let certain = referred.into_iter().chain(items(&part["allOf"])).map(|other| (other, is_certain));
            for (other, is_certain) in certain
                .chain(items(&part["anyOf"]).chain(items(&part["oneOf"])).map(|other| (other, false)))
                .take(MAX_ALTERNATIVES)
            {
                if !parts.iter().any(|(known, _)| std::ptr::eq(*known, other)) {
                    parts.push((other, is_certain));
                    self.steps += 1;
                }
            }
            next += 1;
        }
        self.steps += 1;
        parts
    }

    fn kind(&mut self, parts: &[Part<'a>], may_nest: bool) -> String {
        let mut names: Vec<String> = Vec::new();
        for (part, _) in parts {
            let implied = part.get("properties").map(|_| "object").or(part.get("items").map(|_| "array"));
            let given: Vec<&str> = items(&part["type"]).chain([&part["type"]]).filter_map(Value::as_str).collect();
            for name in if given.is_empty() { implied.into_iter().collect() } else { given } {
                let name = match (name, part["format"].as_str(), part.get("items")) {
                    ("array", _, Some(item)) if may_nest => {
                        let parts = self.parts(&[(item, true)]);
                        Some(self.kind(&parts, false))
                            .filter(|kind| !kind.is_empty())
                            .map_or("array".into(), |kind| format!("array of {kind}"))
                    }
                    ("string", Some(format), _) => format!("string ({format:.40})"),
                    _ => name.into(),
                };
                names.extend((!names.contains(&name)).then_some(name));
            }
        }
        names.join(" or ")
    }

    fn visit(&mut self, prefix: &str, schemas: &[Part<'a>]) {
        if schemas.is_empty() || self.is_cut_short() || prefix.matches(['.', '[']).count() >= MAX_DEPTH {
            return;
        }
        let depth = self.trail.len();
        let mut parts = self.parts(schemas);
        parts.retain(|(part, _)| !self.trail.iter().any(|above| std::ptr::eq(*above, *part)));
        self.trail.extend(parts.iter().map(|(part, _)| *part));
        self.visit(&format!("{prefix}[]"), &within(&parts, |part| part.get("items")));
        let path_of = |name: &str| format!("{prefix}{}{name:.100}", if prefix.is_empty() { "" } else { "." });
        let names =
            parts.iter().flat_map(|(part, _)| part["properties"].as_object().into_iter().flat_map(|all| all.keys()));
        let only_required = parts.iter().flat_map(|(part, _)| items(&part["required"])).filter_map(Value::as_str);
        for name in names.map(String::as_str).chain(only_required).take(MAX_STEPS).collect::<IndexSet<_>>() {
            let is_required = parts.iter().any(|(part, is_certain)| *is_certain && self.requires(part, name));
            self.add(&path_of(name), &within(&parts, |part| part["properties"].get(name)), is_required);
            if self.is_cut_short() {
                break;
            }
        }
        let others = within(&parts, |part| part.get("additionalProperties").filter(|schema| schema.is_object()));
        if !others.is_empty() {
            self.add(&path_of("*"), &others, false);
        }
        self.trail.truncate(depth);
    }

    fn add(&mut self, path: &str, schemas: &[Part<'a>], is_required: bool) {
        let is_forbidden = !schemas.is_empty() && schemas.iter().all(|(schema, _)| *schema == false);
        if is_forbidden || self.is_cut_short() {
            return;
        }
        let parts = self.parts(schemas);
        let of_items = self.parts(&within(&parts, |part| part.get("items")));
        let description = parts.iter().find_map(|(part, _)| part["description"].as_str().or(part["title"].as_str()));
        let values = parts.iter().chain(&of_items).flat_map(|(part, _)| items(&part["enum"]).chain(part.get("const")));
        let values: IndexSet<String> =
            values.take(MAX_FIELDS).map(|value| format!("{:.60}", value.to_string())).collect();
        let field = Field {
            path: path.into(),
            is_required,
            description: format!("{:.1000}", description.unwrap_or_default()),
            values: values.into_iter().collect(),
            limits: limits(&parts),
            kind: self.kind(&parts, true),
        };
        self.fields.push(field);
        self.visit(path, schemas);
    }

    fn is_cut_short(&self) -> bool {
        self.fields.len() >= MAX_FIELDS || self.steps >= MAX_STEPS
    }

    fn of(root: &'a Value) -> Self {
        let mut walk = Self { root, trail: Vec::new(), steps: 0, fields: Vec::new() };
        walk.visit("", &[(root, true)]);
        walk
    }
}

/// Renders nothing if the schema names no field.
pub fn fields(schema: &Value) -> Option<Markup> {
    let walk = Walk::of(schema);
    let row = |field: &Field| {
        let kind = if field.kind.is_empty() && field.values.is_empty() { "any" } else { &field.kind };
        let values = field.values.iter().take(MAX_VALUES);
        [
            html! { code { (field.path) } @if field.is_required { " " small.muted { "required" } } },
            html! { @if kind.is_empty() { "one of" } @else { (kind) } },
            html! { (prose(&field.description)) @for value in values { " " code { (value) } } @if field.values.len() > MAX_VALUES { " …" }
                @if !field.limits.is_empty() { p.muted { (sentence(&field.limits.join(", "))) } }
            },
        ]
    };
    (!walk.fields.is_empty()).then(|| {
        html! { .fields {
            (table(["Field", "Type", "About"], walk.fields.iter().map(row)))
            @if walk.is_cut_short() { p.muted { "There are more fields than fit here." } }
        } }
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn rows(schema: &Value) -> Vec<String> {
        let line = |field: Field| {
            format!(
                "{}{}: {} {}",
                field.path,
                if field.is_required { "!" } else { "" },
                field.kind,
                field.values.join("|")
            )
        };
        Walk::of(schema).fields.into_iter().map(|field| line(field).trim().to_owned()).collect()
    }

    #[test]
    fn references_combinations_and_lists_become_rows() {
        let line = json!({"required": ["sku"], "properties": {"sku": {"type": "string"}, "parts": {"items": {"$ref": "#/$defs/a%20line"}}}});
        let schema = json!({
            "$defs": {"a line": line},
            "allOf": [{"required": ["on"]}, {"properties": {"on": {"type": ["string", "null"], "format": "date"}}}],
            "oneOf": [{"required": ["state"]}],
            "properties": {"state": {"enum": ["open", 1]}, "lines": {"type": "array", "items": {"$ref": "#/$defs/a%20line"}}, "x": true},
        });
        let expected = [
            r#"state!:  "open"|1"#,
            "lines: array of object",
            "lines[].sku!: string",
            "lines[].parts: array of object",
            "x:",
            "on!: string (date) or null",
        ];
        assert_eq!(rows(&schema), expected);
    }

    #[test]
    fn each_definition_of_a_field_counts() {
        let way = |kind, amount| json!({"required": ["kind"], "properties": {"kind": {"const": kind}, "amount": {"type": amount}}});
        let schema = json!({
            "$defs": {"t": {"$anchor": "tags", "items": {"enum": ["a"]}}},
            "oneOf": [way("card", "integer"), way("bank", "string")],
            "properties": {"tags": {"$ref": "#tags"}, "never": false, "notes": {"additionalProperties": {"type": "string"}}},
        });
        let expected = [
            r#"tags: array "a""#,
            "notes:",
            "notes.*: string",
            r#"kind!:  "card"|"bank""#,
            "amount: integer or string",
        ];
        assert_eq!(rows(&schema), expected);
    }

    #[test]
    fn required_names_and_limits_that_always_apply_are_shown() {
        assert_eq!(rows(&json!({"required": ["total"]})), ["total!:"]);
        let limits_of = |field: Value| Walk::of(&json!({"properties": {"a": field}})).fields.remove(0).limits;
        assert_eq!(limits_of(json!({"minimum": 0, "exclusiveMinimum": true, "maximum": 9})), ["above 0", "at most 9"]);
        assert_eq!(limits_of(json!({"anyOf": [{"type": "integer", "minimum": 1}, {"type": "null"}]})), ["at least 1"]);
        assert!(limits_of(json!({"anyOf": [{"type": "integer", "minimum": 1}, {"type": "number"}]})).is_empty());
    }

    #[test]
    fn a_schema_that_multiplies_is_cut_short() {
        let level = |number: usize| {
            let next = json!({"$ref": format!("#/$defs/{}", number + 1)});
            (number.to_string(), json!({"items": next, "properties": {"a": next, "b": next}}))
        };
        let schema = json!({"$ref": "#/$defs/0", "$defs": (0..60).map(level).collect::<Value>()});
        assert!(Walk::of(&schema).is_cut_short());
    }
}
