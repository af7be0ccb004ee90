//! The driver of one busy hook: it carries out what the machine asks for, and tells it what came of that.

use std::{pin::Pin, rc::Rc, sync::atomic::Ordering, time::Duration};

use tokio::{
    sync::oneshot,
    task::{JoinError, JoinSet},
    time::{Instant, Sleep, sleep_until},
};
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::{
    Context,
    loader::{Loader, load_hook},
    machine::{Action, Ended, Job, Loaded, Machine, Note, Now, Pace, Query, Wait},
    roster::Handle,
    sender::{Exchange, Sender},
    slots::Slot,
    supervisor::IdleHook,
};
use crate::{
    clock,
    log::Subscription,
    model::{
        delivery::DeliveryStatus,
        error::Result,
        hook::Hook,
        ids::{DeliveryId, HookKey},
        outcome::Outcome,
        report::Receipt,
    },
    trouble,
    wire::Sending,
};

/// How long an idle worker keeps its connections and its lease.
const LINGER: Duration = Duration::from_secs(15);

pub struct Worker<'a> {
    context: &'a Context,
    handle: &'a Handle,
    term: u64,
    machine: Machine,
    sender: Rc<Sender>,
    subscription: Subscription,
    attempts: JoinSet<(Ended, Slot)>,
    slots_held: usize,
    receipt: Option<oneshot::Receiver<Receipt>>,
    last_active: Instant,
    timer: Pin<Box<Sleep>>,
    /// `None` once it has come.
    shutdown: Option<Pin<Box<WaitForCancellationFutureOwned>>>,
}

impl<'a> Worker<'a> {
    /// Runs until the hook is idle, and says what it then waits for; or `None` if it stopped for another reason.
    pub async fn run(
        context: &'a Context,
        key: HookKey,
        handle: &'a Handle,
        pace: &mut Pace,
        term: u64,
    ) -> Result<Option<IdleHook>> {
        let Some(stored) = load_hook(context, key, term).await?.filter(|stored| stored.hook.pushes()) else {
            return Ok(None);
        };
        let owner = (stored.hook.org, stored.hook.log);
        if stored.is_suspended {
            return Ok(Some(IdleHook { owner, feed: None, due_on: None }));
        }
        let mut worker = Self {
            context,
            handle,
            term,
            sender: sender(context, &stored.hook)?,
            subscription: context.signals.subscribe(stored.hook.feed()),
            machine: Machine::new(stored, std::mem::take(pace), context.fail_after),
            attempts: JoinSet::new(),
            slots_held: 0,
            receipt: None,
            last_active: Instant::now(),
            timer: Box::pin(sleep_until(Instant::now())),
            // A token of its own, because polling the shared one would take a lock that every worker wants.
            shutdown: Some(Box::pin(context.shutdown.child_token().cancelled_owned())),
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
            let has_capacity = self.context.membership.holds_lease(self.term)
                && self.context.slots.has_room(self.machine.hook().log, self.slots_held);
            match self.machine.next(now, has_capacity) {
                Action::Load(query) => Box::pin(self.load(query)).await,
                Action::Send(job) => self.send(job, now),
                Action::Record(report) => self.receipt = Some(self.context.recorder.submit(report)),
                Action::Note(note) => self.note(&note),
                Action::Wait(wait) if wait.is_idle && self.idle_until() <= Instant::now() => return Some(now),
                Action::Wait(wait) => self.wait(wait, now).await,
                Action::Stop => return None,
            }
        }
    }

    /// So that no request starts without what has already happened being known, such as a `Retry-After`.
    fn take_ready_inputs(&mut self) {
        if self.handle.take_change() {
            self.machine.hook_changed();
        }
        while let Some(joined) = self.attempts.try_join_next() {
            self.attempt_ended(joined);
        }
        if let Some(Ok(receipt)) = self.receipt.as_mut().map(oneshot::Receiver::try_recv) {
            self.recorded(receipt);
        }
        self.machine.log_grew(self.subscription.newest());
    }

    fn idle_until(&self) -> Instant {
        self.last_active + if self.context.outbound.is_crowded() { Duration::ZERO } else { LINGER }
    }

