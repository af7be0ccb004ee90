//! The loop that works on one busy hook: refill, send, report, wait.

use std::{pin::pin, rc::Rc, sync::Arc, sync::atomic::Ordering, time::Duration};

use tokio::{
    task::{JoinError, JoinSet},
    time::{Instant, sleep_until},
};

use super::{
    BREATHER, Context,
    backlog::{Backlog, Job},
    ledger::Ledger,
    recorder::Receipt,
    roster::Handle,
    sender::{Exchange, Sender},
    slots::{Pace, Slot},
    tend::Rest,
};
use crate::{
    model::{
        delivery::Occasion,
        error::Result,
        hook::Hook,
        ids::{DeliveryId, EventId, HookKey},
        org::OrgStatus,
        time::Timestamp,
    },
    store::now,
    trouble,
    wire::Sending,
};

/// How long an idle worker keeps its connections and its lease.
const LINGER: Duration = Duration::from_secs(15);

struct Stored {
    hook: Hook,
    suspended: bool,
    rows_through: EventId,
}

async fn load(context: &Context, key: HookKey) -> Result<Option<Stored>> {
    let read = context.store.read(move |db| {
        let Some(hook) = db.hook(key)? else { return Ok(None) };
        let suspended = db.org(hook.org)?.is_none_or(|org| org.is(OrgStatus::Suspended));
        Ok(Some(Stored { rows_through: db.last_delivery(key)?, hook, suspended }))
    });
    read.await
}

type Finished = (Job, Exchange, Slot);

pub struct Worker<'a> {
    context: &'a Context,
    handle: &'a Handle,
    pace: &'a mut Pace,
    term: u64,
    hook: Arc<Hook>,
    sender: Rc<Sender>,
    backlog: Backlog,
    ledger: Ledger,
    in_flight: JoinSet<Finished>,
    slots_held: usize,
    probing: bool,
    /// The hook must be loaded again before anything more is sent.
    stale: bool,
    /// Nothing more is sent; the worker ends when all is recorded.
    stopping: bool,
    last_active: Instant,
    /// When the last step began. What was due by then has been seen to.
    stepped: (Instant, Timestamp),
}

impl<'a> Worker<'a> {
    /// Runs until the hook is idle, and says what it then waits for; or `None` if it stopped for another reason.
    pub async fn run(
        context: &'a Context,
        key: HookKey,
        handle: &'a Handle,
        pace: &'a mut Pace,
        term: u64,
    ) -> Result<Option<Rest>> {
        let Some(stored) = load(context, key).await?.filter(|stored| stored.hook.pushes()) else { return Ok(None) };
        let Stored { hook, suspended, rows_through } = stored;
        if suspended {
            return Ok(Some(Rest { owner: (hook.org, hook.log), feed: None, due_on: None }));
        }
        let mut worker = Self {
            sender: sender(context, &hook)?,
            backlog: Backlog::new(context.signals.subscribe(hook.feed())),
            hook: Arc::new(hook),
            context,
            handle,
            pace,
            term,
            ledger: Ledger::default(),
            in_flight: JoinSet::new(),
            slots_held: 0,
            probing: false,
            stale: false,
            stopping: false,
            last_active: Instant::now(),
            stepped: (Instant::now(), now()),
        };
        worker.ledger.adopt(&worker.hook);
        worker.backlog.restart(worker.hook.state.position, rows_through);
        worker.work().await;

        handle.due_since.store(0, Ordering::Relaxed);
        let (owner, position, due_on) =
            ((worker.hook.org, worker.hook.log), worker.backlog.position(), worker.due_on());
        Ok((!worker.stopping).then_some(Rest { owner, feed: Some((worker.backlog.subscription, position)), due_on }))
    }

