//! Scenarios for `orderBy`, `latestOnly`, batches and leases.

use std::time::Duration;

use rand::{RngExt, rngs::SmallRng};

use super::{
    incidents::{Incident, pick, vary_settings},
    receiver::{Behaviour, Receiver},
    setup::{DEFAULT_FAIL_AFTER, ENTITIES, SECOND, healthy, world},
    store::is_of_suborg,
    verdict::{CheckResult, ensure},
    world::World,
};
use crate::model::{
    delivery::{
        DeliveryStatus,
        outcome::{Answer, Outcome},
    },
    hook::{
        HookType,
        order::{Batch, OrderBy},
        retry::Decimal,
    },
    ids::EventId,
};

const LATENCY: Duration = Duration::from_millis(20);

fn world_by_entity(seed: u64, receiver: Receiver, entity_of: fn(EventId) -> Option<i64>) -> World {
    let mut world = world(seed, receiver, 512, DEFAULT_FAIL_AFTER);
    world.store.hook.settings.order_by = Some(OrderBy::EntityId);
    world.store.entity_of = entity_of;
    world
}

fn last_arrival(world: &World) -> Duration {
    world.checker.taken_at.values().max().copied().unwrap_or_default()
}

/// An event that always fails holds the later events of its own entity until it has failed for good, and no others.
pub fn poisoned_entities(seed: u64, rng: &mut SmallRng) -> CheckResult {
    const EVENTS: EventId = 150;
    let bad: Vec<EventId> = (1..=pick(rng, &[1, 4, 25])).collect();
    let answer = Answer::of(pick(rng, &[Outcome::Refused, Outcome::Unreachable]));
    let receiver = Receiver::new(Behaviour::Poisoned(bad.clone(), answer), LATENCY);
    let mut world = world_by_entity(seed, receiver, |id| Some(id % 50));
    let settings = &mut world.store.hook.settings;
    settings.format.retry.delays = vec![Decimal(5.0), Decimal(10.0), Decimal(1000.0)];
    settings.batch = rng.random_ratio(1, 2).then(|| Batch { max_events: pick(rng, &[7, 30]), ..Batch::default() });
    world.plan(Duration::ZERO, Incident::Publish(EVENTS as usize));
    // A hook can tell bad events from an outage only by a good one.
    world.plan(SECOND, Incident::Publish(49));
    world.run()?;
    ensure(world.store.failed() == bad, || format!("{:?} failed in place of {bad:?}", world.store.failed()))?;
    for id in (1..=EVENTS).filter(|id| !bad.contains(id)) {
        let is_held = bad.iter().any(|bad| bad % 50 == id % 50 && is_of_suborg(*bad) == is_of_suborg(id));
        let arrival = world.checker.taken_at.get(&id);
        ensure(arrival.is_some_and(|at| (*at > SECOND * 900) == is_held), || {
            format!("event {id} arrived at {arrival:?}, with {bad:?} bad")
        })?;
    }
    Ok(())
}

/// Three workers share a pull hook. Some die with their leases, and yet all events are handled in the end.
pub fn shared_by_workers(seed: u64, rng: &mut SmallRng) -> CheckResult {
    let mut world = world(seed, healthy(), pick(rng, &[1, 3, 64]), DEFAULT_FAIL_AFTER);
    world.store.hook.hook_type = HookType::Pull;
    world.store.entity_of = pick(rng, &ENTITIES);
    vary_settings(&mut world.store.hook.settings, true, rng);
    for _ in 0..5 {
        world.plan(SECOND * rng.random_range(0..5), Incident::Publish(rng.random_range(1..8)));
        world.plan(SECOND * rng.random_range(0..10), pick(rng, &[Incident::ChangeSettings, Incident::EraseSome]));
    }
    for _ in 0..300 {
        (0..3).for_each(|_| world.plan(Duration::ZERO, Incident::Lease(5)));
        world.plan(SECOND * 120, Incident::ClockIsRead);
        world.run()?;
        if world.checker.finished(&world.store).is_ok() {
            break;
        }
    }
    world.checker.finished(&world.store)?;
    ensure(world.store.failed().is_empty(), || "a lease gave an event up".into())
}

#[test]
fn entities_in_order_go_nearly_as_fast_as_events_in_none() {
    let time_for_orders = |order_by| {
        let mut world = world_by_entity(1, Receiver::new(Behaviour::Healthy, LATENCY * 10), |id| Some(id / 3));
        world.store.hook.settings.order_by = order_by;
        world.store.hook.settings.max_concurrency = 64;
        world.plan(Duration::ZERO, Incident::Publish(6000));
        assert_eq!(world.run(), Ok(()));
        assert_eq!(world.checker.taken_at.len(), 6000);
        last_arrival(&world)
    };
    let in_order = time_for_orders(Some(OrderBy::EntityId));
    let in_none = time_for_orders(None);
    assert!(in_order.mul_f64(0.9) <= in_none, "{in_order:?} against {in_none:?}");
}

