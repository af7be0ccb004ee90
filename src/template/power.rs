//! The operator `**`, for a base that is not zero or an exponent that is not negative.

use minijinja::{Error, State};
use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{ToPrimitive, Zero};

use super::{
    allowance,
    error::failure,
    number::{self, Exact, ExactNumber, KEPT_BITS, MAX_BITS, OVERFLOW},
};

/// 1e308 is a little below two to this power.
const MAX_WHOLE_BITS: u64 = 1024;
/// The error of rounding doubles with each bit of the exponent.
const WORKING_BITS: u64 = MAX_WHOLE_BITS + KEPT_BITS + i64::BITS as u64;
const STEPS_PER_EXPONENT_BIT: u64 = 8;

pub fn power(state: &State, base: &BigRational, exponent: &BigRational) -> Result<BigRational, Error> {
    if !exponent.is_integer() {
        return root(state, base, exponent);
    }
    let exponent = exponent.to_i64().ok_or_else(|| failure(OVERFLOW))?;
    // Each factor adds at least this many bits, and at most three times as many.
    let least_bits = number::bits(base).saturating_sub(2).saturating_mul(exponent.unsigned_abs());
    match i32::try_from(exponent) {
        Ok(exponent) if least_bits <= MAX_BITS => number::charge(state, least_bits).map(|()| base.pow(exponent)),
        _ if exponent < 0 => rounded_power(state, &base.recip(), exponent.unsigned_abs()),
        _ => rounded_power(state, base, exponent.unsigned_abs()),
    }
}

/// A root has no exact value, so it gets the 15 digits that a double has right.
fn root(state: &State, base: &BigRational, exponent: &BigRational) -> Result<BigRational, Error> {
    let root = base.to_f64().zip(exponent.to_f64()).map_or(f64::NAN, |(base, exponent)| base.powf(exponent));
    match root {
        _ if root.is_nan() => Err(failure("a negative number has no root")),
        _ if !root.is_normal() && !base.is_zero() => Err(failure(OVERFLOW)),
        _ => Ok(Exact::read(state, &ExactNumber::value(format!("{root:.14e}")), "**")?.ratio),
    }
}

/// Squares and multiplies, so the work grows only with the exponent's length.
fn rounded_power(state: &State, base: &BigRational, exponent: u64) -> Result<BigRational, Error> {
    let base = Scaled::of(base);
    let mut result = Scaled { mantissa: 1.into(), scale: 0 };
    for bit in (0..u64::BITS - exponent.leading_zeros()).rev() {
        allowance::charge(state, STEPS_PER_EXPONENT_BIT)?;
        result = result.times(&result);
        if exponent & (1 << bit) != 0 {
            result = result.times(&base);
        }
    }
    result.into_ratio().ok_or_else(|| failure(OVERFLOW))
}

/// `mantissa × 2^scale`.
struct Scaled {
    mantissa: BigInt,
    scale: i128,
}

impl Scaled {
    fn of(ratio: &BigRational) -> Self {
        let shift = WORKING_BITS + ratio.denom().bits();
        Self { mantissa: (ratio.numer() << shift) / ratio.denom(), scale: -i128::from(shift) }
    }

    fn times(&self, other: &Self) -> Self {
        let product = &self.mantissa * &other.mantissa;
        let excess = product.bits().saturating_sub(WORKING_BITS);
        Self { mantissa: product >> excess, scale: self.scale + other.scale + i128::from(excess) }
    }

    /// `None` if it is too large or too small.
    fn into_ratio(self) -> Option<BigRational> {
        let whole_bits = i128::from(self.mantissa.bits()) + self.scale;
        if whole_bits.abs() > i128::from(MAX_WHOLE_BITS) {
            return None;
        }
        // The mantissa is longer than any whole part, so the scale is negative.
        Some(number::rounded(&BigRational::new_raw(self.mantissa, BigInt::from(1) << self.scale.unsigned_abs())))
    }
}
