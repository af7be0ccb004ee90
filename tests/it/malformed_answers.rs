//! Receivers whose HTTP is malformed, compared with curl.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    process::Command,
    thread,
    time::Duration,
};

use flate2::{
    Compression,
    read::{DeflateEncoder, GzEncoder, ZlibEncoder},
};

use crate::support::*;

const STATUS_LINES: &[&str] = &[
    "HTTP/1.1 200 OK",
    "HTTP/1.0 201 Created",
    "HTTP/1.1 200",
    "HTTP/1.1 200 ",
    "HTTP/1.1  202  Accepted",
    "HTTP/1.1\t200\tOK",
    "HTTP/1.1 200OK",
    "HTTP/1.1 200 Très bien",
    "HTTP/1.1 200 \x01\x7f",
    "HTTP/1.1 204 No Content",
    "HTTP/1.1 299 Whatever",
    "HTTP/1.1 0200 OK",
    "HTTP/1.1 304 Not Modified",
    "HTTP/1.1 404 Not Found",
    "HTTP/1.1 500",
    "HTTP/1.1 999 Denied",
    "HTTP/1.2 200 OK",
    "HTTP/2 200",
    "HTTP/2.0 200 OK",
    "HTTP/3 200",
    "http/1.1 200 ok",
    " HTTP/1.1 200 OK",
    "\r\nHTTP/1.1 200 OK",
    "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK",
    "HTTP/1.1 100 Continue\nX: y\n\nHTTP/1.1 103\r\nContent-Length: 9\r\n\r\nHTTP/1.1 200 OK",
    "ICY 200 OK",
    "200 OK",
];

const HEADERS: &[&str] = &[
    "X-Folded: a\r\n b\r\n\tc",
    " X-Indented: a",
    "X-Space : a",
    "X Space: a",
    "X-Empty:",
    ": no name",
    "no colon",
    "X-Café: é",
    "X-(Odd)[Name]{}\"@: a",
    "X-Control: \x01\x1b\x7f",
    "X-Nul: a\0b",
    "X-Return: a\rb",
    "Status: 500",
    "HTTP/1.1 500 Again",
    "Content-Length: 2\r\nContent-Length: 2",
    "Content-Length: 0\r\nContent-Length: 0",
    "Content-Length: 1\r\nContent-Length: 2",
    "Content-Length: 2, 2",
    "Content-Length: +2",
    "Content-Length: 002",
    "Content-Length:   2  ",
    "Content-Length: 2 bytes",
    "Content-Length: -1",
    "Content-Length: none",
    "Content-Length:",
    "Content-Length: 99999999999999999999999",
    "Content-Length: 0",
    "content-LENGTH:2",
    "Transfer-Encoding: identity",
    "Transfer-Encoding: identity\r\nContent-Length: 2",
    "Transfer-Encoding: chunked",
    "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
    "Transfer-Encoding: gzip, chunked\r\nContent-Length: 2",
    "Transfer-Encoding: unheard-of",
    "Content-Encoding: br",
    "Connection: upgrade\r\nUpgrade: h2c",
    "Connection: keep-alive, close",
    "Date: yesterday\r\nRetry-After: never",
    "Set-Cookie: ;;;=",
];

fn untidy_answers() -> Vec<Vec<u8>> {
    let long = [format!("X-Long: {}", "x".repeat(90_000)), vec!["X-Many: 1"; 5000].join("\r\n")];
    let headers = || HEADERS.iter().copied().chain(long.iter().map(String::as_str));
    let mut heads: Vec<String> = STATUS_LINES.iter().map(|line| format!("{line}\r\nContent-Length: 2")).collect();
    heads.extend(STATUS_LINES.iter().map(|line| line.to_string()));
    heads.extend(
        headers().flat_map(|lines| ["HTTP/1.1 200 OK", "HTTP/1.0 500 No"].map(|line| format!("{line}\r\n{lines}"))),
    );
    let forms = |head: &String| {
        let body = if head.contains("chunked") { "2\r\nok\r\n0\r\n\r\n" } else { "ok" };
        let whole = format!("{head}\r\n\r\n{body}");
        let latin1 = whole.chars().map(|c| c as u8).collect();
        [whole.replace("\r\n", "\n").into_bytes(), format!("{head}\r\n").into_bytes(), latin1]
    };
    heads.iter().flat_map(forms).collect()
}

