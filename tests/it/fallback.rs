//! When push fails: the `failed` status, `undelivered`, `ack`, pausing, and catching up.

use std::collections::BTreeSet;

use crate::support::*;

#[test]
fn what_push_could_not_deliver_is_collected_by_pull() {
    let server = Server::with_acme(&["--fail-after", "0s"]);
    let receiver = Receiver::always(500);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [0.05]}}));
    let failed = server.publish();
    server.wait_for_delivery(&hook, failed, "failed", 2);
    assert_eq!(server.wait_for_hook(&hook, |hook| hook["status"] == "failed")["health"]["lastError"], "HTTP 500");
    let untried = server.publish_many(3);

    let page = server.get(&format!("{}/undelivered", hook.path)).ok();
    assert_eq!((&page, &page["events"][0]), (&server.get("/v1/org/acme/events").ok(), &receiver.requests()[0].json()));
    server.act(&hook, "replay", json!({})).refused(409, "hook_not_active", "");
    assert_eq!(server.act(&hook, "ack", json!({"ids": [untried[1], 999]})).ok(), json!({}));
    assert_eq!(server.undelivered(&hook), [failed, untried[0], untried[2]]);

    receiver.answer(|_| 200);
    assert_eq!(server.change(&hook, json!({"status": "enabled"}))["health"]["failingSince"], Value::Null);
    wait_until("the hook to catch up", || server.undelivered(&hook) == [failed]);
    assert_eq!(receiver.sorted_event_ids(), [failed, failed, untried[0], untried[2]]);
    server.act(&hook, "ack", json!({"through": untried[2]})).ok();
    server.wait_for_delivery(&hook, failed, "acknowledged", 2);
    assert!(server.undelivered(&hook).is_empty());
}

#[test]
fn a_hook_outlives_a_failed_delivery_until_it_has_failed_for_long_enough() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(500);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": []}}));
    server.wait_for_delivery(&hook, server.publish(), "failed", 1);
    let shown = server.show(&hook);
    assert!(shown["status"] == "enabled" && shown["health"]["failingSince"].is_string());
}

#[test]
fn a_pull_hook_is_read_and_acknowledged_with_the_read_scope() {
    let server = Server::with_acme(&[]);
    let hook = server.hook_of("acme", json!({"hookType": "pull"}));
    let reader = server.key(Some("acme"), &["read"]);
    let mut waiting = Wire::open(&reader, &format!("GET {}/undelivered?wait=60&limit=1", hook.path), "");
    server.publish_many(5);
    server.publish_to("acme", json!({"type": "test"}));
    assert_eq!(ids(&waiting.reply().ok()), [1]);
    reader.act(&hook, "ack", json!({"ids": [4, 1]})).ok();
    assert_eq!((reader.undelivered(&hook), &server.show(&hook)["health"]["position"]), (vec![2, 3, 5], &json!(1)));
    reader.act(&hook, "ack", json!({"through": 3})).ok();
    assert_eq!(reader.undelivered(&hook), [5]);
    assert_eq!(server.get("/v1/org/acme/deliveries").ok()["deliveries"], json!([]));

    reader.act(&hook, "ack", json!({"through": 7})).refused(400, "invalid_value", "through");
    reader.act(&hook, "ack", json!({})).refused(400, "invalid_value", "through");
    reader.act(&hook, "ack", json!({"ids": vec![1; 1001]})).refused(400, "limit_exceeded", "ids");
    server.act(&hook, "replay", json!({})).refused(409, "hook_not_active", "");
}

#[test]
fn an_acknowledgement_stands_although_an_attempt_in_flight_fails() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|_| Answer::Hold);
    let hook = server.hook(&receiver.url, json!({"timeoutSeconds": 3, "maxConcurrency": 2, "retry": {"delays": [0]}}));
    server.publish_many(3);
    receiver.wait_for(2);
    server.act(&hook, "ack", json!({"through": 1})).ok();
    server.act(&hook, "ack", json!({"ids": [2, 3]})).ok();
    [1, 2].iter().for_each(|id| drop(server.wait_for_delivery(&hook, *id, "acknowledged", 1)));
    receiver.release();
    server.wait_for_delivery(&hook, server.publish(), "succeeded", 1);
    assert_eq!(receiver.sorted_event_ids(), [1, 2, 4]);
}

#[test]
fn a_410_fails_a_standard_hook_at_once_and_the_server_says_so() {
    let server = Server::with_acme(&[]);
    let gone = Receiver::always(410);
    let watcher = Receiver::always(500);
    server.post("/v1/orgs/acme", json!({"eventTypes": ["hooklog.*"]})).ok();
    let watching =
        server.hook(&watcher.url, json!({"eventTypes": ["hooklog.delivery.failed"], "retry": {"delays": []}}));
    let hook = server.hook(&gone.url, json!({}));
    let github = server.hook(&gone.url, json!({"profile": "github", "retry": {"delays": []}}));
    let id = server.publish();
    server.wait_for_hook(&hook, |hook| hook["status"] == "failed");
    let notice = watcher.wait_for(1)[0].event_id();
    server.wait_for_delivery(&watching, notice, "failed", 1);

    assert_eq!(server.show(&github)["status"], "enabled");
    for (kind, hook, status) in [("hook", &hook, "retrying"), ("delivery", &github, "failed")] {
        let delivery = server.wait_for_delivery(hook, id, status, 1);
        let events = server.get(&format!("/v1/org/acme/events?type=hooklog.{kind}.failed")).ok()["events"].take();
        assert_eq!(
            each(&events, "data"),
            json!([{"hookId": hook.id, "error": "HTTP 410", "deliveryId": delivery["id"], "eventId": id}])
        );
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_paused_hook_spends_nothing_on_100_000_waiting_events_and_then_drains() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(503);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [3600]}}));
    server.publish_many(20);
    server.wait_for_hook(&hook, |hook| hook["health"]["pausedUntil"].is_string());
    server.publish_many(100_000);
    let requests = receiver.wait_for(23);

    let probes = &requests[20..];
    assert!(probes.len() < 12);
    assert_eq!(probes.iter().map(Request::event_id).collect::<BTreeSet<_>>().len(), probes.len());
    assert!((probes[2].at - probes[1].at).as_secs_f64() > 3.9);
    assert_eq!(server.installation.number("SELECT sum(attempt_count) FROM deliveries"), 20);

    receiver.answer(|_| 200);
    for count in (10_000..=100_000).step_by(10_000) {
        wait_until("the backlog to shrink", || receiver.count() >= count);
    }
    server.wait_for_drain(&hook);
    assert_eq!(receiver.event_ids().into_iter().collect::<BTreeSet<_>>().len(), 100_020);
    assert_eq!(server.show(&hook)["health"]["pausedUntil"], Value::Null);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_pause_outlives_a_restart_and_ends_in_failure() {
    let mut server = Server::with_acme(&["--fail-after", "4s"]);
    let (_port, url) = closed_port();
    let hook = server.hook(&url, json!({"maxConcurrency": 1, "retry": {"delays": []}}));
    let published = server.publish_many(30);
    server.wait_for_hook(&hook, |hook| hook["health"]["pausedUntil"].is_string());
    server.restart();
    server.wait_for_hook(&hook, |hook| hook["status"] == "failed");
    assert_eq!((server.undelivered(&hook), server.installation.rows("deliveries")), (published, 20));
}
