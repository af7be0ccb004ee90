//! A number as it was written, with all of its digits. Reading and comparing take time in proportion to the text,
//! whatever its exponent.

use std::{cmp::Ordering, fmt};

/// A number that would need more zeros than this is written with an exponent.
const MAX_ZEROS: i64 = 20;

/// Its value is `0.digits × 10^magnitude`, so equal numbers have equal fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Number {
    is_negative: bool,
    /// They neither start nor end with a 0. Zero has none.
    digits: Box<str>,
    magnitude: i32,
}

impl Number {
    /// Reads JSON's numbers, and also forms such as `+7`, `007` and `.5`.
    pub fn read(text: &str) -> Option<Self> {
        let unsigned = without_sign(text);
        if !unsigned.starts_with(|first: char| first.is_ascii_digit() || first == '.') {
            return None;
        }
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        if !is_digits(whole) || !is_digits(fraction) || whole.len() + fraction.len() == 0 {
            return None;
        }
        let exponent = read_exponent(exponent)?;
        let all = [whole, fraction].concat();
        let leading_zeros = all.len() - all.trim_start_matches('0').len();
        let digits = all.trim_matches('0');
        if digits.is_empty() {
            return Some(Self { is_negative: false, digits: "".into(), magnitude: 0 });
        }
        let magnitude = exponent.saturating_add(whole.len() as i32 - leading_zeros as i32);
        Some(Self { is_negative: text.starts_with('-'), digits: digits.into(), magnitude })
    }

    /// Whether the text is a whole number that `Display` writes in just this way. That is quicker than reading it.
    pub fn is_short_count(text: &str) -> bool {
        matches!(text.as_bytes(), [b'1'..=b'9', ..]) && text.len() <= MAX_ZEROS as usize && is_digits(text)
    }

    pub fn is_zero(&self) -> bool {
        self.digits.is_empty()
    }

    pub fn is_negative(&self) -> bool {
        self.is_negative
    }

    /// From the first one that is not 0 to the last.
    pub fn digits(&self) -> &str {
        &self.digits
    }

    /// How many of the digits stand before the point: 2 for 19.99, and -1 for 0.05.
    pub fn magnitude(&self) -> i32 {
        self.magnitude
    }

    fn sign(&self) -> i8 {
        match self {
            _ if self.is_zero() => 0,
            _ if self.is_negative => -1,
            _ => 1,
        }
    }
}

fn without_sign(text: &str) -> &str {
    text.strip_prefix(['-', '+']).unwrap_or(text)
}

pub(super) fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn read_exponent(text: &str) -> Option<i32> {
    let digits = Some(without_sign(text)).filter(|digits| !digits.is_empty() && is_digits(digits))?;
    let size = digits.parse().unwrap_or(i32::MAX);
    Some(if text.starts_with('-') { -size } else { size })
}

impl Ord for Number {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_size = self.magnitude.cmp(&other.magnitude).then_with(|| self.digits.cmp(&other.digits));
        self.sign().cmp(&other.sign()).then(if self.is_negative { by_size.reverse() } else { by_size })
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Writes JSON, and the same text for equal numbers.
impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = self.digits();
        if digits.is_empty() {
            return f.write_str("0");
        }
        let sign = if self.is_negative { "-" } else { "" };
        let magnitude = i64::from(self.magnitude);
        let trailing_zeros = magnitude - digits.len() as i64;
        let zeros = |count: i64| "0".repeat(count as usize);
        if magnitude < -MAX_ZEROS || trailing_zeros > MAX_ZEROS {
            let (first, rest) = digits.split_at(1);
            let point = if rest.is_empty() { "" } else { "." };
            write!(f, "{sign}{first}{point}{rest}e{}", magnitude - 1)
        } else if magnitude <= 0 {
            write!(f, "{sign}0.{}{digits}", zeros(-magnitude))
        } else if trailing_zeros >= 0 {
            write!(f, "{sign}{digits}{}", zeros(trailing_zeros))
        } else {
            let (whole, fraction) = digits.split_at(magnitude as usize);
            write!(f, "{sign}{whole}.{fraction}")
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_a_number_is_read() {
        for text in ["", "-", ".", "1.2.3", "1e", "e5", "1e+", "--1", " 1", "1,5", "NaN", "0x10", "2026-03-02", "١"] {
            assert_eq!(Number::read(text), None, "{text}");
        }
    }

    #[test]
    fn numbers_beyond_a_double_keep_their_order() {
        let rising = ["-1e99999999999", "-1e400", "-0", "1e-400", "0.1", "0.10000000000000000001", "1e400", "2e400"];
        assert!(rising.map(|text| Number::read(text).unwrap()).is_sorted_by(|left, right| left < right));
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn short_numbers_are_ordered_and_written_as_doubles_read_them(
            [left, right] in prop::array::uniform2("[-+]?[019]{1,4}(\\.[019]{0,4})?([eE][-+]?[0-2]?[0-3])?"),
        ) {
            let double = |text: &str| text.parse::<f64>().unwrap();
            let number = Number::read(&left).unwrap();
            let order = number.cmp(&Number::read(&right).unwrap());
            prop_assert_eq!(Some(order), double(&left).partial_cmp(&double(&right)));
            prop_assert_eq!(double(&number.to_string()), double(&left));
        }
    }
}
