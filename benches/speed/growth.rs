//! What changes as the log, a backlog or the number of hooks grows. Memory and CPU time are read from Linux's /proc.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{
    driver::{Load, RARE_TYPE, Sink, batch, marked_data},
    median, medians, report, report_share, setting,
    support::{ADMIN_TOKEN, Hook, Installation, Server, Wire, closed_port, json, text, wait_until},
};

const SAMPLE: usize = 40_000;
pub const NO_PURGE: [&str; 2] = ["--purge-schedule", "0 0 29 2 *"];

pub fn size() {
    let server = Server::with_acme(&[]);
    let sink = Sink::bind(None);
    let hook = server.hook(&sink.url(0), json!({"retry": {"delays": []}}));
    let mut stored = 0;
    let [small, large] = [200_000, 2_000_000].map(|size| {
        // One event in 1,000 is of the rare type, and its delivery fails.
        let body = |number| {
            batch(number, |number| {
                let name = if number % 1000 == 0 { RARE_TYPE } else { "order.paid" };
                format!(r#""type":"{name}","entityId":{},{}"#, stored + number, marked_data(number))
            })
        };
        let fill = Load::in_batches(server.address(), ADMIN_TOKEN, size - stored);
        Load { body: &body, sink: Some((&sink, 1)), ..fill }.run();
        let pages = page_times(&server, &hook, size);
        let publishing = Load { sink: Some((&sink, 1)), ..Load::of(server.address(), ADMIN_TOKEN, SAMPLE) };
        stored = size;
        let [rate] = medians(|| {
            stored += SAMPLE;
            [publishing.run().published]
        });
        (rate, pages)
    });
    report_share("Publishing at 2,000,000 stored events", large.0, "that at 200,000", small.0);
    for ((name, small), (_, large)) in small.1.into_iter().zip(large.1) {
        let figure = format_args!("{large:>8.2} ms  {:>4.2} times that at 200,000 ({small:.2} ms)", large / small);
        report(&format!("A page at 2,000,000: {name}"), figure);
    }
}

fn page_times(server: &Server, hook: &Hook, size: usize) -> Vec<(&'static str, f64)> {
    const EVENTS: &str = "/v1/org/acme/events";
    let middle = server.get(&format!("{EVENTS}/{}", size / 2)).ok();
    let pages = [
        ("first", EVENTS.to_owned(), 100),
        ("last", format!("{EVENTS}?after={}", size - 100), 100),
        ("by a rare type", format!("{EVENTS}?type={RARE_TYPE}"), 100),
        ("by since", format!("{EVENTS}?since={}", text(&middle["event"]["createdOn"])), 100),
        ("by entityId", format!("{EVENTS}?entityId={}", size - 5000), 1),
        ("undelivered", format!("{}/undelivered", hook.path), 100),
        ("failed deliveries", "/v1/org/acme/deliveries?status=failed".to_owned(), 100),
    ];
    let time = |(name, path, items): (&'static str, String, usize)| {
        let once = |_| {
            let started = Instant::now();
            let page = server.get(&path).text;
            let elapsed = started.elapsed();
            assert_eq!(page.matches(r#""org":"acme""#).count(), items, "{path}");
            elapsed.as_secs_f64() * 1000.0
        };
        (name, median((0..201).map(once).collect()))
    };
    pages.into_iter().map(time).collect()
}

pub fn backlog() {
    let (_socket, dead) = closed_port();
    let [without, with] = [false, true].map(|has_hook| {
        let server = Server::with_acme(&[]);
        let hook = has_hook.then(|| server.hook(&dead, json!({})));
        Load { connections: 8, ..Load::in_batches(server.address(), ADMIN_TOKEN, 1_000_000) }.run();
        hook.map(|hook| server.wait_for_hook(&hook, |hook| hook["health"]["pausedUntil"].is_string()));
        server.peak_memory()
    });
    let figure = format_args!("{with:>8} MiB at the peak, {without} MiB with no hook");
    report("1,000,000 events behind a dead receiver", figure);
}

pub fn idle() {
    let server = Server::with_acme(&[]);
    let (_socket, unused) = closed_port();
    let mut polls = Vec::new();
    for org in (0..100).map(|number| format!("org{number}")) {
        server.add_org(&org, None);
        (0..100).for_each(|_| drop(server.hook_of(&org, json!({"destination": unused}))));
    }
    for number in 0..1000 {
        polls.push(Wire::open(&server, &format!("GET /v1/org/org{}/events?wait=60", number % 100), ""));
    }
    wait_until("the long-polls to wait", || server.metric("waiting_readers") == 1000.0);
    sleep(Duration::from_secs(2));
    let before = server.cpu_time();
    let period = Duration::from_secs(20);
    sleep(period);
    let share = (server.cpu_time() - before).div_duration_f64(period);
    let figure = format_args!("{:>8.2} % of a core, {} MiB", 100.0 * share, server.peak_memory());
    report("10,000 idle hooks, 1,000 waiting long-polls", figure);
}

pub fn purge() {
    let installation = Installation::new();
    let mut filling = installation.serve(&[NO_PURGE, ["--retention", "1s"]].concat());
    filling.add_acme();
    Load::in_batches(filling.address(), ADMIN_TOKEN, 1_000_000).run();
    filling.stop();
    let [calm, purging] = [NO_PURGE, ["--purge-schedule", "* * * * * *"]].map(|flags| {
        let mut server = installation.serve(&flags);
        wait_until("the purge to begin", || flags == NO_PURGE || server.metric("purged_events_total") > 0.0);
        let started = Instant::now();
        let before = server.metric("purged_events_total");
        let [rate] = medians(|| [Load::of(server.address(), ADMIN_TOKEN, SAMPLE).run().published]);
        let purged = server.metric("purged_events_total");
        assert!(purged < 1e6, "the purge should outlast the measurement");
        let purge_rate = (purged - before) / started.elapsed().as_secs_f64();
        server.stop();
        (rate, purge_rate)
    });
    report_share("Publishing while 1,000,000 events are purged", purging.0, "that before", calm.0);
    report("Events purged meanwhile", format_args!("{:>8.0}/s", purging.1));
}

/// The hooks wake together, and are idle again long before the end.
pub fn many_hooks() {
    const ORGS: usize = 1000;
    const HOOKS_PER_ORG: usize = 100;
    let mut server = Server::with_acme(&[]);
    let sink = Sink::bind(None);
    let orgs: Vec<_> = (0..ORGS).map(|number| format!("org{number}")).collect();
    orgs.iter().for_each(|org| server.add_org(org, None));
    let paths = |end: &str| orgs.iter().map(|org| format!("/v1/org/{org}/{end}")).collect();
    let body = &|number| json!({"destination": sink.url(number), "eventTypes": ["order.*"]}).to_string();
    let hooks = Load::of(server.address(), ADMIN_TOKEN, ORGS * HOOKS_PER_ORG);
    Load { paths: paths("eventHooks"), body, connections: 4, ..hooks }.run();
    server.restart();
    wait_until("the hooks to be loaded", || server.get("/readyz").status == 200);
    sleep(Duration::from_secs(2));
    let before = server.resident_memory();
    let events = Load::of(server.address(), ADMIN_TOKEN, ORGS);
    Load { paths: paths("events"), sink: Some((&sink, HOOKS_PER_ORG)), ..events }.run();
    sleep(Duration::from_secs(setting("BENCH_REST_SECONDS", 120)));
    let after = server.resident_memory();
    let figure = format_args!("{after:>8} MiB, {before} before, {} at the peak", server.peak_memory());
    report("100,000 hooks, after one event each", figure);
}

/// The deliveries are written with SQL, and each waits for a retry.
pub fn acknowledging() {
    let cpu_time = |count: usize| {
        let server = Server::with_acme(&[]);
        let (_socket, dead) = closed_port();
        let hook = server.hook(&dead, json!({"status": "disabled"}));
        let last = server.publish_many(count).pop().unwrap();
        server.installation.execute(&format!(
            "INSERT INTO deliveries (hook_id, event_id, status, attempt_count, tries, next_attempt_on, replayed, was_settled)
             SELECT hooks.id, events.id, 1, 1, 1, expires_on - 1000, false, false FROM hooks, events;
             UPDATE hook_states SET position = {last}"
        ));
        let before = server.cpu_time();
        let started = Instant::now();
        server.post(&format!("{}/ack", hook.path), json!({"through": last})).ok();
        let times = [server.cpu_time() - before, started.elapsed()];
        assert_eq!(server.installation.rows("deliveries WHERE status = 3"), count as i64);
        times.map(|time| time.as_secs_f64())
    };
    let [few_cpu, few_time] = medians(|| cpu_time(50_000));
    let [many_cpu, many_time] = medians(|| cpu_time(500_000));
    for (what, few, many) in [("CPU time", few_cpu, many_cpu), ("Time", few_time, many_time)] {
        let figure = format_args!("{many:>8.2} s  {:>4.1} times that for 50,000 ({few:.2} s)", many / few);
        report(&format!("{what} to acknowledge 500,000 deliveries"), figure);
    }
}
