//! The MiniJinja environment, and the functions that a rewritten template calls. Their names are not valid identifiers,
//! so no template can call them itself.

use std::sync::LazyLock;

use minijinja::{Environment, Error, ErrorKind, State, UndefinedBehavior, Value};

use super::{
    arithmetic, comparison,
    data::{self, is_absent},
    error::failure,
    filters, number,
    output::{self, MAX_BYTES, Marking},
    size::{BYTES_PER_FUEL, MAX_ARGUMENT_BYTES, SizeMeter},
};

/// One unit of fuel pays for one step or 64 bytes, so a rendering allocates at most 25 MiB in total.
const FUEL: u64 = 400_000;
/// A filter may also follow its argument as a path, once for each item.
const MAX_DOTS_IN_AN_ARGUMENT: usize = 16;

/// Looks up `of.key`.
pub const MEMBER: &str = " member";
/// Takes two operands, with an operator between them.
pub const CALCULATE: &str = " calculate";
pub const NEGATE: &str = " negate";
/// Takes two operands or more, with an operator between each two.
pub const COMPARE: &str = " compare";
/// Charges for the whole size of a value that is used, or that was computed.
pub const OPERAND: &str = " operand";
/// Like `OPERAND`, for an index, a count or a key.
pub const KEY: &str = " key";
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
/// Like `JSON`, but gives no text for what is undefined.
pub const JSON_IF_ANY: &str = " json if any";
pub const MARKED_JSON: &str = " marked json";

pub static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut engine = Environment::new();
    engine.set_debug(false);
    engine.set_fuel(Some(FUEL));
    engine.set_undefined_behavior(UndefinedBehavior::Chainable);
    engine.remove_global("debug");
    engine.remove_global("namespace");
    filters::install(&mut engine);
    comparison::install(&mut engine);
    engine.add_function(MEMBER, member);
    engine.add_function(CALCULATE, arithmetic::calculate);
    engine.add_function(NEGATE, arithmetic::negate);
    engine.add_function(COMPARE, comparison::chain);
    engine.add_function(OPERAND, operand);
    engine.add_function(KEY, |state: &State, value: Value| operand(state, value).map(number::as_key));
    engine.add_function(ARGUMENT, argument);
    engine.add_function(ITEMS, |state: &State, value: Value| {
        state.consume_fuel(value.as_str().map_or(0, str::len) as u64)?;
        operand(state, optional(value))
    });
    engine.add_function(OPTIONAL, optional);
    engine.add_function(SLICED, |state: &State, value: Value| {
        operand(state, if is_absent(&value) { "".into() } else { value })
    });
    engine.add_function(TEXT, |value: &Value| output::text(value, Marking::Off));
    engine.add_function(MARKED_TEXT, |value: &Value| output::text(value, Marking::On));
    engine.add_function(JSON, |value: &Value| output::json(value, Marking::Off));
    engine.add_function(JSON_IF_ANY, |value: &Value| {
        if value.is_undefined() { Ok(String::new()) } else { output::json(value, Marking::Off) }
    });
    engine.add_function(MARKED_JSON, |value: &Value| output::json(value, Marking::On));
    engine
});

pub fn is_test(name: &str) -> bool {
    let tried = ENVIRONMENT.empty_state().perform_test(name, &[]);
    !tried.is_err_and(|error| error.kind() == ErrorKind::UnknownTest)
}

/// Tries a filter's constant arguments at compile time, to find those with which it fails on every event.
pub fn fault_of_arguments(filter: &str, arguments: Vec<Value>) -> Option<String> {
    let harmless_input = match filter {
        "abs" | "float" | "int" | "round" | "tojson" => Value::from(1),
        "join" | "max" | "min" | "sort" | "sum" | "unique" => Vec::<Value>::new().into(),
        "capitalize" | "lower" | "title" | "trim" | "truncate" | "upper" => "".into(),
        "dictsort" => ().into(),
        _ => return None,
    };
    let arguments = [vec![harmless_input], arguments].concat();
    let error = ENVIRONMENT.empty_state().apply_filter(filter, &arguments).err()?;
    let cause = error.detail().map_or_else(|| error.kind().to_string(), Into::into);
    Some(format!("`{filter}` cannot work with these arguments: {cause:.200}"))
}

fn operand(state: &State, value: Value) -> Result<Value, Error> {
    SizeMeter::new(MAX_BYTES).charge(state, value)
}

fn optional(value: Value) -> Value {
    if value.is_none() { Value::UNDEFINED } else { value }
}

fn argument(state: &State, value: Value) -> Result<Value, Error> {
    if value.as_str().is_some_and(|text| text.matches('.').count() > MAX_DOTS_IN_AN_ARGUMENT) {
        return Err(failure("an argument of this filter has more than 16 dots"));
    }
    SizeMeter::new(MAX_ARGUMENT_BYTES).charge(state, value)
}

fn member(state: &State, of: &Value, key: &Value) -> Result<Value, Error> {
    // A character is found by counting from the start.
    state.consume_fuel((of.as_str().map_or(0, str::len) / BYTES_PER_FUEL) as u64)?;
    Ok(data::member(of, key))
}