#[test]
fn a_long_run_of_one_entity_is_passed_and_then_sent_in_full_batches() {
    const RUN: EventId = 3000;
    let receiver = Receiver::new(Behaviour::Poisoned(vec![1], Answer::of(Outcome::Refused)), LATENCY);
    let mut world = world_by_entity(1, receiver, |id| Some(id.max(RUN)));
    world.store.hook.settings.format.retry.delays = vec![Decimal(100.0)];
    world.store.hook.settings.batch = Some(Batch::default());
    world.plan(Duration::ZERO, Incident::Publish(RUN as usize + 1));
    assert_eq!(world.run(), Ok(()));
    assert!(world.checker.taken_at[&(RUN + 1)] < SECOND * 5);
    assert_eq!((world.store.failed(), world.checker.taken_at.len()), (vec![1], RUN as usize));
    assert!(world.checker.requests < 60, "{} requests", world.checker.requests);
}

#[test]
fn held_events_go_on_when_the_one_ahead_expires() {
    let receiver = Receiver::new(Behaviour::Poisoned(vec![1], Answer::of(Outcome::Refused)), LATENCY);
    let mut world = world_by_entity(1, receiver, |_| Some(1));
    world.store.hook.settings.format.retry.delays = vec![Decimal(10_000.0)];
    world.retention = SECOND * 100;
    world.plan(Duration::ZERO, Incident::Publish(1));
    world.plan(SECOND * 50, Incident::Publish(1));
    assert_eq!(world.run(), Ok(()));
    assert_eq!(world.checker.taken_at[&2].as_secs(), 100);
}

#[test]
fn held_events_go_on_as_soon_as_the_order_is_turned_off() {
    let receiver = Receiver::new(Behaviour::Poisoned(vec![1], Answer::of(Outcome::Refused)), LATENCY);
    let mut world = world_by_entity(1, receiver, |_| Some(1));
    world.store.hook.settings.format.retry.delays = vec![Decimal(10_000.0)];
    world.plan(Duration::ZERO, Incident::Publish(3));
    world.plan(SECOND * 50, Incident::TurnOrderOff);
    assert_eq!(world.run(), Ok(()));
    assert_eq!([2, 3].map(|id| world.checker.taken_at[&id].as_secs()), [50, 50]);
}

#[test]
fn an_entity_that_changes_faster_than_its_receiver_answers_keeps_arriving() {
    let mut world = world_by_entity(1, Receiver::new(Behaviour::Healthy, SECOND), |_| Some(1));
    world.store.hook.settings.latest_only = true;
    (0..250).for_each(|step| world.plan(LATENCY * step, Incident::Publish(40)));
    assert_eq!(world.run(), Ok(()));
    let arrives_in =
        |second| world.checker.taken_at.iter().any(|(id, at)| !is_of_suborg(*id) && at.as_secs() == second);
    assert!((0..5).all(arrives_in), "{:?}", world.checker.taken_at);
}

#[test]
fn only_the_latest_of_a_backlog_are_sent() {
    let mut world = world_by_entity(1, healthy(), |id| Some(id % 20));
    world.store.hook.settings.latest_only = true;
    world.store.hook.settings.batch = Some(Batch::default());
    world.plan(Duration::ZERO, Incident::Publish(3000));
    assert_eq!(world.run(), Ok(()));
    assert!(world.checker.taken_at.keys().copied().eq(2981..=3000));
    assert_eq!(world.store.rows.values().filter(|row| row.status == DeliveryStatus::Superseded).count(), 2980);
    assert_eq!(world.checker.requests, 1);
}

#[test]
fn a_batch_waits_to_fill_and_no_longer() {
    let mut world = world(1, healthy(), 512, DEFAULT_FAIL_AFTER);
    world.store.hook.settings.batch = Some(Batch { max_events: 10, max_wait_seconds: Decimal(5.0) });
    for (second, events) in [(0, 1), (2, 3), (10, 4), (11, 6)] {
        world.plan(SECOND * second, Incident::Publish(events));
    }
    assert_eq!(world.run(), Ok(()));
    assert_eq!([1, 4, 5, 14].map(|id| world.checker.taken_at[&id].as_secs()), [5, 5, 11, 11]);
    assert_eq!(world.checker.requests, 2);
}

#[test]
fn batches_stay_smaller_after_one_was_too_large() {
    let mut world = world(1, Receiver::new(Behaviour::TakesAtMost(30), LATENCY), 512, DEFAULT_FAIL_AFTER);
    world.store.hook.settings.batch = Some(Batch::default());
    world.plan(Duration::ZERO, Incident::Publish(100));
    world.plan(SECOND * 100, Incident::Publish(1000));
    assert_eq!(world.run(), Ok(()));
    assert!(world.store.rows.values().all(|row| row.status == DeliveryStatus::Succeeded && row.tries == 0));
    assert!(world.store.rows.range(101..).all(|(_, row)| row.attempt_count == 1));
    assert!(world.checker.requests < 70, "{} requests", world.checker.requests);
}
