//! The three ways in which a delivery is retried: when it is due, early, or as the first in an ordered hook's queue.

use std::collections::{BTreeSet, VecDeque};

use crate::model::{
    delivery::Waiting,
    event::Event,
    ids::{EventId, IdRange},
    time::Timestamp,
};

/// After this many early attempts have failed, another success is needed before any more are made.
const EARLY_ALLOWANCE: usize = 20;

/// When the database is next worth asking for retries that are due.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum NextDue {
    #[default]
    Unknown,
    On(Timestamp),
    /// All the rows that a query would return are in flight or not yet recorded.
    AfterReceipt,
    Never,
}

#[derive(Default)]
pub struct DueRetries {
    pub queue: VecDeque<Waiting>,
    next: NextDue,
    asked_on: Timestamp,
    /// Rows that are due were left out, because an event without a row may have to go before them.
    pub has_deferred: bool,
}

impl DueRetries {
    /// When to query next. `None` while a query would find nothing.
    pub fn ask_on(&self) -> Option<Timestamp> {
        match self.next {
            _ if !self.queue.is_empty() => None,
            NextDue::Unknown => Some(Timestamp(0)),
            NextDue::On(time) => Some(time),
            NextDue::AfterReceipt | NextDue::Never => None,
        }
    }

    pub fn drop_bodies(&mut self) {
        if self.queue.len() > 1 {
            self.next = NextDue::Unknown;
        }
        drop_bodies(&mut self.queue);
    }

    pub fn ask_again(&mut self) {
        self.next = NextDue::Unknown;
    }

    pub fn asking(&mut self, now: Timestamp) {
        self.asked_on = now;
    }

    pub fn is_drained(&self) -> bool {
        self.queue.is_empty() && self.next != NextDue::AfterReceipt
    }

    pub fn loaded(&mut self, due: Vec<Waiting>, next_due_on: Option<Timestamp>) {
        self.next = match next_due_on {
            Some(time) if due.is_empty() && time <= self.asked_on => NextDue::AfterReceipt,
            Some(time) => NextDue::On(time),
            None => NextDue::Never,
        };
        self.queue = due.into();
    }

    /// Notes that a delivery was recorded, with the time of its next retry if it has one.
    pub fn recorded(&mut self, due_on: Option<Timestamp>) {
        self.next = match (self.next, due_on) {
            (NextDue::AfterReceipt, _) => NextDue::Unknown,
            (NextDue::On(known), Some(time)) => NextDue::On(known.min(time)),
            (NextDue::Never, Some(time)) => NextDue::On(time),
            (next, _) => next,
        };
    }
}

/// Goes through a range of retrying deliveries, and gives each one extra attempt before it is due.
pub struct EarlyRetries {
    /// The part of the range that is left.
    pub range: Option<IdRange>,
    pub queue: VecDeque<Waiting>,
    allowance: usize,
}

impl EarlyRetries {
    pub fn new(range: Option<IdRange>) -> Self {
        Self { range, queue: VecDeque::new(), allowance: EARLY_ALLOWANCE }
    }

    pub fn add(&mut self, range: IdRange) {
        self.range = range.non_empty().map(|range| range.joined(self.range)).or(self.range);
        self.queue.clear();
    }

    /// Allows more early attempts, because the receiver has accepted an event.
    pub fn renew(&mut self, max_concurrency: usize) {
        self.allowance = EARLY_ALLOWANCE.max(max_concurrency);
    }

    pub fn may_go_on(&self) -> bool {
        self.range.is_some() && self.allowance > 0
    }

    pub fn includes(&self, id: EventId) -> bool {
        self.may_go_on() && self.range.is_some_and(|range| range.contains(id))
    }

    /// The part to read next. It ends before a failure that is not yet recorded, whose row the read would miss.
    pub fn next_to_read(&self, unrecorded_failures: &BTreeSet<EventId>) -> Option<IdRange> {
        let range = self.range.filter(|_| self.may_go_on() && self.queue.is_empty())?;
        let first_unrecorded = unrecorded_failures.range(range.above + 1..).next();
        IdRange { through: first_unrecorded.map_or(range.through, |id| range.through.min(id - 1)), ..range }.non_empty()
    }

    pub fn started(&mut self, id: EventId) {
        self.allowance = self.allowance.saturating_sub(1);
        self.skip_through(id);
    }

    pub fn skip_through(&mut self, id: EventId) {
        self.range = self.range.and_then(|range| IdRange { above: range.above.max(id), ..range }.non_empty());
    }
}

/// The retrying deliveries of an ordered hook, oldest first. Each holds back all later events.
#[derive(Default)]
pub struct OrderedQueue {
    rows: VecDeque<Waiting>,
    /// The database has no such deliveries.
    is_known_empty: bool,
    asked_on: Timestamp,
}

impl OrderedQueue {
    pub fn asking(&mut self, now: Timestamp) {
        self.asked_on = now;
    }

    /// A lease that was running when its row was read may have been renewed since.
    pub fn forget_if_a_lease_has_ended(&mut self, now: Timestamp) {
        if self.rows.iter().any(|row| row.delivery.is_leased(self.asked_on) && !row.delivery.is_leased(now)) {
            *self = Self::default();
        }
    }

    pub fn needs_loading(&self) -> bool {
        self.rows.is_empty() && !self.is_known_empty
    }

    pub fn loaded(&mut self, rows: Vec<Waiting>) {
        self.is_known_empty = rows.is_empty();
        self.rows = rows.into();
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.rows.iter()
    }

    pub fn head(&self) -> Option<&Waiting> {
        self.rows.front()
    }

    pub fn drop_bodies(&mut self) {
        drop_bodies(&mut self.rows);
    }

    /// Removes a delivery that will not be retried again.
    pub fn remove(&mut self, id: EventId) {
        self.rows.retain(|row| row.event_id != id);
    }
}

/// Keeps only the first delivery, without its event's body. The queue is read again before that one is sent.
pub fn drop_bodies(queue: &mut VecDeque<Waiting>) {
    queue.truncate(1);
    queue.shrink_to_fit();
    queue.iter_mut().flat_map(|waiting| &mut waiting.event).for_each(Event::drop_body);
}
