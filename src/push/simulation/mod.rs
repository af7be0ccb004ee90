//! Drives the real state machine through a model store, model receivers and virtual time.
//!
//! `SIMULATION_SEEDS` says how many seeds to run, and `SIMULATION_SEED` which to start at. With
//! `SIMULATION_SEEDS=1`, the run prints a trace.

mod checker;
mod effects;
mod incidents;
mod order;
mod receiver;
mod setup;
mod store;
mod verdict;
mod world;

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};

use self::{
    incidents::{Incident, pick, random_limiter, random_receiver, vary_selection, vary_settings},
    receiver::{Behaviour, Limiter, Receiver},
    setup::{DEFAULT_FAIL_AFTER, ENTITIES, SECOND, healthy, world},
    verdict::{CheckResult, ensure},
};
use crate::model::{
    delivery::{
        DeliveryStatus,
        outcome::{Answer, Outcome},
    },
    hook::{HookStatus, Settings, profile::Profile, retry::Decimal},
    ids::EventId,
    svix::SvixFields,
};

/// Injects random faults of every kind. The checker watches each step, and all work must finish after the faults stop.
fn chaos(seed: u64, rng: &mut SmallRng) -> CheckResult {
    let window = pick(rng, &[1, 3, 64]);
    let fail_after = SECOND * pick(rng, &[0, 20, 200]);
    let mut world = world(seed, random_receiver(rng), window, fail_after);
    world.retention = SECOND * pick(rng, &[20, 100_000, 100_000]);
    world.store.entity_of = pick(rng, &ENTITIES);
    vary_settings(&mut world.store.hook.settings, true, rng);
    vary_selection(&mut world.store.hook.settings, rng);
    if rng.random_ratio(1, 4) {
        world.store.hook.settings.format.profile = Profile::Svix;
        world.store.hook.settings.svix = Some(SvixFields { behaves_as_in_svix: true, ..SvixFields::default() });
    }
    world.plan(Duration::ZERO, Incident::Publish(rng.random_range(0..50)));
    let mut at = Duration::ZERO;
    for _ in 0..rng.random_range(1..30) {
        // Incidents come in clusters, because bugs show up when incidents overlap.
        at += Duration::from_secs_f64(rng.random_range(0.0..1.0) * pick(rng, &[0.002, 0.05, 2.0, 20.0]));
        world.plan(at, Incident::random(rng));
    }
    world.plan(at + SECOND * pick(rng, &[1, 40]), Incident::Become(healthy()));
    world.plan(at + SECOND, Incident::Suspend(false));
    world.run()?;
    if !world.store.hook.pushes() {
        world.plan(SECOND, Incident::SetStatus(HookStatus::Enabled));
        world.run()?;
    }
    world.checker.finished(&world.store)
}

/// Checks that a rate-limited receiver gets all of a backlog that ideally takes 30 seconds. It may take at most 60
/// seconds, and on average at most two requests per event. The last event alone may wait for its retry instead, since no
/// later success can bring that forward.
fn limited(seed: u64, per_second: usize, limiter: Limiter, retry_after: Duration, latency: Duration) -> CheckResult {
    let receiver = Receiver::new(Behaviour::Limited { per_second, limiter, retry_after }, latency);
    let mut world = world(seed, receiver.clone(), 64, DEFAULT_FAIL_AFTER);
    let events = per_second * 30;
    let start = Duration::from_millis(world.rng.random_range(0..1000));
    world.plan(start, Incident::Publish(events));
    world.run()?;
    let taken = &world.checker.taken_at;
    let requests = world.checker.requests;
    let took = taken.values().max().map_or(Duration::MAX, |last| *last - start);
    let late: Vec<_> = taken.iter().filter(|(_, at)| **at - start > SECOND * 60).map(|(id, _)| id).collect();
    let is_in_time = match late[..] {
        [] => true,
        [last] => world.store.rows[last].tries > 0,
        _ => false,
    };
    ensure(taken.len() == events && is_in_time && requests <= events * 2, || {
        format!("{} of {events} events took {took:?} and {requests} requests at {receiver:?}", taken.len())
    })
}

