//! Erased bytes leave SQLite's files, whatever the files' settings, and nothing else is touched.

use std::{collections::BTreeMap, os::unix::fs::MetadataExt};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{backup::run, operation::complaint, secrecy::stored_bytes, support::*};

const ERASE: &str = "/v1/org/acme/events/erase";
const HAVE_LEFT: &str = "erased events have left the data folder";

fn copies(installation: &Installation, text: &str) -> usize {
    memchr::memmem::find_iter(&stored_bytes(installation), text).count()
}

fn assert_is_intact(installation: &Installation) {
    assert_eq!(installation.rows("pragma_integrity_check WHERE integrity_check <> 'ok'"), 0);
}

/// Its entity stands in an index, in its row, and in its data. Random digits keep it large when compressed.
fn event(rng: &mut StdRng, org: &str, entity: &str) -> Value {
    let length = [10, 200, 900, 20_000][rng.random_range(0..4)];
    let padding = hex::encode((0..length / 2).map(|_| rng.random()).collect::<Vec<u8>>());
    let key = format!("{:x}-{entity}", rng.random::<u64>());
    json!({"org": org, "type": "order.paid", "entityId": entity, "idempotencyKey": key, "data": {"of": entity, "padding": padding}})
}

fn serve_with(page_size: usize, auto_vacuum: u8) -> Server {
    let installation = Installation::sqlite();
    std::fs::create_dir(installation.data_dir()).unwrap();
    installation.execute(&format!("PRAGMA page_size = {page_size}; PRAGMA auto_vacuum = {auto_vacuum}; VACUUM"));
    let server = installation.serve(&["--purge-schedule", "* * * * * *"]);
    let settings = ["page_size FROM pragma_page_size", "auto_vacuum FROM pragma_auto_vacuum"];
    assert_eq!(settings.map(|of| installation.number(&format!("SELECT {of}"))), [page_size as i64, auto_vacuum.into()]);
    server.add_acme();
    server.post("/v1/orgs", json!({"id": "brief", "eventTypes": ["order.*"], "retentionSeconds": 1})).ok();
    server
}

#[test]
#[ignore = "slow, and always on SQLite: cargo test NAME -- --ignored"]
fn any_mix_of_publishes_purges_and_erasures_keeps_the_file_whole_and_leaves_no_erased_byte() {
    let settings = [(512, 1), (512, 0), (1024, 2), (4096, 1), (8192, 0), (8192, 2), (65_536, 1)];
    for (seed, (page_size, auto_vacuum)) in (0..).zip(settings) {
        let server = serve_with(page_size, auto_vacuum);
        let mut rng = StdRng::seed_from_u64(seed);
        let mut kept: BTreeMap<i64, Value> = BTreeMap::new();
        // Each of four places holds an entity, which is replaced by the next when it is erased.
        let mut generations = [0; 4];
        let mut erased = Vec::new();
        let entity = |place: usize, generation: usize| format!("person-{place}-{generation}-5f2c");
        for step in 0..30 {
            let place = rng.random_range(0..4);
            if step == 29 || rng.random_bool(0.2) {
                let name = entity(place, generations[place]);
                server.post(ERASE, json!({"entityId": name})).ok();
                kept.retain(|_, data| data["of"] != name);
                generations[place] += 1;
                erased.push(name);
            } else if rng.random_bool(0.3) {
                let events: Vec<_> = (0..40).map(|_| event(&mut rng, "brief", "expiring")).collect();
                server.post("/v1/events", json!({"events": events})).ok();
            } else {
                let mut of_anybody = |index: usize| event(&mut rng, "acme", &entity(index % 4, generations[index % 4]));
                let events: Vec<_> = (0..40).map(&mut of_anybody).collect();
                let results = server.post("/v1/events", json!({"events": events})).ok()["results"].take();
                let ids = results.as_array().unwrap().iter().map(|result| result["id"].as_i64().unwrap());
                kept.extend(ids.zip(events.iter().map(|event| event["data"].clone())));
            }
        }
        let installation = &server.installation;
        wait_until("the scrub", || {
            installation.rows("meta WHERE name = 'unscrubbed_erasure' AND length(value) = 0") == 1
        });
        for name in erased {
            assert_eq!(copies(installation, &name), 0, "seed {seed}: {name}");
        }
        wait_until("the purge", || installation.rows("events") == kept.len() as i64);
        assert_is_intact(installation);
        let served = server.get("/v1/org/acme/events?limit=1000").ok();
        assert!(ids(&served).iter().eq(kept.keys()), "seed {seed}");
        assert!(each(&served["events"], "data") == kept.into_values().collect::<Value>(), "seed {seed}");
    }
}

