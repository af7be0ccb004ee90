//! Virtual time, and the nodes that drive the machine in it as `worker` and `supervisor` do in real time.

use std::{
    collections::BTreeMap,
    sync::LazyLock,
    time::{Duration, Instant},
};

use rand::{RngExt, rngs::SmallRng};

use super::{
    checker::Checker,
    incidents::Incident,
    receiver::{Behaviour, Receiver},
    store::ModelStore,
    verdict::{CheckResult, ensure},
};
use crate::{
    clock::steady::{Reading, SteadyClock, Step},
    model::{
        delivery::{
            Attempt,
            line::Standing,
            outcome::{Answer, Outcome},
            report::{Receipt, Recording, Report},
        },
        ids::EventId,
        time::Timestamp,
    },
    push::machine::{Action, AttemptResult, Loaded, Machine, Now, Pace, Query, Request},
};

const EPOCH: Timestamp = Timestamp(1_800_000_000_000);
const MAX_STEPS: usize = 2_000_000;
/// A machine that acts this often without time passing is spinning.
const MAX_ACTIONS_AT_ONCE: usize = 10_000;

type WorkerId = usize;

enum PlannedStep {
    Incident(Incident),
    /// Starts a worker if the hook has none, and has work.
    Supervise,
    Wake(WorkerId),
    Read(WorkerId, Query),
    Loaded(WorkerId, Option<Box<(Loaded, Standing)>>),
    Commit(WorkerId, Box<Report>),
    Deliver(WorkerId, Input),
}

enum Input {
    /// An attempt's result, with the health epoch in which it was sent.
    AttemptResult(Box<AttemptResult>, u32),
    Receipt(Box<Receipt>),
}

struct Worker {
    machine: Machine,
    /// What arrives during a load waits here.
    inbox: Vec<Input>,
    is_loading: bool,
    is_waiting: bool,
    has_change: bool,
    wakes_at: Option<Duration>,
    listens_beyond: Option<EventId>,
    /// Its node is frozen until then.
    thaws_at: Duration,
}

pub struct World {
    pub rng: SmallRng,
    pub store: ModelStore,
    /// By destination.
    pub receivers: BTreeMap<String, Receiver>,
    pub checker: Checker,
    pub retention: Duration,
    pub elapsed: Duration,
    /// How far the wall clock is off, in milliseconds.
    pub clock_error: i64,
    pub store_fails_until: Duration,
    /// Until then, the account's budget often has no room for a read or a request.
    pub budget_spent_until: Duration,
    pub own_trouble_until: Duration,
    fail_after: Duration,
    start: Instant,
    clock: SteadyClock,
    agenda: BTreeMap<(Duration, usize), PlannedStep>,
    scheduled: usize,
    workers: BTreeMap<WorkerId, Worker>,
    /// The worker that owns the hook. Any other worker has lost it, and may not know that yet.
    owner: Option<WorkerId>,
    /// What a hook without a worker waits for: an event beyond this id, or this moment.
    idle: (EventId, Option<Duration>),
    pace: Pace,
}

impl World {
    pub fn new(rng: SmallRng, store: ModelStore, fail_after: Duration) -> Self {
        let start = Instant::now();
        Self {
            rng,
            store,
            receivers: BTreeMap::new(),
            checker: Checker::default(),
            retention: Duration::from_hours(240),
            elapsed: Duration::ZERO,
            clock_error: 0,
            store_fails_until: Duration::ZERO,
            budget_spent_until: Duration::ZERO,
            own_trouble_until: Duration::ZERO,
            fail_after,
            start,
            clock: SteadyClock::new(Reading { wall: EPOCH, instant: start }),
            agenda: BTreeMap::new(),
            scheduled: 0,
            workers: BTreeMap::new(),
            owner: None,
            idle: (0, None),
            pace: Pace::default(),
        }
    }

    pub fn trace(&self, what: std::fmt::Arguments<'_>) {
        static IS_TRACING: LazyLock<bool> =
            LazyLock::new(|| std::env::var("SIMULATION_SEEDS").is_ok_and(|count| count == "1"));
        if *IS_TRACING {
            println!("{:.3} {what}", self.elapsed.as_secs_f64());
        }
    }

    pub fn plan(&mut self, after: Duration, incident: Incident) {
        self.schedule(after, PlannedStep::Incident(incident));
    }

    fn schedule(&mut self, after: Duration, step: PlannedStep) {
        self.scheduled += 1;
        self.agenda.insert((self.elapsed + after, self.scheduled), step);
    }

    /// Schedules a step after a database query's latency: usually up to 2 ms, and one time in 50 up to 300 ms.
    fn schedule_query(&mut self, step: PlannedStep) {
        let longest = if self.rng.random_ratio(1, 50) { 300_000 } else { 2000 };
        let delay = Duration::from_micros(self.rng.random_range(1..longest));
        self.schedule(delay, step);
    }

