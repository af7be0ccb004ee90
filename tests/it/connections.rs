//! What clients' connections may make a node hold, and that ordinary clients notice nothing of it.

use std::io::{Read, Write};

use crate::{neighbours::budget, support::*};

const EVENTS: &str = "/v1/org/acme/events";

fn start(flags: &[&str]) -> (Server, Api) {
    rlimit::increase_nofile_limit(1 << 16).unwrap();
    let server = Server::with_acme(flags);
    let key = server.key(Some("acme"), &["read", "publish"]);
    (server, key)
}

fn head(api: &Api, path: &str, headers: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {}\r\n{headers}\r\n", api.token)
}

fn ask_again(wire: &mut Wire, request: &str) -> Reply {
    wire.0.get_mut().write_all(request.as_bytes()).unwrap();
    wire.reply()
}

#[test]
fn strangers_push_out_only_each_other() {
    let (server, key) = start(&[]);
    let mut stream = Stream::open(&key, &format!("{EVENTS}/stream"), "");
    let mut kept = Wire::open(&key, &format!("GET {EVENTS}"), "");
    let mut first = Wire::open(&server, "GET /healthz", "");
    assert_eq!((kept.reply().status, first.reply().status), (200, 200));

    let mut strangers = Vec::new();
    wait_until("unauthenticated connections to be closed", || {
        strangers.extend([unfinished_heads(&server, 100), unread_pipelines(&server, 10)]);
        assert!(budget(&server, "used_ratio", "strangers") < 0.55);
        assert_eq!(ask_again(&mut kept, &head(&key, EVENTS, "")).status, 200);
        budget(&server, "waits_total", "strangers") > 200.0
    });
    assert_eq!(first.0.read(&mut [0]).unwrap(), 0);
    let id = server.publish();
    assert_eq!(stream.next_id(), id);
    drop(strangers);
    wait_until("all to be given back", || budget(&server, "used_ratio", "strangers") < 0.01);
}

#[test]
fn an_account_without_room_for_more_connections_is_told_to_close_and_loses_no_request() {
    let (server, key) = start(&[]);
    let padding = format!("Padding: {}\r\n", "x".repeat(100_000));
    let mut kept = Vec::new();
    let closes = |_| {
        let mut wire = Wire::open(&key, &format!("GET {EVENTS}"), &padding);
        let reply = wire.reply();
        assert_eq!(reply.status, 200);
        kept.push(wire);
        reply.header("connection") == "close"
    };
    assert!((0..1000).position(closes).is_some_and(|count| count > 150));
    assert!(budget(&server, "used_ratio", "connections") < 0.51);
    let last_kept = kept.len() - 2;
    assert_eq!(ask_again(&mut kept[last_kept], &head(&key, EVENTS, "")).status, 200);

    server.add_org("rival", None);
    let rival = Wire::open(&server.key(Some("rival"), &["read"]), "GET /v1/org/rival/events", "").reply();
    assert_eq!((rival.status, rival.header("connection")), (200, ""));
}

#[test]
fn an_account_may_have_1500_requests_open_besides_its_long_polls() {
    let (server, key) = start(&["--body-timeout", "5m"]);
    let _polls: Vec<_> = (0..100).map(|_| Wire::open(&key, &format!("GET {EVENTS}?wait=60"), "")).collect();
    wait_until("the long-polls to wait", || server.metric("waiting_readers") == 100.0);
    assert_eq!(budget(&server, "used_ratio", "open_requests"), 0.0);

    let open = |_| Wire::open(&key, &format!("POST {EVENTS}"), "Content-Length: 9\r\n");
    let _unfinished: Vec<_> = (0..1550).map(open).collect();
    wait_until("some to be refused", || budget(&server, "waits_total", "open_requests") > 0.0);
    assert!((0.49..0.51).contains(&budget(&server, "used_ratio", "open_requests")));
    server.publish();
}

#[test]
fn a_stream_counts_by_its_head_and_by_a_body_that_is_never_read() {
    for headers in [format!("Padding: {}\r\n", "x".repeat(60_000)), "Content-Length: 900000\r\n".into()] {
        let (_server, key) = start(&[]);
        let mut streams = Vec::new();
        let is_refused = |_| {
            let mut stream = Wire::open(&key, &format!("GET {EVENTS}/stream"), &headers);
            let status = stream.reply().status;
            streams.push(stream);
            status == 429
        };
        assert!((0..200).position(is_refused).is_some_and(|count| count > 50));
    }
}

#[test]
fn pipelined_requests_are_all_answered_and_a_header_is_not_taken_for_one() {
    let (server, key) = start(&[]);
    let request = head(&key, "/healthz", "Forwarded-Protocol: HTTP/1.1\r\n");
    let mut wire = Wire::open(&key, "GET /healthz", "");
    let mut writer = wire.0.get_ref().try_clone().unwrap();
    let writing = std::thread::spawn(move || writer.write_all(request.repeat(3000).as_bytes()));
    assert!((0..3001).all(|_| wire.reply().status == 200));
    writing.join().unwrap().unwrap();
    assert!(budget(&server, "used_ratio", "strangers") < 0.02);
}
