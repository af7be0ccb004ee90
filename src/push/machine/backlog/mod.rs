//! Decides what a hook sends next. It holds a bounded window of each kind of work: resends, retries and new events.

mod batches;
mod lines;

use std::{
    collections::{BTreeSet, HashSet, VecDeque},
    time::Duration,
};

use super::{
    Loaded, Query,
    entities::{Entities, labelled},
    new_events::NewEvents,
    probes::Probes,
    retries::{self, DueRetries, EarlyRetries, OrderedQueue},
};
use crate::model::{
    delivery::{
        AttemptReason, Delivery, DeliveryStatus, ReplayStep, Resend, Waiting, line::Standing, report::DeliveryUpdate,
    },
    event::{Event, page::PageSize},
    hook::Settings,
    ids::{EventId, IdRange},
    time::Timestamp,
};

/// What a body may add to each event, at most.
const ENVELOPE_BYTES: usize = 256;

pub fn size_in_batch(event_bytes: usize) -> usize {
    event_bytes + ENVELOPE_BYTES
}

/// Whether the database may hold resend or replay requests, and so is worth querying.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Requests {
    Ask,
    AskAfterReceipt,
    NoneLeft,
}

pub struct Backlog {
    pub new: NewEvents,
    pub early: EarlyRetries,
    pub probes: Probes,
    due: DueRetries,
    ordered_queue: OrderedQueue,
    resends: VecDeque<Resend>,
    more_resends: Requests,
    replays: Requests,
    /// Some rows may be labelled for another setting of `orderBy`.
    needs_relabelling: bool,
    entities: Entities,
    /// Deliveries that get a new state without an attempt. The machine passes them on to its next report.
    pub unsent: Vec<(Waiting, Delivery)>,
    /// The limits of one request.
    pub request_size: PageSize,
    /// Events that were started and are not yet recorded. Their rows are out of date, so they must not be started
    /// again.
    busy: HashSet<EventId>,
    /// The busy events that an ordered hook must record before it sends the next.
    busy_ordered: HashSet<EventId>,
    /// The busy events whose attempt has failed, and that will be retried.
    unrecorded_failures: BTreeSet<EventId>,
    /// During a pause, a replay advances only one step after each request. That lets probes use its events too.
    pub may_replay_in_pause: bool,
    /// Retries and new events take turns, so that neither starves.
    is_retries_turn: bool,
    /// How much of the time that seems to have passed does not count towards expiry yet.
    pub doubted: Duration,
}

/// A delivery to start, and why.
pub type Choice = (Waiting, AttemptReason);

impl Backlog {
    pub fn new(early_retries: Option<IdRange>) -> Self {
        Self {
            new: NewEvents::default(),
            early: EarlyRetries::new(early_retries),
            probes: Probes::default(),
            due: DueRetries::default(),
            ordered_queue: OrderedQueue::default(),
            resends: VecDeque::new(),
            more_resends: Requests::Ask,
            replays: Requests::Ask,
            needs_relabelling: true,
            entities: Entities::default(),
            unsent: Vec::new(),
            request_size: PageSize { events: 1, bytes: usize::MAX },
            busy: HashSet::new(),
            busy_ordered: HashSet::new(),
            unrecorded_failures: BTreeSet::new(),
            may_replay_in_pause: true,
            is_retries_turn: false,
            doubted: Duration::ZERO,
        }
    }

    /// Forgets every row that was read, because something else may have changed them.
    pub fn forget_rows(&mut self) {
        self.forget_retries();
        self.resends.clear();
        self.more_resends = Requests::Ask;
        self.replays = Requests::Ask;
        self.needs_relabelling = true;
        self.entities.forget_latest();
    }

    /// Call this when the machine has waited. What it has read about the log's end is out of date only then.
    pub fn woke(&mut self) {
        self.new.is_freshly_read = false;
        self.entities.log_reached(self.new.heard());
    }

