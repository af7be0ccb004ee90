//! Every route, tried by everybody who must not get in.

use super::*;
use crate::documents::project_file;

/// Each route with who may call it: the holder of a scope, only the admin, or anybody with a token.
pub const ROUTES: [(&str, &str, &str); 44] = [
    ("GET", "app", "admin"),
    ("POST", "app", "admin"),
    ("GET", "app/{app}", "read"),
    ("PUT", "app/{app}", "admin"),
    ("PATCH", "app/{app}", "admin"),
    ("GET", "app/{app}/msg", "read"),
    ("POST", "app/{app}/msg", "publish"),
    ("GET", "app/{app}/msg/{msg}", "read"),
    ("GET", "app/{app}/msg/{msg}/attempt/{attempt}", "read"),
    ("GET", "app/{app}/msg/{msg}/attempt", "read"),
    ("GET", "app/{app}/msg/{msg}/endpoint/{endpoint}/attempt", "read"),
    ("GET", "app/{app}/msg/{msg}/endpoint", "manage"),
    ("POST", "app/{app}/msg/{msg}/endpoint/{endpoint}/resend", "manage"),
    ("GET", "app/{app}/attempt/endpoint/{endpoint}", "read"),
    ("GET", "app/{app}/attempt/msg/{msg}", "read"),
    ("GET", "app/{app}/endpoint", "manage"),
    ("POST", "app/{app}/endpoint", "manage"),
    ("GET", "app/{app}/endpoint/{endpoint}", "manage"),
    ("PUT", "app/{app}/endpoint/{endpoint}", "manage"),
    ("PATCH", "app/{app}/endpoint/{endpoint}", "manage"),
    ("GET", "app/{app}/endpoint/{endpoint}/headers", "manage"),
    ("PUT", "app/{app}/endpoint/{endpoint}/headers", "manage"),
    ("PATCH", "app/{app}/endpoint/{endpoint}/headers", "manage"),
    ("GET", "app/{app}/endpoint/{endpoint}/msg", "read"),
    ("POST", "app/{app}/endpoint/{endpoint}/recover", "manage"),
    ("GET", "app/{app}/endpoint/{endpoint}/secret", "manage"),
    ("POST", "app/{app}/endpoint/{endpoint}/secret/rotate", "manage"),
    ("POST", "app/{app}/endpoint/{endpoint}/send-example", "manage"),
    ("GET", "app/{app}/endpoint/{endpoint}/stats", "read"),
    ("POST", "auth/app-portal-access/{app}", "admin"),
    ("POST", "auth/dashboard-access/{app}", "admin"),
    ("GET", "event-type", "anybody"),
    ("POST", "event-type", "admin"),
    ("GET", "event-type/{name}", "anybody"),
    ("PUT", "event-type/{name}", "admin"),
    ("PATCH", "event-type/{name}", "admin"),
    ("PUT", "import/app/{app}", "admin"),
    ("PUT", "import/app/{app}/endpoint/{endpoint}", "admin"),
    ("DELETE", "app/{app}/msg/{msg}/attempt/{attempt}/content", "erase"),
    ("DELETE", "app/{app}/msg/{msg}/content", "erase"),
    ("DELETE", "app/{app}/endpoint/{endpoint}", "manage"),
    ("DELETE", "event-type/{name}", "admin"),
    ("DELETE", "app/{app}", "admin"),
    ("POST", "auth/logout", "portal"),
];

/// Gives `shop` an endpoint, a message and an attempt, and returns what fills a route's parameters with their ids.
pub fn fill_shop(server: &Server, receiver: &Receiver) -> impl Fn(&str) -> String + use<> {
    let endpoint = add_endpoint(server, receiver, json!({})).rsplit('/').next().unwrap().to_owned();
    let message = send(server, json!({}));
    let attempt = wait_for_items(server, &format!("app/shop/attempt/msg/{message}?"), 1).remove(0);
    move |template| {
        let path = template.replace("{app}", "shop").replace("{endpoint}", &endpoint).replace("{msg}", &message);
        path.replace("{attempt}", text(&attempt["id"])).replace("{name}", "order.paid")
    }
}

fn portal_token(server: &Server, application: &str, options: Value) -> Api {
    server
        .with_token(text(&expect(server, 200, &format!("POST auth/app-portal-access/{application}"), options)["token"]))
}

#[test]
fn the_table_here_has_every_route() {
    let source = project_file("src/svix/routes.rs");
    let handlers = ["GET ", "POST ", "PUT ", "PATCH ", "DELETE "].map(|method| {
        source.split(method).skip(1).filter(|rest| rest.split([' ', ',', '\n']).next().unwrap().contains("::")).count()
    });
    assert_eq!(handlers.iter().sum::<usize>(), ROUTES.len());
}

