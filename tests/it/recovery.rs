//! Ways in which a hook gets going again after a receiver, an event or the node itself has failed.

use crate::support::*;

/// Three events whose next retry is hours away.
fn hook_after_an_outage(server: &Server, receiver: &Receiver) -> (Hook, Vec<i64>) {
    receiver.answer(|_| 502);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [50_000]}}));
    let events = server.publish_many(3);
    for event in &events {
        server.wait_for_delivery(&hook, *event, "retrying", 1);
    }
    receiver.answer(|_| 200);
    (hook, events)
}

#[test]
fn an_accepted_ping_is_the_receivers_recovery() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let (hook, events) = hook_after_an_outage(&server, &receiver);
    // A receiver that accepts a spoiled ping has not shown that it works.
    assert_eq!(server.act(&hook, "test", json!({"invalid": "signature"})).ok()["success"], true);
    assert!(server.show(&hook)["health"]["failingSince"].is_string());

    assert_eq!(server.act(&hook, "test", json!({})).ok()["success"], true);
    assert_eq!(server.show(&hook)["health"]["failingSince"], Value::Null);
    for event in events {
        server.wait_for_delivery(&hook, event, "succeeded", 2);
    }
}

#[test]
fn a_default_replay_sends_retrying_deliveries_too() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let (hook, events) = hook_after_an_outage(&server, &receiver);
    let count = |only: Value| server.act(&hook, "replay", json!({"only": only, "dryRun": true})).ok()["count"].take();
    assert_eq!([Value::Null, json!("undelivered"), json!("failed")].map(count), [3, 3, 0]);
    server.act(&hook, "replay", json!({})).ok();
    for event in events {
        server.wait_for_delivery(&hook, event, "succeeded", 2);
    }
}

#[test]
fn a_default_replay_keeps_an_ordered_hook_in_order() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.event_id() == 1 && request.attempt() < 3 { 500 } else { 200 });
    let hook = server.hook(&receiver.url, json!({"ordered": true, "retry": {"delays": [50_000]}}));
    server.publish_many(3);
    for attempts in [1, 2] {
        server.wait_for_delivery(&hook, 1, "retrying", attempts);
        server.act(&hook, "replay", json!({})).ok();
    }
    server.wait_for_drain(&hook);
    assert_eq!(receiver.event_ids(), [1, 1, 1, 2, 3]);
}

#[test]
fn an_ordered_hook_outlives_one_bad_event_and_fails_if_the_next_fails_too() {
    let server = Server::with_acme(&["--fail-after", "0s"]);
    let receiver = Receiver::new(|request| if request.event_id() == 2 { 200 } else { 500 });
    let hook = server.hook(&receiver.url, json!({"ordered": true, "retry": {"delays": [0]}}));
    server.publish_many(5);
    server.wait_for_hook(&hook, |hook| hook["status"] == "failed");
    assert_eq!(receiver.event_ids(), [1, 1, 2, 3, 3, 4, 4]);
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "slow: scripts/slow-tests runs it"]
fn running_out_of_file_descriptors_uses_no_retry() {
    let server = Server::with_acme(&["--fail-after", "0s"]);
    let receiver = Receiver::new(|_| Answer::with(200, "Connection: close\r\n", ""));
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": []}, "rateLimit": 2}));
    let events = server.publish_many(8);
    receiver.wait_for(1);
    let mut limits = (0, 0);
    let pid = server.pid() as i32;
    rlimit::prlimit(pid, rlimit::Resource::NOFILE, None, Some((&mut limits.0, &mut limits.1))).unwrap();
    rlimit::prlimit(pid, rlimit::Resource::NOFILE, Some((3, limits.1)), None).unwrap();
    wait_until("the shortage", || server.log().contains("deliveries wait, and use no retry"));
    rlimit::prlimit(pid, rlimit::Resource::NOFILE, Some(limits), None).unwrap();
    for event in events {
        server.wait_for_delivery(&hook, event, "succeeded", 1);
    }
}

#[test]
fn a_proxy_that_is_down_uses_no_retry() {
    let (port, proxy_url) = closed_port();
    let server = Server::with_acme(&["--proxy", &proxy_url, "--proxy-resolves", "--fail-after", "0s"]);
    let hook = server.hook("http://127.0.0.1:1/", json!({"retry": {"delays": []}}));
    let event = server.publish();
    wait_until("the failure", || server.log().contains("cannot connect to the proxy"));
    let _proxy = Receiver::on(open_port(port), None);
    server.wait_for_delivery(&hook, event, "succeeded", 1);
}