    /// Notes that there are no retries, resends or replays. A hook that wakes for a new event then skips four queries.
    pub fn rows_have_no_work(&mut self) {
        self.due.loaded(Vec::new(), None);
        self.more_resends = Requests::NoneLeft;
        self.replays = Requests::NoneLeft;
        self.needs_relabelling = false;
    }

    fn forget_retries(&mut self) {
        self.due = DueRetries::default();
        self.ordered_queue = OrderedQueue::default();
        self.early.queue.clear();
        self.probes.search_again();
    }

    /// Drops the events' bodies, and keeps just enough to know what is waiting.
    pub fn drop_bodies(&mut self) {
        self.new.drop_bodies();
        self.due.drop_bodies();
        self.ordered_queue.drop_bodies();
        self.probes.drop_bodies();
        retries::drop_bodies(&mut self.early.queue);
        // The other resends are read again after the first one is recorded.
        self.resends.truncate(1);
        self.resends.iter_mut().flat_map(|resend| &mut resend.waiting.event).for_each(Event::drop_body);
    }

    pub fn read_again(&mut self) {
        self.forget_rows();
        self.new.rewind(self.new.position());
    }

    /// A paused hook keeps next to nothing in memory.
    pub fn pause(&mut self) {
        self.forget_retries();
        self.new.keep_only_the_front();
    }

    /// The query that must run before anything is sent, whether or not the hook is paused.
    pub fn query(&mut self, settings: &Settings, is_paused: bool, may_send: bool, now: Timestamp) -> Option<Query> {
        if self.needs_relabelling {
            return Some(Query::Relabel);
        }
        if self.more_resends == Requests::Ask && self.resends.is_empty() {
            return Some(Query::Resends { skip: self.busy.clone() });
        }
        self.ordered_queue.forget_if_a_lease_has_ended(now);
        if settings.ordered && self.ordered_queue.needs_loading() && self.busy_ordered.is_empty() {
            self.ordered_queue.asking(now);
            return Some(Query::OrderedQueue);
        }
        let retries = if is_paused {
            self.query_for_replay().filter(|_| self.may_replay_in_pause)
        } else {
            self.query_for_retries(settings, now)
        };
        retries.or_else(|| {
            let is_needed = self.new.front().is_none() || (may_send && !is_paused && self.wants_more_new_events());
            let max = (settings.max_concurrency * 8).clamp(64, 512).max(self.request_size.events);
            self.new.query(max).filter(|_| is_needed)
        })
    }

    fn wants_more_new_events(&self) -> bool {
        self.has_room_for_new_events() && (self.sendable_new().next().is_none() || self.new.is_worth_adding_to())
    }

    /// Whether further events could be sent sooner than the window's, or along with them.
    pub fn has_room_for_new_events(&self) -> bool {
        !self.fills_a_request(self.sendable_new()) && !self.new.is_full()
    }

    fn query_for_retries(&mut self, settings: &Settings, now: Timestamp) -> Option<Query> {
        if self.due.ask_on().is_some_and(|time| time <= now) {
            self.due.asking(now);
            return Some(Query::DueRetries {
                due_by: now,
                only_replayed: settings.ordered,
                with_followers: settings.order_by.is_some() && (settings.batch.is_some() || settings.latest_only),
                skip: self.busy.clone(),
            });
        }
        if let Some(range) = self.early.next_to_read(&self.unrecorded_failures).filter(|_| !settings.ordered) {
            return Some(Query::EarlyRetries { range });
        }
        self.query_for_replay().filter(|_| self.due.is_drained())
    }

    fn query_for_replay(&self) -> Option<Query> {
        (self.replays == Requests::Ask).then(|| Query::ReplayStep { skip: self.busy.clone() })
    }

