//! Backups, restoring them, and the move to PostgreSQL.

use std::process::Command;

use crate::{
    compression::{compressed_events, wordy_event},
    operation::complaint,
    support::*,
};

const EVENTS: &str = "/v1/org/acme/events?limit=1000&includeSuborgs=true";

#[track_caller]
pub fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

/// Backs up a running server, lets it go on, restores three times, and checks that no id comes back.
fn assert_restores(server: &Server, back_up: impl Fn(), restore: impl Fn() -> Installation) {
    let receiver = Receiver::always(200);
    server.add_acme();
    let hook = server.hook(&receiver.url, json!({}));
    server.publish_many(4);
    server.post("/v1/org/acme/events", wordy_event(5000)).ok();
    server.wait_for_drain(&hook);
    let saved = server.get(EVENTS).ok()["events"].take();
    back_up();
    let mut seen = server.publish();
    server.add_org("later", None);
    let mut seen_of_later = server.publish_to("later", json!({}));

    for _ in 0..3 {
        let installation = restore();
        let restored = installation.serve(&[]);
        assert_eq!(restored.get(EVENTS).ok()["events"], saved);
        assert_eq!(compressed_events(&installation), 1);
        let id = restored.publish();
        assert!(id > seen && id < 1 << 53);
        assert_eq!(ids(&restored.get(&format!("{EVENTS}&after={seen}")).ok()), [id]);
        assert_eq!(restored.all_ids(&format!("{EVENTS}&order=desc")), [id, 5, 4, 3, 2, 1]);
        restored.wait_for_delivery(&hook, id, "succeeded", 1);
        assert!(receiver.requests().iter().all(|request| request.is_signed_with(&hook.secret)));
        let missed = |after: i64| restored.get(&format!("{EVENTS}&after={after}")).ok()["missed"] == true;
        assert!(![1, 5, seen].into_iter().any(missed));
        seen = id;

        restored.add_org("later", None);
        let id = restored.publish_to("later", json!({}));
        assert!(id > seen_of_later);
        assert_eq!(ids(&restored.get(&format!("/v1/org/later/events?after={seen_of_later}")).ok()), [id]);
        seen_of_later = id;
    }
}

#[test]
fn a_backup_of_a_running_sqlite_server_restores() {
    let server = Installation::sqlite().serve(&[]);
    let source = &server.installation;
    let file = server.installation.scratch().join("copy.db");
    let restore = || {
        let installation = Installation::sqlite();
        std::fs::create_dir(installation.data_dir()).unwrap();
        std::fs::copy(&file, installation.data_dir().join("hooklog.db")).unwrap();
        installation
    };
    assert_restores(&server, || run(&mut source.command(&["backup", "copy.db"])), restore);
    assert!(complaint(&mut source.command(&["backup", "copy.db"])).contains("exists"));
    assert!(complaint(&mut Installation::sqlite().command(&["backup", "copy.db"])).contains("no database"));
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_dump_of_postgresql_restores() {
    let server = Installation::postgres().serve(&[]);
    let url = server.installation.database_url().unwrap();
    let file = server.installation.scratch().join("dump");
    let restore = || {
        let installation = Installation::postgres();
        run(Command::new("pg_restore").args(["--dbname", &installation.database_url().unwrap()]).arg(&file));
        installation
    };
    assert_restores(
        &server,
        || run(Command::new("pg_dump").args(["--format=custom", &url, "--file"]).arg(&file)),
        restore,
    );
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_migrated_installation_is_the_same_and_carries_on() {
    let mut old = Installation::sqlite().serve(&[]);
    let receiver = Receiver::new(|request| if request.event_id() == 1 { 500 } else { 200 });
    old.add_acme();
    old.add_org("shop", Some("acme"));
    let key = old.key(Some("acme"), &["read", "manage"]).token;
    let hook = old.hook(&receiver.url, json!({"retry": {"delays": vec![1; 100]}}));
    let keyed = r#"{"type":"order.paid","idempotencyKey":"k","entityId":"é","data":{"n":12.0,"s":"a\u0000b"}}"#;
    old.post("/v1/org/acme/events", keyed).ok();
    old.publish_many(249);
    old.post("/v1/org/acme/events", wordy_event(5000)).ok();
    let last = old.publish_to("shop", json!({}));
    wait_until("two attempts", || old.installation.rows("later_attempts") > 0 && old.undelivered(&hook) == [1]);
    old.post("/v1/keys", json!({"scopes": ["inspect"], "expiresOn": "2100-01-01"})).ok();
    let paths = [
        EVENTS,
        "/v1/audit",
        "/v1/usage",
        "/v1/orgs",
        "/v1/keys",
        "/v1/org/acme/eventTypes",
        "/v1/org/acme/deliveries?status=succeeded",
    ];
    // The end of the log moves at every start.
    let answers =
        |server: &Server| paths.map(|path| server.get(path).text.split(r#","next":"#).next().unwrap().to_owned());
    let before = answers(&old);

    let target = Installation::postgres();
    let mut migrate = old.installation.command(&["migrate", "--to", &target.database_url().unwrap()]);
    assert!(complaint(&mut migrate).contains("in use"));
    old.stop();
    run(&mut migrate);
    assert!(complaint(&mut migrate).contains("already holds"));
    assert!(complaint(&mut old.installation.command(&["serve"])).contains("has moved to PostgreSQL"));

    let tried = receiver.event_ids().iter().filter(|id| **id == 1).count() as u64;
    receiver.answer(|_| 200);
    let new = target.serve(&[]);
    assert_eq!(answers(&new), before);
    assert_eq!(compressed_events(&target), 1);
    let delivery = new.with_token(&key).wait_for_delivery(&hook, 1, "succeeded", tried + 1);
    assert_eq!(delivery["attempts"].as_array().unwrap().len() as u64, tried + 1);
    assert!(receiver.requests().pop().unwrap().is_signed_with(&hook.secret) && receiver.count() as u64 == 251 + tried);
    assert_eq!(new.post("/v1/org/acme/events", keyed).ok()["result"], "duplicate");
    let on_postgres = new.publish();
    assert!(on_postgres > last);

    drop(new);
    std::fs::remove_file(old.installation.data_dir().join("migrated")).unwrap();
    old.relaunch();
    assert!(old.publish() > on_postgres);
}
