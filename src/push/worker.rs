//! Drives one busy hook: it carries out the machine's actions, and reports their results back to it.

use std::{pin::Pin, rc::Rc, sync::atomic::Ordering, time::Duration};

use tokio::{
    sync::oneshot,
    task::{JoinError, JoinSet},
    time::{Instant, Sleep, sleep_until},
};

use super::{
    Context,
    hook_registry::Handle,
    idle_hook::{IdleHook, Owner},
    loader::Loader,
    machine::{Action, AttemptResult, Loaded, Machine, Note, Now, Pace, Query, Request, Wait},
    sender::{Exchange, Sender},
};
use crate::{
    budget::{Budget, HookBudget, Reservation},
    clock,
    destinations::{Kind, Network},
    log::Subscription,
    model::{
        delivery::{
            AttemptReason, DeliveryStatus, ReplayStep,
            line::Standing,
            outcome::Outcome,
            report::{Receipt, Recording},
        },
        error::Result,
        event::Event,
        hook::{Hook, StoredHook},
        ids::DeliveryId,
    },
    telemetry::error_log,
    wire::{BatchSending, Sending},
};

/// How long an idle worker keeps its connections and its lease.
const LINGER: Duration = Duration::from_secs(15);
/// How often a worker that holds much memory checks whether it should free it.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

pub struct Worker<'a> {
    context: &'a Context,
    handle: &'a Handle,
    term: u64,
    machine: Machine,
    sender: Rc<Sender>,
    subscription: Subscription,
    budget: HookBudget,
    attempts: JoinSet<(AttemptResult, Reservation)>,
    /// Set while the worker may be holding events or large settings.
    review_at: Option<Instant>,
    has_sent_since_review: bool,
    receipt: Option<oneshot::Receiver<Receipt>>,
    last_active: Instant,
    timer: Pin<Box<Sleep>>,
}

impl<'a> Worker<'a> {
    /// Runs until the hook is idle, and says what it then waits for; or `None` if it stopped for another reason.
    /// The hook comes in a box, since every future that it passes through would keep room for it.
    pub async fn run(
        context: &'a Context,
        stored: Box<StoredHook>,
        mut budget: HookBudget,
        handle: &'a Handle,
        pace: &mut Pace,
        term: u64,
    ) -> Result<Option<IdleHook>> {
        let owner = Owner { org: stored.hook.org, log: stored.hook.log };
        if stored.is_suspended {
            return Ok(Some(IdleHook { owner, feed: None, due_on: None }));
        }
        budget.count_settings(settings_bytes(&stored.hook));
        let mut worker = Self {
            context,
            handle,
            term,
            sender: sender(context, &stored.hook, &budget.account)?,
            budget,
            subscription: context.signals.subscribe(stored.hook.feed()),
            machine: Machine::new(*stored, std::mem::take(pace), context.fail_after),
            attempts: JoinSet::new(),
            review_at: Some(Instant::now() + REVIEW_INTERVAL),
            has_sent_since_review: false,
            receipt: None,
            last_active: Instant::now(),
            timer: Box::pin(sleep_until(Instant::now())),
        };
        let idle_since = worker.drive().await;

        handle.due_since.store(0, Ordering::Relaxed);
        let Self { machine, subscription, .. } = worker;
        let feed = Some((subscription, machine.position()));
        let idle = idle_since.map(|now| IdleHook { owner, feed, due_on: machine.due_on(now.time) });
        *pace = machine.into_pace();
        Ok(idle)
    }

    /// Returns the moment at which the machine was idle, or `None` if it stopped.
    async fn drive(&mut self) -> Option<Now> {
        loop {
            self.take_ready_inputs();
            let now = read_clocks();
            self.review(now);
            self.budget.forget_want();
            let node_allows = |events: &[&Event]| {
                self.context.node.membership.holds_lease(self.term)
                    && self.budget.may_send(self.sender.cost(events.iter().copied()))
            };
            match self.machine.next(now, node_allows) {
                Action::Load(query) => self.load_or_wait(query, now).await,
                Action::Send(request) => self.send(request, now),
                Action::Record(report) => self.receipt = Some(self.context.recorder.submit(*report)),
                Action::Note(note) => self.note(&note),
                Action::Wait(wait) if wait.is_idle && self.idle_until() <= Instant::now() => return Some(now),
                Action::Wait(wait) => self.wait(wait, now).await,
                Action::Stop => return None,
            }
        }
    }

