//! The filter `format`. It writes numbers itself, since MiniJinja would make doubles of them.

use minijinja::{
    Error, State, Value, filters as builtin,
    value::{Rest, ValueKind, ValueOrKwargs},
};
use num_rational::BigRational;
use num_traits::{Signed, Zero};

use super::{
    data,
    error::failure,
    number::{self, Exact, MAX_MAGNITUDE, number_in},
    output::{self, BoundedText, Marking},
};

const DEFAULT_PRECISION: usize = 6;
/// `%g` writes a number with a lower exponent than this in the way of `%e`.
const LEAST_PLAIN_EXPONENT: i32 = -4;
const FUEL_PER_PLACE: u64 = 4;
pub const BAD_PLACE: &str = "the pattern of `format` has a bad `%`; write it like %s, %d, %.2f or %%";

pub fn has_bad_place(pattern: &str) -> bool {
    let mut rest = pattern;
    while let Some((_, after)) = rest.split_once('%') {
        match after.strip_prefix('%').or_else(|| Place::read(after).map(|(_, later)| later)) {
            Some(later) => rest = later,
            None => return true,
        }
    }
    false
}

pub fn format(state: &mut State, pattern: &str, arguments: Rest<ValueOrKwargs>) -> Result<String, Error> {
    let arguments = arguments.into_values();
    let mut unused = arguments.iter().cloned();
    let mut output = BoundedText::default();
    let mut rest = pattern;
    while let Some((before, after)) = rest.split_once('%') {
        state.consume_fuel(FUEL_PER_PLACE)?;
        output.push(before)?;
        if let Some(after) = after.strip_prefix('%') {
            output.push("%")?;
            rest = after;
            continue;
        }
        let place;
        (place, rest) = Place::read(after).ok_or_else(|| failure(BAD_PLACE))?;
        let argument = match place.name {
            Some(name) => {
                arguments.first().map(|all| data::member(all, &name.into())).filter(|one| !one.is_undefined())
            }
            None => unused.next(),
        };
        let argument = argument.ok_or_else(|| failure("`format` lacks an argument for one of its places"))?;
        output.push(&place.fill(state, argument)?)?;
    }
    output.push(rest)?;
    Ok(output.written)
}

/// A place in a pattern, such as `%(total)08.2f`.
struct Place<'a> {
    name: Option<&'a str>,
    /// All that follows the name.
    written: &'a str,
    flags: &'a str,
    width: usize,
    precision: Option<usize>,
    conversion: char,
}

/// Splits off the characters at the start that are among these.
fn leading<'a>(text: &'a str, characters: &str) -> (&'a str, &'a str) {
    text.split_at(text.find(|character| !characters.contains(character)).unwrap_or(text.len()))
}

impl<'a> Place<'a> {
    /// Reads what follows a `%`, and returns the rest too.
    fn read(text: &'a str) -> Option<(Self, &'a str)> {
        const DIGITS: &str = "0123456789";
        let (name, start) = match text.strip_prefix('(') {
            Some(named) => named.split_once(')').map(|(name, rest)| (Some(name), rest))?,
            None => (None, text),
        };
        let (flags, rest) = leading(start, "#0- +");
        let (width, rest) = leading(rest, DIGITS);
        let (precision, rest) = rest.strip_prefix('.').map_or(("", rest), |rest| leading(rest, DIGITS));
        let rest = rest.strip_prefix(['h', 'l', 'L']).unwrap_or(rest);
        let conversion = rest.chars().next().filter(|letter| "diefgEFGoxXcs".contains(*letter))?;
        let (written, rest) = start.split_at(start.len() - rest.len() + 1);
        let count = |digits: &str| (!digits.is_empty()).then(|| digits.parse().unwrap_or(usize::MAX));
        Some((
            Self { name, written, flags, width: count(width).unwrap_or(0), precision: count(precision), conversion },
            rest,
        ))
    }

