//! Entities' lines, which `model/delivery/line.rs` describes.
//!
//! These queries ask for a range of one entity, and order by it. Asked for that entity alone, PostgreSQL would walk
//! another index whenever its statistics show that most rows have the same.

use std::collections::{BTreeSet, HashMap, HashSet};

use diesel::{
    dsl::sql,
    expression::SqlLiteral,
    prelude::*,
    sql_types::{BigInt, Bool, Nullable},
};

use super::{DeliveryRow, delivery};
use crate::{
    clock::{now, surely_reached},
    model::{
        delivery::{
            Delivery, Waiting,
            entity::EntityKey,
            line::{Standing, followers},
        },
        error::Result,
        event::{
            Event,
            page::{Feed, Liveness, PageSize, Selection, Span},
        },
        hook::Hook,
        ids::{EventId, HookKey, NodeKey, OrgKey},
        time::Timestamp,
    },
    store::{
        Db,
        bulk::{Lookup, Update, ints},
        schema::{deliveries, events},
    },
};

const RELABELLED_AT_ONCE: i64 = 1000;
/// A probe looks through this much of an entity's events for the first that waits.
const PROBE_PAGE: PageSize = PageSize { events: 250, bytes: 1 << 20 };
const HOLDING_EVENTS_BYTES: usize = 8 << 20;

/// An entity whose events wait for one that is being retried.
pub struct HeldEntity {
    /// The event that holds the others.
    pub event: Event,
    pub delivery: Delivery,
    /// How many wait behind it, counted up to a thousand.
    pub waiting: i64,
}

/// An event's entity and end, which are known without its body.
pub(super) struct EventLabel {
    pub entity: EntityKey,
    pub expires_on: Timestamp,
}

/// The condition of the partial index, which a planner recognises only as a literal.
fn is_retrying() -> SqlLiteral<Bool> {
    sql("deliveries.status = 1")
}

const HAS_FOLLOWER: &str = "(SELECT later.event_id FROM deliveries later \
    WHERE later.hook_id = deliveries.hook_id AND later.status = 1 \
    AND later.entity BETWEEN deliveries.entity AND deliveries.entity \
    ORDER BY later.entity DESC, later.event_id DESC LIMIT 1) > deliveries.event_id";

struct FindFirstInLine;
impl Lookup for FindFirstInLine {
    const WANTED: &'static str = "hook, line";
    const SELECT: &'static str = "SELECT hook, line, (SELECT event_id FROM deliveries \
        WHERE hook_id = hook AND status = 1 AND entity BETWEEN line AND line ORDER BY entity, event_id LIMIT 1) \
        FROM wanted";
    type Columns = (BigInt, BigInt, Nullable<BigInt>);
}

struct CountLine;
impl Lookup for CountLine {
    const WANTED: &'static str = "hook, line";
    const SELECT: &'static str = "SELECT line, (SELECT count(*) FROM (SELECT 1 FROM deliveries \
        WHERE hook_id = hook AND status = 1 AND entity BETWEEN line AND line ORDER BY entity, event_id LIMIT 1001) \
        in_line) FROM wanted";
    type Columns = (BigInt, BigInt);
}

struct Release;
impl Update for Release {
    const CHANGED: &'static str = "hook, event, due";
    const UPDATE: &'static str = "UPDATE deliveries SET next_attempt_on = due FROM changed \
        WHERE hook_id = hook AND event_id = event AND next_attempt_on IS NULL";
}

struct Relabel;
impl Update for Relabel {
    const CHANGED: &'static str = "hook, event, line, due";
    const UPDATE: &'static str = "UPDATE deliveries SET entity = line, next_attempt_on = due FROM changed \
        WHERE hook_id = hook AND event_id = event";
}

impl Db {
    /// Leaves out the lines that are empty.
    fn first_in_lines(
        &mut self,
        lines: impl IntoIterator<Item = (HookKey, EntityKey)>,
    ) -> Result<Vec<(HookKey, EntityKey, EventId)>> {
        let lines: BTreeSet<_> = lines.into_iter().filter(|(_, entity)| *entity != EntityKey::NONE).collect();
        let lines = Vec::from_iter(lines);
        let rows: Vec<(i64, i64, Option<EventId>)> = self.look_up(FindFirstInLine, &lines, |lines| {
            [ints(lines, |(hook, _)| hook.0), ints(lines, |(_, entity)| entity.0)]
        })?;
        Ok(rows.into_iter().filter_map(|(hook, line, first)| Some((HookKey(hook), EntityKey(line), first?))).collect())
    }

