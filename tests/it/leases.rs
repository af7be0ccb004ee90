//! Workers that share a hook's undelivered events.

use std::{net::TcpListener, thread};

use crate::support::*;

const NOTHING: [i64; 0] = [];

fn pull_hook(server: &Server, settings: Value) -> Hook {
    server.hook_of("acme", merged(json!({"hookType": "pull"}), settings))
}

#[test]
fn a_lease_keeps_its_events_from_others_and_shows_as_an_attempt() {
    let server = Server::with_acme(&[]);
    let hook = pull_hook(&server, json!({}));
    let published = server.publish_many(13);
    let worker = server.key(Some("acme"), &["read"]);
    let first = worker.act(&hook, "lease", json!({})).ok();
    assert_eq!(first["events"], server.get("/v1/org/acme/events?limit=10").ok()["events"]);
    assert_eq!(first["expiredCount"], 0);
    assert_eq!(worker.lease(&hook, json!({"limit": 2})), [11, 12]);
    assert_eq!(ids(&worker.post(&format!("{}/lease", hook.path), "").ok()), [13]);
    assert_eq!(worker.lease(&hook, json!({})), NOTHING);

    let delivery = server.wait_for_delivery(&hook, 1, "retrying", 1);
    let attempt = &delivery["attempts"][0];
    assert_eq!((&attempt["trigger"], &delivery["leasedUntil"]), (&json!("lease"), &first["leasedUntil"]));
    assert_eq!(millis(&first["leasedUntil"]) - millis(&attempt["attemptedOn"]), 60_000);
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    let page = admin.get(&format!("/org/acme/deliveries/{}", text(&delivery["id"]))).text;
    assert!(page.contains("Taken by a worker") && !page.contains("succeeded"), "{page}");

    assert_eq!(server.undelivered(&hook), published);
    worker.ack(&hook, &published);
    assert_eq!(server.undelivered(&hook), NOTHING);
}

#[test]
fn a_lease_that_runs_out_comes_again_and_one_that_runs_can_be_renewed() {
    let server = Server::with_acme(&[]);
    let hook = pull_hook(&server, json!({"retry": {"delays": [0.3]}}));
    server.publish_many(3);
    assert_eq!(server.lease(&hook, json!({"limit": 2})), [1, 2]);
    let mut lease = server.act(&hook, "lease", json!({"seconds": 0.1})).ok();
    // The last delay goes on applying.
    for _ in 0..2 {
        let next = server.act(&hook, "lease", json!({"seconds": 0.1, "wait": 60})).ok();
        assert_eq!(ids(&next), [3]);
        assert!(millis(&next["leasedUntil"]) - millis(&lease["leasedUntil"]) >= 400);
        lease = next;
    }

    server.ack(&hook, &[2, 3]);
    let renewed = server.act(&hook, "lease", json!({"renew": [1, 2, 3, 99], "seconds": 600})).ok();
    assert_eq!(ids(&renewed), [1]);
    assert!(millis(&renewed["leasedUntil"]) - millis(&lease["leasedUntil"]) > 590_000);
    assert_eq!(server.wait_for_delivery(&hook, 1, "retrying", 1)["leasedUntil"], renewed["leasedUntil"]);
}

#[test]
fn a_released_event_can_be_leased_again_at_once() {
    let server = Server::with_acme(&[]);
    let hook = pull_hook(&server, json!({"retry": {"delays": [3600]}}));
    server.publish_many(3);
    server.lease(&hook, json!({"limit": 2}));
    assert_eq!(server.lease(&hook, json!({"release": [2, 3]})), [2]);
    assert_eq!(server.lease(&hook, json!({})), [2, 3]);
}

#[test]
fn leases_keep_the_hooks_order() {
    let server = Server::with_acme(&[]);
    let by_entity = pull_hook(&server, json!({"orderBy": "entityId"}));
    let latest = pull_hook(&server, json!({"orderBy": "entityId", "latestOnly": true}));
    let ordered = pull_hook(&server, json!({"ordered": true}));
    server.publish_about("acme", ["a", "a", "b", "a"]);
    for (hook, leases) in [
        (by_entity, vec![vec![1, 3], vec![2], vec![4]]),
        (latest, vec![vec![3, 4]]),
        (ordered, vec![vec![1], vec![2], vec![3], vec![4]]),
    ] {
        for expected in leases {
            assert_eq!(server.lease(&hook, json!({})), expected);
            assert_eq!(server.lease(&hook, json!({})), NOTHING);
            server.ack(&hook, &expected);
        }
        assert_eq!(server.undelivered(&hook), NOTHING);
    }
}

