//! Pages, filters, long-polls and streams.

use std::{collections::BTreeSet, thread};

use crate::support::*;

const EVENTS: &str = "/v1/org/acme/events";

#[test]
fn pages_go_up_and_down_and_say_where_to_resume() {
    let server = Server::with_acme(&[]);
    assert_eq!(server.get(EVENTS).ok(), json!({"events": [], "next": 0, "hasMore": false, "missed": false}));
    assert_eq!(server.publish_many(4), [1, 2, 3, 4]);
    let page = |query: &str| {
        let page = server.get(&format!("{EVENTS}?{query}")).ok();
        (ids(&page), page["next"].as_i64().unwrap(), page["hasMore"] == true)
    };
    assert_eq!(page("limit=2"), (vec![1, 2], 2, true));
    assert_eq!(page("limit=2&after=2"), (vec![3, 4], 4, false));
    assert_eq!(page("after=4"), (vec![], 4, false));
    assert_eq!(page("type=test"), (vec![], 4, false));
    assert_eq!(page("order=desc&limit=3"), (vec![4, 3, 2], 2, true));
    assert_eq!(page("order=desc&after=2"), (vec![1], 1, false));
    assert_eq!(page("order=DESC&after=2&includeSuborgs=True&wait=-0"), (vec![1], 1, false));
    // An unset variable in a script must not restart its reader.
    server.get(&format!("{EVENTS}?after=")).refused(400, "invalid_value", "after");
    assert!(server.get(&format!("{EVENTS}?q=a&q=b")).refused(400, "invalid_value", "q").contains("more than once"));
    for (query, param) in
        [("after=5", "after"), ("after=-1", "after"), ("limit=0", "limit"), ("wait=61", "wait"), ("order=up", "order")]
    {
        server.get(&format!("{EVENTS}?{query}")).refused(400, "invalid_value", param);
    }
    for (query, param) in
        [("type=a*", "type"), ("source=%00", "source"), ("limit=1&limit=2", "limit"), ("since=03/04/2026", "since")]
    {
        server.get(&format!("{EVENTS}?{query}")).refused(400, "invalid_value", param);
    }
    server.get(&format!("{EVENTS}/5")).refused(404, "not_found", "");
}

#[test]
fn every_mix_of_filters_gives_what_it_should_in_both_orders() {
    let server = Server::with_acme(&[]);
    server.post("/v1/eventTypes", json!({"name": "orderx.paid"})).ok();
    server.add_org("shop", Some("acme"));
    let orgs = ["acme", "shop"];
    let types = ["order.paid", "order.refunded", "orderx.paid"];
    orgs.iter().for_each(|org| drop(server.post(&format!("/v1/orgs/{org}"), json!({"eventTypes": ["*"]})).ok()));
    let entities = [json!(7), json!("7"), json!("é 8"), Value::Null, json!(70)];
    let event = |n: usize| json!({"org": orgs[n % 2], "type": types[n % 3], "source": format!("s{}", n % 7 % 2), "entityId": entities[n % 5], "data": {}});
    server.post("/v1/events", json!({"events": (1..=60).map(event).collect::<Vec<_>>()})).ok();
    let hook = server
        .hook_of("acme", json!({"hookType": "pull", "eventTypes": ["*"], "includeSuborgs": true, "startAfter": 0}));

    type Filter<'a> = (&'a str, fn(usize) -> bool);
    let undelivered = format!("{}/undelivered?", hook.path);
    let feeds: [Filter<'_>; 4] = [
        ("/v1/org/acme/events?", |n| n % 2 == 0),
        ("/v1/org/shop/events?", |n| n % 2 == 1),
        ("/v1/org/acme/events?includeSuborgs=true", |_| true),
        (&undelivered, |_| true),
    ];
    let by_type: [Filter<'_>; 3] =
        [("", |_| true), ("&type=order.*", |n| n % 3 < 2), ("&type=order.paid&type=orderx.*", |n| n % 3 != 1)];
    let by_other: [Filter<'_>; 4] = [
        ("", |_| true),
        ("&source=s1", |n| n % 7 % 2 == 1),
        ("&entityId=7", |n| n % 5 < 2),
        ("&entityId=%C3%A9+8&source=s0", |n| n % 5 == 2 && n % 7 % 2 == 0),
    ];
    for (feed, types, other) in
        feeds.iter().flat_map(|feed| by_type.iter().flat_map(move |types| by_other.map(|other| (feed, types, other))))
    {
        let mut expected: Vec<i64> =
            (1..=60).filter(|&n| feed.1(n) && types.1(n) && other.1(n)).map(|n| n as i64).collect();
        let path = format!("{}{}{}&limit=7", feed.0, types.0, other.0);
        assert_eq!(server.all_ids(&path), expected, "{path}");
        expected.reverse();
        assert_eq!(server.all_ids(&format!("{path}&order=desc")), expected, "{path}");
    }
}

