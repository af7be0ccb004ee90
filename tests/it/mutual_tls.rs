//! A hook's own certificate and roots, against a real nginx on loopback.

use std::{
    net::{TcpListener, TcpStream},
    process::Command,
};

use openssl::{pkey::PKey, rsa::Rsa, symm::Cipher};
use tempfile::TempDir;

use crate::{
    network::{outcome, tls_receiver},
    support::*,
};

const HOOKS: &str = "/v1/org/acme/eventHooks";

struct Nginx {
    url: String,
    _process: Terminal,
    _folder: TempDir,
}

impl Nginx {
    /// It demands a certificate of the authority, and passes its subject on as `X-Client`.
    fn start(authority: &Authority, protocol: &str, behind: &Receiver) -> Self {
        let folder = TempDir::new().unwrap();
        let own = authority.issue("nginx", 2100);
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{
               access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
               server {{
                 listen {address} ssl; ssl_protocols {protocol}; ssl_certificate own.pem; ssl_certificate_key own.key;
                 ssl_client_certificate ca.pem; ssl_verify_client on; ssl_verify_depth 2;
                 location / {{ proxy_set_header X-Client $ssl_client_s_dn; proxy_pass http://{}; }}
               }}
             }}",
            behind.address
        );
        let files = [
            ("nginx.conf", config.as_str()),
            ("own.pem", text(&own["certificate"])),
            ("own.key", text(&own["key"])),
            ("ca.pem", &authority.0.pem()),
        ];
        files.iter().for_each(|(name, content)| std::fs::write(folder.path().join(name), content).unwrap());
        let process = Terminal::start(
            Command::new("/usr/sbin/nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()),
        );
        wait_until("nginx to listen", || TcpStream::connect(address).is_ok());
        Self { url: format!("https://{address}/hook"), _process: process, _folder: folder }
    }
}

#[test]
#[ignore = "needs nginx: .ci/run installs it"]
fn nginx_lets_in_each_hook_as_itself_and_none_without_a_good_certificate() {
    let server = Server::with_acme(&[]);
    let authority = Authority::new(&[]);
    let intermediate = authority.intermediate();
    for protocol in ["TLSv1.2", "TLSv1.3"] {
        let receiver = Receiver::always(200);
        let nginx = Nginx::start(&authority, protocol, &receiver);
        let with = |client: Value| {
            outcome(&server, &nginx.url, json!({"caCertificate": authority.0.pem(), "clientCertificate": client}))
        };
        let mut chained = intermediate.issue("second", 2100);
        assert_eq!(with(chained.clone()), "HTTP 400");
        // As Windows saves it, and in the wrong order.
        chained["certificate"] = (intermediate.0.pem() + text(&chained["certificate"])).replace('\n', "\r\n").into();
        chained["key"] = text(&chained["key"]).replace('\n', "\r\n").into();
        assert_eq!([with(authority.issue("first", 2100)), with(chained), with(Value::Null)], ["", "", "HTTP 400"]);
        let expired = with(authority.issue("late", 2020));
        assert_eq!(expired, "the hook's client certificate expired on 2020-01-01T00:00:00.000Z; HTTP 400");
        let clients: Vec<_> = receiver.requests().iter().map(|request| request.header("X-Client").to_owned()).collect();
        assert_eq!(clients, ["CN=first", "CN=second"]);
    }
}

#[test]
fn a_hooks_own_authority_is_trusted_by_that_hook_alone() {
    let server = Server::with_acme(&[]);
    let authority = Authority::new(&["127.0.0.1"]);
    let other = Authority::new(&[]);
    for receiver in [authority.server_for(&["127.0.0.1"]), authority.server_for_itself()].map(tls_receiver) {
        assert_eq!(outcome(&server, &receiver.url, json!({"caCertificate": other.0.pem() + &authority.0.pem()})), "");
        assert!(outcome(&server, &receiver.url, json!({})).contains("caCertificate"));
        assert!(outcome(&server, &receiver.url, json!({"caCertificate": other.0.pem()})).starts_with("TLS failed"));
        assert_eq!(receiver.count(), 1);
    }
}

#[test]
fn bad_pem_is_refused_with_its_cause_and_untidy_pem_is_read() {
    let server = Server::with_acme(&[]);
    let authority = Authority::new(&[]);
    let client = authority.issue("a", 2100);
    let other = authority.issue("b", 2020);
    let certificate = text(&client["certificate"]);
    let key = text(&client["key"]);
    let create = |certificate: &str, key: &str| {
        let identity = json!({"certificate": certificate, "key": key});
        server.post(
            HOOKS,
            json!({"destination": "https://127.0.0.1:1/", "eventTypes": ["order.*"], "clientCertificate": identity}),
        )
    };
    let parsed = PKey::private_key_from_pem(key.as_bytes()).unwrap();
    let cipher = Cipher::aes_128_cbc();
    let [pkcs8, traditional, sec1, weak, rsa] = [
        parsed.private_key_to_pem_pkcs8_passphrase(cipher, b"phrase"),
        parsed.ec_key().unwrap().private_key_to_pem_passphrase(cipher, b"phrase"),
        parsed.ec_key().unwrap().private_key_to_pem(),
        Rsa::generate(1024).unwrap().private_key_to_pem(),
        Rsa::generate(2048).unwrap().private_key_to_pem(),
    ]
    .map(|pem| String::from_utf8(pem.unwrap()).unwrap());
    for (certificate, key, member, words) in [
        ("hello", key, "certificate", "not a certificate in PEM"),
        (key, certificate, "certificate", "this is a private key"),
        (&certificate[..200], key, "certificate", "cut off"),
        (&certificate.replacen("MII", "AAA", 1), key, "certificate", "damaged"),
        (certificate, certificate, "key", "not a private key"),
        (certificate, &key.replacen("MI", "AA", 1), "key", "damaged"),
        (certificate, text(&other["key"]), "key", "does not match"),
        (certificate, &rsa, "key", "does not match"),
        (certificate, &pkcs8, "key", "encrypted"),
        (certificate, &traditional, "key", "encrypted"),
        (certificate, &weak, "key", "2,048"),
        (certificate, "***", "key", "no stored value"),
    ] {
        let message = create(certificate, key).refused(400, "invalid_value", &format!("clientCertificate.{member}"));
        assert!(message.contains(words), "{message}");
    }

    let both = format!("Bag Attributes\n  friendlyName: a\n{key}{certificate}");
    for (certificate, key) in [
        (both.as_str(), both.as_str()),
        (&certificate.replace('\n', " "), &sec1),
        (certificate, &key.replace('\n', "\\n")),
    ] {
        let shown = create(certificate, key).ok().to_string();
        assert!(!shown.contains("PRIVATE") && !shown.contains("warnings"), "{shown}");
    }
    let late = create(text(&other["certificate"]), text(&other["key"])).ok();
    assert_eq!(late["warnings"][0]["code"], "certificate_expired");
    assert_eq!(late["eventHook"]["health"]["clientCertificateExpiresOn"], "2020-01-01T00:00:00.000Z");

    let hook = Hook::created("acme", &late);
    server.post(&hook.path, json!({"caCertificate": "hello"})).refused(400, "invalid_value", "caCertificate");
    assert_eq!(server.change(&hook, server.show(&hook))["clientCertificate"]["key"], "***");
    assert_eq!(server.change(&hook, json!({"destination": "https://127.0.0.1:2/"}))["clientCertificate"], Value::Null);
}