    pub fn now(&mut self) -> Now {
        let instant = self.start + self.elapsed;
        let (time, step) =
            self.clock.read(Reading { wall: Timestamp((EPOCH + self.elapsed).0 + self.clock_error), instant });
        self.checker.latest_time = self.checker.latest_time.max(time);
        if step == Some(Step::Followed) {
            self.checker.clock_stepped();
            self.announce_change();
        }
        Now { time, surely_reached: time, instant }
    }

    /// How far hooklog's time is from the true one, in milliseconds.
    pub fn time_error(&mut self) -> i64 {
        self.now().time.0 - (EPOCH + self.elapsed).0
    }

    /// Runs until nothing is left to happen.
    pub fn run(&mut self) -> CheckResult {
        for _ in 0..MAX_STEPS {
            let Some(((at, _), step)) = self.agenda.pop_first() else { return Ok(()) };
            self.elapsed = at;
            self.apply_step(step).map_err(|fault| format!("at {at:?}: {fault}"))?;
        }
        Err("the work never ends".into())
    }

    fn apply_step(&mut self, step: PlannedStep) -> CheckResult {
        match step {
            PlannedStep::Incident(incident) => {
                self.trace(format_args!("{incident:?}"));
                self.apply_incident(incident)
            }
            PlannedStep::Supervise => self.supervise(),
            PlannedStep::Wake(id) => self.drive(id),
            PlannedStep::Read(id, query) => {
                self.read(id, query);
                Ok(())
            }
            PlannedStep::Loaded(id, loaded) => {
                let now = self.now();
                let Some(worker) = self.workers.get_mut(&id) else { return Ok(()) };
                worker.is_loading = false;
                match loaded.map(|loaded| *loaded) {
                    Some((loaded, standing)) => _ = worker.machine.loaded(loaded, &standing),
                    None => worker.machine.load_failed(now),
                }
                self.drive(id)
            }
            PlannedStep::Commit(id, report) => self.commit(id, *report),
            PlannedStep::Deliver(id, input) => {
                if let Some(worker) = self.workers.get_mut(&id) {
                    worker.inbox.push(input);
                }
                self.drive(id)
            }
        }
    }

    pub fn has_worker(&self) -> bool {
        self.owner.is_some()
    }

    pub fn announce_events(&mut self) {
        match self.owner {
            Some(id) if self.workers[&id].listens_beyond.is_some_and(|last| last < self.store.head) => {
                self.schedule(Duration::ZERO, PlannedStep::Wake(id));
            }
            Some(_) => {}
            None => self.schedule_query(PlannedStep::Supervise),
        }
    }

    pub fn announce_change(&mut self) {
        match self.owner.and_then(|id| Some((id, self.workers.get_mut(&id)?))) {
            Some((id, worker)) => {
                worker.has_change = true;
                self.schedule(Duration::ZERO, PlannedStep::Wake(id));
            }
            None => self.recheck_idle_hook(),
        }
    }

    fn recheck_idle_hook(&mut self) {
        self.idle = (self.store.hook.state.position, Some(Duration::ZERO));
        self.schedule_query(PlannedStep::Supervise);
    }

    /// Simulates `kill -9`. A report in flight may still be committed, but not after the next worker has started.
    pub fn crash(&mut self) -> CheckResult {
        let Some(id) = self.owner else { return Ok(()) };
        let last_commit =
            self.agenda.extract_if(.., |_, next| matches!(next, PlannedStep::Commit(by, _) if *by == id)).next();
        if let Some((_, commit)) = last_commit.filter(|_| self.rng.random()) {
            self.apply_step(commit)?;
        }
        self.workers.remove(&id);
        self.lose_owner()
    }

    /// The owner's node freezes, and another node takes the hook. The frozen worker resumes later, and still has its
    /// attempts and reports in flight.
    pub fn take_over(&mut self, frozen_for: Duration) -> CheckResult {
        let Some((id, worker)) = self.owner.and_then(|id| Some((id, self.workers.get_mut(&id)?))) else {
            return Ok(());
        };
        worker.thaws_at = self.elapsed + frozen_for;
        worker.has_change = true;
        self.schedule(frozen_for, PlannedStep::Wake(id));
        self.lose_owner()
    }

    fn lose_owner(&mut self) -> CheckResult {
        self.owner = None;
        self.recheck_idle_hook();
        let now = self.now();
        self.checker.owner_lost(&self.store, now.time)
    }

    /// A clean stop, after which the hook carries on.
    pub fn stop_gracefully(&mut self) {
        if let Some((id, worker)) = self.owner.and_then(|id| Some((id, self.workers.get_mut(&id)?))) {
            worker.machine.stop();
            self.schedule(Duration::ZERO, PlannedStep::Wake(id));
        }
    }

