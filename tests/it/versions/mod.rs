//! Versions of an event type: an event is stored once, and each reader gets it in its own version.

mod readers;
mod rules;

use crate::{cluster::nodes, command_line::objects, support::*};

const OLD: &str = "1.0.0";
const NEW: &str = "2027-01-01";
const TYPE_PATH: &str = "/v1/eventTypes/order.paid";
const EVENTS: &str = "/v1/org/acme/events";

fn old_data() -> Value {
    json!({"lines": [{"title": "Tea"}], "cents": 1999})
}

fn new_data() -> Value {
    json!({"total": {"amount": 19.99}, "lines": [{"name": "Tea"}]})
}

fn with_new_shape() -> Value {
    json!({"apiVersion": NEW, "schema": {"required": ["total"]}, "example": new_data(), "versions": [{
        "apiVersion": OLD,
        "schema": {"required": ["cents"]},
        "set": {"/cents": "{{ (data.total.amount * 100) | int }}", "/lines/*/title": "{{ item.name }}"},
        "remove": ["/total", "/lines/*/name"],
    }]})
}

/// `acme` is older than the new version, and so has no pin.
fn server_with_versions(flags: &[&str]) -> Server {
    let server = Server::with_acme(flags);
    server.post(TYPE_PATH, with_new_shape()).ok();
    server
}

fn publish_new(api: &Api, org: &str, data: Value) -> i64 {
    api.publish_to(org, json!({"apiVersion": NEW, "data": data}))
}

fn shape(event: &Value) -> Value {
    json!([event["apiVersion"], event["data"]])
}

fn old_shape() -> Value {
    json!([OLD, old_data()])
}

fn new_shape() -> Value {
    json!([NEW, new_data()])
}

#[track_caller]
fn pushed(receiver: &Receiver, event: i64) -> Value {
    let find = || receiver.requests().into_iter().rfind(|request| request.event_id() == event);
    shape(&wait_for("the event to be pushed", find).json())
}

#[track_caller]
fn streamed(stream: &mut Stream) -> String {
    stream.frame().unwrap().split_once("\ndata: ").unwrap().1.to_owned()
}

#[test]
fn both_backends_and_customers_on_both_versions_work_at_every_step() {
    let server = Server::with_acme(&[]);
    server.post(TYPE_PATH, json!({"schema": {"required": ["cents"]}})).ok();
    let at_acme = Receiver::always(200);
    let at_globex = Receiver::always(200);
    server.hook(&at_acme.url, json!({}));
    let mut stream = Stream::open(&server, &format!("{EVENTS}/stream"), "");
    let mut assert_acme_gets = |event: i64, expected: Value| {
        assert_eq!(pushed(&at_acme, event), expected);
        assert_eq!(shape(&streamed(&mut stream).parse().unwrap()), expected);
        assert_eq!(shape(&server.get(&format!("{EVENTS}/{event}")).ok()["event"]), expected);
    };
    let old_backend = |org| server.publish_to(org, json!({"data": old_data()}));
    assert_acme_gets(old_backend("acme"), old_shape());

    server.post(TYPE_PATH, with_new_shape()).ok();
    assert_acme_gets(old_backend("acme"), old_shape());
    assert_acme_gets(publish_new(&server, "acme", new_data()), old_shape());

    server.add_org("globex", None);
    server.hook_of("globex", json!({"destination": at_globex.url}));
    assert_eq!(pushed(&at_globex, publish_new(&server, "globex", new_data())), new_shape());
    assert_eq!(pushed(&at_globex, old_backend("globex")), old_shape());

    let customer = server.key(Some("acme"), &["manage"]);
    for (name, expected) in [(NEW, new_shape()), (OLD, old_shape())] {
        assert_eq!(customer.post("/v1/orgs/acme", json!({"apiVersion": name})).ok()["org"]["apiVersion"], name);
        assert_acme_gets(publish_new(&server, "acme", new_data()), expected);
    }
    let published = server.get(&format!("{EVENTS}?apiVersion=published")).ok();
    assert_eq!(each(&published["events"], "apiVersion"), json!([OLD, OLD, NEW, NEW, NEW]));
}

