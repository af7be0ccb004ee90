//! Which event a paused hook probes with.
//!
//! The events that caused the pause may be ones that always fail, so no event is probed twice before all have been.
//! One walk goes down from the newest and another up from the oldest; bad events at either end stop only one of them.

use crate::model::{delivery::Waiting, ids::EventId, page::Span};

/// New events send the downward walk back to its start, but not every time, or the older ones would never get a turn.
const MOST_STARTS_IN_A_ROW: u32 = 2;

#[derive(Default)]
enum Search {
    #[default]
    NotBegun,
    /// The database was asked for the first event in this span.
    Asked(Span),
    Found(Waiting),
    /// Neither end has one within a page's reach.
    Exhausted,
}

#[derive(Default)]
pub struct Probes {
    search: Search,
    /// Where the walks stand; `None` is at their start.
    below: Option<EventId>,
    above: Option<EventId>,
    /// The newest event that had been heard of when the downward walk last started over.
    heard_at_start: EventId,
    /// The same, once a probe has gone out since.
    probed_through: EventId,
    starts_in_a_row: u32,
    walked: u32,
    is_upwards: bool,
}

impl Probes {
    pub fn has_news(&self, heard: EventId) -> bool {
        heard > self.probed_through
    }

    pub fn sent(&mut self) {
        self.probed_through = self.heard_at_start;
    }

    /// What was found may be out of date.
    pub fn search_again(&mut self) {
        self.search = Search::NotBegun;
    }

    pub fn is_exhausted(&self) -> bool {
        matches!(self.search, Search::Exhausted)
    }

    pub fn found(&self) -> Option<&Waiting> {
        if let Search::Found(waiting) = &self.search { Some(waiting) } else { None }
    }

    /// The span to ask the database for, unless the search is over.
    pub fn next_span(&mut self, heard: EventId) -> Option<Span> {
        match self.search {
            Search::NotBegun => self.choose_walk(heard),
            Search::Asked(_) => {}
            Search::Found(_) | Search::Exhausted => return None,
        }
        let span = if self.is_upwards {
            Span::upwards(self.above.unwrap_or(0), EventId::MAX)
        } else {
            Span { above: 0, through: self.below.map_or(EventId::MAX, |id| id - 1), descending: true }
        };
        self.search = Search::Asked(span);
        Some(span)
    }

    fn choose_walk(&mut self, heard: EventId) {
        if self.has_news(heard) && self.starts_in_a_row < MOST_STARTS_IN_A_ROW {
            self.starts_in_a_row += 1;
            self.heard_at_start = heard;
            self.below = None;
            self.is_upwards = false;
        } else {
            self.starts_in_a_row = 0;
            self.walked += 1;
            self.is_upwards = self.walked.is_multiple_of(2);
        }
    }

    pub fn loaded(&mut self, found: Option<Waiting>) {
        let Search::Asked(span) = self.search else { return };
        let place = if span.descending { &mut self.below } else { &mut self.above };
        let was_at_start = place.is_none();
        *place = found.as_ref().map(|waiting| waiting.event_id);
        match found {
            Some(waiting) => self.search = Search::Found(waiting),
            None if was_at_start => self.search = Search::Exhausted,
            // The walk has reached its end, and starts over.
            None => {}
        }
    }
}
