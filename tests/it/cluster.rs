//! Several real nodes on one PostgreSQL database.

use std::{collections::BTreeSet, thread, time::Duration};

use crate::{
    control::assert_rate_at_most,
    operation::{assert_outage, complaint},
    pull::assert_paging_skips_nothing,
    support::*,
};

/// Nodes that start at the same moment on an empty database.
pub fn nodes(installation: &Installation, count: usize, flags: &[&str]) -> Vec<Server> {
    let nodes: Vec<Server> = thread::scope(|scope| {
        let starting: Vec<_> = (0..count).map(|_| scope.spawn(|| installation.serve(flags))).collect();
        starting.into_iter().map(|node| node.join().unwrap()).collect()
    });
    wait_until("the nodes to find each other", || nodes.iter().all(|node| node.metric("nodes") == count as f64));
    nodes[0].add_acme();
    nodes
}

/// Takes out the node that tends the only hook.
fn take_owner(nodes: &mut Vec<Server>) -> Server {
    nodes.remove(wait_for("an owner", || nodes.iter().position(|node| node.metric("hooks_assigned") == 1.0)))
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn three_nodes_skip_nothing_repeat_nothing_and_keep_each_hooks_limits() {
    let nodes = nodes(&Installation::postgres(), 3, &[]);
    let slow = Receiver::new(|_| {
        thread::sleep(Duration::from_millis(10));
        200
    });
    let [plain, ordered, paced] = [(); 3].map(|()| Receiver::always(200));
    let mut hooks = vec![
        nodes[0].hook(&ordered.url, json!({"ordered": true})),
        nodes[1].hook(&slow.url, json!({"maxConcurrency": 2})),
    ];
    hooks.extend((0..30).map(|_| nodes[2].hook(&plain.url, json!({}))));
    let paced_hook = nodes[2].hook(&paced.url, json!({"rateLimit": 40}));

    let published = assert_paging_skips_nothing(&nodes.iter().map(|node| &**node).collect::<Vec<_>>(), 25);
    hooks.iter().for_each(|hook| nodes[0].wait_for_drain(hook));
    assert_rate_at_most(&nodes[1], &paced_hook, 40, &published);
    assert_eq!((ordered.event_ids(), ordered.max_in_flight()), (published.clone(), 1));
    assert_eq!((slow.sorted_event_ids(), slow.max_in_flight()), (published.clone(), 2));
    assert_eq!(plain.sorted_event_ids(), published.iter().flat_map(|id| [*id; 30]).collect::<Vec<_>>());
    assert!(nodes.iter().all(|node| node.metric("delivery_attempts_total{outcome=\"succeeded\"}") > 0.0));
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn changes_and_events_on_one_node_reach_the_others() {
    let nodes = nodes(&Installation::postgres(), 2, &[]);
    let here = &nodes[0];
    let there = &nodes[1];
    for round in 0..15 {
        let name = format!("new.t{round}");
        let org = format!("org{}", round % 3);
        if round >= 3 {
            here.delete(&format!("/v1/orgs/{org}"));
        }
        here.add_org(&org, None);
        let first = there.publish_to(&org, json!({}));
        here.post("/v1/eventTypes", json!({"name": name})).ok();
        assert_eq!(
            there.post(&format!("/v1/org/{org}/events"), json!({"type": name, "data": {}})).ok()["result"],
            "skipped"
        );
        here.post(&format!("/v1/org/{org}/eventTypes/{name}"), json!({"enabled": true})).ok();
        let second = there.publish_to(&org, json!({"type": name}));
        assert_eq!(ids(&here.get(&format!("/v1/org/{org}/events")).ok()), [first, second]);
    }

    let key = here.post("/v1/keys", json!({"scopes": ["read"]})).ok()["key"].take();
    let reader = there.with_token(text(&key["token"]));
    let mut stream = Stream::open(&reader, "/v1/org/acme/events/stream", "");
    let mut long_poll = Wire::open(&reader, "GET /v1/org/acme/events?wait=60", "");
    wait_until("both to wait", || there.metric("waiting_readers") == 2.0);
    let id = here.publish();
    assert_eq!((stream.next_id(), ids(&long_poll.reply().ok())), (id, vec![id]));
    here.delete(&format!("/v1/keys/{}", text(&key["id"])));
    assert!(stream.ends());
    reader.get("/v1/org/acme/events").refused(401, "unauthorized", "");
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn an_acknowledgement_on_one_node_is_known_to_the_sender_before_it_is_answered() {
    let mut nodes = nodes(&Installation::postgres(), 2, &[]);
    let receiver = Receiver::always(200);
    let hook = nodes[0].hook(&receiver.url, json!({"maxConcurrency": 1, "rateLimit": 400}));
    let _owner = take_owner(&mut nodes);
    for _ in 0..5 {
        let sent = receiver.count();
        let last = nodes[0].publish_many(1000)[999];
        receiver.wait_for(sent + 10);
        nodes[0].act(&hook, "ack", json!({"through": last})).ok();
        let sent = receiver.count();
        nodes[0].wait_for_delivery(&hook, nodes[0].publish(), "succeeded", 1);
        // The new event, and one that was in flight.
        assert!(receiver.count() <= sent + 2, "{:?}", &receiver.event_ids()[sent..]);
    }
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_killed_owners_hook_resumes_elsewhere() {
    let mut nodes = nodes(&Installation::postgres(), 3, &[]);
    let receiver = Receiver::new(|_| Answer::Hold);
    let hook = nodes[0].hook(&receiver.url, json!({"maxConcurrency": 3, "timeoutSeconds": 60}));
    nodes[0].publish_many(10);
    receiver.wait_for(3);
    take_owner(&mut nodes).kill();
    receiver.release();
    nodes[0].wait_for_drain(&hook);
    assert_eq!(receiver.sorted_event_ids(), [1, 1, 2, 2, 3, 3, 4, 5, 6, 7, 8, 9, 10]);
    assert_eq!(
        receiver.requests().iter().map(|request| request.header("webhook-id")).collect::<BTreeSet<_>>().len(),
        10
    );
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_clean_stop_and_a_new_node_hand_hooks_over_without_repeats() {
    let mut nodes = nodes(&Installation::postgres(), 2, &[]);
    let receiver = Receiver::always(200);
    let hook = nodes[0].hook(&receiver.url, json!({"ordered": true, "rateLimit": 50}));
    let published = nodes[0].publish_many(200);
    receiver.wait_for(10);
    let mut owner = take_owner(&mut nodes);
    owner.stop();
    // No lease is left to run out.
    assert_eq!(owner.installation.rows("nodes"), 1);
    owner.relaunch();
    owner.wait_for_drain(&hook);
    assert_eq!(receiver.event_ids(), published);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn an_owner_frozen_past_its_lease_neither_sends_nor_overwrites() {
    let mut nodes = nodes(&Installation::postgres(), 2, &[]);
    let receiver = Receiver::new(|_| Answer::Hold);
    let hook = nodes[0].hook(&receiver.url, json!({"maxConcurrency": 2, "timeoutSeconds": 5}));
    nodes[0].publish_many(10);
    receiver.wait_for(2);
    let frozen = take_owner(&mut nodes);
    frozen.signal("STOP");
    receiver.answer(|_| 200);
    nodes[0].wait_for_drain(&hook);

    // Its two requests have timed out meanwhile, and it would record that and send the eight that it has queued.
    frozen.signal("CONT");
    wait_until("it to rejoin", || {
        frozen.metric("delivery_attempts_total{outcome=\"retrying\"}") == 2.0 && frozen.get("/readyz").status == 200
    });
    frozen.wait_for_delivery(&hook, frozen.publish(), "succeeded", 1);
    assert!(frozen.undelivered(&hook).is_empty());
    assert_eq!(receiver.sorted_event_ids(), [1, 1, 2, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn an_immediate_stop_of_postgresql_loses_nothing_and_needs_no_operator() {
    let postgres = OwnPostgres::start(&[]);
    let nodes = nodes(&Installation::postgres_at(&postgres.url), 2, &[]);
    let receiver = Receiver::new(|_| Answer::Hold);
    let hook = nodes[0].hook(&receiver.url, json!({"timeoutSeconds": 60}));
    let mut published = nodes[0].publish_many(100);
    let mut stream = Stream::open(&nodes[1], "/v1/org/acme/events/stream", "");
    receiver.wait_for(32);

    postgres.pg_ctl(&["stop", "--mode", "immediate"]);
    receiver.release();
    assert_outage(&nodes[0]);
    postgres.pg_ctl(&["start"]);
    wait_until("readiness", || nodes.iter().all(|node| node.get("/readyz").status == 200));
    published.extend(nodes.iter().map(|node| node.publish()));
    assert_eq!(stream.next_id(), published[100]);
    nodes[1].wait_for_drain(&hook);
    assert_eq!(nodes[1].all_ids("/v1/org/acme/events?"), published);
    assert_eq!(receiver.event_ids().into_iter().collect::<BTreeSet<_>>(), published.into_iter().collect());
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn each_expired_event_is_purged_by_one_node() {
    let nodes = nodes(&Installation::postgres(), 3, &["--retention", "1s", "--purge-schedule", "* * * * * *"]);
    let hook = nodes[0].hook_of("acme", json!({"hookType": "pull"}));
    nodes[0].publish_many(3000);
    wait_until("the purge", || nodes.iter().map(|node| node.metric("purged_events_total")).sum::<f64>() == 3000.0);
    assert_eq!(
        (nodes[0].installation.rows("events"), &nodes[1].show(&hook)["health"]["expiredCount"]),
        (0, &json!(3000))
    );
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn tls_works_and_a_bad_connection_says_why() {
    let installation = Installation::postgres();
    let url = installation.database_url().unwrap();
    let _node = installation.serve(&["--database-url", &format!("{url}?sslmode=require&application_name=secured")]);
    let sessions = |condition| {
        installation.rows(&format!(
            "pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'secured' AND {condition}"
        ))
    };
    assert!(sessions("ssl") > 0 && sessions("NOT ssl") == 0);

    let host = url.split_once('@').unwrap().1;
    let (_port, closed) = closed_port();
    for (url, words) in [
        (format!("postgres://hooklog:hunter2@{host}"), "password authentication failed"),
        (format!("postgres://hooklog:hunter2%zz@{host}"), "percent-encoded"),
        (closed.replace("http://", "postgres://hooklog:hunter2@"), "Connection refused"),
        (format!("{url}?sslmode=verify-full&sslrootcert=missing.pem"), "root certificate"),
    ] {
        let message = complaint(&mut installation.command(&["serve", "--database-url", &url]));
        assert!(message.contains(words) && !message.contains("hunter2"), "{message}");
    }
    assert!(
        complaint(installation.command(&["serve"]).env_remove("HOOKLOG_ADMIN_TOKEN"))
            .contains("--admin-token is required")
    );
    assert!(!installation.data_dir().exists());
}
