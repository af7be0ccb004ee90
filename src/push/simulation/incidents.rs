//! Things that happen to a hook from outside, and how they are chosen at random.

use std::time::Duration;

use rand::{RngExt, rngs::SmallRng, seq::IndexedRandom};

use super::{
    CheckResult, ensure,
    receiver::{Behaviour, Limiter, Receiver},
    world::World,
};
use crate::model::{
    delivery::{
        ReplayScope,
        outcome::{Answer, Outcome},
    },
    hook::{HookStatus, Settings, retry::Decimal},
    ids::{EventId, IdRange},
    time::Timestamp,
};

const MONTH_MILLIS: i64 = 30 * 86_400_000;

#[derive(Clone, Debug)]
pub enum Incident {
    Publish(usize),
    AcknowledgeSome,
    AcknowledgeThrough,
    Resend,
    Replay(ReplayScope),
    ChangeSettings,
    ChangeSelection,
    PingIsAccepted,
    /// The hook gets a new destination.
    Move(Receiver),
    /// The current destination changes its behaviour.
    Become(Receiver),
    SetStatus(HookStatus),
    Suspend(bool),
    Purge,
    StoreFails(Duration),
    BudgetIsSpent(Duration),
    /// The node cannot open connections for this long.
    OwnTrouble(Duration),
    Crash,
    TakeOver(Duration),
    StopGracefully,
    /// The wall clock is off by this many milliseconds, for this long or for good.
    ClockJumps(i64, Option<Duration>),
    /// The wall clock returns from a jump. The fields are its error, and the error of hooklog's own time before the
    /// jump.
    ClockReturns {
        by: i64,
        error_before: i64,
    },
    ClockIsRead,
}

impl Incident {
    pub fn random(rng: &mut SmallRng) -> Self {
        let seconds = |rng: &mut SmallRng, max: f64| Duration::from_secs_f64(rng.random_range(0.0..max));
        match rng.random_range(0..47) {
            0..8 => Self::Publish(rng.random_range(1..5)),
            8..10 => Self::Publish(rng.random_range(20..60)),
            10..13 => Self::AcknowledgeSome,
            13..15 => Self::AcknowledgeThrough,
            15..18 => Self::Resend,
            18..21 => Self::Replay(pick(rng, &[ReplayScope::Undelivered, ReplayScope::Failed, ReplayScope::All])),
            21..24 => Self::ChangeSettings,
            24..26 => Self::Move(random_receiver(rng)),
            26..29 => Self::Become(random_receiver(rng)),
            29 => Self::SetStatus(HookStatus::Disabled),
            30..32 => Self::SetStatus(HookStatus::Enabled),
            32 => Self::Suspend(rng.random_ratio(1, 3)),
            33 => Self::Purge,
            34 => Self::StoreFails(seconds(rng, 10.0)),
            35 => Self::Crash,
            36 => Self::TakeOver(seconds(rng, 20.0)),
            37 => Self::StopGracefully,
            38 => Self::BudgetIsSpent(seconds(rng, 10.0)),
            39..43 => Self::ChangeSelection,
            43 => Self::SetStatus(HookStatus::Disabled),
            44 => Self::PingIsAccepted,
            45 => Self::OwnTrouble(seconds(rng, 10.0)),
            _ => {
                let by = pick(rng, &[MONTH_MILLIS, -MONTH_MILLIS, 60_000, -60_000]);
                Self::ClockJumps(by, rng.random_ratio(2, 3).then(|| seconds(rng, 5.0)))
            }
        }
    }
}

pub fn pick<T: Clone>(rng: &mut SmallRng, options: &[T]) -> T {
    options.choose(rng).unwrap().clone()
}

pub fn random_limiter(rng: &mut SmallRng) -> Limiter {
    pick(rng, &[Limiter::FixedWindow, Limiter::SlidingWindow, Limiter::Bucket(1.0), Limiter::Bucket(0.0)])
}

