//! What a hook has not delivered, and acknowledging it.

use diesel::prelude::*;

use super::{
    not_succeeded,
    record::{DeliveryWrite, Reschedule},
};
use crate::{
    model::{
        delivery::{Delivery, DeliveryStatus, entity::EntityKey},
        error::Result,
        event::{
            Event,
            page::{Feed, Liveness, Page, PageSize, Selection, Span},
            version::ReaderVersions,
        },
        hook::Hook,
        ids::EventId,
        time::Timestamp,
    },
    store::{
        Change, Db,
        schema::{deliveries, logs},
    },
};

/// A page ends early after it has examined this many chunks.
const MAX_CHUNKS: usize = 50;
const CHUNK: PageSize = PageSize { events: 1000, bytes: 2 << 20 };
const MAX_PAGE_BYTES: usize = 8 << 20;

/// One transaction acknowledges this many deliveries of each status at most.
const MAX_ACKNOWLEDGED: usize = 2000;

/// A hook's undelivered events that have expired, and are not in its count yet, among those up to `through`.
#[derive(Clone, Default)]
pub struct Uncounted {
    ids: Vec<EventId>,
    through: EventId,
}

/// Whether an event is undelivered, given its row if it has one.
fn is_undelivered(hook: &Hook, event: &Event, row: Option<&Delivery>) -> bool {
    let untried = || event.id > hook.state.position && hook.matches(event);
    event.id > hook.start_after && row.map_or_else(untried, |delivery| delivery.is_undelivered())
}

impl Db {
    /// The undelivered events of a span that also match the reader's selection.
    pub fn undelivered(&mut self, hook: &Hook, reader: &Selection, span: Span, size: PageSize) -> Result<Page> {
        let mut page = Page::ending_at(span.end());
        let mut rest = Span { above: span.above.max(hook.start_after), ..span };
        let position = hook.state.position;
        for round in 0..MAX_CHUNKS {
            if rest.is_empty() {
                return Ok(page);
            }
            let chunk = PageSize { events: if round == 0 { size.events + 1 } else { CHUNK.events }, ..CHUNK };
            let starts_beyond_position = if rest.descending { rest.through > position } else { rest.above >= position };
            let found = if starts_beyond_position {
                self.beyond_position(hook, reader, Span { above: rest.above.max(position), ..rest }, chunk)?
            } else {
                let part = Span { through: rest.through.min(position), ..rest };
                self.with_status(reader, hook, &DeliveryStatus::UNDELIVERED, Delivery::is_undelivered, part, chunk)?
            };
            if !found.events.into_iter().all(|event| page.offer(event, size)) {
                return Ok(page);
            }
            rest = rest.past(found.next);
            (page.next, page.has_more) = if rest.is_empty() { (span.end(), false) } else { (found.next, true) };
        }
        Ok(page)
    }

    /// Up to the hook's position, an event is undelivered only if its delivery row says so.
    pub(in crate::store) fn with_status(
        &mut self,
        reader: &Selection,
        hook: &Hook,
        statuses: &[DeliveryStatus],
        is_wanted: fn(Delivery) -> bool,
        span: Span,
        size: PageSize,
    ) -> Result<Page> {
        let mut rows = Vec::new();
        for &status in statuses {
            rows.extend(self.delivery_rows(hook.key, Some(status), span, size.events)?);
        }
        rows.sort_by_key(|&(id, _)| if span.descending { -id } else { id });
        rows.truncate(size.events);
        let examined = rows.get(size.events - 1).map_or(span, |&(last, _)| span.up_to(last));
        let ids: Vec<EventId> = rows.into_iter().filter(|(_, row)| is_wanted(*row)).map(|(id, _)| id).collect();
        self.pick(reader, &ids, examined, size)
    }

    /// Beyond the hook's position, every event is undelivered unless its delivery row says otherwise.
    fn beyond_position(&mut self, hook: &Hook, reader: &Selection, span: Span, size: PageSize) -> Result<Page> {
        let of_hook = hook.selection(reader.life);
        let types = if reader.types.is_empty() { of_hook.types } else { reader.types.clone() };
        let versions = ReaderVersions { shown: reader.versions.shown.clone(), ..of_hook.versions };
        let selection = Selection { feed: of_hook.feed, types, versions, ..reader.clone() };
        let mut page = self.scan(&selection, span, size)?;
        let rows = self.deliveries_of(hook.key, &page.events.iter().map(|event| event.id).collect::<Vec<_>>())?;
        page.events.retain(|event| reader.feed.carries(event.org) && is_undelivered(hook, event, rows.get(&event.id)));
        Ok(page)
    }

    /// A page of the undelivered events above an id that have expired and are not yet in the hook's count.
    pub fn expired_undelivered(&mut self, hook: &Hook, above: EventId, max: usize, now: Timestamp) -> Result<Page> {
        let span = self.expired_span(hook.log, above.max(hook.state.counted_through), now)?;
        let expired = Selection::all(Feed::of(hook.log, hook.org, true), Liveness::ExpiredAt(now));
        self.undelivered(hook, &expired, span, PageSize { events: max, bytes: MAX_PAGE_BYTES })
    }

