//! The outbox under writers whose transactions overlap, stay open and roll back, while both sides are killed.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread::{scope, sleep},
    time::Duration,
};

use diesel::{RunQueryDsl, connection::SimpleConnection, dsl::sql, sql_types::Text};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{mark_of, setting};
use crate::support::*;

/// Each row goes into the application's own table too, which so is the truth about what was committed.
fn write(url: &str, seed: u64, is_over: &AtomicBool) {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut conn = None;
    for round in (0..).take_while(|_| !is_over.load(SeqCst)) {
        let marks =
            format!("SELECT '{seed}-{round}-' || n AS mark FROM generate_series(1, {}) n", rng.random_range(1..20));
        let insert = format!(
            "BEGIN; INSERT INTO orders {marks}; \
             INSERT INTO hooklog_outbox (org, type, data) SELECT 'acme', 'order.paid', to_json(marks) FROM ({marks}) marks"
        );
        conn = conn.or_else(|| connect(url).ok()).and_then(|mut conn| conn.batch_execute(&insert).ok().map(|()| conn));
        sleep(Duration::from_millis(if rng.random_bool(0.02) { 1500 } else { rng.random_range(0..20) }));
        let ending = if rng.random_bool(0.2) { "ROLLBACK" } else { "COMMIT" };
        conn = conn.and_then(|mut conn| conn.batch_execute(ending).ok().map(|()| conn));
    }
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn every_committed_row_of_the_outbox_gives_one_event_through_kill_9() {
    assert_each_row_gives_one_event(None);
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer: .ci/run installs them"]
fn a_pooled_outbox_gives_one_event_for_each_row_through_kill_9() {
    assert_each_row_gives_one_event(Some("pool_mode = transaction\ndefault_pool_size = 4"));
}

/// With a pooler's settings, the writers and hooklog share its sessions.
fn assert_each_row_gives_one_event(pooler: Option<&str>) {
    let kills = setting("CRASH_KILLS", 10);
    let seed = setting("CRASH_SEED", 1);
    let postgres = OwnPostgres::start(&[]);
    let application = Installation::postgres_at(&postgres.url);
    application.execute("CREATE TABLE orders (mark text)");
    let direct_url = application.with_outbox(&[]);
    let pooler = pooler.map(|settings| PgBouncer::start(&direct_url, settings));
    let url = pooler.as_ref().map_or(&direct_url, |pooler| &pooler.url).clone();
    let installation = if seed % 2 == 1 { Installation::sqlite() } else { Installation::postgres() };
    let mut server = installation.serve(&["--outbox", &url]);
    let is_over = AtomicBool::new(false);
    server.add_acme();
    scope(|scope| {
        let _ends_the_writers = OnDrop(|| is_over.store(true, SeqCst));
        let url = &url;
        let is_over = &is_over;
        (0..4).for_each(|writer| drop(scope.spawn(move || write(url, seed * 100 + writer, is_over))));
        let mut rng = StdRng::seed_from_u64(seed);
        for kill in 0..kills {
            let stored = || server.metric("published_events_total{outcome=\"stored\"}");
            let before = stored();
            wait_until("the outbox to be read", || stored() > before);
            sleep(Duration::from_millis(rng.random_range(0..300)));
            if kill % 4 == 3 {
                postgres.kill_primary();
                postgres.start_again();
            } else {
                server.kill();
                server.relaunch();
            }
        }
    });
    wait_until("the outbox to drain", || application.rows("hooklog_outbox") == 0);

    let committed: Vec<String> =
        diesel::select(sql::<Text>("mark FROM orders")).load(&mut connect(&direct_url).unwrap()).unwrap();
    let mut events: BTreeMap<String, usize> = committed.iter().map(|mark| (mark.clone(), 0)).collect();
    let mut page = json!({"next": 0, "hasMore": true});
    while page["hasMore"] == true {
        page = server.get(&format!("/v1/org/acme/events?limit=1000&after={}", page["next"])).ok();
        for mark in page["events"].as_array().unwrap().iter().map(mark_of) {
            *events.get_mut(&mark).unwrap_or_else(|| panic!("{mark} was never committed")) += 1;
        }
    }
    println!("seed {seed}: {} rows through {kills} kills", committed.len());
    events.retain(|_, count| *count != 1);
    assert!(events.is_empty() && committed.len() as u64 > kills, "{events:?}");
}