#[test]
fn pings_and_previews_use_the_requests_version_or_else_the_hooks() {
    let server = server_with_versions(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"status": "disabled"}));
    let stored = publish_new(&server, "acme", new_data());
    let sent = |action: &str, options: Value| {
        shape(&text(&server.act(&hook, action, options).ok()["request"]["body"]).parse().unwrap())
    };
    for action in ["test", "preview"] {
        for source in [json!({"type": "order.paid"}), json!({"eventId": stored})] {
            assert_eq!(sent(action, source.clone()), old_shape());
            assert_eq!(sent(action, merged(source.clone(), json!({"apiVersion": NEW}))), new_shape());
            assert_eq!(sent(&format!("{action}?apiVersion={NEW}"), source), new_shape());
        }
        let options = json!({"type": "order.paid", "apiVersion": "3"});
        server.act(&hook, action, options).refused(400, "invalid_value", "apiVersion");
    }
    let options = json!({"type": "order.paid", "template": "{{ event.apiVersion }} {{ data.cents }}"});
    assert_eq!(server.act(&hook, "preview", options).ok()["request"]["body"], r#""1.0.0 1999""#);
}

#[test]
fn an_event_that_cannot_be_converted_fails_alone_and_is_pulled_with_a_warning() {
    let server = server_with_versions(&[]);
    let single = Receiver::always(200);
    let batched = Receiver::always(200);
    let filter = json!({"/data/cents": [{"gt": 0}]});
    let hooks = [
        server.hook(&single.url, json!({"status": "disabled", "filter": filter})),
        server.hook(&batched.url, json!({"status": "disabled", "batch": {}})),
    ];
    let mut stream = Stream::open(&server, &format!("{EVENTS}/stream"), "");
    let broken = json!({"total": {"amount": 1}, "lines": "none"});
    let bad = publish_new(&server, "acme", broken.clone());
    let good = publish_new(&server, "acme", new_data());
    let cause = r#"cannot be converted to version 1.0.0: `set` needs an array at "lines""#;
    for hook in &hooks {
        server.change(hook, json!({"status": "enabled"}));
        let failed = format!("/v1/org/acme/deliveries?hook={}&status=failed", hook.id);
        let delivery = wait_for("the failure", || server.get(&failed).ok()["deliveries"].get(0).cloned());
        wait_until("the other event to be delivered", || server.undelivered(hook) == [bad]);
        assert!(text(&delivery["lastAttempt"]["error"]).contains(cause), "{delivery}");
    }
    assert_eq!(single.event_ids(), [good]);
    assert_eq!(batched.requests().iter().flat_map(|request| ids(&request.json())).collect::<Vec<_>>(), [good]);

    let lease = server.act(&hooks[0], "lease", json!({})).ok();
    for page in [server.get(EVENTS).ok(), server.get(&format!("{}/undelivered", hooks[0].path)).ok(), lease] {
        assert_eq!(shape(&page["events"][0]), json!([NEW, broken]));
        assert_eq!(each(&page["warnings"], "code"), json!(["not_converted"]));
        assert!(text(&page["warnings"][0]["message"]).starts_with(&format!("event {bad} ")));
    }
    assert_eq!(server.get(&format!("{EVENTS}/{bad}")).ok()["warnings"][0]["code"], "not_converted");
    assert!(stream.frame().unwrap().starts_with("event: warning\ndata: {\"code\":\"not_converted\""));
    assert_eq!((stream.next_id(), stream.next_id()), (bad, good));
}

