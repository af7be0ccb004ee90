//! Reading the deliveries that wait for an attempt, with their events.

use std::collections::{HashMap, HashSet};

use diesel::{dsl::sql, prelude::*, sql_types::Bool};

use super::{DeliveryRow, delivery, not_succeeded};
use crate::{
    clock::now,
    model::{
        delivery::{Delivery, DeliveryStatus, Waiting},
        error::Result,
        event::page::{Liveness, PageSize, Span},
        hook::Hook,
        ids::EventId,
        time::Timestamp,
    },
    store::{Db, schema::deliveries},
};

/// How many rows one read may skip because they are in flight or not yet recorded.
const MAX_SKIPPED: usize = 512;
/// A probe looks for a matching event in pages of these sizes, one after the other.
const PROBE_PAGES: [usize; 5] = [4, 60, 500, 1000, 1000];
const PROBE_PAGE_BYTES: usize = 1 << 20;

/// A probe that aims between two events this far apart has met a gap in the ids.
const WIDE_GAP: i64 = 1000;
const MAX_EVENTS_RANKED: i64 = 25_000;

// The conditions of the partial indexes, which a planner recognises only as literals.
const ORDERED_RETRIES: &str = "deliveries.status = 1 AND NOT deliveries.replayed";
const REPLAYED: &str = "deliveries.replayed";

impl Db {
    /// Returns the retries that are due, and the time at which the next one is.
    pub fn due_retries(
        &mut self,
        hook: &Hook,
        due_by: Timestamp,
        only_replayed: bool,
        skip: &HashSet<EventId>,
        size: PageSize,
    ) -> Result<(Vec<Waiting>, Option<Timestamp>)> {
        let limit = size.events + skip.len().min(MAX_SKIPPED) + 1;
        let rows = run!(self, |conn| {
            let mut query = deliveries::table
                .filter(deliveries::hook_id.eq(hook.key.0))
                .filter(deliveries::next_attempt_on.is_not_null())
                .select(DeliveryRow::as_select())
                .into_boxed();
            if only_replayed {
                query = query.filter(sql::<Bool>(REPLAYED));
            }
            query.order((deliveries::next_attempt_on, deliveries::event_id)).limit(limit as i64).load(conn)
        })?;
        let mut rows: Vec<_> = rows.into_iter().map(delivery).collect();
        let unread_from = rows.get(limit - 1).and_then(|(_, row)| row.next_attempt_on);
        rows.retain(|(id, _)| !skip.contains(id));
        let due = rows.iter().take(size.events).filter(|(_, row)| row.next_attempt_on <= Some(due_by));
        let due = self.with_events(hook, due.copied().collect(), size.bytes)?;
        let left = rows.iter().find(|(id, _)| !due.iter().any(|waiting| waiting.event_id == *id));
        Ok((due, left.and_then(|(_, row)| row.next_attempt_on).or(unread_from)))
    }

    /// The oldest retrying deliveries that were not replayed.
    pub fn ordered_retries(&mut self, hook: &Hook, size: PageSize) -> Result<Vec<Waiting>> {
        let query = deliveries::table
            .filter(deliveries::hook_id.eq(hook.key.0))
            .filter(sql::<Bool>(ORDERED_RETRIES))
            .order(deliveries::event_id)
            .limit(size.events as i64);
        let rows = run!(self, |conn| query.select(DeliveryRow::as_select()).load(conn))?;
        self.with_events(hook, rows.into_iter().map(delivery).collect(), size.bytes)
    }

    /// The oldest retrying deliveries in a span that are neither held nor leased.
    pub fn retries_within(&mut self, hook: &Hook, span: Span, size: PageSize) -> Result<Vec<Waiting>> {
        let rows = self.scheduled_rows(hook, span, size.events)?;
        self.with_events(hook, rows, size.bytes)
    }

