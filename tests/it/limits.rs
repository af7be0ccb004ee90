//! Each limit gives a quick refusal, and memory stays bounded.

use std::io::Write;

use crate::{input::gzip, support::*};

const EVENTS: &str = "/v1/org/acme/events";

/// An event whose `data` is exactly this many bytes.
fn sized(bytes: usize) -> String {
    format!(r#"{{"type":"order.paid","data":{{"p":"{}"}}}}"#, "x".repeat(bytes - 8))
}

#[track_caller]
fn assert_memory_below(server: &Server, mebibytes: u64) {
    #[cfg(target_os = "linux")]
    assert!(server.peak_memory() < mebibytes, "{} MiB", server.peak_memory());
}

#[test]
fn sizes_counts_and_depth_are_limited() {
    let server = Server::with_acme(&["--max-hooks", "1"]);
    server.post(EVENTS, sized(1 << 20)).ok();
    assert!(server.post(EVENTS, sized((1 << 20) + 1)).refused(413, "payload_too_large", "data").contains("1048576"));
    let nested = format!(r#"{{"type":"order.paid","data":{{"a":{}{}}}}}"#, "[".repeat(400_000), "]".repeat(400_000));
    assert!(server.post(EVENTS, &nested).refused(400, "limit_exceeded", "data").contains("100"));
    let nested_schema = format!(r#"{{"name":"deep","schema":{}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
    assert_eq!(server.post("/v1/eventTypes", nested_schema).status, 400);
    let many = json!({"events": vec![json!({"org": "acme", "type": "test", "data": {}}); 1001]});
    assert!(server.post("/v1/events", many).refused(400, "limit_exceeded", "events").contains("1000"));
    let pull_hook = json!({"hookType": "pull", "eventTypes": ["*"]});
    server.post("/v1/org/acme/eventHooks", &pull_hook).ok();
    server.post("/v1/org/acme/eventHooks", &pull_hook).refused(400, "limit_exceeded", "");
    assert_eq!(server.installation.rows("events"), 1);
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "slow: scripts/slow-tests runs it"]
fn millions_of_tiny_parts_take_no_more_memory_than_their_body() {
    let server = Server::with_acme(&[]);
    let before = server.peak_memory();
    let zeros = format!("[{}0]", "0,".repeat(3_000_000));
    server.post("/v1/events", format!(r#"{{"events":{zeros}}}"#)).refused(400, "invalid_value", "events[0]");
    let batch = [("Content-Type", "application/cloudevents-batch+json")];
    server.send("POST", "/v1/org/acme/cloudEvents", &batch, zeros.as_bytes()).refused(400, "limit_exceeded", "events");
    let tiny_events = format!(r#"{{"events":[{}0]}}"#, r#"{"type":"","data":0},"#.repeat(300_000));
    server.post("/v1/events", tiny_events).refused(400, "limit_exceeded", "events");

    let unknown: String = (0..350_000).map(|number| format!(r#","{number:x}":0"#)).collect();
    server.post(EVENTS, format!(r#"{{"type":"test"{unknown}}}"#)).refused(400, "unknown_field", "0");
    let cloud_event = format!(r#"{{"specversion":"1.0","id":"1","source":"/","type":"test"{unknown}}}"#);
    server.post("/v1/org/acme/cloudEvents", cloud_event).refused(400, "limit_exceeded", "");
    assert_memory_below(&server, before + 40);
}

#[test]
fn an_oversize_body_is_refused_whether_or_not_its_sender_waits() {
    let server = Server::with_acme(&[]);
    let announced = Wire::open(&server, "POST /v1/events", "Content-Length: 9000000000\r\n").reply();
    assert!(announced.refused(413, "payload_too_large", "").contains("--max-batch-size"));
    server.post("/v1/events", " ".repeat(17 << 20)).refused(413, "payload_too_large", "");
    server.post("/v1/orgs", " ".repeat((256 << 10) + 1)).refused(413, "payload_too_large", "");

    let mut endless = Wire::open(&server, "POST /v1/events", "Transfer-Encoding: chunked\r\n");
    let chunk = format!("100000\r\n{}\r\n", " ".repeat(1 << 20));
    let _ = (0..17).try_for_each(|_| endless.0.get_mut().write_all(chunk.as_bytes()));
    endless.reply().refused(413, "payload_too_large", "");
    assert_memory_below(&server, 128);
}

#[test]
fn a_small_gzip_that_unpacks_to_gigabytes_is_refused() {
    let server = Server::with_acme(&[]);
    let bomb = gzip(&vec![b' '; 4 << 20]).repeat(1000);
    server.send("POST", "/v1/events", &[("Content-Encoding", "gzip")], &bomb).refused(413, "payload_too_large", "");
    assert_memory_below(&server, 128);
}

#[test]
fn a_body_that_never_ends_is_cut_off() {
    let server = Server::with_acme(&["--body-timeout", "1s"]);
    let mut stalled = Wire::open(&server, &format!("POST {EVENTS}"), "Content-Length: 100\r\n");
    stalled.0.get_mut().write_all(b"{").unwrap();
    assert!(stalled.reply().refused(400, "request_timeout", "").contains("--body-timeout"));
}

#[test]
fn an_accounts_streams_and_long_polls_are_capped() {
    let server = Server::with_acme(&["--max-readers", "2"]);
    server.add_org("rival", None);
    let stream = Stream::open(&server, &format!("{EVENTS}/stream"), "");
    let long_poll = Wire::open(&server, &format!("GET {EVENTS}?wait=60"), "");
    wait_until("both to be seated", || server.metric("waiting_readers") == 2.0);
    server.get(&format!("{EVENTS}?wait=1")).refused(429, "too_many_requests", "");
    server.get(&format!("{EVENTS}/stream")).refused(429, "too_many_requests", "");
    server.get(EVENTS).ok();
    server.get("/v1/org/rival/events?wait=0.01").ok();
    drop((stream, long_poll));
    wait_until("the reader permits to be free", || server.metric("waiting_readers") == 0.0);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_stream_that_is_not_read_holds_no_growing_buffer_and_loses_nothing() {
    let server = Server::with_acme(&["--send-timeout", "10m"]);
    let mut stream = Stream::open(&server, &format!("{EVENTS}/stream"), "");
    let event = sized(500_000);
    let published: Vec<_> = (0..250).map(|_| server.post(EVENTS, &event).ok()["id"].as_i64().unwrap()).collect();
    assert_memory_below(&server, 110);
    let page = server.get(EVENTS);
    assert!(page.text.len() <= 8 << 20 && page.ok()["hasMore"] == true && ids(&page.ok()) == published[..16]);
    assert_eq!(published.iter().map(|_| stream.next_id()).collect::<Vec<_>>(), published);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn publishers_that_outrun_the_disk_get_503() {
    let server = Server::with_acme(&[]);
    let stall = match server.installation.database_url() {
        Some(_) => server.installation.execute("BEGIN; SELECT * FROM logs FOR UPDATE"),
        None => server.installation.execute("BEGIN IMMEDIATE"),
    };
    let api: &Api = &server;
    let event = sized(1 << 20);
    let replies: Vec<Reply> = std::thread::scope(|scope| {
        let publishers: Vec<_> = (0..80).map(|_| scope.spawn(|| api.post(EVENTS, &event))).collect();
        wait_until("a refusal", || publishers.iter().any(|publisher| publisher.is_finished()));
        drop(stall);
        publishers.into_iter().map(|publisher| publisher.join().unwrap()).collect()
    });
    let (stored, refused): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| reply.status == 200);
    assert!(
        !refused.is_empty() && refused.iter().all(|reply| reply.status == 503 && reply.header("retry-after") == "1")
    );
    assert_eq!(server.installation.rows("events"), stored.len() as i64);
    assert_memory_below(&server, 400);
}