    /// The query that must run before the next probe. An ordered hook may probe only with the first event in its queue.
    pub fn query_for_probe(&mut self, settings: &Settings) -> Option<Query> {
        if settings.ordered && (self.ordered_queue.head().is_some() || self.new.front().is_some()) {
            return None;
        }
        let oldest = if self.new.front().is_some() { self.new.position() } else { 0 };
        match self.probes.next_span(oldest, self.new.heard()) {
            Some(span) => {
                // If its queue is empty, an ordered hook can only find replayed deliveries.
                let position = if settings.ordered { EventId::MAX } else { self.new.position() };
                Some(Query::Probe { span, position, skip: self.busy.clone() })
            }
            None => self.query_for_replay().filter(|_| self.probes.is_exhausted() && self.new.front().is_none()),
        }
    }

    pub fn loaded(&mut self, loaded: Loaded, standing: &Standing, settings: &Settings) {
        match loaded {
            Loaded::Hook(_) => {}
            Loaded::NewEvents(mut page) => {
                page.events.retain(|event| !self.busy.contains(&event.id));
                let read_after = self.new.cursor();
                self.new.loaded(page, |event| labelled(Waiting::untried(event), settings));
                if settings.order_by.is_some() {
                    self.judge_new_events(read_after, standing, settings.latest_only);
                }
            }
            Loaded::DueRetries { mut due, followers, next_due_on } => {
                if settings.order_by.is_some() {
                    due = self.judge_due_retries(due, followers, standing);
                }
                self.due.loaded(due, next_due_on);
            }
            Loaded::OrderedQueue(rows) => self.ordered_queue.loaded(rows),
            Loaded::EarlyRetries { range, mut rows } => {
                let examined = rows.last().map_or(range.through, |last| last.event_id);
                rows.retain(|row| !self.busy.contains(&row.event_id));
                if settings.order_by.is_some() {
                    rows = self.without_superseded(rows, standing);
                    rows.retain(|row| !standing.holds(row) && self.is_clear_of_events_without_rows(row));
                }
                if rows.is_empty() {
                    self.early.skip_through(examined);
                }
                self.early.queue = rows.into();
            }
            Loaded::Resends { requests, any_left } => {
                let label = |Resend { id, waiting }| Resend { id, waiting: labelled(waiting, settings) };
                self.resends = requests.into_iter().map(label).collect();
                self.more_resends = if any_left { Requests::AskAfterReceipt } else { Requests::NoneLeft };
            }
            Loaded::ReplayStep(ReplayStep::Advanced { through }) => {
                self.forget_rows();
                self.new.rows_reach(through);
                if through > 0 {
                    self.probes.hint(through);
                    self.may_replay_in_pause = false;
                }
                if self.new.position() < through || settings.order_by.is_some() {
                    self.new.rewind(self.new.position());
                }
            }
            Loaded::ReplayStep(ReplayStep::Blocked) => self.replays = Requests::AskAfterReceipt,
            Loaded::ReplayStep(ReplayStep::NoneLeft) => self.replays = Requests::NoneLeft,
            Loaded::Relabel { is_done } => self.needs_relabelling = !is_done,
            Loaded::Standing(rows) => drop(self.without_superseded(rows, standing)),
            Loaded::Probe { reached, found } => {
                let found = found.map(|found| labelled(found, settings));
                let found = found.filter(|found| !self.busy.contains(&found.event_id) && !self.entities.holds(found));
                self.probes.loaded(reached, found.clone());
                if found.is_some_and(|found| self.without_superseded(vec![found], standing).is_empty()) {
                    self.probes.give_up();
                }
            }
        }
    }

    /// A user has asked for a resend, so it is sent even during a pause.
    pub fn next_resend(&self) -> Option<Choice> {
        self.resends.front().map(|Resend { id, waiting }| (waiting.clone(), AttemptReason::Resend(*id)))
    }

    pub fn next(&self, settings: &Settings, takes_retries: bool, now: Timestamp) -> Option<Choice> {
        let retry = || takes_retries.then(|| self.next_retry(now))?;
        if self.is_retries_turn {
            retry().or_else(|| self.next_in_turn(settings, now))
        } else {
            self.next_in_turn(settings, now).or_else(retry)
        }
    }