pub fn random_receiver(rng: &mut SmallRng) -> Receiver {
    use Outcome::{Gone, Refused, SlowDown, Unbuildable, Unreachable};
    let retry_after = Duration::from_secs(pick(rng, &[0, 0, 1, 30]));
    let outcome = pick(rng, &[Refused, SlowDown, SlowDown, Unreachable, Unreachable, Unreachable, Gone, Unbuildable]);
    let refusal = Answer { outcome, is_final: rng.random_ratio(1, 8), retry_after };
    let behaviour = match rng.random_range(0..8) {
        0 => Behaviour::Healthy,
        1..4 => Behaviour::Always(refusal),
        4 => Behaviour::Flaky(rng.random_range(0.05..0.7), refusal),
        5 => Behaviour::Flapping(Duration::from_secs(rng.random_range(1..30))),
        6 => Behaviour::Poisoned((0..rng.random_range(1..30)).map(|_| rng.random_range(1..40)).collect(), refusal),
        _ => Behaviour::Limited { per_second: rng.random_range(1..20), limiter: random_limiter(rng), retry_after },
    };
    Receiver::new(behaviour, Duration::from_millis(pick(rng, &[2, 50, 1000, 15_000])))
}

/// Changes one setting, or with `all` every one.
pub fn vary_settings(settings: &mut Settings, all: bool, rng: &mut SmallRng) {
    let one = rng.random_range(0..5);
    if all || one == 0 {
        settings.ordered = rng.random_ratio(1, 3);
    }
    if all || one == 1 {
        settings.max_concurrency = pick(rng, &[1, 2, 5, 32, 32]);
    }
    if all || one == 2 {
        settings.rate_limit = pick(rng, &[None, None, None, Some(Decimal(2.0)), Some(Decimal(50.0))]);
    }
    if all || one == 3 {
        let delays: &[f64] = pick(rng, &[&[][..], &[0.0, 0.05], &[0.2; 12], &[1.0, 5.0, 25.0], &[9.0, 27.0, 81.0]]);
        settings.format.retry.delays = delays.iter().copied().map(Decimal).collect();
    }
}

