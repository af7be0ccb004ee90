//! Numbers in a template. No double is involved: a whole number is MiniJinja's own if it fits, any other keeps its
//! digits as text, and calculations are exact unless that would take hundreds of digits.

use std::{fmt, sync::Arc};

use minijinja::{
    Error, State, Value,
    value::{Object, ObjectRepr, ValueKind},
};
use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{Signed, ToPrimitive, Zero};

use super::{allowance, error::failure};
use crate::model::number::Number;

/// Calculations take numbers from 1e-308 to 1e308, as doubles do.
pub const MAX_MAGNITUDE: i32 = 308;
/// A result whose digits do not end within `MAX_EXACT_DIGITS`, such as a third, is written with `ROUNDED_DIGITS`.
const MAX_EXACT_DIGITS: i32 = 100;
const ROUNDED_DIGITS: i32 = 28;
/// Most results end within so many places, and are far quicker to write with these alone.
const USUAL_PLACES: i32 = 6;
/// For the numerator and the denominator together. A longer result is rounded.
pub const MAX_BITS: u64 = 2048;
/// What that rounding keeps besides the whole part. It is more than 50 digits.
pub const KEPT_BITS: u64 = 192;
pub const OVERFLOW: &str = "overflow: a number is too large, too small or too long to calculate with";
pub const ADVICE_ON_ABSENCE: &str = "; give it a default, as in `data.total | default(0, true)`";

/// A number that is not one of MiniJinja's integers.
pub struct ExactNumber {
    pub text: Box<str>,
    is_zero: bool,
    /// Its value, if the text is rounded. Further calculations use it, so that `10 / 3 * 3` is 10.
    unrounded: Option<Box<BigRational>>,
}

impl ExactNumber {
    pub fn value(text: impl Into<Box<str>>) -> Value {
        let text = text.into();
        let mut mantissa = text.bytes().take_while(|byte| !b"eE".contains(byte));
        let is_zero = !mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
        Value::from_object(Self { text, is_zero, unrounded: None })
    }
}

impl fmt::Debug for ExactNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Object for ExactNumber {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn is_true(self: &Arc<Self>) -> bool {
        !self.is_zero
    }
}

/// Whether it is a number that is not written as text. `true` and `false` count as 1 and 0.
pub fn is_number(value: &Value) -> bool {
    matches!(value.kind(), ValueKind::Number | ValueKind::Bool) || value.downcast_object_ref::<ExactNumber>().is_some()
}

pub fn is_float(value: &Value) -> bool {
    value.downcast_object_ref::<ExactNumber>().is_some_and(|number| has_point(&number.text))
}

fn has_point(text: &str) -> bool {
    text.contains(['.', 'e', 'E'])
}

/// Also if it is written as text.
pub fn number_in(value: &Value) -> Option<Number> {
    match value.kind() {
        ValueKind::String => Number::read(value.as_str()?),
        ValueKind::Number => Number::read(&value.to_string()),
        ValueKind::Bool => Number::read(if value.is_true() { "1" } else { "0" }),
        _ => Number::read(&value.downcast_object_ref::<ExactNumber>()?.text),
    }
}

/// For the quick way, which most counts and ids take.
pub fn small_integer(value: &Value) -> Option<i64> {
    value.is_integer().then(|| value.as_i64()).flatten()
}

/// Writes a whole number with `.0`, as Jinja writes a float.
pub fn float_text(number: &Number) -> String {
    let text = number.to_string();
    if has_point(&text) { text } else { text + ".0" }
}

/// The form that MiniJinja needs for an index, a count or a key: the same for equal numbers, and an integer if possible.
pub fn as_key(value: Value) -> Value {
    let Some(number) = value.downcast_object_ref::<ExactNumber>().and_then(|number| Number::read(&number.text)) else {
        return value;
    };
    let text = number.to_string();
    text.parse::<i128>().map_or_else(|_| ExactNumber::value(text), Value::from)
}

/// Says what a value is, without showing it.
pub fn kind_name(value: &Value) -> &'static str {
    match value.kind() {
        ValueKind::Undefined => "an absent value",
        ValueKind::None => "null",
        ValueKind::String if number_in(value).is_none() => "a text that is no number",
        ValueKind::Seq | ValueKind::Iterable => "a list",
        ValueKind::Map => "an object",
        _ => "a number",
    }
}

pub fn bits(ratio: &BigRational) -> u64 {
    ratio.numer().bits() + ratio.denom().bits()
}

/// Reducing a fraction is most of the work, and takes time that grows with the square of its length.
pub fn charge(state: &State, bits: u64) -> Result<(), Error> {
    allowance::charge(state, 2 + bits / 8 + (bits / 64).pow(2))
}

/// Pays for a result, and rounds it if it is too long to go on with.
pub fn shortened(state: &State, ratio: BigRational) -> Result<BigRational, Error> {
    charge(state, bits(&ratio))?;
    Ok(if bits(&ratio) > MAX_BITS { rounded(&ratio) } else { ratio })
}

