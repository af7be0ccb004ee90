//! The catalogue, opt-ins and schemas.

use crate::support::*;

const EVENTS: &str = "/v1/org/acme/events";

#[test]
fn only_events_of_enabled_types_are_stored() {
    let server = Server::with_acme(&[]);
    server.post("/v1/eventTypes", json!({"name": "order.late", "apiVersion": "2026-01"})).ok();
    let types = server.get("/v1/org/acme/eventTypes").ok()["eventTypes"].take();
    let enabled: Vec<_> = types
        .as_array()
        .unwrap()
        .iter()
        .filter(|known| known["enabled"] == true)
        .map(|known| text(&known["name"]))
        .collect();
    assert_eq!(enabled, ["order.paid", "order.refunded", "test"]);

    let late = json!({"type": "order.late", "data": {}});
    assert_eq!(server.post(EVENTS, &late).ok(), json!({"result": "skipped", "id": null, "reason": "not_enabled"}));
    assert_eq!(server.installation.rows("events"), 0);
    let opt_in = |body| server.post("/v1/org/acme/eventTypes/order.late", body);
    let read = opt_in(json!({"enabled": true})).ok()["eventType"].take();
    let id = server.publish_to("acme", late.clone());
    assert_eq!(server.get(&format!("{EVENTS}/{id}")).ok()["event"]["apiVersion"], "2026-01");
    opt_in(merged(read, json!({"enabled": false}))).ok();
    assert_eq!(server.post(EVENTS, &late).ok()["result"], "skipped");
    opt_in(json!({})).refused(400, "missing_field", "enabled");
}

#[test]
fn deleting_a_type_keeps_its_opt_ins_and_its_events() {
    let server = Server::with_acme(&[]);
    let id = server.publish();
    let paid = json!({"type": "order.paid", "data": {}});
    server.delete("/v1/eventTypes/order.paid");
    server.post(EVENTS, &paid).refused(400, "unknown_event_type", "type");
    assert_eq!(ids(&server.get(&format!("{EVENTS}?type=order.*")).ok()), [id]);
    server.post("/v1/eventTypes", json!({"name": "order.paid"})).ok();
    assert_eq!(server.post(EVENTS, &paid).ok()["result"], "stored");
}

#[test]
fn built_in_types_are_the_servers_own() {
    let server = Server::with_acme(&[]);
    server.post("/v1/eventTypes/test", json!({"description": "x"})).refused(400, "reserved_event_type", "name");
    server.send("DELETE", "/v1/eventTypes/hooklog.hook.failed", &[], b"").refused(400, "reserved_event_type", "name");
    server.post("/v1/eventTypes", json!({"name": "hooklog.mine"})).refused(400, "reserved_event_type", "name");
    server.post("/v1/eventTypes", json!({"name": "test"})).refused(409, "already_exists", "name");
    server.post("/v1/eventTypes", json!({"name": "a..b"})).refused(400, "invalid_value", "name");
    server.post("/v1/org/acme/eventTypes/test", json!({"enabled": false})).refused(
        400,
        "reserved_event_type",
        "enabled",
    );
    server.post(EVENTS, json!({"type": "hooklog.hook.failed", "data": {}})).refused(400, "reserved_event_type", "type");
}

#[test]
fn a_schema_is_enforced_and_its_errors_point_into_the_data() {
    let server = Server::with_acme(&[]);
    let schema = json!({"required": ["total"], "properties": {"items": {"items": {"$ref": "#/$defs/count"}}}, "$defs": {"count": {"type": "integer"}}});
    server.post("/v1/eventTypes/order.paid", json!({"schema": schema})).ok();
    let publish = |data| server.post(EVENTS, json!({"type": "order.paid", "data": data}));
    let message = publish(json!({"total": 1, "items": [1, "2"]})).refused(400, "schema_violation", "data.items[1]");
    assert!(message.contains("/data/items/1") && message.contains("integer"), "{message}");
    publish(json!({})).refused(400, "schema_violation", "data.total");
    assert_eq!(server.installation.rows("events"), 0);
    publish(json!({"total": 1})).ok();
    server.post("/v1/eventTypes/order.paid", json!({"schema": null})).ok();
    publish(json!({})).ok();
}

