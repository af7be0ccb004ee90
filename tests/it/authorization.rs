//! Every route in the OpenAPI document, tried by everybody who must not get in.

use crate::support::*;

const SCOPES: [&str; 4] = ["publish", "read", "manage", "erase"];

pub fn needed(method: &str, path: &str) -> &'static str {
    let within_org = path.strip_prefix("/v1/org/{org}/");
    match (method, within_org.map(|rest| rest.split('/').next().unwrap())) {
        _ if path == "/metrics" => "metrics",
        _ if path == "/v1/events" => "publish",
        _ if path == "/v1/apiVersions" => "any key",
        _ if !path.starts_with("/v1/") => "nothing",
        _ if path == "/v1/catalog/openapi.json" => "read",
        (_, None) => "admin",
        _ if path.ends_with("/erase") => "erase",
        ("POST", Some("events" | "cloudEvents")) => "publish",
        ("GET", Some("rejections")) => "publish",
        ("GET", Some("events" | "eventTypes" | "deliveries")) => "read",
        _ if path.ends_with("/undelivered") => "read",
        _ => "manage",
    }
}

#[test]
fn every_route_refuses_no_token_the_wrong_scope_and_another_account() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    server.add_org("rival", None);
    server.add_org("shop", Some("acme"));
    let hook = server.hook(&receiver.url, json!({}));
    let event = server.publish();
    let delivery = server.wait_for_delivery(&hook, event, "succeeded", 1);
    let rival = server.key(Some("rival"), &SCOPES);
    let suborg = server.key(Some("shop"), &SCOPES);
    let absent = rival.get("/v1/org/nobody/events").refused(404, "not_found", "");

    let mut tried = 0;
    for (template, item) in server.get("/openapi.json").ok()["paths"].as_object().unwrap() {
        let id = match template.split("/{id}").next().unwrap().rsplit('/').next().unwrap() {
            "events" => event.to_string(),
            "deliveries" => text(&delivery["id"]).into(),
            "orgs" | "suborgs" => "shop".into(),
            _ => hook.id.clone(),
        };
        let path = template.replace("{org}", "acme").replace("{name}", "order.paid").replace("{id}", &id);
        for method in item.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            println!("{method} {path}");
            let call = |api: &Api, path: &str| {
                api.send(&method, path, &[], br#"{"events":[{"org":"acme","type":"test","data":{}}]}"#)
            };
            let scope = needed(&method, template);
            if scope == "nothing" {
                assert_eq!(call(&server.with_token(""), &path).status, 200);
                continue;
            }
            for token in ["", "hl_wrong"] {
                call(&server.with_token(token), &format!("{path}?unknown=1")).refused(401, "unauthorized", "");
            }
            if scope == "any key" {
                assert_eq!(call(&suborg, &path).status, 200);
                continue;
            }
            let others: Vec<_> = SCOPES.into_iter().filter(|other| *other != scope).collect();
            for org in [Some("acme"), None] {
                call(&server.key(org, &others), &path).refused(403, "forbidden", "");
            }
            for stranger in [&rival, &suborg] {
                match scope {
                    "admin" | "metrics" => drop(call(stranger, &path).refused(403, "forbidden", "")),
                    "read" if !template.contains("{org}") => drop(call(stranger, &path).ok()),
                    _ if path == "/v1/events" => drop(call(stranger, &path).refused(404, "not_found", "events[0].org")),
                    _ => assert_eq!(call(stranger, &path).refused(404, "not_found", ""), absent),
                }
            }
            if template.contains("{org}") && template.contains("{id}") {
                let own_path = path.replace("/acme/", "/rival/");
                rival.send(&method, &own_path, &[], b"{}").refused(404, "not_found", "");
            }
            call(&server, &format!("{path}?unknown=1")).refused(400, "unknown_parameter", "unknown");
            tried += 1;
        }
    }
    assert!(tried >= 45, "{tried}");
    assert_eq!((receiver.count(), server.installation.rows("events")), (1, 1));
}

#[test]
fn the_frameworks_own_errors_have_the_usual_shape() {
    let server = Server::start(&[]);
    server.get("/v2/things").refused(404, "not_found", "");
    let reply = server.send("PUT", "/v1/orgs", &[], b"");
    reply.refused(405, "method_not_allowed", "");
    assert_eq!(reply.header("allow"), "GET, POST");
}
