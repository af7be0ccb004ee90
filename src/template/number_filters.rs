//! The filters that calculate: `abs`, `int`, `float`, `round` and `sum`.

use minijinja::{Environment, Error, State, Value, filters as builtin, value::Kwargs};
use num_rational::BigRational;
use num_traits::Signed;

use super::{
    data::{self, is_absent},
    error::failure,
    number::{self, Exact, MAX_MAGNITUDE, number_in, small_integer},
};

pub fn install(engine: &mut Environment<'static>) {
    engine.add_filter("abs", abs);
    engine.add_filter("int", int);
    engine.add_filter("float", float);
    engine.add_filter("round", round);
    engine.add_filter("sum", sum);
}

fn abs(state: &State, value: &Value) -> Result<Value, Error> {
    if is_absent(value) {
        return Ok(value.clone());
    }
    let number = Exact::read(state, value, "abs")?;
    Exact { ratio: number.ratio.abs(), ..number }.into_value(state)
}

fn int(
    state: &State,
    value: &Value,
    default: Option<Value>,
    base: Option<u32>,
    options: Kwargs,
) -> Result<Value, Error> {
    let default = default.or(options.get("default")?);
    let base = base.or(options.get("base")?);
    options.assert_all_used()?;
    if small_integer(value).is_some() {
        return Ok(value.clone());
    }
    if value.as_str().is_some() && base.is_some_and(|base| base != 10) {
        return builtin::int(state, value, default, base, Kwargs::from_iter(None::<(&str, Value)>));
    }
    if let Some(fallback) = fallback(value, default, 0.into()) {
        return Ok(fallback);
    }
    Exact { ratio: Exact::read(state, value, "int")?.ratio.trunc(), is_float: false }.into_value(state)
}

fn float(state: &State, value: &Value, default: Option<Value>, options: Kwargs) -> Result<Value, Error> {
    let default = default.or(options.get("default")?);
    options.assert_all_used()?;
    if let Some(fallback) = fallback(value, default, number::ExactNumber::value("0.0")) {
        return Ok(fallback);
    }
    Exact { is_float: true, ..Exact::read(state, value, "float")? }.into_value(state)
}

/// What a conversion gives for a value that is no number.
fn fallback(value: &Value, default: Option<Value>, zero: Value) -> Option<Value> {
    if is_absent(value) { default.or(Some(zero)) } else { default.filter(|_| number_in(value).is_none()) }
}

fn round(
    state: &State,
    value: &Value,
    places: Option<i32>,
    method: Option<&str>,
    options: Kwargs,
) -> Result<Value, Error> {
    let places = places.or(options.get("precision")?).unwrap_or(0);
    let method = method.or(options.get("method")?).unwrap_or("common");
    options.assert_all_used()?;
    if is_absent(value) {
        return Ok(value.clone());
    }
    if !(-MAX_MAGNITUDE..=MAX_MAGNITUDE).contains(&places) {
        return Err(failure(format!("`round` takes {MAX_MAGNITUDE} places at most")));
    }
    let number = Exact::read(state, value, "round")?;
    let shifted = number::shifted(&number.ratio, places);
    number::charge(state, number::bits(&shifted))?;
    let whole = match method {
        "common" => number::nearest(&shifted).into(),
        "ceil" => shifted.ceil(),
        "floor" => shifted.floor(),
        _ => return Err(failure("the method of `round` is common, ceil or floor")),
    };
    Exact { ratio: number::shifted(&whole, -places).reduced(), ..number }.into_value(state)
}

/// Absent values do not count.
fn sum(state: &State, items: &Value, path: Option<&str>, options: Kwargs) -> Result<Value, Error> {
    let path = path.or(options.get("attribute")?).unwrap_or_default();
    options.assert_all_used()?;
    let mut of_integers = 0_i128;
    let mut of_others = BigRational::default();
    let mut is_float = false;
    for item in items.try_iter()? {
        let value = data::at_path(state, &item, path)?;
        if let Some(integer) = small_integer(&value) {
            of_integers += i128::from(integer);
        } else if !value.is_undefined() {
            let number = Exact::read(state, &value, "sum")?;
            is_float |= number.is_float;
            of_others = number::shortened(state, of_others + number.ratio)?;
        }
    }
    Exact { ratio: of_others + BigRational::from_integer(of_integers.into()), is_float }.into_value(state)
}
