//! What a portal's token and link may do and see.

use super::{authorization::fill_shop, *};

/// The same grant, in the API and in the console.
fn enter(server: &Server, options: Value) -> (Api, ConsoleClient) {
    let access = expect(server, 200, "POST auth/app-portal-access/shop", options);
    (server.with_token(text(&access["token"])), ConsoleClient::by_link(server, text(&access["url"])))
}

#[test]
fn each_capability_allows_its_own_actions_and_no_others() {
    let server = server_with_shop();
    let receiver = Receiver::new(|_| Answer::with(200, "", "the-response"));
    let path_of = fill_shop(&server, &receiver);
    let hook = only_hook(&server);
    let page = format!("/org/{}/hooks/{}", hook.org, hook.id);
    let delivery = server.get(&format!("/v1/org/{}/deliveries", hook.org)).ok()["deliveries"][0].take();
    let send_event = format!("/org/{}/events/{}/send", hook.org, delivery["eventId"]);
    let retry = format!("/org/{}/deliveries/{}/retry", hook.org, text(&delivery["id"]));
    let to_hook = format!("org={}&hook={}", hook.org, hook.id);
    let actions = [
        ("view", "GET app/shop/endpoint/{endpoint}/secret", &page, "action=reveal"),
        ("rotate", "POST app/shop/endpoint/{endpoint}/secret/rotate", &page, "action=rotate"),
        ("send", "POST app/shop/endpoint/{endpoint}/send-example", &page, "action=ping"),
        ("send", "POST app/shop/endpoint/{endpoint}/recover", &page, "action=startReplay"),
        ("send", "POST app/shop/msg/{msg}/endpoint/{endpoint}/resend", &send_event, &to_hook),
        ("send", "POST app/shop/msg/{msg}/endpoint/{endpoint}/resend", &retry, ""),
        ("change", "PATCH app/shop/endpoint/{endpoint}", &format!("{page}/status"), "status=enabled&action=ping"),
    ];
    let body = json!({"eventType": "order.paid", "since": chrono::Utc::now().to_rfc3339()});
    for (capability, allowed) in [
        ("ManageTransformations", ""),
        ("ViewEndpointSecret", "view"),
        ("ManageEndpointSecret", "view rotate"),
        ("CreateAttempts", "send"),
        ("ManageEndpoint", "view rotate change"),
    ] {
        let (api, console) = enter(&server, json!({"capabilities": ["ViewBase", capability]}));
        for (action, line, path, form) in actions {
            let reply = console.post(path, form);
            for status in [call(&api, &path_of(line), &[], &body).0, reply.status] {
                assert!(
                    if allowed.contains(action) { status < 400 } else { status == 403 },
                    "{capability}: {line}: {status}"
                );
            }
            assert!(capability == "ManageEndpoint" || !reply.text.contains("the-response"));
        }
        let offers =
            ["reveal", "rotate", "ping"].map(|action| console.get(&page).text.contains(&format!("value=\"{action}\"")));
        assert_eq!(offers, ["view", "rotate", "send"].map(|action| allowed.contains(action)), "{capability}");
    }
    let (_, console) = enter(&server, json!({"capabilities": ["ViewBase", "ManageEndpoint"]}));
    assert_eq!(console.post(&format!("/org/{}/hooks/new", hook.org), "startAfter=0").status, 403);

    let token = expect(&server, 200, "POST auth/dashboard-access/shop", Value::Null)["token"].take();
    expect(&server.with_token(text(&token)), 202, &path_of(actions[4].1), Value::Null);
}

#[test]
fn a_type_with_feature_flags_is_hidden_from_customers_who_have_none_of_them() {
    let server = Server::start(&["--svix-api", "--public-catalog"]);
    let receiver = Receiver::always(200);
    let org = text(&expect(&server, 201, "POST app", json!({"name": "Shop", "uid": "shop"}))["id"]).to_owned();
    for flags in [
        json!({"name": "open"}),
        json!({"name": "beta.one", "featureFlag": "b"}),
        json!({"name": "beta.two", "featureFlags": ["a", "b"]}),
    ] {
        expect(
            &server,
            201,
            "POST event-type",
            merged(json!({"description": "", "schemas": {"1": {"examples": [{}]}}}), flags),
        );
    }
    let endpoint = add_endpoint(&server, &receiver, json!({}));
    for (flags, seen) in [(json!([]), [false, false]), (json!(["a"]), [false, true]), (json!(["b"]), [true, true])] {
        let (api, console) = enter(&server, json!({"featureFlags": flags}));
        let pages: String = console.crawl("").into_iter().map(|(_, page)| page.text).collect();
        for (name, is_seen) in ["beta.one", "beta.two"].into_iter().zip(seen) {
            let example = call(&api, &format!("POST {endpoint}/send-example"), &[], &json!({"eventType": name}));
            let ways = [
                get(&api, "event-type").to_string().contains(name),
                call(&api, &format!("GET event-type/{name}"), &[], &Value::Null).0 == 200,
                example.0 == 200,
                pages.contains(name),
            ];
            assert_eq!(ways, [is_seen; 4], "{name} with {flags}");
        }
    }
    let own_api = server.key(Some(&org), &["read"]).get(&format!("/v1/org/{org}/eventTypes")).text;
    server.post("/v1/orgs", json!({"id": "plain"})).ok();
    let warning = server.post("/v1/org/plain/eventHooks", json!({"hookType": "pull", "eventTypes": ["*"]})).text;
    for list in [server.get("/catalog").text, own_api, warning] {
        assert!(list.contains("open") && !list.contains("beta."), "{list}");
    }
    assert_eq!(all_items(&server, "event-type?").len(), 3);
    assert_eq!(get(&server, "event-type/beta.one")["featureFlags"], json!(["b"]));
    expect(&server, 200, "PATCH event-type/beta.one", json!({"featureFlags": null}));
    assert!(server.get("/catalog").text.contains("beta.one"));
}