    /// The first retrying deliveries in the span's direction that are neither held nor leased.
    fn scheduled_rows(&mut self, hook: &Hook, span: Span, limit: usize) -> Result<Vec<(EventId, Delivery)>> {
        let rows = run!(self, |conn| {
            let query = deliveries::table
                .filter(deliveries::hook_id.eq(hook.key.0))
                .filter(deliveries::status.eq(DeliveryStatus::Retrying as i16))
                .filter(not_succeeded())
                .filter(deliveries::event_id.between(span.above + 1, span.through))
                // `+ 0` keeps the planner off the index of due times.
                .filter((deliveries::next_attempt_on + 0).is_not_null())
                .filter(deliveries::leased_until.is_null().or(deliveries::leased_until.le(now().0)))
                .select(DeliveryRow::as_select())
                .into_boxed();
            let query = if span.descending {
                query.order(deliveries::event_id.desc())
            } else {
                query.order(deliveries::event_id)
            };
            query.limit(limit as i64).load(conn)
        })?;
        Ok(rows.into_iter().map(delivery).collect())
    }

    /// The first event in the span's direction that is retrying, or lies beyond `position` and has not been tried.
    pub fn first_waiting(
        &mut self,
        hook: &Hook,
        span: Span,
        position: EventId,
        skip: &HashSet<EventId>,
    ) -> Result<Option<Waiting>> {
        let span = self.out_of_gaps(hook, span, position)?;
        let mut rows = self.scheduled_rows(hook, span, skip.len() + 1)?;
        rows.retain(|(id, _)| !skip.contains(id));
        rows.truncate(1);
        let retrying = self.with_events(hook, rows, 0)?;

        let mut rest =
            Span { above: span.above.max(position), through: span.through.min(self.head(hook.log)?), ..span };
        let mut untried = None;
        for events in PROBE_PAGES {
            let mut page =
                self.scan(&hook.selection(Liveness::Any), rest, PageSize { events, bytes: PROBE_PAGE_BYTES })?;
            let tried = self.deliveries_of(hook.key, &page.events.iter().map(|event| event.id).collect::<Vec<_>>())?;
            page.events.retain(|event| !tried.contains_key(&event.id) && !skip.contains(&event.id));
            untried = page.events.into_iter().find(|event| hook.matches(event)).map(Waiting::untried);
            if untried.is_some() || !page.has_more {
                break;
            }
            rest = rest.past(page.next);
        }

        let found = retrying.into_iter().chain(untried);
        Ok(found.min_by_key(|waiting| if span.descending { -waiting.event_id } else { waiting.event_id }))
    }

    /// Probes aim at ids all over the backlog, and most of those may lie in a gap. They would all find the event after it.
    /// So such an id is taken as a random number, and picks an event by its rank.
    fn out_of_gaps(&mut self, hook: &Hook, span: Span, position: EventId) -> Result<Span> {
        if span.descending {
            return Ok(span);
        }
        let around = Span::upwards(span.above - WIDE_GAP, span.above + WIDE_GAP);
        if self.nth_event_id(hook.log, around, 0)?.is_some() {
            return Ok(span);
        }
        let whole = Span::upwards(0, EventId::MAX);
        let first_retry = self.delivery_rows(hook.key, Some(DeliveryStatus::Retrying), whole, 1)?.pop();
        let backlog = Span { above: first_retry.map_or(position, |(id, _)| position.min(id - 1)), ..span };
        if span.above <= backlog.above {
            return Ok(span);
        }
        let count = self.count_events_above(hook.log, backlog.above, MAX_EVENTS_RANKED)?;
        let picked = self.nth_event_id(hook.log, backlog, span.above % count.max(1))?;
        Ok(picked.map_or(span, |id| Span { above: id - 1, ..span }))
    }

    /// Loads the events of these rows, oldest first, up to `bytes`. Expired events are included.
    pub(in crate::store) fn with_events(
        &mut self,
        hook: &Hook,
        mut rows: Vec<(EventId, Delivery)>,
        bytes: usize,
    ) -> Result<Vec<Waiting>> {
        rows.sort_by_key(|(id, _)| *id);
        let ids: Vec<EventId> = rows.iter().map(|(id, _)| *id).collect();
        // This is not the hook's current feed, because existing deliveries continue when `includeSuborgs` changes.
        let selection = hook.all_events(Liveness::Any);
        let page =
            self.pick(&selection, &ids, Span::upwards(0, EventId::MAX), PageSize { events: ids.len(), bytes })?;
        let mut events: HashMap<_, _> = page.events.into_iter().map(|event| (event.id, event)).collect();
        let waiting =
            |(event_id, delivery)| Waiting { event_id, delivery, has_row: true, event: events.remove(&event_id) };
        Ok(rows.into_iter().take_while(|(id, _)| *id <= page.next).map(waiting).collect())
    }
}
