//! Delivery, retries, and which events a hook gets.

use std::time::Duration;

use crate::support::*;

#[test]
fn an_event_arrives_signed_with_the_common_headers() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&format!("{}/a/../b?x='1'&y=%7e", receiver.url), json!({}));
    let id = server.publish();
    let delivery = server.wait_for_delivery(&hook, id, "succeeded", 1);
    let request = &receiver.requests()[0];
    assert_eq!((request.method.as_str(), request.target.as_str()), ("POST", "/hook/a/../b?x='1'&y=%7e"));
    assert!(request.is_signed_with(&hook.secret));
    for (name, value) in [
        ("Host", receiver.address.to_string().as_str()),
        ("User-Agent", concat!("hooklog/", env!("CARGO_PKG_VERSION"))),
        ("Content-Type", "application/json"),
        ("Hooklog-Hook-Id", &hook.id),
        ("Hooklog-Org", "acme"),
        ("Hooklog-Event-Id", "1"),
        ("Hooklog-Event-Type", "order.paid"),
        ("Hooklog-Delivery", text(&delivery["id"])),
        ("Hooklog-Attempt", "1"),
        ("webhook-id", text(&delivery["id"])),
    ] {
        assert_eq!(request.header(name), value, "{name}");
    }
    let health = &server.show(&hook)["health"];
    assert!(health["position"] == id && health["lastSuccessOn"].is_string());
}

#[test]
fn fails_twice_then_succeeds_with_growing_delays_and_one_delivery_id() {
    let server = Server::with_acme(&[]);
    let receiver =
        Receiver::new(|request| if request.attempt() < 3 { Answer::with(500, "", "oops") } else { 204.into() });
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [0.3, 1.2, 60]}}));
    let delivery = server.wait_for_delivery(&hook, server.publish(), "succeeded", 3);

    let requests = receiver.requests();
    assert_eq!(requests.iter().map(Request::attempt).collect::<Vec<_>>(), [1, 2, 3]);
    assert!(
        requests
            .iter()
            .all(|request| request.header("webhook-id") == delivery["id"] && request.is_signed_with(&hook.secret))
    );
    assert!(requests[1].at - requests[0].at >= Duration::from_millis(265));
    assert!(requests[2].at - requests[1].at >= Duration::from_millis(1075));
    assert_ne!(requests[0].header("webhook-timestamp"), requests[2].header("webhook-timestamp"));
    let attempts = ["responseStatus", "responseBody", "error"].map(|member| each(&delivery["attempts"], member));
    assert_eq!(json!(attempts), json!([[500, 500, 204], ["oops", "oops", ""], ["HTTP 500", "HTTP 500", null]]));
    assert_eq!(
        (&delivery["nextAttemptOn"], &server.show(&hook)["health"]["failingSince"]),
        (&Value::Null, &Value::Null)
    );
}

#[test]
fn pending_retries_survive_a_stop_and_a_crash() {
    let mut server = Server::with_acme(&[]);
    let receiver = Receiver::always(500);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [2, 2, 3600]}}));
    let id = server.publish();
    let first = server.wait_for_delivery(&hook, id, "retrying", 1);
    server.restart();
    server.wait_for_delivery(&hook, id, "retrying", 2);
    server.kill();
    receiver.answer(|_| 200);
    server.relaunch();
    let last = server.wait_for_delivery(&hook, id, "succeeded", 3);
    assert!(
        last["id"] == first["id"] && millis(&last["attempts"][1]["attemptedOn"]) >= millis(&first["nextAttemptOn"])
    );
    assert_eq!(receiver.count(), 3);
}

#[test]
fn a_profiles_retry_rule_decides_what_is_final() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| request.json()["answer"].as_u64().unwrap() as u16);
    let hook = server.hook(&receiver.url, json!({"profile": "certn", "retry": {"delays": [0, 0, 0]}}));
    for (answer, attempts) in [(404, 1), (408, 4)] {
        server.wait_for_delivery(
            &hook,
            server.publish_to("acme", json!({"data": {"answer": answer}})),
            "failed",
            attempts,
        );
    }
    assert!(receiver.requests()[0].headers.iter().any(|(name, _)| name == "Certn-Signature"));
}

