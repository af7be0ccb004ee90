//! Paging forwards and back, and the lists' filters.

use super::*;

/// Reads a list in pages of two, forwards and then back from its end, and returns its items.
#[track_caller]
fn both_ways(api: &Api, path: &str, id: &str) -> Vec<Value> {
    let items = all_items(api, &format!("{path}&limit=250"));
    assert_eq!(all_items(api, &format!("{path}&limit=2")), items, "{path}");
    let mut iterator = format!("-{}", text(&items.last().unwrap()[id]));
    let mut found = items[items.len() - 1..].to_vec();
    loop {
        let page = get(api, &format!("{path}&limit=2&iterator={iterator}"));
        found.splice(0..0, page["data"].as_array().unwrap().iter().cloned());
        if page["done"] == true {
            assert_eq!(found, items, "{path}");
            return items;
        }
        iterator = text(&page["prevIterator"]).into();
    }
}

#[test]
fn every_list_pages_both_ways_in_its_order() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    for name in ["a", "b", "c", "d"] {
        expect(&server, 201, "POST app", json!({"name": name}));
        expect(&server, 201, "POST event-type", json!({"name": name, "description": ""}));
        add_endpoint(&server, &receiver, json!({"uid": name}));
    }
    let names = |path: &str, id: &str, member: &str| each(&both_ways(&server, path, id).into(), member);
    assert_eq!(names("app?", "id", "name"), json!(["Shop", "a", "b", "c", "d"]));
    assert_eq!(names("app?order=descending", "id", "name"), json!(["d", "c", "b", "a", "Shop"]));
    assert_eq!(names("event-type?", "name", "name"), json!(["a", "b", "c", "d", "order.paid"]));
    assert_eq!(names("app/shop/endpoint?", "id", "uid"), json!(["d", "c", "b", "a"]));

    let ids = ["1", "2", "3"].map(|id| send(&server, json!({"eventId": id})));
    wait_for_items(&server, "app/shop/attempt/endpoint/a?", 3);
    for count in [4, 5] {
        expect(&server, 202, "POST app/shop/msg/2/endpoint/a/resend", Value::Null);
        wait_for_items(&server, "app/shop/attempt/endpoint/a?", count);
    }
    wait_for_items(&server, "app/shop/attempt/msg/2?", 6);
    for path in ["app/shop/msg?", "app/shop/endpoint/a/msg?"] {
        assert_eq!(names(path, "id", "eventId"), json!(["3", "2", "1"]));
    }
    assert_eq!(names("app/shop/attempt/endpoint/a?", "id", "msgId"), json!([ids[2], ids[1], ids[1], ids[1], ids[0]]));
    assert_eq!(names("app/shop/attempt/msg/2?", "id", "triggerType"), json!([1, 1, 0, 0, 0, 0]));
    assert_eq!(names("app/shop/msg/2/endpoint?", "id", "uid"), json!(["d", "c", "b", "a"]));
    assert_eq!(get(&server, "app/shop/endpoint/a/stats")["success"], 5);
}

#[test]
fn an_iterator_outlives_its_item() {
    let server = server_with_shop();
    expect(&server, 201, "POST app", json!({"name": "Second"}));
    let iterator = text(&get(&server, "app?limit=1")["iterator"]).to_owned();
    expect(&server, 204, "DELETE app/shop", Value::Null);
    assert_eq!(get(&server, &format!("app?iterator={iterator}"))["data"][0]["name"], "Second");
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn filters_find_rare_items_in_a_long_log() {
    let server = server_with_shop();
    let receiver = Receiver::new(|request| if request.body == "{}" { 200 } else { 404 });
    add_endpoint(&server, &receiver, json!({"uid": "main"}));
    let hook = only_hook(&server);
    server.change(&hook, json!({"retry": {"delays": []}}));
    let rare = send(&server, json!({"eventType": "rare", "channels": ["eu"], "payload": {"bad": true}}));
    let time = text(&get(&server, &format!("app/shop/msg/{rare}"))["timestamp"]).to_owned();
    server.wait_for_delivery(&hook, 1, "failed", 1);
    let events = vec![json!({"org": hook.org, "type": "order.paid", "data": {}}); 1000];
    for _ in 0..2 {
        server.post("/v1/events", json!({"events": events})).ok();
    }
    wait_until("the deliveries", || get(&server, "app/shop/endpoint/main/stats")["success"] == 2000);

    let attempts = get(&server, "app/shop/attempt/endpoint/main?event_types=rare&status=2");
    assert_eq!((attempts["data"].as_array().unwrap().len(), &attempts["done"]), (1, &json!(true)));
    let first_page = get(&server, "app/shop/msg?channel=eu");
    assert_eq!((&first_page["data"], &first_page["done"]), (&json!([]), &json!(false)));
    for (list, member, conditions) in [
        ("msg", "id", &[][..]),
        ("endpoint/main/msg", "id", &["status=2"][..]),
        ("attempt/endpoint/main", "msgId", &["status=2", "status_code_class=400"][..]),
    ] {
        for condition in conditions.iter().chain(&["channel=eu", "event_types=a,rare", "event_types[]=rare"]) {
            let found = all_items(&server, &format!("app/shop/{list}?{condition}"));
            assert_eq!(each(&found.into(), member), json!([rare]), "{list}?{condition}");
        }
        assert_eq!(all_items(&server, &format!("app/shop/{list}?before={time}")).len(), 0, "{list}");
        assert_eq!(all_items(&server, &format!("app/shop/{list}?after={time}&limit=250")).len(), 2001, "{list}");
    }
}

#[test]
fn statistics_count_the_messages_that_wait() {
    let server = server_with_shop();
    let receiver = Receiver::new(|request| if request.body == "{}" { Answer::Hold } else { 500.into() });
    add_endpoint(&server, &receiver, json!({"uid": "main", "eventTypes": ["order.paid"]}));
    let hook = only_hook(&server);
    server.change(&hook, json!({"retry": {"delays": [3600]}}));
    send(&server, json!({"payload": {"bad": true}}));
    wait_for_items(&server, "app/shop/attempt/endpoint/main?", 1);
    send(&server, json!({"eventType": "other"}));
    let events = vec![json!({"org": hook.org, "type": "order.paid", "data": {}}); 550];
    for _ in 0..2 {
        server.post("/v1/events", json!({"events": events})).ok();
    }
    let counts = json!({"success": 0, "pending": 1100, "sending": 1, "fail": 1, "canceled": 0});
    assert_eq!(get(&server, "app/shop/endpoint/main/stats"), counts);
    assert_eq!(all_items(&server, "app/shop/endpoint/main/msg?status=1&limit=250").len(), 1100);
}

#[test]
fn applications_can_be_left_out_by_their_endpoints() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    for name in ["bare", "off"] {
        expect(&server, 201, "POST app", json!({"name": name, "uid": name}));
    }
    expect(&server, 201, "POST app/off/endpoint", json!({"url": receiver.url, "disabled": true}));
    for disabled in [true, false] {
        add_endpoint(&server, &receiver, json!({"disabled": disabled}));
    }
    for (kind, left) in [
        ("no", json!(["shop", "off"])),
        ("disabled", json!(["shop", "bare"])),
        ("svix_play", json!(["shop", "bare", "off"])),
    ] {
        let listed = all_items(&server, &format!("app?limit=1&exclude_apps_with_{kind}_endpoints=true"));
        assert_eq!(each(&listed.into(), "uid"), left);
    }
}
