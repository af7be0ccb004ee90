//! What a set of schemas says about one value, with `$ref` and `allOf` followed.

use std::collections::{BTreeSet, HashSet};

use indexmap::IndexSet;
use jsonschema::Draft;
use serde_json::{Value, json};

use crate::{
    model::number::Number,
    validation::{dialect, subschemas},
};

/// Here `number` stands for the numbers that are not integers.
const KINDS: [&str; 7] = ["object", "array", "string", "number", "integer", "boolean", "null"];

pub type Kinds = BTreeSet<&'static str>;

/// A whole schema, in standard terms.
pub struct Root {
    pub schema: Value,
    ignores_siblings_of_references: bool,
    /// An inner `$id` changes what the references below it mean.
    has_inner_ids: bool,
}

impl Root {
    pub fn of(schema: Option<&Value>) -> Self {
        let anything = json!({});
        let schema = schema.unwrap_or(&anything);
        let has_id = |inner: &subschemas::Subschema<'_>| inner.keywords.contains_key("$id");
        Self {
            schema: dialect::standardised(schema, Draft::Draft202012),
            ignores_siblings_of_references: dialect::draft_of(schema) <= Draft::Draft7,
            has_inner_ids: subschemas::all(schema).iter().skip(1).any(has_id),
        }
    }

    fn target(&self, reference: &Value) -> Option<&Value> {
        let pointer = subschemas::pointer_of(reference.as_str()?)?;
        self.schema.pointer(&pointer).filter(|_| !self.has_inner_ids)
    }
}

#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub schema: &'a Value,
    /// It is the other branch of an `anyOf` with `null`, so it does not apply to `null`.
    pub spares_null: bool,
}

/// The value must fit every part.
pub struct Shape<'a> {
    pub parts: Vec<Part<'a>>,
    pub has_unknown_reference: bool,
}

pub fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// The `X` of `{"anyOf": [X, {"type": "null"}]}`, which is how Pydantic and Zod write a member that may be null.
pub fn branch_beside_null(schema: &Value) -> Option<&Value> {
    match schema["anyOf"].as_array()?.as_slice() {
        [null, other] | [other, null] if *null == json!({"type": "null"}) => Some(other),
        _ => None,
    }
}

/// The same text for `1` and `1.0`.
pub fn spelling(value: &Value) -> String {
    let text = value.to_string();
    Number::read(&text).map_or(text, |number| number.to_string())
}

fn kind_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.as_f64().is_some_and(|number| number.fract() == 0.0) => "integer",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

impl Part<'_> {
    fn allows(&self, kind: &str) -> bool {
        let named = &self.schema["type"];
        let mut names = list(named).chain([named]).filter_map(Value::as_str);
        let is_named = names.any(|name| name == kind || (name == "number" && kind == "integer"));
        (self.spares_null && kind == "null") || (*self.schema != false && (named.is_null() || is_named))
    }
}

impl<'a> Shape<'a> {
    pub fn of(root: &'a Root, schemas: &[&'a Value]) -> Self {
        let mut shape = Self { parts: Vec::new(), has_unknown_reference: false };
        let mut waiting: Vec<Part<'a>> = schemas.iter().map(|schema| Part { schema, spares_null: false }).collect();
        let mut seen = HashSet::new();
        while let Some(part) = waiting.pop() {
            if !seen.insert((std::ptr::from_ref(part.schema), part.spares_null)) {
                continue;
            }
            if let Some(reference) = part.schema.get("$ref") {
                let target = root.target(reference);
                shape.has_unknown_reference |= target.is_none();
                waiting.extend(target.map(|schema| Part { schema, ..part }));
                if root.ignores_siblings_of_references {
                    continue;
                }
            }
            shape.has_unknown_reference |=
                ["$dynamicRef", "$recursiveRef"].iter().any(|name| part.schema[name].is_string());
            waiting.extend(list(&part.schema["allOf"]).map(|schema| Part { schema, ..part }));
            waiting.extend(branch_beside_null(part.schema).map(|schema| Part { schema, spares_null: true }));
            shape.parts.push(part);
        }
        shape
    }

    /// The keyword's value in each part that has it.
    pub fn all(&self, keyword: &str) -> Vec<&'a Value> {
        self.parts.iter().filter_map(|part| part.schema.get(keyword)).collect()
    }

    pub fn kinds(&self) -> Kinds {
        match self.listed() {
            Some(values) => values.into_iter().map(kind_of).collect(),
            None => KINDS.into_iter().filter(|kind| self.allows(kind)).collect(),
        }
    }

    fn allows(&self, kind: &str) -> bool {
        self.parts.iter().all(|part| part.allows(kind))
    }

    /// The only values that fit, if `enum` or `const` lists them.
    pub fn values(&self) -> Option<IndexSet<String>> {
        Some(self.listed()?.into_iter().map(spelling).collect())
    }

    fn listed(&self) -> Option<Vec<&'a Value>> {
        let lists = self.parts.iter().flat_map(|part| {
            let of_enum = part.schema.get("enum").map(|values| list(values).collect());
            let of_const = part.schema.get("const").map(|value| vec![value]);
            let null = part.spares_null.then_some(&Value::Null);
            of_enum.into_iter().chain(of_const).map(move |values: Vec<_>| values.into_iter().chain(null).collect())
        });
        let mut common = lists.reduce(|mut common: Vec<&Value>, other| {
            let other: HashSet<String> = other.into_iter().map(spelling).collect();
            common.retain(|value| other.contains(&spelling(value)));
            common
        })?;
        common.retain(|value| self.allows(kind_of(value)));
        Some(common)
    }

    pub fn required(&self) -> IndexSet<&'a str> {
        self.all("required").into_iter().flat_map(list).filter_map(Value::as_str).collect()
    }

    /// The members that are described or required.
    pub fn names(&self) -> IndexSet<&'a str> {
        let described = self.all("properties").into_iter().filter_map(Value::as_object).flat_map(|all| all.keys());
        described.map(String::as_str).chain(self.required()).collect()
    }

    /// The schemas that a member must fit.
    pub fn member(&self, name: &str) -> Vec<&'a Value> {
        let of_part = |part: &Part<'a>| part.schema["properties"].get(name).or(part.schema.get("additionalProperties"));
        self.parts.iter().filter_map(of_part).collect()
    }

    pub fn is_closed(&self) -> bool {
        self.parts
            .iter()
            .any(|part| part.schema["additionalProperties"] == false || part.schema["unevaluatedProperties"] == false)
    }

    /// Its kinds in words, such as `a string or null`.
    pub fn in_words(&self, kinds: &Kinds) -> String {
        let has_choice = ["anyOf", "oneOf"].iter().any(|keyword| !self.all(keyword).is_empty());
        let is_implied = |kind: &str| kind == "integer" && kinds.contains("number");
        let shown = KINDS.into_iter().filter(|kind| kinds.contains(kind) && !is_implied(kind));
        let with_article = shown.map(|kind| match kind {
            "null" => kind.to_owned(),
            "object" | "array" | "integer" => format!("an {kind}"),
            _ => format!("a {kind}"),
        });
        match kinds.len() {
            0 => "forbidden".into(),
            count if count == KINDS.len() && has_choice => "one of several alternatives".into(),
            count if count == KINDS.len() => "of any type".into(),
            _ => with_article.collect::<Vec<_>>().join(" or "),
        }
    }
}
