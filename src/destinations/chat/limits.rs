//! What fitting a message to any service's limits needs. A service refuses the whole message for one text or list that
//! is too long.

use serde_json::Value;

/// No service takes a list directly inside one of these, which is what `$for` beside other items gives.
const FLAT_LISTS: [&str; 12] = [
    "blocks",
    "fields",
    "elements",
    "attachments",
    "options",
    "embeds",
    "body",
    "facts",
    "items",
    "columns",
    "actions",
    "components",
];
/// These hold a string, so a list in one of them stands for its lines.
const TEXTS: [&str; 4] = ["text", "content", "description", "value"];
/// These hold the customer's own data, in any shape.
const OPAQUE: [&str; 2] = ["data", "metadata"];

/// Makes the lists that `$for` gives fit the places where they stand.
pub fn join_lists(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(join_lists),
        Value::Object(members) => {
            for (name, member) in members.iter_mut().filter(|(name, _)| !OPAQUE.contains(&name.as_str())) {
                match member {
                    Value::Array(items) if FLAT_LISTS.contains(&name.as_str()) => {
                        *items = std::mem::take(items).into_iter().flat_map(flattened).collect();
                    }
                    Value::Array(items) if TEXTS.contains(&name.as_str()) && !items.iter().any(Value::is_object) => {
                        let lines =
                            flattened(member.take()).into_iter().filter(|line| !line.is_null() && !line.is_object());
                        let lines = lines.map(|line| line.as_str().map_or_else(|| line.to_string(), Into::into));
                        *member = lines.collect::<Vec<_>>().join("\n").into();
                    }
                    _ => {}
                }
                join_lists(member);
            }
        }
        _ => {}
    }
}

fn flattened(value: Value) -> Vec<Value> {
    match value {
        Value::Array(items) => items.into_iter().flat_map(flattened).collect(),
        other => vec![other],
    }
}

/// Shortens a list to `max` items. `note` makes a last item that says how many were left out.
pub fn shorten(list: Option<&mut Value>, max: usize, note: Option<fn(String) -> Value>) {
    let Some(items) = list.and_then(Value::as_array_mut).filter(|items| items.len() > max) else { return };
    let left_out = items.len() - (max - 1);
    items.truncate(max - usize::from(note.is_some()));
    items.extend(note.map(|note| note(format!("… and {left_out} more"))));
}

pub fn items_of(list: Option<&mut Value>) -> impl Iterator<Item = &mut Value> {
    list.and_then(Value::as_array_mut).into_iter().flatten()
}

/// The length to which the longest texts must be cut, so that all of them together are within `total`. It leaves room
/// for the mark of a cut.
pub fn fair_length(lengths: &[usize], total: usize) -> usize {
    let fits = |cap: &usize| lengths.iter().map(|length| length.min(cap)).sum::<usize>() <= total;
    Vec::from_iter(1..=total).partition_point(fits).max("…>".chars().count())
}
