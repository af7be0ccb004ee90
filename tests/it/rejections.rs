//! The publishes that were skipped or refused.

use crate::{cluster::nodes, outbox::insert, support::*};

/// Waits until the org's rejections count this many publishes, and returns each as `type reason count entity`.
#[track_caller]
fn wait_for_count(api: &Api, org: &str, total: i64) -> Vec<String> {
    let rows = wait_for(&format!("{total} rejected publishes"), || {
        let rows: Vec<Value> =
            serde_json::from_value(api.get(&format!("/v1/org/{org}/rejections")).ok()["rejections"].take()).unwrap();
        (rows.iter().map(|row| row["count"].as_i64().unwrap()).sum::<i64>() == total).then_some(rows)
    });
    let line = |row: &Value| {
        format!("{} {} {} {}", text(&row["type"]), text(&row["reason"]), row["count"], row["lastEntityId"])
    };
    let mut lines: Vec<String> = rows.iter().map(line).collect();
    lines.sort();
    lines
}

#[test]
fn every_way_to_publish_counts_and_nothing_of_the_data_is_kept() {
    let server = Server::with_acme(&["--max-event-size", "100"]);
    let schema = json!({"additionalProperties": {"type": "number"}});
    server.post("/v1/eventTypes/order.refunded", json!({"schema": schema})).ok();
    server.post("/v1/eventTypes", json!({"name": "user.left"})).ok();
    server.add_org("rival", None);
    let publish = |body: &str| server.post("/v1/org/acme/events", body).status;
    let statuses = [
        r#"{"type":"user.left","entityId":"u1","data":{"private":1}}"#,
        r#"{"type":"user.left","entityId":7,"data":{}}"#,
        r#"{"type":"order.refunded","entityId":"\u00e9","data":{"private@example.com":"private"}}"#,
        r#"{"type":"no\u0000such type","data":{}}"#,
        r#"{"type":"order.paid","entityId":"o1"}"#,
        r#"{"type":"order.paid","data":{"a":1e999}}"#,
        r#"["a","private","private"]"#,
        r#"{"type":"test","org":5,"subject":"private","private":1}"#,
        r#"{"type":"order.paid","idempotencyKey":"k","data":{}}"#,
        r#"{"type":"order.paid","idempotencyKey":"k","data":{"a":1}}"#,
    ]
    .map(publish);
    assert_eq!(statuses, [200, 200, 400, 400, 400, 400, 400, 400, 200, 409]);
    let batch = json!({"events": [{"org": "rival", "type": "order.paid", "entityId": "r1", "data": {}}, {"org": "acme", "type": "typo", "data": {}}]});
    assert_eq!(server.post("/v1/events", &batch).status, 400);
    assert_eq!(
        server.post("/v1/events", json!({"events": [{"org": "acme", "type": "test", "private": {}}]})).status,
        400
    );
    let cloud_event =
        json!({"specversion": "1.0", "id": "1", "source": "a", "type": "user.left", "subject": "u2", "data": {}});
    server.post("/v1/org/acme/cloudEvents", cloud_event).ok();
    // A key that cannot publish for an org leaves no trace there.
    assert_eq!(server.key(Some("acme"), &["read"]).post("/v1/org/acme/events", "{}").status, 403);
    assert_eq!(
        server.key(Some("acme"), &["publish"]).post("/v1/events", json!({"events": [batch["events"][0]]})).status,
        404
    );

    assert_eq!(
        wait_for_count(&server, "acme", 12),
        [
            " invalid_value 1 null",
            "no\\u{0}such type unknown_event_type 1 null",
            "order.paid idempotency_conflict 1 null",
            "order.paid invalid_value 1 null",
            r#"order.paid missing_field 1 "o1""#,
            r#"order.refunded schema_violation 1 "é""#,
            "test invalid_value 1 null",
            "test unknown_field 1 null",
            "typo unknown_event_type 1 null",
            r#"user.left not_enabled 3 "u2""#,
        ]
    );
    assert_eq!(wait_for_count(&server, "rival", 1), [r#"order.paid batch_refused 1 "r1""#]);
    let all = server.get("/v1/org/acme/rejections").text;
    assert!(!all.contains("private") && !all.contains("1e999") && all.contains("/additionalProperties/type"), "{all}");
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn an_org_keeps_its_last_hundred_for_as_long_as_its_events() {
    let mut server = Server::with_acme(&["--purge-schedule", "* * * * * *"]);
    let junk = |server: &Server, number| {
        server.post("/v1/org/acme/events", json!({"type": format!("junk{number}"), "data": {}}))
    };
    (0..80).for_each(|number| drop(junk(&server, number)));
    server.restart();
    assert_eq!(wait_for_count(&server, "acme", 80).len(), 80);
    (80..260).for_each(|number| drop(junk(&server, number)));
    wait_until("the last one", || server.get("/v1/org/acme/rejections").text.contains("junk259"));
    assert_eq!(server.installation.rows("rejections"), 100);

    server.post("/v1/orgs", json!({"id": "brief", "retentionSeconds": 4})).ok();
    server.post("/v1/org/brief/events", json!({"type": "order.paid", "data": {}})).ok();
    wait_for_count(&server, "brief", 1);
    wait_until("the purge", || server.installation.rows("rejections") == 100);
}

fn assert_erasure_clears_the_entity(publisher: &Server, eraser: &Server) {
    let skip = |type_name: &str, entity: Value| {
        publisher.post("/v1/org/acme/events", json!({"type": type_name, "entityId": entity, "data": {}}))
    };
    for (type_name, entity) in [("a", json!(1234)), ("b", json!("1234")), ("c", json!("other"))] {
        skip(type_name, entity);
    }
    wait_for_count(eraser, "acme", 3);
    skip("d", json!(1234));
    assert_eq!(eraser.post("/v1/org/acme/events/erase", json!({"entityId": "1234"})).ok()["erased"], 0);
    let entities: Vec<_> =
        wait_for_count(eraser, "acme", 4).iter().map(|line| line.rsplit(' ').next().unwrap().to_owned()).collect();
    assert_eq!(entities, ["null", "null", r#""other""#, "null"]);
}

#[test]
fn erasing_an_entity_clears_its_id() {
    let server = Server::with_acme(&[]);
    assert_erasure_clears_the_entity(&server, &server);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn erasing_an_entity_clears_its_id_on_another_node() {
    let nodes = nodes(&Installation::postgres(), 2, &[]);
    assert_erasure_clears_the_entity(&nodes[0], &nodes[1]);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn an_outboxs_rows_count() {
    let application = Installation::postgres();
    let server = Server::with_acme(&["--outbox", &application.with_outbox(&[])]);
    insert(&application, "('acme', 'ct.entry', '{}'), ('acme', 'typo', '{}'), ('acme', 'order.paid', '{}')");
    assert_eq!(wait_for_count(&server, "acme", 2), ["ct.entry not_enabled 1 null", "typo unknown_event_type 1 null"]);
}
