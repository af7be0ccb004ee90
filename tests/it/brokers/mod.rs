//! RabbitMQ and NATS as destinations. The checks here hold for both, and each broker's file runs them.

mod hostile;
mod nats;
mod rabbitmq;
mod settings;

use std::{collections::BTreeSet, thread};

use crate::support::*;

/// A server whose org `acme` has enabled some more types.
fn server() -> Server {
    let server = Server::start(&["--log-level", "trace"]);
    for name in ["order.forbidden", "order.Forbidden", "order.limited", "order.watched"] {
        server.post("/v1/eventTypes", json!({"name": name})).ok();
    }
    server.add_acme();
    server
}

/// Pings a new hook, and returns the error, which is empty after a success.
#[track_caller]
fn ping(server: &Server, url: &str, settings: Value) -> String {
    let hook = server.hook(url, settings);
    let ping = server.act(&hook, "test", json!({})).ok();
    server.delete(&hook.path);
    assert_eq!(ping["success"], ping["error"].is_null());
    ping["error"].as_str().unwrap_or_default().to_owned()
}

#[track_caller]
fn assert_says(error: &str, cause: &str) {
    assert!(error.contains(cause), "{error:?} does not say {cause:?}");
}

/// `target` receives every `order.paid` event of a hook with these settings.
fn check_message(server: &Server, broker: &dyn Broker, settings: Value, target: &str) -> Value {
    let hook = server.hook(&broker.url(), settings);
    let id = server.publish_to("acme", json!({"data": {"note": "grüße"}}));
    let delivery = server.wait_for_delivery(&hook, id, "succeeded", 1);
    let [message] = &broker.read(target)[..] else { panic!("not one message") };
    let event: Value = serde_json::from_str(text(&message["body"])).unwrap();
    assert_eq!(event, server.get(&format!("/v1/org/acme/events/{id}")).ok()["event"]);
    assert_eq!((&message["id"], text(&message["topic"])), (&delivery["id"], "order.paid"));
    let mut headers = message["headers"].clone();
    headers.as_object_mut().unwrap().remove("Nats-Msg-Id");
    assert_eq!(
        headers,
        json!({
            "Content-Type": "application/json",
            "Hooklog-Hook-Id": hook.id,
            "Hooklog-Org": "acme",
            "Hooklog-Event-Id": id.to_string(),
            "Hooklog-Event-Type": "order.paid",
            "Hooklog-Delivery": delivery["id"],
            "Hooklog-Attempt": "1",
        })
    );
    server.delete(&hook.path);

    let template = json!({"template": "Paid: {{ data.total }}", "contentType": "text/plain"});
    let hook = server.hook(&broker.url(), merged(broker.add_target("shaped"), template));
    server.wait_for_delivery(&hook, server.publish_to("acme", json!({"data": {"total": 5}})), "succeeded", 1);
    assert_eq!(each(&broker.read("shaped").into(), "body"), json!(["Paid: 5"]));
    server.delete(&hook.path);
    message.clone()
}

/// Mixes bad events among good ones, which `target` receives. Each bad one comes with what its error must say.
fn check_bad_events_among_good(
    server: &Server,
    broker: &dyn Broker,
    (settings, target): (Value, &str),
    bad: &[(Value, &str)],
) {
    let once = json!({"retry": {"delays": []}, "status": "disabled"});
    let hook = server.hook(&broker.url(), merged(settings, once));
    let mut good = Vec::new();
    let mut expected_errors = Vec::new();
    for (members, cause) in bad.iter().cycle().take(bad.len() * 5) {
        good.extend(server.publish_many(7));
        expected_errors.push((server.publish_to("acme", members.clone()), *cause));
    }
    let before = broker.count(target);
    server.change(&hook, json!({"status": "enabled"}));
    for (id, cause) in &expected_errors {
        assert_says(text(&server.wait_for_delivery(&hook, *id, "failed", 1)["attempts"][0]["error"]), cause);
    }
    good.iter().for_each(|id| drop(server.wait_for_delivery(&hook, *id, "succeeded", 1)));
    let mut arrived = broker.event_ids(target).split_off(before);
    arrived.sort();
    assert_eq!(arrived, good);
    assert_eq!(server.undelivered(&hook), expected_errors.iter().map(|(id, _)| *id).collect::<Vec<_>>());
    server.delete(&hook.path);
}

fn too_large(bytes: usize) -> Value {
    json!({"data": {"text": "x".repeat(bytes)}})
}

