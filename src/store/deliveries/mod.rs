//! Reading deliveries.

pub(super) mod attempted;
mod attempts;
pub(super) mod entities;
pub(super) mod leases;
mod plain_urls;
pub(super) mod record;
pub(super) mod replays;
mod superseded;
pub(super) mod undelivered;
pub(super) mod waiting;

use std::{cmp::Reverse, collections::HashMap};

use diesel::{
    dsl::{self, count_star, sql},
    expression::SqlLiteral,
    prelude::*,
    sql_types::Bool,
};

use super::{
    Db,
    schema::{deliveries, hooks},
};
use crate::model::{
    delivery::{Delivery, DeliveryStatus, Lease, entity::EntityKey},
    error::Result,
    event::page::{Feed, Span},
    ids::{EventId, HookKey, OrgKey},
    time::Timestamp,
};

#[derive(Queryable, Selectable)]
#[diesel(table_name = deliveries)]
pub(super) struct DeliveryRow {
    event_id: EventId,
    status: i16,
    attempt_count: i32,
    tries: i32,
    next_attempt_on: Option<i64>,
    replayed: bool,
    was_settled: bool,
    entity: Option<i64>,
    batch_limit: Option<i32>,
    leased_until: Option<i64>,
    leasable_on: Option<i64>,
    lease_count: Option<i32>,
}

pub(super) fn delivery(row: DeliveryRow) -> (EventId, Delivery) {
    let DeliveryRow { event_id, attempt_count, tries, replayed, was_settled, .. } = row;
    let next_attempt_on = row.next_attempt_on.map(Timestamp);
    let status = DeliveryStatus::from_repr(row.status).unwrap_or(DeliveryStatus::Failed);
    let entity = row.entity.map(EntityKey);
    let batch_limit = row.batch_limit.and_then(|limit| limit.try_into().ok());
    let lease = row.leased_until.map(|until| Lease {
        until: Timestamp(until),
        again_on: Timestamp(row.leasable_on.unwrap_or(until)),
        count: row.lease_count.unwrap_or(1),
    });
    (
        event_id,
        Delivery { status, attempt_count, tries, next_attempt_on, replayed, was_settled, entity, batch_limit, lease },
    )
}

/// The condition of the partial index on `status`, which a planner recognises only as a literal.
pub(super) fn not_succeeded() -> SqlLiteral<Bool> {
    sql("deliveries.status <> 0")
}

/// Rows of expired events are invisible, so a page may take a few rounds to fill. It ends early after this many.
const MAX_ROUNDS: usize = 20;

/// A delivery's position in the list.
type Place = (EventId, HookKey);

pub struct DeliveryQuery {
    /// The feed that holds the events of all these hooks.
    pub feed: Feed,
    pub hooks: Vec<HookKey>,
    pub event: Option<EventId>,
    /// Empty selects all.
    pub statuses: Vec<DeliveryStatus>,
    /// The page continues below this position.
    pub after: Option<Place>,
    pub limit: usize,
}

pub struct DeliveryRecord {
    pub hook: HookKey,
    pub event_id: EventId,
    pub org_id: String,
    pub event_type: String,
    pub delivery: Delivery,
}

/// How many of an event's deliveries have a status.
pub struct DeliveryCount {
    pub event: EventId,
    pub status: DeliveryStatus,
    pub count: i64,
    /// These wait behind their entity, and are not in `count`.
    pub held: i64,
}

impl Db {
    /// A hook's rows in a span, in the span's direction, with one status or any.
    pub(super) fn delivery_rows(
        &mut self,
        hook: HookKey,
        status: Option<DeliveryStatus>,
        span: Span,
        limit: usize,
    ) -> Result<Vec<(EventId, Delivery)>> {
        let rows = run!(self, |conn| {
            let mut query = deliveries::table
                .filter(deliveries::hook_id.eq(hook.0))
                .filter(deliveries::event_id.gt(span.above))
                .filter(deliveries::event_id.le(span.through))
                .select(DeliveryRow::as_select())
                .into_boxed();
            query = match status {
                None => query,
                Some(DeliveryStatus::Succeeded) => query.filter(deliveries::status.eq(0)),
                Some(status) => query.filter(deliveries::status.eq(status as i16)).filter(not_succeeded()),
            };
            query = if span.descending {
                query.order(deliveries::event_id.desc())
            } else {
                query.order(deliveries::event_id)
            };
            query.limit(limit as i64).load(conn)
        })?;
        Ok(rows.into_iter().map(delivery).collect())
    }

