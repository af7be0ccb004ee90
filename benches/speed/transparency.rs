//! Entries per second from Certificate Transparency logs on loopback, and the memory for many.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{
    medians, report, report_share,
    support::{Answer, CtEntry, CtKind, CtLog, Server, json, wait_until},
};

const ENTRIES: usize = 100_000;
const DISTINCT: usize = 10_000;

pub fn both_protocols() {
    for (kind, name) in [(CtKind::Classic, "RFC 6962"), (CtKind::Tiled, "tiles")] {
        let [few, many] = medians(|| [10, 100_000].map(|domains| rate(kind, domains)));
        report_share(&format!("CT entries, {name}, 100,000 domains"), many, "10 domains", few);
    }
}

/// One entry in a hundred matches, however many domains there are.
fn rate(kind: CtKind, domains: usize) -> f64 {
    let log = CtLog::new(kind);
    let server = Server::start(&[log.flags(), ["--ct-poll", "10ms"], ["--ct-start", "beginning"]].concat());
    let names: Vec<_> = (0..domains).map(|number| format!("customer-{number}.test")).collect();
    for (number, names) in names.chunks(1000).enumerate() {
        server
            .post("/v1/orgs", json!({"id": format!("org{number}"), "domains": names, "eventTypes": ["ct.entry"]}))
            .ok();
    }
    let issue = |number: usize| {
        let host = if number.is_multiple_of(100) {
            names[number % domains].clone()
        } else {
            format!("stranger-{number}.test")
        };
        log.issue(&host, &[&host, &format!("www.{host}"), &format!("*.shop.{host}")], number % 2 == 1)
    };
    let entries: Vec<_> = (0..DISTINCT).map(issue).collect();
    log.state.write().shown_size = Some(0);
    entries.iter().cycle().take(ENTRIES).for_each(|entry| log.add(entry.clone(), 1));

    let started = Instant::now();
    let read = format!(r#"ct_entries_total{{log="{}"}}"#, log.name());
    log.state.write().shown_size = None;
    wait_until("every entry to be read", || server.metric(&read) == ENTRIES as f64);
    let rate = ENTRIES as f64 / started.elapsed().as_secs_f64();
    assert_eq!(server.installation.rows("events"), ENTRIES as i64 / 100);
    rate
}

/// One in a hundred matches. Each is of about 1.5 kB, as real ones are, and compresses as little.
fn fill(log: &CtLog, count: usize) {
    let issue = |number: usize| {
        let mut hosts: Vec<String> = (0..25).map(|_| format!("{:032x}.other.test", rand::random::<u128>())).collect();
        hosts.extend(number.is_multiple_of(100).then(|| "example.com".into()));
        Arc::new(log.issue("Someone", &hosts.iter().map(String::as_str).collect::<Vec<_>>(), number % 2 == 1))
    };
    let entries: Vec<Arc<CtEntry>> = (0..300).map(issue).collect();
    let mut state = log.state.write();
    entries.iter().cycle().take(count).for_each(|entry| state.push(entry.clone()));
    state.shown_size = Some(0);
}

/// Entries a second of all the logs together, and the peak of memory.
fn read_all(logs: &[CtLog], count: usize) -> [f64; 2] {
    logs.iter().for_each(|log| fill(log, count));
    let flags = logs.iter().flat_map(CtLog::flags).chain(["--ct-poll", "1s", "--ct-start", "beginning"]);
    let server = Server::start(&flags.collect::<Vec<_>>());
    server.post("/v1/orgs", json!({"id": "acme", "domains": ["example.com"], "eventTypes": ["ct.entry"]})).ok();
    let started = Instant::now();
    logs.iter().for_each(|log| log.state.write().shown_size = None);
    for log in logs {
        wait_until("a log to be read", || {
            server.metric(&format!(r#"ct_entries_total{{log="{}"}}"#, log.name())) == count as f64
        });
    }
    let rate = (logs.len() * count) as f64 / started.elapsed().as_secs_f64();
    assert_eq!(server.installation.rows("events") as usize, logs.len() * count.div_ceil(100));
    [rate, server.peak_memory() as f64]
}

fn distant(kind: CtKind, page: usize) -> CtLog {
    let log = CtLog::new(kind);
    log.state.write().page = page;
    log.state.write().delay = Duration::from_millis(100);
    log
}

pub fn real_conditions() {
    for (name, header) in [("2 % of 429s", ""), ("the same with Retry-After: 1", "Retry-After: 1\r\n")] {
        let [rate, _] = medians(|| {
            let log = distant(CtKind::Classic, 32);
            log.misbehave(move |_, _| rand::random_bool(0.02).then(|| Answer::with(429, header, "")));
            read_all(&[log], 50_000)
        });
        report(&format!("100 ms, pages of 32, {name}"), format_args!("{rate:>8.0}/s"));
    }
    for (kind, name) in [(CtKind::Classic, "RFC 6962"), (CtKind::Tiled, "tiles")] {
        let [rate, _] = medians(|| {
            let log = distant(kind, 256);
            let last = Mutex::new(Instant::now());
            log.misbehave(move |_, _| {
                let mut last = last.lock();
                let is_early = last.elapsed() < Duration::from_secs(1);
                *last = if is_early { *last } else { Instant::now() };
                is_early.then(|| 429.into())
            });
            read_all(&[log], 25 * 256)
        });
        report_share(&format!("One request a second, {name}"), rate, "what it allows", 256.0);
    }
    let [rate, memory] = medians(|| {
        let kinds = [CtKind::Classic, CtKind::Tiled].into_iter().cycle();
        read_all(&kinds.take(50).map(|kind| distant(kind, 1000)).collect::<Vec<_>>(), 12_000)
    });
    report("Fifty logs at once", format_args!("{rate:>8.0}/s, {memory:.0} MiB at the peak"));
}
