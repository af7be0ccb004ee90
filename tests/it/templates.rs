//! Bodies of one's own, and their previews. The language itself is tested beside its code.

use crate::support::*;

const EVENTS: &str = "/v1/org/acme/events";
const HOOKS: &str = "/v1/org/acme/eventHooks";

#[test]
fn a_template_is_encoded_as_its_content_type_says_and_signed_as_sent() {
    let server = Server::with_acme(&[]);
    let object = json!({"text": "Paid by {{ data.name }}", "total": "{{ data.total }}", "none": "{{ data.a.b }}"});
    let cases = [
        ("json", &object, "application/json", r#"{"text":"Paid by A \"&\" é","total":10.50,"none":null}"#),
        ("application/vnd.api+json", &json!(["{{ event.id }}"]), "application/vnd.api+json", "[1]"),
        ("form", &object, "application/x-www-form-urlencoded", "text=Paid+by+A+%22%26%22+%C3%A9&total=10.50"),
        ("text/plain", &json!("{{ data.name }}\n{{ data.total }}"), "text/plain", "A \"&\" é\n10.50"),
    ];
    let hooks = cases.map(|(content_type, template, ..)| {
        let receiver = Receiver::always(200);
        (server.hook(&receiver.url, json!({"contentType": content_type, "template": template})), receiver)
    });
    server.post(EVENTS, r#"{"type":"order.paid","data":{"name":"A \"&\" é","total":10.50}}"#).ok();
    for ((hook, receiver), (content_type, template, header, body)) in hooks.iter().zip(cases) {
        let request = &receiver.wait_for(1)[0];
        assert_eq!((request.header("Content-Type"), request.body.as_str()), (header, body));
        assert!(request.is_signed_with(&hook.secret));
        let shown = server.change(hook, server.show(hook));
        assert_eq!((&shown["template"], text(&shown["contentType"])), (template, content_type));
        assert_eq!(server.change(hook, json!({"profile": "svix"}))["template"], *template);
    }
}

#[test]
fn an_event_that_cannot_be_rendered_fails_at_once_and_says_nothing_about_the_receiver() {
    let server = Server::with_acme(&["--fail-after", "0s"]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"ordered": true, "template": {"each": "{{ 100 // data.count }}"}}));
    let ids = [0, 4].map(|count| server.publish_to("acme", json!({"data": {"count": count}})));
    let delivery = server.wait_for_delivery(&hook, ids[0], "failed", 1);
    assert!(text(&delivery["attempts"][0]["error"]).starts_with("not sent: the template failed at template.each: "));
    server.wait_for_delivery(&hook, ids[1], "succeeded", 1);
    assert_eq!((server.undelivered(&hook), receiver.count()), (vec![ids[0]], 1));
    let shown = server.show(&hook);
    assert_eq!((text(&shown["status"]), &shown["health"]["lastError"]), ("enabled", &Value::Null));
    let ping = server.act(&hook, "test", json!({})).ok();
    assert!(ping["success"] == false && text(&ping["error"]).contains("template.each"));

    let refused = server.post(&hook.path, json!({"template": {"each": ["{{ data.count"]}}));
    assert!(refused.refused(400, "invalid_value", "template.each[0]").contains("line 1, column"));
    server.change(&hook, json!({"template": "mended"}));
    server.act(&hook, "replay", json!({})).ok();
    server.wait_for_drain(&hook);
}

