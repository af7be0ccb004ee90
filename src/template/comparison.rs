//! The operators and tests that compare. Numbers and times are compared by value, also when they are written as text.

use std::cmp::Ordering;

use minijinja::{
    Environment, Error, State, Value, tests as builtin,
    value::{Rest, ValueKind},
};

use super::{
    allowance,
    arithmetic::calculate,
    data::is_absent,
    error::failure,
    number::{self, ADVICE_ON_ABSENCE, ExactNumber, is_number, kind_name, number_in, small_integer},
    size::BYTES_PER_FUEL,
};
use crate::model::{scalar::Scalar, time::starts_with_year};

/// Each operator, with its other names as a test.
const TESTS: [&[&str]; 7] = [
    &["==", "eq", "equalto"],
    &["!=", "ne"],
    &["<", "lt", "lessthan"],
    &["<=", "le"],
    &[">", "gt", "greaterthan"],
    &[">=", "ge"],
    &["in"],
];

pub fn install(engine: &mut Environment<'static>) {
    for names in TESTS {
        for name in names {
            engine.add_test(*name, |state: &State, left: &Value, right: &Value| holds(state, left, names[0], right));
        }
    }
    let is_integer = |value: &Value| is_number(value) && !number::is_float(value) && value.kind() != ValueKind::Bool;
    engine.add_test("number", is_number);
    engine.add_test("float", number::is_float);
    engine.add_test("integer", is_integer);
    engine.add_test("int", is_integer);
    engine.add_test("odd", |state: &State, value: &Value| has_remainder(state, value, &2.into(), 1));
    engine.add_test("even", |state: &State, value: &Value| has_remainder(state, value, &2.into(), 0));
    engine.add_test("divisibleby", |state: &State, value: &Value, by: &Value| has_remainder(state, value, by, 0));
    engine.add_test("sameas", |left: &Value, right: &Value| match number::is_float(left) && number::is_float(right) {
        true => number_in(left) == number_in(right),
        false => builtin::is_sameas(left, right),
    });
}

/// Takes operands with an operator between each two, as in `0 < total <= 100`.
pub fn chain(state: &State, parts: Rest<Value>) -> Result<bool, Error> {
    for link in parts.windows(3).step_by(2) {
        if !holds(state, &link[0], link[1].as_str().unwrap_or_default(), &link[2])? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn holds(state: &State, left: &Value, operator: &str, right: &Value) -> Result<bool, Error> {
    Ok(match operator {
        "==" => equals(state, left, right)?,
        "!=" => !equals(state, left, right)?,
        "in" => contains(state, right, left)?,
        "not in" => !contains(state, right, left)?,
        "<" => order(state, left, right)?.is_lt(),
        "<=" => order(state, left, right)?.is_le(),
        ">" => order(state, left, right)?.is_gt(),
        _ => order(state, left, right)?.is_ge(),
    })
}

pub fn steps_to_read(value: &Value) -> u64 {
    let text = value.as_str().or_else(|| value.downcast_object_ref::<ExactNumber>().map(|number| &*number.text));
    let text = text.unwrap_or_default();
    // A time takes several steps to read.
    let steps = if starts_with_year(text) { 4 } else { 1 };
    (steps + text.len() / BYTES_PER_FUEL) as u64
}

fn scalar(state: &State, value: &Value) -> Result<Option<Scalar>, Error> {
    allowance::charge(state, steps_to_read(value))?;
    Ok(value.as_str().map(Scalar::of_text).or_else(|| number_in(value).map(Scalar::Number)))
}

fn equals(state: &State, left: &Value, right: &Value) -> Result<bool, Error> {
    // Only a time equals a text that is spelt differently.
    if let Some((left_text, right_text)) = left.as_str().zip(right.as_str())
        && !(starts_with_year(left_text) && starts_with_year(right_text))
    {
        return allowance::charge(state, steps_to_read(left)).map(|()| left_text == right_text);
    }
    allowance::charge(state, 1)?;
    if let Some((left, right)) = small_integer(left).zip(small_integer(right)) {
        return Ok(left == right);
    }
    match (left.kind(), right.kind()) {
        (ValueKind::Bool, ValueKind::String) | (ValueKind::String, ValueKind::Bool) => Ok(false),
        (ValueKind::Seq | ValueKind::Iterable, ValueKind::Seq | ValueKind::Iterable) => {
            let mut others = right.try_iter()?;
            for item in left.try_iter()? {
                if !others.next().map_or(Ok(false), |other| equals(state, &item, &other))? {
                    return Ok(false);
                }
            }
            Ok(others.next().is_none())
        }
        (ValueKind::Map, ValueKind::Map) if left.len() != right.len() => Ok(false),
        (ValueKind::Map, ValueKind::Map) => {
            for key in left.try_iter()? {
                allowance::charge(state, steps_to_read(&key))?;
                if !equals(state, &left.get_item(&key)?, &right.get_item(&key)?)? {
                    return Ok(false);
                }
            }
            Ok(true)
        }
        _ => Ok(match scalar(state, left)?.zip(scalar(state, right)?) {
            Some((left, right)) => left.equals(&right),
            None => left == right,
        }),
    }
}

fn contains(state: &State, container: &Value, wanted: &Value) -> Result<bool, Error> {
    match container.kind() {
        ValueKind::Undefined | ValueKind::None => Ok(false),
        ValueKind::String => builtin::is_in(state, wanted, container),
        ValueKind::Map => builtin::is_in(state, &number::as_key(wanted.clone()), container),
        ValueKind::Seq | ValueKind::Iterable => {
            for item in container.try_iter()? {
                if equals(state, &item, wanted)? {
                    return Ok(true);
                }
            }
            Ok(false)
        }
        _ => Err(failure("`in` needs a list, an object or a text to look in")),
    }
}

fn order(state: &State, left: &Value, right: &Value) -> Result<Ordering, Error> {
    if let Some((left, right)) = small_integer(left).zip(small_integer(right)) {
        return Ok(left.cmp(&right));
    }
    if left.kind() == ValueKind::Seq && right.kind() == ValueKind::Seq {
        for (left, right) in left.try_iter()?.zip(right.try_iter()?) {
            if !equals(state, &left, &right)? {
                return order(state, &left, &right);
            }
        }
        return Ok(left.len().cmp(&right.len()));
    }
    let scalars = scalar(state, left)?.zip(scalar(state, right)?);
    scalars.and_then(|(left, right)| left.order(&right)).ok_or_else(|| {
        let advice = if is_absent(left) || is_absent(right) { ADVICE_ON_ABSENCE } else { "" };
        failure(format!("{} cannot be compared with {}{advice}", name(left), name(right)))
    })
}

fn name(value: &Value) -> &'static str {
    match value.as_str().map(Scalar::of_text) {
        Some(text) if text.time().is_some() => "a time",
        Some(text) if text.is_plain_text() => "a text that is neither a number nor a time",
        _ => kind_name(value),
    }
}

/// What is no number has no remainder.
fn has_remainder(state: &State, value: &Value, divisor: &Value, wanted: i64) -> Result<bool, Error> {
    if small_integer(value).is_none() && number_in(value).is_none() {
        return Ok(false);
    }
    equals(state, &calculate(state, value, "%", divisor)?, &wanted.into())
}
