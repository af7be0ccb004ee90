//! Which events a reader asks for, and the page it gets.

use super::{
    Event,
    pattern::{Pattern, any_matches},
    version::ReaderVersions,
};
use crate::model::{
    ids::{EventId, LogKey, OrgKey},
    time::Timestamp,
};

/// One org's events, or with `org: None` the whole log: a top-level org and all its sub-orgs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Feed {
    pub log: LogKey,
    pub org: Option<OrgKey>,
}

impl Feed {
    pub fn of(log: LogKey, org: OrgKey, include_suborgs: bool) -> Self {
        let whole_log = include_suborgs && log.0 == org.0;
        Self { log, org: (!whole_log).then_some(org) }
    }

    pub fn carries(&self, org: OrgKey) -> bool {
        self.org.is_none_or(|own| own == org)
    }
}

/// Selects events by whether they have expired at a given time.
#[derive(Clone, Copy, Debug)]
pub enum Liveness {
    LiveAt(Timestamp),
    ExpiredAt(Timestamp),
    Any,
}

#[derive(Clone, Debug)]
pub struct Selection {
    pub feed: Feed,
    /// Empty selects every type.
    pub types: Vec<Pattern>,
    pub source: Option<String>,
    pub entity: Option<String>,
    pub life: Liveness,
    pub versions: ReaderVersions,
}

impl Selection {
    pub fn all(feed: Feed, life: Liveness) -> Self {
        Self { feed, types: Vec::new(), source: None, entity: None, life, versions: ReaderVersions::default() }
    }

    /// Checks every condition except `life`.
    pub fn matches(&self, event: &Event) -> bool {
        self.feed.carries(event.org)
            && (self.types.is_empty() || any_matches(&self.types, event.type_name()))
            && (self.source.is_none() || self.source == event.source())
            && (self.entity.is_none() || self.entity == event.entity_text())
    }
}

/// A range of event ids, from `above` (exclusive) to `through` (inclusive), and the direction to read it in.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub above: EventId,
    pub through: EventId,
    pub descending: bool,
}

impl Span {
    pub fn upwards(above: EventId, through: EventId) -> Self {
        Self { above, through, descending: false }
    }

    pub fn is_empty(self) -> bool {
        self.above >= self.through
    }

    /// The rest of the span, after `id` has been examined.
    pub fn past(self, id: EventId) -> Self {
        if self.descending { Self { through: id - 1, ..self } } else { Self { above: id, ..self } }
    }

    /// The part that is read up to and including `id`.
    pub fn up_to(self, id: EventId) -> Self {
        if self.descending {
            Self { above: self.above.max(id - 1), ..self }
        } else {
            Self { through: self.through.min(id), ..self }
        }
    }

    /// The first part of the span in reading order, with at most this many ids.
    pub fn first(self, count: i64) -> Self {
        self.up_to(if self.descending { self.through - count + 1 } else { self.above + count })
    }

    /// The reader's position after it has read the whole span.
    pub fn end(self) -> EventId {
        if self.descending { self.above.min(self.through) + 1 } else { self.through.max(self.above) }
    }
}

/// The limits of a page of events.
#[derive(Clone, Copy, Debug)]
pub struct PageSize {
    pub events: usize,
    pub bytes: usize,
}

#[derive(Debug, Default)]
pub struct Page {
    pub events: Vec<Event>,
    /// The last id examined.
    pub next: EventId,
    pub has_more: bool,
    bytes: usize,
}

impl Page {
    /// An empty page that has examined everything up to `next`.
    pub fn ending_at(next: EventId) -> Self {
        Self { next, ..Self::default() }
    }

    /// Adds the event if it fits, and otherwise ends the page before it. The first event always fits.
    pub fn offer(&mut self, event: Event, size: PageSize) -> bool {
        self.bytes += event.body.len() + 1;
        if let Some(last) = self.events.last()
            && (self.events.len() >= size.events || self.bytes > size.bytes)
        {
            self.next = last.id;
            self.has_more = true;
            return false;
        }
        self.events.push(event);
        true
    }
}

/// The limits of a page of any list other than events.
#[derive(Clone, Copy)]
pub struct ListSize {
    pub items: usize,
}

impl ListSize {
    const BYTES: usize = 4 << 20;

    /// Returns how many items of these sizes go on the page, and whether any are left over. The last item on the page
    /// may take it past the byte limit.
    pub fn fit(self, sizes: Vec<i32>) -> (usize, bool) {
        let mut bytes = 0;
        let fits = |size: &&i32| {
            bytes += **size as usize;
            bytes - (**size as usize) < Self::BYTES
        };
        let count = sizes.iter().take(self.items).take_while(fits).count();
        (count, count < sizes.len())
    }
}
