//! Measures values, and charges fuel for their whole size.

use minijinja::{Error, State, Value, value::ValueKind};

use super::{data::Json, error::failure, number::ExactNumber, output::TOO_LARGE};

pub const BYTES_PER_FUEL: usize = 64;
pub const BYTES_PER_ITEM: usize = 32;
const MAX_NESTING: usize = 64;
/// Arguments are small, because a filter may read its argument once for each item.
pub const MAX_ARGUMENT_BYTES: usize = 1 << 10;

pub struct SizeMeter {
    weight: usize,
    limit: usize,
}

impl SizeMeter {
    pub fn new(limit: usize) -> Self {
        Self { weight: 0, limit }
    }

    pub fn charge(mut self, state: &State, value: Value) -> Result<Value, Error> {
        let value = if value.kind() == ValueKind::Iterable {
            // A lazy list would repeat its work, without being charged, each time that it is read.
            let weigh = |item: Result<Value, Error>| item.and_then(|item| self.weigh_item(&item, 0).map(|()| item));
            value.try_iter()?.checked().map(weigh).collect::<Result<Vec<_>, _>>()?.into()
        } else {
            self.weigh(&value, 0)?;
            value
        };
        // MiniJinja already charges for a string that a function returns.
        if value.as_str().is_none() {
            state.consume_fuel((self.weight / BYTES_PER_FUEL) as u64)?;
        }
        Ok(value)
    }

    fn add(&mut self, bytes: usize) -> Result<(), Error> {
        self.weight += bytes;
        match self.limit {
            limit if self.weight <= limit => Ok(()),
            MAX_ARGUMENT_BYTES => Err(failure("an argument of this filter is over 1 KiB")),
            _ => Err(failure(TOO_LARGE)),
        }
    }

    /// Adds the value's size, with each part counted as often as it occurs.
    fn weigh(&mut self, value: &Value, depth: usize) -> Result<(), Error> {
        if let Some(json) = value.downcast_object_ref::<Json>() {
            return self.add(json.text().len());
        }
        if let Some(number) = value.downcast_object_ref::<ExactNumber>() {
            return self.add(number.text.len());
        }
        match value.kind() {
            _ if depth > MAX_NESTING => Err(failure(format!("a value is nested more than {MAX_NESTING} deep"))),
            ValueKind::Seq | ValueKind::Iterable => {
                value.try_iter()?.checked().try_for_each(|item| self.weigh_item(&item?, depth))
            }
            ValueKind::Map => {
                let members = value.as_object().and_then(|map| map.try_iter_pairs()).into_iter().flatten();
                members.flat_map(<[Value; 2]>::from).try_for_each(|part| self.weigh_item(&part, depth))
            }
            _ => self.add(value.as_str().map_or(0, str::len)),
        }
    }

    fn weigh_item(&mut self, item: &Value, depth: usize) -> Result<(), Error> {
        self.add(BYTES_PER_ITEM)?;
        self.weigh(item, depth + 1)
    }
}
