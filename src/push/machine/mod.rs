//! One hook's decisions, as a state machine with no I/O, clock or randomness of its own.
//!
//! A driver tells the machine what has happened, and calls `next` until it returns `Wait`. `Backlog` decides what to
//! send next, and `Pace` how fast. `Health` tracks the receiver, and `PendingOutcomes` holds what is not yet recorded.
//! `docs/architecture.md` describes each part.

mod answers;
mod backlog;
mod entities;
mod new_events;
mod pace;
mod pending;
mod probes;
mod protocol;
mod retries;

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use self::{
    backlog::{Backlog, Choice},
    pending::PendingOutcomes,
    retries::EarlyRetries,
};
pub use self::{
    pace::Pace,
    protocol::{Action, AttemptResult, Job, Loaded, Note, Now, Query, Request, Wait},
};
use crate::model::{
    delivery::{
        AttemptReason, Waiting,
        line::Standing,
        report::{Receipt, Recording},
    },
    event::{Event, page::PageSize},
    hook::{Hook, StoredHook, health::Health, order::Batch},
    ids::EventId,
    time::Timestamp,
};

/// How long to wait after the database has failed.
pub const STORE_RETRY_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Working,
    /// The hook or its rows may have changed. Nothing is sent or decided until it has been loaded again.
    Outdated {
        load_at: Option<Instant>,
    },
    /// Nothing more is sent; the machine stops when all is recorded.
    Stopping,
}

#[derive(Default)]
struct InFlight {
    all: usize,
    retries: usize,
    has_probe: bool,
}

pub struct Machine {
    hook: Arc<Hook>,
    fail_after: Duration,
    phase: Phase,
    /// How often health has been reset during this machine's life.
    generation: u32,
    backlog: Backlog,
    pace: Pace,
    /// Set after an attempt that this node could not make.
    rests_until: Option<Instant>,
    health: Health,
    pending: PendingOutcomes,
    in_flight: InFlight,
    ended: VecDeque<AttemptResult>,
    notes: VecDeque<Note>,
    /// The last action was `Wait`.
    has_waited: bool,
}

impl Machine {
    /// `pace` comes from the hook's previous machine on this node, if there was one.
    pub fn new(stored: StoredHook, mut pace: Pace, fail_after: Duration) -> Self {
        let state = &stored.hook.state;
        pace.belongs_to(state.health.epoch);
        let mut machine = Self {
            hook: Arc::new(stored.hook.clone()),
            fail_after,
            phase: Phase::Working,
            generation: 0,
            backlog: Backlog::new(state.health.early_retries),
            pace,
            rests_until: None,
            health: state.health.clone(),
            pending: PendingOutcomes::starting_at(state.position),
            in_flight: InFlight::default(),
            ended: VecDeque::new(),
            notes: VecDeque::new(),
            has_waited: false,
        };
        let has_retries_or_requests = stored.has_retries_or_requests;
        machine.adopt(stored);
        if !has_retries_or_requests {
            machine.backlog.rows_have_no_work();
        }
        machine
    }

    pub fn into_pace(self) -> Pace {
        self.pace
    }