    /// Feeds finished attempts to the machine first, so that no request starts despite a `Retry-After` that has already
    /// arrived.
    fn take_ready_inputs(&mut self) {
        if self.handle.take_change() {
            self.machine.hook_changed();
            if self.context.node.shutdown.is_cancelled() {
                self.machine.stop();
            }
        }
        while let Some(joined) = self.attempts.try_join_next() {
            self.attempt_ended(joined);
        }
        if let Some(Ok(receipt)) = self.receipt.as_mut().map(oneshot::Receiver::try_recv) {
            self.recorded(receipt);
        }
        self.machine.log_grew(self.subscription.newest());
    }

    /// Frees memory that is unused, or that the account's other hooks are waiting for.
    fn review(&mut self, now: Now) {
        // Nothing is freed during a turn, so that even slow reads get as far as their request.
        if self.review_at.is_none_or(|at| now.instant < at.into_std()) || self.budget.is_in_turn() {
            return;
        }
        let keeps_events = std::mem::take(&mut self.has_sent_since_review) && !self.budget.account.holds_many_events();
        if !keeps_events {
            self.machine.drop_bodies();
        }
        if self.budget.should_make_way() {
            self.machine.stop();
        }
        let holds_memory = keeps_events || self.budget.has_large_settings();
        self.review_at = holds_memory.then(|| Instant::from_std(now.instant) + REVIEW_INTERVAL);
    }

    fn idle_until(&self) -> Instant {
        self.last_active + if self.context.node.outbound.is_crowded() { Duration::ZERO } else { LINGER }
    }

    async fn wait(&mut self, wait: Wait, now: Now) {
        self.handle.due_since.store(self.machine.due_since(now.time).unwrap_or_default().0, Ordering::Relaxed);
        if wait.needs_receipt {
            self.context.recorder.hurry();
        }
        let idle_until = wait.is_idle.then(|| self.idle_until());
        let wake_at = [wait.until.map(Instant::from_std), idle_until, self.review_at].into_iter().flatten().min();
        if let Some(wake_at) = wake_at.filter(|at| *at != self.timer.deadline()) {
            self.timer.as_mut().reset(wake_at);
        }
        tokio::select! {
            biased;
            receipt = if_any(self.receipt.as_mut()) => self.recorded(receipt.expect("the recorder answers every report")),
            Some(joined) = self.attempts.join_next() => self.attempt_ended(joined),
            () = if_any(wait.event_beyond.map(|id| self.subscription.beyond(id))) => self.last_active = Instant::now(),
            () = self.budget.wait() => {}
            () = self.handle.wakeup.notified() => {}
            () = &mut self.timer, if wake_at.is_some() => {}
        }
    }

    async fn load_or_wait(&mut self, query: Query, now: Now) {
        if let Some(loaded) = self.budget.may_read_memory().then(|| self.loader().load_at_once(&query)).flatten() {
            return self.loaded(loaded, &Standing::default());
        }
        if self.budget.may_read_database(!matches!(query, Query::Hook)) {
            return Box::pin(self.load(query)).await;
        }
        self.wait(Wait { until: None, event_beyond: None, needs_receipt: false, is_idle: false }, now).await;
    }

