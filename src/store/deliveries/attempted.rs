//! Reading the deliveries that have had an attempt or are superseded, together with their attempts.

use diesel::prelude::*;

use super::{DeliveryRow, attempts::decode, delivery, not_succeeded};
use crate::{
    model::{
        delivery::{Attempt, Delivery, DeliveryStatus, Trigger},
        error::Result,
        event::page::Span,
        ids::{EventId, HookKey, OrgKey},
    },
    store::{
        Db,
        schema::{deliveries, hooks, later_attempts},
    },
};

/// One query examines this many rows for a condition that has no index.
const MAX_UNINDEXED_ROWS: i64 = 25_000;
const ATTEMPTS_PER_QUERY: i64 = 1000;

/// Which of a hook's deliveries to read.
#[derive(Clone, Copy)]
pub enum Attempted {
    Any,
    With(&'static [DeliveryStatus]),
    /// All but those whose only attempt succeeded.
    MayHaveFailure,
    /// Those with several attempts, of which any number may have succeeded.
    MayHaveRepeatedSuccess,
}

pub struct AttemptedDelivery {
    pub hook: HookKey,
    pub event_id: EventId,
    pub delivery: Delivery,
    first_attempt: Option<String>,
}

type Row = (i64, DeliveryRow, Option<String>);

fn attempted((hook, row, first_attempt): Row) -> AttemptedDelivery {
    let (event_id, delivery) = delivery(row);
    AttemptedDelivery { hook: HookKey(hook), event_id, delivery, first_attempt }
}

impl Db {
    /// The first rows of a span, in its direction. Also returns the part of the span that was examined.
    pub fn attempted_deliveries(
        &mut self,
        hook: HookKey,
        which: Attempted,
        span: Span,
        limit: usize,
    ) -> Result<(Vec<AttemptedDelivery>, Span)> {
        let is_indexed = match which {
            Attempted::Any => true,
            Attempted::With(statuses) => matches!(statuses, [only] if *only != DeliveryStatus::Succeeded),
            Attempted::MayHaveFailure | Attempted::MayHaveRepeatedSuccess => false,
        };
        let span = if is_indexed { span } else { self.first_rows(hook, span)? };
        let rows: Vec<Row> = run!(self, |conn| {
            let query = deliveries::table
                .filter(deliveries::hook_id.eq(hook.0))
                .filter(deliveries::event_id.between(span.above + 1, span.through))
                .filter(deliveries::attempt_count.gt(0).or(deliveries::status.eq(DeliveryStatus::Superseded as i16)))
                .select((deliveries::hook_id, DeliveryRow::as_select(), deliveries::first_attempt))
                .into_boxed();
            let has_succeeded = deliveries::status.eq(0);
            let is_repeated = deliveries::attempt_count.gt(1);
            let query = match which {
                Attempted::Any => query,
                Attempted::With([only]) if is_indexed => {
                    query.filter(deliveries::status.eq(*only as i16)).filter(not_succeeded())
                }
                Attempted::With(statuses) => {
                    query.filter(deliveries::status.eq_any(statuses.iter().map(|status| *status as i16)))
                }
                Attempted::MayHaveFailure => query.filter(is_repeated.or(deliveries::status.ne(0))),
                Attempted::MayHaveRepeatedSuccess => {
                    query.filter(is_repeated).filter(has_succeeded.or(deliveries::was_settled))
                }
            };
            let query = if span.descending {
                query.order(deliveries::event_id.desc())
            } else {
                query.order(deliveries::event_id)
            };
            query.limit(limit as i64).load(conn)
        })?;
        let rows: Vec<_> = rows.into_iter().map(attempted).collect();
        let examined = rows.get(limit - 1).map_or(span, |last| span.up_to(last.event_id));
        Ok((rows, examined))
    }

    /// The part of a span that holds the hook's first `MAX_UNINDEXED_ROWS` rows.
    fn first_rows(&mut self, hook: HookKey, span: Span) -> Result<Span> {
        let ids = deliveries::table
            .filter(deliveries::hook_id.eq(hook.0))
            .filter(deliveries::event_id.between(span.above + 1, span.through))
            .select(deliveries::event_id)
            .offset(MAX_UNINDEXED_ROWS);
        let last: Option<EventId> = match span.descending {
            true => self.first(ids.order(deliveries::event_id.desc())),
            false => self.first(ids.order(deliveries::event_id)),
        }?;
        Ok(last.map_or(span, |last| span.up_to(last)))
    }

    /// One event's deliveries, at all of the org's hooks.
    pub fn attempted_deliveries_of(&mut self, org: OrgKey, event: EventId) -> Result<Vec<AttemptedDelivery>> {
        let query = deliveries::table
            .filter(deliveries::hook_id.eq_any(hooks::table.filter(hooks::org_id.eq(org.0)).select(hooks::id)))
            .filter(deliveries::event_id.eq(event))
            .filter(deliveries::attempt_count.gt(0));
        let rows: Vec<Row> = run!(self, |conn| {
            query.select((deliveries::hook_id, DeliveryRow::as_select(), deliveries::first_attempt)).load(conn)
        })?;
        Ok(rows.into_iter().map(attempted).collect())
    }

    /// How many of a hook's attempts in a span are leases.
    pub fn count_leases(&mut self, hook: HookKey, span: Span) -> Result<i64> {
        let query = deliveries::table
            .filter(deliveries::hook_id.eq(hook.0))
            .filter(deliveries::event_id.between(span.above + 1, span.through))
            .select(diesel::dsl::sum(deliveries::lease_count));
        let sum: Option<i64> = run!(self, |conn| query.get_result(conn))?;
        Ok(sum.unwrap_or(0))
    }

    /// How many attempts of these deliveries of one hook have succeeded.
    pub fn count_successes(&mut self, hook: HookKey, rows: &[AttemptedDelivery]) -> Result<i64> {
        let query = later_attempts::table
            .filter(later_attempts::hook_id.eq(hook.0))
            .filter(later_attempts::event_id.eq_any(rows.iter().map(|row| row.event_id).collect::<Vec<_>>()))
            .order((later_attempts::event_id, later_attempts::number))
            .select(later_attempts::attempt)
            .limit(ATTEMPTS_PER_QUERY);
        let urls = self.urls.clone();
        let successes = |stored: &String| {
            let attempt = decode(stored, &urls)?;
            Ok(i64::from(attempt.error.is_none() && attempt.trigger != Some(Trigger::Lease)))
        };
        let mut count = rows.iter().flat_map(|row| &row.first_attempt).map(successes).sum::<Result<i64>>()?;
        let mut offset = 0;
        loop {
            let later: Vec<String> = self.load(query.clone().offset(offset))?;
            count += later.iter().map(successes).sum::<Result<i64>>()?;
            if later.len() < ATTEMPTS_PER_QUERY as usize {
                return Ok(count);
            }
            offset += ATTEMPTS_PER_QUERY;
        }
    }

    /// The attempts that `attempts` returns, each with its number.
    pub fn numbered_attempts(&mut self, row: &AttemptedDelivery) -> Result<Vec<(i32, Attempt)>> {
        let count = row.delivery.attempt_count;
        if count == 1 {
            return row.first_attempt.iter().map(|stored| Ok((1, decode(stored, &self.urls)?))).collect();
        }
        let attempts = self.attempts(row.hook, row.event_id, count)?;
        let left_out = count - attempts.len() as i32;
        Ok((1..).map(|place| if place == 1 { 1 } else { place + left_out }).zip(attempts).collect())
    }
}
