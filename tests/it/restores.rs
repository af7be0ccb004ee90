//! Restored copies, the gaps in the ids that make them safe, and data folders that must not be served.

use std::process::Command;

use crate::{backup::run, cluster::nodes, operation::complaint, support::*};

const EVENTS: &str = "/v1/org/acme/events";

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn gaps_in_the_ids_throw_off_no_page_and_no_figure() {
    let mut server = Server::with_acme(&[]);
    let receiver = Receiver::new(|_| Answer::with(429, "Retry-After: 3600\r\n", ""));
    let idle = server.hook("http://127.0.0.1:1/", json!({"eventTypes": ["order.refunded"], "status": "disabled"}));
    let mut published = Vec::new();
    for _ in 0..12 {
        published.extend(server.publish_many(2));
        server.restart();
    }
    assert_eq!(published[..2], [1, 2]);
    assert!(published.is_sorted() && published[23] > 24 && published[23] < 1 << 40, "{published:?}");

    let page = |query: &str| {
        let page = server.get(&format!("{EVENTS}?{query}")).ok();
        assert_eq!((&page["hasMore"], &page["missed"]), (&json!(false), &json!(false)), "{query}");
        ids(&page)
    };
    for query in ["", "after=0", "type=order.paid"] {
        assert_eq!(page(query), published, "{query}");
    }
    assert!(page("order=desc").iter().eq(published.iter().rev()));
    let times = each(&server.get(EVENTS).ok()["events"], "createdOn");
    for first in (0..24).step_by(2) {
        assert_eq!(page(&format!("since={}", text(&times[first]))), published[first..]);
        assert_eq!(page(&format!("until={}", text(&times[first]))), published[..first]);
    }
    assert_eq!(server.show(&idle)["health"]["expiredCount"], 0);

    let held = server.hook(&receiver.url, json!({"startAfter": 0, "maxConcurrency": 1}));
    server.wait_for_delivery(&held, 1, "retrying", 1);
    assert_eq!(server.undelivered(&held), published);
    let overview = ConsoleClient::with_token(&server, ADMIN_TOKEN).get("/overview").text;
    assert!(
        overview.contains("1 retrying or held, up to 23 untried") && overview.contains("24 undelivered"),
        "{overview}"
    );
}

#[test]
fn a_first_run_that_loses_its_write_ahead_log_gives_out_no_id_again() {
    let mut server = Installation::sqlite().serve(&[]);
    server.add_acme();
    let seen = server.publish();
    server.kill();
    std::fs::remove_file(server.installation.data_dir().join("hooklog.db-wal")).unwrap();
    server.relaunch();
    server.add_acme();
    assert!(server.publish() > seen);
}

#[test]
fn a_write_ahead_log_without_its_database_is_refused_and_kept() {
    let mut server = Installation::sqlite().serve(&[]);
    server.add_acme();
    let event = server.publish();
    server.kill();
    let installation = server.installation.clone();
    let database = installation.data_dir().join("hooklog.db");
    let aside = installation.scratch().join("aside");
    let assert_refused = || {
        for command in [&["serve"][..], &["backup", "copy.db"], &["compact"]] {
            assert!(complaint(&mut installation.command(command)).contains("is missing or empty"), "{command:?}");
        }
    };
    std::fs::rename(&database, &aside).unwrap();
    assert_refused();
    std::fs::write(&database, "").unwrap();
    assert_refused();
    std::fs::rename(&aside, &database).unwrap();
    server.relaunch();
    assert_eq!(ids(&server.get(EVENTS).ok()), [event]);

    server.stop();
    std::fs::remove_file(&database).unwrap();
    assert_refused();
    std::fs::write(&database, "").unwrap();
    assert_refused();

    // This is what a first start leaves when it is killed before the database has a page.
    std::fs::remove_file(installation.data_dir().join("hooklog.db-wal")).unwrap();
    server.relaunch();
}

