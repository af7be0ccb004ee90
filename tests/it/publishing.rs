//! Single, batch and idempotent publishing.

use std::thread;

use crate::support::*;

const EVENTS: &str = "/v1/org/acme/events";

fn keyed(key: &str, total: i64) -> Value {
    json!({"type": "order.paid", "data": {"total": total}, "idempotencyKey": key})
}

#[test]
fn an_event_has_the_servers_defaults_and_lives_ten_days() {
    let server = Server::with_acme(&["--source", "shop", "--api-version", "2"]);
    let id = server.publish();
    let event = server.get(&format!("{EVENTS}/{id}")).ok()["event"].take();
    let created_on = &event["createdOn"];
    let expires_on = &event["expiresOn"];
    let expected = json!({"id": id, "type": "order.paid", "createdOn": created_on, "expiresOn": expires_on,
        "apiVersion": "2", "source": "shop", "org": "acme", "data": {}});
    assert_eq!(event.to_string(), expected.to_string());
    assert_eq!(millis(expires_on) - millis(created_on), 10 * 86_400_000);
}

#[test]
fn data_is_kept_token_for_token_in_pull_push_retry_and_replay() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.attempt() == 1 { 500 } else { 200 });
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [0]}}));
    let data = r#"{"zz":1,"a":2,"id":9007199254740993,"w":12.0,"e":1e3,"s":"a&b <é> \u00e9","n":"a\u0000b"}"#;
    let body = format!(
        r#"{{"type":"order.paid","entityId":12345678901234567890123,"data":{}}}"#,
        data.replace(",\"", " ,\r\n\t\"")
    );
    let id = server.post(EVENTS, body).ok()["id"].as_i64().unwrap();
    server.wait_for_delivery(&hook, id, "succeeded", 2);
    server.act(&hook, "replay", json!({"only": "all"})).ok();

    let pulled = server.get(&format!("{EVENTS}/{id}")).text;
    assert!(pulled.ends_with(&format!(r#""entityId":12345678901234567890123,"data":{data}}}}}"#)), "{pulled}");
    for request in receiver.wait_for(3) {
        assert_eq!(format!(r#"{{"event":{}}}"#, request.body), pulled);
        assert!(server.get(EVENTS).text.contains(&request.body));
    }
}

#[test]
fn bad_input_names_its_field_and_stores_nothing() {
    let server = Server::with_acme(&[]);
    for (body, code, param) in [
        (r#"{"data":{}}"#, "missing_field", "type"),
        (r#"{"type":"order.paid"}"#, "missing_field", "data"),
        (r#"{"type":7,"data":{}}"#, "invalid_value", "type"),
        (r#"{"type":"order.paid","data":[]}"#, "invalid_value", "data"),
        (r#"{"type":"order.paid","data":{"s":"\ud800"}}"#, "invalid_value", "data"),
        (r#"{"type":"order.paid","data":{"n":1e999}}"#, "invalid_value", "data"),
        (r#"{"type":"order.paid","data":{},"payload":1}"#, "unknown_field", "payload"),
        (r#"{"type":"order.paid","data":{},"org":"acme"}"#, "unknown_field", "org"),
        (r#"{"type":"order.paid","data":{},"entityId":1.5}"#, "invalid_value", "entityId"),
        (r#"{"type":"order.paid","data":{},"entityId":"a\u0000"}"#, "invalid_value", "entityId"),
        (r#"{"type":"order.paid","data":{},"source":"a\u0000"}"#, "invalid_value", "source"),
        (r#"{"type":"order.paid","data":{},"source":"\ud800"}"#, "invalid_value", "source"),
        (r#"{"type":"order.paid","data":{},"idempotencyKey":"a\u0000"}"#, "invalid_value", "idempotencyKey"),
        (r#"{"type":"order.paid","data":{},"idempotencyKey":""}"#, "invalid_value", "idempotencyKey"),
        (r#"{"type":"a\u0000","data":{},"idempotencyKey":"k"}"#, "unknown_event_type", "type"),
        (r#"["order.paid",{}]"#, "invalid_value", ""),
    ] {
        server.post(EVENTS, body).refused(400, code, param);
    }
    let message =
        server.post(EVENTS, json!({"type": "order.payed", "data": {}})).refused(400, "unknown_event_type", "type");
    assert!(message.contains(r#"did you mean "order.paid""#), "{message}");
    assert_eq!(server.installation.rows("events"), 0);
}

#[test]
fn a_key_is_checked_before_opt_in_status_and_schema() {
    let server = Server::with_acme(&[]);
    let id = server.publish_to("acme", keyed("k", 1));
    let duplicate = json!({"result": "duplicate", "id": id});
    let by_header =
        server.send("POST", EVENTS, &[("Idempotency-Key", "k")], br#"{"data": { "total": 1 }, "type": "order.paid"}"#);
    assert_eq!(by_header.ok(), duplicate);
    for other in [
        keyed("k", 2),
        merged(keyed("k", 1), json!({"source": "hooklog"})),
        merged(keyed("k", 1), json!({"entityId": 1})),
    ] {
        server.post(EVENTS, other).refused(409, "idempotency_conflict", "idempotencyKey");
    }
    let differing = server.send("POST", EVENTS, &[("Idempotency-Key", "other")], keyed("k", 1).to_string().as_bytes());
    differing.refused(400, "invalid_value", "idempotencyKey");
    server.add_org("rival", None);
    server.publish_to("rival", keyed("k", 2));

    server.post("/v1/eventTypes/order.paid", json!({"schema": {"required": ["sum"]}})).ok();
    assert_eq!(server.post(EVENTS, keyed("k", 1)).ok(), duplicate);
    server.post(EVENTS, keyed("new", 1)).refused(400, "schema_violation", "data.sum");
    server.post("/v1/orgs/acme", json!({"status": "dormant"})).ok();
    assert_eq!(server.post(EVENTS, keyed("k", 1)).ok(), duplicate);
    assert_eq!(server.post(EVENTS, keyed("new", 1)).ok()["result"], "skipped");
    server.post("/v1/orgs/acme", json!({"status": "active"})).ok();
    server.publish_to("acme", json!({"data": {"sum": 1}, "idempotencyKey": "new"}));
}

#[test]
fn one_key_from_twenty_connections_gives_one_event() {
    let server = Server::with_acme(&[]);
    let api: &Api = &server;
    let answers: Vec<Value> = thread::scope(|scope| {
        let publishers: Vec<_> = (0..20).map(|_| scope.spawn(|| api.post(EVENTS, keyed("k", 1)).ok())).collect();
        publishers.into_iter().map(|publisher| publisher.join().unwrap()).collect()
    });
    let stored = ids(&server.get(EVENTS).ok());
    assert!(stored.len() == 1 && answers.iter().all(|answer| answer["id"] == stored[0]));
    assert_eq!(answers.iter().filter(|answer| answer["result"] == "stored").count(), 1);
}

#[test]
fn a_batch_is_all_or_nothing() {
    let server = Server::with_acme(&[]);
    server.post("/v1/orgs", json!({"id": "quiet"})).ok();
    let of = |org: &str, event: Value| merged(event, json!({"org": org}));
    let batch = |last: Value| {
        server.post("/v1/events", json!({"events": [of("acme", keyed("k", 1)), of("quiet", keyed("k", 1)), last]}))
    };
    batch(of("acme", json!({"type": "nope", "data": {}}))).refused(400, "unknown_event_type", "events[2].type");
    batch(of("acme", json!({"type": "test"}))).refused(400, "missing_field", "events[2].data");
    batch(of("acme", json!({"type": "test", "data": {}, "x": 1}))).refused(400, "unknown_field", "events[2].x");
    batch(keyed("j", 1)).refused(400, "missing_field", "events[2].org");
    batch(of("nobody", keyed("j", 1))).refused(404, "not_found", "events[2].org");
    batch(of("acme", keyed("k", 2))).refused(409, "idempotency_conflict", "events[2].idempotencyKey");
    server.send("POST", "/v1/events", &[("Idempotency-Key", "k")], br#"{"events":[]}"#).refused(
        400,
        "invalid_value",
        "Idempotency-Key",
    );
    assert_eq!(server.installation.rows("events"), 0);

    let results = batch(of("acme", keyed("k", 1))).ok()["results"].take();
    assert_eq!(
        (each(&results, "result"), each(&results, "id")),
        (json!(["stored", "skipped", "duplicate"]), json!([1, null, 1]))
    );
}

#[test]
fn a_refused_request_does_not_fail_those_that_share_its_commit() {
    let server = Server::with_acme(&[]);
    let api: &Api = &server;
    api.publish_to("acme", keyed("k", 1));
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..25).for_each(|_| assert_eq!(api.post(EVENTS, keyed("k", 2)).status, 409)));
            scope.spawn(|| (0..25).for_each(|_| assert!(api.publish() > 1)));
        }
    });
    assert_eq!(server.installation.rows("events"), 101);
}
