//! Orgs, sub-orgs, statuses and keys.

use crate::support::*;

fn partner(server: &Server) -> Api {
    let fields = json!({"allowSuborgs": true, "domains": ["example.com"], "generateApiCredentials": true});
    server.with_token(text(&server.post("/v1/orgs/acme", fields).ok()["org"]["apiCredentials"]["password"]))
}

#[test]
fn an_org_is_created_changed_and_posted_back() {
    let server = Server::start(&[]);
    let org =
        server.post("/v1/orgs/", json!({"id": "acme", "name": "Acme", "domains": ["Bücher.test"]})).ok()["org"].take();
    let expected = json!({"id": "acme", "name": "Acme", "status": "active", "parent": null, "allowSuborgs": false,
        "domains": ["xn--bcher-kva.test"], "retentionSeconds": null, "alertEmails": [], "autoEnable": [], "createdOn": org["createdOn"]});
    assert_eq!(org, expected);
    assert_eq!(server.post("/v1/orgs/acme", &org).ok()["org"], org);
    let reset = server.post("/v1/orgs/acme", json!({"name": null, "domains": null})).ok();
    assert_eq!((reset["org"].get("name"), &reset["org"]["domains"]), (None, &json!([])));

    server.post("/v1/orgs", json!({"id": "acme"})).refused(409, "already_exists", "id");
    server.post("/v1/orgs", json!({"id": "-x"})).refused(400, "invalid_value", "id");
    server.post("/v1/orgs", json!({})).refused(400, "missing_field", "id");
    server.post("/v1/orgs", json!({"id": "b", "nmae": "x"})).refused(400, "unknown_field", "nmae");
    server.post("/v1/orgs", json!({"id": "b", "name": "a\0"})).refused(400, "invalid_value", "name");
    server.post("/v1/orgs", json!({"id": "b", "domains": ["a b"]})).refused(400, "invalid_value", "domains[0]");
    server.get("/v1/orgs/a%00b").refused(404, "not_found", "");
    assert_eq!(each(&server.get("/v1/orgs").ok()["orgs"], "id"), json!(["acme"]));
}

#[test]
fn an_org_that_is_sent_another_parent_or_id_is_refused_whole() {
    let server = Server::with_acme(&[]);
    server.add_org("rival", None);
    server.add_org("shop", Some("acme"));
    for (path, field, value) in [
        ("/v1/orgs/rival", "parent", json!("acme")),
        ("/v1/orgs/shop", "parent", json!("rival")),
        ("/v1/orgs/shop", "parent", Value::Null),
        ("/v1/org/acme/suborgs/shop", "parent", json!("rival")),
        ("/v1/orgs/shop", "id", json!("store")),
    ] {
        let org = server.get(path).ok()["org"].take();
        server.post(path, json!({field: value, "name": "Moved"})).refused(400, "invalid_value", field);
        assert_eq!(server.get(path).ok()["org"], org);
        assert_eq!(server.post(path, &org).ok()["org"], org);
    }
}

#[test]
fn lists_are_paged() {
    let server = Server::start(&[]);
    ["a", "b", "c"].iter().for_each(|id| server.add_org(id, None));
    let first = server.get("/v1/orgs?limit=2").ok();
    assert_eq!((each(&first["orgs"], "id"), &first["hasMore"]), (json!(["a", "b"]), &json!(true)));
    let last = server.get(&format!("/v1/orgs?limit=2&after={}", text(&first["next"]))).ok();
    assert_eq!(
        (each(&last["orgs"], "id"), &last["next"], &last["hasMore"]),
        (json!(["c"]), &Value::Null, &json!(false))
    );
    server.get("/v1/orgs?limit=1001").refused(400, "invalid_value", "limit");
    server.get("/v1/orgs?after=x").refused(400, "invalid_value", "after");
}