#[test]
fn a_preview_is_what_would_be_sent_and_sends_nothing() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    server.post("/v1/eventTypes/order.paid", json!({"example": {"id": "example"}})).ok();
    let settings = json!({"template": {"id": "{{ data.id }}"}, "method": "PUT", "headers": {"X-Key": "hidden"}, "status": "disabled"});
    let hook = server.hook(&receiver.url, settings);
    let id = server.publish_to("acme", json!({"data": {"id": "stored"}}));
    let preview = |options: Value| server.act(&hook, "preview", options).ok()["request"].take();
    assert_eq!(preview(json!({"type": "order.paid"}))["body"], r#"{"id":"example"}"#);
    assert_eq!(
        preview(json!({"type": "a/b", "data": {"id": 1}, "template": "{{ event.type }}!"}))["body"],
        r#""a/b!""#
    );
    assert!(text(&preview(json!({"eventId": id, "template": null}))["body"]).starts_with(r#"{"id":1,"type""#));

    let shown = preview(json!({"eventId": id}));
    assert_eq!(
        (receiver.count(), text(&shown["url"]), text(&shown["headers"]["X-Key"])),
        (0, receiver.url.as_str(), "***")
    );
    server.change(&hook, json!({"status": "enabled"}));
    let sent = &receiver.wait_for(1)[0];
    assert_eq!((text(&shown["method"]), text(&shown["body"])), (sent.method.as_str(), sent.body.as_str()));
    assert_eq!(shown["headers"]["webhook-id"], sent.header("webhook-id"));

    server.key(Some("acme"), &["manage"]).act(&hook, "preview", json!({"eventId": id})).refused(403, "forbidden", "");
    for (options, status, code, param) in [
        (json!({}), 400, "missing_field", "type"),
        (json!({"eventId": 99}), 404, "not_found", "eventId"),
        (json!({"eventId": id, "type": "test"}), 400, "invalid_value", "eventId"),
        (json!({"type": "a\"b"}), 400, "invalid_value", "type"),
        (json!({"type": "test", "data": []}), 400, "invalid_value", "data"),
        (json!({"type": "test", "template": "{{ 1 + [] }}"}), 400, "invalid_value", "template"),
    ] {
        server.act(&hook, "preview", options).refused(status, code, param);
    }
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_template_that_loops_or_grows_is_refused_or_fails_within_little_memory() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let doubled = |start: &str, step: &str, end: &str| {
        format!("{{% set a = {start} %}}{}{end}", format!("{{% set a = {step} %}}").repeat(60))
    };
    let sources = [
        "{% for a in range(9999) %}{% for b in range(9999) %}{% for c in range(9999) %}{% endfor %}{% endfor %}{% endfor %}".into(),
        "{% for a in [1] recursive %}{{ loop([1]) }}{% endfor %}".into(),
        "{% set n = namespace() %}{% set n.n = n %}{{ n }}".into(),
        "{% for a in range(9999) %}{{ data.p }}{% endfor %}".into(),
        "{% for a in range(99999) %}{{ '' if data.p == data.p }}{% endfor %}".into(),
        "{{ 'x' * 99999999 }}".into(),
        "{{ [data.p] * 99999999 }}".into(),
        "{{ ([1] * 99999999) ~ '' }}".into(),
        "{{ [1] * 99999999 == [1] * 99999999 }}".into(),
        "{{ range(99999) | map('default', data.p, true) | map('string') | join(data.p) }}".into(),
        "{{ data.p | replace('', data.p) }}".into(),
        "{{ (data.p ~ data.p ~ data.p) | split('') }}".into(),
        "{{ ('\n' * 4000000) | lines }}".into(),
        "{{ ('\n' * 99999) | indent(99999, true, true) }}".into(),
        "{{ '%999999999s' | format(1) }}".into(),
        "{{ '%.999999999f' | format(1.5) }}".into(),
        "{{ ('%(a)s' * 9999) | format({'a': data.p}) }}".into(),
        "{{ ('%(a)s' * 9999) | format(a=data.p) }}".into(),
        "{{ ([[1]] * 50000) | sum(start=[]) }}".into(),
        "{{ ([data] * 3) | sort(attribute='p,' * 400) }}".into(),
        "{{ data.p | trim('y' * 999) }}".into(),
        "{{ ([[1]] * 50000) | map('batch', 1024) }}".into(),
        "{{ ([[[[[[[[[range(99999)]]]]]]]]]) | tojson(255) }}".into(),
        "{% for a in range(9999) %}{{ data.p | sha256 }}{% endfor %}".into(),
        "{{ ([data.p] * 3) | map('b64encode') | map('b64encode') | map('b64encode') }}".into(),
        "{{ range(99999) | map('date', '%+' * 500) }}".into(),
        doubled("'xx' * 999", "a | b64encode", "{{ a }}"),
        doubled("'xx'", "a ~ a", "{{ a }}"),
        doubled("[1]", "a + a", "{{ a | length }}"),
        doubled("[1]", "[a, a]", "{{ a | string }}"),
        doubled("{}", "{'l': a, 'r': a}", "{{ a == [a] | first }}"),
        doubled("'\"'", "a | tojson", "{{ a }}"),
    ];
    let templates = sources
        .map(Value::from)
        .into_iter()
        .chain([json!(vec!["{{ data.p }}"; 900]), json!(vec!["{{range(99999)|sum}}"; 600])])
        .chain(
            [json!(0), json!("x".repeat(15_000)), json!("{{ data.p }}")]
                .map(|body| json!({"$for": "a in range(9999)", "$do": {"$for": "b in range(9999)", "$do": body}})),
        );
    let create = |template: Value| {
        let reply = server.post(HOOKS, json!({"destination": receiver.url, "eventTypes": ["*"], "template": template}));
        (reply.status != 400).then(|| Hook::created("acme", &reply.ok()))
    };
    let hooks: Vec<_> = templates.filter_map(create).collect();
    assert_eq!(hooks.len(), 34);
    server.post(EVENTS, large_event()).ok();
    for hook in &hooks {
        println!("{}", server.show(hook)["template"]);
        let delivery = server.wait_for_delivery(hook, 1, "failed", 1);
        assert!(text(&delivery["attempts"][0]["error"]).starts_with("not sent: the template failed"), "{delivery}");
    }
    assert_eq!(receiver.count(), 0);
    assert!(server.peak_memory() < 200, "{} MiB", server.peak_memory());
}

#[test]
fn what_can_never_work_is_refused_and_a_probable_mistake_is_saved_with_a_warning() {
    let server = Server::with_acme(&[]);
    let hook = server.hook("http://127.0.0.1:1/", json!({"status": "disabled"}));
    let new = json!({"destination": "http://127.0.0.1:1/", "eventTypes": ["*"], "status": "disabled"});
    for (param, value, words) in [
        ("template", json!({"id": "{{ payload.id }}"}), "`data.id`"),
        ("template", json!({"{{ data.id }}": 1}), "keys are not rendered"),
        ("template", json!({"$for": "line in data.lines"}), "exactly these two keys"),
        ("template", json!("{{ data.at | date('YYYY') }}"), "%Y"),
        ("destination", json!("http://127.0.0.1:1/a-secret/{{ data.id }}"), "the destination"),
        ("destination", json!("http://127.0.0.1:1/?id=%7B%7Bid%7D%7D"), "the destination"),
        ("headers", json!({"X-Order": "a-secret {{ data.id }}"}), "X-Order"),
    ] {
        let settings = json!({param: value});
        for reply in [server.post(HOOKS, merged(new.clone(), settings.clone())), server.post(&hook.path, settings)] {
            assert!(reply.refused(400, "invalid_value", param).contains(words), "{}", reply.text);
            assert!(!reply.text.contains("a-secret"));
        }
    }
    for (settings, code) in [
        (json!({"template": {"id": "${data.id}"}}), "template_mistake"),
        (json!({"destination": "http://127.0.0.1:1/?title={{.type}}"}), "not_rendered"),
        (json!({"headers": {"X-Password": "a{{7%x"}}), "not_rendered"),
    ] {
        assert_eq!(server.post(HOOKS, merged(new.clone(), settings)).ok()["warnings"][0]["code"], code);
    }
}

#[test]
fn a_stored_hook_with_a_mistake_goes_on_and_its_other_fields_can_be_changed() {
    let mut server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"template": {"id": "{{ data.id }}"}}));
    server.stop();
    server.installation.execute("UPDATE hooks SET settings = replace(settings, 'data.id', 'payload.id')");
    server.relaunch();
    let renamed = server.post(&hook.path, json!({"name": "renamed"})).ok();
    assert_eq!(renamed["warnings"][0]["code"], "template_mistake");
    server.change(&hook, server.show(&hook));
    server.post(&hook.path, json!({"template": {"no": "{{ payload.id }}"}})).refused(400, "invalid_value", "template");
    server.publish();
    assert_eq!(receiver.wait_for(1)[0].body, r#"{"id":null}"#);
}
