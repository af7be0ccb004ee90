//! What a type's versions, a publish and a pin may be.

use super::{
    EVENTS, NEW, OLD, TYPE_PATH, new_data, new_shape, old_data, old_shape, server_with_versions, shape, with_new_shape,
};
use crate::support::*;

#[test]
fn a_wrong_pointer_template_or_name_is_refused_at_its_place_and_changes_nothing() {
    let server = server_with_versions(&[]);
    let saved = server.get(TYPE_PATH).text;
    let with_older = |fields: Value| {
        let older = merged(json!({"apiVersion": OLD}), fields);
        json!({"description": "changed", "versions": [{"apiVersion": "0.9"}, older]})
    };
    for (fields, place, words) in [
        (json!({"set": {"cents": 1}}), r#"set["cents"]"#, "not a JSON Pointer"),
        (json!({"set": {"": 1}}), r#"set[""]"#, "not a JSON Pointer"),
        (json!({"remove": ["/a", "/b~2"]}), "remove[1]", "`~0`"),
        (json!({"remove": ["/*/a"]}), "remove[0]", "is an object"),
        (json!({"set": {"/a": 1}, "remove": ["/a/b"]}), "remove[0]", "overlaps"),
        (json!({"set": {"/a/*/b": 1, "/a/0/b": 2}}), r#"set["/a/0/b"]"#, "overlaps"),
        (json!({"set": {"/a": "{{ data. }}"}}), r#"set["/a"]"#, "line 1, column"),
        (json!({"set": {"/a": {"b": "{{ data | nope }}"}}}), r#"set["/a"].b"#, "nope"),
        (json!({"set": {"/a": "{{ item.name }}"}}), r#"set["/a"]"#, "reads `item`"),
        (json!({"set": {"/a/*": "{{ payload.name }}"}}), r#"set["/a/*"]"#, "reads `payload`"),
        (json!({"schema": {"type": "text"}}), "schema", "text"),
        (json!({"apiVersion": "published"}), "apiVersion", "another name"),
        (json!({"apiVersion": "one two"}), "apiVersion", "not a version's name"),
        (json!({"apiVersion": "2028"}), "apiVersion", "not earlier"),
        (json!({"apiVersion": "0.9"}), "apiVersion", "twice"),
    ] {
        let place = format!("versions[1].{place}");
        let message = server.post(TYPE_PATH, with_older(fields)).refused(400, "invalid_value", &place);
        assert!(message.contains(words), "{place}: {message}");
    }
    let refused = |change: Value, code, place| server.post(TYPE_PATH, change).refused(400, code, place);
    refused(with_older(json!({"schema": {"required": ["cents"]}})), "schema_violation", "versions[1].schema");
    refused(with_older(json!({"set": {"/a": "{{ 1 / (data.lines | length - 1) }}"}})), "invalid_value", "versions[1]");
    refused(with_older(json!({"rename": {}})), "unknown_field", "versions[1].rename");
    refused(json!({"example": {"lines": []}}), "schema_violation", "example.total");
    refused(json!({"apiVersion": null}), "missing_field", "apiVersion");
    assert_eq!(server.get(TYPE_PATH).text, saved);
    assert_eq!(server.post(TYPE_PATH, server.get(TYPE_PATH).ok()["eventType"].take()).text, saved);
}

#[test]
fn a_publish_must_fit_the_schema_of_its_own_version() {
    let server = server_with_versions(&[]);
    let publish =
        |name: Option<&str>, data| server.post(EVENTS, json!({"type": "order.paid", "apiVersion": name, "data": data}));
    let message = publish(None, new_data()).refused(400, "schema_violation", "data.cents");
    assert!(message.contains(&format!("fits version {NEW}")), "{message}");
    let message = publish(Some(NEW), old_data()).refused(400, "schema_violation", "data.total");
    assert!(message.contains(&format!("fits version {OLD}")), "{message}");
    assert!(!publish(None, json!({})).refused(400, "schema_violation", "data.cents").contains("fits"));

    for (name, data) in [("0.1", old_data()), ("1.10.0", old_data()), ("2027-06-01", new_data())] {
        publish(Some(name), data).ok();
    }
    let names = |query: &str| each(&server.get(&format!("{EVENTS}?{query}")).ok()["events"], "apiVersion");
    assert_eq!(names("apiVersion=published"), json!(["0.1", "1.10.0", "2027-06-01"]));
    assert_eq!(names(&format!("apiVersion={NEW}")), json!([OLD, OLD, NEW]));
}

#[test]
fn pins_are_names_in_use_and_are_counted() {
    let server = Server::with_acme(&[]);
    assert_eq!(server.get("/v1/apiVersions").ok()["apiVersions"], json!([]));
    server.post(TYPE_PATH, with_new_shape()).ok();
    server.add_org("globex", None);
    server.add_org("outlet", Some("acme"));
    server.add_org("gone", None);
    server.delete("/v1/orgs/gone");
    let pin_of = |org: &str| server.get(&format!("/v1/orgs/{org}")).ok()["org"]["apiVersion"].take();
    assert_eq!(json!(["acme", "globex", "outlet"].map(pin_of)), json!([null, NEW, null]));
    let hook = server.hook_of("acme", json!({"hookType": "pull", "apiVersion": NEW}));
    server.hook_of("acme", json!({"hookType": "pull"}));
    server.hook_of("globex", json!({"hookType": "pull"}));
    let counted = json!([
        {"apiVersion": NEW, "eventTypes": ["order.paid"], "orgs": 1, "hooks": 2},
        {"apiVersion": OLD, "eventTypes": [], "orgs": 2, "hooks": 1},
    ]);
    assert_eq!(server.get("/v1/apiVersions").ok()["apiVersions"], counted);
    let reader = server.key(Some("acme"), &["read"]);
    let listed = reader.get("/v1/apiVersions?limit=1").ok();
    assert_eq!(
        listed,
        json!({"apiVersions": [{"apiVersion": NEW, "eventTypes": ["order.paid"]}], "next": NEW, "hasMore": true})
    );

    server.publish_to("acme", json!({"data": old_data()}));
    for name in ["2027-06-01", "published"] {
        let pin = json!({"apiVersion": name});
        for path in ["/v1/orgs/acme", &hook.path] {
            assert!(server.post(path, &pin).refused(400, "invalid_value", "apiVersion").contains(NEW));
        }
    }
    for path in [EVENTS.into(), format!("{EVENTS}/stream"), format!("{}/undelivered", hook.path)] {
        reader.get(&format!("{path}?apiVersion=3")).refused(400, "invalid_value", "apiVersion");
    }
    reader.act(&hook, "lease", json!({"apiVersion": "3"})).refused(400, "invalid_value", "apiVersion");
    assert_eq!(ids(&reader.act(&hook, "lease", json!({})).ok()).len(), 1);
    reader.post("/v1/orgs/acme", json!({"apiVersion": NEW})).refused(403, "forbidden", "");
    let manager = server.key(Some("acme"), &["manage"]);
    manager.post("/v1/orgs/globex", json!({"apiVersion": OLD})).refused(404, "not_found", "");
    manager.post("/v1/orgs/acme", json!({"apiVersion": NEW, "name": "x"})).refused(403, "forbidden", "");
}

#[test]
fn a_new_version_must_be_later_than_every_pin_and_every_stored_event() {
    let server = server_with_versions(&[]);
    let other = "/v1/eventTypes/order.refunded";
    let with_newest = |name: &str, older: &str| json!({"apiVersion": name, "versions": [{"apiVersion": older}]});
    assert!(server.post(other, with_newest("0.2", "0.1")).refused(400, "invalid_value", "apiVersion").contains(OLD));

    let hook = server.hook_of("acme", json!({"hookType": "pull", "apiVersion": NEW}));
    assert!(server.post(other, with_newest(NEW, OLD)).refused(400, "invalid_value", "apiVersion").contains("pinned"));
    let between = json!({"versions": [{"apiVersion": OLD}, {"apiVersion": "2026"}]});
    server.post(TYPE_PATH, between).refused(400, "invalid_value", "versions[1].apiVersion");
    server.post(other, with_newest("2027-02-01", OLD)).ok();
    server.post("/v1/eventTypes", merged(with_newest(NEW, OLD), json!({"name": "order.new"}))).ok();

    server.delete("/v1/eventTypes/order.new");
    let dropped = server.post(TYPE_PATH, json!({"apiVersion": OLD, "versions": null})).ok();
    assert_eq!(each(&dropped["warnings"], "code"), json!(["version_dropped"]));
    assert_eq!(server.change(&hook, json!({"apiVersion": NEW, "name": "kept"}))["apiVersion"], NEW);
}

#[test]
fn an_event_is_not_of_a_version_that_came_after_it_whatever_its_label() {
    let server = Server::with_acme(&[]);
    let labelled = |label: &str, data| server.publish_to("acme", json!({"apiVersion": label, "data": data}));
    let shapes = |name: &str| -> Vec<Value> {
        let page = server.get(&format!("{EVENTS}?apiVersion={name}")).ok();
        page["events"].as_array().unwrap().iter().map(shape).collect()
    };
    for label in ["v1", "2027-06-01", "0.9"] {
        labelled(label, old_data());
    }
    server.post(TYPE_PATH, with_new_shape()).ok();
    labelled("2029", new_data());
    let newest = [old_shape(), old_shape(), old_shape(), new_shape()];
    assert_eq!(shapes(NEW), newest);

    let second = json!({"apiVersion": NEW, "schema": {"required": ["total"]}, "remove": ["/lines"]});
    let older = json!([with_new_shape()["versions"][0], second]);
    let third = merged(with_new_shape(), json!({"name": "order.paid", "apiVersion": "2028", "versions": older}));
    server.send("PUT", "/v1/eventTypes", &[], json!({"eventTypes": [third]}).to_string().as_bytes()).ok();
    server.post(TYPE_PATH, json!({"description": "Changed."})).ok();
    assert_eq!(shapes("2028"), newest);
    assert_eq!(shapes(OLD), [(); 4].map(|()| old_shape()));
}