#[test]
fn every_route_refuses_no_token_the_wrong_scope_and_another_application() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    let path_of = fill_shop(&server, &receiver);
    let shop = get(&server, "app/shop");
    let rival_id = text(&expect(&server, 201, "POST app", json!({"name": "Rival", "uid": "rival"}))["id"]).to_owned();
    let scopes = ["publish", "read", "manage", "erase"];
    let rivals = [server.key(Some(&rival_id), &scopes), portal_token(&server, "rival", json!({}))];
    let absent = expect(&rivals[0], 404, "GET app/nobody", Value::Null);
    let customer = portal_token(&server, "shop", json!({}));
    let reader = portal_token(&server, "shop", json!({"readOnly": true}));

    for (method, template, needed) in ROUTES {
        let line = format!("{method} {}", path_of(template));
        let body = json!({"eventType": "a", "payload": {}});
        let refuses = |api: &Api, status: u16| expect(api, status, &line, body.clone());
        for token in ["", "wrong"] {
            assert_eq!(refuses(&server.with_token(token), 401)["code"], "authentication_failed");
        }
        match needed {
            "anybody" => continue,
            "portal" => drop(refuses(&server, 403)),
            "admin" => rivals.iter().chain([&customer]).for_each(|api| drop(refuses(api, 403))),
            _ => {
                rivals.iter().for_each(|rival| assert_eq!(refuses(rival, 404), absent, "{line}"));
                let others: Vec<_> = scopes.into_iter().filter(|scope| *scope != needed).collect();
                refuses(&server.key(Some(text(&shop["id"])), &others), 403);
            }
        }
        if ["publish", "erase"].contains(&needed) {
            refuses(&customer, 403);
        }
        if needed != "portal" && (method != "GET" || template.ends_with("/secret")) {
            refuses(&reader, 403);
        }
        // Another application's ids must not be found under one's own either. A PUT would create the endpoint.
        if template.matches('{').count() > 1 && needed != "admin" && method != "PUT" {
            expect(&rivals[0], 404, &line.replace("/shop/", "/rival/"), json!({"headers": {}}));
        }
    }
    assert_eq!((receiver.count(), server.installation.rows("events"), get(&server, "app/shop")), (1, 1, shop));
}

#[test]
fn the_portals_token_expires_can_be_logged_out_and_works_nowhere_else() {
    let server = server_with_shop();
    let receiver = Receiver::new(|_| Answer::with(200, "", "private"));
    let path_of = fill_shop(&server, &receiver);
    let reader = portal_token(&server, "shop", json!({"capabilities": ["ViewBase"]}));
    for path in ["app/shop/endpoint", "app/shop/attempt/msg/{msg}", "app/shop/msg/{msg}/endpoint"] {
        let list = get(&reader, &path_of(path)).to_string();
        assert!(list.contains("ep_") && !list.contains("/hook") && !list.contains("private"), "{list}");
    }

    let access = expect(&server, 200, "POST auth/app-portal-access/shop", json!({}));
    let customer = server.with_token(text(&access["token"]));
    let org = text(&get(&customer, "app/shop")["id"]).to_owned();
    customer.get(&format!("/v1/org/{org}/events")).refused(401, "unauthorized", "");
    let link_secret = text(&access["url"]).rsplit('/').next().unwrap();
    expect(&server.with_token(link_secret), 401, "GET app/shop", Value::Null);
    expect(&customer, 204, "POST auth/logout", Value::Null);
    expect(&customer, 401, "GET app/shop", Value::Null);

    let brief = portal_token(&server, "shop", json!({"expiry": 1}));
    wait_until("the token to expire", || call(&brief, "GET app/shop", &[], &Value::Null).0 == 401);
    let former = portal_token(&server, "shop", json!({}));
    expect(&server, 204, "DELETE app/shop", Value::Null);
    expect(&server, 201, "POST app", json!({"name": "Another", "uid": "shop"}));
    expect(&former, 401, "GET app/shop", Value::Null);
}

#[test]
fn a_customers_suborg_cannot_take_an_applications_address() {
    let server = Server::start(&["--svix-api"]);
    server.post("/v1/orgs", json!({"id": "reseller", "allowSuborgs": true})).ok();
    let reseller = server.key(Some("reseller"), &["manage", "read"]);
    reseller.post("/v1/org/reseller/suborgs", json!({"id": "shop"})).ok();
    reseller.get("/v1/org/shop/events").ok();
    expect(&server, 404, "POST app/shop/msg", json!({"eventType": "a", "payload": {}}));
    expect(&server, 201, "POST app?get_if_exists=true", json!({"name": "Shop", "uid": "shop"}));
    send(&server, json!({}));
    assert_eq!(reseller.all_ids("/v1/org/reseller/events?includeSuborgs=true"), [0; 0]);
}