#[test]
fn a_waiting_event_is_filtered_as_of_its_time_and_sent_in_todays_version() {
    let server = server_with_versions(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"status": "disabled", "filter": {"/data/cents": [{"gt": 1000}]}}));
    let publish_both = || [new_data(), json!({"total": {"amount": 1}})].map(|data| publish_new(&server, "acme", data));
    let [before, left_out] = publish_both();
    let moved = server.post("/v1/orgs/acme", json!({"apiVersion": NEW})).ok();
    assert_eq!(each(&moved["warnings"], "code"), json!(["version_changed"]));
    server.change(&hook, json!({"filter": {"/data/total/amount": [{"gt": 10}]}}));
    let [after, _] = publish_both();

    assert_eq!(server.undelivered(&hook), [before, after]);
    assert_eq!(server.all_ids(&format!("{}/undelivered?apiVersion={OLD}", hook.path)), [before, after]);
    server.change(&hook, json!({"status": "enabled"}));
    server.wait_for_drain(&hook);
    assert_eq!(receiver.sorted_event_ids(), [before, after]);
    assert_eq!(pushed(&receiver, before), new_shape());
    let explained = server.get(&format!("{EVENTS}/{left_out}/hooks")).ok();
    assert!(text(&explained["hooks"][0]["detail"]).contains("100"), "{explained}");
    assert_eq!(server.act(&hook, "replay", json!({"only": "all", "dryRun": true})).ok()["count"], 2);
}

#[test]
fn expired_events_are_counted_as_the_filter_sees_them() {
    let mut server = server_with_versions(&["--retention", "1s", "--purge-schedule", "0 0 29 2 *"]);
    let hook = server.hook_of("acme", json!({"hookType": "pull", "filter": {"/data/cents": [1999]}}));
    publish_new(&server, "acme", json!({"total": {"amount": 1}}));
    let last = publish_new(&server, "acme", new_data());
    wait_until("the events to expire", || server.get(&format!("{EVENTS}/{last}")).status == 404);
    assert_eq!(server.show(&hook)["health"]["expiredCount"], 1);

    server.stop();
    let server = server.installation.serve(&["--purge-schedule", "* * * * * *"]);
    wait_until("the purge", || server.installation.rows("events") == 0);
    assert_eq!(server.show(&hook)["health"]["expiredCount"], 1);
}

#[test]
fn hooks_on_two_versions_do_not_share_a_large_event() {
    let server = server_with_versions(&[]);
    let receivers = [OLD, NEW].map(|name| {
        let receiver = Receiver::always(500);
        server.hook(&receiver.url, json!({"apiVersion": name, "retry": {"delays": [0.05, 0.05]}}));
        (name, receiver)
    });
    publish_new(&server, "acme", merged(new_data(), json!({"padding": "x".repeat(200_000)})));
    for (name, receiver) in receivers {
        for event in receiver.wait_for(2).iter().map(Request::json) {
            assert_eq!((text(&event["apiVersion"]), event["data"]["cents"].is_null()), (name, name == NEW));
        }
    }
}

#[test]
fn svixs_api_shows_payloads_in_the_version_of_the_application_or_the_endpoint() {
    let server = server_with_versions(&["--svix-api"]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"apiVersion": NEW}));
    server.wait_for_delivery(&hook, publish_new(&server, "acme", new_data()), "succeeded", 1);
    let first = |path: &str| server.get(&format!("/api/v1/app/acme/{path}")).ok()["data"][0].take();
    let endpoint = format!("endpoint/{}", text(&first("endpoint")["id"]));
    assert_eq!(first("msg")["payload"], old_data());
    assert_eq!(first(&format!("{endpoint}/msg"))["payload"], new_data());

    server.change(&hook, json!({"apiVersion": null}));
    let example = server.post(&format!("/api/v1/app/acme/{endpoint}/send-example"), json!({"eventType": "order.paid"}));
    assert_eq!(example.ok()["payload"], old_data());
}