    async fn wait(&mut self, wait: Wait, now: Now) {
        self.handle.due_since.store(self.machine.due_since(now.time).unwrap_or_default().0, Ordering::Relaxed);
        if wait.needs_receipt {
            self.context.recorder.hurry();
        }
        let wake_at =
            wait.until.map(Instant::from_std).into_iter().chain(wait.is_idle.then(|| self.idle_until())).min();
        if let Some(wake_at) = wake_at.filter(|at| *at != self.timer.deadline()) {
            self.timer.as_mut().reset(wake_at);
        }
        tokio::select! {
            biased;
            () = if_any(self.shutdown.as_mut()) => self.shut_down(),
            receipt = if_any(self.receipt.as_mut()) => self.recorded(receipt.expect("the recorder answers every report")),
            Some(joined) = self.attempts.join_next() => self.attempt_ended(joined),
            () = if_any(wait.event_beyond.map(|id| self.subscription.beyond(id))) => self.last_active = Instant::now(),
            () = self.handle.wake.notified() => {}
            () = &mut self.timer, if wake_at.is_some() => {}
        }
    }

    fn shut_down(&mut self) {
        self.shutdown = None;
        self.machine.stop();
    }

    async fn load(&mut self, query: Query) {
        let hook = self.machine.hook().clone();
        let loader = Loader { context: self.context, subscription: &self.subscription, hook, term: self.term };
        match loader.load(query).await.and_then(|loaded| self.follow_hook(&loaded).map(|()| loaded)) {
            Ok(loaded) => self.machine.loaded(loaded),
            Err(error) => {
                trouble::report("read a hook's work", &error);
                self.machine.load_failed(read_clocks());
            }
        }
        // A hook that always has something to read never waits, and would not hear of it there.
        if self.context.shutdown.is_cancelled() {
            self.shut_down();
        }
    }

    fn follow_hook(&mut self, loaded: &Loaded) -> Result<()> {
        let Loaded::Hook(Some(stored)) = loaded else { return Ok(()) };
        if stored.hook.state.revision != self.machine.hook().state.revision {
            self.sender = sender(self.context, &stored.hook)?;
        }
        if stored.hook.feed() != self.subscription.feed() {
            self.subscription = self.context.signals.subscribe(stored.hook.feed());
        }
        Ok(())
    }

    fn send(&mut self, job: Job, now: Now) {
        let (hook, sender) = (self.machine.hook(), self.sender.clone());
        if let Some(created_on) = job.event.created_on().filter(|_| !job.waiting.has_row) {
            self.context.metrics.delivery_lag_seconds.observe(now.time.since(created_on).as_secs_f64());
        }
        let slot = self.context.slots.take(hook.log, job.event.body.len());
        self.slots_held += slot.count;
        let delivery = DeliveryId::of(hook.id, job.event.id);
        self.attempts.spawn_local(async move {
            let number = job.waiting.delivery.attempt_count.saturating_add(1);
            let sending = Sending { event: &job.event, delivery, attempt: number, time: clock::wall() };
            let Exchange { mut attempt, answer, .. } = sender.deliver(sending).await;
            attempt.attempted_on = now.time;
            (Ended { job, answer, attempt, jitter: rand::random_range(-1.0..1.0) }, slot)
        });
    }

    fn attempt_ended(&mut self, joined: Result<(Ended, Slot), JoinError>) {
        // The position never passed the lost job, so the worker that the supervisor starts next takes it again.
        let (ended, slot) = joined.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error)));
        self.slots_held -= slot.count;
        self.last_active = Instant::now();
        self.machine.attempt_ended(ended);
    }

    fn recorded(&mut self, receipt: Receipt) {
        self.receipt = None;
        self.machine.recorded(receipt, read_clocks());
    }

    fn note(&self, note: &Note) {
        let (metrics, hook) = (&self.context.metrics, self.machine.hook().id);
        let error = self.machine.health().last_error.as_deref().unwrap_or_default();
        match *note {
            Note::Attempted { outcome, status, duration } => {
                metrics.attempt_seconds.observe(duration.as_secs_f64());
                match (outcome, status) {
                    (Outcome::Taken, _) => metrics.attempts_succeeded.inc(),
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
    Now { time: clock::now(), instant: std::time::Instant::now() }
}

/// Waits for ever if there is nothing to wait for.
async fn if_any<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}

fn sender(context: &Context, hook: &Hook) -> Result<Rc<Sender>> {
    Sender::new(hook.id, &hook.settings, &context.vault.open(hook)?, context.outbound.clone()).map(Rc::new)
}
