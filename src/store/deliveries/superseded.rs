//! Finds the events that `latestOnly` leaves out.

use std::collections::{HashMap, HashSet};

use diesel::sql_types::{BigInt, Nullable};

use crate::{
    clock::surely_reached,
    model::{
        error::Result,
        event::{
            Event,
            page::{Feed, Liveness, PageSize, Selection, Span},
        },
        hook::Hook,
        ids::EventId,
    },
    store::{
        Db,
        bulk::{Lookup, ints, texts},
    },
};

/// A filter is applied to this much at a time.
const PAGE: PageSize = PageSize { events: 250, bytes: 1 << 20 };

/// The next live event with the same org, entity and type. Only `events_by_entity` has that order, whatever a planner's
/// statistics say.
struct FindSuccessors;
impl Lookup for FindSuccessors {
    const WANTED: &'static str = "log, event, org, entity, type_name, live_at";
    const SELECT: &'static str = "SELECT event, (SELECT id FROM events \
        WHERE log_id = log AND entity_id IS NOT NULL AND (entity_id, id) > (entity, event) AND entity_id <= entity \
        AND org_id + 0 = org AND event_type || '' = type_name AND expires_on + 0 > live_at \
        ORDER BY entity_id, id LIMIT 1) FROM wanted";
    type Columns = (BigInt, Nullable<BigInt>);
}

impl Db {
    /// Those of the events for which the hook takes a later one with the same entity and type.
    pub(super) fn superseded(&mut self, hook: &Hook, events: &[Event]) -> Result<HashSet<EventId>> {
        if !hook.settings.latest_only {
            return Ok(HashSet::new());
        }
        let successors = self.successors(hook, events)?;
        let mut superseded = HashSet::new();
        let mut doubtful = Vec::new();
        for event in events {
            let Some(&successor) = successors.get(&event.id) else { continue };
            if hook.takes_all_like(event) {
                superseded.insert(event.id);
            } else {
                doubtful.push((event, successor));
            }
        }
        let taken = self.taken_among(hook, doubtful.iter().map(|(_, successor)| *successor).collect())?;
        for (event, successor) in doubtful {
            if taken.contains(&successor) || self.takes_one_like(hook, event, successor)? {
                superseded.insert(event.id);
            }
        }
        Ok(superseded)
    }

    fn successors(&mut self, hook: &Hook, events: &[Event]) -> Result<HashMap<EventId, EventId>> {
        let wanted: Vec<(&Event, String)> =
            events.iter().filter_map(|event| Some((event, event.entity_text()?))).collect();
        let now = surely_reached();
        let rows: Vec<(EventId, Option<EventId>)> = self.look_up(FindSuccessors, &wanted, |rows| {
            [
                ints(rows, |_| hook.log.0),
                ints(rows, |(event, _)| event.id),
                ints(rows, |(event, _)| event.org.0),
                texts(rows, |(_, entity)| entity.as_str()),
                texts(rows, |(event, _)| event.type_name()),
                ints(rows, |_| now.0),
            ]
        })?;
        Ok(rows.into_iter().filter_map(|(event, successor)| Some((event, successor?))).collect())
    }

    fn taken_among(&mut self, hook: &Hook, mut ids: Vec<EventId>) -> Result<HashSet<EventId>> {
        let all = Selection { versions: hook.versions_to_match(), ..hook.all_events(Liveness::Any) };
        let mut taken = HashSet::new();
        while !ids.is_empty() {
            let page = self.pick(&all, &ids, Span::upwards(0, EventId::MAX), PAGE)?;
            taken.extend(page.events.iter().filter(|event| hook.matches(event)).map(|event| event.id));
            ids.retain(|id| *id > page.next);
        }
        Ok(taken)
    }

    /// Whether the hook takes an event above an id that has this one's entity and type.
    fn takes_one_like(&mut self, hook: &Hook, event: &Event, above: EventId) -> Result<bool> {
        let feed = Feed { log: hook.log, org: Some(event.org) };
        let of_entity = Selection {
            entity: event.entity_text(),
            versions: hook.versions_to_match(),
            ..Selection::all(feed, Liveness::LiveAt(surely_reached()))
        };
        let mut rest = Span::upwards(above, self.head(hook.log)?);
        // Most searches end at once.
        let mut size = PageSize { events: 4, ..PAGE };
        while !rest.is_empty() {
            let page = self.scan(&of_entity, rest, size)?;
            if page.events.iter().any(|later| later.type_name() == event.type_name() && hook.matches(later)) {
                return Ok(true);
            }
            rest = rest.past(page.next);
            size = PAGE;
        }
        Ok(false)
    }
}
