//! What each of the staff's scopes allows in the API, and keys that expire.

use chrono::{TimeDelta, Utc};

use super::*;
use crate::{authorization::needed, cluster::nodes};

fn allows(scope: &str, method: &str, template: &str) -> bool {
    let is_under = |paths: &[&str]| paths.iter().any(|path| template.starts_with(path));
    match scope {
        _ if ["nothing", "any key"].contains(&needed(method, template)) => true,
        "inspect" => method == "GET" && !template.ends_with("/secret"),
        "orgs" => is_under(&["/v1/orgs", "/v1/keys"]),
        "types" => is_under(&["/v1/eventTypes", "/v1/catalog"]),
        _ => scope == "admin",
    }
}

/// A request that changes nothing even if it is let in, and that ends.
fn probe(company: &Company, api: &Api, method: &str, template: &str) -> Reply {
    let path = match method {
        "DELETE" => company.path(&template.replace("{id}", "absent").replace("{name}", "absent")),
        _ => company.path(template).replace("/stream", "/stream?after=no"),
    };
    api.send(method, &path, &[], br#"{"events": 1}"#)
}

#[test]
fn each_scope_opens_its_own_routes_and_no_other() {
    let company = Company::start();
    let server = &company.server;
    let keys = [&["inspect"][..], &["orgs"], &["types"], &["admin"], &["inspect", "orgs", "types"]]
        .map(|scopes| (scopes, server.key(None, scopes)));
    let hook_before = server.show(&company.hook);
    let actions = recorded(server, || {
        for (method, template) in company.routes() {
            for (scopes, key) in &keys {
                let place = format!("{scopes:?} {method} {template}");
                let reply = probe(&company, key, &method, &template);
                let expected: &[u16] = match method.as_str() {
                    _ if !scopes.iter().any(|scope| allows(scope, &method, &template)) => &[403],
                    "GET" if !template.ends_with("/stream") => &[200],
                    _ => &[400, 404],
                };
                assert!(expected.contains(&reply.status), "{place}: {reply:?}");
                if *scopes != ["admin"] {
                    company.assert_no_secret(&reply, &place);
                }
            }
        }
    });
    assert_eq!((actions, server.show(&company.hook)), (vec!["hook.secret_read".to_owned()], hook_before));
}

#[test]
fn inspect_with_an_org_sees_only_that_org_and_acknowledges_nothing() {
    let company = Company::start();
    let server = &company.server;
    let own = server.key(Some("acme"), &["inspect"]);
    let rival = server.key(Some("rival"), &["inspect"]);
    for (method, template) in company.routes() {
        let place = format!("{method} {template}");
        let reply = probe(&company, &own, &method, &template);
        company.assert_no_secret(&reply, &place);
        let is_about_acme = template.contains("{org}") || template == "/v1/orgs/{id}";
        let is_about_caller = ["/v1/usage", "/v1/catalog/openapi.json"].contains(&template.as_str())
            || ["nothing", "any key"].contains(&needed(&method, &template));
        let is_allowed = allows("inspect", &method, &template) && (is_about_acme || is_about_caller);
        assert_eq!(reply.status != 403, is_allowed, "{place}: {reply:?}");
        if is_about_acme {
            assert!([403, 404].contains(&probe(&company, &rival, &method, &template).status), "{place}");
        }
    }
    assert_eq!(each(&own.get("/v1/usage").ok()["usage"], "org"), json!(["acme"]));
    assert_eq!(rival.get("/v1/usage").ok()["usage"], json!([]));
    rival.get("/v1/usage?org=acme").refused(404, "not_found", "");
    server.key(Some("shop"), &["inspect"]).get("/v1/usage").refused(403, "forbidden", "");

    let pull = server.hook_of("acme", json!({"hookType": "pull", "startAfter": 0}));
    for inspector in [own, server.key(None, &["inspect"])] {
        inspector.act(&pull, "ack", json!({"through": company.event})).refused(403, "forbidden", "");
        inspector.act(&pull, "lease", json!({})).refused(403, "forbidden", "");
        assert_eq!(inspector.undelivered(&pull), [company.event]);
    }
}

#[test]
fn no_key_makes_a_stronger_one() {
    let server = Server::with_acme(&[]);
    let admin = server.post("/v1/keys", json!({"scopes": ["admin"]})).ok()["key"].take();
    let sign_up = server.key(None, &["orgs"]);
    for scope in ["publish", "read", "manage", "erase", "inspect"] {
        sign_up.post("/v1/keys", json!({"scopes": [scope]})).refused(403, "forbidden", "");
        let customer = sign_up.key(Some("acme"), &[scope]);
        customer.post("/v1/keys", json!({"org": "acme", "scopes": [scope]})).refused(403, "forbidden", "");
    }
    for scope in ["metrics", "orgs", "types", "admin"] {
        for org in [None, Some("acme")] {
            sign_up.post("/v1/keys", json!({"org": org, "scopes": ["read", scope]})).refused(403, "forbidden", "");
        }
        server.post("/v1/keys", json!({"org": "acme", "scopes": [scope]})).refused(400, "invalid_value", "org");
    }
    assert_eq!(each(&sign_up.get("/v1/keys").ok()["keys"], "org"), json!(vec!["acme"; 5]));
    let admins_path = format!("/v1/keys/{}", text(&admin["id"]));
    sign_up.send("DELETE", &admins_path, &[], b"").refused(403, "forbidden", "");

    // An admin key replaces itself. Its link was never more than a customer's, and ends with it.
    let admin = server.with_token(text(&admin["token"]));
    let link = admin.post("/v1/org/acme/consoleLinks", json!({})).ok();
    let customer = ConsoleClient::by_link(&server, text(&link["url"]));
    let mut same_cookie = customer.clone();
    same_cookie.root = "/console".into();
    let statuses = ["/org/acme/hooks", "/keys", "/audit", "/usage"].map(|path| same_cookie.get(path).status);
    assert_eq!(statuses, [200, 403, 403, 403]);
    let successor = admin.key(None, &["admin"]);
    admin.delete(&admins_path);
    admin.get("/v1/keys").refused(401, "unauthorized", "");
    successor.get("/v1/keys").ok();
    assert_eq!(customer.get("/org/acme/hooks").status, 403);
}

fn assert_key_ends_on(nodes: &[Server]) {
    let first = &nodes[0];
    let past = json!({"scopes": ["read"], "expiresOn": "2020-01-01"});
    first.post("/v1/keys", past).refused(400, "invalid_value", "expiresOn");
    let pull = first.hook_of("acme", json!({"hookType": "pull"}));
    let end = Utc::now() + TimeDelta::seconds(4);
    let key = first.post("/v1/keys", json!({"scopes": ["admin"], "expiresOn": end.to_rfc3339()})).ok()["key"].take();
    let token = text(&key["token"]);
    let open = |node: &Server| {
        let api = node.with_token(token);
        let link = api.post("/v1/org/acme/consoleLinks", json!({})).ok();
        let sessions = [ConsoleClient::with_token(node, token), ConsoleClient::by_link(node, text(&link["url"]))];
        (Stream::open(&api, "/v1/org/acme/events/stream", ""), sessions, api)
    };
    let mut opened: Vec<_> = nodes.iter().map(open).collect();
    first.with_token(token).act(&pull, "lease", json!({"wait": 50})).refused(401, "unauthorized", "");
    assert!(Utc::now() >= end - TimeDelta::milliseconds(100));
    for (stream, [signed_in, linked], api) in &mut opened {
        assert!(stream.ends());
        api.get("/v1/orgs").refused(401, "unauthorized", "");
        assert!(signed_in.is_signed_out());
        assert_eq!(linked.get("/org/acme/hooks").status, 403);
    }
    assert_eq!(first.get("/v1/keys").ok()["keys"][0]["expiresOn"], key["expiresOn"]);
}

#[test]
fn an_expired_key_stops_with_its_sessions_and_open_requests() {
    let server = Server::with_acme(&[]);
    assert_key_ends_on(std::slice::from_ref(&server));
    let made: Value =
        serde_json::from_str(&printed(&server, "keys create --scope inspect --expires-on 90d --json")).unwrap();
    assert_eq!((millis(&made["expiresOn"]) - millis(&made["createdOn"]) + 3_600_000) / 86_400_000, 90);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn an_expired_key_stops_on_every_node() {
    assert_key_ends_on(&nodes(&Installation::postgres(), 2, &[]));
}
