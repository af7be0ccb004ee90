//! The address policy, TLS and proxies, against receivers of our own on loopback.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    process::{Command, Stdio},
    sync::{Arc, mpsc},
    thread,
};

use crate::{backup::run, support::*};

const HOOKS: &str = "/v1/org/acme/eventHooks";

pub fn tls_receiver(config: Option<Arc<rustls::ServerConfig>>) -> Receiver {
    Receiver::on(TcpListener::bind("127.0.0.1:0").unwrap(), config)
}

fn by_name(receiver: &Receiver) -> String {
    receiver.url.replace("127.0.0.1", "localhost")
}

/// The error of an event's one attempt; empty if it arrived.
pub fn outcome(server: &Server, url: &str, settings: Value) -> String {
    let hook = server.hook(url, merged(json!({"retry": {"delays": []}}), settings));
    let id = server.publish();
    let health = server.wait_for_hook(&hook, |hook| hook["health"]["position"] == id)["health"].take();
    server.delete(&hook.path);
    health["lastError"].as_str().unwrap_or_default().to_owned()
}

pub fn with_ca_file(authorities: &[&Authority], flags: &[&str]) -> Server {
    let installation = Installation::new();
    let bundle: String = authorities.iter().map(|authority| authority.0.pem()).collect();
    std::fs::write(installation.scratch().join("ca.pem"), format!("\u{feff}{}", bundle.replace('\n', "\r\n"))).unwrap();
    let server = installation.serve(&[&["--ca-file", "ca.pem"], flags].concat());
    server.add_acme();
    server
}

#[test]
fn loopback_is_refused_in_any_spelling_before_any_connection() {
    let mut allowed = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let saved_earlier = allowed.hook(&receiver.url, json!({}));
    allowed.stop();
    let server = allowed.installation.serve(&["--allow-destinations", "127.0.0.2"]);
    for host in [
        "127.0.0.1",
        "127.1",
        "2130706433",
        "0x7f.0.0.1",
        "0177.0.0.1",
        "127.0.0.1.",
        "①②⑦.0.0.1",
        "[::1]",
        "[::ffff:127.0.0.1]",
    ] {
        let reply =
            server.post(HOOKS, json!({"destination": receiver.url.replace("127.0.0.1", host), "eventTypes": ["*"]}));
        assert!(
            reply.refused(400, "destination_not_allowed", "destination").contains("--allow-destinations"),
            "{host}"
        );
    }
    assert!(outcome(&server, &by_name(&receiver), json!({})).contains("--allow-destinations"));
    assert!(text(&server.act(&saved_earlier, "test", json!({})).ok()["error"]).contains("--allow-destinations"));
    server.change(&saved_earlier, json!({"status": "disabled"}));
    assert_eq!(receiver.connections(), 0);
}

#[test]
fn unusual_names_are_valid_and_are_not_looked_up_when_saved() {
    let server = Server::with_acme(&[]);
    for url in ["http://my_app:8080/", "http://receiver/", "https://bücher.test/", "http://[::1]:9/"] {
        assert_eq!(server.show(&server.hook(url, json!({"status": "disabled"})))["destination"], url);
    }
    let receiver = Receiver::always(200);
    assert_eq!(outcome(&server, &receiver.url.replace("127.0.0.1", "Bücher.localhost"), json!({})), "");
    assert_eq!(receiver.requests()[0].header("Host"), format!("xn--bcher-kva.localhost:{}", receiver.address.port()));
}

#[test]
fn a_name_is_delivered_to_on_whichever_address_listens() {
    let server = Server::with_acme(&[]);
    let authority = Authority::new(&[]);
    let on_ipv4 = Receiver::always(200);
    assert_eq!(outcome(&server, &by_name(&on_ipv4), json!({})), "");
    let Ok(listener) = TcpListener::bind("[::1]:0") else { return println!("this machine has no IPv6 loopback") };
    let on_ipv6 = Receiver::on(listener, authority.server_for(&["localhost", "::1"]));
    let server = with_ca_file(&[&authority], &[]);
    assert_eq!(outcome(&server, &on_ipv6.url, json!({})), "");
    assert_eq!(outcome(&server, &on_ipv6.url.replace("[::1]", "localhost"), json!({})), "");
}

