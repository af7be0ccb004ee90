//! What changes as the log, a backlog or the number of hooks grows. Memory and CPU time are read from Linux's /proc.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{
    driver::{Load, RARE_TYPE, Sink, batch, marked_data},
    median, medians, report, report_share,
    support::{ADMIN_TOKEN, Hook, Installation, Server, Wire, closed_port, json, text, wait_until},
};

const SAMPLE: usize = 40_000;
const NO_PURGE: [&str; 2] = ["--purge-schedule", "0 0 29 2 *"];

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
    let ticks = || -> f64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", server.pid())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum()
    };
    let before = ticks();
    let seconds = 20;
    sleep(Duration::from_secs(seconds));
    // A tick is a hundredth of a second.
    let figure = format_args!("{:>8.2} % of a core, {} MiB", (ticks() - before) / seconds as f64, server.peak_memory());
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
