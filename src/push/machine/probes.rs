//! Chooses the event that a paused hook probes its receiver with.
//!
//! The events that caused the pause may be ones that always fail, and so may any run of waiting events. So probes
//! rotate between three searches: down from the newest event, at varying places in between, and up from the oldest.

use crate::model::{delivery::Waiting, event::page::Span, ids::EventId};

/// A new event restarts the downward search, but only this many times in a row, so that older events get probed too.
const MAX_STARTS_IN_A_ROW: u32 = 2;
/// Its multiples spread evenly between 0 and 1, however few of them are taken.
const GOLDEN_RATIO: f64 = 0.618_033_988_75;

#[derive(Default)]
enum Search {
    #[default]
    NotBegun,
    Asked(Walk),
    Found(Waiting),
    /// No waiting event was found near either end.
    Exhausted,
}

#[derive(Clone, Copy)]
enum Walk {
    Down,
    Up,
    /// Upwards from this id, just once.
    Between(EventId),
}

#[derive(Default)]
pub struct Probes {
    search: Search,
    /// Where the downward and upward searches stand. `None` means at their start.
    below: Option<EventId>,
    above: Option<EventId>,
    newest_found: EventId,
    /// The newest known event when the downward search last restarted.
    heard_at_start: EventId,
    /// The same id, once a probe has been sent since that restart.
    probed_through: EventId,
    starts_in_a_row: u32,
    turns: u32,
    /// Where the next probe should look: at what a replay has added, or beside the event that ended the last pause.
    promising: Option<EventId>,
    /// The oldest event without an attempt that has been used as a probe.
    probed_front: EventId,
}

impl Probes {
    pub fn has_news(&self, heard: EventId) -> bool {
        heard > self.probed_through
    }

    pub fn has_hint(&self) -> bool {
        self.promising.is_some()
    }

    pub fn hint(&mut self, id: EventId) {
        self.promising = Some(id);
    }

    /// `was_front` is true if the probe used the oldest event without an attempt.
    pub fn sent(&mut self, id: EventId, was_front: bool) {
        self.probed_through = self.heard_at_start;
        self.promising = None;
        if was_front {
            self.probed_front = id;
        }
    }

    /// Discards the event that was found, because it may be out of date.
    pub fn search_again(&mut self) {
        self.search = Search::NotBegun;
    }

    pub fn drop_bodies(&mut self) {
        if let Search::Found(Waiting { event: Some(event), .. }) = &mut self.search {
            event.drop_body();
        }
    }

    pub fn is_exhausted(&self) -> bool {
        matches!(self.search, Search::Exhausted)
    }

    pub fn found(&self) -> Option<&Waiting> {
        if let Search::Found(waiting) = &self.search { Some(waiting) } else { None }
    }

    /// A search gives up after skipping many filtered-out events. So the oldest new event, which is known anyway, is
    /// used once in place of an event that has failed before.
    pub fn choose(&self, oldest_untried: Option<Waiting>) -> Option<Waiting> {
        let is_unprobed = oldest_untried.as_ref().is_some_and(|front| front.event_id != self.probed_front);
        let has_failed = |found: &&Waiting| found.delivery.tries > 0;
        self.found().filter(|found| !(is_unprobed && has_failed(found))).cloned().or(oldest_untried)
    }

    /// The span to query, unless the search is over. Events up to `oldest` get no special treatment.
    pub fn next_span(&mut self, oldest: EventId, heard: EventId) -> Option<Span> {
        let walk = match self.search {
            Search::NotBegun => self.choose_walk(oldest, heard),
            Search::Asked(walk) => walk,
            Search::Found(_) | Search::Exhausted => return None,
        };
        self.search = Search::Asked(walk);
        Some(match walk {
            Walk::Down => Span { above: 0, through: self.below.map_or(EventId::MAX, |id| id - 1), descending: true },
            Walk::Up => Span::upwards(self.above.unwrap_or(0), EventId::MAX),
            Walk::Between(above) => Span::upwards(above, EventId::MAX),
        })
    }

    fn choose_walk(&mut self, oldest: EventId, heard: EventId) -> Walk {
        if let Some(id) = self.promising {
            return Walk::Between(id - 1);
        }
        if self.has_news(heard) && self.starts_in_a_row < MAX_STARTS_IN_A_ROW {
            self.starts_in_a_row += 1;
            self.heard_at_start = heard;
            self.below = None;
            return Walk::Down;
        }
        self.starts_in_a_row = 0;
        self.turns += 1;
        let width = (self.newest_found.max(heard) - oldest).max(0) as f64;
        match self.turns % 4 {
            0 => Walk::Up,
            2 => Walk::Down,
            _ => Walk::Between(oldest + (width * (f64::from(self.turns / 2 + 1) * GOLDEN_RATIO).fract()) as EventId),
        }
    }

    /// Ends this search without an event. The next one goes on from where it stands.
    pub fn give_up(&mut self) {
        self.search = Search::Exhausted;
        self.promising = None;
    }

    pub fn loaded(&mut self, id: Option<EventId>, found: Option<Waiting>) {
        let Search::Asked(walk) = self.search else { return };
        self.newest_found = self.newest_found.max(id.unwrap_or(0));
        let was_at_start = match walk {
            Walk::Down => std::mem::replace(&mut self.below, id).is_none(),
            Walk::Up => std::mem::replace(&mut self.above, id).is_none(),
            Walk::Between(_) => false,
        };
        self.search = match found {
            Some(waiting) => Search::Found(waiting),
            None if was_at_start || id.is_some() => Search::Exhausted,
            None if matches!(walk, Walk::Up) => Search::Asked(Walk::Up),
            None => Search::Asked(Walk::Down),
        };
        if self.is_exhausted() {
            self.promising = None;
        }
    }
}
