//! A change of a hook's selection applies to the events that are published after it.

use crate::support::*;

fn explanation(server: &Server, event: i64) -> Value {
    server.get(&format!("/v1/org/acme/events/{event}/hooks")).ok()["hooks"][0].take()
}

#[test]
fn a_mistyped_filter_loses_none_of_the_events_that_wait() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(502);
    let hook = server.hook(&receiver.url, json!({}));
    let mut expected = server.publish_many(200);
    server.wait_for_hook(&hook, |hook| hook["health"]["pausedUntil"].is_string());

    server.change(&hook, json!({"filter": {"/data/stauts": ["paid"]}}));
    let left_out = server.publish();
    let requests = receiver.count();
    receiver.wait_for(requests + 1);
    assert_eq!(server.undelivered(&hook), expected);
    server.change(&hook, json!({"filter": null}));
    expected.push(server.publish());
    assert_eq!(server.undelivered(&hook), expected);

    let repaired = Receiver::always(200);
    server.change(&hook, json!({"destination": repaired.url}));
    server.wait_for_drain(&hook);
    assert_eq!(repaired.sorted_event_ids(), expected);
    let explained = explanation(&server, left_out);
    assert_eq!(explained["reason"], "filter");
    assert!(
        text(&explained["detail"]).contains("/data/stauts") && text(&explained["detail"]).contains("changed since")
    );

    server.act(&hook, "replay", json!({"only": "all"})).ok();
    server.wait_for_delivery(&hook, left_out, "succeeded", 1);
}

#[test]
fn waiting_events_keep_their_types_and_suborgs_across_a_restart() {
    let mut server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    let receiver = Receiver::always(200);
    let wide = json!({"eventTypes": ["order.paid"], "includeSuborgs": true});
    let pushing = server.hook(&receiver.url, merged(wide.clone(), json!({"status": "disabled"})));
    let pulled = server.hook_of("acme", merged(wide, json!({"hookType": "pull"})));
    let expected = [server.publish_to("shop", json!({}))];
    server.publish_to("acme", json!({"type": "order.refunded"}));
    for hook in [&pushing, &pulled] {
        server.change(hook, json!({"eventTypes": ["order.refunded"], "includeSuborgs": false}));
    }
    server.publish_to("shop", json!({}));
    server.publish();
    server.restart();

    assert_eq!([server.undelivered(&pushing), server.undelivered(&pulled)], [expected, expected]);
    server.change(&pushing, json!({"status": "enabled"}));
    server.wait_for_drain(&pushing);
    assert_eq!(receiver.event_ids(), expected);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn an_endpoint_misses_exactly_what_is_sent_while_it_is_disabled_however_often_that_is() {
    let server = Server::start(&["--svix-api"]);
    let receiver = Receiver::new(|_| Answer::Hold);
    let create = |path: &str, body: Value| {
        let reply = server.post(&format!("/api/v1/{path}"), body);
        assert!(reply.status < 300, "{}", reply.text);
        text(&serde_json::from_str::<Value>(&reply.text).unwrap()["id"]).to_owned()
    };
    let app = create("app", json!({"name": "Shop"}));
    create(&format!("app/{app}/endpoint"), json!({"url": receiver.url}));
    let stored = server.get(&format!("/v1/org/{app}/eventHooks")).ok()["eventHooks"][0].take();
    let id = text(&stored["id"]).to_owned();
    let hook = Hook { path: format!("/v1/org/{app}/eventHooks/{id}"), org: app.clone(), id, secret: String::new() };
    server.change(&hook, json!({"maxConcurrency": 1}));
    server.post("/v1/eventTypes", json!({"name": "order.paid"})).ok();
    for _ in 0..40 {
        for status in ["disabled", "enabled"] {
            create(&format!("app/{app}/msg"), json!({"eventType": "order.paid", "payload": {}}));
            server.change(&hook, json!({"status": status}));
        }
    }
    assert_eq!(server.undelivered(&hook), (1..80).step_by(2).collect::<Vec<_>>());
}

#[test]
fn naming_a_type_in_a_hook_enables_it_once() {
    let server = Server::with_acme(&[]);
    let register = |name: &str| server.post("/v1/eventTypes", json!({"name": name})).ok();
    let publish =
        |name: &str| server.post("/v1/org/acme/events", json!({"type": name, "data": {}})).ok()["result"].take();
    for name in ["user.joined", "user.left", "invoice.sent"] {
        register(name);
    }
    let settings = json!({"hookType": "pull", "eventTypes": ["user.joined", "user.banned", "invoice.*"]});
    let created = server.key(Some("acme"), &["manage"]).post("/v1/org/acme/eventHooks", settings).ok();
    let warnings = created["warnings"].to_string();
    assert!(warnings.contains("invoice.sent") && !warnings.contains("user.joined"), "{warnings}");
    register("user.banned");
    assert_eq!(
        ["user.joined", "user.banned", "user.left", "invoice.sent"].map(publish),
        ["stored", "stored", "skipped", "skipped"]
    );

    server.post("/v1/org/acme/eventTypes/user.joined", json!({"enabled": false})).ok();
    server.change(&Hook::created("acme", &created), json!({"eventTypes": ["user.joined", "user.left"]}));
    assert_eq!(["user.joined", "user.left"].map(publish), ["skipped", "stored"]);
}