    fn supervise(&mut self) -> CheckResult {
        let (position, due_at) = self.idle;
        if self.owner.is_some() || !self.store.hook.pushes() || self.store.is_suspended {
            return Ok(());
        }
        if self.store.head <= position && due_at.is_none_or(|due_at| due_at > self.elapsed) {
            return Ok(());
        }
        if self.store.head <= position && due_at == Some(Duration::ZERO) {
            let now = self.now();
            return self.mark_idle(position, self.store.due_on(), now);
        }
        let machine = Machine::new(self.store.stored_hook(), std::mem::take(&mut self.pace), self.fail_after);
        let worker = Worker {
            machine,
            inbox: Vec::new(),
            is_loading: false,
            is_waiting: true,
            has_change: false,
            wakes_at: None,
            listens_beyond: None,
            thaws_at: Duration::ZERO,
        };
        self.scheduled += 1;
        self.workers.insert(self.scheduled, worker);
        self.owner = Some(self.scheduled);
        self.drive(self.scheduled)
    }

    fn mark_idle(&mut self, position: EventId, due_on: Option<Timestamp>, now: Now) -> CheckResult {
        let wait = due_on.map(|due_on| due_on.since(now.time) + Duration::from_micros(1));
        self.idle = (position, wait.map(|wait| self.elapsed + wait));
        wait.into_iter().chain([Duration::ZERO]).for_each(|wait| self.schedule(wait, PlannedStep::Supervise));
        Ok(())
    }

    fn drive(&mut self, id: WorkerId) -> CheckResult {
        let now = self.now();
        let Some(mut worker) = self.workers.remove(&id) else { return Ok(()) };
        if worker.is_loading || worker.thaws_at > self.elapsed {
            self.workers.insert(id, worker);
            return Ok(());
        }
        self.hand_over_inputs(id, &mut worker, now);
        let is_owner = self.owner == Some(id);
        if std::mem::take(&mut worker.is_waiting) && is_owner {
            self.checker.owner_woke(&self.store);
        }
        for _ in 0..MAX_ACTIONS_AT_ONCE {
            let is_held_back = self.elapsed < self.budget_spent_until && self.rng.random();
            if is_held_back {
                worker.machine.drop_bodies();
                self.schedule(self.budget_spent_until - self.elapsed, PlannedStep::Wake(id));
            }
            match worker.machine.next(now, |_| is_owner && !is_held_back) {
                Action::Load(_) if is_held_back => {}
                Action::Load(query) => {
                    worker.is_loading = true;
                    self.schedule_query(PlannedStep::Read(id, query));
                }
                Action::Send(request) => {
                    self.send(id, request, now)?;
                    continue;
                }
                Action::Record(report) => {
                    let batching_delay = Duration::from_millis(self.rng.random_range(0..30));
                    self.schedule(batching_delay, PlannedStep::Commit(id, report));
                    continue;
                }
                Action::Note(_) => continue,
                // A real idle worker stays for a while, or exits at once on a busy node. Here, chance decides.
                Action::Wait(wait) if wait.is_idle && (wait.until.is_none() || self.rng.random()) => {
                    let position = worker.machine.position();
                    let due_on = worker.machine.due_on(now.time);
                    self.end_worker(id, worker, now)?;
                    return if is_owner { self.mark_idle(position, due_on, now) } else { Ok(()) };
                }
                Action::Wait(wait) => {
                    worker.is_waiting = true;
                    worker.listens_beyond = wait.event_beyond;
                    let wakes_at = wait.until.map(|until| until - self.start);
                    ensure(wakes_at.is_none_or(|at| at > self.elapsed), || "a timer is set in the past".into())?;
                    if let Some(at) = wakes_at.filter(|at| worker.wakes_at.replace(*at) != Some(*at)) {
                        let lateness = Duration::from_micros(self.rng.random_range(0..1000));
                        self.schedule(at - self.elapsed + lateness, PlannedStep::Wake(id));
                    }
                }
                Action::Stop => {
                    self.end_worker(id, worker, now)?;
                    is_owner.then(|| self.recheck_idle_hook());
                    return Ok(());
                }
            }
            self.workers.insert(id, worker);
            return Ok(());
        }
        Err("the machine spins".into())
    }

    fn hand_over_inputs(&mut self, id: WorkerId, worker: &mut Worker, now: Now) {
        if std::mem::take(&mut worker.has_change) {
            worker.machine.hook_changed();
        }
        for input in worker.inbox.drain(..) {
            match input {
                Input::AttemptResult(ended, epoch) => {
                    if self.owner == Some(id) {
                        let is_current = !ended.was_own_trouble && epoch == self.store.hook.state.health.epoch;
                        self.checker.answered(&ended.request, ended.answer, is_current, now.time);
                    }
                    worker.machine.attempt_ended(*ended);
                }
                Input::Receipt(receipt) => worker.machine.recorded(*receipt, now),
            }
        }
        worker.machine.log_grew(self.store.head);
    }

