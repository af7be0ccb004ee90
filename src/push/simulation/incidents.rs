//! Things that happen to a hook from outside, and how they are chosen at random.

use std::time::Duration;

use rand::{RngExt, rngs::SmallRng, seq::IndexedRandom};

use super::receiver::{Behaviour, Limiter, Receiver};
use crate::model::{
    delivery::{
        ReplayScope,
        lease::{LeaseChange, LeasePlan},
        outcome::{Answer, Outcome},
    },
    hook::{
        HookStatus, Settings,
        order::{Batch, OrderBy},
        retry::Decimal,
    },
    ids::EventId,
};

const MONTH_MILLIS: i64 = 30 * 86_400_000;

#[derive(Clone, Debug)]
pub enum Incident {
    Publish(usize),
    AcknowledgeSome,
    AcknowledgeThrough,
    Acknowledge(Vec<EventId>),
    EraseSome,
    /// A worker asks for a lease, this many times in a row. It then acknowledges the events, renews or releases them,
    /// or dies.
    Lease(usize),
    /// The second half of that call. It keeps the order of the deliveries that had `failed` by the first.
    Grant {
        plan: Box<LeasePlan>,
        failed: Vec<EventId>,
        more: usize,
    },
    ChangeLeases(Vec<EventId>, LeaseChange),
    /// The hook is disabled for this long, and a worker leases its events meanwhile.
    HandOver(Duration),
    Resend,
    Replay(ReplayScope),
    ChangeSettings,
    TurnOrderOff,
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
        match rng.random_range(0..54) {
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
            46 => Self::EraseSome,
            47..49 => Self::HandOver(seconds(rng, 5.0)),
            49..53 => Self::Lease(pick(rng, &[1, 3, 20])),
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
    let behaviour = match rng.random_range(0..9) {
        0 => Behaviour::Healthy,
        7 => Behaviour::TakesAtMost(rng.random_range(1..5)),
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
    let one = rng.random_range(0..7);
    if all || one == 0 || one == 4 {
        settings.ordered = rng.random_ratio(1, 4);
        settings.order_by = (!settings.ordered && rng.random_ratio(3, 5)).then_some(OrderBy::EntityId);
        settings.latest_only = settings.order_by.is_some() && rng.random_ratio(1, 3);
    }
    if all || one == 5 {
        let batch =
            Batch { max_events: pick(rng, &[1, 3, 100]), max_wait_seconds: Decimal(pick(rng, &[0.0, 0.0, 2.0])) };
        settings.batch = rng.random_ratio(2, 5).then_some(batch);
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
