//! Filling a backlog from the log and the database.

use std::sync::Arc;

use super::{AT_ONCE, Backlog, Job, Source};
use crate::{
    model::{
        delivery::Occasion,
        error::Result,
        hook::Hook,
        ids::{EventId, NodeKey},
        page::{Budget, Life, Span},
    },
    store::{ReplayStep, Resend, Store, now},
};

const WINDOW_BYTES: usize = 512 << 10;
const RETRY_WINDOW: usize = 64;
const PROBE_CANDIDATES: usize = 4;

impl Backlog {
    /// Tops up each queue that has run dry.
    pub async fn refill(&mut self, store: &Store, hook: &Arc<Hook>, node: Option<NodeKey>, paused: bool) -> Result<()> {
        if self.resend_source == Source::Ask && self.resends.is_empty() {
            Box::pin(self.read_resends(store, hook)).await?;
        }
        if !paused && self.due.is_empty() && self.next_retry_on.is_some_and(|due_on| due_on <= now()) {
            Box::pin(self.read_retries(store, hook)).await?;
        }
        if !paused && self.due.is_empty() && self.replay_source == Source::Ask {
            Box::pin(self.advance_replay(store, hook, node)).await?;
        }
        if self.fresh.is_empty() && (self.behind || self.subscription.has_heard_beyond(self.cursor)) {
            self.read_log(store, hook).await?;
        }
        Ok(())
    }

    async fn read_log(&mut self, store: &Store, hook: &Arc<Hook>) -> Result<()> {
        let budget = Budget { events: (hook.settings.max_concurrency * 8).clamp(64, 512), bytes: WINDOW_BYTES };
        let (cursor, key) = (self.cursor, hook.key);
        let mut page = match self.subscription.recent(cursor, budget) {
            Some(page) => page,
            None => {
                let selection = hook.selection(Life::Any);
                Box::pin(store.read(move |db| {
                    let span = Span::upwards(cursor, db.head(selection.feed.log)?);
                    db.scan(&selection, span, budget)
                }))
                .await?
            }
        };
        page.events.retain(|event| hook.matches(event));
        let doubtful: Vec<EventId> =
            page.events.iter().map(|event| event.id).filter(|id| *id <= self.rows_through).collect();
        if !doubtful.is_empty() {
            let rows = Box::pin(store.read(move |db| db.deliveries_of(key, &doubtful))).await?;
            page.events.retain(|event| !rows.contains_key(&event.id));
        }
        self.queue(page);
        Ok(())
    }

    async fn read_retries(&mut self, store: &Store, hook: &Arc<Hook>) -> Result<()> {
        let (hook, busy, turn_is_free) = (hook.clone(), self.busy.clone(), self.in_order.is_empty());
        let ordered = hook.settings.ordered;
        let read = store.read(move |db| {
            let now = now();
            let mut rows = db.retries_by_time(hook.key, ordered, RETRY_WINDOW + busy.len().min(512) + 1)?;
            let mut skipped = rows.extract_if(.., |(id, _)| busy.contains(id)).count() > 0;
            let due = rows.iter().take(RETRY_WINDOW).take_while(|(_, row)| row.next_attempt_on <= Some(now)).count();
            let mut next_on = rows.get(due).and_then(|(_, row)| row.next_attempt_on);
            rows.truncate(due);
            let mut waiting = db.with_events(&hook, rows, WINDOW_BYTES)?;
            if waiting.len() < due {
                next_on = AT_ONCE;
            }

            let oldest = if ordered { db.retries_by_event(hook.key, false, 1)? } else { Vec::new() };
            let blocker = db.with_events(&hook, oldest, 0)?.pop();
            let held_back = blocker.is_some();
            if let Some(blocker) = blocker {
                // Its event's expiry releases the hook too.
                let expires_on = blocker.event.as_ref().map(|event| event.expires_on);
                match blocker.delivery.next_attempt_on.min(expires_on) {
                    _ if !turn_is_free || busy.contains(&blocker.event_id) => skipped = true,
                    Some(due_on) if due_on > now => next_on = Some(next_on.map_or(due_on, |other| other.min(due_on))),
                    _ => waiting.insert(0, blocker),
                }
            }
            Ok((waiting, next_on, skipped, held_back))
        });
        let waiting;
        (waiting, self.next_retry_on, self.retries_after_receipt, self.held_back) = read.await?;
        self.due = waiting.into_iter().map(|waiting| self.take(waiting, Occasion::Scheduled, false)).collect();
        Ok(())
    }

    async fn read_resends(&mut self, store: &Store, hook: &Arc<Hook>) -> Result<()> {
        let (hook, busy) = (hook.clone(), self.busy.clone());
        let (resends, any) = store.read(move |db| db.resends(&hook, &busy, WINDOW_BYTES)).await?;
        self.resend_source = if any { Source::AskAfterReceipt } else { Source::Drained };
        let job = |Resend { id, waiting }| self.take(waiting, Occasion::Resend(id), false);
        let jobs = resends.into_iter().map(job).collect();
        self.resends = jobs;
        Ok(())
    }

    async fn advance_replay(&mut self, store: &Store, hook: &Arc<Hook>, node: Option<NodeKey>) -> Result<()> {
        let (hook, busy, key) = (hook.clone(), self.busy.clone(), hook.key);
        let Some((_, rest, _)) = store.read(move |db| db.next_replay(key)).await? else {
            self.replay_source = Source::Drained;
            return Ok(());
        };
        // It may give rows to events that are queued as new.
        self.rows_through = self.rows_through.max(rest.through);
        if self.position() < rest.through {
            self.rewind(self.position());
        }
        self.next_retry_on = AT_ONCE;
        self.replay_source = match store.write(move |db| db.advance_replay(&hook, node, &busy, now())).await? {
            ReplayStep::Advanced => Source::Ask,
            ReplayStep::Blocked => Source::AskAfterReceipt,
            ReplayStep::NoneLeft => Source::Drained,
        };
        Ok(())
    }

    /// One of the oldest few waiting events, so that a single event which upsets the receiver cannot keep it paused.
    pub async fn next_probe(
        &mut self,
        store: &Store,
        hook: &Arc<Hook>,
        node: Option<NodeKey>,
        turn: usize,
    ) -> Result<Option<Job>> {
        let (key, ordered) = (hook.key, hook.settings.ordered);
        if ordered && !self.in_order.is_empty() {
            return Ok(None);
        }
        let few = if ordered { 1 } else { PROBE_CANDIDATES };
        loop {
            let mut rows = store.read(move |db| db.retries_by_event(key, true, few)).await?;
            let fresh = self.fresh.iter().take(if ordered && !rows.is_empty() { 0 } else { few });
            rows.retain(|(id, _)| !self.busy.contains(id));
            let mut ids: Vec<EventId> = rows.iter().map(|(id, _)| *id).chain(fresh.map(|event| event.id)).collect();
            ids.sort_unstable();
            ids.truncate(few);
            if ids.is_empty() && self.replay_source == Source::Ask {
                self.advance_replay(store, hook, node).await?;
                continue;
            }
            let Some(&id) = ids.get(turn % ids.len().max(1)) else { return Ok(None) };
            if let Some(index) = self.fresh.iter().take(few).position(|event| event.id == id) {
                return Ok(self.take_fresh(index, Occasion::Probe));
            }
            rows.retain(|(other, _)| *other == id);
            let hook = hook.clone();
            let waiting = store.read(move |db| db.with_events(&hook, rows, 0)).await?.pop();
            return Ok(waiting.map(|waiting| self.take(waiting, Occasion::Probe, false)));
        }
    }
}
