//! Order by entity, `latestOnly`, batches and leases.

use std::{
    collections::HashMap,
    ops::Range,
    sync::mpsc,
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use crate::{
    delivery::{EVENTS, relay},
    driver::{Load, Sink},
    medians, report, report_share,
    support::{Api, PATIENCE, Receiver, Server, Value, json, wait_for, wait_until},
};

const RECEIVER_TIME: Duration = Duration::from_millis(200);
const ORDER_EVENTS: usize = 2400;
const EVENTS_PER_ORDER: usize = 3;

struct Orders {
    rate: f64,
    /// Events that came before the receiver had answered the one before them.
    out_of_order: f64,
    peak_memory: f64,
}

/// Sends orders whose events follow each other in the log, once the hook has passed the events of the `stuck` entities.
/// The receiver refuses those at once, at each of their retries.
fn orders(order_by: Value, stuck: impl Iterator<Item = usize>) -> Orders {
    let server = Server::with_acme(&[]);
    let (arrived, arrivals) = mpsc::channel();
    let receiver = Receiver::new(move |request| {
        let Some(order) = request.json()["entityId"].as_i64() else { return 500 };
        arrived.send((order, request.event_id(), request.at)).unwrap();
        sleep(RECEIVER_TIME);
        200
    });
    let hook = server.hook(&receiver.url, json!({"orderBy": order_by, "maxConcurrency": 64}));
    let last_stuck = server.publish_about("acme", stuck.map(|entity| format!("stuck {entity}"))).pop().unwrap_or(0);
    let mut position = 0;
    while position < last_stuck {
        let moved_on = || server.show(&hook)["health"]["position"].as_i64().filter(|now| *now > position);
        position = wait_for("the hook to move on", moved_on);
    }

    let started = Instant::now();
    server.publish_about("acme", (0..ORDER_EVENTS).map(|number| number / EVENTS_PER_ORDER));
    let mut arrivals: Vec<_> = (0..ORDER_EVENTS).map(|_| arrivals.recv_timeout(PATIENCE).unwrap()).collect();
    let rate = ORDER_EVENTS as f64 / (started.elapsed() + RECEIVER_TIME).as_secs_f64();
    arrivals.sort_by_key(|(_, id, _)| *id);
    let mut answered_at = HashMap::new();
    arrivals
        .retain(|(order, _, at)| answered_at.insert(*order, *at + RECEIVER_TIME).is_some_and(|before| *at < before));
    Orders { rate, out_of_order: arrivals.len() as f64, peak_memory: server.peak_memory() as f64 }
}

pub fn by_entity_and_stuck() {
    let measure = |order_by: Value, entities: Range<usize>, events_each: usize| {
        let [rate, out_of_order, peak_memory] = medians(|| {
            let run = orders(order_by.clone(), (0..events_each).flat_map(|_| entities.clone()));
            assert!(order_by.is_null() || run.out_of_order == 0.0, "{} events came out of order", run.out_of_order);
            [run.rate, run.out_of_order, run.peak_memory]
        });
        Orders { rate, out_of_order, peak_memory }
    };
    let plain = measure(Value::Null, 0..0, 0);
    let ordered = measure(json!("entityId"), 0..0, 0);
    report_share("Orders with orderBy, none out of order", ordered.rate, "the rate without", plain.rate);
    report("Events that came too early without it", format_args!("{:>8.0} of {ORDER_EVENTS}", plain.out_of_order));
    for (what, entities, events_each) in [
        ("While an entity with 100,000 events is stuck", 0..1, 100_000),
        ("While 10,000 entities are stuck", 0..10_000, 2),
    ] {
        let stuck = measure(json!("entityId"), entities, events_each);
        report_share(what, stuck.rate, "the rate without orderBy", plain.rate);
        report("  Peak memory that it adds", format_args!("{:>8.0} MiB", stuck.peak_memory - ordered.peak_memory));
    }
}

pub fn latest_only() {
    const UPDATES: usize = 200_000;
    const PRODUCTS: usize = 2000;
    let [seconds] = medians(|| {
        let server = Server::with_acme(&[]);
        let receiver = Receiver::new(|_| {
            sleep(RECEIVER_TIME);
            200
        });
        let published = server.publish_about("acme", (0..UPDATES).map(|number| number % PRODUCTS));
        let started = Instant::now();
        let settings =
            json!({"startAfter": 0, "orderBy": "entityId", "latestOnly": true, "batch": {}, "maxConcurrency": 64});
        let hook = server.hook(&receiver.url, settings);
        wait_until("the last update", || server.show(&hook)["health"]["position"] == published[UPDATES - 1]);
        server.wait_for_drain(&hook);
        let seconds = started.elapsed().as_secs_f64();
        let mut sent = receiver.batches().concat();
        sent.sort_unstable();
        assert_eq!(sent, published[UPDATES - PRODUCTS..]);
        [seconds]
    });
    report("200,000 updates to 2,000 products, latestOnly", format_args!("{seconds:>8.1} s"));
}

pub fn batches() {
    let [limit, rate] = medians(|| {
        let limit = relay(1, EVENTS, None);
        let server = Server::with_acme(&[]);
        let sink = Sink::bind(None).taking_batches();
        server.hook(&sink.url(0), json!({"batch": {"maxEvents": 100}}));
        let publisher = server.key(None, &["publish"]);
        let load = Load { sink: Some((&sink, 1)), ..Load::in_batches(server.address(), &publisher.token, 2 * EVENTS) };
        [limit.delivered, load.run().delivered]
    });
    report_share("Published and delivered in batches of 100", rate, "the relay with single events", limit);
}

pub fn workers() {
    const HANDLER_TIME: Duration = Duration::from_millis(30);
    const EVENTS: usize = 240;
    let rate = |workers: usize| {
        let server = Server::with_acme(&[]);
        let api: &Api = &server;
        let hook = server.hook_of("acme", json!({"hookType": "pull"}));
        let published = server.publish_many(EVENTS);
        let work = || {
            let mut handled = Vec::new();
            for ids in std::iter::repeat_with(|| api.lease(&hook, json!({}))).take_while(|ids| !ids.is_empty()) {
                ids.iter().for_each(|_| sleep(HANDLER_TIME));
                api.ack(&hook, &ids);
                handled.extend(ids);
            }
            handled
        };
        let started = Instant::now();
        let mut handled: Vec<i64> = scope(|scope| {
            let threads: Vec<_> = (0..workers).map(|_| scope.spawn(work)).collect();
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        let rate = EVENTS as f64 / started.elapsed().as_secs_f64();
        handled.sort_unstable();
        assert_eq!(handled, published, "each event should be handled once");
        rate
    };
    let [one, three] = medians(|| [rate(1), rate(3)]);
    report_share("Three workers with a handler of 30 ms", three, "one worker", one);
}
