//! Copies that hooklog recognises by itself, and restarts that it does not take for one.

use std::process::Command;

use crate::{backup::run, cluster::nodes, operation::complaint, support::*};

#[test]
fn restarts_and_upkeep_move_no_id() {
    let mut server = Server::with_acme(&[]);
    let installation = server.installation.clone();
    assert_eq!(server.publish(), 1);
    server.restart();
    assert_eq!(server.publish(), 2);
    server.kill();
    match installation.database_url() {
        Some(_) => ["VACUUM FREEZE", "VACUUM FULL"].into_iter().for_each(|upkeep| drop(installation.execute(upkeep))),
        None => {
            [&["backup", "copy.db"][..], &["compact"]].iter().for_each(|upkeep| run(&mut installation.command(upkeep)))
        }
    }
    server.relaunch();
    server.add_org("later", None);
    assert_eq!([server.publish(), server.publish_to("later", json!({}))], [3, 1]);
}

#[test]
fn a_backup_in_the_data_folder_is_named_and_never_mixed_with_another_databases_log() {
    let mut original = Installation::sqlite().serve(&[]);
    original.add_acme();
    let (source, target) = (original.installation.clone(), Installation::sqlite());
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
fn a_backup_of_format_2_is_recognised() {
    // That release's `backup` copies the identity if this one has run on the database, and otherwise has none.
    for identity in ["", "DELETE FROM meta WHERE name = 'database_identity';"] {
        let mut server = Installation::sqlite().serve(&[]);
        server.add_acme();
        server.stop();
        server.installation.execute(&format!("{identity} PRAGMA journal_mode = DELETE"));
        server.relaunch();
        assert!(server.publish() > 1_000_000);
    }
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_dump_that_is_restored_over_its_own_database_is_recognised() {
    let mut server = Installation::postgres().serve(&[]);
    let (url, file) = (server.installation.database_url().unwrap(), server.installation.scratch().join("dump"));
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
    let (first, second, installation) = (&nodes[0], &nodes[1], &nodes[0].installation);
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
    assert_eq!(nodes.iter().map(Server::log).collect::<String>().matches("ids have moved ahead").count(), 1);
}
