//! Requests to send again: single deliveries, and replays of a range.

use std::{collections::HashSet, ops::ControlFlow};

use diesel::{dsl::max, prelude::*};

use super::record::{DeliveryWrite, Reschedule};
use crate::{
    clock::now,
    model::{
        delivery::{Delivery, ReplayScope, ReplayStep, Resend, Waiting},
        error::{Code, Error, Result},
        event::page::{Feed, Liveness, PageSize, Selection, Span},
        hook::Hook,
        ids::{EventId, HookKey, NodeKey},
        time::Timestamp,
    },
    store::{
        Change, Db,
        bulk::{Upsert, ints},
        schema::{replay_skips, replays, resends},
    },
};

const MAX_RESENDS: i64 = 10_000;
const MAX_REPLAYS: i64 = 100;
const REPLAY_STEP: PageSize = PageSize { events: 256, bytes: 1 << 20 };

/// The next part of a replay: the events to send again, among those up to `through`.
pub struct ReplayStretch {
    replay: i64,
    ids: Vec<EventId>,
    through: EventId,
    is_ordered: bool,
}

struct SaveSkips;
impl Upsert for SaveSkips {
    const INTO: &'static str = "INSERT INTO replay_skips (hook_id, event_id, replay_id)";
    const ON_CONFLICT: &'static str = "ON CONFLICT (hook_id, event_id) DO UPDATE SET replay_id = excluded.replay_id";
}

fn check_room(waiting: i64, limit: i64, what: &str) -> Result<()> {
    if waiting < limit {
        return Ok(());
    }
    Err(Code::TooManyRequests.with_message(format!("{limit} {what} are already waiting on this hook; let them finish")))
}

impl Db {
    /// The hook's state must be locked.
    pub fn request_resend(&mut self, hook: HookKey, event: EventId) -> Result<()> {
        if self.deliveries_of(hook, &[event])?.values().any(|delivery| delivery.is_leased(now())) {
            return Err(Code::HookNotActive.with_message("a worker has leased this event; wait until its lease ends"));
        }
        let waiting = resends::table.filter(resends::hook_id.eq(hook.0)).count();
        check_room(run!(self, |conn| waiting.get_result(conn))?, MAX_RESENDS, "retries")?;
        let row = (resends::hook_id.eq(hook.0), resends::id.eq(self.next_key()?), resends::event_id.eq(event));
        self.apply(diesel::insert_into(resends::table).values(row))?;
        self.announce(Change::Hook(hook))
    }

    /// The oldest requests, at most one for each event and none for a `busy` event. Also returns whether any are left.
    pub fn resends(&mut self, hook: &Hook, busy: &HashSet<EventId>, size: PageSize) -> Result<(Vec<Resend>, bool)> {
        let query = resends::table.filter(resends::hook_id.eq(hook.key.0)).order(resends::id).limit(size.events as i64);
        let requests: Vec<(i64, EventId)> = self.load(query.select((resends::id, resends::event_id)))?;
        let mut ids: Vec<EventId> =
            requests.iter().map(|(_, event)| *event).filter(|event| !busy.contains(event)).collect();
        ids.sort_unstable();
        ids.dedup();
        let rows = self.deliveries_of(hook.key, &ids)?;
        let wanted = ids.iter().map(|id| (*id, rows.get(id).copied().unwrap_or_default())).collect();
        let resend = |mut waiting: Waiting| {
            if let Some(event) = waiting.event.as_ref().filter(|event| !rows.contains_key(&event.id)) {
                (waiting.has_row, waiting.delivery) = (false, hook.delivery_without_row(event));
            }
            requests.iter().find(|(_, event)| *event == waiting.event_id).map(|&(id, _)| Resend { id, waiting })
        };
        Ok((self.with_events(hook, wanted, size.bytes)?.into_iter().filter_map(resend).collect(), !requests.is_empty()))
    }

    pub fn has_resend(&mut self, hook: HookKey, event: EventId) -> Result<bool> {
        let requests = resends::table.filter(resends::hook_id.eq(hook.0)).filter(resends::event_id.eq(event));
        Ok(self.first::<i64, _>(requests.select(resends::id))?.is_some())
    }

    pub fn request_replay(&mut self, hook: HookKey, span: Span, scope: ReplayScope) -> Result<()> {
        let waiting = replays::table.filter(replays::hook_id.eq(hook.0)).count();
        check_room(run!(self, |conn| waiting.get_result(conn))?, MAX_REPLAYS, "replays")?;
        let row = (
            replays::hook_id.eq(hook.0),
            replays::id.eq(self.next_key()?),
            replays::above.eq(span.above),
            replays::through.eq(span.through),
            replays::scope.eq(scope as i16),
        );
        self.apply(diesel::insert_into(replays::table).values(row))?;
        self.announce(Change::Hook(hook))
    }

    /// An acknowledgement is final, so it withdraws earlier requests to send those events again.
    pub(in crate::store) fn withdraw_requests_through(&mut self, hook: HookKey, through: EventId) -> Result<()> {
        let resends = resends::table.filter(resends::hook_id.eq(hook.0)).filter(resends::event_id.le(through));
        self.apply(diesel::delete(resends))?;
        let behind = replays::table.filter(replays::hook_id.eq(hook.0)).filter(replays::above.lt(through));
        self.apply(diesel::update(behind).set(replays::above.eq(through)))
    }

