//! Measures values, and charges fuel for their whole size.

use minijinja::{
    Error, State, Value,
    value::{Tuple, ValueKind},
};

use super::{
    data::{ExactNumber, Json},
    failure,
    output::{MAX_BYTES, TOO_LARGE},
};

pub const BYTES_PER_FUEL: usize = 64;
const BYTES_PER_ITEM: usize = 32;
const MAX_NESTING: usize = 64;
/// Arguments are small, because a filter may read its argument once for each item.
pub const MAX_ARGUMENT_BYTES: usize = 1 << 10;

/// The size of a value, with each part counted as often as it occurs.
pub fn weight(value: &Value) -> Result<usize, Error> {
    let mut meter = SizeMeter::new(MAX_BYTES, true);
    meter.weigh(value, 0).map(|_| meter.weight)
}

pub struct SizeMeter {
    weight: usize,
    limit: usize,
    keeps_digits: bool,
}

impl SizeMeter {
    pub fn new(limit: usize, keeps_digits: bool) -> Self {
        Self { weight: 0, limit, keeps_digits }
    }

    pub fn charge(mut self, state: &State, value: Value) -> Result<Value, Error> {
        let replacement = self.weigh(&value, 0)?;
        // MiniJinja already charges for a string that a function returns.
        if value.as_str().is_none() {
            state.consume_fuel((self.weight / BYTES_PER_FUEL) as u64)?;
        }
        Ok(replacement.unwrap_or(value))
    }

    fn add(&mut self, bytes: usize) -> Result<(), Error> {
        self.weight += bytes;
        match self.limit {
            limit if self.weight <= limit => Ok(()),
            MAX_ARGUMENT_BYTES => Err(failure("an argument of this filter is over 1 KiB")),
            _ => Err(failure(TOO_LARGE)),
        }
    }

    /// Adds the value's size. Returns a replacement for the value, if it needs one.
    fn weigh(&mut self, value: &Value, depth: usize) -> Result<Option<Value>, Error> {
        if let Some(json) = value.downcast_object_ref::<Json>() {
            return self.add(json.text().len()).map(|()| None);
        }
        if let Some(digits) = value.downcast_object_ref::<ExactNumber>() {
            return self.add(digits.text.len()).map(|()| (!self.keeps_digits).then(|| digits.number.into()));
        }
        match value.kind() {
            _ if depth > MAX_NESTING => Err(failure(format!("a value is nested more than {MAX_NESTING} deep"))),
            ValueKind::Seq | ValueKind::Iterable => {
                // A lazy list would repeat its work, without being charged, each time that it is read.
                let mut is_changed = depth == 0 && value.kind() == ValueKind::Iterable;
                let weigh = |item: Result<Value, Error>| self.weigh_item(item?, depth, &mut is_changed);
                let items = value.try_iter()?.checked().map(weigh).collect::<Result<Vec<_>, _>>()?;
                Ok(is_changed.then(|| if value.is_tuple() { Tuple::from(items).into() } else { items.into() }))
            }
            ValueKind::Map => {
                let (mut members, mut is_changed) = (Vec::new(), false);
                for (key, member) in value.as_object().and_then(|map| map.try_iter_pairs()).into_iter().flatten() {
                    let key = self.weigh_item(key, depth, &mut is_changed)?;
                    members.push((key, self.weigh_item(member, depth, &mut is_changed)?));
                }
                Ok(is_changed.then(|| Value::from_pairs(members)))
            }
            _ => self.add(value.as_str().map_or(0, str::len)).map(|()| None),
        }
    }

    fn weigh_item(&mut self, item: Value, depth: usize, is_changed: &mut bool) -> Result<Value, Error> {
        self.add(BYTES_PER_ITEM)?;
        let replacement = self.weigh(&item, depth + 1)?;
        *is_changed |= replacement.is_some();
        Ok(replacement.unwrap_or(item))
    }
}
