//! `orderBy` and `latestOnly`.

use std::collections::{BTreeSet, HashMap};

use crate::{queues::queue, support::*};

/// A failed event is not retried while the test runs.
fn by_entity() -> Value {
    json!({"orderBy": "entityId", "retry": {"delays": [3600]}})
}

fn refusing(bad_event: i64) -> Receiver {
    Receiver::new(move |request| if request.event_ids().contains(&bad_event) { 500 } else { 200 })
}

fn explanation(server: &Server, event: i64) -> Value {
    server.get(&format!("/v1/org/acme/events/{event}/hooks")).ok()["hooks"][0].take()
}

#[track_caller]
fn wait_for_undelivered(server: &Server, hook: &Hook, expected: &[i64]) {
    wait_until(&format!("{expected:?} to be undelivered"), || server.undelivered(hook) == expected);
}

#[test]
fn a_bad_value_or_combination_names_its_field() {
    let server = Server::with_acme(&[]);
    let (_port, url) = closed_port();
    for (settings, param) in [
        (json!({"orderBy": "type"}), "orderBy"),
        (json!({"orderBy": true}), "orderBy"),
        (json!({"orderBy": "entityId", "ordered": true}), "orderBy"),
        (json!({"latestOnly": true}), "latestOnly"),
        (json!({"latestOnly": "yes", "orderBy": "entityId"}), "latestOnly"),
        (json!({"batch": 100}), "batch"),
        (json!({"batch": [100, 0]}), "batch"),
        (json!({"batch": {"maxEvents": 0}}), "batch.maxEvents"),
        (json!({"batch": {"maxEvents": -1}}), "batch.maxEvents"),
        (json!({"batch": {"maxEvents": 1001}}), "batch.maxEvents"),
        (json!({"batch": {"maxWaitSeconds": -1}}), "batch.maxWaitSeconds"),
        (json!({"batch": {"maxWaitSeconds": 60.5}}), "batch.maxWaitSeconds"),
        (json!({"batch": {}, "body": "data"}), "batch"),
        (json!({"batch": {}, "profile": "svix"}), "batch"),
        (json!({"batch": {}, "template": {"a": 1}}), "batch"),
        (json!({"batch": {}, "contentType": "form"}), "batch"),
        (json!({"batch": {}, "profile": "slack"}), "batch"),
        (json!({"batch": {}, "hookType": "pull", "destination": null}), "batch"),
        (json!({"batch": {}, "hookType": "nats", "destination": "nats://127.0.0.1:1"}), "batch"),
        (merged(queue(), json!({"batch": {}})), "batch"),
    ] {
        let hook = merged(json!({"destination": url, "eventTypes": ["*"]}), settings);
        server.post("/v1/org/acme/eventHooks", hook).refused(400, "invalid_value", param);
    }

    let hook = server.hook(&url, json!({"orderBy": "entityId", "latestOnly": true, "batch": {}}));
    let shown = server.show(&hook);
    assert_eq!(shown["batch"], json!({"maxEvents": 100, "maxWaitSeconds": 0}));
    server.post(&hook.path, json!({"batch": {"size": 5}})).refused(400, "unknown_field", "batch.size");
    server.post(&hook.path, json!({"orderBy": null})).refused(400, "invalid_value", "latestOnly");
    server.post(&hook.path, json!({"template": "text"})).refused(400, "invalid_value", "batch");
    assert_eq!(server.change(&hook, shown.clone()), shown);
}

#[test]
fn an_entitys_events_go_one_after_another_and_others_in_parallel() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    let receiver = Receiver::new(|_| Answer::Hold);
    let hook = server.hook(&receiver.url, merged(by_entity(), json!({"includeSuborgs": true})));
    server.publish_about("acme", [json!(7), json!("7"), json!("other"), Value::Null, Value::Null, json!(7)]);
    server.publish_about("shop", [7]);
    receiver.wait_for(5);
    assert_eq!(receiver.sorted_event_ids(), [1, 3, 4, 5, 7]);
    receiver.release();
    server.wait_for_drain(&hook);
    assert_eq!(receiver.event_ids()[5..], [2, 6]);
}