#[test]
fn on_a_hook_that_pushes_a_lease_gets_only_what_push_has_given_up() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| [400, 500, 200, 200, 200][request.event_id() as usize - 1]);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [3600], "on": [500]}}));
    server.wait_for_delivery(&hook, server.publish(), "failed", 1);
    server.wait_for_delivery(&hook, server.publish(), "retrying", 1);
    server.wait_for_delivery(&hook, server.publish(), "succeeded", 1);
    server.key(Some("acme"), &["read"]).act(&hook, "lease", json!({})).refused(403, "forbidden", "");
    assert_eq!(server.key(Some("acme"), &["manage"]).lease(&hook, json!({})), [1]);

    server.change(&hook, json!({"status": "disabled"}));
    server.publish();
    assert_eq!(server.lease(&hook, json!({})), [2, 4]);
    server.change(&hook, json!({"status": "enabled"}));
    server.wait_for_delivery(&hook, server.publish(), "succeeded", 1);
    assert_eq!(server.act(&hook, "send", json!({"eventId": 4})).status, 409);
    assert_eq!(receiver.event_ids(), [1, 2, 3, 5]);
}

#[test]
fn an_empty_lease_says_whether_more_will_come() {
    let server = Server::with_acme(&[]);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let hook = server.hook(&url, json!({"timeoutSeconds": 60}));
    server.publish();
    let request = listener.accept().unwrap();
    server.change(&hook, json!({"status": "disabled"}));
    let lease = || {
        let lease = server.act(&hook, "lease", json!({})).ok();
        json!([ids(&lease), lease["hasMore"]])
    };
    assert_eq!(lease(), json!([[], true]));
    drop((request, listener));
    wait_until("the request to end", || lease() == json!([[1], true]));
    assert_eq!(lease(), json!([[], false]));
}

#[test]
fn a_lease_passes_a_long_run_of_held_events_and_keeps_to_its_limit() {
    let server = Server::with_acme(&[]);
    let hook = pull_hook(&server, json!({"orderBy": "entityId"}));
    server.publish_about("acme", ["a"; 2000].into_iter().chain(["b", "c"]));
    let leases = std::iter::repeat_with(|| server.act(&hook, "lease", json!({"limit": 1})).ok());
    let leases = leases.take_while(|lease| lease["hasMore"] == true).map(|lease| ids(&lease));
    assert_eq!(leases.filter(|ids| !ids.is_empty()).collect::<Vec<_>>(), [[1], [2001], [2002]]);
}

#[test]
fn workers_that_share_a_hook_get_each_event_once() {
    let server = Server::with_acme(&[]);
    let hook = pull_hook(&server, json!({}));
    let published = server.publish_many(200);
    let api: &Api = &server;
    let work = || {
        let leases = std::iter::repeat_with(|| api.lease(&hook, json!({"limit": 7})));
        leases.take_while(|ids| !ids.is_empty()).inspect(|ids| api.ack(&hook, ids)).flatten().collect::<Vec<_>>()
    };
    let mut handled =
        thread::scope(|scope| [(); 4].map(|()| scope.spawn(work)).map(|worker| worker.join().unwrap())).concat();
    handled.sort_unstable();
    assert_eq!((handled, server.undelivered(&hook)), (published, vec![]));
}

#[test]
fn a_lease_that_waits_counts_as_a_reader_and_ends_with_an_event_or_its_key() {
    let server = Server::with_acme(&["--max-readers", "1"]);
    let hook = pull_hook(&server, json!({}));
    let key = server.post("/v1/keys", json!({"org": "acme", "scopes": ["read"]})).ok()["key"].take();
    let worker = server.with_token(text(&key["token"]));
    let waiting_through = |action: &dyn Fn()| {
        thread::scope(|scope| {
            // The probe below may have the only place for a moment.
            let lease = || Some(worker.act(&hook, "lease", json!({"wait": 60}))).filter(|reply| reply.status != 429);
            let waiting = scope.spawn(move || wait_for("a place", lease));
            wait_until("it to wait", || server.act(&hook, "lease", json!({"wait": 0.001})).status == 429);
            assert_eq!(server.lease(&hook, json!({})), NOTHING);
            action();
            waiting.join().unwrap()
        })
    };
    assert_eq!(ids(&waiting_through(&|| _ = server.publish()).ok()), [1]);
    waiting_through(&|| server.delete(&format!("/v1/keys/{}", text(&key["id"])))).refused(401, "unauthorized", "");
}

