//! The events that have had no attempt yet: a window on the log, and the hook's position behind it.

use std::collections::{BTreeSet, VecDeque};

use super::Query;
use crate::model::{
    delivery::Waiting,
    event::{Event, page::Page},
    hook::order::Batch,
    ids::EventId,
};

/// A window grows while its events wait for their entities, or for a batch to fill, but not beyond these sizes.
const MAX_EVENTS: usize = 1024;
const MAX_BYTES: usize = Batch::MAX_BYTES;

#[derive(Default)]
pub struct NewEvents {
    window: VecDeque<Waiting>,
    /// The log has been examined up to here.
    cursor: EventId,
    /// No event up to here is ever new again. It is the stored position, which an acknowledgement may have moved.
    floor: EventId,
    /// The newest event id that this hook has been notified of.
    heard: EventId,
    /// The log may continue beyond the cursor, although there was no notification.
    may_be_behind: bool,
    /// The last read found nothing that matches, and did not reach the end.
    is_scanning: bool,
    /// The log has been read since the machine last waited.
    pub is_freshly_read: bool,
    /// Events whose first attempt has no outcome yet.
    in_flight: BTreeSet<EventId>,
    /// No delivery row lies beyond this id, so reading from here on needs no query for rows.
    last_row: EventId,
}

impl NewEvents {
    /// Every matching event up to here has an outcome, or was acknowledged.
    pub fn position(&self) -> EventId {
        let oldest_open = self.in_flight.first().copied().into_iter().chain(self.front().map(|event| event.id)).min();
        oldest_open.map_or(self.cursor, |id| self.cursor.min(id - 1)).max(self.floor)
    }

    pub fn last_row(&self) -> EventId {
        self.last_row
    }

    pub fn heard(&self) -> EventId {
        self.heard
    }

    pub fn front(&self) -> Option<&Event> {
        self.window.front()?.event.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.window.iter()
    }

    pub fn is_full(&self) -> bool {
        self.window.len() >= MAX_EVENTS || self.iter().map(Waiting::bytes).sum::<usize>() >= MAX_BYTES
    }

    pub fn log_goes_on(&self) -> bool {
        self.may_be_behind || self.heard > self.cursor
    }

    /// Whether a batch that could be sent should wait for another read. It must not chase a log that keeps growing.
    pub fn is_worth_adding_to(&self) -> bool {
        !self.is_freshly_read || (self.may_be_behind && !self.is_scanning)
    }

    /// Nothing is in the window, and nothing is known to lie beyond it.
    pub fn is_drained(&self) -> bool {
        self.window.is_empty() && !self.log_goes_on()
    }

    pub fn is_scanning(&self) -> bool {
        self.is_scanning
    }

    pub fn cursor(&self) -> EventId {
        self.cursor
    }

    pub fn log_grew(&mut self, newest: EventId) {
        self.heard = self.heard.max(newest);
    }

    pub fn rows_reach(&mut self, id: EventId) {
        self.last_row = self.last_row.max(id);
    }

    pub fn raise_floor(&mut self, position: EventId) {
        self.floor = self.floor.max(position);
    }

    /// Drops the window, and reads the log again after this id.
    pub fn rewind(&mut self, after: EventId) {
        self.cursor = after.max(self.floor);
        self.may_be_behind = true;
        self.window.clear();
    }

    /// A paused hook may wait for hours, and needs only to know that something waits.
    pub fn keep_only_the_front(&mut self) {
        if let Some(second) = self.window.get(1) {
            self.cursor = second.event_id - 1;
            self.may_be_behind = true;
            self.window.truncate(1);
            self.window.shrink_to_fit();
        }
    }

    pub fn drop_bodies(&mut self) {
        self.keep_only_the_front();
        self.window.iter_mut().flat_map(|waiting| &mut waiting.event).for_each(Event::drop_body);
    }

    pub fn query(&self, max: usize) -> Option<Query> {
        self.log_goes_on().then_some(Query::NewEvents { after: self.cursor, last_row: self.last_row, max })
    }

    pub fn loaded(&mut self, page: Page, waiting: impl FnMut(Event) -> Waiting) {
        self.cursor = page.next;
        self.may_be_behind = page.has_more;
        self.is_scanning = page.has_more && page.events.is_empty();
        self.is_freshly_read = true;
        self.window.extend(page.events.into_iter().map(waiting));
    }

    pub fn started(&mut self, id: EventId) {
        if let Ok(index) = self.window.binary_search_by_key(&id, |waiting| waiting.event_id) {
            self.window.remove(index);
        }
        self.in_flight.insert(id);
    }

    pub fn settled(&mut self, id: EventId) {
        self.in_flight.remove(&id);
        self.rows_reach(id);
    }

    /// Makes an event new again whose attempt is not recorded.
    pub fn put_back(&mut self, id: EventId) {
        if id <= self.cursor {
            self.rewind(self.position());
        }
        self.in_flight.remove(&id);
    }
}
