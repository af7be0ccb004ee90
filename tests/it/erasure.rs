//! Erasing events, and each org's own retention.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{cluster::nodes, secrecy::stored_bytes, support::*};

const ERASE: &str = "/v1/org/acme/events/erase";
const PERSON: &str = "person-5f2c9a";
const PERSONAL: &str = "Erika-Mustermann-7b1e";

fn echo(status: u16) -> Receiver {
    Receiver::new(move |request| Answer::with(status, "", &request.body))
}

fn holds(bytes: &[u8], text: &[u8]) -> bool {
    [text, hex::encode(text).as_bytes()].iter().any(|form| memchr::memmem::find(bytes, form).is_some())
}

/// The end of each compressed event that this entity has: what it would leave in a file.
fn compressed_ends(installation: &Installation) -> Vec<Vec<u8>> {
    let events = format!("events WHERE entity_id = '{PERSON}' AND packed_body IS NOT NULL");
    let digit = |row: i64, at: usize| {
        let hex = format!("(SELECT substr(hex(packed_body), -{at}, 1) FROM {events} ORDER BY id LIMIT 1 OFFSET {row})");
        installation.number(&format!("instr('0123456789ABCDEF', {hex}) - 1")) as u8
    };
    let end = |row| (1..=12).rev().map(|byte| digit(row, 2 * byte) << 4 | digit(row, 2 * byte - 1)).collect();
    (0..installation.rows(&events)).map(end).collect()
}

#[test]
fn a_repeat_of_an_erased_event_is_a_duplicate_until_that_would_have_expired() {
    let mut server = Server::with_acme(&["--purge-schedule", "* * * * * *"]);
    server.add_org("rival", None);
    let keyed = json!({"type": "order.paid", "entityId": PERSON, "idempotencyKey": PERSONAL, "data": {}});
    let id = server.publish_to("acme", keyed.clone());
    server.post(ERASE, json!({"entityId": PERSON})).ok();
    server.restart();
    for repeat in [keyed.clone(), merged(keyed.clone(), json!({"data": {"other": true}}))] {
        assert_eq!(server.post("/v1/org/acme/events", repeat).ok(), json!({"result": "duplicate", "id": id}));
    }
    assert_eq!(server.installation.rows("events"), 0);
    server.publish_to("rival", keyed.clone());
    server.publish_to("acme", json!({"entityId": PERSON}));

    server.installation.execute("UPDATE erased_keys SET expires_on = 1");
    server.publish_to("acme", keyed);
    wait_until("the purge", || server.installation.rows("erased_keys") == 0);
}

#[test]
fn erased_data_is_in_no_answer_no_push_and_no_file() {
    let mut server = Server::with_acme(&[]);
    let taking = echo(200);
    let refusing = echo(500);
    let delivered = server.hook(&taking.url, json!({}));
    let failing = server.hook(&refusing.url, json!({"retry": {"delays": [0, 3600]}}));
    let pull = server.hook_of("acme", json!({"hookType": "pull"}));
    // Among others, and of all sizes, so that rows move between pages and leave copies behind.
    let mut rng = StdRng::seed_from_u64(1);
    let mut event = |number: usize| {
        let (entity, name) = if number.is_multiple_of(10) { (PERSON, PERSONAL) } else { ("somebody", "Another") };
        let words = (0..[5, 80, 400, 6000][rng.random_range(0..4)]).map(|_| rng.random_range(0..1000).to_string());
        let data = json!({"name": name, "words": words.collect::<Vec<_>>().join(" "), "again": name});
        json!({"org": "acme", "type": "order.paid", "entityId": entity, "idempotencyKey": format!("{entity}{number}"), "data": data})
    };
    for batch in 0..15 {
        server.post("/v1/events", json!({"events": (0..20).map(|n| event(batch * 20 + n)).collect::<Vec<_>>()})).ok();
    }
    server.wait_for_drain(&delivered);
    wait_until("every second attempt", || server.installation.rows("later_attempts") == 300);
    let is_sqlite = server.installation.database_url().is_none();
    let mut remains = if is_sqlite { compressed_ends(&server.installation) } else { Vec::new() };
    remains.extend([PERSON, PERSONAL].map(Vec::from));
    let stored = stored_bytes(&server.installation);
    assert!(remains.iter().filter(|bytes| holds(&stored, bytes)).count() >= if is_sqlite { 10 } else { 2 });

    assert_eq!(
        server.key(Some("acme"), &["erase"]).post(ERASE, json!({"entityId": PERSON})).ok(),
        json!({"erased": 30})
    );
    let kept: Vec<i64> = (1..=300).filter(|id| id % 10 != 1).collect();
    assert_eq!(server.all_ids("/v1/org/acme/events?limit=1000"), kept);
    assert_eq!((server.undelivered(&failing), server.undelivered(&pull)), (kept.clone(), kept));
    assert_eq!(server.get("/v1/org/acme/events?after=10").ok()["missed"], false);
    server.get("/v1/org/acme/events/11").refused(404, "not_found", "");
    assert_eq!(server.get("/v1/org/acme/deliveries?event=11").ok()["deliveries"], json!([]));
    server.act(&delivered, "replay", json!({"only": "all"})).ok();
    assert!(taking.wait_for(570)[300..].iter().all(|request| !request.body.contains(PERSONAL)));

    wait_until("the bytes to go", || {
        let stored = stored_bytes(&server.installation);
        !remains.iter().any(|bytes| holds(&stored, bytes))
    });
    server.restart();
    assert_eq!(
        (server.installation.rows("events"), server.show(&failing)["health"]["expiredCount"].as_i64()),
        (270, Some(0))
    );
    assert!(!is_sqlite || server.installation.rows("pragma_integrity_check WHERE integrity_check = 'ok'") == 1);
}

