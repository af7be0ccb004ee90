//! What a broker's hook may be, in the API and on the command line. Nothing here needs a broker.

use super::*;
use crate::command_line::objects;

const HOOKS: &str = "/v1/org/acme/eventHooks";
const AMQP: &str = "amqp://user:password@127.0.0.1:1/";
const NATS: &str = "nats://127.0.0.1:1";

fn create(server: &Server, hook_type: &str, url: &str, settings: Value) -> Reply {
    server.post(HOOKS, merged(json!({"hookType": hook_type, "destination": url, "eventTypes": ["*"]}), settings))
}

#[test]
fn a_broker_takes_only_its_own_settings() {
    let server = server();
    for (hook_type, url, cause) in [
        ("webhook", AMQP, "`hookType` amqp"),
        ("amqp", NATS, "`hookType` nats"),
        ("amqp", "http://127.0.0.1:1/", "amqps:// or amqp://"),
        ("amqp", "amqp://127.0.0.1/", "a user and a password"),
        ("amqp", "amqp://user@127.0.0.1/", "a user and a password"),
        ("amqp", "amqp://user:12/secret@127.0.0.1/", "%2F"),
        ("amqp", "amqp://user:a%00b@127.0.0.1/", "not text"),
        ("amqp", "amqp://user:100%ff@127.0.0.1/", "%25"),
        ("amqp", "amqp://user:password@127.0.0.1/a/b", "one virtual host"),
        ("amqp", "amqp://user:password@127.0.0.1/?heartbeat=often", "not a whole number"),
        ("amqp", "amqp://user:password@127.0.0.1/?socket_timeout=1", "its own timeout"),
        ("amqp", "amqp://user:password@127.0.0.1/?other=1", "can have only"),
        ("nats", "nats://127.0.0.1/orders", "the subject has a field of its own"),
        ("nats", "nats://a.test,b.test", "one server's URL"),
        ("nats", "nats://127.0.0.1:0", "port"),
    ] {
        assert_says(&create(&server, hook_type, url, json!({})).refused(400, "invalid_value", "destination"), cause);
    }
    for (hook_type, url, field, value) in [
        ("webhook", "http://127.0.0.1:1/", "topic", json!("a")),
        ("nats", NATS, "exchange", json!("a")),
        ("amqp", AMQP, "exchange", json!("é".repeat(128))),
        ("amqp", AMQP, "topic", json!("")),
        ("amqp", AMQP, "headers", json!({"A": "b"})),
        ("amqp", AMQP, "profile", json!("slack")),
        ("nats", NATS, "signing", json!("hmac")),
        ("nats", NATS, "topic", json!("a\r\nPUB b 0")),
        ("nats", NATS, "topic", json!("a b")),
        ("nats", NATS, "topic", json!("a..b")),
        ("nats", NATS, "topic", json!("orders.>")),
    ] {
        create(&server, hook_type, url, json!({field: value})).refused(400, "invalid_value", field);
    }
    create(&server, "amqp", AMQP, json!({"topic": "{{ event.type }}"})).refused(400, "invalid_value", "topic");
}

#[test]
fn the_address_policy_holds_for_brokers() {
    let server = Server::with_acme(&["--allow-destinations", "127.0.0.3"]);
    let strict = Server::with_acme(&["--https-only"]);
    let listener = Receiver::always(200);
    for (hook_type, tls_scheme) in [("amqp", "amqps"), ("nats", "tls")] {
        for host in ["127.0.0.1", "2130706433", "[::1]", "[::ffff:127.0.0.1]"] {
            let url = format!("{hook_type}://a:b@{host}:1");
            create(&server, hook_type, &url, json!({})).refused(400, "destination_not_allowed", "destination");
        }
        let by_name = format!("{hook_type}://a:b@localhost:{}", listener.address.port());
        assert_says(&ping(&server, &by_name, json!({"hookType": hook_type})), "is not a public address");
        let plain =
            create(&strict, hook_type, &by_name, json!({})).refused(400, "destination_not_allowed", "destination");
        assert_says(&plain, &format!("{tls_scheme}:// destinations only"));
    }
    assert_eq!(listener.connections(), 0);
}

#[test]
fn the_login_stays_with_its_broker() {
    let server = server();
    let hook = server.hook(AMQP, json!({"hookType": "amqp", "exchange": "orders", "topic": "a"}));
    let shown = server.change(&hook, server.show(&hook));
    assert_eq!((&shown["destination"], &shown["exchange"]), (&json!("amqp://127.0.0.1:1/"), &json!("orders")));
    let reset = server.change(&hook, json!({"destination": "amqp://127.0.0.1:1/other", "exchange": "", "topic": null}));
    assert!(reset["exchange"].is_null() && reset["topic"].is_null());
    server.post(&hook.path, json!({"destination": "amqp://127.0.0.1:2/"})).refused(400, "invalid_value", "destination");

    let hook = server.hook("nats://token@127.0.0.1:1", json!({"hookType": "nats"}));
    let moved = server.post(&hook.path, json!({"destination": "nats://127.0.0.1:2"})).ok();
    assert_eq!(moved["warnings"][0]["code"], "credentials_dropped");
}

#[test]
fn the_command_line_creates_changes_and_previews_a_brokers_hook() {
    let server = server();
    let run = |line: &str| objects(&server, &format!("hooks {line} --org acme"))[0].take();
    let hook = run(&format!("create --destination {AMQP} --exchange orders"));
    assert_eq!(hook["hookType"], "amqp");
    let request = run(&format!("preview {} --type order.paid", text(&hook["id"])))["request"].take();
    assert_eq!((text(&request["method"]), text(&request["url"])), ("PUBLISH", "amqp://127.0.0.1:1/"));
    let headers = &request["headers"];
    assert_eq!((text(&headers["exchange"]), text(&headers["routing-key"])), ("orders", "order.paid"));
    assert_eq!(headers["message-id"], headers["Hooklog-Delivery"]);

    let id = run(&format!("create --destination {NATS}"))["id"].take();
    assert_eq!(run(&format!("update {} --topic shop.orders", text(&id)))["hookType"], "nats");
    assert_eq!(run(&format!("preview {} --type test", text(&id)))["request"]["headers"]["subject"], "shop.orders");
    assert!(run(&format!("update {} --topic=", text(&id)))["topic"].is_null());
}
