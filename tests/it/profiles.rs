//! Methods, statuses and chat, as a receiver sees them.

use std::time::Duration;

use crate::{network::outcome, support::*};

const HOOKS: &str = "/v1/org/acme/eventHooks";

#[test]
fn the_method_and_what_counts_as_success_can_be_chosen() {
    let server = Server::with_acme(&[]);
    let elsewhere = Receiver::always(200);
    let location = format!("Location: {}\r\n", elsewhere.url);
    let receiver = Receiver::new(move |_| Answer::with(302, &location, ""));
    assert_eq!(outcome(&server, &receiver.url, json!({"method": "PATCH", "successOn": ["2xx", 302]})), "");
    assert_eq!((receiver.requests()[0].method.as_str(), elsewhere.count()), ("PATCH", 0));
    assert!(outcome(&server, &elsewhere.url, json!({"successOn": [202]})).contains("`successOn` does not list it"));

    for (settings, param) in [
        (json!({"method": "GET"}), "method"),
        (json!({"successOn": []}), "successOn"),
        (json!({"successOn": ["1xx"]}), "successOn"),
        (json!({"contentType": "text/html"}), "contentType"),
        (json!({"body": "slack"}), "body"),
        (json!({"profile": "slack", "body": "data"}), "body"),
        (json!({"profile": "teams", "contentType": "form"}), "contentType"),
        (json!({"profile": "discord", "signing": "hmac"}), "signing"),
    ] {
        let hook = merged(json!({"destination": receiver.url, "eventTypes": ["*"]}), settings);
        server.post(HOOKS, hook).refused(400, "invalid_value", param);
    }
}

#[test]
fn a_chat_hook_is_unsigned_keeps_its_services_pace_and_fails_on_404() {
    let server = Server::with_acme(&[]);
    let [slack, discord, teams] = ["slack", "discord", "teams"].map(|profile| {
        let receiver = Receiver::always(200);
        let limit = (profile != "slack").then_some(1000);
        (
            server.hook(&format!("{}?thread_id=1", receiver.url), json!({"profile": profile, "rateLimit": limit})),
            receiver,
        )
    });
    (0..2).for_each(|_| _ = server.publish_to("acme", json!({"data": {"note": "<!channel>"}})));
    let posted = slack.1.wait_for(2);
    assert_eq!(posted[0].json(), json!({"text": "*order.paid*\n```\nnote: &lt;!channel&gt;\n```"}));
    assert!(posted[0].header("webhook-signature").is_empty());
    let started =
        [1, 2].map(|id| millis(&server.wait_for_delivery(&slack.0, id, "succeeded", 1)["attempts"][0]["attemptedOn"]));
    assert!(Duration::from_millis(started[0].abs_diff(started[1])) > Duration::from_millis(950), "{started:?}");
    assert_eq!(discord.1.wait_for(2)[0].target, "/hook?thread_id=1&wait=true&with_components=true");
    assert_eq!(teams.1.wait_for(2)[0].json()["attachments"][0]["content"]["type"], "AdaptiveCard");

    teams.1.answer(|_| 404);
    server.publish();
    server.wait_for_hook(&teams.0, |hook| hook["status"] == "failed");
}

#[test]
fn a_chat_url_is_never_shown_and_is_kept_when_posted_back() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(404);
    let masked = format!("http://{}/***", receiver.address);
    let hook = server.hook(&format!("{}/first", receiver.url), json!({}));
    assert_eq!(server.change(&hook, json!({"profile": "slack"}))["destination"], masked);
    let target = || {
        server.act(&hook, "test", json!({})).ok()["response"]
            .is_object()
            .then(|| receiver.requests().pop().unwrap().target)
    };
    assert_eq!(server.change(&hook, server.show(&hook))["destination"], masked);
    assert_eq!(target().unwrap(), "/hook/first");
    server.post(&hook.path, json!({"destination": "http://127.0.0.1:1/***"})).refused(
        400,
        "invalid_value",
        "destination",
    );

    server.publish();
    server.wait_for_hook(&hook, |hook| hook["status"] == "failed");
    let moved = server.change(&hook, json!({"destination": format!("{}/second", receiver.url)}));
    assert_eq!((text(&moved["destination"]), &moved["health"]["lastError"]), (masked.as_str(), &Value::Null));
    assert_eq!(server.change(&hook, json!({"profile": "standard"}))["destination"], masked);
    assert_eq!(target().unwrap(), "/hook/second");
    assert_eq!(server.change(&hook, json!({"destination": receiver.url}))["destination"], receiver.url);
}

#[test]
fn wide_ids_and_names_stay_intact_in_paths_headers_and_patterns() {
    let server = Server::start(&[]);
    let receiver = Receiver::always(200);
    let org = format!("auth0|a+b=c@d:{}", "e".repeat(114));
    let path = format!("auth0%7Ca%2Bb%3Dc%40d%3A{}", "e".repeat(114));
    for name in ["orders/create", "orders.create", "orders/a.b"] {
        server.post("/v1/eventTypes", json!({"name": name})).ok();
    }
    server.post("/v1/orgs", json!({"id": format!("{org}e")})).refused(400, "invalid_value", "id");
    server.post("/v1/orgs", json!({"id": org, "eventTypes": ["orders.*"]})).ok();
    assert_eq!(server.get(&format!("/v1/orgs/{path}")).ok()["org"]["id"], org);
    assert_eq!(server.get("/v1/eventTypes/orders%2Fcreate").ok()["eventType"]["name"], "orders/create");
    server.get("/v1/eventTypes/orders%252Fcreate").refused(404, "not_found", "");
    server.post(&format!("/v1/org/{path}/eventTypes/orders%2fcreate"), json!({"enabled": true})).ok();

    let hook = server.hook_of(&path, json!({"destination": receiver.url, "eventTypes": ["orders/*"]}));
    let ids = ["orders.create", "orders/create"].map(|name| server.publish_to(&path, json!({"type": name})));
    server.wait_for_delivery(&hook, ids[1], "succeeded", 1);
    let [request] = &receiver.requests()[..] else { panic!("only one event matches") };
    assert_eq!([request.header("Hooklog-Org"), request.header("Hooklog-Event-Type")], [&org, "orders/create"]);
    assert_eq!(server.all_ids(&format!("/v1/org/{path}/events?type=orders%2F*")), [ids[1]]);
    server.act(&hook, "ack", json!({"through": ids[1]})).ok();
}
