//! No account can hurt another. These assert the bounds; `cargo bench -- neighbours` has the times.

use std::{
    io::Read,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::Duration,
};

use crate::support::*;

pub fn budget(server: &Api, what: &str, resource: &str) -> f64 {
    server.metric(&format!("budget_{what}{{resource=\"{resource}\"}}"))
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "slow: scripts/slow-tests runs it"]
fn an_account_that_takes_all_it_can_gets_half_of_each_pool_and_all_its_events() {
    let server = Server::with_acme(&["--max-hooks", "10000"]);
    let receiver = Receiver::always(200);
    let quiet = server.hook(&receiver.url, json!({}));
    let mut loud = Loud::new(&server, 1);
    HABITS.iter().for_each(|(_, habit)| habit(&mut loud));
    let api: &Api = &server;
    loud.during(|has_begun| {
        wait_until("the loud account to begin", || {
            for resource in ["requests", "events", "hooks", "answers", "uploads"] {
                // Half, and what its turns were reading when it got there.
                let most = if resource == "answers" { 0.8 } else { 0.6 };
                assert!(budget(api, "used_ratio", resource) < most, "{resource}");
            }
            has_begun.load(SeqCst)
        });
        wait_until("work to be held back", || {
            ["events", "hooks"].iter().all(|of| budget(api, "waits_total", of) > 0.0)
        });
        let id = api.post("/v1/org/acme/events", large_event()).ok()["id"].as_i64().unwrap();
        api.wait_for_delivery(&quiet, id, "succeeded", 1);
        assert_eq!(ids(&api.get("/v1/org/acme/events").ok()), [id]);
    });
    loud.assert_catches_up();
    // The benchmark measures the whole of a release build's memory.
    let peak_data = server.peak_memory() - server.resident_code();
    assert!(peak_data < 256, "{peak_data} MiB");
    wait_until("all to be given back", || {
        ["requests", "events", "answers"].iter().all(|of| budget(api, "used_ratio", of) == 0.0)
    });
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn stuck_entities_and_leases_stay_within_their_accounts_budget() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let quiet = server.hook(&receiver.url, json!({"orderBy": "entityId"}));
    let mut loud = Loud::new(&server, 1);
    ORDER_HABITS.iter().for_each(|(_, habit)| habit(&mut loud));
    let api: &Api = &server;
    loud.during(|has_begun| {
        wait_until("the loud account to begin", || has_begun.load(SeqCst));
        for id in api.publish_about("acme", ["a", "a", "b"]) {
            api.wait_for_delivery(&quiet, id, "succeeded", 1);
            for resource in ["requests", "events", "hooks", "answers"] {
                assert!(budget(api, "used_ratio", resource) < 0.6, "{resource}");
            }
        }
    });
    loud.assert_catches_up();
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs nginx: .ci/run installs it"]
fn the_manuals_nginx_keeps_unfinished_requests_away_from_the_server() {
    let server = Server::with_acme(&[]);
    let mut loud = Loud::new(&server, 1);
    UNAUTHENTICATED_HABITS.iter().for_each(|(_, habit)| habit(&mut loud));
    let quiet = Api::new(&loud.proxy().url, ADMIN_TOKEN);
    let mut stream = Stream::open(&quiet, "/v1/org/acme/events/stream", "");
    loud.during(|has_begun| {
        wait_until("the loud clients to begin", || has_begun.load(SeqCst));
        let id = quiet.post("/v1/org/acme/events", large_event()).ok()["id"].as_i64().unwrap();
        assert_eq!(stream.next_id(), id);
    });
    let peak_data = server.peak_memory() - server.resident_code();
    assert!(peak_data < 100, "{peak_data} MiB");
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn hooks_that_only_wait_leave_their_accounts_memory_to_its_other_hooks() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::forgetful();
    let event = large_event();
    for _ in 0..40 {
        server.hook(&receiver.url, json!({"rateLimit": 0.001, "signing": "none", "eventTypes": ["order.paid"]}));
        server.post("/v1/org/acme/events", &event).ok();
    }
    let sibling = server.hook(&receiver.url, json!({"signing": "none"}));
    server.publish();
    server.wait_for_drain(&sibling);
    receiver.wait_for(41);
    wait_until("the waiting events to be let go", || budget(&server, "used_ratio", "events") == 0.0);
}

#[test]
#[cfg(target_os = "linux")]
fn an_answer_or_stream_that_is_not_read_is_closed() {
    let server = Server::with_acme(&["--send-timeout", "1s"]);
    let mut stream = Wire::open(&server, "GET /v1/org/acme/events/stream", "");
    let mut quiet_stream = Stream::open(&server, "/v1/org/acme/events/stream?type=test", "");
    let event = large_event();
    (0..16).for_each(|_| drop(server.post("/v1/org/acme/events", &event).ok()));
    let mut page = Wire::open(&server, "GET /v1/org/acme/events", "");
    wait_until("the page to be held", || budget(&server, "used_ratio", "answers") > 0.2);
    wait_until("both to be closed", || {
        budget(&server, "used_ratio", "answers") == 0.0 && server.metric("waiting_readers") == 1.0
    });
    assert!([&mut stream, &mut page].into_iter().all(|wire| wire.0.read_to_end(&mut Vec::new()).is_err()));
    let id = server.publish_to("acme", json!({"type": "test"}));
    assert_eq!(quiet_stream.next_id(), id);
}

#[test]
fn streams_count_by_the_length_of_their_query() {
    let server = Server::with_acme(&[]);
    let loud = server.key(Some("acme"), &["read"]);
    let types: String = (0..4000).map(|number| format!("type=a.{number}&")).collect();
    let open = |_| Wire::open(&loud, &format!("GET /v1/org/acme/events/stream?{types}"), "");
    let mut streams = Vec::new();
    assert!((0..60).map(open).any(|mut stream| (stream.reply().status == 429, streams.push(stream)).0));
    assert!((0.5..0.53).contains(&budget(&server, "used_ratio", "readers")), "one org gets half of the pool");
}

#[test]
fn the_rate_limit_counts_an_accounts_keys_together_and_nobody_elses() {
    let server = Server::with_acme(&["--rate-limit", "2"]);
    server.add_org("shop", Some("acme"));
    server.add_org("rival", None);
    let [parent, child, rival, global] =
        [Some("acme"), Some("shop"), Some("rival"), None].map(|org| server.key(org, &["read"]));
    let pull = |key: &Api| key.get("/v1/org/shop/events");
    let refused = wait_for("a refusal", || (0..20).map(|_| pull(&parent)).find(|reply| reply.status != 200));
    assert!(
        refused.refused(429, "too_many_requests", "").contains("--rate-limit") && refused.header("retry-after") == "1"
    );
    wait_until("the sub-org's first request to be refused", || {
        while pull(&parent).status == 200 {}
        pull(&child).status == 429
    });
    rival.get("/v1/org/rival/events").ok();
    assert!((0..20).all(|_| pull(&global).status == 200 && pull(&server).status == 200));
    wait_until("the limit to pass", || pull(&parent).status == 200);
    assert!(server.metric("rate_limited_requests_total") >= 2.0);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn every_scan_has_a_cap_and_goes_on_from_where_it_ended() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    server.publish_to("shop", json!({"entityId": 7}));
    server.installation.execute(
        "INSERT INTO events WITH RECURSIVE ids (n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM ids WHERE n < 300000)
         SELECT log_id, n, org_id, event_type, source, entity_id, NULL, NULL, created_on, expires_on,
           body, unpacked_size, packed_body, trace FROM ids, events;
         UPDATE logs SET head = 300000",
    );
    let rare = server.publish_to("shop", json!({"type": "order.refunded", "source": "rare", "entityId": 7}));
    let own = server.publish();
    for (query, expected) in [
        ("shop/events?type=order.refunded", rare),
        ("shop/events?source=rare", rare),
        ("shop/events?entityId=7&source=rare", rare),
        ("acme/events?type=order.paid&type=order.refunded", own),
        ("acme/events?includeSuborgs=true&type=order.*&source=rare", rare),
    ] {
        let path = format!("/v1/org/{query}");
        let first = server.get(&path).ok();
        assert!(ids(&first).is_empty() && first["hasMore"] == true, "{query}: {first}");
        assert_eq!(server.all_ids(&path), [expected], "{query}");
        assert_eq!(server.all_ids(&format!("{path}&order=desc")), [expected], "{query}");
    }
}

#[test]
fn a_list_of_large_hooks_comes_in_short_pages() {
    let server = Server::with_acme(&[]);
    let filter = json!({"/data/k": ["x".repeat(250_000)]});
    (0..20).for_each(|_| drop(server.hook_of("acme", json!({"hookType": "pull", "filter": filter}))));
    let first = server.get("/v1/org/acme/eventHooks").ok();
    let rest = server.get(&format!("/v1/org/acme/eventHooks?after={}", text(&first["next"]))).ok();
    assert_eq!([&first, &rest].map(|page| page["eventHooks"].as_array().unwrap().len()), [17, 3]);
    assert_eq!((&rest["hasMore"], &rest["eventHooks"][0]["filter"]), (&json!(false), &filter));
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn the_purge_counts_for_many_hooks_with_large_filters_and_large_events() {
    let installation = Installation::new();
    let mut server = installation.serve(&["--retention", "1s", "--purge-schedule", "0 0 29 2 *"]);
    server.add_acme();
    let even: Vec<u32> = (0..30_000).map(|number| number * 2).collect();
    let pull_hook = |filter| server.hook_of("acme", json!({"hookType": "pull", "filter": filter}));
    let choosy: Vec<_> = (0..10).map(|_| pull_hook(json!({"/id": even}))).collect();
    let plain: Vec<_> = (0..100).map(|_| pull_hook(Value::Null)).collect();
    server.publish_many(2980);
    let event = large_event();
    (0..20).for_each(|_| drop(server.post("/v1/org/acme/events", &event).ok()));
    server.stop();

    let server = installation.serve(&["--purge-schedule", "* * * * * *"]);
    // In steps, so that only a standstill runs out of patience.
    for hundreds in (0..30).rev() {
        wait_until("the purge", || installation.rows("events") <= 100 * hundreds);
    }
    for (hooks, count) in [(choosy, 1500), (plain, 3000)] {
        assert!(hooks.iter().all(|hook| server.show(hook)["health"]["expiredCount"] == count));
    }
}

#[test]
fn a_large_acknowledgement_is_whole_although_it_goes_in_steps() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(500);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [3600]}}));
    server.publish_many(4500);
    server.wait_for_hook(&hook, |hook| hook["health"]["position"] == 4500);
    server.act(&hook, "ack", json!({"through": 4499})).ok();
    assert_eq!(server.undelivered(&hook), [4500]);
}

#[test]
#[ignore = "slow, and always on SQLite: cargo test NAME -- --ignored"]
fn overlapping_reads_do_not_make_the_write_ahead_log_grow_for_ever() {
    let server = Installation::sqlite().serve(&[]);
    server.add_acme();
    let installation = &server.installation;
    let is_over = AtomicBool::new(false);
    let event = large_event();
    let largest = thread::scope(|scope| {
        scope.spawn(|| {
            // The next read begins before the last one ends. The sleep shapes the load, and waits for nothing.
            let mut _open = None;
            while !is_over.load(SeqCst) {
                _open = Some(installation.execute("BEGIN; SELECT * FROM logs"));
                thread::sleep(Duration::from_millis(20));
            }
        });
        let size_after_publishing = |_| {
            let status = server.post("/v1/org/acme/events", &event).status;
            (status != 200, installation.data_dir().join("hooklog.db-wal").metadata().map_or(0, |file| file.len()))
        };
        let largest = (0..260).map(size_after_publishing).max();
        is_over.store(true, SeqCst);
        largest
    });
    assert!(matches!(largest, Some((false, 1..200_000_000))), "{largest:?}");
}