#[test]
fn a_bad_event_holds_its_own_entity_until_it_is_out_of_the_way() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.event_id() <= 3 { 500 } else { 200 });
    let hook = server.hook(&receiver.url, by_entity());
    server.publish_about("acme", ["retried", "skipped", "erased", "retried", "skipped", "erased", "good"]);
    let [first, ..] = [1, 2, 3].map(|event| server.wait_for_delivery(&hook, event, "retrying", 1));
    wait_for_undelivered(&server, &hook, &[1, 2, 3, 4, 5, 6]);
    assert_eq!(receiver.sorted_event_ids(), [1, 2, 3, 7]);
    let held = explanation(&server, 5);
    assert_eq!(json!([held["outcome"], held["reason"]]), json!(["waiting", "entity"]));
    assert!(text(&held["detail"]).contains("event 2"), "{held}");

    receiver.answer(|_| 200);
    server.post(&format!("/v1/org/acme/deliveries/{}/retry", text(&first["id"])), "").ok();
    wait_for_undelivered(&server, &hook, &[2, 3, 5, 6]);
    server.ack(&hook, &[2]);
    wait_for_undelivered(&server, &hook, &[3, 6]);
    server.post("/v1/org/acme/events/erase", json!({"ids": [3]})).ok();
    server.wait_for_drain(&hook);
    assert_eq!(receiver.event_ids()[4..], [1, 4, 5, 6]);
}

#[test]
fn an_entity_goes_on_once_its_event_has_failed_for_good() {
    let server = Server::with_acme(&[]);
    let receiver = refusing(1);
    let hook = server.hook(&receiver.url, json!({"orderBy": "entityId", "retry": {"delays": [0.05, 0.05]}}));
    server.publish_about("acme", ["a", "a"]);
    server.wait_for_delivery(&hook, 2, "succeeded", 1);
    assert_eq!((receiver.event_ids(), server.undelivered(&hook)), (vec![1, 1, 1, 2], vec![1]));
}

#[test]
fn latest_only_leaves_out_what_a_later_event_that_the_hook_takes_replaces() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let settings = json!({"latestOnly": true, "status": "disabled", "filter": {"/data/draft": [{"exists": false}]}});
    let hook = server.hook(&receiver.url, merged(by_entity(), settings));
    server.publish_about("acme", [json!("a"), json!("a"), json!("b"), Value::Null, Value::Null]);
    server.publish_to("acme", json!({"entityId": "a", "type": "order.refunded"}));
    server.publish_to("acme", json!({"entityId": "b", "data": {"draft": true}}));
    server.change(&hook, json!({"status": "enabled"}));
    server.wait_for_drain(&hook);
    assert_eq!(receiver.sorted_event_ids(), [2, 3, 4, 5, 6]);
    let superseded = server.get("/v1/org/acme/deliveries?status=superseded").ok();
    assert_eq!(each(&superseded["deliveries"], "eventId"), json!([1]));
    assert_eq!(explanation(&server, 1)["outcome"], "superseded");
    assert_eq!(server.all_ids("/v1/org/acme/events?entityId=a"), [1, 2, 6]);
}

#[test]
fn turning_order_off_frees_what_is_held_and_turning_it_on_holds_behind_a_retry() {
    let server = Server::with_acme(&[]);
    let receiver = refusing(1);
    let hook = server.hook(&receiver.url, by_entity());
    server.publish_about("acme", ["a", "a", "b"]);
    wait_for_undelivered(&server, &hook, &[1, 2]);
    server.change(&hook, json!({"orderBy": null}));
    wait_for_undelivered(&server, &hook, &[1]);

    server.change(&hook, json!({"orderBy": "entityId"}));
    server.publish_about("acme", ["a", "b"]);
    server.wait_for_delivery(&hook, 5, "succeeded", 1);
    assert_eq!(explanation(&server, 4)["reason"], "entity");
    assert_eq!(receiver.sorted_event_ids(), [1, 2, 3, 5]);
}

#[test]
fn turning_each_on_and_off_with_a_backlog_loses_nothing() {
    const ENTITIES: i64 = 20;
    let server = Server::with_acme(&[]);
    let is_accepted = |request: &Request| request.attempt() > 1 || request.event_ids()[0] % 5 != 0;
    let receiver = Receiver::new(move |request| if is_accepted(request) { 200 } else { 500 });
    let hook = server.hook(&receiver.url, json!({"maxConcurrency": 2, "retry": {"delays": [0.05, 0.05]}}));
    let mut published = Vec::new();
    for change in [
        json!({"orderBy": "entityId"}),
        json!({"batch": {"maxEvents": 7}}),
        json!({"orderBy": null}),
        json!({"orderBy": "entityId", "latestOnly": true}),
        json!({"batch": null}),
        json!({"latestOnly": false}),
        json!({"orderBy": null, "ordered": true, "batch": {"maxEvents": 7}}),
        json!({"ordered": false, "batch": null}),
    ] {
        let requests = receiver.count();
        published.extend(server.publish_about("acme", (0..3 * ENTITIES).map(|number| number % ENTITIES)));
        receiver.wait_for(requests + 1);
        server.change(&hook, change);
    }
    server.wait_for_drain(&hook);

    let accepted = receiver.requests().into_iter().filter(is_accepted);
    let mut handled: BTreeSet<i64> = accepted.flat_map(|request| request.event_ids()).collect();
    assert!(published.iter().rev().take(ENTITIES as usize).all(|latest| handled.contains(latest)));
    let superseded = server.get("/v1/org/acme/deliveries?status=superseded&limit=1000").ok();
    handled.extend(serde_json::from_value::<Vec<i64>>(each(&superseded["deliveries"], "eventId")).unwrap());
    assert_eq!(Vec::from_iter(handled), published);
}