#[test]
fn since_is_inclusive_and_until_exclusive_in_any_spelling() {
    let server = Server::with_acme(&[]);
    (0..12).for_each(|_| drop(server.publish_many(2)));
    let events = server.get(EVENTS).ok()["events"].as_array().unwrap().clone();
    for time in events
        .iter()
        .map(|event| millis(&event["createdOn"]))
        .flat_map(|time| [time, time + 1])
        .collect::<BTreeSet<_>>()
    {
        let tokyo = chrono::DateTime::from_timestamp_millis(time)
            .unwrap()
            .with_timezone(&chrono::FixedOffset::east_opt(9 * 3600).unwrap());
        let (before, from): (Vec<_>, Vec<_>) =
            events.iter().cloned().partition(|event| millis(&event["createdOn"]) < time);
        assert_eq!(
            server.get(&format!("{EVENTS}?since={}", tokyo.format("%Y-%m-%d%%20%H:%M:%S%.9f%:z"))).ok()["events"],
            json!(from)
        );
        assert_eq!(
            server.get(&format!("{EVENTS}?until={}.{:03}", time / 1000, time % 1000)).ok()["events"],
            json!(before)
        );
    }
    assert_eq!(ids(&server.get(&format!("{EVENTS}?since=2020-01-01&until=2999-01-01")).ok()).len(), 24);
}

/// Publishes through all the nodes at once while a reader pages through them in turn. Returns the ids.
pub fn assert_paging_skips_nothing(nodes: &[&Api], per_writer: usize) -> Vec<i64> {
    thread::scope(|scope| {
        let write = |node: &Api| (0..per_writer).map(|_| node.publish()).collect::<Vec<_>>();
        let writers: Vec<_> = nodes.iter().cycle().take(6).map(|node| scope.spawn(move || write(node))).collect();
        let mut read = Vec::new();
        let mut after = json!(0);
        let mut turn = nodes.iter().cycle();
        wait_until("the reader to have every event", || {
            let page = turn.next().unwrap().get(&format!("{EVENTS}?after={after}&wait=1")).ok();
            read.extend(ids(&page));
            after = page["next"].clone();
            read.len() >= 6 * per_writer
        });
        let written: BTreeSet<i64> = writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect();
        assert_eq!(read, Vec::from_iter(written));
        read
    })
}

#[test]
fn a_reader_pages_while_many_writers_commit() {
    assert_eq!(assert_paging_skips_nothing(&[&Server::with_acme(&[])], 60).len(), 360);
}

#[test]
fn a_long_poll_waits_for_a_matching_event() {
    let server = Server::with_acme(&[]);
    assert_eq!(server.get(&format!("{EVENTS}?wait=0.1")).ok()["events"], json!([]));
    let mut waiting = Wire::open(&server, &format!("GET {EVENTS}?wait=60&type=order.refunded"), "");
    wait_until("it to wait", || server.metric("waiting_readers") == 1.0);
    server.publish();
    let id = server.publish_to("acme", json!({"type": "order.refunded"}));
    assert_eq!(ids(&waiting.reply().ok()), [id]);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_stream_starts_at_the_end_or_resumes() {
    let server = Server::with_acme(&[]);
    let path = format!("{EVENTS}/stream");
    let old = server.publish_many(600);
    let mut live = Stream::open(&server, &format!("{path}?type=order.paid"), "");
    server.publish_to("acme", json!({"type": "test"}));
    let id = server.publish_to("acme", json!({"data": {"s": "a\nb"}}));
    assert_eq!(
        live.frame().unwrap(),
        format!("id: {id}\ndata: {}", server.get(&format!("{EVENTS}/{id}")).ok()["event"])
    );

    let mut from_start = Stream::open(&server, &format!("{path}?after=0"), "");
    assert_eq!(old.iter().map(|_| from_start.next_id()).collect::<Vec<_>>(), old);
    assert_eq!(Stream::open(&server, &format!("{path}?after=0"), "Last-Event-ID: 17\r\n").next_id(), 18);
    server.get(&format!("{path}?after=9999")).refused(400, "invalid_value", "after");
    assert_eq!(live.any_frame().unwrap(), ": heartbeat");
}