    fn loader(&self) -> Loader<'_> {
        let budget = &self.budget.account;
        let hook = self.machine.hook();
        Loader { context: self.context, subscription: &self.subscription, budget, hook, term: self.term }
    }

    async fn load(&mut self, query: Query) {
        let loaded = self.loader().load(query).await;
        match loaded.and_then(|loaded| self.follow_hook(&loaded.0).map(|()| loaded)) {
            Ok((loaded, standing)) => self.loaded(loaded, &standing),
            Err(error) => {
                error_log::report("read a hook's work", &error);
                self.machine.load_failed(read_clocks());
            }
        }
    }

    fn loaded(&mut self, loaded: Loaded, standing: &Standing) {
        // A turn ends only after a read that advanced the hook. Otherwise the hook might drop and reload the same
        // events for ever.
        let scans_on = matches!(&loaded, Loaded::NewEvents(page) if page.events.is_empty() && page.has_more);
        let has_written =
            matches!(loaded, Loaded::ReplayStep(ReplayStep::Advanced { .. }) | Loaded::Relabel { is_done: false });
        let has_set_aside = self.machine.loaded(loaded, standing);
        if scans_on || has_written || has_set_aside {
            self.budget.end_turn();
        }
        self.review_at.get_or_insert_with(|| Instant::now() + REVIEW_INTERVAL);
    }

    fn follow_hook(&mut self, loaded: &Loaded) -> Result<()> {
        let Loaded::Hook(Some(stored)) = loaded else { return Ok(()) };
        if stored.hook.state.revision != self.machine.hook().state.revision {
            self.sender = sender(self.context, &stored.hook, &self.budget.account)?;
            self.budget.count_settings(settings_bytes(&stored.hook));
        }
        if stored.hook.feed() != self.subscription.feed() {
            self.subscription = self.context.signals.subscribe(stored.hook.feed());
        }
        Ok(())
    }

    fn send(&mut self, request: Request, now: Now) {
        let hook = self.machine.hook();
        let sender = self.sender.clone();
        let mut spans = Vec::new();
        for job in &request.jobs {
            let is_first_attempt = !job.waiting.has_row && !matches!(job.reason, AttemptReason::Resend(_));
            if let Some(created_on) = job.event.created_on().filter(|_| is_first_attempt) {
                self.context.node.metrics.first_attempt_after(now.time.since(created_on));
            }
            let delivery = DeliveryId::of(hook.id, job.event.id);
            spans.extend(self.context.node.traces.attempting(hook.id, &job.event, delivery, job.attempt_number()));
        }
        let bytes = request.events().map(|event| event.body.len()).sum();
        let cost = sender.cost(request.events());
        let (reservation, turn) = self.budget.start_request(bytes, cost, hook.encrypted_credentials.len());
        let delivery = DeliveryId::of(hook.id, request.first().event.id);
        let is_batch = hook.settings.batch.is_some();
        self.has_sent_since_review = true;
        self.attempts.spawn_local(async move {
            let number = request.first().attempt_number();
            let time = clock::wall();
            let Exchange { mut attempt, answer, was_own_trouble, .. } = if is_batch {
                let events: Vec<Event> = request.events().cloned().collect();
                Box::pin(sender.deliver_batch(BatchSending { events: &events, attempt: number, time }, turn)).await
            } else {
                sender.deliver(Sending { event: &request.first().event, delivery, attempt: number, time }, turn).await
            };
            spans.into_iter().for_each(|span| span.end(&attempt, answer.outcome));
            attempt.attempted_on = now.time;
            attempt.url.clone_from(&sender.shown_url);
            let jitter = rand::random_range(-1.0..1.0);
            (AttemptResult { request, answer, attempt, jitter, was_own_trouble }, reservation)
        });
    }

    fn attempt_ended(&mut self, joined: Result<(AttemptResult, Reservation), JoinError>) {
        // The position has not passed the event of a job that panicked, so the next worker sends it again.
        let (ended, reservation) = joined.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error)));
        let answer_bytes = ended.attempt.response_body.as_ref().map_or(0, String::len);
        self.budget.request_ended(&reservation, ended.request.jobs.len(), answer_bytes);
        self.last_active = Instant::now();
        self.machine.attempt_ended(ended);
    }

    fn recorded(&mut self, receipt: Receipt) {
        self.receipt = None;
        if receipt.recording != Recording::Failed {
            self.budget.recorded();
        }
        self.machine.recorded(receipt, read_clocks());
    }

    fn note(&self, note: &Note) {
        let metrics = &self.context.node.metrics;
        let hook = self.machine.hook().id;
        let error = self.machine.health().last_error.as_deref().unwrap_or_default();
        match *note {
            Note::Attempted { outcome, status, duration } => {
                metrics.attempt_seconds.observe(duration.as_secs_f64());
                match (outcome, status) {
                    (Outcome::Accepted, _) => metrics.attempts_succeeded.inc(),
                    (_, DeliveryStatus::Retrying) => metrics.attempts_retrying.inc(),
                    _ => metrics.attempts_failed.inc(),
                };
            }
            Note::ProbeFailed => drop(metrics.probes_failed.inc()),
            Note::Paused => tracing::info!(%hook, error, "hook paused"),
            Note::Resumed => tracing::info!(%hook, "hook resumed"),
            Note::HookFailed => {
                tracing::warn!(%hook, error, "hook failed; its events can still be pulled");
                metrics.hooks_failed.inc();
            }
        }
    }
}

fn read_clocks() -> Now {
    Now { time: clock::now(), surely_reached: clock::surely_reached(), instant: std::time::Instant::now() }
}

/// Awaits the future if there is one, and otherwise never completes.
async fn if_any<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}

/// The memory that a busy hook's settings and its connection to a broker take.
pub fn settings_bytes(hook: &Hook) -> usize {
    hook.memory() + Kind::of_hook(hook).connection_bytes()
}

fn sender(context: &Context, hook: &Hook, budget: &Budget) -> Result<Rc<Sender>> {
    let output = Kind::of_hook(hook).output(hook.id, &hook.settings, &context.node.vault.credentials_of(hook)?)?;
    let network = Network { outbound: context.node.outbound.clone(), hook: hook.id, budget: Some(budget.clone()) };
    Sender::new(output, &hook.settings, network).map(Rc::new)
}