#[test]
fn a_hook_gets_what_its_patterns_filter_and_start_select() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let with_status = |status| json!({"data": {"status": status}});
    let [skipped, early] = [(); 2].map(|()| server.publish_to("acme", with_status("open")));
    let hook = server.hook(&receiver.url, json!({"eventTypes": ["order.paid"], "startAfter": skipped, "filter": {"/data/status": ["open", {"prefix": "re"}]}}));
    let reopened = server.publish_to("acme", with_status("reopened"));
    server.publish_to("acme", with_status("closed"));
    let passed = server.publish_to("acme", merged(with_status("open"), json!({"type": "order.refunded"})));
    server.wait_for_hook(&hook, |hook| hook["health"]["position"] == passed);

    server.change(&hook, json!({"eventTypes": ["*"], "filter": null}));
    let later = server.publish_to("acme", json!({"type": "order.refunded"}));
    server.wait_for_delivery(&hook, later, "succeeded", 1);
    assert_eq!(receiver.sorted_event_ids(), [early, reopened, later]);
}

#[test]
fn one_partner_hook_serves_later_suborgs_too() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({}));
    server.add_org("early", Some("acme"));
    server.publish_to("early", json!({}));
    server.change(&hook, json!({"includeSuborgs": true}));
    server.add_org("late", Some("acme"));
    let id = server.publish_to("late", json!({}));
    assert_eq!(server.wait_for_delivery(&hook, id, "succeeded", 1)["org"], "late");
    let requests = receiver.requests();
    assert!(
        requests.len() == 1 && requests[0].header("Hooklog-Org") == "late" && requests[0].is_signed_with(&hook.secret)
    );
    assert_eq!(server.get("/v1/org/late/deliveries").ok()["deliveries"], json!([]));
}

#[test]
fn a_change_applies_to_pending_retries() {
    let server = Server::with_acme(&[]);
    let old = Receiver::always(500);
    let new = Receiver::always(200);
    let hook = server.hook(&old.url, json!({"retry": {"delays": vec![0.5; 100]}}));
    let id = server.publish();
    old.wait_for(1);
    server.change(&hook, json!({"destination": new.url, "eventTypes": ["test"], "body": "data"}));
    let request = &new.wait_for(1)[0];
    assert_eq!((request.event_id(), request.body.as_str()), (id, "{}"));
}

#[test]
fn deliveries_are_listed_newest_first_by_hook_event_and_status() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.event_id() % 2 == 0 { 500 } else { 200 });
    let hooks =
        [json!([]), json!([3600])].map(|delays| server.hook(&receiver.url, json!({"retry": {"delays": delays}})));
    server.publish_many(4);
    hooks.iter().for_each(|hook| drop(server.wait_for_hook(hook, |hook| hook["health"]["position"] == 4)));
    let list = |query: &str| {
        let mut all = Vec::new();
        let mut after = String::new();
        loop {
            let page = server.get(&format!("/v1/org/acme/deliveries?limit=3&{query}{after}")).ok();
            all.extend(
                page["deliveries"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|item| format!("{}{}", item["eventId"], &text(&item["status"])[..1])),
            );
            let Some(next) = page["next"].as_str() else { return all.join(" ") };
            after = format!("&after={next}");
        }
    };
    assert_eq!(list(""), "4r 4f 3s 3s 2r 2f 1s 1s");
    assert_eq!(list("status=failed&status=retrying"), "4r 4f 2r 2f");
    assert_eq!(list(&format!("hook={}&status=succeeded", hooks[0].id)), "3s 1s");
    assert_eq!(list("event=2"), "2r 2f");
    server.get("/v1/org/acme/deliveries?status=lost").refused(400, "invalid_value", "status");
}