fn status_by_curl(url: &str) -> Option<u64> {
    let arguments =
        ["--silent", "--noproxy", "*", "--output", "/dev/null", "--write-out", "%{http_code}", "--data", "{}"];
    let output = Command::new("curl").args(arguments).arg(url).output().unwrap();
    String::from_utf8(output.stdout).unwrap().parse().ok().filter(|_| output.status.success())
}

#[test]
#[ignore = "needs curl: .ci/run installs it"]
fn what_curl_reads_is_read() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({}));
    let mut compared = 0;
    let mut misread = Vec::new();
    for answer in untidy_answers() {
        let shown = answer[..answer.len().min(200)].escape_ascii().to_string();
        receiver.answer(move |_| Answer::Close(answer.clone()));
        let ping = server.act(&hook, "test", json!({})).ok();
        let Some(status) = status_by_curl(&receiver.url) else { continue };
        compared += 1;
        if ping["response"]["status"] != status {
            misread
                .push(format!("{shown}: curl has {status}, hooklog {} {}", ping["response"]["status"], ping["error"]));
        }
    }
    println!("curl read {compared} of {} answers", untidy_answers().len());
    assert!(misread.is_empty() && compared > 200, "{compared} compared\n{}", misread.join("\n"));
}

#[test]
fn a_connection_in_doubt_is_not_reused() {
    let server = Server::with_acme(&[]);
    for (rest, connections) in [
        ("Content-Length: 0\r\n\r\n", 1),
        ("X-Folded: a\r\n b\r\nContent-Length: 0\r\n\r\n", 3),
        ("Content-Length: 0\r\nContent-Length: 0\r\n\r\n", 3),
        ("Content-Length: 0\r\n\r\nHTTP/1.1 500 Stray\r\nContent-Length: 0\r\n\r\n", 3),
    ] {
        let receiver = Receiver::new(move |_| Answer::Bytes(format!("HTTP/1.1 200 OK\r\n{rest}").into()));
        let hook = server.hook(&receiver.url, json!({"maxConcurrency": 1}));
        server.publish_many(3).into_iter().for_each(|id| drop(server.wait_for_delivery(&hook, id, "succeeded", 1)));
        assert_eq!(receiver.connections(), connections, "{rest}");
        server.delete(&hook.path);
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn only_an_answer_whose_end_is_certain_keeps_its_connection() {
    let server = Server::with_acme(&[]);
    let cases = [
        ("1.1 200 OK\r\nContent-Length: 2\r\n\r\nok", "ok", true),
        ("1.1 200\nContent-Length:2\n\nok", "ok", true),
        ("1.1 100 Go\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n", "", true),
        ("1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n1;a=b\r\no\r\n1\r\nk\r\n0\r\nA: b\r\n\r\n", "ok", true),
        ("1.1 200 OK\r\nHost: a\r\nHost: b\r\nUpgrade: websocket\r\nContent-Length: 2\r\n\r\nok", "ok", true),
        ("1.1 200 OK\r\nUpgrade: h2,h2c\r\nConnection: Upgrade\r\nContent-Length: 0\r\n\r\n", "", true),
        ("1.0 200 OK\r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n", "", true),
        ("1.0 200 OK\r\nContent-Length: 0\r\n\r\n", "", false),
        ("1.1 200 OK\r\nConnection: a, close\r\nContent-Length: 0\r\n\r\n", "", false),
        ("1.1 200 OK\r\nContent-Length: 0\r\nContent-Length: 0\r\n\r\n", "", false),
        ("1.1 200 OK\r\nContent-Length:\r\n 2\r\n\r\nok", "ok", false),
        ("1.1 200 OK\r\nContent-Length : 2\r\n\r\nok", "ok", false),
        ("1.1 200 OK\r\nContent-Length: two\r\n\r\nok", "", false),
        ("1.1 200 OK\r\nContent-Length: 1\r\n\r\nok", "o", false),
        ("1.1 200 OK\r\nContent-Length: 3\r\n\r\nok", "ok", false),
        ("1.1 200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n", "ok", false),
        (&format!("1.1 200 OK\r\nContent-Length: 9000\r\n\r\n{}", "x".repeat(9000)), &cut(&"x".repeat(4096)), false),
        ("1.1 200 OK\r\n\r\nok", "ok", false),
        ("1.1 200 OK\r\r\nContent-Length: 2\r\r\n\r\r\nok", "ok", false),
    ];
    let hooks = cases.map(|(rest, ..)| {
        let answer = Answer::Bytes(format!("HTTP/{rest}").into());
        let receiver = Receiver::new(move |_| answer.clone());
        (server.hook(&receiver.url, json!({"maxConcurrency": 1, "timeoutSeconds": 3})), receiver)
    });
    let last = server.publish_many(2)[1];
    for ((rest, body, is_reused), (hook, receiver)) in cases.into_iter().zip(hooks) {
        let attempt = server.wait_for_delivery(&hook, last, "succeeded", 1)["attempts"][0].take();
        assert_eq!((text(&attempt["responseBody"]), receiver.connections() == 1), (body, is_reused), "{rest}");
    }
}

#[test]
fn a_compressed_answer_is_stored_as_its_text_within_the_limit() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": []}, "headers": {"X-Key": "the-header-value"}}));
    let stored = |coding: &str, mut body: Box<dyn Read + '_>| {
        let mut bytes = Vec::new();
        body.read_to_end(&mut bytes).unwrap();
        let answer = Answer::with(400, &format!("Content-Encoding: {coding}\r\n"), bytes);
        receiver.answer(move |_| answer.clone());
        text(&server.wait_for_delivery(&hook, server.publish(), "failed", 1)["attempts"][0]["responseBody"]).to_owned()
    };
    let level = Compression::fast();
    let sent = "no such key: the-header-value, é".as_bytes();
    let gzip = |text: &[u8]| Box::new(GzEncoder::new(std::io::Cursor::new(text.to_vec()), level));
    for (coding, body) in [
        ("gzip", gzip(sent) as Box<dyn Read>),
        ("X-Gzip", gzip(sent)),
        ("deflate", Box::new(ZlibEncoder::new(sent, level))),
        ("deflate", Box::new(DeflateEncoder::new(sent, level))),
        ("gzip", Box::new(sent)),
    ] {
        assert_eq!(stored(coding, body), "no such key: ***, é", "{coding}");
    }
    let random: String = (0..20_000).map(|_| rand::random_range('!'..='~')).collect();
    assert_eq!(stored("gzip", gzip(random.as_bytes())), cut(&random[..4096]));
    assert_eq!(stored("gzip", gzip(&vec![b'x'; 10 << 20])), cut(&"x".repeat(4096)));
    assert!(stored("br", Box::new(&b"\x8b\x00\x80no\x03"[..])).contains("compressed in a way"));
}

