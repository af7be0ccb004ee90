//! Order, rate, concurrency, retry and replay.

use std::time::Duration;

use crate::support::*;

#[test]
fn an_ordered_hook_stays_in_order_across_failures_and_a_restart() {
    let mut server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| match (request.event_id(), request.attempt()) {
        (7, _) | (3 | 20 | 21, 1 | 2) => 500,
        _ => 200,
    });
    let hook = server.hook(&receiver.url, json!({"ordered": true, "retry": {"delays": [0.05, 1]}}));
    server.publish_many(30);
    receiver.wait_for(4);
    server.restart();
    server.wait_for_delivery(&hook, 30, "succeeded", 1);
    let expected: Vec<i64> =
        (1..=30).flat_map(|id| vec![id; if [3, 7, 20, 21].contains(&id) { 3 } else { 1 }]).collect();
    assert_eq!((receiver.event_ids(), receiver.max_in_flight(), server.undelivered(&hook)), (expected, 1, vec![7]));
}

#[test]
fn an_acknowledgement_releases_an_ordered_hook_and_a_replay_passes_it() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.event_id() == 2 { 500 } else { 200 });
    let hook = server.hook(&receiver.url, json!({"ordered": true, "retry": {"delays": [3600]}}));
    server.wait_for_delivery(&hook, server.publish(), "succeeded", 1);
    let blocker = server.publish();
    server.publish();
    server.wait_for_delivery(&hook, blocker, "retrying", 1);
    let until = &server.get(&format!("/v1/org/acme/events/{blocker}")).ok()["event"]["createdOn"];
    server.act(&hook, "replay", json!({"only": "all", "until": until})).ok();
    server.wait_for_delivery(&hook, 1, "succeeded", 2);
    server.act(&hook, "ack", json!({"ids": [blocker]})).ok();
    server.wait_for_drain(&hook);
    assert_eq!(receiver.event_ids(), [1, 2, 1, 3]);
}

#[test]
fn max_concurrency_is_reached_and_not_passed() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|_| Answer::Hold);
    let hook = server.hook(&receiver.url, json!({"maxConcurrency": 3}));
    server.publish_many(50);
    receiver.wait_for(3);
    wait_until("the backlog to age", || server.metric("oldest_due_work_seconds") > 0.2);
    receiver.release();
    server.wait_for_drain(&hook);
    assert_eq!((receiver.max_in_flight(), receiver.count(), receiver.connections()), (3, 50, 3));
}

/// By the server's own clock, which a busy test machine cannot bunch up as it does arrivals.
pub fn assert_rate_at_most(api: &Api, hook: &Hook, per_second: i64, events: &[i64]) {
    let attempted_on =
        |id: &i64| millis(&api.wait_for_delivery(hook, *id, "succeeded", 1)["attempts"][0]["attemptedOn"]);
    let mut times: Vec<i64> = events.iter().map(attempted_on).collect();
    times.sort_unstable();
    assert!(
        times.windows(per_second as usize + 1).all(|window| window[per_second as usize] - window[0] >= 950),
        "{times:?}"
    );
}

#[test]
fn a_rate_limit_spaces_requests() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"rateLimit": 10}));
    assert_rate_at_most(&server, &hook, 10, &server.publish_many(25));
    let requests = receiver.requests();
    assert!(requests[24].at - requests[0].at > Duration::from_secs(1));
}

#[test]
fn a_retry_is_sent_every_time_and_its_failure_changes_nothing() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(500);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [3600]}}));
    let id = server.publish();
    let before = server.wait_for_delivery(&hook, id, "retrying", 1);
    let retry = || server.post(&format!("/v1/org/acme/deliveries/{}/retry", text(&before["id"])), "");
    (0..3).for_each(|_| assert_eq!(retry().ok(), json!({})));
    assert_eq!(server.wait_for_delivery(&hook, id, "retrying", 4)["nextAttemptOn"], before["nextAttemptOn"]);
    for (answer, attempts) in [(200, 5), (500, 6)] {
        receiver.answer(move |_| answer);
        retry().ok();
        server.wait_for_delivery(&hook, id, "succeeded", attempts);
    }
    assert!(receiver.requests().iter().all(|request| request.header("webhook-id") == before["id"]));
    server.change(&hook, json!({"status": "disabled"}));
    retry().refused(409, "hook_not_active", "");
}

#[test]
fn a_replay_gives_failed_deliveries_a_fresh_schedule() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.event_id() == 1 || request.attempt() == 4 { 200 } else { 500 });
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [0]}}));
    server.publish_many(2);
    server.wait_for_delivery(&hook, 2, "failed", 2);
    let late = server.publish();
    server.wait_for_delivery(&hook, late, "failed", 2);
    let since = &server.get(&format!("/v1/org/acme/events/{late}")).ok()["event"]["createdOn"];
    server.act(&hook, "replay", json!({"since": since})).ok();
    server.wait_for_delivery(&hook, late, "succeeded", 4);
    assert_eq!(server.undelivered(&hook), [2]);
    server.act(&hook, "replay", json!({})).ok();
    server.wait_for_drain(&hook);
    assert_eq!(receiver.sorted_event_ids(), [1, 2, 2, 2, 2, 3, 3, 3, 3]);
    server.act(&hook, "replay", json!({"since": "2026-03-02T08:00:00"})).refused(400, "invalid_value", "since");
}

#[test]
fn a_replay_of_all_reaches_before_the_start_and_survives_a_restart() {
    let mut server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let published = server.publish_many(700);
    server.publish_to("acme", json!({"type": "test"}));
    let hook = server.hook(&receiver.url, json!({"rateLimit": 20}));
    server.act(&hook, "replay", json!({"only": "all"})).ok();
    receiver.wait_for(2);
    server.restart();
    server.change(&hook, json!({"rateLimit": null}));
    receiver.wait_for(700);
    wait_until("the replay to end", || server.installation.rows("replays") == 0);
    assert_eq!(receiver.sorted_event_ids(), published);
}

#[test]
fn a_replay_makes_nothing_undelivered_again_and_stops_at_an_acknowledgement() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": []}}));
    let delivered = server.publish();
    server.wait_for_drain(&hook);
    receiver.answer(|_| 500);
    server.act(&hook, "replay", json!({"only": "all"})).ok();
    server.wait_for_delivery(&hook, delivered, "failed", 2);
    assert!(server.undelivered(&hook).is_empty());

    let last = *server.publish_many(600).last().unwrap();
    let held = Receiver::new(|_| Answer::Hold);
    let hook = server.hook(&held.url, json!({"maxConcurrency": 1}));
    server.act(&hook, "replay", json!({"only": "all"})).ok();
    held.wait_for(1);
    server.act(&hook, "ack", json!({"through": last - 1})).ok();
    held.release();
    server.wait_for_delivery(&hook, last, "succeeded", 1);
    assert_eq!(held.event_ids(), [delivered, last]);
}