    fn next_retry(&self, now: Timestamp) -> Option<Choice> {
        if let Some(waiting) = self.due.queue.front() {
            return Some((waiting.clone(), AttemptReason::Scheduled));
        }
        self.due_or_early(self.early.queue.front().filter(|_| self.early.may_go_on())?.clone(), now)
    }

    /// The oldest new event, unless the hook is ordered and an earlier event must go first.
    fn next_in_turn(&self, settings: &Settings, now: Timestamp) -> Option<Choice> {
        let first = if settings.ordered { self.first_in_ordered_queue() } else { self.oldest_new() }?;
        let is_filling = !first.has_row && self.batch_leaves_on(settings, now).is_some();
        self.due_or_early(first, now).filter(|_| !is_filling)
    }

    fn due_or_early(&self, waiting: Waiting, now: Timestamp) -> Option<Choice> {
        if self.is_due(&waiting, now) {
            return Some((waiting, AttemptReason::Scheduled));
        }
        let may_go_early = self.early.includes(waiting.event_id) && !waiting.delivery.is_leased(now);
        may_go_early.then_some((waiting, AttemptReason::Early))
    }

    fn is_due(&self, waiting: &Waiting, now: Timestamp) -> bool {
        waiting.due_on(self.doubted) <= now
    }

    fn oldest_new(&self) -> Option<Waiting> {
        self.sendable_new().next().cloned()
    }

    fn sendable_new(&self) -> impl Iterator<Item = &Waiting> {
        self.new.iter().filter(|waiting| !self.entities.holds(waiting))
    }

    /// The one event that an ordered hook may send next, whether or not it is due.
    fn first_in_ordered_queue(&self) -> Option<Waiting> {
        if !self.busy_ordered.is_empty() || self.ordered_queue.needs_loading() {
            return None;
        }
        let first =
            self.ordered_queue.head().cloned().into_iter().chain(self.oldest_new()).min_by_key(|first| first.event_id);
        first.filter(|first| !self.busy.contains(&first.event_id))
    }

    pub fn next_probe(&self, settings: &Settings, now: Timestamp) -> Option<Choice> {
        let waiting = if settings.ordered {
            self.first_in_ordered_queue()
                .or_else(|| self.probes.found().filter(|found| found.delivery.replayed).cloned())
        } else {
            self.probes.choose(self.oldest_new())
        };
        Some((waiting.filter(|waiting| !waiting.delivery.is_leased(now))?, AttemptReason::Probe))
    }

    /// Takes the deliveries of one request out of their queues.
    pub fn sending(&mut self, request: &[Choice]) {
        request.iter().for_each(|choice| self.start(choice));
        if request.iter().any(|(waiting, _)| waiting.delivery.line().is_some()) {
            self.drop_rows_behind_sent_events();
        }
    }

    fn start(&mut self, choice: &Choice) {
        let id = choice.0.event_id;
        if choice.1 == AttemptReason::Probe {
            self.probes.sent(id, self.oldest_new().is_some_and(|front| front.event_id == id));
        }
        self.take(choice);
        self.entities.sending(&choice.0);
        // An event that is sent on request before its turn joins the queue if it fails, so no other may pass it.
        let may_join_queue = !choice.0.has_row && choice.0.delivery.status == DeliveryStatus::Retrying;
        if is_in_ordered_queue(choice) || may_join_queue {
            self.busy_ordered.insert(id);
        }
    }

    /// Takes a delivery out of its queue, to be sent or to get a new state without that.
    pub fn take(&mut self, choice: &Choice) {
        let waiting = &choice.0;
        let id = choice.0.event_id;
        self.busy.insert(id);
        self.is_retries_turn = !waiting.has_row || (is_in_ordered_queue(choice) && self.ordered_queue.head().is_some());
        if choice.1 == AttemptReason::Early {
            self.early.started(id);
        }
        self.probes.search_again();
        // One delivery may be queued in several places, and every other copy is now out of date.
        self.resends.retain(|other| other.waiting.event_id != id);
        if !waiting.has_row {
            return self.new.started(id);
        }
        self.due.queue.retain(|other| other.event_id != id);
        self.early.queue.retain(|other| other.event_id != id);
        if is_in_ordered_queue(choice) {
            self.ordered_queue.remove(id);
        }
    }

