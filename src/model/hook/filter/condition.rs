//! The condition that a filter puts on the value at one JSON Pointer.

use std::{cmp::Ordering, ops::Range};

use serde_json::{Number, Value, value::RawValue};

use crate::model::error::quoted;

const OPERATORS: &str = "prefix, suffix, exists, not, gt, gte, lt and lte";

/// The parts of a JSON value that a condition can test.
#[derive(Debug, PartialEq)]
pub enum Found {
    Null,
    Bool(bool),
    Number(Number),
    Text(Box<str>),
    List(Box<[Found]>),
    Object,
}

impl Found {
    /// Stored data has been checked, so each of these parses succeeds.
    pub fn parse(json: &str) -> Self {
        match json.as_bytes().first() {
            Some(b'{') => Self::Object,
            Some(b'[') => {
                let elements: Vec<&RawValue> = serde_json::from_str(json).unwrap_or_default();
                Self::List(elements.iter().map(|element| Self::parse(element.get())).collect())
            }
            _ => Self::scalar(serde_json::from_str(json).unwrap_or_default()),
        }
    }

    /// Treats several values as one array. Values that are arrays contribute their elements.
    pub fn parse_all(values: &[&str]) -> Self {
        if let [only] = values {
            return Self::parse(only);
        }
        let mut all = Vec::with_capacity(values.len());
        for value in values {
            match Self::parse(value) {
                Self::List(elements) => all.extend(elements),
                other => all.push(other),
            }
        }
        Self::List(all.into())
    }

    fn scalar(value: Value) -> Self {
        match value {
            Value::Bool(truth) => Self::Bool(truth),
            Value::Number(number) => Self::Number(number),
            Value::String(text) => Self::Text(text.into()),
            _ => Self::Null,
        }
    }

    fn compare(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Number(left), Self::Number(right)) => compare_numbers(left, right),
            (Self::Text(left), Self::Text(right)) => Some(left.cmp(right)),
            _ => None,
        }
    }
}

/// Integers compare exactly: as doubles, 9007199254740993 would equal its neighbour.
fn compare_numbers(left: &Number, right: &Number) -> Option<Ordering> {
    match (left.as_i128(), right.as_i128()) {
        (Some(left), Some(right)) => Some(left.cmp(&right)),
        _ => left.as_f64()?.partial_cmp(&right.as_f64()?),
    }
}

/// The strings and numbers to match exactly. They are compact and sorted, since a list of customer ids may be very
/// long.
#[derive(Debug)]
pub struct ExactValues {
    all_text: String,
    texts: Box<[Range<u32>]>,
    /// Sorted by their value as doubles.
    numbers: Box<[Number]>,
}

impl ExactValues {
    fn of(values: &[&Value]) -> Self {
        let mut sorted: Vec<&str> = values.iter().filter_map(|value| value.as_str()).collect();
        sorted.sort_unstable();
        sorted.dedup();
        let mut end = 0;
        let place = |text: &&str| {
            let start = end;
            end += text.len() as u32;
            start..end
        };
        let mut numbers: Vec<Number> = values.iter().filter_map(|value| value.as_number().cloned()).collect();
        numbers.sort_by(|left, right| left.as_f64().partial_cmp(&right.as_f64()).unwrap_or(Ordering::Equal));
        numbers.dedup();
        Self { all_text: sorted.concat(), texts: sorted.iter().map(place).collect(), numbers: numbers.into() }
    }

    pub fn texts(&self) -> impl ExactSizeIterator<Item = &str> {
        self.texts.iter().map(|place| &self.all_text[place.start as usize..place.end as usize])
    }

    pub fn numbers(&self) -> &[Number] {
        &self.numbers
    }

    fn contains(&self, found: &Found) -> bool {
        match found {
            Found::Text(text) => {
                let order = |place: &Range<u32>| self.all_text[place.start as usize..place.end as usize].cmp(text);
                self.texts.binary_search_by(order).is_ok()
            }
            Found::Number(number) => {
                let from_here = &self.numbers[self.numbers.partition_point(|other| other.as_f64() < number.as_f64())..];
                let mut alike = from_here.iter().take_while(|other| other.as_f64() == number.as_f64());
                alike.any(|other| compare_numbers(other, number) == Some(Ordering::Equal))
            }
            _ => false,
        }
    }
}

