//! What one hook has to send, a bounded window at a time: new events, due retries, resends and replays.

use std::{
    collections::{BTreeSet, HashSet, VecDeque},
    sync::Arc,
};

use crate::{
    log::Subscription,
    model::{
        delivery::{Delivery, DeliveryStatus, Occasion},
        error::Result,
        event::Event,
        hook::Hook,
        ids::{EventId, NodeKey},
        page::{Budget, Life, Span},
        time::Timestamp,
    },
    store::{ReplayStep, Report, Resend, Store, Waiting, now},
};

const WINDOW_BYTES: usize = 512 << 10;
const RETRY_WINDOW: usize = 64;
const PROBE_CANDIDATES: usize = 4;
const AT_ONCE: Option<Timestamp> = Some(Timestamp(0));

pub struct Job {
    pub waiting: Waiting,
    pub occasion: Occasion,
    /// The event has no row yet.
    pub is_first: bool,
}

/// Whether a source in the database is worth asking.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Ask,
    AskAfterReceipt,
    Drained,
}

pub struct Backlog {
    pub subscription: Subscription,
    /// The log has been examined up to here.
    cursor: EventId,
    /// The log may go on beyond the cursor although the subscription has not said so.
    behind: bool,
    fresh: VecDeque<Event>,
    /// Events in flight for the first time. They hold the position back.
    untried: BTreeSet<EventId>,
    /// No row lies beyond this, so reading on from here needs no look at the rows.
    rows_through: EventId,
    /// Taken from the database or the log, and not yet recorded. Nothing is taken twice.
    busy: HashSet<EventId>,
    /// Those of `busy` that an ordered hook sends one at a time.
    in_order: HashSet<EventId>,
    /// An ordered hook has, or may have, a delivery that holds back new events.
    held_back: bool,
    due: VecDeque<Job>,
    next_retry_on: Option<Timestamp>,
    retries_after_receipt: bool,
    resends: VecDeque<Job>,
    resend_source: Source,
    replay_source: Source,
    /// Retries and new events take turns, so that neither starves.
    retry_turn: bool,
}

impl Backlog {
    pub fn new(subscription: Subscription) -> Self {
        Self {
            subscription,
            cursor: 0,
            behind: true,
            fresh: VecDeque::new(),
            untried: BTreeSet::new(),
            rows_through: 0,
            busy: HashSet::new(),
            in_order: HashSet::new(),
            held_back: true,
            due: VecDeque::new(),
            next_retry_on: AT_ONCE,
            retries_after_receipt: false,
            resends: VecDeque::new(),
            resend_source: Source::Ask,
            replay_source: Source::Ask,
            retry_turn: false,
        }
    }

    /// Every matching event up to here has an outcome.
    pub fn position(&self) -> EventId {
        let open = self.untried.first().copied().into_iter().chain(self.fresh.front().map(|event| event.id));
        open.map(|id| id - 1).fold(self.cursor, EventId::min)
    }

    /// Forgets what is queued and reads on from `cursor`, because the hook or its rows have changed.
    pub fn restart(&mut self, cursor: EventId, rows_through: EventId) {
        self.rewind(cursor);
        self.rows_through = self.rows_through.max(rows_through);
        for job in std::mem::take(&mut self.resends) {
            self.release(job.waiting.event_id);
        }
        (self.resend_source, self.replay_source) = (Source::Ask, Source::Ask);
        self.reconsider_retries();
    }

    fn rewind(&mut self, cursor: EventId) {
        (self.cursor, self.behind) = (cursor, true);
        self.fresh.clear();
    }

    pub fn reconsider_retries(&mut self) {
        for job in std::mem::take(&mut self.due) {
            self.release(job.waiting.event_id);
        }
        (self.next_retry_on, self.held_back) = (AT_ONCE, true);
    }

    fn release(&mut self, id: EventId) {
        self.busy.remove(&id);
        self.in_order.remove(&id);
    }

    fn take(&mut self, waiting: Waiting, occasion: Occasion, is_first: bool) -> Job {
        let id = waiting.event_id;
        self.busy.insert(id);
        if !waiting.delivery.replayed && !matches!(occasion, Occasion::Resend(_)) {
            self.in_order.insert(id);
        }
        if is_first {
            self.untried.insert(id);
            self.rows_through = self.rows_through.max(id);
        }
        Job { waiting, occasion, is_first }
    }