/// Events that always fail use up their own retries, and the others arrive within seconds.
fn poisoned(seed: u64, rng: &mut SmallRng) -> CheckResult {
    let poison: Vec<EventId> = (1..=pick(rng, &[1, 4, 4, 30, 100])).collect();
    let outcomes =
        if poison.len() <= 4 { &[Outcome::Unreachable, Outcome::SlowDown][..] } else { &[Outcome::Unreachable] };
    let behaviour = Behaviour::Poisoned(poison.clone(), Answer::of(pick(rng, outcomes)));
    let mut world = world(seed, Receiver::new(behaviour, Duration::from_millis(20)), 64, SECOND * 300);
    let delays = pick(rng, &[vec![0.05; 8], vec![1.0, 10.0, 100.0, 1000.0]]);
    world.store.hook.settings.format.retry.delays = delays.into_iter().map(Decimal).collect();
    let others = rng.random_range(1..40);
    let later = SECOND * pick(rng, &[0, 2, 100]);
    world.plan(Duration::ZERO, Incident::Publish(poison.len()));
    world.plan(later, Incident::Publish(others));
    // With no good event at all to send, a hook cannot tell bad events from an outage.
    (1..=4).for_each(|round| world.plan(later + SECOND * 200 * round, Incident::Publish(1)));
    world.run()?;
    let in_time = world.checker.taken_at.values().filter(|at| **at <= later + SECOND * 20).count();
    ensure(in_time == others, || format!("{} bad events held back {} others", poison.len(), others - in_time))?;
    ensure(world.store.hook.pushes(), || format!("{} bad events made a healthy hook fail", poison.len()))?;
    ensure(world.store.failed() == poison, || "the bad events did not use up their retries".into())
}

fn simulate(seed: u64) -> CheckResult {
    let rng = &mut SmallRng::seed_from_u64(!seed);
    match seed % 20 {
        0 => {
            let per_second = rng.random_range(5..12);
            let limiter = random_limiter(rng);
            limited(seed, per_second, limiter, SECOND * pick(rng, &[0, 1]), Duration::from_millis(pick(rng, &[2, 50])))
        }
        1 => poisoned(seed, rng),
        2 => order::poisoned_entities(seed, rng),
        3 => order::shared_by_workers(seed, rng),
        _ => chaos(seed, rng),
    }
}

#[test]
fn every_promise_holds_under_every_seed() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first: u64 = setting("SIMULATION_SEED", 0);
    let next = AtomicU64::new(first);
    let end = first + setting("SIMULATION_SEEDS", 2000);
    let run_until_broken = || {
        let mut seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|seed| *seed < end);
        let broken = seeds.find_map(|seed| Some(format!("SIMULATION_SEED={seed}: {}", simulate(seed).err()?)));
        next.store(end, Ordering::Relaxed);
        broken
    };
    let broken: Vec<String> = std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(run_until_broken)).collect();
        threads.into_iter().filter_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(broken.is_empty(), "{}", broken.join("\n"));
}

#[test]
fn a_hook_finds_the_pace_of_every_kind_of_limiter() {
    for limiter in [Limiter::FixedWindow, Limiter::SlidingWindow, Limiter::Bucket(1.0), Limiter::Bucket(0.02)] {
        for (per_second, retry_after) in [5, 50, 500].into_iter().flat_map(|rate| [(rate, 0), (rate, 1)]) {
            assert_eq!(limited(1, per_second, limiter, SECOND * retry_after, Duration::from_millis(5)), Ok(()));
        }
    }
}

#[test]
fn refusals_that_no_pace_cures_do_not_keep_a_hook_slow() {
    let arrivals = |share, retry_after, is_ordered| {
        let refusal = Answer { retry_after: SECOND * retry_after, ..Answer::of(Outcome::SlowDown) };
        let receiver = Receiver::new(Behaviour::Flaky(share, refusal), Duration::from_millis(20));
        let mut world = world(1, receiver, 64, DEFAULT_FAIL_AFTER);
        world.store.hook.settings.ordered = is_ordered;
        world.store.hook.settings.format.retry.delays = vec![Decimal(0.05); 5];
        world.plan(Duration::ZERO, Incident::Publish(3000));
        assert_eq!(world.run(), Ok(()));
        world.checker.taken_at.values().filter(|at| **at <= SECOND * 60).count()
    };
    // The last two cases are slower: one waits for `Retry-After`, and the ordered one sends one request at a time.
    for (share, retry_after, is_ordered, at_least) in [
        (0.02, 0, false, 2900),
        (0.1, 0, false, 2900),
        (0.3, 0, false, 2900),
        (0.05, 1, false, 300),
        (0.1, 0, true, 800),
    ] {
        let arrived = arrivals(share, retry_after, is_ordered);
        assert!(arrived >= at_least, "with {share} refused, {arrived} arrived in a minute");
    }
}

/// Publishes 600 events, and returns how long the good ones take. Those that `is_bad` picks always get `outcome`.
fn time_to_deliver_good_events(seed: u64, outcome: Outcome, mut is_bad: impl FnMut(EventId) -> bool) -> Duration {
    let poison: Vec<EventId> = (1..=600).filter(|id| is_bad(*id)).collect();
    let receiver = Receiver::new(Behaviour::Poisoned(poison.clone(), Answer::of(outcome)), Duration::from_millis(20));
    let mut world = world(seed, receiver, 64, DEFAULT_FAIL_AFTER);
    world.store.hook.settings.format.retry.delays.truncate(4);
    world.plan(Duration::ZERO, Incident::Publish(600));
    assert_eq!(world.run(), Ok(()));
    assert_eq!(world.checker.taken_at.len(), 600 - poison.len());
    world.checker.taken_at.values().max().copied().unwrap()
}

