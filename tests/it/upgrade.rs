//! Data that each release left behind, in the middle of its work. `scripts/write-release-data` made it.

use std::{
    io::Read,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{
    backup::run,
    packing::{packed_events, wordy_event},
    support::*,
};

const SECRET: &str = "whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";

fn releases() -> Vec<PathBuf> {
    let folders = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases").read_dir().unwrap();
    let releases: Vec<_> = folders.map(|folder| folder.unwrap().path()).collect();
    assert!(!releases.is_empty());
    releases
}

fn assert_carries_on(installation: &Installation, served_then: &Path) {
    // As a proxy, one receiver gets the requests of all hooks, whose destinations can so stay as they were stored.
    let receiver = Receiver::always(200);
    let server = installation.serve(&["--proxy", &receiver.address.to_string(), "--proxy-resolves"]);
    let mut events = String::new();
    flate2::read::GzDecoder::new(std::fs::File::open(served_then).unwrap()).read_to_string(&mut events).unwrap();
    assert_eq!(server.get("/v1/org/acme/events?limit=1000").text, events);

    let listed = server.get("/v1/org/acme/eventHooks").ok()["eventHooks"].take();
    let [retries, paused, replay, pull] = ["retries", "paused", "replay", "pull"].map(|name| {
        let id = text(&listed.as_array().unwrap().iter().find(|hook| hook["name"] == name).unwrap()["id"]).to_owned();
        Hook { path: format!("/v1/org/acme/eventHooks/{id}"), org: "acme".into(), id, secret: SECRET.into() }
    });
    let sent_by = |hook: &Hook| {
        let requests = receiver.requests().into_iter().filter(|request| request.header("Hooklog-Hook-Id") == hook.id);
        let mut ids: Vec<i64> = requests.map(|request| request.event_id()).collect();
        ids.sort_unstable();
        ids
    };
    let delivery = server.wait_for_delivery(&retries, 300, "succeeded", 2);
    assert_eq!(each(&delivery["attempts"], "responseStatus"), json!([500, 200]));
    server.wait_for_delivery(&replay, 2, "succeeded", 1);
    server.change(&replay, json!({"rateLimit": null}));
    server.wait_for_delivery(&replay, 300, "succeeded", 1);
    for (hook, first) in [(&retries, 296), (&paused, 271), (&replay, 2)] {
        let expected: Vec<i64> = (first..=300).collect();
        wait_until("the hook to catch up", || sent_by(hook).len() >= expected.len());
        server.wait_for_drain(hook);
        assert_eq!(sent_by(hook), expected);
    }
    assert!(receiver.requests().iter().all(|request| request.is_signed_with(SECRET) && events.contains(&request.body)));
    assert_eq!(server.undelivered(&pull), [298, 299, 300]);

    let repeat = r#"{"type":"order.paid","idempotencyKey":"k7","data":{"n":7.0,"s":"\u00e9€"}}"#;
    assert_eq!(server.post("/v1/org/acme/events", repeat).ok(), json!({"result": "duplicate", "id": 7}));
    server.wait_for_delivery(&paused, server.publish(), "succeeded", 1);
    server.post("/v1/org/acme/events", wordy_event(5000)).ok();
    assert_eq!(packed_events(installation), 1);
    assert_eq!(ids(&server.get("/v1/org/acme/events?after=299").ok()), [300, 301, 302]);
}

#[test]
fn the_sqlite_folder_of_every_release_carries_on() {
    for release in releases() {
        let installation = Installation::sqlite();
        run(Command::new("tar").arg("-xzf").arg(release.join("sqlite.tar.gz")).current_dir(installation.scratch()));
        assert_carries_on(&installation, &release.join("sqlite-events.json.gz"));
    }
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn the_postgresql_dump_of_every_release_carries_on() {
    for release in releases() {
        let installation = Installation::postgres();
        let url = installation.database_url().unwrap();
        run(Command::new("pg_restore").args(["--no-owner", "--dbname", &url]).arg(release.join("postgres.dump")));
        assert_carries_on(&installation, &release.join("postgres-events.json.gz"));
    }
}
