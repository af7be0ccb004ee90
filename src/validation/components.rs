//! Moves schemas out of an OpenAPI file's `components`, and into them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use indexmap::IndexMap;
use jsonschema::Draft;
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use super::{
    dialect,
    subschemas::{self, OPENAPI_DEFINITIONS, Subschema, pointer_of, steps},
};
use crate::model::error::quoted;

/// They name or hold other schemas, which are now components. A `discriminator` checks nothing, and names components
/// by names that may have changed.
const LEFT_OUT: [&str; 10] = [
    "$schema",
    "$id",
    "id",
    "$anchor",
    "$defs",
    "definitions",
    "components",
    "discriminator",
    "nullable",
    "$vocabulary",
];

fn references(schema: &Value) -> Vec<String> {
    let all = subschemas::all(schema);
    all.iter().filter_map(|inner| inner.keywords.get("$ref")?.as_str().map(Into::into)).collect()
}

/// Adds the components that the schema refers to, under the paths that they have in the OpenAPI file.
pub fn self_contained(mut schema: Value, component: impl Fn(&str) -> Result<Value, String>) -> Result<Value, String> {
    let mut used = BTreeMap::new();
    let mut waiting = references(&schema);
    while let Some(reference) = waiting.pop() {
        let pointer = pointer_of(&reference).unwrap_or_default();
        let Some(name) = pointer.strip_prefix(OPENAPI_DEFINITIONS).and_then(|rest| steps(rest).next()) else {
            return Err(format!(
                "the `$ref` {} is not in this file's `components/schemas`; move it there",
                quoted(&reference)
            ));
        };
        if !used.contains_key(&name) {
            let found = component(&name)?;
            waiting.extend(references(&found));
            used.entry(name).or_insert(found);
        }
    }
    if !used.is_empty() && schema.is_object() {
        schema["components"] = json!({"schemas": used});
    }
    Ok(schema)
}

