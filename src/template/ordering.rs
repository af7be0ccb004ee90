//! The filters that put items in order: `sort`, `dictsort`, `min`, `max` and `unique`.

use std::{cmp::Ordering, collections::BTreeSet, mem::discriminant};

use minijinja::{
    Environment, Error, State, Value,
    value::{Kwargs, ValueKind},
};

use super::{
    comparison,
    data::{self, is_absent},
    error::failure,
    number::number_in,
    output::{self, Marking},
};
use crate::model::scalar::Quantity;

/// There is a limit, because each key is copied for each item.
const MAX_SORT_KEYS: usize = 4;

pub fn install(engine: &mut Environment<'static>) {
    engine.add_filter("sort", sort);
    engine.add_filter("dictsort", dictsort);
    engine.add_filter("unique", unique);
    for (name, wanted) in [("min", Ordering::Less), ("max", Ordering::Greater)] {
        engine.add_filter(name, move |state: &State, items: &Value, options: Kwargs| {
            extreme(state, items, options, wanted)
        });
    }
}

/// A value's place among all others.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Absent,
    Quantity(Quantity),
    Text(String),
    Parts(Vec<Key>),
}

impl Key {
    /// `None` for a text that is neither a number nor a time. An empty text is a missing value.
    fn by_value(&self) -> Option<Self> {
        match self {
            Self::Quantity(quantity) => Some(Self::Quantity(quantity.clone())),
            Self::Text(text) if !text.is_empty() => Quantity::in_text(text).map(Self::Quantity),
            _ => Some(Self::Absent),
        }
    }
}

/// Makes texts count by their value if all the keys are numbers, or all are times. Each position in keys that have parts
/// is judged on its own.
fn read_quantities<'a>(keys: impl IntoIterator<Item = &'a mut Key>) {
    let mut scalars = Vec::new();
    let mut positions: Vec<Vec<&mut Key>> = Vec::new();
    for key in keys {
        match key {
            Key::Parts(parts) => {
                positions.resize_with(positions.len().max(parts.len()), Vec::new);
                positions.iter_mut().zip(parts).for_each(|(position, part)| position.push(part));
            }
            scalar => scalars.push(scalar),
        }
    }
    positions.into_iter().for_each(read_quantities);
    let Some(values) = scalars.iter().map(|key| key.by_value()).collect::<Option<Vec<Key>>>() else { return };
    let mut kinds = values.iter().filter_map(|value| match value {
        Key::Quantity(quantity) => Some(discriminant(quantity)),
        _ => None,
    });
    if kinds.next().is_some_and(|first| kinds.all(|kind| kind == first)) {
        scalars.into_iter().zip(values).for_each(|(key, value)| *key = value);
    }
}

struct KeyReader<'a, 'b, 'c> {
    state: &'a State<'b, 'c>,
    is_case_sensitive: bool,
}

impl<'a, 'b, 'c> KeyReader<'a, 'b, 'c> {
    fn new(state: &'a State<'b, 'c>, options: &Kwargs) -> Result<Self, Error> {
        Ok(Self { state, is_case_sensitive: is_on(options, "case_sensitive")? })
    }

    fn of(&self, value: &Value) -> Result<Key, Error> {
        self.state.consume_fuel(comparison::steps_to_read(value))?;
        let of_member = |name: Value| Ok(Key::Parts(vec![self.of(&name)?, self.of(&value.get_item(&name)?)?]));
        Ok(match (value.kind(), value.as_str()) {
            (_, Some(text)) => Key::Text(if self.is_case_sensitive { text.into() } else { text.to_lowercase() }),
            (ValueKind::Map, _) => Key::Parts(value.try_iter()?.map(of_member).collect::<Result<_, Error>>()?),
            (ValueKind::Seq | ValueKind::Iterable, _) => {
                Key::Parts(value.try_iter()?.map(|item| self.of(&item)).collect::<Result<_, _>>()?)
            }
            _ => number_in(value).map_or(Key::Absent, |number| Key::Quantity(Quantity::Number(number))),
        })
    }

    /// Items with equal keys keep their order.
    fn sorted(&self, mut keyed: Vec<(Key, Value)>, is_reversed: bool) -> Result<Value, Error> {
        self.charge_for_sorting(keyed.len())?;
        read_quantities(keyed.iter_mut().map(|(key, _)| key));
        keyed.sort_by(|(left, _), (right, _)| if is_reversed { right.cmp(left) } else { left.cmp(right) });
        Ok(keyed.into_iter().map(|(_, item)| item).collect())
    }

