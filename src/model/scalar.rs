//! How filters and templates compare numbers and texts. A text that holds a number or a time is compared by its value.

use std::cmp::Ordering;

use chrono::{DateTime, Utc};

use super::{
    number::Number,
    time::{read_date_time, starts_with_year},
};

/// What a text holds, besides its characters. It is displayed in the usual form, which is the same for all ways to
/// write one number, or one time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, derive_more::Display)]
pub enum Quantity {
    Number(Number),
    #[display("{}", _0.to_rfc3339())]
    Time(DateTime<Utc>),
}

impl Quantity {
    pub fn in_text(text: &str) -> Option<Self> {
        if starts_with_year(text) {
            return read_date_time(text).ok().map(Self::Time);
        }
        Number::read(text).map(Self::Number)
    }
}

#[derive(Debug)]
pub enum Scalar {
    Number(Number),
    Text { text: Box<str>, quantity: Option<Box<Quantity>> },
}

impl Scalar {
    pub fn of_text(text: impl Into<Box<str>>) -> Self {
        let text = text.into();
        Self::Text { quantity: Quantity::in_text(&text).map(Box::new), text }
    }

    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Number(_) => None,
            Self::Text { text, .. } => Some(text),
        }
    }

    /// Also if it is written as text.
    pub fn number(&self) -> Option<&Number> {
        match self {
            Self::Number(number) => Some(number),
            Self::Text { quantity, .. } => match quantity.as_deref()? {
                Quantity::Number(number) => Some(number),
                Quantity::Time(_) => None,
            },
        }
    }

    pub fn time(&self) -> Option<DateTime<Utc>> {
        let Self::Text { quantity, .. } = self else { return None };
        match quantity.as_deref()? {
            Quantity::Time(time) => Some(*time),
            Quantity::Number(_) => None,
        }
    }

    pub fn usual_form(&self) -> Option<String> {
        match self {
            Self::Number(number) => Some(number.to_string()),
            Self::Text { quantity, .. } => quantity.as_ref().map(ToString::to_string),
        }
    }

    /// Whether it is a text that holds neither a number nor a time.
    pub fn is_plain_text(&self) -> bool {
        matches!(self, Self::Text { quantity: None, .. })
    }

    /// Two texts that hold the same number may be different ids or versions, as `007` and `7` are, or `1.10` and `1.1`.
    pub fn equals(&self, other: &Self) -> bool {
        match self.text().zip(other.text()) {
            Some((left, right)) => left == right || self.time().is_some_and(|time| other.time() == Some(time)),
            None => self.number() == other.number(),
        }
    }

    /// `None` if they are of different kinds, such as a number and a word.
    pub fn order(&self, other: &Self) -> Option<Ordering> {
        if let Some((left, right)) = self.number().zip(other.number()) {
            return Some(left.cmp(right));
        }
        if let Some((left, right)) = self.start().zip(other.start()) {
            return Some(left.cmp(&right));
        }
        let (left, right) = self.text().zip(other.text())?;
        // Times without an offset name no instant, but their texts sort by the calendar, also beside a date.
        let are_dates = starts_with_year(left) && starts_with_year(right) && !self.is_instant() && !other.is_instant();
        (are_dates || (self.is_plain_text() && other.is_plain_text())).then(|| left.cmp(right))
    }

    /// Whether it is a time of day with an offset, and not just a date.
    pub fn is_instant(&self) -> bool {
        self.time().is_some() && self.text().is_some_and(|text| text.contains(':'))
    }

    /// Like `time`, and a month such as `2026-03` counts as its first day.
    fn start(&self) -> Option<DateTime<Utc>> {
        let month = self.text().filter(|text| text.len() == "2026-03".len() && starts_with_year(text));
        self.time().or_else(|| read_date_time(&format!("{}-01", month?)).ok())
    }
}
