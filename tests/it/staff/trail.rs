//! The audit trail of all orgs.

use super::*;
use crate::cluster::nodes;

/// Every route that changes something, in an order in which they all work, with a body and its action in the trail.
const RECORDED: [(&str, &str, &str); 24] = [
    ("POST /v1/orgs", r#"{"id": "new"}"#, "org.created"),
    ("POST /v1/orgs/{id}", r#"{"name": "One"}"#, "org.updated"),
    ("POST /v1/org/{org}/suborgs/{id}", r#"{"name": "Two"}"#, "org.updated"),
    ("DELETE /v1/org/{org}/suborgs/{id}", "", "org.deleted"),
    ("POST /v1/org/{org}/suborgs", r#"{"id": "shop"}"#, "org.created"),
    ("DELETE /v1/orgs/{id}", "", "org.deleted"),
    ("POST /v1/keys", r#"{"scopes": ["read"]}"#, "key.created"),
    ("DELETE /v1/keys/{id}", "", "key.deleted"),
    ("POST /v1/org/{org}/consoleLinks", "{}", "console.link_created"),
    ("POST /v1/org/{org}/eventHooks", r#"{"hookType": "pull", "eventTypes": ["*"]}"#, "hook.created"),
    ("POST /v1/org/{org}/eventHooks/{id}", r#"{"headers": {"X-Key": "NotForStaff2"}}"#, "hook.updated"),
    ("GET /v1/org/{org}/eventHooks/{id}/secret", "", "hook.secret_read"),
    ("POST /v1/org/{org}/eventHooks/{id}/rotateSecret", "{}", "hook.secret_rotated"),
    ("POST /v1/org/{org}/eventHooks/{id}/replay", "{}", "hook.replayed"),
    ("POST /v1/org/{org}/eventHooks/{id}/send", r#"{"eventId": EVENT}"#, "delivery.sent"),
    ("POST /v1/org/{org}/deliveries/{id}/retry", "{}", "delivery.retried"),
    ("POST /v1/org/{org}/eventHooks/{id}/ack", r#"{"through": EVENT}"#, "hook.acknowledged"),
    ("DELETE /v1/org/{org}/eventHooks/{id}", "", "hook.deleted"),
    ("POST /v1/org/{org}/events/erase", r#"{"entityId": "NotForStaff"}"#, "events.erased"),
    ("POST /v1/org/{org}/eventTypes/{name}", r#"{"enabled": false}"#, "event_type.disabled"),
    ("POST /v1/eventTypes", r#"{"name": "new"}"#, "event_type.created"),
    ("POST /v1/eventTypes/{name}", r#"{"description": "New"}"#, "event_type.updated"),
    ("PUT /v1/eventTypes", r#"{"eventTypes": [{"name": "new", "description": "Put"}]}"#, "event_type.updated"),
    ("DELETE /v1/eventTypes/{name}", "", "event_type.deleted"),
];

/// Events are their own record, and so are leases. A ping and a preview change no setting.
const NOT_RECORDED: [&str; 6] = [
    "POST /v1/events",
    "POST /v1/org/{org}/events",
    "POST /v1/org/{org}/cloudEvents",
    "POST /v1/org/{org}/eventHooks/{id}/lease",
    "POST /v1/org/{org}/eventHooks/{id}/test",
    "POST /v1/org/{org}/eventHooks/{id}/preview",
];

#[test]
fn each_route_that_changes_something_is_in_the_trail_or_an_exception() {
    let company = Company::start();
    let server = &company.server;
    for (method, template) in company.routes().into_iter().filter(|(method, _)| method != "GET") {
        let route = format!("{method} {template}");
        assert!(NOT_RECORDED.contains(&&*route) || RECORDED.iter().any(|known| known.0 == route), "{route}");
    }

    let key = server.post("/v1/keys", json!({"name": "Pat", "scopes": ["admin"]})).ok()["key"].take();
    let spare = server.post("/v1/keys", json!({"scopes": ["read"]})).ok()["key"].take();
    let staff = server.with_token(text(&key["token"]));
    for (route, body, action) in RECORDED {
        let (method, template) = route.split_once(' ').unwrap();
        let path = company.path(&template.replace("/keys/{id}", &format!("/keys/{}", text(&spare["id"]))));
        let body = body.replace("EVENT", &company.event.to_string());
        let actions = recorded(server, || {
            let reply = staff.send(method, &path, &[], body.as_bytes());
            assert!(reply.status < 300, "{route}: {reply:?}");
        });
        assert!(!actions.is_empty() && actions.iter().all(|found| found == action), "{route}: {actions:?}");
    }
    ConsoleClient::with_token(server, &staff.token);
    staff.delete(&format!("/v1/keys/{}", text(&key["id"])));

    let own = entries(server, &format!("actor={}", text(&key["id"])));
    assert!(
        own.len() > RECORDED.len() && own.iter().all(|entry| entry["actor"] == json!({"id": key["id"], "name": "Pat"}))
    );
    assert_eq!(each(&json!(own[own.len() - 2..]), "action"), json!(["console.signed_in", "key.deleted"]));
    let update = own.iter().find(|entry| entry["action"] == "hook.updated").unwrap();
    assert_eq!(
        json!([update["org"], update["target"], update["fields"]]),
        json!(["acme", company.hook.id, ["headers"]])
    );
    let all = server.get("/v1/audit?limit=1000");
    company.assert_no_secret(&all, "the trail");
    assert!(!all.text.contains("hl_") && !all.text.contains("whsec_"));
}

#[test]
fn the_trail_pages_outlives_its_org_and_is_kept_for_400_days() {
    let server = Server::with_acme(&["--purge-schedule", "* * * * * *"]);
    let pull = server.hook_of("acme", json!({"hookType": "pull"}));
    let customer = server.key(Some("acme"), &["read"]);
    assert_eq!(recorded(&server, || drop(customer.act(&pull, "ack", json!({"through": 0})).ok())), [""; 0]);
    server.delete("/v1/orgs/acme");
    let of_acme = json!(entries(&server, "org=acme"));
    assert_eq!(each(&of_acme, "action"), json!(["org.created", "hook.created", "key.created", "org.deleted"]));
    assert_eq!(of_acme[0]["actor"], json!({"id": "admin", "name": null}));

    let all = entries(&server, "");
    let page = server.get(&format!("/v1/audit?limit=2&after={}", all[0]["id"])).ok();
    assert_eq!(page, json!({"entries": all[1..3], "next": all[2]["id"], "hasMore": true}));
    let last = &all[all.len() - 1];
    let end = server.get(&format!("/v1/audit?after={}", last["id"])).ok();
    assert_eq!(end, json!({"entries": [], "next": last["id"], "hasMore": false}));
    assert_eq!(server.get("/v1/audit?order=desc&limit=1").ok()["entries"][0], *last);
    let time = text(&all[3]["createdOn"]);
    let later = entries(&server, &format!("since={time}"));
    assert!(later.contains(&all[3]));
    assert_eq!([entries(&server, &format!("until={time}")), later].concat(), all);
    for name in ["org", "actor", "since", "after", "limit"] {
        server.get(&format!("/v1/audit?{name}=%00")).refused(400, "invalid_value", name);
    }
    assert_eq!(printed(&server, "audit --org acme --json").lines().count(), 4);

    let age = |entry: &Value, days: i64| {
        let earlier = format!("created_on - {}", days * 86_400_000);
        server
            .installation
            .execute(&format!("UPDATE audit_entries SET created_on = {earlier} WHERE id = {}", entry["id"]));
    };
    age(&all[1], 399);
    age(&all[0], 400);
    wait_until("the purge", || entries(&server, "").len() < all.len());
    assert_eq!(entries(&server, "")[0]["id"], all[1]["id"]);
}

#[test]
fn a_customer_who_floods_the_trail_leaves_a_gap_and_hides_nothing_else() {
    let server = Server::with_acme(&[]);
    let hook = server.hook_of("acme", json!({"hookType": "pull"}));
    let customer = server.key(Some("acme"), &["manage"]);
    let link = server.post("/v1/org/acme/consoleLinks", json!({})).ok();
    let portal = ConsoleClient::by_link(&server, text(&link["url"]));
    customer.change(&hook, json!({"name": "first"}));
    server.installation.execute("UPDATE audit_quotas SET used = 999 WHERE kind LIKE '%hook.updated'");
    let actions = recorded(&server, || {
        (0..4).for_each(|round| drop(customer.change(&hook, json!({"name": round.to_string()}))));
        assert_eq!(portal.post(&format!("/org/acme/hooks/{}/status", hook.id), "status=disabled").status, 303);
        server.change(&hook, json!({"name": "by the staff"}));
        customer.delete(&hook.path);
    });
    assert_eq!(actions, ["hook.updated", "audit.gap", "hook.updated", "hook.deleted"]);
    assert!(entries(&server, "org=acme").iter().any(|entry| entry["target"] == "hook.updated"));
}

#[test]
fn a_change_whose_entry_cannot_be_stored_is_not_made() {
    let server = Server::with_acme(&[]);
    server.installation.execute("ALTER TABLE audit_entries RENAME TO away");
    assert_eq!(server.post("/v1/orgs/acme", json!({"name": "Changed"})).status, 503);
    assert_eq!(server.post("/v1/org/acme/consoleLinks", json!({})).status, 503);
    server.installation.execute("ALTER TABLE away RENAME TO audit_entries");
    assert_eq!(
        (&server.get("/v1/orgs/acme").ok()["org"]["name"], server.installation.rows("passes")),
        (&Value::Null, 0)
    );
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_reader_who_follows_the_trail_misses_no_entry_of_any_node() {
    let nodes = nodes(&Installation::postgres(), 2, &[]);
    let mut followed = Vec::new();
    std::thread::scope(|scope| {
        let write = |node: &Server| {
            for round in 0..25 {
                node.post("/v1/org/acme/consoleLinks", json!({})).ok();
                node.post("/v1/orgs/acme", json!({"name": format!("{} {round}", node.url)})).ok();
            }
        };
        let writers: Vec<_> = nodes.iter().map(|node| scope.spawn(move || write(node))).collect();
        let mut after = json!(0);
        loop {
            let is_last_read = writers.iter().all(|writer| writer.is_finished());
            let mut page = nodes[0].get(&format!("/v1/audit?limit=1000&after={after}")).ok();
            followed.append(page["entries"].as_array_mut().unwrap());
            after = page["next"].take();
            if is_last_read {
                break;
            }
        }
    });
    assert!(followed.len() > 100 && followed == entries(&nodes[1], ""));
}
