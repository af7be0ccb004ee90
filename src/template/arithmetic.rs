//! The operators that calculate. On texts and lists, `+` joins and `*` repeats.

use minijinja::{Error, State, Value, value::ValueKind};
use num_rational::BigRational;
use num_traits::{Signed, Zero};
use serde_json::value::RawValue;

use super::{
    error::failure,
    number::{self, Exact, number_in, small_integer},
    output::{MAX_BYTES, TOO_LARGE},
    power::power,
    size::BYTES_PER_ITEM,
};

const DIVISION_BY_ZERO: &str = "division by zero";

pub fn calculate(state: &State, left: &Value, operator: &str, right: &Value) -> Result<Value, Error> {
    if let Some((left, right)) = small_integer(left).zip(small_integer(right))
        && let Some(result) = with_integers(left, operator, right)
    {
        return Ok(result.into());
    }
    match operator {
        "+" if is_list(left) && is_list(right) => return Ok(left.try_iter()?.chain(right.try_iter()?).collect()),
        "+" if let Some(joined) = joined_texts(left, right) => return Ok(joined.into()),
        "*" if is_repeatable(left) => return repeat(left, right),
        "*" if is_repeatable(right) => return repeat(right, left),
        _ => {}
    }
    let left = Exact::read(state, left, operator)?;
    let right = Exact::read(state, right, operator)?;
    let ratio = with_ratios(state, left.ratio, operator, right.ratio)?;
    Exact { ratio, is_float: left.is_float || right.is_float || operator == "/" }.into_value(state)
}

pub fn negate(state: &State, value: &Value) -> Result<Value, Error> {
    calculate(state, &0.into(), "-", value)
}

/// `None` if it takes more than 64 bits, or more thought.
fn with_integers(left: i64, operator: &str, right: i64) -> Option<i64> {
    match operator {
        "+" => left.checked_add(right),
        "-" => left.checked_sub(right),
        "*" => left.checked_mul(right),
        "//" if right > 0 => Some(left.div_euclid(right)),
        "%" if right > 0 => Some(left.rem_euclid(right)),
        _ => None,
    }
}

fn with_ratios(state: &State, left: BigRational, operator: &str, right: BigRational) -> Result<BigRational, Error> {
    Ok(match operator {
        "+" => left + right,
        "-" => left - right,
        "*" => left * right,
        "**" if left.is_zero() && right.is_negative() => return Err(failure(DIVISION_BY_ZERO)),
        "**" => power(state, &left, &right)?,
        _ if right.is_zero() => return Err(failure(DIVISION_BY_ZERO)),
        "/" => left / right,
        "//" => (left / right).floor(),
        _ => &left - (&left / &right).floor() * right,
    })
}

fn is_list(value: &Value) -> bool {
    matches!(value.kind(), ValueKind::Seq | ValueKind::Iterable)
}

/// Two amounts are added. The parts of a phone number, such as `030` or `+49`, are joined: they have no point.
fn joined_texts(left: &Value, right: &Value) -> Option<String> {
    let texts = [left.as_str()?, right.as_str()?];
    let is_json = |text: &&str| serde_json::from_str::<&RawValue>(text).is_ok();
    let has_point = texts.iter().any(|text| text.contains('.'));
    let are_numbers = number_in(left).is_some() && number_in(right).is_some();
    let are_amounts = are_numbers && (has_point || texts.iter().all(is_json));
    (!are_amounts).then(|| texts.concat())
}

/// An empty text is not, or a missing amount would give an empty result.
pub fn is_repeatable(value: &Value) -> bool {
    is_list(value) || (value.as_str().is_some_and(|text| !text.is_empty()) && number_in(value).is_none())
}

fn repeat(value: &Value, count: &Value) -> Result<Value, Error> {
    let count = small_integer(&number::as_key(count.clone()))
        .ok_or_else(|| failure("`*` needs two numbers, or a text or a list and a whole number"))?;
    let count = usize::try_from(count).unwrap_or(0);
    let check_size =
        |bytes: usize| if bytes.saturating_mul(count) > MAX_BYTES { Err(failure(TOO_LARGE)) } else { Ok(()) };
    if let Some(text) = value.as_str() {
        return check_size(text.len()).map(|()| text.repeat(count).into());
    }
    let items: Vec<Value> = value.try_iter()?.collect();
    check_size(items.len() * BYTES_PER_ITEM)?;
    Ok(items.iter().cycle().take(items.len() * count).cloned().collect())
}
