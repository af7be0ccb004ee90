//! Hooks that send several events in one request.

use crate::support::*;

/// A hook that finds the whole log waiting, and sends one request at a time.
fn catching_up(server: &Server, receiver: &Receiver, settings: Value) -> Hook {
    server.hook(&receiver.url, merged(json!({"startAfter": 0, "maxConcurrency": 1, "batch": {}}), settings))
}

#[test]
fn a_batch_is_a_page_of_events_that_is_signed_as_one_request() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    server.publish_many(5);
    let hook = catching_up(&server, &receiver, json!({"batch": {"maxEvents": 3}}));
    server.wait_for_drain(&hook);
    assert_eq!(receiver.batches(), [vec![1, 2, 3], vec![4, 5]]);
    let [first, second] = &receiver.requests()[..] else { panic!("not two requests") };
    let page = server.get("/v1/org/acme/events?limit=3").text;
    assert!(page.starts_with(first.body.strip_suffix('}').unwrap()), "{}", first.body);
    assert!(first.is_signed_with(&hook.secret) && second.is_signed_with(&hook.secret));
    let headers = ["Content-Type", "Hooklog-Event-Count", "Hooklog-Org", "Hooklog-Event-Id", "Hooklog-Event-Type"];
    assert_eq!(headers.map(|name| first.header(name)), ["application/json", "3", "acme", "", ""]);
    assert_ne!(first.header("webhook-id"), second.header("webhook-id"));
    server.wait_for_delivery(&hook, 2, "succeeded", 1);

    server.act(&hook, "replay", json!({"only": "all"})).ok();
    let again = &receiver.wait_for(3)[2];
    assert_eq!((&again.body, again.header("webhook-id")), (&first.body, first.header("webhook-id")));
}

#[test]
fn with_cloud_events_it_is_their_batch() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    let receiver = Receiver::always(200);
    server.publish();
    server.publish_to("shop", json!({}));
    let hook = catching_up(&server, &receiver, json!({"profile": "cloudevents", "includeSuborgs": true}));
    let request = &receiver.wait_for(1)[0];
    assert_eq!(request.header("Content-Type"), "application/cloudevents-batch+json");
    assert_eq!((each(&request.json(), "org"), request.header("Hooklog-Org")), (json!(["acme", "shop"]), ""));
    let deliveries = [1, 2].map(|event| server.wait_for_delivery(&hook, event, "succeeded", 1)["id"].take());
    assert_eq!(each(&request.json(), "id"), json!(deliveries));
}

#[test]
fn a_ping_and_a_preview_are_a_batch_of_one() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"batch": {"maxWaitSeconds": 60}}));
    for _ in 0..2 {
        assert_eq!(server.act(&hook, "test", json!({})).ok()["success"], true);
    }
    let [ping, other] = &receiver.requests()[..] else { panic!("not two requests") };
    assert_eq!((each(&ping.json()["events"], "type"), ping.header("Hooklog-Event-Count")), (json!(["test"]), "1"));
    assert!(ping.is_signed_with(&hook.secret) && ping.header("webhook-id") != other.header("webhook-id"));

    let preview = server.act(&hook, "preview", json!({"type": "order.paid"})).ok();
    assert!(text(&preview["request"]["body"]).starts_with(r#"{"events":[{"id":0,"type":"order.paid""#));
    server.act(&hook, "preview", json!({"type": "test", "template": "a"})).refused(400, "invalid_value", "template");
}

#[test]
fn an_event_waits_until_its_batch_is_full_or_its_time_is_up() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"batch": {"maxEvents": 3, "maxWaitSeconds": 60}}));
    (0..3).for_each(|_| _ = server.publish());
    server.wait_for_drain(&hook);
    server.publish();
    server.change(&hook, json!({"batch": {"maxEvents": 3, "maxWaitSeconds": 0.2}}));
    server.wait_for_drain(&hook);
    assert_eq!(receiver.batches(), [vec![1, 2, 3], vec![4]]);
}

#[test]
fn a_bad_event_fails_alone_and_costs_the_others_no_retry() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.event_ids().contains(&6) { 400 } else { 200 });
    let published = server.publish_many(16);
    let hook = catching_up(&server, &receiver, json!({"retry": {"delays": []}}));
    let failed = || server.get("/v1/org/acme/deliveries?status=failed").ok()["deliveries"].take();
    wait_until("the bad event to fail", || server.undelivered(&hook) == [6] && failed() != json!([]));
    assert_eq!(each(&failed(), "eventId"), json!([6]));
    let mut accepted = receiver.batches();
    assert_eq!(accepted[0], published);
    accepted.retain(|batch| !batch.contains(&6));
    assert_eq!(accepted.concat().len(), 15);
}

#[test]
fn a_batch_stays_within_1_mib_and_smaller_after_a_413() {
    const RECEIVERS_LIMIT: usize = 300 << 10;
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.body.len() > RECEIVERS_LIMIT { 413 } else { 200 });
    let publish = || (0..12).for_each(|_| _ = server.publish_to("acme", json!({"data": {"p": "x".repeat(100 << 10)}})));
    publish();
    let hook = catching_up(&server, &receiver, json!({"signing": "none", "retry": {"delays": []}}));
    server.wait_for_drain(&hook);
    let before = receiver.requests();
    assert!((RECEIVERS_LIMIT..=1 << 20).contains(&before[0].body.len()));

    server.change(&hook, json!({"batch": {"maxEvents": 12, "maxWaitSeconds": 0.5}}));
    publish();
    server.wait_for_drain(&hook);
    assert!(receiver.requests()[before.len()..].iter().all(|request| request.body.len() <= RECEIVERS_LIMIT));
}