#[test]
fn on_a_fifo_queue_the_entity_is_the_message_group() {
    let server = Server::with_acme(&[]);
    let sqs = Receiver::new(|_| Answer::with(200, "", r#"{"MessageId":"1"}"#));
    let hook = server.hook(&format!("{}.fifo", sqs.url), merged(queue(), json!({"orderBy": "entityId"})));
    let long = "x".repeat(200);
    server.publish_about("acme", [json!(7), json!("é 1"), json!("é 1"), json!(long), Value::Null, Value::Null]);
    let group_of = |request: &Request| {
        let message = request.json();
        let id = text(&message["MessageAttributes"]["Hooklog-Event-Id"]["StringValue"]).parse().unwrap();
        (id, text(&message["MessageGroupId"]).to_owned())
    };
    let groups: HashMap<i64, String> = sqs.wait_for(6).iter().map(group_of).collect();
    assert_eq!((groups[&1].as_str(), &groups[&2]), ("acme/7", &groups[&3]));
    assert_eq!(BTreeSet::from_iter(groups.values()).len(), 5);
    assert!(groups.values().all(|group| group.len() <= 128 && group.bytes().all(|byte| byte.is_ascii_graphic())));
    assert_eq!(server.change(&hook, json!({"orderBy": null}))["ordered"], true);
}

#[test]
fn a_hooks_page_offers_to_retry_or_skip_what_holds_an_entity() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.event_id() <= 2 { 500 } else { 200 });
    let hook = server.hook(&receiver.url, by_entity());
    server.publish_about("acme", ["<b>first", "second", "<b>first", "second"]);
    let page = format!("/org/acme/hooks/{}", hook.id);
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    let lists_both = |page: &str| page.contains("&lt;b&gt;first") && page.contains("<strong>second");
    wait_until("both to be listed", || lists_both(&admin.get(&page).text));

    let link = server.post("/v1/org/acme/consoleLinks", json!({"readOnly": true})).ok();
    let reader = ConsoleClient::by_link(&server, text(&link["url"]));
    let shown = reader.get(&page).text;
    assert!(lists_both(&shown) && !shown.contains("skipHeld") && !shown.contains("retryHeld"));
    for action in ["skipHeld", "retryHeld"] {
        assert_eq!(reader.post(&page, &format!("action={action}&event=1")).status, 403);
    }

    receiver.answer(|_| 200);
    assert_eq!(admin.post(&page, "action=skipHeld&event=1").status, 303);
    wait_for_undelivered(&server, &hook, &[2, 4]);
    assert_eq!(admin.post(&page, "action=retryHeld&event=2").status, 303);
    server.wait_for_drain(&hook);
    assert_eq!(receiver.event_ids()[2..], [3, 2, 4]);
    assert!(!admin.get(&page).text.contains("Held up"));
}

#[test]
fn a_replay_under_latest_only_keeps_the_record_of_what_was_delivered() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"orderBy": "entityId", "latestOnly": true}));
    for id in [1, 2] {
        server.publish_about("acme", ["a"]);
        server.wait_for_delivery(&hook, id, "succeeded", 1);
    }
    server.act(&hook, "replay", json!({"only": "all"})).ok();
    server.wait_for_delivery(&hook, 2, "succeeded", 2);
    server.wait_for_delivery(&hook, 1, "succeeded", 1);
}

#[test]
fn the_console_tells_held_events_from_retrying_ones() {
    let server = Server::with_acme(&[]);
    let receiver = refusing(1);
    let by_entity = server.hook(&receiver.url, json!({"orderBy": "entityId", "retry": {"delays": [600]}}));
    server.publish_about("acme", ["a", "a", "a"]);
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    wait_until("two events to be held", || admin.get("/org/acme/events").text.matches("1 held up").count() == 2);
    assert_eq!(admin.get("/org/acme/events").text.matches("1 retrying").count(), 1);
    wait_until("the backlog", || admin.get("/overview").text.contains("3 retrying or held"));
    server.delete(&by_entity.path);

    let ordered = server.hook(&receiver.url, json!({"ordered": true, "startAfter": 0, "retry": {"delays": [600]}}));
    server.wait_for_delivery(&ordered, 1, "retrying", 1);
    server.act(&ordered, "send", json!({"eventId": 3})).ok();
    server.wait_for_hook(&ordered, |hook| hook["health"]["state"] == "holding");
    assert!(admin.get("/overview").text.contains(&ordered.id));
}