pub fn rounded(ratio: &BigRational) -> BigRational {
    let leading_zeros = ratio.denom().bits().saturating_sub(ratio.numer().bits());
    let places = leading_zeros + KEPT_BITS;
    let scaled = BigRational::new_raw(ratio.numer() << places, ratio.denom().clone());
    BigRational::new(nearest(&scaled), BigInt::from(1) << places)
}

/// The magnitude, as `Number` counts it, of a ratio that is not zero.
pub fn magnitude(ratio: &BigRational) -> i32 {
    let numerator = ratio.numer().magnitude().to_string();
    let denominator = ratio.denom().to_string();
    let leads = numerator.as_str() >= denominator.trim_end_matches('0');
    numerator.len() as i32 - denominator.len() as i32 + i32::from(leads)
}

/// `ratio × 10^places`. It is not reduced, which rounding does not need.
pub fn shifted(ratio: &BigRational, places: i32) -> BigRational {
    let power = BigInt::from(10).pow(places.unsigned_abs());
    if places >= 0 {
        BigRational::new_raw(ratio.numer() * power, ratio.denom().clone())
    } else {
        BigRational::new_raw(ratio.numer().clone(), ratio.denom() * power)
    }
}

/// The nearest integer. A half goes away from zero.
pub fn nearest(ratio: &BigRational) -> BigInt {
    (ratio.numer() * 2 + ratio.denom() * ratio.numer().signum()) / (ratio.denom() * 2)
}

/// An operand or a result of a calculation.
pub struct Exact {
    pub ratio: BigRational,
    /// Whether Jinja would have a float here. That decides only how a whole number is written.
    pub is_float: bool,
}

impl Exact {
    /// `user` names the operator or filter, for the error.
    pub fn read(state: &State, value: &Value, user: &str) -> Result<Self, Error> {
        let unrounded = value.downcast_object_ref::<ExactNumber>().and_then(|number| number.unrounded.as_deref());
        let ratio = match (unrounded, small_integer(value)) {
            (Some(ratio), _) => ratio.clone(),
            (None, Some(integer)) => BigInt::from(integer).into(),
            (None, None) => ratio_of(&number_in(value).ok_or_else(|| not_a_number(value, user))?)?,
        };
        charge(state, bits(&ratio))?;
        Ok(Self { ratio, is_float: is_float(value) || value.as_str().is_some_and(has_point) })
    }

    pub fn into_value(self, state: &State) -> Result<Value, Error> {
        let Self { ratio, is_float } = self;
        let ratio = shortened(state, ratio)?;
        if ratio.is_zero() {
            return Ok(if is_float { ExactNumber::value("0.0") } else { 0.into() });
        }
        let magnitude = magnitude(&ratio);
        if !is_in_range(magnitude) {
            return Err(failure(OVERFLOW));
        }
        if ratio.is_integer() && !is_float {
            let integer = ratio.numer();
            return Ok(integer.to_i128().map_or_else(|| ExactNumber::value(integer.to_string()), Value::from));
        }
        let most_places = MAX_EXACT_DIGITS - magnitude;
        let ends_within = |places: &i32| {
            let (numerator, denominator) = shifted(&ratio, *places).into_raw();
            (numerator % denominator).is_zero()
        };
        let exact_places = [USUAL_PLACES.min(most_places), most_places].into_iter().find(ends_within);
        // The digits before the point are never rounded away.
        let places = exact_places.unwrap_or((ROUNDED_DIGITS - magnitude).max(0));
        let digits = nearest(&shifted(&ratio, places));
        let number = Number::read(&format!("{digits}e{}", -places)).ok_or_else(|| failure(OVERFLOW))?;
        let unrounded = exact_places.is_none().then(|| ratio.into());
        Ok(Value::from_object(ExactNumber { text: float_text(&number).into(), is_zero: false, unrounded }))
    }
}

fn is_in_range(magnitude: i32) -> bool {
    (1 - MAX_MAGNITUDE..=MAX_MAGNITUDE).contains(&magnitude)
}

fn ratio_of(number: &Number) -> Result<BigRational, Error> {
    let digits = number.digits();
    if !is_in_range(number.magnitude()) || digits.len() > MAX_MAGNITUDE as usize {
        return Err(failure(OVERFLOW));
    }
    let unsigned: BigInt = digits.parse().unwrap_or_default();
    let integer = if number.is_negative() { -unsigned } else { unsigned };
    Ok(shifted(&integer.into(), number.magnitude() - digits.len() as i32).reduced())
}

fn not_a_number(value: &Value, user: &str) -> Error {
    let advice = if value.is_undefined() || value.is_none() { ADVICE_ON_ABSENCE } else { "" };
    failure(format!("`{user}` needs a number, and got {}{advice}", kind_name(value)))
}