#[test]
fn a_schema_never_fetches_anything() {
    let server = Server::with_acme(&[]);
    let host = Receiver::new(|_| Answer::with(200, "", "{}"));
    let file = server.installation.scratch().join("schema.json");
    std::fs::write(&file, "{}").unwrap();
    for schema in [
        json!({"$ref": host.url}),
        json!({"$schema": host.url}),
        json!({"$ref": format!("file://{}", file.display())}),
        json!({"type": 5}),
    ] {
        server.post("/v1/eventTypes/order.paid", json!({"schema": schema})).refused(400, "invalid_value", "schema");
    }
    assert_eq!(host.connections(), 0);
}

fn enabled_types(api: &Api, org: &str) -> Vec<String> {
    let types = api.get(&format!("/v1/org/{org}/eventTypes")).ok()["eventTypes"].take();
    let enabled = types.as_array().unwrap().iter().filter(|known| known["enabled"] == true && known["name"] != "test");
    enabled.map(|known| text(&known["name"]).into()).collect()
}

#[test]
fn auto_enable_covers_later_types_until_one_is_disabled_by_name() {
    let server = Server::with_acme(&[]);
    let created = server.post("/v1/orgs", json!({"id": "shop", "autoEnable": ["order.*", "user.*", "order.*"]})).ok();
    assert_eq!((&created["org"]["autoEnable"], created.get("warnings")), (&json!(["order.*", "user.*"]), None));
    server.publish_to("shop", json!({}));
    for name in ["order.sent", "invoice.sent"] {
        server.post("/v1/eventTypes", json!({"name": name})).ok();
    }
    server.publish_to("shop", json!({"type": "order.sent"}));
    assert_eq!(enabled_types(&server, "acme"), ["order.paid", "order.refunded"]);

    let own_key = server.key(Some("shop"), &["manage"]);
    own_key.post("/v1/org/shop/eventTypes/order.paid", json!({"enabled": false})).ok();
    server.post("/v1/orgs/shop", &created["org"]).ok();
    own_key.post("/v1/orgs/shop", json!({"autoEnable": ["order.*", "order.paid", "invoice.*"]})).ok();
    assert_eq!(enabled_types(&server, "shop"), ["invoice.sent", "order.refunded", "order.sent"]);
    own_key.post("/v1/orgs/shop", json!({"autoEnable": null})).ok();
    server.post("/v1/eventTypes", json!({"name": "order.lost"})).ok();
    assert_eq!(enabled_types(&server, "shop").len(), 3);

    own_key.post("/v1/orgs/shop", json!({"autoEnable": [], "name": "Mine"})).refused(403, "forbidden", "");
    own_key.post("/v1/orgs/acme", json!({"autoEnable": ["*"]})).refused(404, "not_found", "");
    server.key(Some("shop"), &["read"]).post("/v1/orgs/shop", json!({"autoEnable": ["*"]})).refused(
        403,
        "forbidden",
        "",
    );
    own_key.post("/v1/orgs/shop", json!({"autoEnable": ["order*"]})).refused(400, "invalid_value", "autoEnable[0]");
    let many: Vec<_> = (0..101).map(|number| format!("type{number}")).collect();
    own_key.post("/v1/orgs/shop", json!({"autoEnable": many})).refused(400, "limit_exceeded", "autoEnable");
}

#[test]
fn a_hook_that_matches_a_type_which_is_not_enabled_gets_a_warning() {
    let server = Server::with_acme(&[]);
    let warnings = |pattern: &str| {
        server.post("/v1/org/acme/eventHooks", json!({"hookType": "pull", "eventTypes": [pattern]})).ok()["warnings"]
            .to_string()
    };
    assert_eq!([warnings("*"), warnings("order.*")], ["null"; 2]);
    server.post("/v1/eventTypes", json!({"name": "order.sent"})).ok();
    assert!([warnings("*"), warnings("order.*")].iter().all(|warning| warning.contains("has not enabled order.sent,")));
    assert_eq!(warnings("order.paid"), "null");
}

#[test]
fn a_type_is_suggested_among_thousands() {
    let mut server = Server::with_acme(&[]);
    server.installation.execute(
        "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 3000)
         INSERT INTO event_types (name) SELECT area || n || '.created' FROM numbers,
            (SELECT 'Zone' AS area UNION SELECT 'invoice' UNION SELECT 'user') areas",
    );
    server.restart();
    for (written, meant) in
        [("order.payd", "order.paid"), ("Order.Paid", "order.paid"), ("Zone77.craeted", "Zone77.created")]
    {
        let message =
            server.post(EVENTS, json!({"type": written, "data": {}})).refused(400, "unknown_event_type", "type");
        assert!(message.contains(&format!("did you mean {meant:?}")), "{message}");
    }
}
