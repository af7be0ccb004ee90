//! Against a real NATS server.

use std::io::{BufRead, BufReader, Write};

use super::*;

/// A subscriber that is no stream, and never answers.
fn subscribe(broker: &Nats, subject: &str) -> std::net::TcpStream {
    let mut socket = std::net::TcpStream::connect(broker.address()).unwrap();
    write!(socket, "CONNECT {}\r\nSUB {subject} 1\r\nPING\r\n", json!({"user": "admin", "pass": "admin"})).unwrap();
    assert!(BufReader::new(&socket).lines().any(|line| line.unwrap() == "PONG"));
    socket
}

#[test]
#[ignore = "needs NATS and nats-py: .ci/run installs them"]
fn jetstream_gets_messages_and_each_refusal_is_named() {
    let server = server();
    let broker = Nats::start();
    broker.create("paid", json!({"subjects": ["order.paid"], "max_msg_size": 20_000}));
    check_message(&server, &broker, broker.kind(), "paid");

    broker.create("full", json!({"subjects": ["order.limited"], "max_bytes": 1, "discard": "new"}));
    let _subscriber = subscribe(&broker, "order.watched");
    broker.create("small", json!({"subjects": ["order.Forbidden"], "max_msg_size": 1}));
    let bad = [
        (json!({"type": "order.watched"}), "no JetStream stream covers the subject `order.watched`"),
        (json!({"type": "order.Forbidden"}), "message size exceeds maximum allowed"),
        (json!({"type": "order.refunded"}), "no JetStream stream covers the subject `order.refunded`"),
        (json!({"type": "order.forbidden"}), r#"Permissions Violation for Publish to "order.forbidden""#),
        (json!({"type": "order.limited"}), "maximum bytes exceeded"),
        (too_large(30_000), "message size exceeds maximum allowed"),
        (too_large(70_000), "too large for the server"),
    ];
    check_bad_events_among_good(&server, &broker, (broker.kind(), "paid"), &bad);

    let url = broker.url();
    let target = broker.add_target("pings");
    assert_eq!(ping(&server, &url, target.clone()), "");
    assert_eq!(broker.count("pings"), 1);
    for (url, cause) in [
        (url.replace("shop:", "shop:wrong"), "refused the login"),
        (format!("nats://{}", broker.address()), "refused the login"),
        (format!("nats://deaf:deaf@{}", broker.address()), "may not subscribe to `_INBOX.>`"),
        (url.replace("nats:", "tls:"), "does not offer TLS"),
    ] {
        assert_says(&ping(&server, &url, target.clone()), cause);
    }

    let hook = server.hook(&url, broker.add_target("twice"));
    let id = server.publish();
    server.wait_for_delivery(&hook, id, "succeeded", 1);
    server.act(&hook, "send", json!({"eventId": id})).ok();
    let resent = server.wait_for_delivery(&hook, id, "succeeded", 2)["attempts"][1].take();
    assert_says(text(&resent["responseBody"]), "has not stored it again");
    assert_eq!(broker.count("twice"), 1);

    broker.create("silent", json!({"subjects": ["silent"], "no_ack": true}));
    let unanswered = json!({"hookType": "nats", "topic": "silent", "timeoutSeconds": 1});
    assert_says(&ping(&server, &url, unanswered), "no answer within 1 s: JetStream has not acknowledged");
    assert_no_password_in_log(&server);
}

#[test]
#[ignore = "needs NATS and nats-py: .ci/run installs them"]
fn nats_is_reached_with_a_client_certificate_or_a_token() {
    let server = server();
    let mut broker = Nats::start();
    let authority = Authority::new(&[]);
    let url = broker.url().replace("nats:", "tls:");
    let target = broker.add_target("secure");
    broker.set_tls(Some(&authority));
    assert_says(&ping(&server, &url, target.clone()), "leads to no trusted authority");
    let trusting = merged(target.clone(), json!({"caCertificate": authority.0.pem()}));
    assert_says(&ping(&server, &url, trusting.clone()), "set the hook's clientCertificate");
    let mutual = merged(trusting, json!({"clientCertificate": authority.issue("shop", 2100)}));
    assert_says(&ping(&server, &url.replace("127.0.0.1", "localhost"), mutual.clone()), "is for another name");
    let hooks = [url, broker.url()].map(|url| server.hook(&url, mutual.clone()));
    let id = server.publish();
    hooks.iter().for_each(|hook| drop(server.wait_for_delivery(hook, id, "succeeded", 1)));
    broker.set_tls(None);
    assert_eq!(broker.event_ids("secure"), [id, id]);

    let by_token = Nats::with_config(&format!("authorization {{ token: \"{BROKER_PASSWORD}\" }}"));
    let with_token = |token: &str| ping(&server, &format!("nats://{token}@{}", by_token.address()), target.clone());
    assert_says(&with_token(ESCAPED_BROKER_PASSWORD), "no JetStream stream covers");
    assert_says(&with_token("wrong"), "refused the login");
}

#[test]
#[ignore = "needs NATS and nats-py: .ci/run installs them"]
fn jetstream_stores_every_event_once_across_kills_and_idle_hooks_disconnect() {
    let mut broker = Nats::start();
    for stored in deliver_across_kills(&mut broker) {
        assert_eq!(BTreeSet::from_iter(&stored).len(), stored.len());
    }
    check_many_hooks_and_idleness(&broker);
}
