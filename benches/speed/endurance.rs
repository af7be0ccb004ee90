//! The production mix as it runs for good: beside the purge, and on a large database that is not in memory.

use std::{
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use crate::{
    driver::{Load, Sink},
    growth::NO_PURGE,
    median, medians,
    mix::{ACCOUNTS, EVENTS, Mix},
    report, report_share, setting, stored_bytes,
    support::{Installation, Server, json},
};

/// The purge runs once a minute, by default.
const PURGE_PERIOD: Duration = Duration::from_secs(60);
/// The stored events' bodies take this much together, at most.
const MAX_BODY_BYTES: usize = 4_400_000_000;

pub fn beside_the_purge() {
    let mix = Mix::new(ACCOUNTS);
    let server = mix.server_on(&Installation::new(), &["--retention", "20s"]);
    let run_for = |time: Duration| {
        let started = Instant::now();
        let mut events = 0;
        let mut slowest = 0.0;
        while started.elapsed() < time {
            slowest = mix.hooklog(&server, EVENTS / 2, None).p99_latency_ms.max(slowest);
            events += EVENTS / 2;
        }
        (events as f64 / started.elapsed().as_secs_f64(), events as f64, slowest)
    };
    let first = mix.hooklog(&server, EVENTS, None).delivered;
    run_for(PURGE_PERIOD);
    let purged_before = server.metric("purged_events_total");
    let (rate, events, slowest) = run_for(PURGE_PERIOD * setting("BENCH_MINUTES", 3));
    let purged = server.metric("purged_events_total") - purged_before;
    report_share("Deliveries beside the purge", rate, "the first rate", first);
    report("Purged, of those published meanwhile", format_args!("{:>8.0} %", 100.0 * purged / events));
    report("99th percentile, in the worst 25,000", format_args!("{slowest:>8.0} ms"));
    let files = stored_bytes(&server.installation) / f64::from(1 << 20);
    report("Files and peak memory", format_args!("{files:>8.0} MiB, {} MiB", server.peak_memory()));
}

pub fn full_and_cold() {
    let stored = setting("BENCH_STORED", 2_000_000);
    let mix = Mix::new(ACCOUNTS);
    let installation = Installation::new();
    mix.server_on(&installation, &[]).stop();
    fill(&installation, stored, 0);
    let [empty, cold, memory] = medians(|| {
        let empty = Mix::new(ACCOUNTS).fresh_hooklog(EVENTS, None).delivered;
        empty_caches(&installation);
        let mut server = installation.serve(&[]);
        let cold = mix.hooklog(&server, EVENTS, None).delivered;
        let memory = server.peak_memory();
        server.stop();
        [empty, cold, memory as f64]
    });
    report_share(&format!("Deliveries with {stored} events, cold"), cold, "empty", empty);
    report("Peak memory in that run", format_args!("{memory:>8.0} MiB"));
}

/// The usual state of a busy installation. As many events have expired as are then published, about a minute's worth.
pub fn full_cold_and_purged() {
    const STORED: usize = 2_000_000;
    const EXPIRED: usize = 3 * EVENTS;
    let mix = Mix::new(ACCOUNTS);
    let installation = Installation::new();
    mix.server_on(&installation, &NO_PURGE).stop();
    fill(&installation, STORED, EXPIRED);
    empty_caches(&installation);
    let server = installation.serve(&["--purge-schedule", "* * * * * *"]);
    let rates = mix.hooklog(&server, EXPIRED, None);
    let purged = server.metric("purged_events_total") / EXPIRED as f64;
    report("Deliveries, large, cold and purged", format_args!("{:>8.0}/s", rates.delivered));
    report("Purged, of those published meanwhile", format_args!("{:>8.0} %", 100.0 * purged));
    report("99th percentile, publish to receipt", format_args!("{:>8.0} ms", rates.p99_latency_ms));
}

/// One org with one hook and events of 1 KiB, while a transaction holds a snapshot, as `pg_dump` does.
pub fn beside_a_snapshot() {
    let server = Server::with_acme(&[]);
    if server.installation.database_url().is_none() {
        return println!("A held snapshot is measured on PostgreSQL only.");
    }
    let sink = Sink::bind(None);
    server.hook(&sink.url(0), json!({}));
    let rate = || Load { sink: Some((&sink, 1)), ..Load::of(server.address(), &server.token, EVENTS) }.run().delivered;
    let [before] = medians(|| [rate()]);
    let _dump = server.installation.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM logs");
    let started = Instant::now();
    for minute in 1..=setting("BENCH_MINUTES", 5) {
        let mut rates = Vec::new();
        while started.elapsed() < Duration::from_mins(minute) {
            rates.push(rate());
        }
        report_share(&format!("One busy org in minute {minute} of a snapshot"), median(rates), "before", before);
    }
}

/// Writes delivered events with SQL, which takes a minute where publishing takes ten. The accounts take turns, as when
/// they publish, and the keys are random. Nothing reads the bodies, so only their size is real.
fn fill(installation: &Installation, count: usize, expired: usize) {
    let now = chrono::Utc::now().timestamp_millis();
    let size = (MAX_BODY_BYTES / count).min(2200);
    let (settings, key, bytes) = match installation.database_url() {
        Some(_) => ("SET statement_timeout = 0", "md5(random()::text)", "convert_to(repeat('x', SIZE), 'UTF8')"),
        None => {
            ("PRAGMA journal_mode = OFF; PRAGMA cache_size = -4000000", "lower(hex(randomblob(16)))", "zeroblob(SIZE)")
        }
    };
    let [hash, body] = [32, size].map(|size| bytes.replace("SIZE", &size.to_string()));
    let rounds = count / ACCOUNTS;
    let expiry = format!("{now} + n + CASE WHEN n <= {} THEN -{rounds} ELSE 800000000 END", expired / ACCOUNTS);
    let attempt = r#"[1797833012000,51,200,"",null,0,"http://127.0.0.1:40000/1000"]"#;
    let numbers =
        format!("WITH RECURSIVE rounds (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM rounds WHERE n < {rounds})");
    let pairs = "FROM rounds CROSS JOIN hooks";
    let in_turn = if installation.database_url().is_some() { "ORDER BY n" } else { "" };
    installation.execute(&format!(
        "{settings};
         {numbers} INSERT INTO events (log_id, id, org_id, event_type, source, idempotency_key, content_hash, created_on,
            expires_on, unpacked_size, packed_body)
         SELECT log_id, n, org_id, 'order.paid', 'hooklog', {key}, {hash}, {now} - 2 * {rounds} + n, {expiry}, 10000, {body}
         FROM (SELECT n, log_id, org_id {pairs} {in_turn}) AS turns;
         {numbers} INSERT INTO deliveries (hook_id, event_id, status, attempt_count, tries, replayed, was_settled, first_attempt)
         SELECT id, n, 0, 1, 0, false, false, '{attempt}' {pairs} {in_turn};
         UPDATE logs SET head = {rounds};
         UPDATE hook_states SET position = {rounds};"
    ));
    installation.execute(if installation.database_url().is_some() {
        "VACUUM ANALYZE"
    } else {
        "PRAGMA journal_mode = WAL"
    });
}

/// Needs GNU `dd`. PostgreSQL is restarted, to empty its own cache too.
fn empty_caches(installation: &Installation) {
    let run = |command: &mut Command| assert!(command.status().unwrap().success());
    let pg_ctl = installation.database_url().map(|_| std::env::var("HOOKLOG_TEST_PG_CTL").unwrap());
    let folder =
        pg_ctl.as_ref().map_or(installation.data_dir(), |script| Path::new(script).with_file_name("data").join("base"));
    pg_ctl.inspect(|pg_ctl| run(Command::new(pg_ctl).args(["restart", "--timeout", "600"])));
    let forget = r#"sync; find "$0" -type f -size +64k -exec dd if={} iflag=nocache count=0 status=none \;"#;
    run(Command::new("sh").args(["-c", forget]).arg(folder));
}