#[test]
fn the_command_line_lists_versions_and_reads_and_pins_with_them() {
    let server = server_with_versions(&[]);
    let hook = server.hook_of("acme", json!({"hookType": "pull"}));
    publish_new(&server, "acme", new_data());
    let first = |line: &str| objects(&server, line)[0].take();
    assert_eq!(each(&objects(&server, "versions"), "apiVersion"), json!([NEW, OLD]));
    assert_eq!(shape(&first("events --org acme")), old_shape());
    assert_eq!(shape(&first("events --org acme --api-version published")), new_shape());
    assert_eq!(shape(&first(&format!("hooks lease {} --org acme --api-version {NEW}", hook.id))), new_shape());
    for command in ["orgs update acme".into(), format!("hooks update {} --org acme", hook.id)] {
        assert_eq!(first(&format!("{command} --api-version {NEW}"))["apiVersion"], NEW);
        assert_eq!(first(&format!("{command} --api-version="))["apiVersion"], Value::Null);
    }
}

#[test]
fn the_console_has_versions_only_once_a_type_has() {
    let server = Server::with_acme(&[]);
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    let shown =
        || ["/types", "/org/acme/hooks", "/org/acme/hooks/new"].map(|path| admin.get(path).text.contains(">Version"));
    assert_eq!((shown(), admin.get("/org/acme/version").status), ([false; 3], 404));
    server.post(TYPE_PATH, with_new_shape()).ok();
    assert_eq!(shown(), [true; 3]);

    let link = server.post("/v1/org/acme/consoleLinks", json!({"readOnly": true})).ok();
    let viewer = ConsoleClient::by_link(&server, text(&link["url"]));
    let page = viewer.get("/org/acme/version").text;
    assert!(page.contains("cents") && page.contains("total") && !page.contains("Move to"), "{page}");
    let types = viewer.get("/org/acme/types").text;
    assert!(types.contains("cents") && !types.contains("amount"), "{types}");
    assert_eq!(viewer.post("/org/acme/version", &format!("apiVersion={NEW}")).status, 403);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn no_node_gives_out_an_event_that_is_newer_than_its_types() {
    let nodes = nodes(&Installation::postgres(), 2, &[]);
    let receivers = [(); 4].map(|()| Receiver::always(200));
    for receiver in &receivers {
        nodes[1].hook(&receiver.url, json!({}));
    }
    let mut stream = Stream::open(&nodes[1], &format!("{EVENTS}/stream"), "");
    // No node hears of the change, as if that news were late. The first has not cached the types yet.
    nodes[0].installation.execute(
        "CREATE FUNCTION hide_change() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.kind = 3; RETURN NEW; END $$;
         CREATE TRIGGER hide_types BEFORE INSERT ON changes FOR EACH ROW WHEN (NEW.kind = 4) EXECUTE FUNCTION hide_change()",
    );
    nodes[0].post(TYPE_PATH, with_new_shape()).ok();
    let event = publish_new(&nodes[0], "acme", new_data());
    assert_eq!(shape(&streamed(&mut stream).parse().unwrap()), old_shape());
    assert!(receivers.iter().all(|receiver| pushed(receiver, event) == old_shape()));

    nodes[0].post("/v1/orgs/acme", json!({"apiVersion": NEW})).ok();
    assert_eq!(shape(&nodes[1].get(EVENTS).ok()["events"][0]), new_shape());
    wait_until("every hook to have moved", || {
        let event = publish_new(&nodes[1], "acme", new_data());
        receivers.iter().all(|receiver| pushed(receiver, event) == new_shape())
    });
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn every_node_knows_a_version_once_its_saving_is_answered() {
    let nodes = nodes(&Installation::postgres(), 2, &[]);
    let mut stream = Stream::open(&nodes[1], &format!("{EVENTS}/stream"), "");
    let mut versions = Vec::new();
    for newest in 2..8 {
        versions.push(json!({"apiVersion": format!("{}.0.0", newest - 1), "remove": [format!("/{newest}")]}));
        let name = format!("{newest}.0.0");
        nodes[0].post(TYPE_PATH, json!({"apiVersion": name, "versions": versions})).ok();
        nodes[1].publish_to("acme", json!({"apiVersion": name, "data": {newest.to_string(): true}}));
        assert_eq!(shape(&streamed(&mut stream).parse().unwrap()), json!([OLD, {}]));
    }
}