    /// Makes the first delivery of each line due, if it is held. Every write that changes a line must end with this.
    pub(in crate::store) fn release_lines(
        &mut self,
        lines: impl IntoIterator<Item = (HookKey, EntityKey)>,
    ) -> Result<()> {
        let firsts = self.first_in_lines(lines)?;
        self.update(Release, &firsts, |rows| {
            [ints(rows, |(hook, ..)| hook.0), ints(rows, |(.., event)| *event), ints(rows, |_| now().0)]
        })
    }

    /// The lines of these events' entities. It finds no superseded events, and so runs no filter.
    pub fn lines_of<'a>(&mut self, hook: &Hook, events: impl IntoIterator<Item = &'a Event>) -> Result<Standing> {
        if hook.settings.order_by.is_none() {
            return Ok(Standing::default());
        }
        let firsts = self.first_in_lines(events.into_iter().map(|event| (hook.key, EntityKey::of(event))))?;
        let first_in_line = firsts.into_iter().map(|(_, entity, first)| (entity, first)).collect();
        Ok(Standing { first_in_line, ..Standing::default() })
    }

    pub fn standing(&mut self, hook: &Hook, events: &[Event]) -> Result<Standing> {
        Ok(Standing { superseded: self.superseded(hook, events)?, ..self.lines_of(hook, events)? })
    }

    fn start_of_line(&mut self, hook: &Hook, entity: EntityKey, limit: usize) -> Result<Vec<(EventId, Delivery)>> {
        let query = deliveries::table
            .filter(deliveries::hook_id.eq(hook.key.0))
            .filter(is_retrying())
            .filter(deliveries::entity.between(entity.0, entity.0))
            .order((deliveries::entity, deliveries::event_id))
            .limit(limit as i64);
        let rows = run!(self, |conn| query.select(DeliveryRow::as_select()).load(conn))?;
        Ok(rows.into_iter().map(delivery).collect())
    }

    /// The deliveries that may go along with the due ones. All their entities share one page.
    pub fn followers(
        &mut self,
        hook: &Hook,
        due: &[Waiting],
        due_by: Timestamp,
        skip: &HashSet<EventId>,
        size: PageSize,
    ) -> Result<Vec<Waiting>> {
        let share = size.events / due.len().max(1);
        let mut rows = Vec::new();
        for row in due.iter().filter(|_| share > 1) {
            let Some(entity) = row.delivery.line() else { continue };
            rows.extend(followers(row.event_id, &self.start_of_line(hook, entity, share)?, due_by, skip));
        }
        self.with_events(hook, rows, size.bytes)
    }

    /// The first waiting event of this one's entity. `None` if that takes long to find.
    pub fn first_of_entity(&mut self, hook: &Hook, found: Waiting, position: EventId) -> Result<Option<Waiting>> {
        let event = hook.settings.order_by.and(found.event.as_ref());
        let Some((event, text)) = event.and_then(|event| Some((event, event.entity_text()?))) else {
            return Ok(Some(found));
        };
        let mut first_row = self.start_of_line(hook, EntityKey::of(event), 1)?;
        first_row.retain(|(id, _)| *id < found.event_id);
        let feed = Feed { log: hook.log, org: Some(event.org) };
        let of_entity = Selection { feed, entity: Some(text), ..hook.selection(Liveness::Any) };
        let before = Span::upwards(position, first_row.first().map_or(found.event_id, |(id, _)| *id) - 1);
        let page = self.scan(&of_entity, before, PROBE_PAGE)?;
        let tried = self.deliveries_of(hook.key, &page.events.iter().map(|event| event.id).collect::<Vec<_>>())?;
        match page.events.into_iter().find(|event| !tried.contains_key(&event.id) && hook.matches(event)) {
            Some(untried) => Ok(Some(Waiting::untried(untried))),
            None if page.has_more => Ok(None),
            None => Ok(self.with_events(hook, first_row, 0)?.pop().or(Some(found))),
        }
    }

    /// Some of the retrying deliveries that were written under another setting of `orderBy`.
    fn wrongly_labelled(&mut self, hook: &Hook, limit: i64) -> Result<Vec<(EventId, Delivery)>> {
        let rows = run!(self, |conn| {
            let query = deliveries::table
                .filter(deliveries::hook_id.eq(hook.key.0))
                .filter(is_retrying())
                .order((deliveries::entity, deliveries::event_id))
                .select(DeliveryRow::as_select())
                .into_boxed();
            let query = match hook.settings.order_by {
                Some(_) => query.filter(deliveries::entity.is_null()),
                None => query.filter(deliveries::entity.ge(EntityKey::NONE.0)),
            };
            query.limit(limit).load(conn)
        })?;
        Ok(rows.into_iter().map(delivery).collect())
    }

    pub fn needs_relabelling(&mut self, hook: &Hook) -> Result<bool> {
        Ok(!self.wrongly_labelled(hook, 1)?.is_empty())
    }

    /// Like `relabel`, for a worker. It does nothing if its node has lost the hook.
    pub fn relabel_as_owner(&mut self, hook: &Hook, node: Option<NodeKey>) -> Result<bool> {
        let is_owner = self.lock_states(&[hook.key])?.values().any(|state| state.owner == node);
        Ok(!is_owner || self.relabel(hook)?)
    }

    /// Puts some retrying deliveries into their lines, or without `orderBy` takes them out. Returns whether none were
    /// left. The hook's state must be locked.
    pub(super) fn relabel(&mut self, hook: &Hook) -> Result<bool> {
        let rows = self.wrongly_labelled(hook, RELABELLED_AT_ONCE)?;
        let labels = self.event_labels(hook, &rows)?;
        let now = now();
        let relabelled = |&(id, row): &(EventId, Delivery)| {
            let label = labels.get(&id);
            let entity = hook.settings.order_by.map(|_| label.map_or(EntityKey::NONE, |label| label.entity));
            let row = Delivery { entity, next_attempt_on: row.next_attempt_on.or(Some(now)), ..row };
            (id, label.map_or(row, |label| row.due_by_expiry(label.expires_on, now)))
        };
        self.update(Relabel, &rows.iter().map(relabelled).collect::<Vec<_>>(), |rows| {
            [
                ints(rows, |_| hook.key.0),
                ints(rows, |(id, _)| *id),
                ints(rows, |(_, row)| row.entity.map(|entity| entity.0)),
                ints(rows, |(_, row)| row.next_attempt_on.map(|time| time.0)),
            ]
        })?;
        self.release_lines(rows.iter().filter_map(|(_, row)| Some((hook.key, row.line()?))))?;
        Ok(rows.is_empty())
    }

    pub(super) fn event_labels(
        &mut self,
        hook: &Hook,
        rows: &[(EventId, Delivery)],
    ) -> Result<HashMap<EventId, EventLabel>> {
        if rows.is_empty() {
            return Ok(HashMap::new());
        }
        let query = events::table
            .filter(events::log_id.eq(hook.log.0))
            .filter(events::id.eq_any(rows.iter().map(|(id, _)| *id)))
            .select((events::id, events::org_id, events::entity_id, events::expires_on));
        let found: Vec<(EventId, i64, Option<String>, i64)> = self.load(query)?;
        let label = |(id, org, entity, expires_on): (_, _, Option<String>, _)| {
            let entity = EntityKey::new(OrgKey(org), entity.as_deref());
            (id, EventLabel { entity, expires_on: Timestamp(expires_on) })
        };
        Ok(found.into_iter().map(label).collect())
    }

    /// The entities whose events wait for one that has failed, or whose lease has run out. The next retry comes first.
    pub fn held_entities(&mut self, hook: &Hook, limit: usize) -> Result<Vec<HeldEntity>> {
        let query = deliveries::table
            .filter(deliveries::hook_id.eq(hook.key.0))
            .filter(deliveries::next_attempt_on.is_not_null())
            .filter(deliveries::entity.gt(EntityKey::NONE.0))
            .filter(deliveries::attempt_count.gt(0))
            .filter(deliveries::leased_until.is_null().or(deliveries::leased_until.le(now().0)))
            .filter(sql::<Bool>(HAS_FOLLOWER))
            .order((deliveries::next_attempt_on, deliveries::event_id))
            .limit(limit as i64);
        let rows = run!(self, |conn| query.select(DeliveryRow::as_select()).load(conn))?;
        let mut rows = self.with_events(hook, rows.into_iter().map(delivery).collect(), HOLDING_EVENTS_BYTES)?;
        let standing = self.lines_of(hook, rows.iter().flat_map(|row| &row.event))?;
        rows.retain(|row| !standing.holds(row));
        rows.sort_by_key(|row| row.delivery.next_attempt_on);
        let lengths: Vec<(i64, i64)> = self.look_up(CountLine, &rows, |rows| {
            [ints(rows, |_| hook.key.0), ints(rows, |row| row.delivery.entity.map(|entity| entity.0))]
        })?;
        let lengths: HashMap<i64, i64> = lengths.into_iter().collect();
        let held = |Waiting { event, delivery, .. }| {
            let event = event.filter(|event| event.is_live(surely_reached()))?;
            Some(HeldEntity { event, delivery, waiting: lengths.get(&delivery.entity?.0)? - 1 })
        };
        Ok(rows.into_iter().filter_map(held).collect())
    }
}