#[derive(Debug)]
pub enum Condition {
    Equals(Found),
    OneOf(Box<ExactValues>),
    Prefix(Box<str>),
    Suffix(Box<str>),
    Exists(bool),
    /// Holds if comparing the value with the bound gives either of the two orderings.
    Compares(Found, [Ordering; 2]),
    Not(Box<Condition>),
    AnyOf(Box<[Condition]>),
    AllOf(Box<[Condition]>),
}

impl Condition {
    pub fn parse(written: &Value) -> Result<Self, String> {
        match written {
            Value::Array(list) if list.is_empty() => Err("an empty list matches nothing; give an alternative".into()),
            Value::Array(list) if list.iter().any(Value::is_array) => Err("alternatives cannot be lists".into()),
            Value::Array(list) => {
                let (exact, others): (Vec<_>, Vec<_>) =
                    list.iter().partition(|item| item.is_string() || item.is_number());
                let exact = (!exact.is_empty()).then(|| Ok(Self::OneOf(ExactValues::of(&exact).into())));
                exact.into_iter().chain(others.into_iter().map(Self::parse)).collect::<Result<_, _>>().map(Self::AnyOf)
            }
            Value::Object(operators) if operators.is_empty() => Err(format!("{{}} needs one of {OPERATORS}")),
            Value::Object(operators) => operators.iter().map(Self::operator).collect::<Result<_, _>>().map(Self::AllOf),
            value => Ok(Self::Equals(Found::scalar(value.clone()))),
        }
    }

    fn operator((name, operand): (&String, &Value)) -> Result<Self, String> {
        use Ordering::{Equal, Greater, Less};
        let compares = |ways| match operand {
            Value::Number(_) | Value::String(_) => Ok(Self::Compares(Found::scalar(operand.clone()), ways)),
            _ => Err(format!("`{name}` takes a number or a string")),
        };
        let text = || operand.as_str().map(Box::from).ok_or(format!("`{name}` takes a string"));
        match name.as_str() {
            "prefix" => text().map(Self::Prefix),
            "suffix" => text().map(Self::Suffix),
            "exists" => operand.as_bool().map(Self::Exists).ok_or("`exists` takes true or false".into()),
            "not" => Self::parse(operand).map(|inner| Self::Not(Box::new(inner))),
            "gt" => compares([Greater, Greater]),
            "gte" => compares([Greater, Equal]),
            "lt" => compares([Less, Less]),
            "lte" => compares([Less, Equal]),
            _ => Err(format!("{} is not a condition; there are {OPERATORS}", quoted(name))),
        }
    }

    pub fn holds(&self, found: Option<&Found>) -> bool {
        match (self, found) {
            (Self::AnyOf(conditions), _) => conditions.iter().any(|condition| condition.holds(found)),
            (Self::Exists(wanted), _) => found.is_some() == *wanted,
            (Self::Not(condition), _) => !condition.holds(found),
            // The bounds of a range must hold for one and the same element.
            (Self::AllOf(conditions), Some(Found::List(elements))) => {
                let (whole, each): (Vec<_>, Vec<_>) =
                    conditions.iter().partition(|condition| matches!(condition, Self::Exists(_) | Self::Not(_)));
                let fits = |element| each.iter().all(|condition| condition.holds(Some(element)));
                whole.iter().all(|condition| condition.holds(found)) && (each.is_empty() || elements.iter().any(fits))
            }
            (Self::AllOf(conditions), _) => conditions.iter().all(|condition| condition.holds(found)),
            (_, None) => false,
            (_, Some(Found::List(elements))) => elements.iter().any(|element| self.holds(Some(element))),
            (Self::Equals(wanted), Some(value)) => value == wanted || value.compare(wanted) == Some(Ordering::Equal),
            (Self::OneOf(values), Some(value)) => values.contains(value),
            (Self::Prefix(prefix), Some(value)) => matches!(value, Found::Text(text) if text.starts_with(&**prefix)),
            (Self::Suffix(suffix), Some(value)) => matches!(value, Found::Text(text) if text.ends_with(&**suffix)),
            (Self::Compares(bound, ways), Some(value)) => value.compare(bound).is_some_and(|way| ways.contains(&way)),
        }
    }
}