#[test]
fn a_parent_manages_its_suborgs_within_what_the_admin_allows() {
    let server = Server::with_acme(&["--max-suborgs", "2"]);
    let suborgs = "/v1/org/acme/suborgs";
    server.key(Some("acme"), &["manage"]).post(suborgs, json!({"id": "shop"})).refused(403, "forbidden", "");
    let partner = partner(&server);
    partner.post(suborgs, json!({"id": "shop", "domains": ["notexample.com"]})).refused(403, "forbidden", "domains");
    let shop = partner.post(suborgs, json!({"id": "shop", "domains": ["shop.example.com"], "eventTypes": ["*"]})).ok();
    assert_eq!(shop["org"]["parent"], "acme");
    partner.get("/v1/org/shop/events").ok();
    partner.post("/v1/org/acme/events", json!({"type": "test", "data": {}})).refused(403, "forbidden", "");
    server.post("/v1/org/shop/suborgs", json!({"id": "deeper"})).refused(400, "invalid_value", "parent");
    server.key(Some("shop"), &["read"]).get("/v1/org/acme/events").refused(404, "not_found", "");
    partner.get(&format!("{suborgs}/acme")).refused(404, "not_found", "");

    partner.post(suborgs, json!({"id": "second"})).ok();
    partner.post(suborgs, json!({"id": "third"})).refused(400, "limit_exceeded", "");
    partner.delete(&format!("{suborgs}/second"));
    partner.post(suborgs, json!({"id": "third"})).ok();
    assert_eq!(each(&partner.get(suborgs).ok()["orgs"], "id"), json!(["shop", "third"]));
}

#[test]
fn only_the_admin_lifts_a_status_that_the_admin_set() {
    let server = Server::with_acme(&[]);
    let partner = partner(&server);
    let shop = "/v1/org/acme/suborgs/shop";
    partner.post("/v1/org/acme/suborgs", json!({"id": "shop", "status": "suspended"})).ok();
    partner.post(shop, json!({"status": "active"})).ok();
    server.post("/v1/orgs/shop", json!({"status": "suspended"})).ok();
    partner.post(shop, json!({"status": "suspended", "name": "Shop"})).ok();
    partner.post(shop, json!({"status": "active"})).refused(403, "forbidden", "status");
    partner.send("DELETE", shop, &[], b"").refused(403, "forbidden", "status");
    server.post(shop, json!({"status": "active"})).ok();
    partner.delete(shop);
}

#[test]
fn a_dormant_parent_makes_its_suborgs_skip() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    server.post("/v1/orgs/acme", json!({"status": "dormant"})).ok();
    let answer = server.post("/v1/org/shop/events", json!({"type": "order.paid", "data": {}})).ok();
    assert_eq!(answer, json!({"result": "skipped", "id": null, "reason": "dormant"}));
    assert_eq!(server.installation.rows("events"), 0);
}