#[test]
fn a_private_authority_is_trusted_only_when_it_is_given() {
    let authority = Authority::new(&[]);
    let self_signed = Authority::new(&["localhost"]);
    let receiver = tls_receiver(authority.server_for(&["localhost"]));
    let lone = tls_receiver(self_signed.server_for_itself());
    let without = Server::with_acme(&[]);
    let reason = outcome(&without, &by_name(&receiver), json!({}));
    assert!(reason.contains("TLS") && reason.contains("UnknownIssuer"), "{reason}");
    assert!(outcome(&without, &by_name(&lone), json!({})).contains("TLS"));
    assert_eq!(outcome(&without, &receiver.url, json!({"verifyTls": false})), "");

    let with = with_ca_file(&[&authority, &self_signed], &["--https-only"]);
    for receiver in [&receiver, &lone] {
        assert_eq!(outcome(&with, &by_name(receiver), json!({})), "");
        assert!(outcome(&with, &receiver.url, json!({})).contains("not valid for name"));
    }
    let plain = with.post(HOOKS, json!({"destination": "http://localhost:9/", "eventTypes": ["*"]}));
    assert!(plain.refused(400, "destination_not_allowed", "destination").contains("--https-only"));
}

#[test]
fn a_tls_failure_names_its_cause_and_the_remedy() {
    let root = Authority::new(&[]);
    let server = with_ca_file(&[&root], &[]);
    let intermediate = root.intermediate();
    let without_chain = tls_receiver(intermediate.server_for(&["localhost"]));
    assert!(outcome(&server, &by_name(&without_chain), json!({})).contains("omits its intermediate certificate"));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let refusal = b"HTTP/1.1 400 Bad Request\r\n\r\n";
    let url = format!("https://{}/", listener.local_addr().unwrap());
    thread::spawn(move || {
        listener
            .accept()
            .and_then(|(mut socket, _)| socket.write_all(refusal).and_then(|()| io::copy(&mut socket, &mut io::sink())))
    });
    assert!(outcome(&server, &url, json!({})).contains("does not speak TLS"));
}

#[test]
#[ignore = "needs openssl: .ci/run installs it"]
fn a_receiver_with_only_old_protocols_or_ciphers_is_told_what_to_change() {
    let server = Server::with_acme(&[]);
    for old in ["-tls1_2 -cipher AES128-SHA", "-tls1 -cipher DEFAULT@SECLEVEL=0"] {
        let receiver = OpensslServer::start(&server, "rsa:2048", old);
        let reason = outcome(&server, &receiver.url, json!({"verifyTls": false}));
        assert!(reason.contains("old protocols or ciphers; enable TLS 1.3"), "{reason}");
    }
}

/// `openssl s_server`. It prints what it gets, and sends what is typed.
struct OpensslServer {
    url: String,
    certificate: String,
    terminal: Terminal,
}

impl OpensslServer {
    fn start(server: &Server, key: &str, options: &str) -> Self {
        let folder = server.installation.scratch();
        let openssl = |arguments: String| {
            let mut command = Command::new("openssl");
            command.args(arguments.split(' ')).current_dir(folder).stdin(Stdio::piped());
            command
        };
        let name = "-subj /CN=localhost -addext subjectAltName=IP:127.0.0.1";
        run(&mut openssl(format!("req -x509 -newkey {key} -nodes {name} -keyout own.key -out own.pem")));
        let mut terminal =
            Terminal::start(&mut openssl(format!("s_server -accept 127.0.0.1:0 -key own.key -cert own.pem {options}")));
        let address =
            std::iter::repeat_with(|| terminal.line()).find_map(|line| Some(line.strip_prefix("ACCEPT ")?.to_owned()));
        let certificate = std::fs::read_to_string(folder.join("own.pem")).unwrap();
        Self { url: format!("https://{}/", address.unwrap()), certificate, terminal }
    }

