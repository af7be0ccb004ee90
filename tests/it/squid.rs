//! Deliveries through a real Squid on loopback, which allows by name and tunnels only to the TLS port.

use std::{
    net::{TcpListener, TcpStream},
    process::Command,
};

use tempfile::TempDir;

use crate::{
    network::{outcome, tls_receiver, with_ca_file},
    operation::complaint,
    support::*,
};

struct Squid {
    address: String,
    _process: Terminal,
    _folder: TempDir,
}

impl Squid {
    /// It knows `allowed.test` and `denied.test`, which nobody else does, and demands the password `proxy-password`.
    fn start(tls_port: u16) -> Self {
        let folder = tempfile::Builder::new()
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o755))
            .tempdir()
            .unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let path = folder.path().display();
        let hash = Command::new("openssl").args(["passwd", "-apr1", "proxy-password"]).output().unwrap().stdout;
        std::fs::write(folder.path().join("users"), [b"user:", &hash[..]].concat()).unwrap();
        std::fs::write(folder.path().join("hosts"), "127.0.0.1 allowed.test denied.test\n").unwrap();
        let config = format!(
            "http_port {address}
             hosts_file {path}/hosts
             dns_nameservers 127.0.0.1
             auth_param basic program /usr/lib/squid/basic_ncsa_auth {path}/users
             acl known proxy_auth REQUIRED
             acl allowed dstdomain -n allowed.test
             acl tls_port port {tls_port}
             http_access deny !known
             http_access deny CONNECT !tls_port
             http_access allow allowed
             http_access deny all
             cache deny all
             access_log none
             cache_log /dev/null
             pid_filename none
             pinger_enable off
             visible_hostname localhost\n"
        );
        std::fs::write(folder.path().join("squid.conf"), config).unwrap();
        let process =
            Terminal::start(Command::new("/usr/sbin/squid").args(["-N", "-f"]).arg(folder.path().join("squid.conf")));
        wait_until("Squid to listen", || TcpStream::connect(&address).is_ok());
        Self { address, _process: process, _folder: folder }
    }
}

#[test]
#[ignore = "needs Squid: .ci/run installs it"]
fn with_proxy_resolves_squid_is_handed_names_and_without_it_the_error_says_so() {
    let authority = Authority::new(&[]);
    let plain = Receiver::always(200);
    let secure = tls_receiver(authority.server_for(&["allowed.test"]));
    let squid = Squid::start(secure.address.port());
    let proxy = format!("user:proxy-password@{}", squid.address);
    let at = |receiver: &Receiver, name| receiver.url.replace("127.0.0.1", name);

    let server =
        with_ca_file(&[&authority], &["--proxy", &proxy, "--proxy-resolves", "--allow-destinations", "127.0.0.2"]);
    for receiver in [&plain, &secure] {
        let hook = server.hook(&at(receiver, "allowed.test"), json!({"maxConcurrency": 1}));
        server.publish_many(3);
        server.wait_for_drain(&hook);
        server.delete(&hook.path);
        for request in receiver.wait_for(3) {
            assert_eq!(request.header("Host"), format!("allowed.test:{}", receiver.address.port()));
            assert!(request.is_signed_with(&hook.secret) && request.header("Proxy-Authorization").is_empty());
        }
    }
    assert!(plain.requests()[0].header("Via").contains("squid"));
    assert_eq!(outcome(&server, &at(&plain, "denied.test"), json!({})), "the proxy answered 403 (ERR_ACCESS_DENIED)");
    assert_eq!(outcome(&server, &at(&secure, "denied.test"), json!({})), "the proxy answered 403 to CONNECT");
    let literal = server.post("/v1/org/acme/eventHooks", json!({"destination": plain.url, "eventTypes": ["*"]}));
    literal.refused(400, "destination_not_allowed", "destination");
    assert_eq!(server.log().matches("--proxy-resolves").count(), 1);

    let by_address = Server::with_acme(&["--proxy", &proxy]);
    let stranger = Server::with_acme(&["--proxy", &squid.address, "--proxy-resolves"]);
    for receiver in [&plain, &secure] {
        assert!(outcome(&by_address, &receiver.url, json!({})).contains("--proxy-resolves"));
        assert!(outcome(&stranger, &at(receiver, "allowed.test"), json!({})).contains("user and password"));
    }
    assert_eq!((plain.count(), secure.count()), (3, 3));
    assert!(complaint(&mut Installation::new().command(&["serve", "--proxy-resolves"])).contains("needs --proxy"));
}

#[test]
#[ignore = "needs Squid, NATS and nats-py: .ci/run installs them"]
fn a_broker_is_reached_through_a_tunnel_or_the_error_names_the_proxy() {
    let broker = Nats::start();
    let squid = Squid::start(broker.address().port());
    let server = Server::with_acme(&["--proxy", &format!("user:proxy-password@{}", squid.address), "--proxy-resolves"]);
    assert_eq!(outcome(&server, &broker.url().replace("127.0.0.1", "allowed.test"), broker.add_target("orders")), "");
    assert_eq!(broker.count("orders"), 1);
    let refusal = outcome(&server, "amqp://a:b@allowed.test:1", json!({"hookType": "amqp"}));
    assert!(refusal.starts_with("the proxy answered 403 to CONNECT; the operator must let it tunnel"), "{refusal}");
}