    fn charge_for_sorting(&self, count: usize) -> Result<(), Error> {
        const COMPARISONS_PER_FUEL: u64 = 4;
        self.state.consume_fuel(count as u64 * u64::from(count.max(1).ilog2()) / COMPARISONS_PER_FUEL)
    }
}

fn is_on(options: &Kwargs, name: &str) -> Result<bool, Error> {
    Ok(options.get::<Option<bool>>(name)?.unwrap_or(false))
}

fn attribute(options: &Kwargs) -> Result<&str, Error> {
    Ok(options.get::<Option<&str>>("attribute")?.unwrap_or_default())
}

fn sort(state: &State, items: &Value, options: Kwargs) -> Result<Value, Error> {
    let keys = KeyReader::new(state, &options)?;
    let paths: Vec<&str> = attribute(&options)?.split(',').map(str::trim).collect();
    let is_reversed = is_on(&options, "reverse")?;
    options.assert_all_used()?;
    if paths.len() > MAX_SORT_KEYS {
        return Err(failure("`sort` takes four attributes at most"));
    }
    let mut keyed = Vec::new();
    for item in items.try_iter()? {
        let parts = paths.iter().map(|path| keys.of(&data::at_path(state, &item, path)?));
        keyed.push((Key::Parts(parts.collect::<Result<_, _>>()?), item));
    }
    keys.sorted(keyed, is_reversed)
}

fn dictsort(state: &State, object: &Value, options: Kwargs) -> Result<Value, Error> {
    let keys = KeyReader::new(state, &options)?;
    let is_by_value = options.get::<Option<&str>>("by")? == Some("value");
    let is_reversed = is_on(&options, "reverse")?;
    options.assert_all_used()?;
    if is_absent(object) {
        return Ok(Vec::<Value>::new().into());
    }
    if object.kind() != ValueKind::Map {
        return Err(failure("`dictsort` needs an object"));
    }
    let mut keyed = Vec::new();
    for name in object.try_iter()? {
        let member = object.get_item(&name)?;
        keyed.push((keys.of(if is_by_value { &member } else { &name })?, Value::from((name, member))));
    }
    keys.sorted(keyed, is_reversed)
}

/// Absent values do not count.
fn extreme(state: &State, items: &Value, options: Kwargs, wanted: Ordering) -> Result<Value, Error> {
    let keys = KeyReader::new(state, &options)?;
    let path = attribute(&options)?;
    options.assert_all_used()?;
    let mut keyed = Vec::new();
    for item in items.try_iter()? {
        keyed.push((keys.of(&data::at_path(state, &item, path)?)?, item));
    }
    read_quantities(keyed.iter_mut().map(|(key, _)| key));
    keyed.retain(|(key, _)| *key != Key::Absent);
    let has_quantity = keyed.iter().any(|(key, _)| matches!(key, Key::Quantity(_)));
    if has_quantity && keyed.iter().any(|(key, _)| matches!(key, Key::Text(_))) {
        return Err(failure("a number cannot be compared with a text that is no number"));
    }
    let best = keyed.into_iter().reduce(|best, other| if other.0.cmp(&best.0) == wanted { other } else { best });
    Ok(best.map(|(_, item)| item).unwrap_or_default())
}

fn unique(state: &State, items: &Value, options: Kwargs) -> Result<Value, Error> {
    let keys = KeyReader::new(state, &options)?;
    let path = attribute(&options)?;
    options.assert_all_used()?;
    let mut seen = BTreeSet::new();
    let mut kept = Vec::new();
    for item in items.try_iter()? {
        let value = data::at_path(state, &item, path)?;
        if seen.insert(identity(&keys, &value)?) {
            kept.push(item);
        }
    }
    keys.charge_for_sorting(kept.len())?;
    Ok(kept.into())
}

/// A time counts by its instant. Any other text counts by its spelling, since `007` and `7` may be different ids.
fn identity(keys: &KeyReader, value: &Value) -> Result<Key, Error> {
    let key = keys.of(value)?;
    Ok(match value.as_str().and_then(Quantity::in_text) {
        Some(time @ Quantity::Time(_)) => Key::Quantity(time),
        _ if matches!(key, Key::Parts(_)) => Key::Parts(vec![Key::Text(output::json(value, Marking::Off)?)]),
        _ => key,
    })
}
