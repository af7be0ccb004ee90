//! Push under stress: rate limits, bad events, late answers, and a database that refuses outcomes.

use std::{
    collections::BTreeSet,
    sync::{Arc, Barrier},
    time::Duration,
};

use crate::support::*;

fn is_paused(hook: &Value) -> bool {
    hook["health"]["pausedUntil"].is_string()
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn what_is_acknowledged_during_a_probe_is_not_pushed() {
    for acknowledgement in [json!({"through": 220}), json!({"ids": (1..=220).collect::<Vec<_>>()})] {
        let server = Server::with_acme(&[]);
        let receiver = Receiver::always(502);
        let hook = server.hook(&receiver.url, json!({"maxConcurrency": 1, "retry": {"delays": [3600]}}));
        server.publish_many(220);
        server.wait_for_hook(&hook, is_paused);
        let probe = Arc::new(Barrier::new(2));
        let in_flight = probe.clone();
        receiver.answer(move |_| {
            in_flight.wait();
            in_flight.wait();
            502
        });
        probe.wait();
        receiver.answer(|_| 200);
        let sent = receiver.count();
        server.act(&hook, "ack", acknowledgement).ok();
        probe.wait();

        let later = server.publish_many(2);
        server.wait_for_drain(&hook);
        assert_eq!(receiver.sorted_event_ids()[sent..], later);
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn an_acknowledgement_withdraws_earlier_retries_and_replays_but_not_later_ones() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"maxConcurrency": 1}));
    server.publish_many(600);
    server.wait_for_drain(&hook);
    let delivery = server.wait_for_delivery(&hook, 500, "succeeded", 1);
    let retry = || server.post(&format!("/v1/org/acme/deliveries/{}/retry", text(&delivery["id"])), "").ok();
    receiver.answer(|_| Answer::Hold);
    server.act(&hook, "replay", json!({"only": "all"})).ok();
    receiver.wait_for(601);
    retry();
    server.act(&hook, "ack", json!({"ids": (2..600).collect::<Vec<_>>()})).ok();
    receiver.release();
    server.wait_for_delivery(&hook, 600, "succeeded", 2);
    assert_eq!((&receiver.event_ids()[600..], server.installation.rows("replay_skips")), (&[1, 600][..], 0));

    retry();
    server.wait_for_delivery(&hook, 500, "succeeded", 2);
    server.act(&hook, "replay", json!({"only": "all"})).ok();
    server.wait_for_delivery(&hook, 500, "succeeded", 3);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_receiver_that_takes_five_a_second_gets_everything_in_two_requests_an_event() {
    let server = Server::with_acme(&[]);
    let receivers =
        [Receiver::limited(Limiter::Window, 5, "Retry-After: 1\r\n"), Receiver::limited(Limiter::Bucket, 5, "")];
    let hooks = receivers.each_ref().map(|receiver| server.hook(&receiver.url, json!({})));
    server.publish_many(150);
    for (hook, receiver) in hooks.iter().zip(&receivers) {
        receiver.wait_for(100);
        server.wait_for_drain(hook);
        assert!(receiver.count() <= 300, "{} requests", receiver.count());
    }
    assert!(server.installation.number("SELECT max(tries) FROM deliveries") <= 3);
}

#[test]
fn retry_after_holds_the_whole_hook_across_a_restart_until_it_moves() {
    let mut server = Server::with_acme(&[]);
    let busy = Receiver::new(|_| Answer::with(429, "Retry-After: 30\r\n", ""));
    let other = Receiver::always(200);
    let hook = server.hook(&busy.url, json!({}));
    let witness = server.hook(&other.url, json!({}));
    let refused = server.wait_for_delivery(&hook, server.publish(), "retrying", 1);
    let held_for =
        millis(&server.show(&hook)["health"]["pausedUntil"]) - millis(&refused["attempts"][0]["attemptedOn"]);
    assert!((30_000..40_000).contains(&held_for), "{held_for}");

    server.change(&hook, json!({"name": "a change that leaves the receiver what it was"}));
    server.wait_for_delivery(&witness, server.publish(), "succeeded", 1);
    server.restart();
    server.wait_for_delivery(&witness, server.publish(), "succeeded", 1);
    assert_eq!(busy.count(), 1);

    let health = server.change(&hook, json!({"destination": other.url}))["health"].take();
    assert!(["pausedUntil", "failingSince", "lastError"].iter().all(|field| health[field].is_null()), "{health}");
    server.wait_for_drain(&hook);
    assert_eq!(busy.count(), 1);
}