    /// Like `withdraw_requests_through`, for single events. No id may occur twice.
    pub(in crate::store) fn withdraw_requests_for(&mut self, hook: HookKey, ids: &[EventId]) -> Result<()> {
        let resends = resends::table.filter(resends::hook_id.eq(hook.0)).filter(resends::event_id.eq_any(ids));
        self.apply(diesel::delete(resends))?;
        let newest = replays::table.filter(replays::hook_id.eq(hook.0)).select(max(replays::id));
        let Some(newest) = run!(self, |conn| newest.first::<Option<i64>>(conn))? else { return Ok(()) };
        self.upsert(SaveSkips, ids, |ids| [ints(ids, |_| hook.0), ints(ids, |id| *id), ints(ids, |_| newest)])
    }

    /// The oldest replay's id, its remaining range, and its scope.
    fn next_replay(&mut self, hook: HookKey) -> Result<Option<(i64, Span, ReplayScope)>> {
        let columns = (replays::id, replays::above, replays::through, replays::scope);
        let query = replays::table.filter(replays::hook_id.eq(hook.0)).order(replays::id).select(columns);
        let row: Option<(i64, EventId, EventId, i16)> = self.first(query)?;
        let Some((id, above, through, scope)) = row else { return Ok(None) };
        let scope = ReplayScope::from_repr(scope).ok_or_else(|| Error::internal("a replay has an unknown scope"))?;
        Ok(Some((id, Span::upwards(above, through), scope)))
    }

    /// Reads the next part of the oldest replay. This may take long, so it does not hold the writer. It stops before a
    /// `busy` event, whose outcome would overwrite the new schedule.
    pub fn plan_replay_step(
        &mut self,
        hook: &Hook,
        busy: &HashSet<EventId>,
        now: Timestamp,
    ) -> Result<ControlFlow<ReplayStep, ReplayStretch>> {
        let Some((replay, rest, scope)) = self.next_replay(hook.key)? else {
            return Ok(ControlFlow::Break(ReplayStep::NoneLeft));
        };
        let span = busy.iter().filter(|id| **id > rest.above).min().map_or(rest, |first| rest.up_to(first - 1));
        if span.is_empty() && !rest.is_empty() {
            return Ok(ControlFlow::Break(ReplayStep::Blocked));
        }
        let (ids, through) = self.next_to_replay(hook, span, scope, now)?;
        Ok(ControlFlow::Continue(ReplayStretch { replay, ids, through, is_ordered: hook.settings.ordered }))
    }

    /// The first events of a span that a replay sends, and the last id that was examined.
    pub fn next_to_replay(
        &mut self,
        hook: &Hook,
        span: Span,
        scope: ReplayScope,
        now: Timestamp,
    ) -> Result<(Vec<EventId>, EventId)> {
        let page = if let Some(statuses) = scope.statuses() {
            let live = Selection::all(Feed::of(hook.log, hook.org, true), Liveness::LiveAt(now));
            self.with_status(&live, hook, statuses, |_| true, span, REPLAY_STEP)?
        } else {
            let versions = hook.versions_to_match_in_replay();
            self.scan(&Selection { versions, ..hook.selection(Liveness::LiveAt(now)) }, span, REPLAY_STEP)?
        };
        let mut events = page.events;
        if scope == ReplayScope::All {
            events.retain(|event| hook.matches_in_replay(event));
            // These would not be sent, and would lose the record that they were.
            let superseded = Vec::from_iter(self.superseded(hook, &events)?);
            let rows = self.deliveries_of(hook.key, &superseded)?;
            events.retain(|event| rows.get(&event.id).is_none_or(|row| row.status.is_undelivered()));
        }
        Ok((events.iter().map(|event| event.id).collect(), page.next))
    }

    /// Makes the part's deliveries due, except those that were acknowledged after the replay was requested.
    pub fn advance_replay(
        &mut self,
        hook: HookKey,
        node: Option<NodeKey>,
        ReplayStretch { replay, mut ids, through, is_ordered }: ReplayStretch,
        now: Timestamp,
    ) -> Result<ReplayStep> {
        let state = self.lock_states(&[hook])?.remove(&hook).filter(|state| state.owner == node);
        let Some(((_, rest, scope), state)) =
            self.next_replay(hook)?.filter(|(oldest, ..)| *oldest == replay).zip(state)
        else {
            return Ok(ReplayStep::NoneLeft);
        };
        let skips = replay_skips::table.filter(replay_skips::hook_id.eq(hook.0));
        let skipped = skips.filter(replay_skips::event_id.eq_any(&ids)).filter(replay_skips::replay_id.ge(replay));
        let skipped: Vec<EventId> = self.load(skipped.select(replay_skips::event_id))?;
        ids.retain(|id| *id > rest.above && !skipped.contains(id));
        let rows = self.deliveries_of(hook, &ids)?;
        let write = |&event_id: &EventId| {
            let replayed = !rows.get(&event_id).is_some_and(|row| is_ordered && scope.keeps_place_of(*row));
            let was_settled = event_id <= state.acked_through;
            let next_attempt_on = Some(rows.get(&event_id).map_or(now, |row| row.replay_on(now)));
            let delivery = Delivery { next_attempt_on, replayed, was_settled, ..Delivery::default() };
            DeliveryWrite { hook, event_id, delivery, attempt: None }
        };
        self.write_deliveries(Reschedule, &ids.iter().map(write).collect::<Vec<_>>())?;

        let row = replays::table.find((hook.0, replay));
        let above = rest.above.max(through);
        if rest.past(above).is_empty() {
            self.apply(diesel::delete(row))?;
            self.apply(diesel::delete(skips.filter(replay_skips::replay_id.le(replay))))?;
        } else {
            self.apply(diesel::update(row).set(replays::above.eq(above)))?;
        }
        Ok(ReplayStep::Advanced { through: ids.last().copied().unwrap_or(0) })
    }
}