    /// Notes that the delivery has an outcome, which the next report will carry.
    pub fn settled(&mut self, update: &DeliveryUpdate) {
        self.new.settled(update.event_id);
        if update.delivery.status == DeliveryStatus::Retrying {
            self.unrecorded_failures.insert(update.event_id);
        }
    }

    /// Puts an event back whose attempt is not recorded, so that it waits as before.
    pub fn put_back(&mut self, waiting: &Waiting) {
        if !waiting.has_row {
            self.new.put_back(waiting.event_id);
        }
        self.release(waiting.event_id, waiting.delivery);
        self.forget_retries();
    }

    pub fn recorded(&mut self, updates: &[DeliveryUpdate]) {
        updates.iter().for_each(|update| self.delivery_recorded(update));
        self.follow_lines(updates);
    }

    fn delivery_recorded(&mut self, update: &DeliveryUpdate) {
        let DeliveryUpdate { event_id, delivery, .. } = *update;
        self.release(event_id, delivery);
        self.due.recorded(delivery.next_attempt_on);
        if delivery.status == DeliveryStatus::Retrying && !delivery.replayed {
            self.ordered_queue = OrderedQueue::default();
        } else {
            self.ordered_queue.remove(event_id);
        }
        if self.probes.is_exhausted() {
            self.probes.search_again();
        }
    }

    fn release(&mut self, id: EventId, delivery: Delivery) {
        self.entities.release(id, delivery);
        self.busy.remove(&id);
        self.busy_ordered.remove(&id);
        self.unrecorded_failures.remove(&id);
        for requests in [&mut self.more_resends, &mut self.replays] {
            if *requests == Requests::AskAfterReceipt {
                *requests = Requests::Ask;
            }
        }
    }

    /// Ends an ordered hook's early retries once its queue has nothing left in their range.
    pub fn end_finished_early_retries(&mut self) {
        if self.busy.is_empty() && !self.ordered_queue.needs_loading() {
            self.early.skip_through(self.ordered_queue.head().map_or(EventId::MAX, |head| head.event_id - 1));
        }
    }

    /// When the next retry is due, or when the first event in an ordered hook's queue expires.
    pub fn next_due_on(&self) -> impl Iterator<Item = Timestamp> {
        self.due.ask_on().into_iter().chain(self.ordered_queue.head().map(|head| head.due_on(self.doubted)))
    }

    pub fn is_busy(&self) -> bool {
        !self.busy.is_empty()
    }

    /// Whether anything has been read and not yet sent.
    pub fn has_queued(&self, now: Timestamp) -> bool {
        let has_early = self.early.may_go_on()
            && (!self.early.queue.is_empty()
                || self.ordered_queue.head().is_some_and(|head| self.early.includes(head.event_id)));
        let has_retries =
            !self.due.queue.is_empty() || self.ordered_queue.head().is_some_and(|head| self.is_due(head, now));
        has_early || has_retries || !self.resends.is_empty() || !self.new.is_drained()
    }

    /// Since when the next delivery has been due.
    pub fn due_since(&self, max_wait: Duration) -> Option<Timestamp> {
        let retry = self.due.queue.front().and_then(|waiting| waiting.delivery.next_attempt_on);
        let new = self.sendable_new().next().and_then(|waiting| waiting.event.as_ref()?.created_on());
        retry.into_iter().chain(new.map(|created_on| created_on + max_wait)).min()
    }
}

/// Whether the delivery waits in an ordered hook's queue. Replays and resends bypass it.
fn is_in_ordered_queue((waiting, reason): &Choice) -> bool {
    !waiting.delivery.replayed && !matches!(reason, AttemptReason::Resend(_))
}
