//! Reads the messages that a list's query selects, with a bound on the work for one page.

use crate::{
    model::{
        error::{Error, Result},
        event::{
            Event,
            event_type::is_reserved,
            page::{Feed, Page, PageSize, Selection, Span},
            pattern::Pattern,
            version::{ReaderVersions, WantedVersion},
        },
        hook::Hook,
        ids::EventId,
        org::Org,
        svix::ids::MessageId,
        time::Timestamp,
    },
    ops::events::pull::live_events,
    store::Db,
    svix::{
        call::Call,
        names::Label,
        paging::{Cursor, Found},
    },
};

const CHUNK: PageSize = PageSize { events: 251, bytes: 1 << 20 };
const MAX_CHUNKS: usize = 8;
/// A chunk that has passed over this many events may have examined them all, so another would take too long.
const LONG_CHUNK_EVENTS: i64 = 20_000;

pub struct MessageFilter {
    org_id: String,
    feed: Feed,
    types: Vec<Pattern>,
    /// The version of the payloads.
    version: WantedVersion,
    channel: Option<Label>,
    tag: Option<Label>,
    pub after: Option<Timestamp>,
    pub before: Option<Timestamp>,
}

impl MessageFilter {
    pub fn of(call: &Call, org: &Org) -> Result<Self> {
        Ok(Self {
            org_id: org.id.clone(),
            feed: org.feed(false),
            types: call.query_list("event_types")?,
            version: org.version(),
            channel: call.query("channel")?,
            tag: call.query("tag")?,
            after: call.query("after")?,
            before: call.query("before")?,
        })
    }

    /// Gives payloads as this endpoint gets them.
    pub fn at(self, endpoint: &Hook) -> Self {
        Self { version: endpoint.settings.version(), ..self }
    }

    pub fn selection(&self) -> Selection {
        let versions = ReaderVersions::showing(self.version.clone());
        Selection { types: self.types.clone(), versions, ..live_events(self.feed) }
    }

    /// Checks the conditions that `selection` leaves out, except the times.
    pub fn takes(&self, event: &Event) -> bool {
        !is_reserved(event.type_name())
            && self.channel.as_ref().is_none_or(|Label(name)| event.channels().contains(name))
            && self.tag.as_ref().is_none_or(|Label(name)| event.tags().contains(name))
    }

    pub fn whole_log(&self, db: &mut Db, descending: bool) -> Result<Span> {
        Ok(Span { above: 0, through: db.head(self.feed.log)?, descending })
    }

    /// The part of the log that lies beyond the cursor's start, and between the times.
    pub fn span(&self, db: &mut Db, cursor: &Cursor<MessageId>) -> Result<Span> {
        let whole = self.whole_log(db, cursor.reads_downwards)?;
        let rest = match cursor.start {
            Some(id) => whole.past(id.event_in(&self.org_id).ok_or_else(foreign_iterator)?),
            None => whole,
        };
        db.within_times(self.feed.log, rest, self.after, self.before)
    }

    /// An iterator that continues beyond this event.
    pub fn position(&self, id: EventId) -> MessageId {
        MessageId::new(&self.org_id, id, Timestamp(0))
    }
}

pub fn foreign_iterator() -> Error {
    Error::invalid("query.iterator", "`iterator` must come from an earlier page of this list")
}

/// Collects the items that each message gives, until there are more than `limit`. If the page ends early,
/// `iterator_after` gets the last event that was examined.
pub fn scan_messages<T, Id>(
    db: &mut Db,
    filter: &MessageFilter,
    mut span: Span,
    limit: usize,
    mut read_chunk: impl FnMut(&mut Db, Span, PageSize) -> Result<Page>,
    mut items_of: impl FnMut(&mut Db, &Event) -> Result<Vec<(Id, T)>>,
    iterator_after: impl FnOnce(EventId) -> Id,
) -> Result<Found<T, Id>> {
    let mut items = Vec::new();
    let mut stopped_at = None;
    for round in 0..MAX_CHUNKS {
        let chunk = read_chunk(db, span, if round == 0 { PageSize { events: limit + 1, ..CHUNK } } else { CHUNK })?;
        for event in chunk.events.iter().filter(|event| filter.takes(event)) {
            items.extend(items_of(db, event)?);
            if items.len() > limit {
                return Ok(Found { items, stopped_at: None });
            }
        }
        let examined = span.up_to(chunk.next);
        span = span.past(chunk.next);
        stopped_at = (!span.is_empty()).then_some(chunk.next);
        if span.is_empty() || db.nth_event_id(filter.feed.log, examined, LONG_CHUNK_EVENTS)?.is_some() {
            break;
        }
    }
    Ok(Found { items, stopped_at: stopped_at.map(iterator_after) })
}