    /// Finds expired undelivered events for `count_expired`. This may take long, so it is done before the writer is
    /// held.
    pub fn uncounted(&mut self, hook: &Hook, now: Timestamp) -> Result<Uncounted> {
        if !self.expires_in_order(hook.log, now)? {
            return Ok(Uncounted::default());
        }
        let page = self.expired_undelivered(hook, 0, CHUNK.events, now)?;
        Ok(Uncounted { ids: page.events.iter().map(|event| event.id).collect(), through: page.next })
    }

    /// Counts expired events ahead of the purge, because the locked hook is about to change in a way that would hide
    /// them.
    pub fn count_expired(&mut self, hook: &mut Hook, Uncounted { ids, through }: Uncounted) -> Result<()> {
        if !ids.is_empty() {
            let purged: EventId =
                run!(self, |conn| logs::table.find(hook.log.0).select(logs::expired_through).first(conn))?;
            let counted = purged.max(hook.state.counted_through);
            hook.state.count_expired_undelivered(ids.into_iter().filter(|id| *id > counted));
        }
        hook.state.counted_through = hook.state.counted_through.max(through);
        Ok(())
    }

    /// The hook must come from `lock_hook`. Returns false if only a part was acknowledged, and the call must be
    /// repeated.
    pub fn acknowledge_through(&mut self, hook: &mut Hook, wanted: EventId) -> Result<bool> {
        let mut first = EventId::MAX;
        let mut through = wanted;
        for status in DeliveryStatus::UNDELIVERED {
            let open = self.delivery_rows(hook.key, Some(status), Span::upwards(0, through), MAX_ACKNOWLEDGED)?;
            first = open.first().map_or(first, |(id, _)| first.min(*id));
            through = open.get(MAX_ACKNOWLEDGED - 1).map_or(through, |(last, _)| *last);
        }
        // Without `first`, each step would walk past the rows that the earlier ones have closed.
        let open = deliveries::table
            .filter(deliveries::hook_id.eq(hook.key.0))
            .filter(deliveries::status.eq_any(DeliveryStatus::UNDELIVERED.map(|status| status as i16)))
            .filter(not_succeeded())
            .filter(deliveries::event_id.between(first, through));
        let closed =
            (deliveries::status.eq(DeliveryStatus::Acknowledged as i16), deliveries::next_attempt_on.eq(None::<i64>));
        let entities: Vec<Option<i64>> = self.load(diesel::update(open).set(closed).returning(deliveries::entity))?;
        self.release_lines(entities.into_iter().flatten().map(|entity| (hook.key, EntityKey(entity))))?;
        hook.state.acked_through = hook.state.acked_through.max(through);
        self.withdraw_requests_through(hook.key, through)?;
        self.finish_acknowledging(hook, through).map(|()| through == wanted)
    }

    /// Finds the first undelivered events beyond a pull hook's position, for `acknowledge`. Call it before the writer
    /// is held.
    pub fn first_open(&mut self, hook: &Hook, max: usize) -> Result<Page> {
        let all = Selection::all(Feed::of(hook.log, hook.org, true), Liveness::Any);
        let span = Span::upwards(hook.state.position, self.head(hook.log)?);
        self.undelivered(hook, &all, span, PageSize { events: max, bytes: MAX_PAGE_BYTES })
    }

    pub fn acknowledge(
        &mut self,
        hook: &mut Hook,
        ids: &[EventId],
        first_open: Option<&Page>,
        now: Timestamp,
    ) -> Result<()> {
        let rows = self.deliveries_of(hook.key, ids)?;
        let feed = Feed::of(hook.log, hook.org, true);
        let is_open = |id: &EventId| rows.get(id).map_or(*id > hook.state.position, |row| row.status.is_undelivered());
        let live: Vec<EventId> = self.live_labels(feed, ids, now)?.into_keys().collect();
        self.withdraw_requests_for(hook.key, &live)?;
        let writes: Vec<_> = live
            .into_iter()
            .filter(is_open)
            .map(|event_id| {
                let delivery = rows.get(&event_id).copied().unwrap_or_default().closed(DeliveryStatus::Acknowledged);
                DeliveryWrite { hook: hook.key, event_id, delivery, attempt: None }
            })
            .collect();
        self.write_deliveries(Reschedule, &writes)?;
        self.release_lines(writes.iter().filter_map(|write| Some((write.hook, write.delivery.line()?))))?;

        // No worker advances a pull hook's position. Without this, its reader would scan these rows again on every
        // request.
        let mut position = hook.state.position;
        if let Some(page) = first_open {
            let ids: Vec<EventId> = page.events.iter().map(|event| event.id).collect();
            let rows = self.deliveries_of(hook.key, &ids)?;
            position = ids.iter().find(|id| !rows.contains_key(id)).map_or(page.next, |first| first - 1);
        }
        self.finish_acknowledging(hook, position)
    }

    fn finish_acknowledging(&mut self, hook: &mut Hook, position: EventId) -> Result<()> {
        hook.state.position = hook.state.position.max(position);
        self.save_state(hook.key, &hook.state)?;
        if hook.hook_type.has_destination() { self.announce(Change::Hook(hook.key)) } else { Ok(()) }
    }
}
