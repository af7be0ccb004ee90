//! Entries per second from a Certificate Transparency log on loopback.

use std::time::Instant;

use crate::{
    medians, report_share,
    support::{CtKind, CtLog, Server, json, wait_until},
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

    let (started, read) = (Instant::now(), format!(r#"ct_entries_total{{log="{}"}}"#, log.name()));
    log.state.write().shown_size = None;
    wait_until("every entry to be read", || server.metric(&read) == ENTRIES as f64);
    let rate = ENTRIES as f64 / started.elapsed().as_secs_f64();
    assert_eq!(server.installation.rows("events"), ENTRIES as i64 / 100);
    rate
}
