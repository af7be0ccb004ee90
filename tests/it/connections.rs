//! The limits on clients' connections and open requests.

use std::io::Write;

use crate::{neighbours::budget, support::*};

const EVENTS: &str = "/v1/org/acme/events";
const OPEN_FILES: u64 = 1024;

#[cfg(unix)]
fn server_with_few_files() -> Server {
    use std::os::unix::process::CommandExt;

    rlimit::increase_nofile_limit(1 << 16).unwrap();
    let installation = Installation::new();
    let mut command = installation.command(&["serve"]);
    // SAFETY: it makes one system call, and allocates nothing.
    unsafe { command.pre_exec(|| rlimit::Resource::NOFILE.set(OPEN_FILES, OPEN_FILES)) };
    Server::spawn(installation, command)
}

#[test]
#[cfg(unix)]
fn one_orgs_readers_leave_connections_for_others() {
    let server = server_with_few_files();
    server.post("/v1/orgs", json!({"id": "acme"})).ok();
    let key = server.key(Some("acme"), &["read"]);
    let share = OPEN_FILES as usize / 8;
    let _polls: Vec<_> = (0..share).map(|_| Wire::open(&key, &format!("GET {EVENTS}?wait=60"), "")).collect();
    wait_until("the long-polls to wait", || server.metric("waiting_readers") == share as f64);
    assert_eq!(Wire::open(&key, &format!("GET {EVENTS}?wait=60"), "").reply().status, 429);
    assert_eq!(Wire::open(&server, "GET /readyz", "").reply().status, 200);
}

#[test]
#[cfg(unix)]
fn a_connection_beyond_the_limit_waits_until_slow_heads_have_been_refused() {
    const CONNECTIONS: usize = OPEN_FILES as usize / 2;
    /// The limit is rounded up to a multiple of the cores.
    const MARGIN: usize = 100;
    let server = server_with_few_files();
    let has_an_answer = |wire: &Wire| {
        let socket = wire.0.get_ref();
        socket.set_nonblocking(true).unwrap();
        let has_bytes = socket.peek(&mut [0]).is_ok();
        socket.set_nonblocking(false).unwrap();
        has_bytes
    };

    let mut silent = send_and_hold(&server, 1, "");
    let mut slow = send_and_hold(&server, CONNECTIONS - MARGIN, "GET /healthz HTTP/1.1\r\n");
    assert_eq!(Wire::open(&server, "GET /healthz", "").reply().status, 200);
    assert!(!silent.iter().chain(&slow).any(has_an_answer));

    let _beyond_the_limit = send_and_hold(&server, 2 * MARGIN, "GET /healthz HTTP/1.1\r\n");
    assert_eq!(Wire::open(&server, "GET /healthz", "").reply().status, 200);
    assert!(slow.iter().any(has_an_answer), "it was served before any other connection had ended");
    assert!(silent.iter_mut().chain(&mut slow).all(|wire| wire.reply().status == 408));
}

#[test]
fn a_head_that_is_too_long_is_refused() {
    let server = Server::start(&[]);
    let head = format!("GET /healthz HTTP/1.1\r\nPadding: {}", "x".repeat(128 << 10));
    assert_eq!(send_and_hold(&server, 1, &head[..128 << 10])[0].reply().status, 431);
}

#[test]
fn an_account_may_have_1500_requests_open_besides_its_long_polls() {
    rlimit::increase_nofile_limit(1 << 16).unwrap();
    let server = Server::with_acme(&["--body-timeout", "5m"]);
    let key = server.key(Some("acme"), &["read", "publish"]);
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
fn pipelined_requests_are_all_answered() {
    let server = Server::start(&[]);
    let request = "GET /healthz HTTP/1.1\r\nHost: test\r\n\r\n";
    let mut wire = Wire::open(&server, "GET /healthz", "");
    let mut writer = wire.0.get_ref().try_clone().unwrap();
    let writing = std::thread::spawn(move || writer.write_all(request.repeat(3000).as_bytes()));
    assert!((0..3001).all(|_| wire.reply().status == 200));
    writing.join().unwrap().unwrap();
}
