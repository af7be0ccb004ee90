//! `hooklog.audit`.

use crate::support::*;

fn trail(server: &Server, org: &str) -> Vec<Value> {
    let page = server.get(&format!("/v1/org/{org}/events?type=hooklog.audit")).ok();
    each(&page["events"], "data").as_array().unwrap().clone()
}

#[test]
fn each_change_is_recorded_with_its_actor_and_the_names_of_its_fields() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    server.post("/v1/orgs/acme", json!({"eventTypes": ["*", "hooklog.*"], "allowSuborgs": true})).ok();
    let listener = server.hook(&receiver.url, json!({"eventTypes": ["hooklog.*"]}));
    assert!(trail(&server, "acme").is_empty());

    server.post("/v1/org/acme/eventTypes/hooklog.audit", json!({"enabled": true})).ok();
    let key = server.post("/v1/keys", json!({"org": "acme", "scopes": ["manage", "erase"]})).ok()["key"].take();
    let customer = server.with_token(text(&key["token"]));
    let actor = &key["id"];
    let hook = customer.hook(&receiver.url, json!({"headers": {"X-Key": "first-value"}}));
    customer.change(&hook, customer.show(&hook));
    customer.post(&hook.path, json!({"name": "refused", "rateLimit": 0})).refused(400, "invalid_value", "rateLimit");
    customer
        .change(&hook, json!({"destination": format!("{}/moved", receiver.url), "headers": {"X-Key": "second-value"}}));
    customer.get(&format!("{}/secret", hook.path)).ok();
    customer.act(&hook, "rotateSecret", json!({})).ok();
    customer.delete(&hook.path);
    customer.post("/v1/org/acme/suborgs", json!({"id": "shop"})).ok();
    customer.delete("/v1/org/acme/suborgs/shop");
    customer.post("/v1/org/acme/events/erase", json!({"entityId": "a-person"})).ok();
    server.post("/v1/orgs/acme", json!({"name": "Acme Ltd", "status": "dormant", "allowSuborgs": true})).ok();
    server.delete("/v1/eventTypes/order.refunded");
    server.delete(&format!("/v1/keys/{}", text(actor)));
    server.post("/v1/org/acme/eventTypes/hooklog.audit", json!({"enabled": false})).ok();
    server.post("/v1/orgs/acme", json!({"name": "Unrecorded"})).ok();

    let expected = json!([
        {"action": "event_type.enabled", "target": "hooklog.audit", "actor": "admin"},
        {"action": "key.created", "target": actor, "actor": "admin"},
        {"action": "hook.created", "target": hook.id, "actor": actor},
        {"action": "hook.updated", "target": hook.id, "actor": actor, "fields": ["destination", "headers"]},
        {"action": "hook.secret_read", "target": hook.id, "actor": actor},
        {"action": "hook.secret_rotated", "target": hook.id, "actor": actor},
        {"action": "hook.deleted", "target": hook.id, "actor": actor},
        {"action": "org.created", "target": "shop", "actor": actor},
        {"action": "org.deleted", "target": "shop", "actor": actor},
        {"action": "events.erased", "target": "acme", "actor": actor, "fields": ["entityId"]},
        {"action": "org.updated", "target": "acme", "actor": "admin", "fields": ["name", "status"]},
        {"action": "event_type.disabled", "target": "order.refunded", "actor": "admin"},
        {"action": "key.deleted", "target": actor, "actor": "admin"},
        {"action": "event_type.disabled", "target": "hooklog.audit", "actor": "admin"},
    ]);
    assert_eq!(json!(trail(&server, "acme")), expected);
    server.wait_for_drain(&listener);
    assert_eq!(receiver.sorted_event_ids(), (1..=14).collect::<Vec<_>>());
}

#[test]
fn a_change_whose_record_cannot_be_stored_is_not_made() {
    let server = Server::start(&[]);
    server
        .post("/v1/orgs", json!({"id": "acme", "eventTypes": ["hooklog.audit"], "generateApiCredentials": true}))
        .ok();
    assert_eq!(each(&json!(trail(&server, "acme")), "action"), json!(["org.created", "key.created"]));
    server.installation.execute("ALTER TABLE events RENAME TO away");
    assert_eq!(server.post("/v1/orgs/acme", json!({"name": "Changed"})).status, 503);
    server.installation.execute("ALTER TABLE away RENAME TO events");
    assert_eq!(server.get("/v1/orgs/acme").ok()["org"]["name"], Value::Null);
}
