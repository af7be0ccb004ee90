//! Expiry, `missed`, and the purge.

use crate::support::*;

const EVENTS: &str = "/v1/org/acme/events";
const NEVER: &str = "0 0 29 2 *";
const EVERY_SECOND: &str = "* * * * * *";

fn wait_for_expiry(server: &Server, org: &str, id: i64) {
    wait_until("the event to expire", || server.get(&format!("/v1/org/{org}/events/{id}")).status == 404);
}

fn restart_with(mut server: Server, flags: &[&str]) -> Server {
    server.stop();
    server.installation.serve(flags)
}

#[test]
fn an_expired_event_is_neither_served_nor_pushed_before_or_after_the_purge() {
    let server = Server::with_acme(&["--retention", "1s", "--purge-schedule", NEVER]);
    let receiver = Receiver::always(200);
    server.add_org("shop", Some("acme"));
    let [resumed, resting] = [(); 2].map(|()| server.hook(&receiver.url, json!({"status": "disabled"})));
    let unconcerned = server.hook_of("acme", json!({"hookType": "pull", "eventTypes": ["test"]}));
    server.publish_to("acme", json!({"idempotencyKey": "k"}));
    wait_for_expiry(&server, "acme", server.publish_many(2)[1]);

    let server = restart_with(server, &["--purge-schedule", NEVER]);
    let live = server.publish_to("acme", json!({"idempotencyKey": "k", "data": {"other": true}}));
    server.change(&resumed, json!({"status": "enabled"}));
    server.wait_for_delivery(&resumed, live, "succeeded", 1);
    assert_eq!((receiver.event_ids(), server.installation.rows("events")), (vec![live], 4));

    let check = |server: &Server| {
        let missed = |path: &str| server.get(path).ok()["missed"] == true;
        assert_eq!(ids(&server.get(&format!("{EVENTS}?after=1")).ok()), [live]);
        for (query, expected) in [
            ("after=1", true),
            ("after=2&type=test", true),
            ("after=3", false),
            ("after=0", true),
            ("", false),
            ("after=2&order=desc", false),
        ] {
            assert_eq!(missed(&format!("{EVENTS}?{query}")), expected, "{query}");
        }
        assert!(!missed("/v1/org/shop/events?after=1") && missed(&format!("{EVENTS}?after=1&includeSuborgs=true")));
        for (hook, count) in [(&resumed, 3), (&resting, 3), (&unconcerned, 0)] {
            assert_eq!(server.show(hook)["health"]["expiredCount"], count);
            assert_eq!(missed(&format!("{}/undelivered?after=1", hook.path)), count > 0);
        }
        let mut stream = Stream::open(server, &format!("{EVENTS}/stream?after=1"), "");
        assert!(stream.frame().unwrap().starts_with("event: missed\n") && stream.next_id() == live);
    };
    check(&server);
    let server = restart_with(server, &["--purge-schedule", EVERY_SECOND]);
    wait_until("the purge", || server.installation.rows("events") == 1);
    check(&server);
}

#[test]
fn a_cursor_from_an_empty_log_reports_what_expired_and_a_reader_without_one_has_missed_nothing() {
    let server = Server::with_acme(&["--retention", "1s", "--purge-schedule", NEVER]);
    let hook = server.hook_of("acme", json!({"hookType": "pull"}));
    let undelivered = format!("{}/undelivered", hook.path);
    let empty = server.get(&format!("{EVENTS}?after=0")).ok();
    assert_eq!((&empty["next"], &empty["missed"]), (&json!(0), &json!(false)));
    wait_for_expiry(&server, "acme", server.publish());

    let check = |server: &Server| {
        for path in [EVENTS, &undelivered] {
            let missed = |query: &str| server.get(&format!("{path}?{query}")).ok()["missed"] == true;
            assert!(missed("after=0") && missed("after=0&wait=0.1"), "{path}");
            let next = server.get(path).ok()["next"].take();
            assert!(!missed("") && !missed("wait=0.1") && !missed(&format!("after={next}")), "{path}");
        }
        for (query, header) in [("?after=0", ""), ("", "Last-Event-ID: 0\r\n")] {
            let mut stream = Stream::open(server, &format!("{EVENTS}/stream{query}"), header);
            assert!(stream.frame().unwrap().starts_with("event: missed\n"));
        }
        let mut list = server.installation.command(&["events", "--org", "acme"]);
        let listed = list.env("HOOKLOG_URL", &server.url).env("HOOKLOG_TOKEN", ADMIN_TOKEN).output().unwrap();
        assert!(listed.status.success() && !String::from_utf8_lossy(&listed.stderr).contains("expired"), "{listed:?}");
    };
    check(&server);
    let server = restart_with(server, &["--purge-schedule", EVERY_SECOND]);
    wait_until("the purge", || server.installation.rows("events") == 0);
    check(&server);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn the_purge_removes_every_row_and_ids_carry_on() {
    let mut server = Server::with_acme(&["--retention", "4s", "--purge-schedule", EVERY_SECOND]);
    let receiver = Receiver::always(500);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [0, 3600]}}));
    let first = server.publish_to("acme", json!({"idempotencyKey": "k"}));
    let delivery = server.wait_for_delivery(&hook, first, "retrying", 2);
    let last = *server.publish_many(700).last().unwrap();

    wait_until("the purge", || {
        ["events", "deliveries", "later_attempts"].map(|table| server.installation.rows(table)) == [0; 3]
    });
    server.get(&format!("/v1/org/acme/deliveries/{}", text(&delivery["id"]))).refused(404, "not_found", "");
    assert_eq!(server.show(&hook)["health"]["expiredCount"], 701);
    wait_until("the purge's count", || server.metric("purged_events_total") == 701.0);
    server.restart();
    assert!(server.publish() > last);
}