/// Kills the broker and then the server, each while events flow. Returns the event ids that a plain hook and an
/// ordered one have stored, after checking that all arrived and that the order holds.
fn deliver_across_kills(broker: &mut dyn Broker) -> [Vec<i64>; 2] {
    const EVENTS_PER_ROUND: usize = 400;
    let mut server = Server::with_acme(&[]);
    let hooks = [("plain", false), ("ordered", true)].map(|(name, ordered)| {
        let settings = json!({"ordered": ordered, "retry": {"delays": vec![0.3; 100]}});
        server.hook(&broker.url(), merged(broker.add_target(name), settings))
    });
    // The metric counts an attempt at once, while the API shows it only once it is recorded.
    let attempts = |server: &Api, outcome| server.metric(&format!(r#"delivery_attempts_total{{outcome="{outcome}"}}"#));
    let publish_and_see_some_sent = |server: &Api| {
        let before = attempts(server, "succeeded");
        server.publish_many(EVENTS_PER_ROUND);
        wait_until("some to be sent", || attempts(server, "succeeded") > before);
    };
    publish_and_see_some_sent(&server);
    thread::scope(|scope| {
        let api: &Api = &server;
        scope.spawn(|| (0..EVENTS_PER_ROUND / 10).for_each(|_| drop(api.publish_many(10))));
        broker.kill_and_restart();
    });
    // The ordered hook commits after each event, which takes long on a busy machine.
    for reached in (0..2 * EVENTS_PER_ROUND as i64).step_by(100) {
        server.wait_for_hook(&hooks[1], |hook| hook["health"]["position"].as_i64() >= Some(reached));
    }
    hooks.iter().for_each(|hook| server.wait_for_drain(hook));
    assert!(attempts(&server, "retrying") > 0.0, "the kill should have met some events");
    publish_and_see_some_sent(&server);
    server.kill();
    server.relaunch();
    hooks.iter().for_each(|hook| server.wait_for_drain(hook));

    let all = server.all_ids("/v1/org/acme/events?type=order.paid");
    assert_eq!(all.len(), 3 * EVENTS_PER_ROUND);
    let [plain, ordered] = ["plain", "ordered"].map(|name| broker.event_ids(name));
    assert_eq!(Vec::from_iter(BTreeSet::from_iter(plain.iter().copied())), all);
    let mut seen = BTreeSet::new();
    assert_eq!(ordered.iter().copied().filter(|id| seen.insert(*id)).collect::<Vec<_>>(), all);
    [plain, ordered]
}

/// More hooks than an account may have connections all get their turn, and then let their connections go.
fn check_many_hooks_and_idleness(broker: &dyn Broker) {
    const HOOKS: usize = 150;
    let server = Server::with_acme(&["--max-hooks", "1000"]);
    let settings = broker.add_target("many");
    let hooks: Vec<_> = (0..HOOKS).map(|_| server.hook(&broker.url(), settings.clone())).collect();
    assert_eq!(connections_to(&server, broker), 0);
    server.publish();
    hooks.iter().for_each(|hook| server.wait_for_drain(hook));
    assert_eq!(broker.count("many"), HOOKS);
    assert!(crate::neighbours::budget(&server, "waits_total", "hooks") > 0.0);
    assert!(connections_to(&server, broker) > 0);
    wait_until("every connection and its thread to end", || {
        connections_to(&server, broker) == 0 && amqp_threads(&server) == 0
    });
}

fn connections_to(server: &Server, broker: &dyn Broker) -> usize {
    let open_files = std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap();
    let own: BTreeSet<_> = open_files.filter_map(|file| file.ok()?.path().read_link().ok()).collect();
    let port = format!(":{:04X}", broker.address().port());
    let is_own_and_to_broker = |line: &&str| {
        let columns: Vec<_> = line.split_whitespace().collect();
        columns[2].ends_with(&port) && own.contains(std::path::Path::new(&format!("socket:[{}]", columns[9])))
    };
    std::fs::read_to_string("/proc/net/tcp").unwrap().lines().filter(is_own_and_to_broker).count()
}

fn amqp_threads(server: &Server) -> usize {
    let threads = std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    let names = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("comm")).ok());
    names.filter(|name| name.starts_with("lapin")).count()
}

fn assert_no_password_in_log(server: &Server) {
    assert!(!server.log().contains(BROKER_PASSWORD) && !server.log().contains(ESCAPED_BROKER_PASSWORD));
}