#[test]
fn bad_events_hold_back_no_others_however_they_are_spread() {
    for (seed, share) in (0..4).flat_map(|seed| [(seed, 0.1), (seed, 0.3), (seed, 0.6)]) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let took = time_to_deliver_good_events(seed, Outcome::SlowDown, |_| rng.random_bool(share));
        assert!(took < SECOND * 60, "{took:?} with {share} bad, seed {seed}");
    }
    for good in [101..=570, 301..=450, 1..=40] {
        let took = time_to_deliver_good_events(1, Outcome::Unreachable, |id| !good.contains(&id));
        assert!(took < SECOND * 90, "{took:?} for {good:?}");
    }
}

#[test]
fn an_outage_of_hours_costs_a_backlog_nothing_and_its_end_is_noticed_within_a_minute() {
    for outcome in [Outcome::Unreachable, Outcome::SlowDown] {
        let receiver = Receiver::new(Behaviour::Always(Answer::of(outcome)), Duration::from_millis(20));
        let mut world = world(1, receiver, 64, DEFAULT_FAIL_AFTER);
        let back_at = Duration::from_hours(5);
        world.plan(Duration::ZERO, Incident::Publish(500));
        world.plan(back_at, Incident::Become(healthy()));
        assert_eq!(world.run(), Ok(()));
        assert!(world.checker.taken_at.values().filter(|at| **at <= back_at + SECOND * 70).count() == 500);
        assert!(world.store.rows.values().filter(|row| row.tries > 0).count() <= 20 + 32);
        assert!(world.checker.requests < 500 + 52 + 5 * 60 + 10, "{} requests", world.checker.requests);
    }
}

#[test]
fn a_receiver_that_stays_away_fails_its_hook_after_a_day() {
    let receiver = Receiver::new(Behaviour::Always(Answer::of(Outcome::Unreachable)), SECOND);
    for events in [1, 100] {
        let mut world = world(1, receiver.clone(), 64, DEFAULT_FAIL_AFTER);
        world.plan(Duration::ZERO, Incident::Publish(events));
        assert_eq!(world.run(), Ok(()));
        assert_eq!(world.store.hook.state.status, HookStatus::Failed);
        assert!((22..28).contains(&(world.elapsed.as_secs() / 3600)), "{:?}", world.elapsed);
    }
}

#[test]
fn one_bad_event_does_not_fail_an_ordered_hook_but_two_in_a_row_do() {
    let default_delays = Settings::default().format.retry.delays;
    // With this many retries, the one event pauses the hook.
    let many_delays = vec![Decimal(3600.0); 30];
    for (outcome, delays) in [
        (Outcome::Refused, &default_delays),
        (Outcome::Unreachable, &default_delays),
        (Outcome::Unreachable, &many_delays),
    ] {
        for (bad, status, delivered) in [(vec![2], HookStatus::Enabled, 4), (vec![2, 3], HookStatus::Failed, 1)] {
            let receiver = Receiver::new(Behaviour::Poisoned(bad, Answer::of(outcome)), SECOND);
            let mut world = world(1, receiver, 64, DEFAULT_FAIL_AFTER);
            world.store.hook.settings.ordered = true;
            world.store.hook.settings.format.retry.delays.clone_from(delays);
            world.plan(Duration::ZERO, Incident::Publish(5));
            assert_eq!(world.run(), Ok(()));
            assert_eq!(
                (world.store.hook.state.status, world.checker.taken_at.len()),
                (status, delivered),
                "{outcome:?}"
            );
            assert_eq!(world.store.failed().first(), Some(&2));
        }
    }
}

#[test]
fn an_outage_that_is_too_small_for_a_pause_ends_with_a_ping_or_any_success() {
    for sign_of_life in [Incident::PingIsAccepted, Incident::Publish(1)] {
        let receiver = Receiver::new(Behaviour::Always(Answer::of(Outcome::Unreachable)), SECOND);
        let mut world = world(1, receiver, 64, DEFAULT_FAIL_AFTER);
        let back_at = Duration::from_hours(1);
        world.plan(Duration::ZERO, Incident::Publish(2));
        world.plan(back_at, Incident::Become(healthy()));
        world.plan(back_at + SECOND, sign_of_life);
        assert_eq!(world.run(), Ok(()));
        assert!([1, 2].iter().all(|id| world.checker.taken_at[id] < back_at + SECOND * 3));
    }
}

#[test]
fn a_nodes_own_trouble_uses_no_retry_and_fails_no_hook() {
    let mut world = world(1, healthy(), 64, SECOND);
    world.store.hook.settings.format.retry.delays.clear();
    world.plan(Duration::ZERO, Incident::OwnTrouble(SECOND * 600));
    world.plan(SECOND, Incident::Publish(100));
    assert_eq!(world.run(), Ok(()));
    assert!(world.store.rows.values().all(|row| (row.status, row.attempt_count) == (DeliveryStatus::Succeeded, 1)));
    assert_eq!(world.store.rows.len(), 100);
}