    /// The rows that these events have.
    pub fn deliveries_of(&mut self, hook: HookKey, ids: &[EventId]) -> Result<HashMap<EventId, Delivery>> {
        if ids.is_empty() {
            return Ok(HashMap::new());
        }
        let query = deliveries::table.filter(deliveries::hook_id.eq(hook.0)).filter(deliveries::event_id.eq_any(ids));
        Ok(run!(self, |conn| query.select(DeliveryRow::as_select()).load(conn))?.into_iter().map(delivery).collect())
    }

    /// How many of a hook's rows in a span have each status and number of attempts.
    pub fn count_deliveries(&mut self, hook: HookKey, span: Span) -> Result<Vec<(DeliveryStatus, i32, i64)>> {
        let query = deliveries::table
            .filter(deliveries::hook_id.eq(hook.0))
            .filter(deliveries::event_id.between(span.above + 1, span.through))
            .group_by((deliveries::status, deliveries::attempt_count))
            .select((deliveries::status, deliveries::attempt_count, count_star()));
        let rows: Vec<(i16, i32, i64)> = self.load(query)?;
        let known = |(status, attempts, count)| Some((DeliveryStatus::from_repr(status)?, attempts, count));
        Ok(rows.into_iter().filter_map(known).collect())
    }

    /// Lists deliveries of live events, newest event first. Also returns the position to continue from, if more may
    /// follow.
    pub fn list_deliveries(
        &mut self,
        query: &DeliveryQuery,
        now: Timestamp,
    ) -> Result<(Vec<DeliveryRecord>, Option<Place>)> {
        let mut records = Vec::new();
        let mut after = query.after;
        for _ in 0..MAX_ROUNDS {
            let wanted = query.limit + 1;
            let rows = self.merged_rows(query, after, wanted)?;
            let ids: Vec<EventId> = rows.iter().map(|(id, ..)| *id).collect();
            let labels = self.live_labels(query.feed, &ids, now)?;
            for &(event_id, hook, delivery) in &rows {
                if let Some((org_id, event_type)) = labels.get(&event_id).filter(|_| delivery.is_listed()).cloned() {
                    if records.len() == query.limit {
                        return Ok((records, after));
                    }
                    records.push(DeliveryRecord { hook, event_id, org_id, event_type, delivery });
                }
                after = Some((event_id, hook));
            }
            if rows.len() < wanted {
                return Ok((records, None));
            }
        }
        Ok((records, after))
    }

    fn merged_rows(
        &mut self,
        query: &DeliveryQuery,
        after: Option<Place>,
        limit: usize,
    ) -> Result<Vec<(EventId, HookKey, Delivery)>> {
        let statuses: Vec<_> = query.statuses.iter().copied().map(Some).collect();
        let statuses = if statuses.is_empty() { &[None][..] } else { &statuses };
        let (above, through) = query.event.map_or((0, EventId::MAX), |id| (id - 1, id));
        let mut span = Span { above, through, descending: true };
        let mut rows = Vec::new();
        for &hook in &query.hooks {
            let below = after.map_or(through, |(id, last_hook)| if hook < last_hook { id } else { id - 1 });
            for &status in statuses {
                let found = self.delivery_rows(hook, status, Span { through: through.min(below), ..span }, limit)?;
                rows.extend(found.into_iter().map(|(id, delivery)| (id, hook, delivery)));
                rows.sort_by_key(|&(id, hook, _)| Reverse((id, hook)));
                rows.truncate(limit);
                span = rows.get(limit - 1).map_or(span, |(id, ..)| span.up_to(*id));
            }
        }
        Ok(rows)
    }

    /// How many deliveries with each status these events have, at the hooks of these orgs.
    pub fn count_deliveries_by_event(&mut self, orgs: &[OrgKey], ids: &[EventId]) -> Result<Vec<DeliveryCount>> {
        let hooks = hooks::table.filter(hooks::org_id.eq_any(orgs.iter().map(|org| org.0))).select(hooks::id);
        let query = deliveries::table
            .filter(deliveries::hook_id.eq_any(hooks))
            .filter(deliveries::event_id.eq_any(ids))
            .group_by((deliveries::event_id, deliveries::status))
            .select((deliveries::event_id, deliveries::status, count_star(), dsl::count(deliveries::next_attempt_on)));
        let rows: Vec<(EventId, i16, i64, i64)> = self.load(query)?;
        let known = |(event, status, count, scheduled)| {
            let status = DeliveryStatus::from_repr(status)?;
            let held = if status == DeliveryStatus::Retrying { count - scheduled } else { 0 };
            Some(DeliveryCount { event, status, count: count - held, held })
        };
        Ok(rows.into_iter().filter_map(known).collect())
    }
}
