//! Converts an event to its reader's version. The same event and versions always give the same bytes.

mod chain;
mod check;
mod pointers;
mod step;
#[cfg(test)]
mod tests;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use self::chain::Chain;
pub use self::check::{check, example_at};
use crate::model::event::{
    ConversionNotes, Event,
    event_type::EventType,
    page::{Page, PageSize},
    version::{self, ReaderVersions},
};

/// Events of up to this size in all may be converted on a shared thread.
const MAX_QUICK_BYTES: usize = 32 << 10;
/// A page ends once converting it has taken this long.
const MAX_TIME: Duration = Duration::from_millis(500);
const MAX_QUICK_TIME: Duration = Duration::from_millis(5);

/// The conversions of all types that have versions.
#[derive(Default)]
pub struct Conversions {
    chains: HashMap<String, Chain>,
    /// Newest first.
    names: Vec<String>,
}

impl Conversions {
    pub fn of(types: &[EventType]) -> Self {
        let versioned = types.iter().filter(|event_type| !event_type.versions.is_empty());
        let names = version::newest_first(types.iter().flat_map(EventType::version_names));
        Self {
            chains: versioned.map(|event_type| (event_type.name.clone(), Chain::of(event_type))).collect(),
            names: names.into_iter().map(Into::into).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.chains.is_empty()
    }

    /// Whether any of the events has a type with versions.
    pub fn concern(&self, events: &[Event]) -> bool {
        !self.is_empty() && events.iter().any(|event| self.chains.contains_key(event.type_name()))
    }

    /// Newest first.
    pub fn names_in_use(&self) -> Vec<&str> {
        self.names.iter().map(String::as_str).collect()
    }

    /// An event that cannot be converted stays as it was published, and says why.
    pub fn event(&self, event: Event, reader: &ReaderVersions) -> Event {
        let Some(chain) = self.chains.get(event.type_name()) else { return event };
        let shown = chain.body(&event, &reader.shown);
        let other_for_filter = reader.for_filter(event.id).filter(|version| **version != reader.shown);
        let notes = (shown.is_err() || other_for_filter.is_some()).then(|| ConversionNotes {
            failure: shown.as_ref().err().cloned(),
            body_for_filter: other_for_filter.and_then(|version| chain.body(&event, version).ok()),
        });
        Event { body: shown.unwrap_or(event.body), conversion: notes.map(Arc::new), ..event }
    }

    /// Converts a page, which ends earlier if its events no longer fit, or take long.
    pub fn page(&self, page: Page, reader: &ReaderVersions, size: PageSize) -> Page {
        if reader.is_as_published() || !self.concern(&page.events) {
            return page;
        }
        self.page_within(MAX_TIME, page, reader, size)
    }

    /// Like `page`, for a shared thread. `None` if the work is too large for that.
    pub fn quick_page(&self, page: Page, reader: &ReaderVersions, size: PageSize) -> Option<Page> {
        if self.is_empty() || reader.is_as_published() {
            return Some(page);
        }
        let mut bytes = 0;
        for event in &page.events {
            if let Some(chain) = self.chains.get(event.type_name()) {
                bytes += event.body.len();
                (bytes < MAX_QUICK_BYTES && chain.is_quick()).then_some(())?;
            }
        }
        Some(if bytes == 0 { page } else { self.page_within(MAX_QUICK_TIME, page, reader, size) })
    }

    fn page_within(&self, max_time: Duration, page: Page, reader: &ReaderVersions, size: PageSize) -> Page {
        let started = Instant::now();
        let mut converted = Page::ending_at(page.next);
        converted.has_more = page.has_more;
        for event in page.events {
            if let Some(last) = converted.events.last().filter(|_| started.elapsed() > max_time) {
                converted.next = last.id;
                converted.has_more = true;
                break;
            }
            if !converted.offer(self.event(event, reader), size) {
                break;
            }
        }
        converted
    }
}
