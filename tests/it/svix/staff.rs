//! The staff's scopes and the audit trail, on every route.

use super::{
    authorization::{ROUTES, fill_shop},
    *,
};
use crate::staff::recorded;

fn allows(scope: &str, method: &str, template: &str, needed: &str) -> bool {
    match scope {
        _ if needed == "anybody" => true,
        "inspect" => method == "GET" && !template.ends_with("/secret"),
        "orgs" => ["app", "app/{app}", "import/app/{app}"].contains(&template),
        _ => template.starts_with("event-type"),
    }
}

#[test]
fn each_of_the_staffs_scopes_opens_its_own_routes_and_no_other() {
    let server = server_with_shop();
    let receiver = Receiver::new(|_| Answer::with(200, "", "private"));
    let path_of = fill_shop(&server, &receiver);
    for scopes in [&["inspect"][..], &["orgs"], &["types"], &["inspect", "orgs", "types"]] {
        let key = server.key(None, scopes);
        for (method, template, needed) in ROUTES {
            let is_allowed = scopes.iter().any(|scope| allows(scope, method, template, needed));
            let template = if is_allowed && method == "DELETE" {
                &template.replace('{', "absent-").replace('}', "")
            } else {
                template
            };
            let line = format!("{method} {}", path_of(template));
            let (status, answer) = call(&key, &line, &[], &json!([]));
            assert!(status < 500 && (status != 403) == is_allowed, "{scopes:?} {line}: {answer}");
            assert!(method != "GET" || !is_allowed || status == 200, "{scopes:?} {line}: {answer}");
            assert!(!answer.to_string().contains("/hook") && !answer.to_string().contains("private"), "{answer}");
        }
    }
}

#[test]
fn a_portals_token_ends_with_the_admin_key_that_made_it() {
    let server = server_with_shop();
    let key = server.post("/v1/keys", json!({"scopes": ["admin"]})).ok()["key"].take();
    let access = expect(&server.with_token(text(&key["token"])), 200, "POST auth/app-portal-access/shop", json!({}));
    let customer = server.with_token(text(&access["token"]));
    get(&customer, "app/shop");
    expect(&customer, 403, "GET app", Value::Null);
    server.delete(&format!("/v1/keys/{}", text(&key["id"])));
    expect(&customer, 401, "GET app/shop", Value::Null);
}

#[test]
fn each_route_that_changes_something_is_in_the_trail_or_an_exception() {
    const NOT_RECORDED: [&str; 3] = ["app/{app}/msg", "app/{app}/endpoint/{endpoint}/send-example", "auth/logout"];
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    let path_of = fill_shop(&server, &receiver);
    let changing = ROUTES.iter().filter(|(method, template, _)| *method != "GET" && !NOT_RECORDED.contains(template));
    for (round, (method, template, _)) in changing.enumerate() {
        let new = format!("new{round}");
        let fields = json!({"name": new, "description": new, "url": receiver.url, "headers": {"X-Key": new}});
        let mut line = format!("{method} {}", path_of(template));
        let body = match *template {
            "app/{app}" => merged(fields, json!({"uid": "shop"})),
            "import/app/{app}" => {
                line = "PUT import/app/imported".into();
                json!({"application": fields})
            }
            "import/app/{app}/endpoint/{endpoint}" => {
                json!({"endpoint": fields, "key": SECRET, "headers": {}, "sensitive": [], "hosted": [], "source": "old"})
            }
            _ => merged(fields, json!({"since": chrono::Utc::now().to_rfc3339()})),
        };
        let actions = recorded(&server, || {
            let (status, answer) = call(&server, &line, &[], &body);
            assert!(status < 300, "{line}: {answer}");
        });
        assert!(!actions.is_empty(), "{line}");
    }
}