#[test]
fn a_backup_in_the_data_folder_is_named_and_never_mixed_with_another_databases_log() {
    let mut original = Installation::sqlite().serve(&[]);
    original.add_acme();
    let source = original.installation.clone();
    let target = Installation::sqlite();
    std::fs::create_dir(target.data_dir()).unwrap();
    let backup = target.data_dir().join("monday.bak");
    run(source.command(&["backup"]).arg(&backup));
    let empty = target.serve(&[]);
    wait_until("the warning", || empty.log().contains("monday.bak lies beside it"));

    original.publish();
    original.kill();
    std::fs::copy(&backup, source.data_dir().join("hooklog.db")).unwrap();
    assert!(complaint(&mut source.command(&["serve"])).contains("hooklog.db-wal is left from"));
    std::fs::remove_file(source.data_dir().join("hooklog.db-wal")).unwrap();
    original.relaunch();
    assert!(original.publish() > 1);
}

#[test]
fn a_copy_from_a_release_without_a_timeline_goes_on_above_the_ids_that_it_gave_after_a_restore() {
    let mut server = Server::with_acme(&[]);
    server.publish();
    let mut seen = chrono::Utc::now().timestamp_millis() * 100;
    for _ in 0..2 {
        server.stop();
        server
            .installation
            .execute("DELETE FROM meta WHERE name IN ('timeline', 'first_head'); UPDATE logs SET head = 1");
        server.relaunch();
        let id = server.publish();
        assert!(id > seen && id < 10_i64.pow(15), "{id}");
        seen = id;
    }
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_dump_that_is_restored_over_its_own_database_gives_out_no_id_again() {
    let mut server = Installation::postgres().serve(&[]);
    let url = server.installation.database_url().unwrap();
    let file = server.installation.scratch().join("dump");
    server.add_acme();
    run(Command::new("pg_dump").args(["--format=custom", &url, "--file"]).arg(&file));
    let seen = server.publish();
    server.stop();
    run(Command::new("pg_restore").args(["--clean", "--dbname", &url]).arg(&file));
    server.relaunch();
    assert!(server.publish() > seen);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn running_nodes_give_out_no_id_twice_after_an_asynchronous_standby_is_promoted() {
    let postgres = OwnPostgres::start(&["--standby"]);
    let nodes = nodes(&Installation::postgres_at(&postgres.url), 2, &[]);
    let first = &nodes[0];
    let second = &nodes[1];
    let installation = &nodes[0].installation;
    let receiver = Receiver::always(200);
    let hook = first.hook(&receiver.url, json!({"retry": {"delays": [3600]}}));
    first.wait_for_delivery(&hook, first.publish(), "succeeded", 1);
    receiver.answer(|_| Answer::Hold);
    let in_flight = first.publish();
    receiver.wait_for(2);

    postgres.pg_ctl(&["stop", "--pgdata", "standby"]);
    installation
        .execute("ALTER SYSTEM SET synchronous_standby_names = ''")
        .batch_execute("SELECT pg_reload_conf()")
        .unwrap();
    receiver.answer(|_| 200);
    receiver.release();
    let lost = first.publish_many(5)[4];
    first.wait_for_drain(&hook);
    first.add_org("lost", None);
    let lost_of_new_org = second.publish_to("lost", json!({}));
    postgres.kill_primary();
    postgres.pg_ctl(&["start", "--pgdata", "standby"]);
    postgres.promote_standby();
    wait_until("the nodes to follow", || nodes.iter().all(|node| node.get("/readyz").status == 200));

    let try_publishing =
        || second.post("/v1/org/acme/events", json!({"type": "order.paid", "data": {}, "idempotencyKey": "k"}));
    let id = wait_for("a publish", || Some(try_publishing()).filter(|reply| reply.status == 200)).ok()["id"]
        .as_i64()
        .unwrap();
    assert!(id > lost);
    first.wait_for_delivery(&hook, id, "succeeded", 1);
    first.wait_for_delivery(&hook, in_flight, "succeeded", 1);
    for node in &nodes {
        let page = node.get(&format!("/v1/org/acme/events?after={lost}")).ok();
        assert_eq!((ids(&page), &page["missed"]), (vec![id], &json!(false)));
        assert_eq!(node.all_ids("/v1/org/acme/events?"), [1, in_flight, id]);
        assert_eq!(node.get("/v1/org/lost/events").status, 404);
    }
    second.add_org("lost", None);
    assert!(first.publish_to("lost", json!({})) > lost_of_new_org);
    assert_eq!(first.show(&hook)["health"]["expiredCount"], 0);
}