/// `first` takes the erasure; `second` pushes or streams, whichever it does not.
fn assert_no_memory_serves_it(first: &Server, second: &Server) {
    let receiver = Receiver::new(|request| if request.event_id() == 1 { Answer::Hold } else { 200.into() });
    let hooks = [(); 6].map(|()| first.hook(&receiver.url, json!({"maxConcurrency": 1})));
    let mut stream = Stream::open(second, "/v1/org/acme/events/stream", "");
    for entity in [PERSON, PERSON, "somebody", PERSON] {
        second.publish_to("acme", json!({"entityId": entity, "data": {"of": entity}}));
        stream.next_id();
    }
    receiver.wait_for(6);
    assert_eq!(first.post(ERASE, json!({"ids": [1, 2, 4, 4, 99]})).ok(), json!({"erased": 3}));
    receiver.release();
    hooks.iter().for_each(|hook| drop(first.wait_for_hook(hook, |hook| hook["health"]["position"] == 4)));
    assert_eq!(receiver.sorted_event_ids(), [[1; 6], [3; 6]].concat());
    // The attempts that were in flight have left no row.
    assert_eq!(first.installation.rows("deliveries"), 6);
    assert_eq!(Stream::open(second, "/v1/org/acme/events/stream?after=0", "").next_id(), 3);
}

#[test]
fn an_erased_event_that_a_hook_has_read_is_not_sent() {
    let server = Server::with_acme(&[]);
    assert_no_memory_serves_it(&server, &server);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn an_erasure_reaches_the_memory_of_every_node() {
    let nodes = nodes(&Installation::postgres(), 2, &[]);
    assert_no_memory_serves_it(&nodes[0], &nodes[1]);
}

#[test]
fn an_erasure_stays_within_its_org_and_takes_any_number_of_events() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    server.add_org("rival", None);
    let events =
        ["acme", "shop", "rival"].map(|org| json!({"org": org, "type": "order.paid", "entityId": 7, "data": {}}));
    server.post("/v1/events", json!({"events": events.iter().cycle().take(900).collect::<Vec<_>>()})).ok();
    let erased =
        |org: &str, body: Value| server.post(&format!("/v1/org/{org}/events/erase"), body).ok()["erased"].take();
    assert_eq!(erased("shop", json!({"ids": [1, 2]})), 1);
    assert_eq!(erased("acme", json!({"ids": [4]})), 1);
    assert_eq!(erased("acme", json!({"entityId": "7"})), 300);
    assert_eq!(erased("acme", json!({"entityId": 7, "includeSuborgs": true})), 298);
    assert_eq!((erased("acme", json!({"ids": []})), server.installation.rows("events")), (json!(0), 300));

    server.post(ERASE, json!({})).refused(400, "invalid_value", "ids");
    server.post(ERASE, json!({"ids": [1], "entityId": "a"})).refused(400, "invalid_value", "ids");
    server.post(ERASE, json!({"ids": vec![1; 1001]})).refused(400, "limit_exceeded", "ids");
    server.post(ERASE, json!({"entityId": {"a": 1}})).refused(400, "invalid_value", "entityId");
    let mut command = hooklog();
    command.args([
        "erase",
        "--org",
        "rival",
        "--entity-id",
        "7",
        "--json",
        "--url",
        &server.url,
        "--token",
        ADMIN_TOKEN,
    ]);
    assert_eq!(command.output().unwrap().stdout, b"{\"erased\":300}\n");
}