#[test]
fn a_suspended_org_is_locked_and_its_hooks_rest_but_its_parents_do_not() {
    let server = Server::with_acme(&[]);
    let own = Receiver::always(200);
    let parents = Receiver::always(200);
    server.add_org("shop", Some("acme"));
    let key = server.key(Some("shop"), &["read"]);
    server.hook_of("shop", json!({"destination": own.url}));
    let parent_hook = server.hook(&parents.url, json!({"includeSuborgs": true}));
    server.post("/v1/orgs/shop", json!({"status": "suspended"})).ok();

    let id = server.publish_to("shop", json!({}));
    key.get("/v1/org/shop/events").refused(403, "org_suspended", "");
    server.wait_for_delivery(&parent_hook, id, "succeeded", 1);
    assert_eq!(own.count(), 0);
    server.post("/v1/orgs/shop", json!({"status": "active"})).ok();
    assert_eq!(own.wait_for(1)[0].event_id(), id);
    assert_eq!(ids(&key.get("/v1/org/shop/events").ok()), [id]);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_deleted_org_is_gone_at_once_and_its_id_is_reserved() {
    let server = Server::with_acme(&["--purge-schedule", "* * * * * *"]);
    let partner = partner(&server);
    let receiver = Receiver::always(200);
    server.add_org("shop", Some("acme"));
    server.post("/v1/orgs", json!({"id": "rival", "allowSuborgs": true})).ok();
    let key = server.key(Some("shop"), &["read"]);
    let hook = server.hook_of("shop", json!({"destination": receiver.url}));
    let own = server.publish();
    let _ = server.wait_for_delivery(&hook, server.publish_to("shop", json!({})), "succeeded", 1);

    partner.delete("/v1/org/acme/suborgs/shop");
    key.get("/v1/org/shop/events").refused(401, "unauthorized", "");
    assert_eq!(ids(&partner.get("/v1/org/acme/events?includeSuborgs=true").ok()), [own]);
    server.key(Some("rival"), &["manage"]).post("/v1/org/rival/suborgs", json!({"id": "shop"})).refused(
        409,
        "already_exists",
        "id",
    );
    partner.post("/v1/org/acme/suborgs", json!({"id": "shop"})).ok();
    assert_eq!(partner.get("/v1/org/shop/events").ok()["events"], json!([]));
    assert_eq!(partner.get("/v1/org/shop/eventHooks").ok()["eventHooks"], json!([]));

    assert_eq!(server.post("/v1/orgs/acme", json!({"status": "deleted"})).ok()["org"]["status"], "deleted");
    server.get("/v1/orgs/shop").refused(404, "not_found", "");
    partner.get("/v1/org/acme/events").refused(401, "unauthorized", "");
    let left =
        || ["events", "deliveries", "hooks", "opt_ins", "orgs", "logs"].map(|table| server.installation.rows(table));
    wait_until("all but the rival to be purged", || left() == [0, 0, 0, 0, 1, 1]);
}

#[test]
fn keys_are_shown_once_and_revoked_at_once() {
    let server = Server::with_acme(&[]);
    let key = server.post("/v1/keys", json!({"name": "reader", "org": "acme", "scopes": ["read"]})).ok()["key"].take();
    let listed = server.get("/v1/keys").ok()["keys"].take();
    assert_eq!(merged(listed[0].clone(), json!({"token": key["token"]})), key);
    assert!(listed[0].get("token").is_none());

    let reader = server.with_token(text(&key["token"]));
    let mut stream = Stream::open(&reader, "/v1/org/acme/events/stream", "");
    let mut long_poll = Wire::open(&reader, "GET /v1/org/acme/events?wait=60", "");
    server.delete(&format!("/v1/keys/{}", text(&key["id"])));
    reader.get("/v1/org/acme/events").refused(401, "unauthorized", "");
    long_poll.reply().refused(401, "unauthorized", "");
    assert!(stream.ends());

    server.post("/v1/keys", json!({"org": "acme", "scopes": ["metrics"]})).refused(400, "invalid_value", "org");
    server.post("/v1/keys", json!({"scopes": ["root"]})).refused(400, "invalid_value", "scopes[0]");
    server.post("/v1/keys", json!({"org": "nobody", "scopes": ["read"]})).refused(400, "invalid_value", "org");
}

#[test]
fn new_api_credentials_replace_the_last_and_work_as_basic_authentication() {
    use base64::Engine;
    let server = Server::with_acme(&[]);
    let other = server.key(Some("acme"), &["read"]);
    let old = partner(&server);
    let new = partner(&server);
    old.get("/v1/org/acme/events").refused(401, "unauthorized", "");
    other.get("/v1/org/acme/events").ok();
    let basic = format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(format!("anybody:{}", new.token)));
    server.with_token("").send("GET", "/v1/org/acme/events", &[("Authorization", &basic)], b"").ok();
}

#[test]
fn a_deleted_suborgs_queued_events_are_not_pushed_to_its_parent() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|_| Answer::Hold);
    server.add_org("shop", Some("acme"));
    let ids = [(); 3].map(|()| server.publish_to("shop", json!({})));
    server.hook(&receiver.url, json!({"includeSuborgs": true, "maxConcurrency": 1, "startAfter": 0}));
    receiver.wait_for(1);
    server.delete("/v1/orgs/shop");
    let own = server.publish();
    receiver.release();
    receiver.wait_for(2);
    assert_eq!(receiver.event_ids(), [ids[0], own]);
}

#[test]
fn posting_a_suborg_back_does_not_make_its_status_the_admins() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    let parent = server.key(Some("acme"), &["manage"]);
    let set = |status| parent.post("/v1/org/acme/suborgs/shop", json!({"status": status}));
    server.post("/v1/orgs/shop", &set("dormant").ok()["org"]).ok();
    set("suspended").ok();
    server.post("/v1/orgs/shop", json!({"status": "suspended"})).ok();
    set("active").refused(403, "forbidden", "status");
}