    fn fill(&self, state: &mut State, argument: Value) -> Result<String, Error> {
        let argument = match self.conversion {
            's' => output::text(&argument, Marking::Off)?.into(),
            'c' if argument.kind() == ValueKind::String => argument,
            'o' | 'x' | 'X' | 'c' => number::as_key(
                number_in(&argument).map_or(argument, |number| number::ExactNumber::value(number.to_string())),
            ),
            _ => return self.fill_with_decimal(state, &argument),
        };
        let filled = builtin::format(state, &format!("%{}", self.written).into(), Rest(vec![argument.into()]))?;
        Ok(filled.to_string())
    }

    fn fill_with_decimal(&self, state: &State, argument: &Value) -> Result<String, Error> {
        let precision = self.precision.unwrap_or(DEFAULT_PRECISION);
        if precision > MAX_MAGNITUDE as usize {
            return Err(failure(format!("`format` takes {MAX_MAGNITUDE} places at most")));
        }
        if self.width > output::MAX_BYTES {
            return Err(failure(output::TOO_LARGE));
        }
        let ratio = Exact::read(state, argument, "format")?.ratio;
        state.consume_fuel(precision as u64)?;
        let size = ratio.abs();
        let precision = precision as i32;
        let digits = match self.conversion.to_ascii_lowercase() {
            'f' => self.fixed(&size, precision),
            'e' => self.scientific(&size, precision),
            'g' => self.general(&size, precision.max(1)),
            _ if size.is_integer() => size.numer().to_string(),
            _ => return Err(failure("`%d` needs a whole number; use `round` or `int` first, or write `%.2f`")),
        };
        let digits = if self.conversion.is_ascii_uppercase() { digits.to_uppercase() } else { digits };
        // What rounds to zero has no sign.
        let is_negative = ratio.is_negative() && digits.contains(|digit| matches!(digit, '1'..='9'));
        Ok(self.padded(is_negative, &digits))
    }

    fn fixed(&self, size: &BigRational, places: i32) -> String {
        let digits = number::nearest(&number::shifted(size, places)).to_string();
        let digits = format!("{digits:0>width$}", width = places as usize + 1);
        let (whole, fraction) = digits.split_at(digits.len() - places as usize);
        let fraction = if self.drops_zeros() { fraction.trim_end_matches('0') } else { fraction };
        if fraction.is_empty() && !self.flags.contains('#') { whole.into() } else { format!("{whole}.{fraction}") }
    }

    fn drops_zeros(&self) -> bool {
        self.conversion.eq_ignore_ascii_case(&'g') && !self.flags.contains('#')
    }

    fn scientific(&self, size: &BigRational, places: i32) -> String {
        let exponent = rounded_exponent(size, places + 1);
        format!("{}e{exponent:+03}", self.fixed(&number::shifted(size, -exponent), places))
    }

    fn general(&self, size: &BigRational, digits: i32) -> String {
        match rounded_exponent(size, digits) {
            exponent if (LEAST_PLAIN_EXPONENT..digits).contains(&exponent) => self.fixed(size, digits - 1 - exponent),
            _ => self.scientific(size, digits - 1),
        }
    }

    fn padded(&self, is_negative: bool, digits: &str) -> String {
        let sign = match is_negative {
            true => "-",
            false => ["+", " "].into_iter().find(|sign| self.flags.contains(sign)).unwrap_or_default(),
        };
        let missing = self.width.saturating_sub(sign.len() + digits.len());
        match self.flags {
            flags if flags.contains('-') => [sign, digits, &" ".repeat(missing)].concat(),
            flags if flags.contains('0') => [sign, &"0".repeat(missing), digits].concat(),
            _ => [&" ".repeat(missing), sign, digits].concat(),
        }
    }
}

/// The exponent that a number has once it is rounded to so many digits: 2 for 99.99 and three digits.
fn rounded_exponent(size: &BigRational, digits: i32) -> i32 {
    if size.is_zero() {
        return 0;
    }
    let places = digits - number::magnitude(size);
    number::nearest(&number::shifted(size, places)).to_string().len() as i32 - places - 1
}
