//! Svix's lists. The iterator is the last item's id, and `-ID` asks for the items before that one.

use std::{fmt::Display, str::FromStr};

use serde::Serialize;

use super::{
    call::Call,
    reply::{CallResult, Reply},
};
use crate::model::{error::Result, parse::query::either};

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 250;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}

impl Order {
    /// The `order` of the query string, or else this one.
    pub fn unless_given(self, call: &Call) -> Result<Self> {
        let is_descending = call.query_with("order", either("ascending", "descending"))?;
        Ok(is_descending.map_or(self, |is_descending| if is_descending { Self::Descending } else { Self::Ascending }))
    }
}

#[derive(Clone)]
pub struct Cursor<Id> {
    pub limit: usize,
    /// Reading starts beyond this id.
    pub start: Option<Id>,
    /// The direction to read in, which is against the list's order when going back.
    pub reads_downwards: bool,
    is_going_back: bool,
}

/// The items in the order in which they were read. There are more than the limit if the list goes on.
pub struct Found<T, Id> {
    pub items: Vec<(Id, T)>,
    /// Where to go on, if reading stopped early because few items met the conditions.
    pub stopped_at: Option<Id>,
}

impl<T, Id> FromIterator<(Id, T)> for Found<T, Id> {
    fn from_iter<I: IntoIterator<Item = (Id, T)>>(items: I) -> Self {
        Self { items: items.into_iter().collect(), stopped_at: None }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct List<T> {
    data: Vec<T>,
    iterator: Option<String>,
    prev_iterator: Option<String>,
    done: bool,
}

impl<Id: FromStr<Err: Display> + Display + Ord> Cursor<Id> {
    pub fn of(call: &Call, order: Order) -> Result<Self> {
        let limit = call.query_with("limit", |text| {
            let limit = text.parse().ok().filter(|limit| (1..=MAX_LIMIT).contains(limit));
            limit.ok_or(format!("`limit` must be a number from 1 to {MAX_LIMIT}"))
        })?;
        let iterator = call.query_with("iterator", |text| match text.strip_prefix('-') {
            _ if text.is_empty() => Ok((None, false)),
            Some(id) => id.parse().map(|id| (Some(id), true)),
            None => text.parse().map(|id| (Some(id), false)),
        })?;
        let (start, is_going_back) = iterator.unwrap_or((None, false));
        let reads_downwards = (order == Order::Descending) != is_going_back;
        Ok(Self { limit: limit.unwrap_or(DEFAULT_LIMIT), start, reads_downwards, is_going_back })
    }

    /// Leaves the items that lie beyond the start, in the order of reading.
    pub fn arrange<T>(&self, items: &mut Vec<(Id, T)>) {
        if let Some(start) = &self.start {
            items.retain(|(id, _)| if self.reads_downwards { id < start } else { id > start });
        }
        items.sort_by(|(left, _), (right, _)| if self.reads_downwards { right.cmp(left) } else { left.cmp(right) });
    }

    pub fn reply<T: Serialize>(&self, Found { mut items, stopped_at }: Found<T, Id>) -> CallResult {
        let has_more = items.len() > self.limit;
        items.truncate(self.limit);
        let stopped_at = stopped_at.filter(|_| !has_more);
        let mut first = items.first().map(|(id, _)| id.to_string());
        let mut last = stopped_at.as_ref().or(items.last().map(|(id, _)| id)).map(Id::to_string);
        if self.is_going_back {
            items.reverse();
            std::mem::swap(&mut first, &mut last);
        }
        Reply::ok(List {
            data: items.into_iter().map(|(_, item)| item).collect(),
            iterator: last,
            prev_iterator: first.map(|id| format!("-{id}")),
            done: !has_more && stopped_at.is_none(),
        })
    }
}