#[test]
fn a_hook_sends_again_when_retry_after_has_passed() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| match (request.event_id(), request.attempt()) {
        (1, 1) => Answer::with(503, "Retry-After: 1.5\r\n", ""),
        _ => 200.into(),
    });
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [3600]}}));
    server.wait_for_delivery(&hook, server.publish(), "retrying", 1);
    server.publish();
    server.wait_for_drain(&hook);
    let requests = receiver.requests();
    assert_eq!(receiver.event_ids(), [1, 2, 1]);
    assert!(requests[1].at - requests[0].at >= Duration::from_millis(1495));
    assert!(!is_paused(&server.show(&hook)));
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn bad_events_use_up_their_own_retries_and_hold_back_no_others() {
    for status in [502, 503] {
        let server = Server::with_acme(&["--fail-after", "1h"]);
        let receiver = Receiver::new(move |request| if request.event_id() <= 4 { status } else { 200 });
        let hook = server.hook(&receiver.url, json!({"retry": {"delays": vec![0.02; 7]}}));
        let bad = server.publish_many(4);
        server.wait_for_hook(&hook, is_paused);
        server.publish_many(50);
        wait_until("the others to arrive", || server.undelivered(&hook) == bad);
        wait_until("the bad ones to run out", || {
            server.installation.rows("deliveries WHERE status = 2 AND tries = 8") == 4
        });
        let shown = server.show(&hook);
        assert!(shown["status"] == "enabled" && !is_paused(&shown), "{shown}");
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_pause_that_bad_events_caused_ends_for_rare_matches_and_for_a_replay() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.json()["data"]["k"] == "bad" { 502 } else { 200 });
    let hook = server.hook(&receiver.url, json!({"filter": {"/data/k": ["good", "bad"]}, "retry": {"delays": [3600]}}));
    let publish = |k| server.publish_to("acme", json!({"data": {"k": k}}));
    let pause_with = |bad_events| {
        for _ in 0..bad_events {
            publish("bad");
        }
        server.wait_for_hook(&hook, is_paused);
    };
    let first = publish("good");
    server.wait_for_delivery(&hook, first, "succeeded", 1);
    pause_with(20);
    server.publish_many(100);
    let rare = publish("good");
    server.publish_many(3000);
    server.wait_for_delivery(&hook, rare, "succeeded", 1);

    pause_with(40);
    let until = &server.get(&format!("/v1/org/acme/events/{}", first + 1)).ok()["event"]["createdOn"];
    server.act(&hook, "replay", json!({"only": "all", "until": until})).ok();
    server.wait_for_delivery(&hook, first, "succeeded", 2);
}

#[test]
fn an_early_attempt_spends_nothing() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(502);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [3600]}}));
    server.publish_many(20);
    server.wait_for_hook(&hook, is_paused);
    let before = server.wait_for_delivery(&hook, 10, "retrying", 1);
    receiver.answer(|request| if request.event_id() == 10 { 500 } else { 200 });
    assert_eq!(server.wait_for_delivery(&hook, 10, "retrying", 2)["nextAttemptOn"], before["nextAttemptOn"]);
    wait_until("the others to arrive", || server.undelivered(&hook) == [10]);
}

#[test]
fn a_late_answer_from_the_old_destination_changes_nothing() {
    for answer in [410.into(), Answer::with(429, "Retry-After: 3600\r\n", "")] {
        let server = Server::with_acme(&[]);
        let new = Receiver::always(200);
        let changed = Arc::new(Barrier::new(2));
        let in_flight = changed.clone();
        let old = Receiver::new(move |_| {
            in_flight.wait();
            answer.clone()
        });
        let hook = server.hook(&old.url, json!({"retry": {"delays": []}}));
        let id = server.publish();
        old.wait_for(1);
        server.change(&hook, json!({"destination": new.url}));
        changed.wait();
        server.wait_for_delivery(&hook, id, "succeeded", 2);
        let shown = server.show(&hook);
        assert!(shown["status"] == "enabled" && shown["health"]["lastError"].is_null(), "{shown}");
    }
}

