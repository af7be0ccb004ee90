//! The MiniJinja environment, and the functions that a rewritten template calls. Their names are not valid identifiers,
//! so no template can call them itself.

use std::sync::LazyLock;

use minijinja::{
    Environment, Error, ErrorKind, State, UndefinedBehavior, Value,
    value::{Tuple, ValueKind},
};

use super::{
    Marking,
    data::{self, Digits, Json},
    failure, filters,
    output::{self, MOST_BYTES, TOO_LARGE},
};

/// One unit of fuel pays for one step or 64 bytes, so a rendering allocates at most 25 MiB in total.
const FUEL: u64 = 400_000;
const BYTES_PER_FUEL: usize = 64;
const BYTES_PER_ITEM: usize = 32;
const MOST_NESTING: usize = 64;
/// Arguments are small, because a filter may read its argument once for each item.
const MOST_ARGUMENT_BYTES: usize = 1 << 10;
/// A filter may also follow its argument as a path, once for each item.
const MOST_DOTS_IN_AN_ARGUMENT: usize = 16;

/// Looks up `of.key`, and keeps a number's digits.
pub const MEMBER: &str = " member";
/// Returns the elements for a loop, and keeps their digits.
pub const ELEMENTS: &str = " elements";
/// Charges for a value that was computed.
pub const RESULT: &str = " result";
/// Charges for an operand, and converts exact numbers in it to ordinary ones.
pub const OPERAND: &str = " operand";
/// Like `OPERAND`, for a value that must be small.
pub const ARGUMENT: &str = " argument";
/// Like `OPERAND`, for a value that is iterated over, such as the characters of a text. `null` counts as absent.
pub const ITEMS: &str = " items";
/// Turns `null` into undefined.
pub const OPTIONAL: &str = " optional";
/// Charges for a value that is sliced. An absent value becomes an empty text.
pub const SLICED: &str = " sliced";
pub const TEXT: &str = " text";
pub const MARKED_TEXT: &str = " marked text";
pub const JSON: &str = " json";
pub const MARKED_JSON: &str = " marked json";

pub static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut engine = Environment::new();
    engine.set_debug(false);
    engine.set_fuel(Some(FUEL));
    engine.set_undefined_behavior(UndefinedBehavior::Chainable);
    engine.remove_global("debug");
    engine.remove_global("namespace");
    filters::install(&mut engine);
    engine.add_function(MEMBER, member);
    engine.add_function(ELEMENTS, |of: &Value| data::elements(of));
    engine.add_function(RESULT, |state: &State, value: Value| Scales::new(MOST_BYTES, true).charge(state, value));
    engine.add_function(OPERAND, |state: &State, value: Value| Scales::new(MOST_BYTES, false).charge(state, value));
    engine.add_function(ARGUMENT, argument);
    engine.add_function(ITEMS, |state: &State, value: Value| {
        state.consume_fuel(value.as_str().map_or(0, str::len) as u64)?;
        Scales::new(MOST_BYTES, false).charge(state, optional(value))
    });
    engine.add_function(OPTIONAL, optional);
    engine.add_function(SLICED, |state: &State, value: Value| {
        Scales::new(MOST_BYTES, true).charge(state, if is_absent(&value) { "".into() } else { value })
    });
    engine.add_function(TEXT, |value: &Value| output::text(value, Marking::Off));
    engine.add_function(MARKED_TEXT, |value: &Value| output::text(value, Marking::On));
    engine.add_function(JSON, |value: &Value| output::json(value, Marking::Off));
    engine.add_function(MARKED_JSON, |value: &Value| output::json(value, Marking::On));
    engine
});

pub fn is_test(name: &str) -> bool {
    let tried = ENVIRONMENT.empty_state().perform_test(name, &[]);
    !tried.is_err_and(|error| error.kind() == ErrorKind::UnknownTest)
}

pub fn is_absent(value: &Value) -> bool {
    value.is_none() || value.is_undefined()
}

fn optional(value: Value) -> Value {
    if value.is_none() { Value::UNDEFINED } else { value }
}

fn argument(state: &State, value: Value) -> Result<Value, Error> {
    if value.as_str().is_some_and(|text| text.matches('.').count() > MOST_DOTS_IN_AN_ARGUMENT) {
        return Err(failure("an argument of this filter has more than 16 dots"));
    }
    Scales::new(MOST_ARGUMENT_BYTES, false).charge(state, value)
}

fn member(state: &State, of: &Value, key: &Value) -> Result<Value, Error> {
    // A character is found by counting from the start.
    state.consume_fuel((of.as_str().map_or(0, str::len) / BYTES_PER_FUEL) as u64)?;
    Ok(data::member(of, key))
}

/// The size of a value, with each part counted as often as it occurs.
pub fn weight(value: &Value) -> Result<usize, Error> {
    let mut scales = Scales::new(MOST_BYTES, true);
    scales.weigh(value, 0).map(|_| scales.weight)
}

struct Scales {
    weight: usize,
    limit: usize,
    keeps_digits: bool,
}

impl Scales {
    fn new(limit: usize, keeps_digits: bool) -> Self {
        Self { weight: 0, limit, keeps_digits }
    }

    fn charge(mut self, state: &State, value: Value) -> Result<Value, Error> {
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
            MOST_ARGUMENT_BYTES => Err(failure("an argument of this filter is over 1 KiB")),
            _ => Err(failure(TOO_LARGE)),
        }
    }

    /// Adds the value's size. Returns a replacement for the value, if it needs one.
    fn weigh(&mut self, value: &Value, depth: usize) -> Result<Option<Value>, Error> {
        if let Some(json) = value.downcast_object_ref::<Json>() {
            return self.add(json.text().len()).map(|()| None);
        }
        if let Some(digits) = value.downcast_object_ref::<Digits>() {
            return self.add(digits.text.len()).map(|()| (!self.keeps_digits).then(|| digits.number.into()));
        }
        match value.kind() {
            _ if depth > MOST_NESTING => Err(failure(format!("a value is nested more than {MOST_NESTING} deep"))),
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