#[test]
fn a_lease_counts_what_has_expired() {
    let server = Server::with_acme(&["--retention", "1s"]);
    let hook = pull_hook(&server, json!({}));
    server.publish_many(2);
    server.lease(&hook, json!({"limit": 1}));
    server.wait_for_hook(&hook, |hook| hook["health"]["expiredCount"] == 2);
    let lease = server.act(&hook, "lease", json!({})).ok();
    assert_eq!(json!([lease["events"], lease["expiredCount"], lease["missed"]]), json!([[], 2, true]));
    assert_eq!(server.act(&hook, "lease", json!({})).ok()["missed"], false);
}

#[test]
fn a_bad_lease_names_its_field() {
    let server = Server::with_acme(&[]);
    let hook = pull_hook(&server, json!({}));
    for (body, code, param) in [
        (json!({"limit": 0}), "invalid_value", "limit"),
        (json!({"limit": 1001}), "invalid_value", "limit"),
        (json!({"limit": 1.5}), "invalid_value", "limit"),
        (json!({"seconds": 0}), "invalid_value", "seconds"),
        (json!({"seconds": 1e300}), "invalid_value", "seconds"),
        (json!({"wait": -1}), "invalid_value", "wait"),
        (json!({"wait": 61}), "invalid_value", "wait"),
        (json!({"renew": 1}), "invalid_value", "renew"),
        (json!({"renew": [1], "limit": 1}), "invalid_value", "limit"),
        (json!({"renew": [1], "wait": 1}), "invalid_value", "wait"),
        (json!({"renew": vec![1; 1001]}), "limit_exceeded", "renew"),
        (json!({"release": [1], "seconds": 1}), "invalid_value", "seconds"),
        (json!({"release": [1], "renew": [1]}), "invalid_value", "release"),
        (json!({"count": 1}), "unknown_field", "count"),
    ] {
        server.act(&hook, "lease", body).refused(400, code, param);
    }
    assert_eq!(server.lease(&hook, json!({"renew": [i64::MIN, -1, 0, i64::MAX]})), NOTHING);
}

#[test]
fn a_lease_can_be_renewed_and_released_after_its_hook_is_enabled() {
    let server = Server::with_acme(&[]);
    for order in [json!({"orderBy": "entityId"}), json!({"ordered": true})] {
        let receiver = Receiver::always(200);
        let hook = server.hook(&receiver.url, merged(json!({"status": "disabled"}), order));
        let published = server.publish_about("acme", ["a", "a"]);
        assert_eq!(server.lease(&hook, json!({})), published[..1]);
        server.change(&hook, json!({"status": "enabled"}));
        assert_eq!(server.lease(&hook, json!({"renew": published, "seconds": 43_200})), published[..1]);
        assert_eq!(receiver.requests().len(), 0);
        assert_eq!(server.lease(&hook, json!({"release": published})), published[..1]);
        assert_eq!(receiver.wait_for(2).iter().map(|request| request.event_id()).collect::<Vec<_>>(), published);
    }
}

#[test]
fn a_replay_waits_for_a_leased_event_and_keeps_its_entitys_order() {
    let server = Server::with_acme(&[]);
    let broken = Receiver::always(400);
    let hook = server.hook(&broken.url, json!({"orderBy": "entityId", "retry": {"delays": []}}));
    let published = server.publish_about("acme", ["a", "a", "b"]);
    published.iter().for_each(|id| drop(server.wait_for_delivery(&hook, *id, "failed", 1)));
    let repaired = Receiver::always(200);
    server.change(&hook, json!({"destination": repaired.url}));
    assert_eq!(server.lease(&hook, json!({"limit": 1})), [1]);
    server.act(&hook, "replay", json!({})).ok();
    assert_eq!(repaired.wait_for(1)[0].event_id(), 3);
    server.lease(&hook, json!({"release": [1]}));
    assert_eq!(repaired.wait_for(3).iter().map(|request| request.event_id()).collect::<Vec<_>>(), [3, 1, 2]);
}

#[test]
fn an_ordered_hook_hears_of_a_renewal_that_came_after_it_read_its_queue() {
    let server = Server::with_acme(&[]);
    let settings = json!({"status": "disabled", "ordered": true, "retry": {"delays": [0]}});
    let receivers = [Receiver::always(200), Receiver::always(200)];
    let [renewed, lapsed] = receivers.each_ref().map(|receiver| server.hook(&receiver.url, settings.clone()));
    server.publish();
    for hook in [&renewed, &lapsed] {
        assert_eq!(server.lease(hook, json!({"seconds": 3})), [1]);
        server.change(hook, json!({"status": "enabled"}));
    }
    assert_eq!(server.lease(&renewed, json!({"renew": [1], "seconds": 600})), [1]);
    server.wait_for_delivery(&lapsed, 1, "succeeded", 2);
    assert_eq!(receivers[0].requests().len(), 0);
}