/// It counts what the database reads, which tells the same as a stopwatch and does not depend on the machine.
#[test]
#[cfg(target_os = "linux")]
#[ignore = "slow: scripts/slow-tests runs it"]
fn an_ordered_hook_does_not_wade_through_100_000_waiting_retries() {
    for are_replayed in [false, true] {
        let mut server = Server::with_acme(&[]);
        let receiver = Receiver::always(200);
        let hook = server.hook(&receiver.url, json!({"ordered": true, "status": "disabled"}));
        let published = server.publish_many(200);
        server.publish();
        server.stop();
        // The first 200 are due, and stand in the line or are replayed. The others wait, and are of the other kind.
        server.installation.execute(&format!(
            "INSERT INTO deliveries (hook_id, event_id, status, attempt_count, tries, next_attempt_on, replayed, was_settled)
             WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < 100200)
             SELECT hook_id, id, 1, 1, 1, CASE WHEN id <= 200 THEN 1 ELSE 9000000000000 END,
                 (id > 200) = {are_replayed}, false FROM ids, hook_states;
             UPDATE hook_states SET status = 'enabled'"
        ));
        server.relaunch();
        server.wait_for_delivery(&hook, 200, "succeeded", 2);
        assert_eq!(receiver.sorted_event_ids(), published);
        if server.installation.database_url().is_none() {
            assert!(server.bytes_read() < 30 << 20, "{} bytes", server.bytes_read());
            continue;
        }
        server.stop();
        wait_until("the sessions to end", || {
            server
                .installation
                .rows("pg_stat_activity WHERE application_name = 'hooklog' AND datname = current_database()")
                == 0
        });
        let read = server
            .installation
            .number("SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = 'deliveries'");
        assert!((200..500_000).contains(&read), "{read} rows");
    }
}

/// Has the database refuse the delivery rows for which the condition on `NEW` holds.
fn refuse_deliveries(installation: &Installation, name: &str, condition: &str) {
    installation.execute(&match installation.database_url() {
        Some(_) => format!(
            "CREATE FUNCTION {name}() RETURNS trigger AS $$ BEGIN RAISE '{name}'; END $$ LANGUAGE plpgsql;
             CREATE TRIGGER {name} BEFORE INSERT ON deliveries FOR EACH ROW WHEN ({condition}) EXECUTE FUNCTION {name}()"
        ),
        None => format!(
            "CREATE TRIGGER {name} BEFORE INSERT ON deliveries WHEN {condition} BEGIN SELECT RAISE(ABORT, '{name}'); END"
        ),
    });
}

fn stop_refusing(installation: &Installation, name: &str) {
    installation
        .execute(&format!("DROP TRIGGER {name} {}", installation.database_url().map_or("", |_| "ON deliveries")));
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn outcomes_that_the_database_refuses_stop_only_their_hook_and_are_never_dropped() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hooks = [(); 5].map(|()| server.hook(&receiver.url, json!({})));
    let installation = &server.installation;
    let key = installation.number(&format!("SELECT id FROM hooks WHERE public_id = '{}'", hooks[2].id));
    refuse_deliveries(installation, "one_hook", &format!("NEW.hook_id = {key}"));
    let mut last = 0;
    // Longer than a stall may last.
    while server.metric("record_errors_total") < 8.0 {
        last = server.publish();
        [0, 1, 3, 4].iter().for_each(|other| drop(server.wait_for_delivery(&hooks[*other], last, "succeeded", 1)));
        server.get("/readyz").ok();
    }
    assert_eq!(server.undelivered(&hooks[2]).len() as i64, last);

    refuse_deliveries(installation, "all_hooks", &format!("NEW.hook_id <> {key} AND NEW.first_attempt IS NOT NULL"));
    last = server.publish();
    wait_until("the node to be unready", || server.get("/readyz").status == 503);
    assert_eq!(["one_hook", "all_hooks"].map(|fault| server.log().matches(fault).count()), [1, 1], "{}", server.log());

    stop_refusing(installation, "one_hook");
    stop_refusing(installation, "all_hooks");
    hooks.iter().for_each(|hook| server.wait_for_drain(hook));
    server.get("/readyz").ok();
    let deliveries: BTreeSet<_> =
        receiver.requests().iter().map(|request| request.header("webhook-id").to_owned()).collect();
    assert_eq!((deliveries.len() as i64, receiver.count() as i64), (5 * last, 5 * last));
}
