//! Svix's API. `tests/outside/svix.test.mjs` drives it with Svix's own SDKs.

mod authorization;
mod endpoints;
mod import;
mod input;
mod lists;
mod messages;
mod order;
mod portal;
mod staff;

use crate::support::*;

const SECRET: &str = "whsec_dGhlIHNlY3JldCB0aGF0IGEgcmVjZWl2ZXIgaG9sZHM=";

/// A server with the type `order.paid` and the application `shop`.
fn server_with_shop() -> Server {
    let server = Server::start(&["--svix-api"]);
    expect(&server, 201, "POST event-type", json!({"name": "order.paid", "description": ""}));
    expect(&server, 201, "POST app", json!({"name": "Shop", "uid": "shop"}));
    server
}

/// `line` is a method and a path below `/api/v1/`.
#[track_caller]
fn call(api: &Api, line: &str, headers: &[(&str, &str)], body: &Value) -> (u16, Value) {
    let (method, path) = line.split_once(' ').unwrap();
    let reply = api.send(method, &format!("/api/v1/{path}"), headers, body.to_string().as_bytes());
    (reply.status, serde_json::from_str(&reply.text).unwrap_or_default())
}

#[track_caller]
fn expect(api: &Api, status: u16, line: &str, body: Value) -> Value {
    let (actual, answer) = call(api, line, &[], &body);
    assert_eq!(actual, status, "{line}: {answer}");
    answer
}

#[track_caller]
fn get(api: &Api, path: &str) -> Value {
    expect(api, 200, &format!("GET {path}"), Value::Null)
}

/// Adds an endpoint to `shop`, and returns its path.
#[track_caller]
fn add_endpoint(api: &Api, receiver: &Receiver, fields: Value) -> String {
    let endpoint = expect(api, 201, "POST app/shop/endpoint", merged(json!({"url": receiver.url}), fields));
    format!("app/shop/endpoint/{}", text(&endpoint["id"]))
}

/// Sends `shop` a message, and returns its id.
#[track_caller]
fn send(api: &Api, fields: Value) -> String {
    let message = merged(json!({"eventType": "order.paid", "payload": {}}), fields);
    text(&expect(api, 202, "POST app/shop/msg", message)["id"]).into()
}

/// Waits until a list has this many items, and returns them.
#[track_caller]
fn wait_for_items(api: &Api, path: &str, count: usize) -> Vec<Value> {
    wait_for(&format!("{count} items in {path}"), || Some(all_items(api, path)).filter(|items| items.len() == count))
}

/// Follows the iterator to the end. `path` has a query string.
#[track_caller]
fn all_items(api: &Api, path: &str) -> Vec<Value> {
    let mut items = Vec::new();
    let mut page = get(api, path);
    loop {
        items.extend(page["data"].as_array().unwrap().iter().cloned());
        if page["done"] == true {
            return items;
        }
        page = get(api, &format!("{path}&iterator={}", text(&page["iterator"])));
    }
}

/// Sends the same request eight times at once.
fn at_once(api: &Api, line: &str, key: Option<&str>, body: Value) -> Vec<(u16, Value)> {
    let headers = Vec::from_iter(key.map(|key| ("Idempotency-Key", key)));
    std::thread::scope(|scope| {
        let threads = [(); 8].map(|()| scope.spawn(|| call(api, line, &headers, &body)));
        threads.map(|thread| thread.join().unwrap()).into()
    })
}

fn received_ids(receiver: &Receiver, count: usize) -> Vec<String> {
    let mut ids: Vec<String> =
        receiver.wait_for(count).iter().map(|request| request.header("svix-id").into()).collect();
    ids.sort();
    ids
}

/// The hook behind an endpoint of `shop`, which must be its only one.
fn only_hook(api: &Api) -> Hook {
    let org = text(&get(api, "app/shop")["id"]).to_owned();
    let id = text(&api.get(&format!("/v1/org/{org}/eventHooks")).ok()["eventHooks"][0]["id"]).to_owned();
    Hook { path: format!("/v1/org/{org}/eventHooks/{id}"), org, id, secret: SECRET.into() }
}

#[test]
fn without_the_flag_there_is_no_such_api() {
    let server = Server::start(&[]);
    assert!(server.get("/api/v1/app").refused(404, "not_found", "").contains("--svix-api"));
    assert!(!server.log().to_lowercase().contains("svix"));
}

#[test]
fn what_is_made_through_it_is_seen_pulled_and_changed_through_our_api() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    expect(&server, 200, "PATCH app/shop", json!({"metadata": {"plan": "größer"}}));
    let endpoint = add_endpoint(&server, &receiver, json!({"uid": "main", "channels": ["eu"], "metadata": {"a": "b"}}));
    send(&server, json!({"eventId": "1234", "channels": ["eu"], "payload": {"total": 42}}));

    let hook = only_hook(&server);
    let org = server.get(&format!("/v1/orgs/{}", hook.org)).ok()["org"].take();
    assert_eq!((&org["uid"], &org["metadata"]), (&json!("shop"), &json!({"plan": "größer"})));
    server.post(&format!("/v1/orgs/{}", hook.org), org).ok();
    let event = &server.get(&format!("/v1/org/{}/events?entityId=1234", hook.org)).ok()["events"][0];
    assert_eq!((&event["channels"], &event["data"]), (&json!(["eu"]), &json!({"total": 42})));
    server.wait_for_delivery(&hook, 1, "succeeded", 1);

    let shown = server.show(&hook);
    assert_eq!(json!([shown["profile"], shown["timeoutSeconds"], shown["uid"]]), json!(["svix", 30, "main"]));
    server.change(&hook, merged(shown, json!({"name": "Renamed", "filter": {"/channels": ["us"]}})));
    let changed = get(&server, &endpoint);
    assert_eq!(
        json!([changed["description"], changed["channels"], changed["uid"]]),
        json!(["Renamed", ["us"], "main"])
    );
    assert_eq!(changed["metadata"], json!({"a": "b"}));
}

#[test]
fn an_org_and_a_hook_that_were_made_otherwise_keep_their_ways() {
    let server = Server::with_acme(&["--svix-api"]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"profile": "svix"}));
    let id = text(&get(&server, "app/acme/endpoint")["data"][0]["id"]).to_owned();
    expect(&server, 200, &format!("PATCH app/acme/endpoint/{id}"), json!({"uid": "main"}));
    expect(&server, 200, "PATCH app/acme", json!({"uid": "second-name"}));
    expect(&server, 202, "POST app/second-name/msg", json!({"eventType": "order.other", "payload": {}}));

    let delivery = server.wait_for_delivery(&hook, 1, "succeeded", 1);
    assert_eq!(receiver.requests()[0].header("svix-id"), delivery["id"]);
    server.post("/v1/eventTypes", json!({"name": "not.enabled"})).ok();
    assert_eq!(
        server.post("/v1/org/acme/events", json!({"type": "not.enabled", "data": {}})).ok()["result"],
        "skipped"
    );
    server.post("/v1/orgs", json!({"id": "second-name"})).refused(409, "already_exists", "id");
    expect(&server, 409, "POST app", json!({"name": "Other", "uid": "acme"}));
}