    pub fn hook(&self) -> &Arc<Hook> {
        &self.hook
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    pub fn position(&self) -> EventId {
        self.backlog.new.position()
    }

    /// Since when the next delivery has been due, unless the receiver is the reason that it waits.
    pub fn due_since(&self, now: Timestamp) -> Option<Timestamp> {
        let max_wait = self.hook.settings.batch.map_or(Duration::ZERO, Batch::max_wait);
        self.health.resumes_on(now).is_none().then(|| self.backlog.due_since(max_wait))?
    }

    pub fn log_grew(&mut self, newest: EventId) {
        self.backlog.new.log_grew(newest);
    }

    /// Call this when the hook's settings, its org's status or its rows were changed, or it may have moved to another
    /// node.
    pub fn hook_changed(&mut self) {
        if self.phase == Phase::Working {
            self.phase = Phase::Outdated { load_at: None };
        }
    }

    /// Drops the bodies of the waiting events, to free memory. They are reloaded before they are sent.
    pub fn drop_bodies(&mut self) {
        self.backlog.drop_bodies();
    }

    pub fn stop(&mut self) {
        self.phase = Phase::Stopping;
    }

    pub fn attempt_ended(&mut self, ended: AttemptResult) {
        self.ended.push_back(ended);
    }

    /// Under `orderBy`, `standing` is that of `Loaded::events_to_judge`. Returns whether any of those events turned out
    /// to be held or superseded.
    pub fn loaded(&mut self, loaded: Loaded, standing: &Standing) -> bool {
        match loaded {
            Loaded::Hook(Some(stored)) => self.adopt(*stored),
            Loaded::Hook(None) => self.stop(),
            rows => self.backlog.loaded(rows, standing, &self.hook.settings),
        }
        let has_set_aside = !self.backlog.unsent.is_empty();
        self.settle_unsent();
        if self.health.is_paused() {
            self.backlog.new.keep_only_the_front();
        }
        has_set_aside
    }

    /// A replay step may have been committed despite the error, so everything is read again.
    pub fn load_failed(&mut self, now: Now) {
        self.phase = Phase::Outdated { load_at: Some(now.instant + STORE_RETRY_DELAY) };
    }

    pub fn recorded(&mut self, Receipt { report, recording }: Receipt, now: Now) {
        match recording {
            Recording::Failed => return self.pending.report_failed(report, STORE_RETRY_DELAY, now.instant),
            Recording::Rejected => self.stop(),
            Recording::Committed if report.failure.is_some() => self.hook_changed(),
            Recording::Committed => {}
        }
        self.pending.report_ended();
        self.backlog.recorded(&report.updates);
        self.settle_unsent();
    }

    fn adopt(&mut self, StoredHook { hook, is_suspended, last_row, .. }: StoredHook) {
        let mut read_after = self.position();
        if hook.state.revision != self.hook.state.revision {
            // Events that the old settings skipped are checked again, unless the position beyond them is already
            // recorded.
            read_after = hook.state.position;
            self.pending.report_again_from(hook.state.position);
        }
        let has_moved = hook.settings.destination != self.hook.settings.destination;
        if has_moved || hook.state.health.epoch != self.health.epoch {
            self.generation += 1;
            self.health = hook.state.health.clone();
            self.backlog.early = EarlyRetries::new(self.health.early_retries);
            self.pace.belongs_to(self.health.epoch);
            self.pending.withdraw_failure();
        }
        self.backlog.forget_rows();
        self.backlog.may_replay_in_pause = true;
        self.backlog.new.raise_floor(hook.state.position);
        self.backlog.new.rewind(read_after);
        self.backlog.new.rows_reach(last_row);
        // What is not yet recorded was judged by the former order. A new machine starts once it is.
        let order_of = |hook: &Hook| (hook.settings.order_by, hook.settings.latest_only);
        let goes_on = hook.pushes() && !is_suspended && order_of(&hook) == order_of(&self.hook);
        self.phase = if goes_on { Phase::Working } else { Phase::Stopping };
        self.hook = Arc::new(hook);
    }

    /// `node_allows` is asked before each request whether the node has room for it.
    pub fn next(&mut self, now: Now, node_allows: impl FnMut(&[&Event]) -> bool) -> Action {
        if std::mem::take(&mut self.has_waited) {
            self.backlog.woke();
        }
        self.health.bound_waits(now.time);
        self.backlog.doubted = now.time.since(now.surely_reached);
        if !matches!(self.phase, Phase::Outdated { .. }) {
            while let Some(ended) = self.ended.pop_front() {
                self.apply_answer(ended, now);
            }
        }
        self.backlog.request_size = self.request_size();
        let work = match self.phase {
            Phase::Working => self.next_work(now, node_allows),
            Phase::Outdated { load_at } if load_at.is_none_or(|at| at <= now.instant) => {
                Some(Action::Load(Query::Hook))
            }
            Phase::Outdated { .. } | Phase::Stopping => None,
        };
        work.or_else(|| self.notes.pop_front().map(Action::Note))
            .or_else(|| self.next_report(now))
            .unwrap_or_else(|| self.wait_or_stop(now))
    }

    fn request_size(&self) -> PageSize {
        let events = self.hook.settings.batch.map_or(1, |batch| batch.max_events);
        PageSize { events, bytes: self.pace.max_batch_bytes.unwrap_or(Batch::MAX_BYTES) }
    }

    fn next_work(&mut self, now: Now, mut node_allows: impl FnMut(&[&Event]) -> bool) -> Option<Action> {
        while self.pending.has_room() && !self.pending.hook_has_failed() {
            if let Some(query) = self.next_query(now) {
                return self.load(query, now);
            }
            if !self.may_send(now) {
                return None;
            }
            if self.backlog.make_room_for_other_entities() {
                self.settle_unsent();
                continue;
            }
            let first = self.choose(now)?;
            let Some(event) = first.0.event.as_ref().filter(|event| event.is_live(now.surely_reached)) else {
                self.expire_unsent(first);
                continue;
            };
            let is_body_dropped = event.is_body_dropped();
            let settings = &self.hook.settings;
            let request = self.backlog.request_with(first, settings, now.time, now.surely_reached);
            if !node_allows(&request.iter().flat_map(|(waiting, _)| &waiting.event).collect::<Vec<_>>()) {
                return None;
            }
            if is_body_dropped {
                self.backlog.read_again();
            } else if settings.latest_only && request.iter().any(|choice| self.backlog.may_be_superseded(choice)) {
                return self.load(Query::Standing(request.into_iter().map(|(waiting, _)| waiting).collect()), now);
            } else {
                return Some(Action::Send(self.start(request, now)));
            }
        }
        None
    }

    /// Reports first, so that a long series of loads does not delay outcomes. The query then comes up again.
    fn load(&mut self, query: Query, now: Now) -> Option<Action> {
        self.next_report(now).or(Some(Action::Load(query)))
    }

    fn next_query(&mut self, now: Now) -> Option<Query> {
        let settings = &self.hook.settings;
        if let Some(query) = self.backlog.query(settings, self.health.is_paused(), self.may_send(now), now.time) {
            let yields = matches!(query, Query::NewEvents { .. }) && self.retry_interrupts_scan(now);
            return (!yields).then_some(query);
        }
        let is_probing = self.probe_is_due(now.time) && self.may_send(now);
        is_probing.then(|| self.backlog.query_for_probe(settings))?
    }

    /// A long stretch of events that do not match must not keep retries waiting.
    fn retry_interrupts_scan(&self, now: Now) -> bool {
        let settings = &self.hook.settings;
        self.backlog.new.is_scanning()
            && !settings.ordered
            && !self.health.is_paused()
            && self.may_send(now)
            && self.backlog.next(settings, self.takes_retries(), now.time).is_some()
    }

    /// Whether a retry may start. Retries that always time out must leave some of the hook's concurrency to new events.
    fn takes_retries(&self) -> bool {
        let max = self.hook.settings.max_concurrency;
        self.in_flight.retries < max - max / 4
    }

    /// When any of these conditions clears, the machine is woken, either by an attempt's end or through `wake_at`.
    fn may_send(&self, now: Now) -> bool {
        self.in_flight.all < self.hook.settings.max_concurrency
            && self.health.held_until(now.time).is_none()
            && self.next_start().is_none_or(|start| start <= now.instant)
    }

    fn next_start(&self) -> Option<Instant> {
        self.pace.next_start(self.rate_limit()).max(self.rests_until)
    }

    fn rate_limit(&self) -> Option<f64> {
        self.hook.settings.requests_per_second()
    }

    fn choose(&mut self, now: Now) -> Option<Choice> {
        let settings = &self.hook.settings;
        if let Some(resend) = self.backlog.next_resend() {
            return Some(resend);
        }
        if !self.health.is_paused() {
            return self.backlog.next(settings, self.takes_retries(), now.time);
        }
        if !self.probe_is_due(now.time) {
            return None;
        }
        let probe = self.backlog.next_probe(settings, now.time);
        if probe.is_none() && !self.backlog.is_busy() {
            self.give_up_if_overdue(None, now.time);
        }
        probe
    }

    fn start(&mut self, choices: Vec<Choice>, now: Now) -> Request {
        self.backlog.sending(&choices);
        self.pace.started(self.rate_limit(), now.instant);
        let job = |(mut waiting, reason): (Waiting, _)| Some(Job { event: waiting.event.take()?, waiting, reason });
        let request = Request { jobs: choices.into_iter().filter_map(job).collect(), generation: self.generation };
        self.in_flight.all += 1;
        self.in_flight.retries += usize::from(request.first().waiting.delivery.tries > 0);
        self.in_flight.has_probe |= request.first().reason == AttemptReason::Probe;
        request
    }

    fn probe_is_due(&self, now: Timestamp) -> bool {
        !self.in_flight.has_probe && self.next_probe_on().is_some_and(|due_on| due_on <= now)
    }

    /// A last probe is made at the moment that the hook would fail.
    fn next_probe_on(&self) -> Option<Timestamp> {
        self.health.next_probe_on(self.has_new_event_to_probe()).min(self.gives_up_on())
    }

    fn has_new_event_to_probe(&self) -> bool {
        let new = &self.backlog.new;
        let has_new_events = new.front().is_some() && self.backlog.probes.has_news(new.heard());
        !self.hook.settings.ordered && (has_new_events || self.backlog.probes.has_hint())
    }

    fn gives_up_on(&self) -> Option<Timestamp> {
        self.health.gives_up_on(self.fail_after, &self.hook.settings.format.retry)
    }

    fn next_report(&mut self, now: Now) -> Option<Action> {
        if self.hook.settings.ordered {
            self.backlog.end_finished_early_retries();
        }
        if self.health.early_retries != self.backlog.early.range {
            self.health.early_retries = self.backlog.early.range;
            self.pending.health_changed();
        }
        let report = self.pending.next_report(&self.hook, &self.health, self.backlog.new.position(), now.instant)?;
        Some(Action::Record(report.into()))
    }

    fn wait_or_stop(&mut self, now: Now) -> Action {
        self.has_waited = true;
        let is_quiet = self.in_flight.all == 0 && self.pending.is_empty();
        if is_quiet && self.phase == Phase::Stopping {
            return Action::Stop;
        }
        let is_working = self.phase == Phase::Working;
        // A paused hook keeps its machine while it has events to probe with, so that it remembers which it has used.
        let has_work =
            self.backlog.has_queued(now.time) || (self.health.is_paused() && !self.backlog.probes.is_exhausted());
        let awaits_entity =
            || self.hook.settings.order_by.is_some() && self.may_send(now) && self.backlog.awaits_entity();
        Action::Wait(Wait {
            until: self.wake_at(now),
            event_beyond: self.event_worth_waking_for(now).filter(|_| is_working),
            needs_receipt: self.pending.is_under_way()
                && (self.phase == Phase::Stopping || self.pending.holds_up_work() || awaits_entity()),
            is_idle: is_working && is_quiet && !has_work,
        })
    }

    fn event_worth_waking_for(&self, now: Now) -> Option<EventId> {
        let new = &self.backlog.new;
        match new.front() {
            None => Some(new.cursor().max(new.heard())),
            Some(_) if self.health.is_paused() => (!self.backlog.probes.has_news(new.heard())).then_some(new.heard()),
            Some(_) => {
                let may_overtake = self.hook.settings.order_by.is_some() || self.backlog.has_room_for_new_events();
                (may_overtake && self.may_send(now)).then_some(new.cursor().max(new.heard()))
            }
        }
    }

    fn wake_at(&self, now: Now) -> Option<Instant> {
        let own = match self.phase {
            Phase::Working => {
                let next_start = self.next_start().filter(|start| *start > now.instant);
                next_start.into_iter().chain(self.due_on(now.time).map(|time| now.instant_of(time))).min()
            }
            Phase::Outdated { load_at } => load_at,
            Phase::Stopping => None,
        };
        own.into_iter().chain(self.pending.retry_at()).min()
    }

    /// When there is next something to do without a new event. Work that is already due waits for another input.
    pub fn due_on(&self, now: Timestamp) -> Option<Timestamp> {
        let of_health = [self.health.held_until(now), self.next_probe_on(), self.gives_up_on()].into_iter().flatten();
        let of_backlog = self.backlog.next_due_on().chain(self.backlog.batch_leaves_on(&self.hook.settings, now));
        of_health.chain(of_backlog.filter(|_| !self.health.is_paused())).filter(|time| *time > now).min()
    }
}
