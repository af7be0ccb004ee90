//! Paging for every list except events.

use std::str::FromStr;

use serde::{Deserialize, Deserializer};
use utoipa::IntoParams;

use crate::model::{
    error::{Error, Result},
    event::page::ListSize,
    parse::query::{number, text_with},
};

#[derive(Clone, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// The most items on a page.
    #[serde(default = "Paging::default_limit", deserialize_with = "Paging::read_limit")]
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: usize,
    /// The `next` of the page before.
    pub after: Option<String>,
}

pub struct Listed<T> {
    pub items: Vec<T>,
    pub next: Option<String>,
}

pub fn bad_cursor() -> Error {
    Error::invalid("after", "`after` must be the `next` of an earlier page of this list")
        .in_console("this list has no such page")
}

impl Paging {
    pub const MAX_LIMIT: usize = 1000;

    pub fn default_limit() -> usize {
        100
    }

    pub fn read_limit<'de, D: Deserializer<'de>>(value: D) -> Result<usize, D::Error> {
        text_with(value, number(1..=Self::MAX_LIMIT))
    }

    pub fn after<T: FromStr + Default>(&self) -> Result<T> {
        self.after.as_deref().map_or(Ok(T::default()), |after| after.parse().map_err(|_| bad_cursor()))
    }

    pub fn size(&self) -> ListSize {
        ListSize { items: self.limit }
    }

    /// `items` has one more than the limit if more follow.
    pub fn cut<T, C: ToString>(&self, mut items: Vec<T>, cursor: impl Fn(&T) -> C) -> Listed<T> {
        let has_more = items.len() > self.limit;
        items.truncate(self.limit);
        Listed::new(items, has_more, cursor)
    }
}

impl<T> Listed<T> {
    pub fn new<C: ToString>(items: Vec<T>, has_more: bool, cursor: impl Fn(&T) -> C) -> Self {
        Self { next: items.last().filter(|_| has_more).map(|last| cursor(last).to_string()), items }
    }

    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Listed<U> {
        Listed { items: self.items.into_iter().map(convert).collect(), next: self.next }
    }
}