    fn take_fresh(&mut self, index: usize, occasion: Occasion) -> Option<Job> {
        let event = self.fresh.remove(index)?;
        Some(self.take(
            Waiting { event_id: event.id, delivery: Delivery::default(), event: Some(event) },
            occasion,
            true,
        ))
    }

    /// The job has an outcome, which the next report carries.
    pub fn settled(&mut self, job: &Job) {
        self.untried.remove(&job.waiting.event_id);
    }

    /// The job left no trace, and its event waits as before.
    pub fn put_back(&mut self, job: &Job) {
        if job.is_first {
            self.rewind(self.position());
        }
        self.settled(job);
        self.release(job.waiting.event_id);
        self.reconsider_retries();
    }

    pub fn recorded(&mut self, report: &Report, ordered: bool) {
        let mut ask_now = report.retries_due || std::mem::take(&mut self.retries_after_receipt);
        for outcome in &report.outcomes {
            self.release(outcome.event_id);
            self.next_retry_on = self.next_retry_on.into_iter().chain(outcome.delivery.next_attempt_on).min();
            ask_now |= ordered && !(outcome.is_first && outcome.delivery.status == DeliveryStatus::Succeeded);
        }
        if ask_now {
            (self.next_retry_on, self.held_back) = (AT_ONCE, true);
        }
        for source in [&mut self.resend_source, &mut self.replay_source] {
            if *source == Source::AskAfterReceipt {
                *source = Source::Ask;
            }
        }
    }

    pub fn next_job(&mut self, ordered: bool, paused: bool) -> Option<Job> {
        if paused || !self.resends.is_empty() {
            return self.resends.pop_front();
        }
        let may_go_on = !self.fresh.is_empty() && (!ordered || (!self.held_back && self.in_order.is_empty()));
        self.retry_turn = !self.retry_turn;
        if may_go_on && (!self.retry_turn || self.due.is_empty()) {
            return self.take_fresh(0, Occasion::Scheduled);
        }
        self.due.pop_front()
    }

    /// An event that expired before its turn.
    pub fn next_expired(&mut self, now: Timestamp) -> Option<Job> {
        self.fresh.front().filter(|event| !event.is_live(now))?;
        self.take_fresh(0, Occasion::Scheduled)
    }

    pub fn is_idle(&self) -> bool {
        self.busy.is_empty() && self.fresh.is_empty() && !self.behind && self.replay_source == Source::Drained
    }

    pub fn has_unrecorded(&self) -> bool {
        !self.busy.is_empty()
    }

    /// The id beyond which a new event is worth waking for, if any is.
    pub fn listens_beyond(&self) -> Option<EventId> {
        self.fresh.is_empty().then_some(self.cursor)
    }

    /// When `refill` has something to do, new events aside.
    pub fn next_refill_on(&self, paused: bool) -> Option<Timestamp> {
        let takes_retries = !paused && self.due.is_empty();
        let at_once = (self.behind && self.fresh.is_empty())
            || (self.resend_source == Source::Ask && self.resends.is_empty())
            || (self.replay_source == Source::Ask && takes_retries);
        if at_once { AT_ONCE } else { self.next_retry_on.filter(|_| takes_retries) }
    }

    /// Since when the next job has been due.
    pub fn due_since(&self) -> Option<Timestamp> {
        let retry = self.due.front().and_then(|job| job.waiting.delivery.next_attempt_on);
        retry.into_iter().chain(self.fresh.front().and_then(Event::created_on)).min()
    }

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
        page.events.retain(|event| !self.busy.contains(&event.id) && hook.matches(event));
        let doubtful: Vec<EventId> =
            page.events.iter().map(|event| event.id).filter(|id| *id <= self.rows_through).collect();
        if !doubtful.is_empty() {
            let rows = Box::pin(store.read(move |db| db.deliveries_of(key, &doubtful))).await?;
            page.events.retain(|event| !rows.contains_key(&event.id));
        }
        (self.cursor, self.behind, self.fresh) = (page.next, page.has_more, page.events.into());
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