#[test]
fn an_early_yes_counts_although_the_body_is_never_read() {
    let server = Server::with_acme(&[]);
    let (url, listener) = narrow_listener();
    let hook = server.hook(&url, json!({"timeoutSeconds": 2}));
    let id = server.publish_to("acme", json!({"data": {"padding": "x".repeat(900_000)}}));
    let mut socket = listener.accept().unwrap().0;
    socket.write_all(b"HTTP/1.1 202 Early\r\nContent-Length: 0\r\n\r\n").unwrap();
    assert_eq!(server.wait_for_delivery(&hook, id, "succeeded", 1)["attempts"][0]["responseStatus"], 202);
}

fn narrow_listener() -> (String, TcpListener) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    // As on a real network; loopback would swallow the whole body at once.
    socket.set_tcp_mss(1400).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    socket.listen(1).unwrap();
    let listener = TcpListener::from(socket);
    (format!("http://{}/", listener.local_addr().unwrap()), listener)
}

#[test]
fn a_receiver_that_sends_its_head_early_and_its_body_late_gets_the_whole_event() {
    let server = Server::with_acme(&[]);
    for (head, result) in [
        ("HTTP/1.1 400 No\r\nContent-Length: 3", "failed"),
        ("HTTP/1.0 401 No", "failed"),
        ("HTTP/1.1 302 Yes\r\nContent-Length: 3", "succeeded"),
    ] {
        let (url, listener) = narrow_listener();
        let hook = server.hook(&url, json!({"successOn": [302], "retry": {"delays": []}, "timeoutSeconds": 60}));
        let id = server.publish_to("acme", json!({"data": {"padding": "x".repeat(900_000)}}));
        let mut socket = BufReader::new(listener.accept().unwrap().0);
        write!(socket.get_mut(), "{head}\r\n\r\n").unwrap();
        let mut start_of_request = Vec::new();
        socket.read_until(b'}', &mut start_of_request).unwrap();
        assert!(start_of_request.len() > 900_000, "{head}");
        socket.get_mut().write_all(b"why").unwrap();
        socket.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        assert_eq!(server.wait_for_delivery(&hook, id, result, 1)["attempts"][0]["responseBody"], "why");
        server.delete(&hook.path);
    }
}

