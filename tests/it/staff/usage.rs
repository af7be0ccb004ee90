//! Usage, and the export of all orgs' events.

use chrono::Utc;

use super::*;

#[test]
fn usage_counts_each_event_and_each_success_once_and_outlives_them() {
    let mut server = Server::with_acme(&["--purge-schedule", "* * * * * *"]);
    let receiver = Receiver::new(|request| if request.attempt() == 1 { 500 } else { 200 });
    server.add_org("shop", Some("acme"));
    let hook = server.hook(&receiver.url, json!({"includeSuborgs": true, "retry": {"delays": [0.01, 0.01, 0.01]}}));
    let pull = server.hook_of("acme", json!({"hookType": "pull"}));
    let first = server.publish_to("acme", json!({"idempotencyKey": "once"}));
    server.post("/v1/org/acme/events", json!({"type": "order.paid", "data": {}, "idempotencyKey": "once"})).ok();
    server.post("/v1/org/acme/events", json!({"type": "ct.entry", "data": {}}));
    let last = server.publish_to("shop", json!({}));
    server.act(&pull, "ack", json!({"through": last})).ok();
    let delivery = server.wait_for_delivery(&hook, first, "succeeded", 2);
    server.wait_for_delivery(&hook, last, "succeeded", 2);
    server.kill();
    server.installation.execute("UPDATE nodes SET expires_on = 0");
    server.relaunch();
    assert_eq!((used(&server, "acme"), used(&server, "shop")), ([2, 2], [0, 0]));

    server.act(&hook, "replay", json!({"only": "all"})).ok();
    server.wait_for_delivery(&hook, first, "succeeded", 3);
    server.post(&format!("/v1/org/acme/deliveries/{}/retry", text(&delivery["id"])), json!({})).ok();
    server.wait_for_delivery(&hook, first, "succeeded", 4);
    assert_eq!(used(&server, "acme"), [2, 2]);

    // This one is still only a note when the purge removes the org's row.
    server.delete(&hook.path);
    server.publish();
    server.post("/v1/org/acme/events/erase", json!({"ids": [first]})).ok();
    server.delete("/v1/orgs/acme");
    server.installation.execute("UPDATE orgs SET deleted_on = 1");
    wait_until("the purge", || server.installation.rows("orgs") == 0);
    server.add_org("acme", None);
    server.publish();
    assert_eq!(used(&server, "acme"), [4, 2]);
}

#[test]
fn usage_pages_by_day_and_org_and_is_kept_for_400_days() {
    let server = Server::start(&["--purge-schedule", "* * * * * *"]);
    let today = Utc::now().timestamp() / 86_400;
    // 47482 is 1 January 2100.
    server.installation.execute(&format!(
        "INSERT INTO daily_usage VALUES ({}, 'old', 1, 1), ({}, 'kept', 1, 1), (47481, 'a', 9, 9), (47482, 'a.b', 1, 2), \
         (47482, 'b', 3, 4), (47483, 'a.b', 5, 6), (47512, 'b', 7, 8), (47513, 'a', 9, 9)",
        today - 402,
        today - 399
    ));
    wait_until("the purge", || used(&server, "old") == [0, 0]);
    assert_eq!(used(&server, "kept"), [1, 1]);
    // A new org does not see the days of a former one with its id.
    server.post("/v1/orgs", json!({"id": "kept"})).ok();
    assert_eq!(used(&server.key(Some("kept"), &["inspect"]), "kept"), [0, 0]);

    let one_by_one = |filter: &str| {
        let path = format!("/v1/usage?since=2100-01-01&until=2100-02-01&limit=1{filter}");
        let mut page = server.get(&path).ok();
        let mut stored = vec![page["usage"][0]["stored"].clone()];
        while page["hasMore"] == true {
            page = server.get(&format!("{path}&after={}", text(&page["next"]))).ok();
            stored.push(page["usage"][0]["stored"].clone());
        }
        json!(stored)
    };
    assert_eq!((one_by_one(""), one_by_one("&org=a.b")), (json!([1, 3, 5, 7]), json!([1, 5])));
    for name in ["org", "since", "after", "limit"] {
        server.get(&format!("/v1/usage?{name}=%00")).refused(400, "invalid_value", name);
    }

    let month = |flags: &str| printed(&server, &format!("usage --month 2100-01 {flags}"));
    assert_eq!(month("--org b --csv"), "org,day,stored,delivered\nb,2100-01-01,3,4\nb,2100-01-31,7,8\n");
    assert_eq!(month("--totals --csv"), "org,stored,delivered\na.b,6,8\nb,10,12\n");
    assert_eq!(month("--json").lines().next(), Some(r#"{"org":"a.b","day":"2100-01-01","stored":1,"delivered":2}"#));
    assert_eq!(
        month("--totals").split_whitespace().collect::<Vec<_>>().join(" "),
        "ORG STORED DELIVERED a.b 6 8 b 10 12"
    );
}

#[test]
fn the_export_of_all_orgs_has_each_event_of_its_time_once() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    server.add_org("rival", None);
    let next_millisecond = || {
        let time = Utc::now() + chrono::TimeDelta::milliseconds(20);
        wait_until("a later time", || Utc::now() > time + chrono::TimeDelta::milliseconds(20));
        time.to_rfc3339()
    };
    server.publish();
    let since = next_millisecond();
    for org in ["acme", "shop", "rival"] {
        server.publish_to(org, json!({}));
    }
    let until = next_millisecond();
    server.publish();
    let line = format!("events --all-orgs --since {since} --until {until} --json");
    let lines = printed(&server.key(None, &["inspect"]), &line);
    let events: Value = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect();
    assert_eq!(each(&events, "org"), json!(["acme", "shop", "rival"]));
}
