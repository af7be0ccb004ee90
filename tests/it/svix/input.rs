//! Bad input.

use super::{
    authorization::{ROUTES, fill_shop},
    *,
};

#[test]
fn a_refusal_names_the_field_as_svix_does() {
    let server = server_with_shop();
    let url = "http://127.0.0.1:1/";
    let message = |fields: Value| merged(json!({"eventType": "a", "payload": {}}), fields);
    let raw = |payload: &str| message(json!({"transformationsParams": {"rawPayload": payload}}));
    for (line, body, place, cause) in [
        ("POST app", json!({"uid": "a"}), "body.name", "required"),
        ("POST app", json!({"name": "x", "uid": "a b"}), "body.uid", "letters"),
        ("POST app", json!({"name": "x", "metadata": {"a": 1}}), "body.metadata.a", "string"),
        ("POST app", json!({"name": "x", "metadata": {"a": "x".repeat(4096)}}), "body.metadata", "4096"),
        ("GET app?limit=251", Value::Null, "query.limit", "250"),
        ("GET app/shop/msg?iterator=1", Value::Null, "query.iterator", "msg_"),
        ("GET app/shop/msg?before=yesterday", Value::Null, "query.before", "not a time"),
        ("POST app/shop/endpoint", json!({}), "body.url", "required"),
        ("POST app/shop/endpoint", json!({"url": "ftp://127.0.0.1/"}), "body.url", "https://"),
        ("POST app/shop/endpoint", json!({"url": url, "eventTypes": ["no.such"]}), "body.eventTypes", "no.such"),
        ("POST app/shop/endpoint", json!({"url": url, "filterTypes": []}), "body.eventTypes", "empty"),
        ("POST app/shop/endpoint", json!({"url": url, "headers": {"svix-id": "x"}}), "body.headers", "svix-id"),
        ("POST app/shop/endpoint", json!({"url": url, "secret": "short"}), "body.secret", "24 to 75"),
        ("POST app/shop/msg", message(json!({"payload": [1]})), "body.payload", "`payload` must be a JSON object"),
        ("POST app/shop/msg", message(json!({"eventType": "a b"})), "body.eventType", "not a type name"),
        ("POST app/shop/msg", message(json!({"eventType": "hooklog.audit"})), "body.eventType", "only the server"),
        ("POST app/shop/msg", message(json!({"channels": []})), "body.channels", "1 to 32"),
        ("POST app/shop/msg", message(json!({"payloadRetentionPeriod": 0})), "body.payloadRetentionPeriod", "from 1"),
        ("POST app", json!({"name": "x", "rateLimit": 5}), "body.throttleRate", "on the endpoints"),
        ("POST auth/app-portal-access/shop", json!({"capabilities": []}), "body.capabilities", "ViewBase"),
        ("POST app/shop/msg", message(json!({"deliverAt": "2030-01-01T00:00:00Z"})), "body.deliverAt", "at once"),
        ("POST app/shop/msg", raw("<xml/>"), "body.transformationsParams.rawPayload", "JSON object"),
        ("POST app/new/msg", message(json!({"application": {"name": "x"}})), "body.application.uid", "path"),
    ] {
        let detail = expect(&server, 422, line, body)["detail"][0].take();
        assert_eq!(detail["loc"], json!(place.split('.').collect::<Vec<_>>()), "{detail}");
        assert!(text(&detail["msg"]).contains(cause), "{detail}");
    }
    assert_eq!(["events", "hooks", "orgs"].map(|table| server.installation.rows(table)), [0, 0, 1]);
}

#[test]
fn routes_of_the_hosted_service_say_so() {
    let server = server_with_shop();
    for line in ["POST app/shop/msg/expunge-all-contents", "GET operational-webhook/endpoint", "GET background-task"] {
        assert_eq!(expect(&server, 501, line, json!({}))["code"], "not_implemented");
    }
    expect(&server, 404, "GET nothing", Value::Null);
    expect(&server, 405, "DELETE app", Value::Null);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn no_odd_value_in_any_place_gets_a_5xx() {
    const MEMBERS: &str = "name uid metadata throttleRate url description eventTypes channels secret headers eventType \
        eventId payload application transformationsParams schemas featureFlag since until key gracePeriodSeconds \
        expiry exampleIndex tags payloadRetentionPeriod capabilities featureFlags";
    const PARAMETERS: &str = "limit iterator order channel tag before after since status endpoint_id event_types";
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    let path_of = fill_shop(&server, &receiver);
    let odd_values = [json!("\0"), json!(-1), json!(u64::MAX), json!(["\0"]), json!({"\0": "\0"})];
    let odd_texts =
        ["%00", "%ff", "-", "99999999999", "msg_aWgEPTl1tmebfsQzFP4bxwgy80V", "atmpt_000000000000000000000000000"];
    let valid = json!({"name": "Shop", "uid": "shop", "description": "", "url": receiver.url, "headers": {},
        "eventType": "order.paid", "payload": {}, "since": "2026-01-01", "until": "2026-01-02"});
    let check = |line: String, body: &Value| {
        let (status, answer) = call(&server, &line, &[], body);
        assert!(status < 500, "{line} {body}: {answer}");
    };
    for (method, template, _) in ROUTES {
        for odd in odd_texts {
            for name in
                ["{app}", "{endpoint}", "{msg}", "{attempt}", "{name}"].iter().filter(|name| template.contains(**name))
            {
                check(format!("{method} {}", path_of(&template.replace(name, odd))), &json!({}));
            }
            for name in PARAMETERS.split(' ').filter(|_| method == "GET") {
                check(format!("GET {}?{name}={odd}", path_of(template)), &Value::Null);
            }
        }
        // These read no body.
        if ["GET", "DELETE"].contains(&method) || template.ends_with("resend") {
            continue;
        }
        for member in MEMBERS.split(' ') {
            for odd in &odd_values {
                check(format!("{method} {}", path_of(template)), &merged(valid.clone(), json!({member: odd})));
            }
        }
    }
}