    fn end_worker(&mut self, id: WorkerId, worker: Worker, now: Now) -> CheckResult {
        if self.owner.take_if(|owner| *owner == id).is_none() {
            return Ok(());
        }
        if worker.machine.hook().state.revision != self.store.hook.state.revision {
            self.checker.health_was_lost(&self.store, now.time);
        }
        self.pace = worker.machine.into_pace();
        self.checker.owner_left()
    }

    fn send(&mut self, id: WorkerId, request: Request, now: Now) -> CheckResult {
        let events: Vec<EventId> = request.jobs.iter().map(|job| job.event.id).collect();
        let first = request.first();
        self.trace(format_args!("events {events:?} {:?} {:?}", first.reason, first.waiting.delivery));
        self.checker.sending(&request, &self.store, self.elapsed, now.time)?;
        let destination = self.store.hook.settings.destination.clone();
        let receiver = destination.as_ref().and_then(|name| self.receivers.get_mut(name)).ok_or("no such receiver")?;
        let was_own_trouble = self.elapsed < self.own_trouble_until;
        let latency = receiver.latency;
        let answer = match was_own_trouble {
            true => Answer::of(Outcome::Unreachable),
            false => receiver.answer(&events, self.elapsed, &mut self.rng),
        };
        let is_too_large =
            matches!(receiver.behaviour, Behaviour::TakesAtMost(_)) && answer.outcome == Outcome::Refused;
        self.trace(format_args!("    {answer:?}"));
        let is_accepted = answer.outcome == Outcome::Accepted;
        for event in events.into_iter().filter(|_| is_accepted) {
            self.checker.taken_at.entry(event).or_insert(self.elapsed);
        }
        // A rate limiter refuses at once, before the work that takes the time.
        let longest = if answer.outcome == Outcome::SlowDown { latency / 10 } else { latency };
        let duration = longest.mul_f64(self.rng.random_range(0.5..1.0));
        let attempt = Attempt {
            attempted_on: now.time,
            duration_ms: duration.as_millis() as u64,
            response_status: is_too_large.then_some(413),
            response_body: None,
            error: destination.filter(|_| !is_accepted),
            trigger: None,
            url: None,
        };
        let ended =
            AttemptResult { request, answer, attempt, jitter: self.rng.random_range(-1.0..1.0), was_own_trouble };
        self.schedule(
            duration,
            PlannedStep::Deliver(id, Input::AttemptResult(ended.into(), self.store.hook.state.health.epoch)),
        );
        Ok(())
    }

    /// Decides at random whether a query reaches the database, and whether its answer comes back.
    fn random_query_result(&mut self) -> (bool, bool) {
        if self.elapsed < self.store_fails_until {
            (self.rng.random(), self.rng.random_ratio(1, 4))
        } else {
            (true, true)
        }
    }

    fn read(&mut self, id: WorkerId, query: Query) {
        let (arrives, is_answered) = self.random_query_result();
        let now = self.now();
        let Some(worker) = self.workers.get(&id) else { return };
        let hook = worker.machine.hook();
        let loaded = arrives.then(|| {
            let mut loaded = self.store.load(query, hook, self.owner == Some(id), now.time);
            let standing =
                hook.settings.order_by.map(|_| self.store.standing(hook, &loaded.events_to_judge(), now.time));
            Box::new((loaded, standing.unwrap_or_default()))
        });
        self.schedule_query(PlannedStep::Loaded(id, loaded.filter(|_| is_answered)));
    }

    fn commit(&mut self, id: WorkerId, report: Report) -> CheckResult {
        let (arrives, is_answered) = self.random_query_result();
        let now = self.now();
        let is_owner = self.owner == Some(id);
        if arrives && is_owner {
            let updates: Vec<_> =
                report.updates.iter().map(|update| (update.event_id, update.delivery.status)).collect();
            self.trace(format_args!("recording {updates:?} up to {}: {:?}", report.position, report.health));
            self.checker.recording(&report, &self.store, self.fail_after, now.time)?;
            self.store.record(&report, now.time);
        }
        let recording = match (arrives && is_answered, is_owner) {
            (false, _) => Recording::Failed,
            (true, true) => Recording::Committed,
            (true, false) => Recording::Rejected,
        };
        self.schedule_query(PlannedStep::Deliver(id, Input::Receipt(Box::new(Receipt { report, recording }))));
        Ok(())
    }
}
