//! The table of cases for comparing schemas.

use serde_json::{Value, json};

use super::{Edits, Harm, Harm::*, differences};

/// The old schema of the member `a`, its new schema, and the start of each sentence with its harm.
type Case = (&'static str, &'static str, &'static [(Harm, &'static str)]);

#[rustfmt::skip]
const CASES: &[Case] = &[
    // Members
    (r#"{"properties": {"x": {}}}"#, r#"{"properties": {"x": {}, "y": {"type": "string"}}}"#, &[(Nobody, "`data.a.y` is new")]),
    (r#"{"properties": {"x": {}}}"#, r#"{}"#, &[(Both, "`data.a.x` is removed")]),
    (r#"{"required": ["x"]}"#, r#"{"required": ["y"]}"#, &[(Both, "`data.a.x` is removed"), (Publishers, "`data.a.y` is new, and required")]),
    (r#"{"properties": {"x": {}}}"#, r#"{"required": ["x"]}"#, &[(Publishers, "`data.a.x` is now required")]),
    (r#"{"required": ["x"]}"#, r#"{"properties": {"x": {}}}"#, &[(Readers, "`data.a.x` is no longer required")]),
    (r#"{"required": ["x", "y"]}"#, r#"{"required": ["y", "x"], "description": "A.", "x-team": 1}"#, &[]),
    (r#"{"additionalProperties": false}"#, r#"{"additionalProperties": false, "properties": {"y": {}}}"#, &[(Nobody, "`data.a.y` is new"), (Readers, "`data.a.y` does not fit the old")]),
    (r#"{"additionalProperties": true}"#, r#"{"properties": {"y": {"type": "string"}}}"#, &[(Nobody, "`data.a.y` is new")]),
    (r#"{}"#, r#"{"additionalProperties": false}"#, &[(Publishers, "`data.a` now refuses other members")]),
    (r#"{"additionalProperties": false}"#, r#"{}"#, &[(Readers, "`data.a` now allows other members")]),
    (r#"{"additionalProperties": {"type": "string"}}"#, r#"{"additionalProperties": {"type": "string"}, "properties": {"y": {"type": "integer"}}}"#, &[(Nobody, "`data.a.y` is new"), (Both, "`data.a.y` was a string, and is now an integer")]),
    (r#"{"additionalProperties": {"type": "string"}}"#, r#"{"additionalProperties": {"type": "boolean"}}"#, &[(Both, "`data.a.*` was a string")]),
    (r#"{"items": {"required": ["x"]}}"#, r#"{"items": {}}"#, &[(Both, "`data.a[].x` is removed")]),
    // Types
    (r#"{"type": "integer", "minimum": 0}"#, r#"{"type": "object", "required": ["x"]}"#, &[(Both, "`data.a` was an integer, and is now an object")]),
    (r#"{"type": "integer"}"#, r#"{"type": "number"}"#, &[(Readers, "`data.a` was an integer, and is now a number")]),
    (r#"{}"#, r#"{"type": "string"}"#, &[(Publishers, "`data.a` was of any type, and is now a string")]),
    (r#"true"#, r#"false"#, &[(Publishers, "`data.a` was of any type, and is now forbidden")]),
    (r#"{"type": "string"}"#, r#"{"type": "string", "nullable": true}"#, &[(Readers, "`data.a` was a string, and is now a string or null")]),
    (r#"{"type": ["null", "string"]}"#, r#"{"anyOf": [{"type": "string"}, {"type": "null"}]}"#, &[]),
    (r#"{"anyOf": [{"type": "object"}, {"type": "null"}]}"#, r#"{"anyOf": [{"type": "object", "properties": {"y": {}}}, {"type": "null"}]}"#, &[(Nobody, "`data.a.y` is new")]),
    // Values
    (r#"{"enum": ["x"]}"#, r#"{"enum": ["x", "y"]}"#, &[(Readers, r#"`data.a` may now be "y""#)]),
    (r#"{"enum": ["x", "y"]}"#, r#"{"const": "x"}"#, &[(Publishers, r#"`data.a` may no longer be "y""#)]),
    (r#"{"enum": [1, 2]}"#, r#"{"type": "integer", "enum": [2.0, 1]}"#, &[]),
    (r#"{"type": "string"}"#, r#"{"enum": ["x"]}"#, &[(Publishers, r#"`data.a` is now limited to "x""#)]),
    (r#"{"enum": ["x"]}"#, r#"{"type": "string"}"#, &[(Readers, "`data.a` is no longer limited")]),
    (r#"{"enum": ["x"]}"#, r#"{"anyOf": [{"enum": ["x"]}, {"type": "null"}]}"#, &[(Readers, "`data.a` may now be null")]),
    // Limits
    (r#"{"maxLength": 10}"#, r#"{"maxLength": 20}"#, &[(Readers, "`data.a` had `maxLength` 10, and now has 20")]),
    (r#"{"minimum": 0}"#, r#"{"minimum": 1}"#, &[(Publishers, "`data.a` had `minimum` 0")]),
    (r#"{"minimum": 0}"#, r#"{}"#, &[(Readers, "`data.a` no longer has `minimum` 0")]),
    (r#"{"minimum": 0, "exclusiveMinimum": true}"#, r#"{"exclusiveMinimum": 0.0, "minItems": 0, "uniqueItems": false}"#, &[]),
    (r#"{}"#, r#"{"format": "email"}"#, &[(Publishers, "`data.a` now has `format`")]),
    (r#"{"pattern": "^a"}"#, r#"{"pattern": "^b"}"#, &[(Both, "`data.a` had `pattern`")]),
    // Combinations
    (r#"{"required": ["x", "y"]}"#, r#"{"allOf": [{"required": ["x"]}, {"required": ["y"]}]}"#, &[]),
    (r#"{"allOf": [{"required": ["x"]}, {}]}"#, r#"{"allOf": [{"required": ["x"]}, {"properties": {"y": {}}}]}"#, &[(Nobody, "`data.a.y` is new")]),
    (r#"{"anyOf": [{"type": "string"}, {"type": "integer"}]}"#, r#"{"anyOf": [{"type": "integer"}, {"type": "string"}]}"#, &[]),
    (r#"{"anyOf": [{"type": "string"}, {"required": ["x"]}]}"#, r#"{"anyOf": [{"type": "string"}, {}]}"#, &[(Both, "`data.a.x` is removed")]),
    // It cannot tell
    (r#"{"type": "number"}"#, r#"{"anyOf": [{"type": "number"}, {"type": "string"}]}"#, &[(Readers, "`data.a` was a number, and is now one of several"), (Unknown, "`data.a` has a change in `anyOf`")]),
    (r#"{"anyOf": [{"type": "string"}]}"#, r#"{"anyOf": [{"type": "string"}, {"type": "integer"}]}"#, &[(Unknown, "`data.a` has a change in `anyOf`")]),
    (r#"{"oneOf": [{"required": ["x"]}, {}]}"#, r#"{"oneOf": [{"required": ["x"], "title": "X"}, {}], "properties": {"y": {}}}"#, &[(Nobody, "`data.a.y` is new")]),
    (r#"{"oneOf": [{"required": ["x"]}, {}]}"#, r#"{"oneOf": [{"required": ["x"]}, {"properties": {"y": {}}}]}"#, &[(Unknown, "`data.a` has a change in `oneOf`")]),
    (r#"{"oneOf": [{"type": "string"}]}"#, r#"{"oneOf": [{"type": "string"}, {"type": "integer"}]}"#, &[(Unknown, "`data.a` has a change in `oneOf`")]),
    (r#"{"oneOf": [{"type": "string"}]}"#, r#"{"oneOf": [{"type": "string"}], "nullable": true}"#, &[(Unknown, "`data.a` has a change in `oneOf`")]),
    (r#"{}"#, r#"{"not": {"required": ["x"]}}"#, &[(Unknown, "`data.a` has a change in `not`")]),
    (r#"{"if": {"const": 1}, "then": false}"#, r#"{"if": {"const": 2}, "then": false}"#, &[(Unknown, "`data.a` has a change in `if`")]),
    (r#"{"items": [{"type": "string"}]}"#, r#"{"items": [{"type": "integer"}]}"#, &[(Unknown, "`data.a` has a change in `items`")]),
    (r#"{"dependencies": {"x": ["y"]}}"#, r#"{"dependencies": {"x": ["z"]}}"#, &[(Unknown, "`data.a` has a change in `dependencies`")]),
    (r#"{"patternProperties": {"^y": false}}"#, r#"{"patternProperties": {"^y": false}, "properties": {"y": {}}}"#, &[(Nobody, "`data.a.y` is new"), (Unknown, "`data.a.y` has a change in `patternProperties`")]),
    (r##"{"$ref": "#anchor"}"##, r##"{"$ref": "#anchor", "title": "A"}"##, &[(Unknown, "`data.a` has a `$ref` that is not a plain pointer")]),
];

#[track_caller]
fn assert_differs(old: &Value, new: &Value, set: &[&str], expected: &[(Harm, &str)]) {
    let found = differences(Some(old), Some(new), Edits { set, removed: &[] });
    let agrees = found.len() == expected.len()
        && found
            .iter()
            .zip(expected)
            .all(|(found, (harm, start))| found.harm == *harm && found.sentence.starts_with(start));
    assert!(agrees, "{old} to {new}: {found:#?}");
}

#[test]
fn each_case_gets_its_verdict() {
    let with_member = |schema: &str| json!({"properties": {"a": schema.parse::<Value>().unwrap()}});
    for (old, new, expected) in CASES {
        assert_differs(&with_member(old), &with_member(new), &[], expected);
    }
}

#[test]
fn no_schema_is_any_object() {
    assert_eq!(differences(None, Some(&json!({"type": "object"})), Edits::default()), []);
    assert_eq!(differences(None, Some(&json!({"required": ["a"]})), Edits::default())[0].harm, Publishers);
    assert_eq!(differences(Some(&json!({"required": ["a"]})), None, Edits::default())[0].harm, Both);
}

#[test]
fn references_are_followed_whatever_their_names() {
    let tree = |name: &str, id: &str| {
        let node = json!({"$ref": format!("#/$defs/{name}")});
        json!({"allOf": [node], "$defs": {name: {"properties": {"id": {"type": id}, "children": {"items": node}}}}})
    };
    assert_differs(&tree("a", "string"), &tree("b", "string"), &[], &[]);
    assert_differs(&tree("a", "string"), &tree("a", "integer"), &[], &[(Both, "`data.id` was a string")]);

    let choice = |card: Value| json!({"oneOf": [{"$ref": "#/$defs/card"}, {"$ref": "#"}], "$defs": {"card": card}});
    assert_differs(&choice(json!({})), &choice(json!({"title": "Card"})), &[], &[]);
    assert_differs(
        &choice(json!({})),
        &choice(json!({"required": ["a"]})),
        &[],
        &[(Unknown, "`data` has a change in `oneOf`")],
    );
}

#[test]
fn a_member_that_is_set_hides_no_other_use_of_its_definition() {
    let prices = |amount: &str| {
        let money = json!({"$ref": "#/$defs/money"});
        json!({"properties": {"total": money, "tax": money}, "$defs": {"money": {"properties": {"amount": {"type": amount}}}}})
    };
    assert_differs(&prices("integer"), &prices("string"), &["/total/amount"], &[(Both, "`data.tax.amount` was")]);
    assert_differs(&prices("integer"), &prices("string"), &["/total/amount", "/tax"], &[]);
}

#[test]
fn rings_of_references_that_never_line_up_end() {
    let ring = |length: usize| {
        let link = |at: usize| (at.to_string(), json!({"items": {"$ref": format!("#/$defs/{}", (at + 1) % length)}}));
        json!({"properties": {"a": {"$ref": "#/$defs/0"}}, "$defs": (0..length).map(link).collect::<Value>()})
    };
    assert_differs(&ring(3), &ring(5), &[], &[]);
    assert_differs(&ring(499), &ring(503), &[], &[(Unknown, "`data` has schemas too large to compare")]);
}