#[test]
fn an_erasure_takes_what_deleted_hooks_and_purged_events_have_left() {
    let server = Server::with_acme(&[]);
    let receiver = echo(200);
    let hook = server.hook(&receiver.url, json!({}));
    let event = server.publish_to("acme", json!({"entityId": PERSON, "data": {"name": PERSONAL}}));
    server.wait_for_delivery(&hook, event, "succeeded", 1);
    server.delete(&format!("/v1/org/acme/eventHooks/{}", hook.id));
    assert_eq!(server.post(ERASE, json!({"entityId": PERSON})).ok()["erased"], 1);
    wait_until("the echo to go", || !holds(&stored_bytes(&server.installation), PERSONAL.as_bytes()));

    let server = Server::with_acme(&["--retention", "1s", "--purge-schedule", "* * * * * *"]);
    server.publish_to("acme", json!({"entityId": PERSON, "data": {"name": PERSONAL}}));
    wait_until("the purge", || server.installation.rows("events") == 0);
    assert_eq!(server.post(ERASE, json!({"entityId": PERSON})).ok()["erased"], 0);
    wait_until("the bytes to go", || !holds(&stored_bytes(&server.installation), PERSONAL.as_bytes()));
}

#[test]
fn each_org_that_loses_events_gets_an_audit_event_that_cannot_be_erased() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    let actions = |org: &str| {
        let events = server.get(&format!("/v1/org/{org}/events?type=hooklog.audit")).ok()["events"].take();
        each(&each(&events, "data"), "action")
    };
    for org in ["acme", "shop"] {
        server.post(&format!("/v1/org/{org}/eventTypes/hooklog.audit"), json!({"enabled": true})).ok();
    }
    server.publish_to("shop", json!({}));
    assert_eq!(server.post(ERASE, json!({"ids": (1..=1000).collect::<Vec<_>>()})).ok()["erased"], 1);
    assert_eq!(["acme", "shop"].map(actions), [(); 2].map(|()| json!(["event_type.enabled", "events.erased"])));
}

#[test]
fn a_redirects_query_is_kept_only_in_the_attempt() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|_| Answer::with(302, "Location: /in?who=Erika\r\n", ""));
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": []}}));
    let delivery = server.wait_for_delivery(&hook, server.publish(), "failed", 1);
    assert!(text(&delivery["attempts"][0]["error"]).ends_with("/in?who=Erika"));
    assert!(text(&server.show(&hook)["health"]["lastError"]).ends_with("Location: /in"));
}

#[test]
fn an_orgs_retention_holds_for_its_own_and_its_suborgs_later_events() {
    let server = Server::with_acme(&["--retention", "1h", "--purge-schedule", "* * * * * *"]);
    server.add_org("shop", Some("acme"));
    server.add_org("rival", None);
    let lifetime = |org: &str| {
        let event =
            server.get(&format!("/v1/org/{org}/events/{}", server.publish_to(org, json!({})))).ok()["event"].take();
        (millis(&event["expiresOn"]) - millis(&event["createdOn"])) / 1000
    };
    let set = |seconds: Value| server.post("/v1/orgs/acme", json!({"retentionSeconds": seconds}));
    assert_eq!(lifetime("shop"), 3600);
    assert_eq!(set(json!(86_400)).ok()["org"]["retentionSeconds"], 86_400);
    assert_eq!(["acme", "shop", "rival"].map(lifetime), [86_400, 86_400, 3600]);

    set(json!(1)).ok();
    let brief = server.publish();
    set(Value::Null).ok();
    assert_eq!(lifetime("shop"), 3600);
    wait_until("the purge", || server.installation.rows("events") == 5);
    let page = server.get(&format!("/v1/org/acme/events?includeSuborgs=true&after={}", brief - 1)).ok();
    assert_eq!((ids(&page), &page["missed"]), (vec![brief + 1], &json!(true)));

    for seconds in [json!(0), json!(-1), json!(1e12), json!("1d")] {
        set(seconds).refused(400, "invalid_value", "retentionSeconds");
    }
    let parent = server.key(Some("acme"), &["manage"]);
    let own = json!({"retentionSeconds": 60});
    server.post("/v1/orgs/shop", &own).refused(400, "invalid_value", "retentionSeconds");
    parent.post("/v1/org/acme/suborgs/shop", &own).refused(403, "forbidden", "retentionSeconds");
    parent.post("/v1/org/acme/suborgs/shop", &parent.get("/v1/org/acme/suborgs/shop").ok()["org"]).ok();
}

#[test]
fn the_id_of_a_removed_newest_event_is_not_given_out_again() {
    let server = Server::with_acme(&["--purge-schedule", "* * * * * *"]);
    server.add_org("branch", Some("acme"));
    assert_eq!([server.publish(), server.publish()], [1, 2]);
    server.post(ERASE, json!({"ids": [2]})).ok();
    assert_eq!(server.publish_to("branch", json!({})), 3);

    server.delete("/v1/orgs/branch");
    wait_until("the purge", || server.installation.rows("events") == 1);
    assert_eq!(server.publish(), 4);
}
