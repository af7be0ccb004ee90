//! Queries about a log as a whole: its last id, the id at a given time, and what has expired.

use diesel::{dsl::max, prelude::*};

use crate::{
    model::{
        error::{Error, Result},
        event::page::{Feed, Liveness, PageSize, Selection, Span},
        ids::{EventId, LogKey},
        time::Timestamp,
    },
    store::{
        Db,
        db::KEYS_PER_STATEMENT,
        schema::{events, log_heads, logs, orgs},
    },
};

/// A search that meets a gap in the ids as wide as this finds its lower end with one query, rather than by halving.
const WIDE_GAP: i64 = 16;

impl Db {
    /// The end of the log. Every later event gets a higher id.
    pub fn head(&mut self, log: LogKey) -> Result<EventId> {
        let head = self.first(log_heads::table.find(log.0).select(log_heads::head))?;
        head.ok_or_else(|| Error::not_found("org"))
    }

    pub fn heads(&mut self, keys: &[LogKey]) -> Result<Vec<(LogKey, EventId)>> {
        let mut heads = Vec::with_capacity(keys.len());
        for keys in keys.chunks(KEYS_PER_STATEMENT) {
            let query = log_heads::table.filter(log_heads::id.eq_any(keys.iter().map(|log| log.0)));
            let rows: Vec<(i64, EventId)> = self.load(query.select((log_heads::id, log_heads::head)))?;
            heads.extend(rows.into_iter().map(|(log, head)| (LogKey(log), head)));
        }
        Ok(heads)
    }

    /// How many events the log stores above an id, counted up to a limit. Ids have gaps, so only counting tells.
    pub fn count_events_above(&mut self, log: LogKey, above: EventId, limit: i64) -> Result<i64> {
        self.count(&format!(
            "SELECT count(*) AS count FROM (SELECT 1 FROM events WHERE log_id = {} AND id > {above} LIMIT {limit}) counted",
            log.0
        ))
    }

    /// The id that a reader without a cursor starts after: it has missed nothing that expired before it came.
    pub fn start_of_live_events(&mut self, log: LogKey, now: Timestamp) -> Result<EventId> {
        if !self.expires_in_order(log, now)? {
            return Ok(0);
        }
        Ok(self.expired_span(log, 0, now)?.through)
    }

    /// No event of the log has a lower id, now or later.
    pub fn oldest_id(&mut self, log: LogKey, head: EventId) -> Result<EventId> {
        Ok(self.first_above(log, 0)?.map_or(head + 1, |(id, ..)| id))
    }

    /// Narrows a span to the events created from `since` on and before `until`.
    pub fn within_times(
        &mut self,
        log: LogKey,
        span: Span,
        since: Option<Timestamp>,
        until: Option<Timestamp>,
    ) -> Result<Span> {
        let mut before = |time: Timestamp| self.end_of_run(log, span, |created_on, _| created_on < time);
        Ok(Span {
            above: since.map_or(Ok(span.above), &mut before)?,
            through: until.map_or(Ok(span.through), &mut before)?,
            ..span
        })
    }

    /// The first event above an id: its id, `createdOn` and `expiresOn`.
    pub(in crate::store) fn first_above(
        &mut self,
        log: LogKey,
        above: EventId,
    ) -> Result<Option<(EventId, Timestamp, Timestamp)>> {
        let query = events::table
            .filter(events::log_id.eq(log.0))
            .filter(events::id.gt(above))
            .order(events::id)
            .select((events::id, events::created_on, events::expires_on));
        let row: Option<(EventId, i64, i64)> = self.first(query)?;
        Ok(row.map(|(id, created_on, expires_on)| (id, Timestamp(created_on), Timestamp(expires_on))))
    }

    /// Returns the last id of the initial run of events that satisfy `holds`, or `span.above` if there are none. Times
    /// never go backwards within a log, so a binary search finds it without an index.
    fn end_of_run(&mut self, log: LogKey, span: Span, holds: impl Fn(Timestamp, Timestamp) -> bool) -> Result<EventId> {
        let mut low = span.above;
        let mut high = span.through;
        let mut probe = span.above;
        while low < high {
            match self.first_above(log, probe)? {
                Some((id, created_on, expires_on)) if id <= high && holds(created_on, expires_on) => low = id,
                Some((id, ..)) if id - probe < WIDE_GAP => high = probe,
                _ if probe == low => high = low,
                _ => {
                    let below = Span { above: low, through: probe, descending: true };
                    high = self.nth_event_id(log, below, 0)?.unwrap_or(low);
                }
            }
            probe = low + (high - low) / 2;
        }
        Ok(low)
    }

    fn head_and_disorder(&mut self, log: LogKey) -> Result<(EventId, i64)> {
        let query = log_heads::table.find(log.0).select((log_heads::head, log_heads::unordered_until));
        Ok(self.first(query)?.unwrap_or_default())
    }

    /// Whether events expire in id order. That is false for a while after the retention was shortened.
    pub(in crate::store) fn expires_in_order(&mut self, log: LogKey, now: Timestamp) -> Result<bool> {
        let (_, unordered_until) = self.head_and_disorder(log)?;
        Ok(unordered_until <= now.0)
    }

    /// The part of the log above an id that holds every event which has expired but is not yet purged.
    pub(in crate::store) fn expired_span(&mut self, log: LogKey, above: EventId, now: Timestamp) -> Result<Span> {
        let (head, unordered_until) = self.head_and_disorder(log)?;
        let through = if now.0 < unordered_until {
            let expired = events::table.filter(events::expires_on.le(now.0)).filter((events::log_id + 0).eq(log.0));
            run!(self, |conn| expired.select(max(events::id)).first::<Option<EventId>>(conn))?.unwrap_or(0)
        } else {
            self.end_of_run(log, Span::upwards(above, head), |_, expires_on| expires_on <= now)?
        };
        Ok(Span::upwards(above, through))
    }

    /// Whether an event of the feed that followed `after` has expired.
    pub fn missed(&mut self, feed: Feed, after: EventId, now: Timestamp) -> Result<bool> {
        // Unpurged events are checked first, so that a purge between the two queries cannot hide one.
        let mut span = self.expired_span(feed.log, after, now)?;
        let expired = Selection::all(feed, Liveness::ExpiredAt(now));
        while !span.is_empty() {
            let page = self.scan(&expired, span, PageSize { events: 1, bytes: 0 })?;
            if !page.events.is_empty() {
                return Ok(true);
            }
            span = span.past(page.next);
        }
        let purged: Option<EventId> = match feed.org {
            Some(org) => self.first(orgs::table.find(org.0).select(orgs::expired_through)),
            None => self.first(logs::table.find(feed.log.0).select(logs::expired_through)),
        }?;
        Ok(purged.is_some_and(|purged| purged > after))
    }
}
