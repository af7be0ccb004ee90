//! Against a real RabbitMQ. It takes seconds to start, so each test checks much.

use super::*;

#[test]
#[ignore = "needs RabbitMQ and pika: .ci/run installs them"]
fn rabbitmq_gets_persistent_messages_and_each_refusal_is_named() {
    // With so few channels, the refusals below use up their ids.
    let server = server();
    let broker = RabbitMq::start("max_message_size = 65536\nchannel_max = 4");
    broker.create("paid", json!({"binding": "order.paid"}));
    let by_type = json!({"hookType": "amqp", "exchange": "amq.topic"});
    assert_eq!(check_message(&server, &broker, by_type.clone(), "paid")["isPersistent"], true);

    let no_room = json!({"x-max-length": 0, "x-overflow": "reject-publish"});
    broker.create("full", json!({"binding": "order.limited", "arguments": no_room}));
    let bad = [
        (json!({"type": "order.refunded"}), "unroutable (NO_ROUTE): no queue is bound to the exchange `amq.topic`"),
        (json!({"type": "order.forbidden"}), "ACCESS_REFUSED - access to topic 'order.forbidden'"),
        (json!({"type": "order.limited"}), "a queue is full"),
        (too_large(70_000), "is larger than configured max size 65536"),
    ];
    check_bad_events_among_good(&server, &broker, (by_type, "paid"), &bad);

    let url = broker.url();
    let target = broker.add_target("pings");
    for (url, settings, cause) in [
        (url.clone(), json!({"topic": "absent"}), "no queue is named `absent`"),
        (url.clone(), json!({"exchange": "absent"}), "NOT_FOUND - no exchange 'absent'"),
        (url.replace("shop:", "shop:wrong"), json!({}), "refused the login: ACCESS_REFUSED"),
        (url.replace("%2Feu", "%2Fus"), json!({}), "vhost shop/us not found"),
        (url.replace("amqp:", "amqps:"), json!({}), "TLS failed"),
        (broker.tls_url("admin:admin@").replace("amqps:", "amqp:"), json!({}), "use amqps://"),
    ] {
        assert_says(&ping(&server, &url, merged(target.clone(), settings)), cause);
    }

    assert_eq!(ping(&server, &format!("py{url}?heartbeat=30&frame_max=8192"), target.clone()), "");
    assert_eq!(broker.read("pings").len(), 1);

    let with_password = broker.tls_url(&format!("shop:{ESCAPED_BROKER_PASSWORD}@"));
    assert_says(&ping(&server, &with_password, target.clone()), "leads to no trusted authority");
    let trusting = merged(target.clone(), json!({"caCertificate": broker.authority.0.pem()}));
    assert_says(&ping(&server, &with_password, trusting.clone()), "set the hook's clientCertificate");
    let mutual = merged(trusting, json!({"clientCertificate": broker.authority.issue("by-certificate", 2100)}));
    for url in [with_password, broker.tls_url("")] {
        let hook = server.hook(&url, mutual.clone());
        let id = server.publish();
        server.wait_for_delivery(&hook, id, "succeeded", 1);
        assert_eq!(broker.event_ids("pings"), [id]);
        server.delete(&hook.path);
    }

    let hook = server.hook(&url, merged(target, json!({"timeoutSeconds": 2, "retry": {"delays": vec![0.5; 50]}})));
    broker.control(&["set_vm_memory_high_watermark", "0"]);
    let id = server.publish();
    server.wait_for_hook(&hook, |hook| hook["health"]["lastError"].to_string().contains("blocked the connection"));
    assert_eq!(server.undelivered(&hook), [id]);
    broker.control(&["set_vm_memory_high_watermark", "0.4"]);
    server.wait_for_drain(&hook);
    assert!(broker.event_ids("pings").contains(&id));
    server.delete(&hook.path);
    wait_until("the blocked connections' threads to end", || amqp_threads(&server) == 0);
    assert_no_password_in_log(&server);
}

#[test]
#[ignore = "needs RabbitMQ and pika: .ci/run installs them"]
fn rabbitmq_gets_every_event_across_kills_and_idle_hooks_disconnect() {
    let mut broker = RabbitMq::start("");
    deliver_across_kills(&mut broker);
    check_many_hooks_and_idleness(&broker);
    check_channel_limits(&broker);
}

fn check_channel_limits(broker: &RabbitMq) {
    let server = Server::with_acme(&[]);
    let set_limit =
        |limit: u8| broker.control(&["set_user_limits", "shop", &json!({"max-channels": limit}).to_string()]);
    set_limit(10);
    let target = broker.add_target("limited");
    let hook = server.hook(&broker.url(), merged(target.clone(), json!({"retry": {"delays": []}})));
    let mut published = Vec::new();
    // The limit is met while earlier messages are in flight.
    for count in [1, 4, 8, 300] {
        published.extend(server.publish_many(count));
    }
    server.wait_for_drain(&hook);
    let mut arrived = broker.event_ids("limited");
    arrived.sort();
    assert_eq!(arrived, published);

    set_limit(0);
    assert_says(&ping(&server, &broker.url(), target), "no channel is free");
}
