//! The event as a template sees it. A part is parsed only when the template looks into it, and otherwise passed on
//! byte for byte.

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use indexmap::IndexMap;
use minijinja::{
    Error, State, Value,
    value::{Enumerator, Object, ObjectRepr, ValueKind},
};
use serde_json::value::RawValue;

use super::number::ExactNumber;
use crate::model::event::Event;

/// A parsed value takes up to fifty times as much memory as its text.
pub const MAX_PARSED_VALUES: usize = 100_000;
/// Reading this many bytes again, to reach a nested part, counts as parsing one value.
const BYTES_PER_VALUE: usize = 1 << 10;

/// How many values of the event have been parsed.
#[derive(Clone, Default)]
pub struct ParsedCount(Arc<AtomicUsize>);

impl ParsedCount {
    pub fn is_exceeded(&self) -> bool {
        self.0.load(Relaxed) > MAX_PARSED_VALUES
    }

    fn admits(&self, values: usize) -> bool {
        self.0.fetch_add(values, Relaxed);
        !self.is_exceeded()
    }
}

/// The variables that a template can use.
pub struct Variables {
    event: Value,
    data: Value,
    delivery_id: Value,
    parsed_count: ParsedCount,
}

impl Variables {
    pub fn new(event: &Event, delivery_id: &str) -> Self {
        let parsed_count = ParsedCount::default();
        let data = Json::value(event.data(), &parsed_count);
        let event = Json::value(event.body.clone(), &parsed_count);
        Self { event, data, delivery_id: delivery_id.into(), parsed_count }
    }

    pub fn parsed_count(&self) -> ParsedCount {
        self.parsed_count.clone()
    }
}

impl fmt::Debug for Variables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("scope")
    }
}

impl Object for Variables {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.get_value_by_str(key.as_str()?)
    }

    fn get_value_by_str(self: &Arc<Self>, key: &str) -> Option<Value> {
        match key {
            "event" => Some(self.event.clone()),
            "data" => Some(self.data.clone()),
            "deliveryId" => Some(self.delivery_id.clone()),
            _ => None,
        }
    }
}

/// An object or an array of the event.
pub struct Json {
    bytes: Bytes,
    children: OnceLock<Children>,
    parsed_count: ParsedCount,
}

enum Children {
    Members(Box<IndexMap<String, Value>>),
    Elements(Vec<Value>),
}

impl Json {
    fn value(bytes: Bytes, parsed_count: &ParsedCount) -> Value {
        Value::from_object(Self { bytes, children: OnceLock::new(), parsed_count: parsed_count.clone() })
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.bytes).unwrap_or("null")
    }

    /// Stored data has been checked, so each of these parses succeeds.
    fn children(&self) -> &Children {
        self.children.get_or_init(|| {
            let text = if self.parsed_count.admits(self.bytes.len() / BYTES_PER_VALUE) { self.text() } else { "" };
            let admitted = |count| if self.parsed_count.admits(count) { count } else { 0 };
            if self.bytes.starts_with(b"[") {
                let elements: Vec<&RawValue> = serde_json::from_str(text).unwrap_or_default();
                return Children::Elements(
                    elements[..admitted(elements.len())].iter().map(|json| self.child(json)).collect(),
                );
            }
            let members: IndexMap<String, &RawValue> = serde_json::from_str(text).unwrap_or_default();
            let count = admitted(members.len());
            Children::Members(Box::new(
                members.into_iter().take(count).map(|(name, json)| (name, self.child(json))).collect(),
            ))
        })
    }

    fn child(&self, json: &RawValue) -> Value {
        part(&self.bytes, json.get(), &self.parsed_count)
    }

    fn get(&self, key: &Value) -> Option<Value> {
        match self.children() {
            Children::Members(members) => members.get(key.as_str()?).cloned(),
            Children::Elements(elements) => {
                let index = key.as_i64()?;
                let index = if index < 0 { index.checked_add(elements.len() as i64)? } else { index };
                elements.get(usize::try_from(index).ok()?).cloned()
            }
        }
    }

    fn name_at(&self, index: usize) -> Option<Value> {
        let Children::Members(members) = self.children() else { return None };
        members.get_index(index).map(|(name, _)| name.as_str().into())
    }

    fn count(&self) -> usize {
        match self.children() {
            Children::Members(members) => members.len(),
            Children::Elements(elements) => elements.len(),
        }
    }
}

impl fmt::Debug for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}

impl Object for Json {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        if self.bytes.starts_with(b"[") { ObjectRepr::Seq } else { ObjectRepr::Map }
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.get(key)
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        if self.repr() == ObjectRepr::Seq {
            return Enumerator::Seq(self.count());
        }
        let json = self.clone();
        Enumerator::RevIter(Box::new((0..self.count()).map(move |index| json.name_at(index).unwrap_or_default())))
    }

    fn is_true(self: &Arc<Self>) -> bool {
        self.bytes.len() > "[]".len()
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}

/// The value of `text`, which is JSON that lies within `whole`.
pub fn part(whole: &Bytes, text: &str, parsed_count: &ParsedCount) -> Value {
    match text.as_bytes().first() {
        Some(b'{' | b'[') => Json::value(whole.slice_ref(text.as_bytes()), parsed_count),
        Some(b'"') if !text.contains('\\') => text[1..text.len() - 1].into(),
        Some(b'"') => serde_json::from_str::<String>(text).unwrap_or_default().into(),
        Some(b'n') | None => ().into(),
        Some(b't' | b'f') => (text == "true").into(),
        Some(_) => match (text.parse::<i64>(), text.parse::<i128>()) {
            (Ok(whole), _) if text != "-0" => whole.into(),
            (Err(_), Ok(whole)) => whole.into(),
            _ => ExactNumber::value(text),
        },
    }
}

/// Looks up a member or an element. A missing one is undefined, however deep the path.
pub fn member(of: &Value, key: &Value) -> Value {
    match of.downcast_object_ref::<Json>() {
        Some(json) => json.get(key).unwrap_or_default(),
        None => of.get_item(key).unwrap_or_default(),
    }
}

/// Follows a filter's `attribute`, such as `prices.0.net`. The empty path leads to the item itself.
pub fn at_path(state: &State, item: &Value, path: &str) -> Result<Value, Error> {
    state.consume_fuel(1)?;
    path.split_terminator('.').try_fold(item.clone(), |of, step| {
        state.consume_fuel(1)?;
        let index = step.parse::<usize>().ok().filter(|_| of.kind() != ValueKind::Map);
        Ok(member(&of, &index.map_or_else(|| step.into(), Value::from)))
    })
}

pub fn is_absent(value: &Value) -> bool {
    value.is_none() || value.is_undefined()
}
