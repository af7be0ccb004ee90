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
        schema::{events, logs, orgs},
    },
};

impl Db {
    /// The last id given out.
    pub fn head(&mut self, log: LogKey) -> Result<EventId> {
        let head = run!(self, |conn| logs::table.find(log.0).select(logs::head).first(conn).optional())?;
        head.ok_or_else(|| Error::not_found("org"))
    }

    pub fn heads(&mut self, keys: &[LogKey]) -> Result<Vec<(LogKey, EventId)>> {
        let mut heads = Vec::with_capacity(keys.len());
        for keys in keys.chunks(2000) {
            let query =
                logs::table.filter(logs::id.eq_any(keys.iter().map(|log| log.0))).select((logs::id, logs::head));
            let rows: Vec<(i64, EventId)> = run!(self, |conn| query.load(conn))?;
            heads.extend(rows.into_iter().map(|(log, head)| (LogKey(log), head)));
        }
        Ok(heads)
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
        let row: Option<(EventId, i64, i64)> = run!(self, |conn| query.first(conn).optional())?;
        Ok(row.map(|(id, created_on, expires_on)| (id, Timestamp(created_on), Timestamp(expires_on))))
    }

    /// Returns the last id of the initial run of events that satisfy `holds`, or `span.above` if there are none. Times
    /// never go backwards within a log, so a binary search finds it without an index.
    fn end_of_run(&mut self, log: LogKey, span: Span, holds: impl Fn(Timestamp, Timestamp) -> bool) -> Result<EventId> {
        let (mut low, mut high, mut probe) = (span.above, span.through, span.above);
        while low < high {
            match self.first_above(log, probe)? {
                Some((id, created_on, expires_on)) if id <= high && holds(created_on, expires_on) => low = id,
                _ => high = probe,
            }
            probe = low + (high - low) / 2;
        }
        Ok(low)
    }

    fn head_and_disorder(&mut self, log: LogKey) -> Result<(EventId, i64)> {
        let query = logs::table.find(log.0).select((logs::head, logs::unordered_until));
        Ok(run!(self, |conn| query.first(conn).optional())?.unwrap_or_default())
    }

    /// Whether events expire in id order. That is false for a while after the retention was shortened.
    pub(in crate::store) fn expires_in_order(&mut self, log: LogKey, now: Timestamp) -> Result<bool> {
        Ok(self.head_and_disorder(log)?.1 <= now.0)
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
        let (mut span, expired) =
            (self.expired_span(feed.log, after, now)?, Selection::all(feed, Liveness::ExpiredAt(now)));
        while !span.is_empty() {
            let page = self.scan(&expired, span, PageSize { events: 1, bytes: 0 })?;
            if !page.events.is_empty() {
                return Ok(true);
            }
            span = span.past(page.next);
        }
        let purged: Option<EventId> = match feed.org {
            Some(org) => {
                run!(self, |conn| orgs::table.find(org.0).select(orgs::expired_through).first(conn).optional())
            }
            None => {
                run!(self, |conn| logs::table.find(feed.log.0).select(logs::expired_through).first(conn).optional())
            }
        }?;
        Ok(purged.is_some_and(|purged| purged > after))
    }
}