    async fn work(&mut self) {
        let mut timer = pin!(sleep_until(Instant::now()));
        // A token of its own, because polling the shared one would take a lock that every worker wants.
        let mut shutdown = pin!(self.context.shutdown.child_token().cancelled_owned());
        loop {
            let stepped = if self.stopping { Ok(()) } else { self.step().await };
            self.ledger.report(self.context, &self.hook, self.backlog.position(), self.stopping);
            let quiet = self.in_flight.is_empty() && self.ledger.is_settled();
            let linger = if self.context.outbound.is_crowded() { Duration::ZERO } else { LINGER };
            let idle_at = (quiet && stepped.is_ok() && self.backlog.is_idle()).then_some(self.last_active + linger);
            if quiet && (self.stopping || idle_at.is_some_and(|end| end <= Instant::now())) {
                return;
            }
            let wake_at = match &stepped {
                Ok(()) => self.wake_at().into_iter().chain(idle_at).min(),
                Err(error) => {
                    trouble::report("read a hook's work", error);
                    Some(Instant::now() + BREATHER)
                }
            };
            if let Some(wake_at) = wake_at.filter(|at| *at != timer.deadline()) {
                timer.as_mut().reset(wake_at);
            }
            let listening = self.backlog.listens_beyond().filter(|_| stepped.is_ok() && !self.stopping);
            tokio::select! {
                biased;
                () = &mut shutdown, if !self.stopping => self.stopping = true,
                receipt = self.ledger.receipt() => self.recorded(receipt),
                Some(finished) = self.in_flight.join_next() => {
                    self.finished(finished);
                    while let Some(finished) = self.in_flight.try_join_next() {
                        self.finished(finished);
                    }
                }
                () = self.backlog.subscription.beyond(listening.unwrap_or(0)), if listening.is_some() => {
                    self.last_active = Instant::now();
                }
                () = self.handle.wake.notified() => {}
                () = tokio::task::yield_now(), if wake_at.is_some_and(|at| at <= Instant::now()) => {}
                () = &mut timer, if wake_at.is_some() => {}
            }
        }
    }

    async fn step(&mut self) -> Result<()> {
        self.stepped = (Instant::now(), now());
        self.stale |= self.handle.take_change();
        if self.stale {
            Box::pin(self.reload()).await?;
        }
        if self.stopping {
            return Ok(());
        }
        let (store, node, paused) = (&self.context.store, self.context.membership.node, self.ledger.health.is_paused());
        self.backlog.refill(store, &self.hook, node, paused).await?;
        while self.ledger.has_room()
            && let Some(job) = self.backlog.next_expired(now())
        {
            self.lapse(&job);
        }
        while self.may_send()
            && let Some(job) = self.backlog.next_job(self.hook.settings.ordered, paused)
        {
            self.launch(job);
        }
        if !self.probing && self.may_send() && self.probe_on().is_some_and(|due_on| due_on <= now()) {
            let turn = self.ledger.health.failed_probes();
            match Box::pin(self.backlog.next_probe(store, &self.hook, node, turn)).await? {
                Some(job) if self.may_send() => self.launch(job),
                Some(job) => self.backlog.put_back(&job),
                None if self.backlog.has_unrecorded() => {}
                None => self.ledger.give_up_if_overdue(self.context, &self.hook, None, now()),
            }
        }
        let due_since = if paused { None } else { self.backlog.due_since() };
        self.handle.due_since.store(due_since.unwrap_or_default().0, Ordering::Relaxed);
        Ok(())
    }

    async fn reload(&mut self) -> Result<()> {
        let membership = &self.context.membership;
        let ours = membership.term() == self.term && membership.is_assigned(self.hook.key);
        let stored = if ours { load(self.context, self.hook.key).await? } else { None };
        let Some(Stored { hook, suspended, rows_through }) = stored else {
            self.stopping = true;
            return Ok(());
        };
        let mut cursor = hook.state.position.max(self.backlog.position());
        if hook.state.revision != self.hook.state.revision {
            self.sender = sender(self.context, &hook)?;
            self.ledger.adopt(&hook);
            // What the old settings passed over, and was not yet recorded as such, gets another look.
            cursor = hook.state.position;
        }
        if hook.feed() != self.backlog.subscription.feed() {
            self.backlog.subscription = self.context.signals.subscribe(hook.feed());
        }
        self.backlog.restart(cursor, rows_through);
        (self.stale, self.stopping) = (false, suspended || !hook.pushes());
        self.hook = Arc::new(hook);
        Ok(())
    }

