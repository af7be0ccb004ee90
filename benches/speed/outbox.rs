//! The outbox: how fast it drains, how soon a row arrives, and what it costs while idle.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use diesel::connection::SimpleConnection;

use crate::{
    median, medians, report,
    support::{Installation, OwnPostgres, Receiver, Server, connect, json, wait_until},
};

const BACKLOG: usize = 150_000;
const IDLE_TIME: Duration = Duration::from_secs(20);

fn insert(rows: usize) -> String {
    let padding = "(SELECT string_agg(md5(random()::text), '') FROM generate_series(1, 31))";
    format!(
        "INSERT INTO hooklog_outbox (org, type, data) \
         SELECT 'acme', 'order.paid', json_build_object('n', n, 'pad', {padding}) FROM generate_series(1, {rows}) n"
    )
}

fn reading(postgres: &OwnPostgres) -> (Installation, Server) {
    let application = Installation::postgres_at(&postgres.url);
    let server = Server::with_acme(&["--outbox", &application.with_outbox(&[])]);
    wait_until("the reader", || server.log().contains("reading the outbox"));
    (application, server)
}

fn drain_rate(postgres: &OwnPostgres) -> f64 {
    let (application, server) = reading(postgres);
    application.execute(&insert(BACKLOG));
    let started = Instant::now();
    wait_until("the rows", || server.metric("published_events_total{outcome=\"stored\"}") >= BACKLOG as f64);
    BACKLOG as f64 / started.elapsed().as_secs_f64()
}

/// From just before the commit, at 200 rows a second.
fn median_latency_ms(postgres: &OwnPostgres) -> f64 {
    let (application, server) = reading(postgres);
    let receiver = Receiver::forgetful();
    server.hook(&receiver.url, json!({}));
    let mut conn = connect(&application.database_url().unwrap()).unwrap();
    let started = Instant::now();
    let commit = |number: u32| {
        sleep((Duration::from_millis(5) * number).saturating_sub(started.elapsed()));
        conn.batch_execute(&format!("BEGIN; {}", insert(1))).unwrap();
        let at = Instant::now();
        conn.batch_execute("COMMIT").unwrap();
        at
    };
    let commits: Vec<Instant> = (0..1000).map(commit).collect();
    let requests = receiver.wait_for(commits.len());
    median(
        requests
            .iter()
            .map(|request| (request.at - commits[request.event_id() as usize - 1]).as_secs_f64() * 1e3)
            .collect(),
    )
}

/// By the times at which the reader's session says that its last query began.
fn idle_queries_per_second(postgres: &OwnPostgres) -> f64 {
    let (application, _server) = reading(postgres);
    let started = Instant::now();
    let mut starts = Vec::new();
    let session = "pg_stat_activity WHERE application_name = 'hooklog' AND datname = current_database()";
    while started.elapsed() < IDLE_TIME {
        starts.push(application.number(&format!("SELECT extract(epoch FROM query_start) * 1000 FROM {session}")));
        sleep(Duration::from_millis(50));
    }
    starts.dedup();
    (starts.len() - 1) as f64 / IDLE_TIME.as_secs_f64()
}

pub fn drain_latency_and_idle() {
    let postgres = OwnPostgres::start(&[]);
    let [rate, latency] = medians(|| [drain_rate(&postgres), median_latency_ms(&postgres)]);
    report("Rows of 1 KiB drained from the outbox", format_args!("{rate:>8.0}/s"));
    report("Median commit to receipt at 200 rows/s", format_args!("{latency:>8.2} ms"));
    report("Queries of an idle outbox", format_args!("{:>8.2}/s", idle_queries_per_second(&postgres)));
}