pub fn vary_selection(settings: &mut Settings, rng: &mut SmallRng) {
    match rng.random_range(0..3) {
        0 => settings.event_types = vec![pick(rng, &["*", "*", "order.*", "other"]).parse().unwrap()],
        1 => settings.include_suborgs = rng.random(),
        _ => {
            let filter =
                pick(rng, &["null", "null", r#"{"/data/rare": [true]}"#, r#"{"/data/rare": [{"exists": false}]}"#]);
            settings.filter = serde_json::from_str(filter).unwrap();
        }
    }
}

impl World {
    pub fn apply_incident(&mut self, incident: Incident) -> CheckResult {
        let now = self.now().time;
        match incident {
            Incident::Publish(count) => {
                self.store.publish(count, self.retention, now);
                self.announce_events();
            }
            Incident::AcknowledgeSome | Incident::AcknowledgeThrough | Incident::Resend | Incident::Replay(_) => {
                self.request(&incident, now);
                self.announce_change();
            }
            Incident::ChangeSettings
            | Incident::ChangeSelection
            | Incident::PingIsAccepted
            | Incident::Move(_)
            | Incident::SetStatus(_) => {
                self.change_hook(incident, now);
                self.announce_change();
            }
            Incident::Become(receiver) => {
                self.receivers.extend(self.store.hook.settings.destination.clone().map(|name| (name, receiver)));
            }
            Incident::Suspend(is_suspended) => {
                self.store.is_suspended = is_suspended;
                self.announce_change();
            }
            Incident::Purge => self.store.purge(now),
            Incident::StoreFails(duration) => self.store_fails_until = self.elapsed + duration,
            Incident::BudgetIsSpent(duration) => self.budget_spent_until = self.elapsed + duration,
            Incident::OwnTrouble(duration) => self.own_trouble_until = self.elapsed + duration,
            Incident::Crash => return self.crash(),
            Incident::TakeOver(frozen_for) => return self.take_over(frozen_for),
            Incident::StopGracefully => self.stop_gracefully(),
            Incident::ClockJumps(by, lasts) => self.jump_clock(by, lasts),
            Incident::ClockReturns { by, error_before } => {
                let error = self.time_error();
                self.clock_error -= by;
                return ensure((error - error_before).abs() < 100, || {
                    "a passing jump of the clock was believed".into()
                });
            }
            Incident::ClockIsRead => {}
        }
        Ok(())
    }

    fn jump_clock(&mut self, by: i64, lasts: Option<Duration>) {
        // Only one jump at a time, so that it is clear which one hooklog must follow.
        let error_before = self.time_error();
        if (error_before - self.clock_error).abs() > 100 {
            return;
        }
        self.clock_error += by;
        self.now();
        match lasts {
            Some(duration) => self.plan(duration, Incident::ClockReturns { by, error_before }),
            None => self.plan(Duration::from_secs(31), Incident::ClockIsRead),
        }
    }

    fn request(&mut self, incident: &Incident, now: Timestamp) {
        let head = self.store.head;
        let rng = &mut self.rng;
        let live: Vec<EventId> =
            self.store.events.values().filter(|event| event.is_live(now)).map(|event| event.id).collect();
        match *incident {
            Incident::AcknowledgeSome => {
                let share = pick(rng, &[0.05, 0.5, 1.0]);
                let ids: Vec<_> = live.into_iter().filter(|_| rng.random_bool(share)).collect();
                self.store.acknowledge(&ids);
                self.checker.acknowledged(ids);
            }
            Incident::AcknowledgeThrough => {
                let through = rng.random_range(0..head + 10).min(head);
                self.store.acknowledge_through(through);
                self.checker.acknowledged(1..=through);
            }
            _ if !self.store.hook.pushes() => {}
            Incident::Replay(scope) => {
                let range = IdRange { above: rng.random_range(-head..=head).max(0), through: head };
                self.store.request_replay(range, scope);
                if scope == ReplayScope::All {
                    self.checker.replayed_all(range);
                }
            }
            _ => {
                let was_tried = |id: &EventId| self.store.rows.get(id).is_some_and(|row| row.attempt_count > 0);
                let tried: Vec<_> = live.iter().copied().filter(was_tried).collect();
                // Any event can be sent on request, also one that the hook does not match or has not reached.
                live.choose(rng).into_iter().for_each(|id| self.store.request_resend(*id));
                (0..3).filter_map(|_| tried.choose(rng)).for_each(|id| self.store.request_resend(*id));
            }
        }
    }

    /// As `ops::hooks::update` does.
    fn change_hook(&mut self, incident: Incident, now: Timestamp) {
        let oldest = self.store.events.keys().next().map_or(self.store.head + 1, |id| *id);
        let hook = &mut self.store.hook;
        let former = hook.settings.clone();
        let epoch = hook.state.health.epoch;
        let delays = hook.settings.format.retry.delays.clone();
        hook.state.revision += 1;
        match incident {
            Incident::Move(receiver) => {
                let name = format!("destination {}", self.receivers.len());
                self.receivers.insert(name.clone(), receiver);
                hook.settings.destination = Some(name);
                hook.state.health.restart_at_new_destination();
            }
            Incident::SetStatus(status) => {
                if status == HookStatus::Enabled && !hook.pushes() {
                    hook.state.health.restart();
                }
                hook.state.status = status;
            }
            Incident::PingIsAccepted if hook.pushes() => hook.state.health.recover(now),
            Incident::PingIsAccepted => {}
            Incident::ChangeSelection => vary_selection(&mut hook.settings, &mut self.rng),
            _ => vary_settings(&mut hook.settings, false, &mut self.rng),
        }
        hook.keep_selection(&former, self.store.head, oldest).unwrap();
        if hook.state.health.epoch != epoch {
            self.checker.health_restarted();
        }
        if hook.settings.format.retry.delays != delays {
            self.checker.delays_changed(now);
        }
    }
}