#[test]
fn the_log_says_that_erased_events_have_left_only_when_all_have() {
    let server = serve_with(8192, 0);
    let event = json!({"org": "acme", "type": "order.paid", "entityId": "person-5f2c", "data": {}});
    (0..5).for_each(|_| drop(server.post("/v1/events", json!({"events": vec![&event; 1000]})).ok()));
    std::thread::scope(|scope| {
        scope
            .spawn(|| assert_eq!(server.post(ERASE, json!({"entityId": "person-5f2c"})).ok(), json!({"erased": 5000})));
        wait_until("the log", || server.log().contains(HAVE_LEFT));
        assert_eq!(copies(&server.installation, "person-5f2c"), 0);
    });

    run(&mut server.installation.command(&["backup", "data/copy.db"]));
    server.post(ERASE, json!({"ids": [server.publish()]})).ok();
    wait_until("the warning", || server.log().contains("copy.db may hold them"));
    assert_eq!(server.log().matches(HAVE_LEFT).count(), 1);
}

#[test]
fn without_sqlites_table_of_pages_erased_bytes_leave_at_the_next_start() {
    let mut server = serve_with(8192, 0);
    let installation = server.installation.clone();
    let mut rng = StdRng::seed_from_u64(1);
    let events: Vec<_> =
        (0..600).map(|n| event(&mut rng, "acme", if n % 10 == 0 { "kept" } else { "person-5f2c" })).collect();
    server.post("/v1/events", json!({"events": events})).ok();
    let kept = server.get("/v1/org/acme/events?entityId=kept").ok()["events"].take();
    server.stop();
    // This hides the built-in table, which a binary from `cargo install --git` lacks.
    installation.execute("PRAGMA writable_schema = ON; CREATE TABLE sqlite_dbpage (nothing_of_use)");
    // Without `secure_delete`, so that there surely are copies.
    installation.execute("DELETE FROM events WHERE entity_id = 'person-5f2c' AND id <= 300");
    server.relaunch();

    let erased = server.post(ERASE, json!({"entityId": "person-5f2c"})).ok();
    assert!(text(&erased["warnings"][0]["message"]).contains("next start"), "{erased}");
    server.stop();
    assert!(copies(&installation, "person-5f2c") > 0);
    server.relaunch();
    assert_eq!(copies(&installation, "person-5f2c"), 0);
    assert_eq!(server.get("/v1/org/acme/events?entityId=kept").ok()["events"], kept);
    server.restart();
    wait_until("the fourth start", || server.log().matches("started").count() == 4);
    assert_eq!(server.log().matches("rewriting the database").count(), 1);
}

#[test]
fn compact_gives_space_back_and_leaves_nothing_of_what_was_removed() {
    let mut server = serve_with(8192, 0);
    let mut rng = StdRng::seed_from_u64(1);
    let events: Vec<_> =
        (0..600).map(|n| event(&mut rng, "acme", if n % 10 == 0 { "kept" } else { "person-5f2c" })).collect();
    server.post("/v1/events", json!({"events": events})).ok();
    let kept = server.get("/v1/org/acme/events?entityId=kept").ok()["events"].take();
    let installation = server.installation.clone();
    assert!(complaint(&mut installation.command(&["compact"])).contains("in use"));
    server.kill();
    // Without `secure_delete`, so that much is left.
    installation.execute("DELETE FROM events WHERE entity_id = 'person-5f2c'");
    let file = || installation.data_dir().join("hooklog.db").metadata().unwrap();
    let before = file();
    assert!(copies(&installation, "person-5f2c") > 100);

    let reader = installation.execute("SELECT * FROM meta");
    assert!(complaint(&mut installation.command(&["compact"])).contains("another program has the database open"));
    drop(reader);
    run(&mut installation.command(&["compact"]));
    assert!(file().len() < before.len() / 3 && file().mode() == before.mode());
    assert_eq!(copies(&installation, "person-5f2c"), 0);
    server.relaunch();
    assert_eq!(server.get("/v1/org/acme/events?entityId=kept").ok()["events"], kept);
    assert!(server.publish() > 600);
    assert_is_intact(&installation);
}