    /// The error of an attempt, which is answered by typing this.
    fn outcome_after_typing(&mut self, server: &Server, typed: &str) -> String {
        let settings = json!({"caCertificate": self.certificate, "timeoutSeconds": 60});
        thread::scope(|scope| {
            let outcome = scope.spawn(|| outcome(server, &self.url, settings));
            while !self.terminal.line().starts_with("POST /") {}
            self.terminal.child.stdin.as_mut().unwrap().write_all(typed.as_bytes()).unwrap();
            outcome.join().unwrap()
        })
    }
}

#[test]
#[ignore = "needs openssl: .ci/run installs it"]
fn every_curve_works_on_both_versions_of_tls() {
    let server = Server::with_acme(&[]);
    for curve in ["P-256", "P-384", "P-521"] {
        for options in ["-tls1_2", "-tls1_3", &format!("-tls1_2 -groups {curve}"), &format!("-tls1_3 -groups {curve}")]
        {
            let mut receiver =
                OpensslServer::start(&server, &format!("ec -pkeyopt ec_paramgen_curve:{curve}"), options);
            assert_eq!(receiver.outcome_after_typing(&server, "HTTP/1.1 204 OK\r\n\r\n"), "", "{curve} {options}");
        }
    }
}

#[test]
#[ignore = "needs openssl: .ci/run installs it"]
fn a_receiver_that_renegotiates_for_the_client_certificate_is_told_what_to_change() {
    let server = Server::with_acme(&[]);
    let reason = OpensslServer::start(&server, "rsa:2048", "-tls1_2").outcome_after_typing(&server, "R\n");
    assert!(
        reason.contains("asked for a renegotiation") && reason.contains("Negotiate Client Certificate"),
        "{reason}"
    );
}

/// A proxy that tunnels to loopback only, and reports the head of each request.
fn proxy() -> (String, mpsc::Receiver<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (report, heads) = mpsc::channel();
    let url = format!("http://user:pass@{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let head: Vec<_> =
                BufReader::new(&client).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let target = head[0].split(' ').nth(1).unwrap().parse::<std::net::SocketAddr>().unwrap();
            assert!(target.ip().is_loopback());
            report.send(head).unwrap();
            let Ok(upstream) = TcpStream::connect(target) else {
                client.write_all(b"HTTP/1.1 502 Bad Gateway\r\n\r\n").unwrap();
                continue;
            };
            client.write_all(b"HTTP/1.1 200 Connection established\r\n\r\n").unwrap();
            for (mut from, mut to) in [(client.try_clone().unwrap(), upstream.try_clone().unwrap()), (upstream, client)]
            {
                thread::spawn(move || io::copy(&mut from, &mut to));
            }
        }
    });
    (url, heads)
}

#[test]
fn a_proxy_is_asked_for_the_checked_address_unless_it_is_bypassed() {
    let authority = Authority::new(&[]);
    let (url, heads) = proxy();
    let server = with_ca_file(
        &[&authority],
        &["--proxy", &url, "--no-proxy", "direct.localhost", "--allow-destinations", "127.0.0.1"],
    );
    let plain = Receiver::always(200);
    for receiver in [&plain, &tls_receiver(authority.server_for(&["localhost"]))] {
        assert_eq!(outcome(&server, &by_name(receiver), json!({})), "");
        let head = heads.try_recv().unwrap();
        assert_eq!(head[0], format!("CONNECT {} HTTP/1.1", receiver.address));
        assert!(head.contains(&"Proxy-Authorization: Basic dXNlcjpwYXNz".into()));
    }
    assert_eq!(outcome(&server, &plain.url.replace("127.0.0.1", "a.direct.localhost"), json!({})), "");
    assert!(heads.try_recv().is_err());
    let (_port, closed) = closed_port();
    assert_eq!(outcome(&server, &closed, json!({})), "the proxy answered 502 to CONNECT");
}