/// `invoice.paid` becomes `InvoicePaid`.
pub fn class_name(text: &str) -> String {
    let words = text.split(|character: char| !character.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name: String = words.map(|word| word[..1].to_ascii_uppercase() + &word[1..]).collect();
    if name.starts_with(|first: char| first.is_ascii_alphabetic()) { name } else { format!("Type{name}") }
}

pub fn reference_to(name: &str) -> String {
    format!("#{OPENAPI_DEFINITIONS}/{name}")
}

/// The `components/schemas` of an OpenAPI 3.1 file. Equal definitions of several types become one.
#[derive(Default)]
pub struct Components {
    pub schemas: Map<String, Value>,
    taken: HashSet<String>,
    by_fingerprint: HashMap<Vec<u8>, String>,
}

/// A schema that a `$ref` leads to. Its own `$ref`s are plain pointers into the schema that it came from.
struct Definition {
    schema: Value,
    targets: Vec<String>,
    digest: Vec<u8>,
}

impl Components {
    /// Takes a name that is still free: this one, or else this one with a number.
    pub fn reserve(&mut self, wanted: &str) -> String {
        let mut name = wanted.to_owned();
        let mut number = 1;
        while !self.taken.insert(name.clone()) {
            number += 1;
            name = format!("{wanted}{number}");
        }
        name
    }

    /// Adds the schema of a type's `data`, and returns its component's name. `owner` is the type's class name.
    pub fn add(&mut self, owner: &str, schema: Option<&Value>) -> String {
        let mut root = schema.filter(|schema| schema.is_object()).cloned().unwrap_or_else(|| json!({}));
        if ["type", "$ref", "oneOf", "anyOf", "allOf"].iter().all(|keyword| root.get(keyword).is_none()) {
            root["type"] = "object".into();
        }
        let mut definitions = definitions(&dialect::standardised(&root, Draft::Draft202012));
        // A schema that only refers to another needs no name of its own.
        let is_alias = definitions[""].schema.as_object().is_some_and(|top| top.len() == 1 && top.contains_key("$ref"))
            && definitions.values().all(|definition| definition.targets.iter().all(|target| !target.is_empty()));
        let top = if is_alias { definitions.shift_remove("") } else { None };
        let top = top.and_then(|mut alias| alias.targets.pop()).unwrap_or_default();

        let mut names = HashMap::new();
        for pointer in definitions.keys() {
            let own = steps(pointer).last().map_or_else(|| format!("{owner}Data"), |step| class_name(&step));
            let fingerprint = fingerprint(&own, pointer, &definitions);
            let name = self.by_fingerprint.get(&fingerprint).cloned().unwrap_or_else(|| {
                self.reserve(&if self.taken.contains(&own) && !pointer.is_empty() {
                    format!("{owner}{own}")
                } else {
                    own
                })
            });
            self.by_fingerprint.insert(fingerprint, name.clone());
            names.insert(pointer.clone(), name);
        }
        for (pointer, Definition { mut schema, .. }) in definitions {
            edit_each(&mut schema, |keywords| {
                if let Some(Value::String(target)) = keywords.get_mut("$ref") {
                    *target = names.get(target).map(|name| reference_to(name)).unwrap_or_default();
                }
            });
            self.schemas.entry(&names[&pointer]).or_insert(schema);
        }
        names[&top].clone()
    }
}

/// Inner schemas go first, while the pointers to them still hold.
fn edit_each(schema: &mut Value, edit: impl Fn(&mut Map<String, Value>)) {
    let pointers: Vec<String> = subschemas::all(schema).into_iter().map(|inner| inner.pointer).collect();
    for pointer in pointers.iter().rev() {
        if let Some(Value::Object(keywords)) = schema.pointer_mut(pointer) {
            edit(keywords);
        }
    }
}

/// The schema itself and all that it refers to, by pointer.
fn definitions(root: &Value) -> IndexMap<String, Definition> {
    let all = subschemas::all(root);
    let mut found = IndexMap::new();
    let mut waiting = vec![String::new()];
    while let Some(pointer) = waiting.pop() {
        let Some(schema) = root.pointer(&pointer).filter(|_| !found.contains_key(&pointer)) else { continue };
        let mut schema = schema.clone();
        edit_each(&mut schema, |keywords| {
            modernise(keywords);
            let target = keywords.get("$ref").and_then(Value::as_str).and_then(|target| locate(root, &all, target));
            match target {
                Some(target) => keywords.insert("$ref".into(), target.into()),
                None => keywords.shift_remove("$ref"),
            };
        });
        let targets = references(&schema);
        waiting.extend(targets.iter().cloned());
        let digest = Sha256::digest(schema.to_string()).to_vec();
        found.insert(pointer, Definition { schema, targets, digest });
    }
    found
}

/// The pointer to what a `$ref` names by a pointer, an anchor or an id.
fn locate(root: &Value, all: &[Subschema<'_>], reference: &str) -> Option<String> {
    let named = |keyword: &str, name: &str| {
        let found = all.iter().find(|inner| inner.keywords.get(keyword).is_some_and(|own| own == name));
        found.map(|inner| inner.pointer.clone())
    };
    let (id, fragment) = reference.split_at(reference.find('#').unwrap_or(reference.len()));
    let by_pointer = || {
        let base = if id.is_empty() { String::new() } else { named("$id", id)? };
        Some(base + &pointer_of(fragment)?).filter(|pointer| root.pointer(pointer).is_some())
    };
    named("$id", reference).or_else(by_pointer).or_else(|| named("$anchor", fragment.strip_prefix('#')?))
}

/// Rewrites what older drafts spell differently.
fn modernise(keywords: &mut Map<String, Value>) {
    keywords.retain(|keyword, _| !LEFT_OUT.contains(&keyword.as_str()));
    let rest = keywords.shift_remove("additionalItems");
    if keywords.get("items").is_some_and(Value::is_array) {
        let tuple = keywords.shift_remove("items").unwrap_or_default();
        keywords.insert("prefixItems".into(), tuple);
        keywords.extend(rest.map(|rest| ("items".to_owned(), rest)));
    }
    if let Some(Value::Object(dependencies)) = keywords.shift_remove("dependencies") {
        for (name, needed) in dependencies {
            let keyword = if needed.is_array() { "dependentRequired" } else { "dependentSchemas" };
            if let Value::Object(all) = keywords.entry(keyword).or_insert_with(|| json!({})) {
                all.insert(name, needed);
            }
        }
    }
    // Otherwise generators make a type that has no members at all.
    let is_bare =
        ["properties", "$ref", "allOf", "anyOf", "oneOf"].iter().all(|keyword| !keywords.contains_key(*keyword));
    if is_bare && keywords.get("type").is_some_and(|kind| kind == "object") {
        keywords.entry("additionalProperties").or_insert(true.into());
    }
}

/// The same for two definitions that have one name, and say the same down to all that they refer to.
fn fingerprint(name: &str, pointer: &str, definitions: &IndexMap<String, Definition>) -> Vec<u8> {
    let mut reached = BTreeSet::new();
    let mut waiting = vec![pointer];
    let mut hash = Sha256::new().chain_update(name);
    while let Some(next) = waiting.pop() {
        if let Some(definition) = definitions.get(next).filter(|_| reached.insert(next)) {
            hash.update(&definition.digest);
            waiting.extend(definition.targets.iter().map(String::as_str));
        }
    }
    hash.finalize().to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_definitions_that_agree_all_the_way_down_are_shared() {
        let order = |amount: &str| {
            let money = json!({"properties": {"amount": {"$ref": "#/$defs/amount"}}});
            json!({"$ref": "#/$defs/money", "$defs": {"money": money, "amount": {"type": amount}}})
        };
        let mut components = Components::default();
        let names = [("A", "string"), ("B", "string"), ("C", "integer")]
            .map(|(owner, amount)| components.add(owner, Some(&order(amount))));
        assert_eq!(names, ["Money", "Money", "CMoney"]);
        assert_eq!(components.schemas["CMoney"]["properties"]["amount"]["$ref"], "#/components/schemas/CAmount");
        assert_eq!(components.schemas.len(), 4);
    }

    #[test]
    fn older_drafts_anchors_and_recursion_become_plain_components() {
        let schema = json!({
            "$defs": {"t": {"$anchor": "tag", "type": "string", "nullable": true}},
            "properties": {"parent": {"$ref": "#"}, "pair": {"items": [{"$ref": "#tag"}], "additionalItems": false}},
        });
        let mut components = Components::default();
        assert_eq!(components.add("A", Some(&schema)), "AData");
        let pair = json!({"prefixItems": [{"$ref": "#/components/schemas/T"}], "items": false});
        let members = json!({"parent": {"$ref": "#/components/schemas/AData"}, "pair": pair});
        let expected = json!({"AData": {"type": "object", "properties": members}, "T": {"type": ["string", "null"]}});
        assert_eq!(Value::from(components.schemas), expected);
    }
}
