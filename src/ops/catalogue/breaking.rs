//! Which changes to a type can break a customer, or a publisher, who does nothing.

use indexmap::IndexSet;

use crate::{
    model::event::{
        event_type::{EventType, TypeShape},
        version::Pin,
    },
    validation::{Edits, Harm, differences},
};

const MAX_SENTENCES: usize = 20;
pub const DELETION: &str = "the type is deleted, so publishing it is refused";

/// One sentence for each breaking change.
pub fn changes(old: &EventType, new: &EventType, pins: &[Pin], default_version: &str) -> Vec<String> {
    let mut sentences = moved_readers(old, new, pins, default_version);
    sentences.extend(changed_schemas(old, new, pins));
    let known_gaps = conversion_gaps(old);
    sentences.extend(conversion_gaps(new).into_iter().filter(|gap| !known_gaps.contains(gap)));
    let more = sentences.len().saturating_sub(MAX_SENTENCES);
    sentences.into_iter().take(MAX_SENTENCES).chain((more > 0).then(|| format!("and {more} more"))).collect()
}

fn name<'a>(shape: &TypeShape<'a>) -> &'a str {
    shape.api_version.unwrap_or("(none)")
}

fn moved_readers(old: &EventType, new: &EventType, pins: &[Pin], default_version: &str) -> IndexSet<String> {
    // Without `versions`, every reader had the one shape, whatever its pin.
    let only_shape = old.versions.is_empty().then(|| new.shape_at(Some(old.newest_name(default_version))));
    let in_use = pins.iter().filter(|pin| pin.orgs + pin.hooks > 0);
    let moved = in_use.filter_map(|pin| {
        let before = name(&only_shape.unwrap_or_else(|| old.shape_at(pin.api_version.as_deref())));
        let after = name(&new.shape_at(pin.api_version.as_deref()));
        let which = pin.api_version.as_ref().map_or("without a pin".into(), |name| format!("pinned to {name}"));
        let counts = format!("orgs: {}, hooks: {}", pin.orgs, pin.hooks);
        (before != after).then(|| format!("readers {which} ({counts}) would get version {after} in place of {before}"))
    });
    moved.collect()
}

/// Compares what each name stands for, before and after. A reader or a publish may also have no name.
fn changed_schemas(old: &EventType, new: &EventType, pins: &[Pin]) -> Vec<String> {
    let names = old.version_names().chain(old.api_version.as_deref());
    let names = names.chain(pins.iter().filter_map(|pin| pin.api_version.as_deref()));
    let mut compared = IndexSet::new();
    let mut sentences = Vec::new();
    for asked in [None].into_iter().chain(names.map(Some)) {
        let before = old.shape_at(asked);
        let after = new.shape_at(asked);
        if !compared.insert((before.api_version, after.api_version)) {
            continue;
        }
        let start = match (name(&before), name(&after)) {
            _ if old.versions.is_empty() && new.versions.is_empty() => String::new(),
            (before, after) if before == after || old.versions.is_empty() => format!("in version {after}, "),
            (before, after) => format!("version {before} gives way to {after}, in which "),
        };
        let found = differences(before.schema, after.schema, Edits::default());
        let harmful = found.into_iter().filter(|one| one.harm != Harm::Nobody);
        sentences.extend(harmful.map(|difference| format!("{start}{}", difference.as_reason())));
    }
    sentences
}

/// What a conversion does not name stays as it is in the newer version, so it must fit the older one too.
fn conversion_gaps(event_type: &EventType) -> IndexSet<String> {
    let shapes = event_type.shapes();
    let mut gaps = IndexSet::new();
    for (newer, older) in shapes.iter().zip(&shapes[1..]) {
        let Some(conversion) = older.older else { continue };
        let set: Vec<&str> = conversion.set.keys().map(String::as_str).collect();
        let removed: Vec<&str> = conversion.remove.iter().map(String::as_str).collect();
        for difference in differences(older.schema, newer.schema, Edits { set: &set, removed: &removed }) {
            if matches!(difference.harm, Harm::Readers | Harm::Both | Harm::Unknown) {
                let start = format!("the conversion to version {} does not make up for a change", name(older));
                gaps.insert(format!("{start}: {}", difference.as_reason()));
            }
        }
    }
    gaps
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn event_type(api_version: &str, member: &str, versions: &[Value]) -> EventType {
        EventType {
            api_version: Some(api_version.into()),
            schema: Some(json!({"required": [member]})),
            versions: serde_json::from_str(&json!(versions).to_string()).unwrap(),
            ..EventType::default()
        }
    }

    fn older(api_version: &str, member: &str, set: &str) -> Value {
        json!({"apiVersion": api_version, "schema": {"required": [member]}, "set": {format!("/{set}"): 1}})
    }

    #[test]
    fn each_change_of_versions_gets_its_verdict() {
        let plain = event_type("1", "a", &[]);
        let two = event_type("2", "b", &[older("1", "a", "a")]);
        let three = event_type("3", "c", &[older("1", "a", "a"), older("2", "b", "b")]);
        let with_gap = event_type("2", "b", &[older("1", "a", "typo")]);
        let same_in_both = event_type("2", "a", &[older("1", "a", "a")]);
        let with_older = event_type("2", "a", &[older("1", "a", "a"), older("0", "a", "a")]);
        let only_newest = event_type("2", "a", &[]);
        let removing = json!({"apiVersion": "1", "schema": {"required": ["a"]}, "remove": ["/a"]});
        let gap = "the conversion to version 1 does not make up for a change: `data.a` is removed";
        let moved = "readers pinned to 1 (orgs: 1, hooks: 0) would get version 2 in place of 1";
        let cases: [(&EventType, &EventType, Option<&str>, &[&str]); 11] = [
            (&plain, &only_newest, Some("1"), &[]),
            (&plain, &two, None, &[]),
            (&two, &three, Some("2"), &[]),
            (&plain, &event_type("2", "b", &[]), None, &["`data.a` is removed", "`data.b` is new, and required"]),
            (&plain, &with_gap, None, &[gap]),
            (&same_in_both, &event_type("2", "a", &[removing]), None, &[gap]),
            (&with_gap, &with_gap, None, &[]),
            (&same_in_both, &only_newest, Some("2"), &[]),
            (&same_in_both, &only_newest, Some("1"), &[moved]),
            (&same_in_both, &with_older, None, &["readers without a pin"]),
            // A backend may still publish in the version that nobody reads.
            (
                &two,
                &event_type("2", "b", &[]),
                Some("2"),
                &["version 1 gives way to 2, in which `data.a`", "version 1"],
            ),
        ];
        for (number, (old, new, pin, starts)) in cases.into_iter().enumerate() {
            let found = changes(old, new, &[Pin { api_version: pin.map(Into::into), orgs: 1, hooks: 0 }], "1.0.0");
            let agrees =
                found.len() == starts.len() && found.iter().zip(starts).all(|(one, start)| one.starts_with(start));
            assert!(agrees, "case {number}: {found:#?}");
        }
    }
}
