//! Paging for every list except events.

use std::str::FromStr;

use crate::model::{
    error::{Error, Result},
    event::page::ListSize,
};

#[derive(Clone)]
pub struct Paging {
    pub limit: usize,
    pub after: Option<String>,
}

pub struct Listed<T> {
    pub items: Vec<T>,
    pub next: Option<String>,
}

pub fn bad_cursor() -> Error {
    Error::invalid("after", "`after` must be the `next` of an earlier page of this list")
}

impl Paging {
    pub const DEFAULT_LIMIT: usize = 100;
    pub const MAX_LIMIT: usize = 1000;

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