/// Answers as soon as it has a request's head. It then reads the body, and says how long that was, or closes at once.
fn hasty_receiver(status: u16, reads_body: bool) -> (String, thread::JoinHandle<u64>) {
    let (url, listener) = narrow_listener();
    let serve = move || {
        let mut socket = BufReader::new(listener.accept().unwrap().0);
        let head: Vec<_> = socket.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap();
        socket
            .get_mut()
            .write_all(format!("HTTP/1.1 {status} Early\r\nContent-Length: 2\r\n\r\nno").as_bytes())
            .unwrap();
        socket.get_ref().set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        std::io::copy(&mut socket.take(if reads_body { length } else { 0 }), &mut std::io::sink()).unwrap()
    };
    (url, thread::spawn(serve))
}

#[test]
fn an_answer_that_comes_before_the_body_is_sent_counts() {
    let server = Server::with_acme(&[]);
    for (status, reads_body, result) in [(413, false, "failed"), (401, false, "failed"), (200, true, "succeeded")] {
        let (url, receiver) = hasty_receiver(status, reads_body);
        let hook = server.hook(&url, json!({"retry": {"delays": []}}));
        let id = server.publish_to("acme", json!({"data": {"padding": "x".repeat(900_000)}}));
        let attempt = server.wait_for_delivery(&hook, id, result, 1)["attempts"][0].take();
        assert_eq!(json!([attempt["responseStatus"], attempt["responseBody"]]), json!([status, "no"]));
        assert_eq!(receiver.join().unwrap() > 900_000, reads_body);
        server.delete(&hook.path);
    }
}

#[test]
fn a_request_looks_ordinary_to_a_firewall() {
    let server = Server::with_acme(&[]);
    for (settings, accept) in
        [(json!({}), "*/*"), (json!({"profile": "github", "headers": {"accept": "text/xml"}}), "text/xml")]
    {
        let receiver = Receiver::always(200);
        server.hook(&receiver.url, settings);
        server.publish();
        let headers = receiver.wait_for(1).remove(0).headers;
        let accepts: Vec<_> = headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("accept")).collect();
        assert!(
            headers[0].0.eq_ignore_ascii_case("host") && accepts.len() == 1 && accepts[0].1 == accept,
            "{headers:?}"
        );
    }
}
