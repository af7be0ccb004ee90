//! What one hook has to send, a bounded window at a time: new events, due retries, resends and replays.

mod refill;

use std::collections::{BTreeSet, HashSet, VecDeque};

use crate::{
    log::Subscription,
    model::{
        delivery::{Delivery, DeliveryStatus, Occasion},
        event::Event,
        ids::EventId,
        page::Page,
        time::Timestamp,
    },
    store::{Report, Waiting},
};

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

    /// The matching events without a row that follow the cursor, up to the page's end.
    fn queue(&mut self, mut page: Page) {
        page.events.retain(|event| !self.busy.contains(&event.id));
        (self.cursor, self.behind, self.fresh) = (page.next, page.has_more, page.events.into());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;

    use super::*;
    use crate::{
        log::Signals,
        model::{
            event::{Lifetime, tests::draft},
            ids::LogKey,
            page::Feed,
        },
    };

    /// A worker and its database, reduced to what decides the position.
    struct World {
        backlog: Backlog,
        matching: BTreeSet<EventId>,
        in_flight: Vec<Job>,
        unrecorded: Vec<EventId>,
        rows: BTreeSet<EventId>,
        stored_position: EventId,
    }

    const HEAD: EventId = 40;

    fn backlog_at(position: EventId) -> Backlog {
        let mut backlog = Backlog::new(Arc::<Signals>::default().subscribe(Feed { log: LogKey(1), org: None }));
        backlog.restart(position, 0);
        backlog
    }

    impl World {
        fn step(&mut self, action: u8, pick: usize) {
            let backlog = &mut self.backlog;
            match action {
                0 if backlog.fresh.is_empty() => {
                    let mut page = Page::ending_at(HEAD.min(backlog.cursor + 1 + pick as EventId));
                    let ids = (backlog.cursor + 1..=page.next)
                        .filter(|id| self.matching.contains(id) && !self.rows.contains(id));
                    page.events = ids
                        .map(|id| draft("{}").render(id, &Lifetime::new(Timestamp(0), Default::default())))
                        .collect();
                    backlog.queue(page);
                }
                1 => self.in_flight.extend(backlog.next_job(false, false)),
                2 | 4 if !self.in_flight.is_empty() => {
                    let job = self.in_flight.swap_remove(pick % self.in_flight.len());
                    if action == 4 {
                        return backlog.put_back(&job);
                    }
                    backlog.settled(&job);
                    self.unrecorded.push(job.waiting.event_id);
                }
                3 => {
                    for id in self.unrecorded.drain(..) {
                        assert!(self.rows.insert(id), "event {id} was taken twice");
                        backlog.release(id);
                    }
                    self.stored_position = self.stored_position.max(backlog.position());
                }
                5 => self.in_flight.extend(backlog.take_fresh(pick % 4, Occasion::Probe)),
                6 => backlog.restart(self.stored_position, 0),
                7 if pick == 0 => {
                    (*backlog, self.in_flight, self.unrecorded) =
                        (backlog_at(self.stored_position), Vec::new(), Vec::new())
                }
                _ => {}
            }
        }
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn the_position_never_passes_an_event_without_a_row(
            matching in prop::collection::btree_set(1..=HEAD, 0..30),
            steps in prop::collection::vec((prop_oneof![3 => 0..4_u8, 1 => 4..8_u8], 0..8_usize), 0..300),
        ) {
            let (in_flight, unrecorded, rows) = Default::default();
            let mut world = World { backlog: backlog_at(0), matching, in_flight, unrecorded, rows, stored_position: 0 };
            // After the chaos come enough calm rounds to finish.
            for (action, pick) in steps.into_iter().chain((0..400).map(|round| ((round % 4) as u8, 0))) {
                world.step(action, pick);
                prop_assert!(world.matching.range(..=world.stored_position).all(|id| world.rows.contains(id)));
            }
            prop_assert_eq!((world.stored_position, world.rows), (HEAD, world.matching));
        }
    }
}