    /// Whatever makes this false wakes the worker when it ends.
    fn may_send(&self) -> bool {
        self.in_flight.len() < self.hook.settings.max_concurrency
            && self.pace.next(self.hook.settings.rate_limit).is_none_or(|next| next <= Instant::now())
            && self.ledger.has_room()
            && !self.ledger.hook_has_failed()
            && !self.handle.has_changed()
            && self.context.membership.holds_lease(self.term)
            && self.context.slots.has_room(self.hook.log, self.slots_held)
    }

    /// A last probe is made at the moment that the hook would fail.
    fn probe_on(&self) -> Option<Timestamp> {
        self.ledger.health.paused_until.min(self.gives_up_on())
    }

    fn gives_up_on(&self) -> Option<Timestamp> {
        self.ledger.health.gives_up_on(self.context.fail_after, &self.hook.settings.format.retry)
    }

    /// When there is something to do without a new event.
    fn due_on(&self) -> Option<Timestamp> {
        // A probe that is overdue had no event to send, or no capacity; both end with a wake of their own.
        let pause = [self.ledger.health.paused_until, self.gives_up_on()]
            .into_iter()
            .flatten()
            .filter(|time| *time > self.stepped.1);
        pause.chain(self.backlog.next_refill_on(self.ledger.health.is_paused())).min()
    }

    fn wake_at(&self) -> Option<Instant> {
        if self.stopping {
            return None;
        }
        let due = self.due_on().map(|due_on| Instant::now() + due_on.since(now()));
        due.into_iter().chain(self.pace.next(self.hook.settings.rate_limit).filter(|next| *next > self.stepped.0)).min()
    }

    fn lapse(&mut self, job: &Job) {
        self.ledger.lapse(job);
        self.backlog.settled(job);
    }

    fn launch(&mut self, job: Job) {
        let time = now();
        let Some(event) = job.waiting.event.clone().filter(|event| event.is_live(time)) else {
            return self.lapse(&job);
        };
        if let Some(created_on) = event.created_on().filter(|_| job.is_first) {
            self.context.metrics.delivery_lag_seconds.observe(time.since(created_on).as_secs_f64());
        }
        let slot = self.context.slots.take(self.hook.log, event.body.len());
        self.slots_held += slot.count;
        self.probing |= job.occasion == Occasion::Probe;
        self.pace.count(self.hook.settings.rate_limit);
        let (sender, delivery) = (self.sender.clone(), DeliveryId::of(self.hook.id, event.id));
        let attempt = job.waiting.delivery.attempt_count.saturating_add(1);
        self.in_flight.spawn_local(async move {
            let exchange = sender.deliver(Sending { event: &event, delivery, attempt, time }).await;
            (job, exchange, slot)
        });
    }

    fn finished(&mut self, finished: Result<Finished, JoinError>) {
        let Ok((job, exchange, slot)) = finished else {
            // The position never passes the lost job, so the next worker takes it again.
            self.stopping = true;
            return;
        };
        self.slots_held -= slot.count;
        self.probing &= job.occasion != Occasion::Probe;
        self.last_active = Instant::now();
        let was_paused = self.ledger.health.is_paused();
        if self.ledger.enter(self.context, &self.hook, &job, exchange, now()) {
            self.backlog.settled(&job);
        } else {
            self.backlog.put_back(&job);
        }
        if was_paused != self.ledger.health.is_paused() {
            self.backlog.reconsider_retries();
        }
    }

    fn recorded(&mut self, receipt: Option<Receipt>) {
        match receipt {
            Some(Receipt { report, accepted: true }) => {
                self.backlog.recorded(&report, self.hook.settings.ordered);
                self.stale |= report.hook_failed.is_some();
            }
            _ => self.stopping = true,
        }
    }
}

fn sender(context: &Context, hook: &Hook) -> Result<Rc<Sender>> {
    Sender::new(hook.id, &hook.settings, &context.vault.open(hook)?, context.outbound.clone()).map(Rc::new)
}