#[test]
fn a_shorter_retention_leaves_older_events_alone() {
    let server = Server::with_acme(&[]);
    let old = server.publish_many(2);
    let server = restart_with(server, &["--retention", "1s", "--purge-schedule", NEVER]);
    wait_for_expiry(&server, "acme", server.publish());
    let page = server.get(&format!("{EVENTS}?after={}", old[0])).ok();
    assert_eq!((ids(&page), &page["missed"]), (vec![old[1]], &json!(true)));
    let server = restart_with(server, &["--purge-schedule", EVERY_SECOND]);
    wait_until("the purge", || server.installation.rows("events") == 2);
    assert_eq!(ids(&server.get(EVENTS).ok()), old);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn expiry_releases_an_ordered_hook() {
    let server = Server::with_acme(&["--retention", "5s", "--purge-schedule", NEVER]);
    let receiver = Receiver::new(|request| if request.event_id() == 1 { 500 } else { 200 });
    let hook = server.hook(&receiver.url, json!({"ordered": true, "retry": {"delays": [3600]}}));
    server.wait_for_delivery(&hook, server.publish(), "retrying", 1);
    let server = restart_with(server, &["--purge-schedule", NEVER]);
    let next = server.publish();
    server.wait_for_delivery(&hook, next, "succeeded", 1);
    assert_eq!(server.get(&format!("{EVENTS}/1")).status, 404);
    assert_eq!(each(&server.get("/v1/org/acme/deliveries").ok()["deliveries"], "eventId"), json!([next]));
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_mass_expiry_is_purged_while_publishing_goes_on_and_its_space_is_reused() {
    let server = Server::with_acme(&["--retention", "1s", "--purge-schedule", NEVER]);
    wait_for_expiry(&server, "acme", *server.publish_many(20_000).last().unwrap());
    let server = restart_with(server, &["--purge-schedule", EVERY_SECOND]);
    let mut published = 0;
    let mut in_between = 0;
    wait_until("the purge", || {
        server.publish();
        published += 1;
        let left = server.installation.rows("events") - published;
        in_between += i32::from((1..20_000).contains(&left));
        left == 0
    });
    assert!(in_between > 0);
    if server.installation.database_url().is_none() {
        let pages = || server.installation.number("SELECT page_count FROM pragma_page_count");
        let before = pages();
        server.publish_many(15_000);
        assert_eq!(pages(), before);
    }
}

#[test]
fn what_expired_undelivered_is_counted_once_whatever_is_acknowledged_before_the_purge() {
    let installation = Installation::new();
    let mut server = installation.serve(&["--retention", "1s", "--purge-schedule", "0 0 29 2 *"]);
    server.add_acme();
    let hook = server.hook_of("acme", json!({"hookType": "pull", "eventTypes": ["order.paid"]}));
    server.publish_to("acme", json!({"type": "order.refunded"}));
    let last = server.publish_many(2)[1];
    server.wait_for_hook(&hook, |hook| hook["health"]["expiredCount"] == 2);
    server.change(&hook, json!({"eventTypes": ["*"]}));
    server.act(&hook, "ack", json!({"through": last})).ok();
    let assert_counted = |server: &Server| {
        assert_eq!(server.show(&hook)["health"]["expiredCount"], 2);
        assert_eq!(server.get(&format!("{}/undelivered?after=1", hook.path)).ok()["missed"], true);
    };
    assert_counted(&server);
    server.stop();
    let server = installation.serve(&["--purge-schedule", "* * * * * *"]);
    wait_until("the purge", || installation.rows("events") == 0);
    assert_counted(&server);
}

#[test]
fn the_purge_takes_what_has_expired_of_many_interleaved_logs_and_nothing_else() {
    let installation = Installation::new();
    let publish_to_all = |server: &Server, rounds: usize| {
        let event = |number| json!({"org": format!("org{}", number % 10), "type": "order.paid", "data": {}});
        server.post("/v1/events", json!({"events": (0..10 * rounds).map(event).collect::<Vec<_>>()})).ok();
    };
    let mut brief = installation.serve(&["--retention", "1s", "--purge-schedule", "0 0 29 2 *"]);
    brief.add_acme();
    (0..10).for_each(|number| brief.add_org(&format!("org{number}"), None));
    let hook = brief.hook_of("org3", json!({"hookType": "pull"}));
    (0..60).for_each(|_| publish_to_all(&brief, 5));
    brief.stop();

    let server = installation.serve(&["--purge-schedule", "* * * * * *"]);
    publish_to_all(&server, 20);
    wait_until("the purge", || server.metric("purged_events_total") == 3000.0);
    assert_eq!((installation.rows("events"), installation.rows("events WHERE id > 300")), (200, 200));
    assert_eq!(server.show(&hook)["health"]["expiredCount"], 300);
}
