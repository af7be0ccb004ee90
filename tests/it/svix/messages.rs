//! Sending messages: ids, types, channels, and what a repeat does.

use super::*;

#[test]
fn every_matching_endpoint_gets_the_payload_under_the_messages_id() {
    let server = server_with_shop();
    let [all, european, paid] = [(); 3].map(|()| Receiver::always(200));
    add_endpoint(&server, &all, json!({"secret": SECRET}));
    add_endpoint(&server, &european, json!({"channels": ["eu", "uk"]}));
    add_endpoint(&server, &paid, json!({"filterTypes": ["order.paid"]}));
    let org = text(&get(&server, "app/shop")["id"]).to_owned();
    server.post(&format!("/v1/org/{org}/eventTypes/hooklog.audit"), json!({"enabled": true})).ok();

    let raw = json!({"eventType": "never.registered", "transformationsParams": {"rawPayload": r#"{"total": 1.10}"#}});
    let ids = [raw, json!({"channels": ["us"]}), json!({"channels": ["us", "eu"]})].map(|fields| send(&server, fields));
    assert_eq!(received_ids(&all, 3), ids);
    assert_eq!(received_ids(&paid, 2), ids[1..]);
    assert_eq!(received_ids(&european, 1), ids[2..]);
    let first = all.requests().into_iter().find(|request| request.header("webhook-id") == ids[0]).unwrap();
    assert!(first.body == r#"{"total":1.10}"# && first.is_signed_with(SECRET), "{first:?}");
    assert_eq!(each(&get(&server, "event-type")["data"], "name"), json!(["order.paid"]));
    assert_eq!(all_items(&server, "app/shop/msg?").len(), 3, "the audit event is hidden");
}

#[test]
fn only_a_schema_from_our_own_api_is_enforced() {
    let server = server_with_shop();
    let schema = json!({"required": ["total"]});
    expect(&server, 200, "PATCH event-type/order.paid", json!({"schemas": {"1": schema}}));
    send(&server, json!({}));
    server.post("/v1/eventTypes/order.paid", json!({"schema": schema})).ok();
    let refusal = expect(&server, 422, "POST app/shop/msg", json!({"eventType": "order.paid", "payload": {}}));
    assert_eq!(refusal["detail"][0]["loc"], json!(["body", "payload", "total"]));
}

#[test]
fn a_key_repeats_the_answer_for_twelve_hours_and_an_event_id_is_used_once() {
    let server = server_with_shop();
    let post = |key: &str, event_id: Option<&str>, total: i32| {
        let message = json!({"eventType": "order.paid", "eventId": event_id, "payload": {"total": total}});
        call(&server, "POST app/shop/msg", &[("Idempotency-Key", key)], &message)
    };
    let first = post("one", Some("order-1"), 1);
    assert_eq!(first.0, 202);
    assert_eq!(post("one", Some("order-1"), 1), first);
    assert_eq!(post("one", Some("order-2"), 2), first);
    assert_eq!(post("two", Some("order-1"), 1).0, 409);
    assert_eq!(get(&server, "app/shop/msg/order-1"), first.1);

    server.installation.execute("UPDATE events SET created_on = created_on - 12 * 3600 * 1000");
    assert_eq!(post("one", None, 3).1["payload"]["total"], 3);
    assert_eq!(server.installation.rows("events"), 2);
}

#[test]
fn of_requests_at_the_same_time_only_one_takes_effect() {
    let server = server_with_shop();
    let answers = at_once(&server, "POST app/shop/msg", None, json!({"eventType": "a", "eventId": "1", "payload": {}}));
    let count = |status: u16| answers.iter().filter(|answer| answer.0 == status).count();
    assert_eq!((count(202), count(409)), (1, 7));

    let answers = at_once(&server, "POST app", Some("key"), json!({"name": "No uid"}));
    assert!(answers.iter().all(|answer| answer.0 == 201 && *answer == answers[0]), "{answers:?}");
    let application = json!({"name": "On the way", "uid": "new"});
    let answers = at_once(
        &server,
        "POST app/new/msg",
        None,
        json!({"eventType": "a", "payload": {}, "application": application}),
    );
    assert!(answers.iter().all(|answer| answer.0 == 202), "{answers:?}");
    assert_eq!(all_items(&server, "app?").len(), 3);
}

#[test]
fn racing_puts_of_a_new_uid_all_succeed() {
    let server = server_with_shop();
    for (line, body) in [
        ("PUT app/new", json!({"name": "New", "uid": "new"})),
        ("PUT app/new/endpoint/main", json!({"url": "http://127.0.0.1:1/", "uid": "main"})),
        ("PUT event-type/new", json!({"description": ""})),
    ] {
        let answers = at_once(&server, line, None, body);
        let count = |status: u16| answers.iter().filter(|answer| answer.0 == status).count();
        assert_eq!([count(201), count(200)], [1, 7], "{answers:?}");
        assert!(answers.iter().all(|answer| answer.1["id"] == answers[0].1["id"]));
    }
    expect(&server, 409, "PUT app/other", json!({"name": "Other", "uid": "new"}));
}

#[test]
fn a_message_can_live_for_less_than_its_orgs_retention() {
    let server = server_with_shop();
    let org = text(&get(&server, "app/shop")["id"]).to_owned();
    for (fields, hours) in [
        (json!({"payloadRetentionPeriod": 90}), 240),
        (json!({"payloadRetentionPeriod": 5}), 120),
        (json!({"payloadRetentionPeriod": 90, "payloadRetentionHours": 2}), 2),
        (json!({}), 240),
    ] {
        send(&server, fields);
        let event = &server.get(&format!("/v1/org/{org}/events?order=desc")).ok()["events"][0];
        assert_eq!(millis(&event["expiresOn"]) - millis(&event["createdOn"]), hours * 3_600_000);
    }
}

#[test]
fn channels_and_tags_are_free_text_and_select_messages() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    add_endpoint(&server, &receiver, json!({"uid": "main", "channels": ["org:42"]}));
    let labels = json!({"channels": ["a/b", "b", "c", "d", "e\"]", "org:42"], "tags": ["#1", "eu"]});
    let tagged = send(&server, labels.clone());
    send(&server, json!({"channels": ["org:42"], "tags": []}));
    send(&server, json!({"channels": ["org:4"]}));
    let message = get(&server, &format!("app/shop/msg/{tagged}?with_content=false"));
    assert_eq!(json!({"channels": message["channels"], "tags": message["tags"]}), labels);

    wait_for_items(&server, "app/shop/attempt/endpoint/main?", 2);
    for list in ["msg", "endpoint/main/msg"] {
        assert_eq!(each(&get(&server, &format!("app/shop/{list}?tag=eu"))["data"], "id"), json!([tagged]));
    }
    for list in [
        "attempt/endpoint/main".into(),
        format!("attempt/msg/{tagged}"),
        format!("msg/{tagged}/attempt"),
        format!("msg/{tagged}/endpoint/main/attempt"),
    ] {
        assert_eq!(
            each(&get(&server, &format!("app/shop/{list}?tag=eu&with_msg=true"))["data"], "msg"),
            json!([message])
        );
        assert_eq!(get(&server, &format!("app/shop/{list}?tag=us"))["data"], json!([]));
    }
}

#[test]
fn a_refused_request_does_not_use_up_its_key() {
    let server = server_with_shop();
    let post = |body: Value| call(&server, "POST app", &[("Idempotency-Key", "key")], &body).0;
    assert_eq!([post(json!({})), post(json!({"name": "Right"}))], [422, 201]);
}

#[test]
fn expunging_erases_a_message_or_one_response() {
    let server = server_with_shop();
    let receiver = Receiver::new(|_| Answer::with(500, "", "Jane's order"));
    let endpoint = add_endpoint(&server, &receiver, json!({"uid": "main"}));
    let message = format!("app/shop/msg/{}", send(&server, json!({"eventId": "1"})));
    let attempt = wait_for_items(&server, "app/shop/attempt/msg/1?", 1).remove(0);
    assert_eq!(attempt["response"], "Jane's order");

    let attempt_path = format!("{message}/attempt/{}", text(&attempt["id"]));
    expect(&server, 204, &format!("DELETE {attempt_path}/content"), Value::Null);
    assert_eq!(get(&server, &attempt_path), merged(attempt, json!({"response": ""})));
    assert_eq!(server.installation.number("(SELECT count(*) FROM deliveries WHERE first_attempt LIKE '%Jane%')"), 0);

    expect(&server, 204, &format!("DELETE {message}/content"), Value::Null);
    expect(&server, 404, &format!("GET {message}"), Value::Null);
    assert_eq!((all_items(&server, &format!("{endpoint}/msg?")).len(), server.installation.rows("events")), (0, 0));
}

#[test]
fn an_expunged_message_does_not_come_back_with_a_repeat() {
    let server = server_with_shop();
    let post = |key: Option<&str>, event_id: Option<&str>| {
        let message = json!({"eventType": "order.paid", "eventId": event_id, "payload": {"name": "Jane"}});
        call(&server, "POST app/shop/msg", &Vec::from_iter(key.map(|key| ("Idempotency-Key", key))), &message)
    };
    let (_, first) = post(Some("one"), Some("order-1"));
    expect(&server, 204, "DELETE app/shop/msg/order-1/content", Value::Null);
    assert_eq!(post(Some("one"), Some("order-1")), (202, merged(first, json!({"payload": {}}))));
    assert_eq!([post(Some("two"), Some("order-1")).0, post(None, Some("order-1")).0], [409, 409]);
    assert_eq!(server.installation.rows("events"), 0);

    let thirteen_hours = 13 * 3_600_000;
    server.installation.execute(&format!("UPDATE erased_keys SET created_on = created_on - {thirteen_hours}"));
    assert_eq!([post(Some("one"), Some("order-1")).0, post(Some("one"), None).0], [409, 202]);
    assert_eq!(server.installation.rows("events"), 1);
}

#[test]
fn a_huge_list_beside_the_payload_is_refused_unparsed() {
    let message = json!({"eventType": "order.paid", "payload": {}, "tags": vec!["a"; 100_000]});
    let (_, refusal) = call(&server_with_shop(), "POST app/shop/msg", &[], &message);
    assert!(refusal.to_string().contains("--max-body-size"), "{refusal}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_uid_that_moves_is_followed_by_every_node() {
    let installation = Installation::postgres();
    let [one, other] = [(); 2].map(|()| installation.serve(&["--svix-api"]));
    wait_until("the nodes to find each other", || one.metric("nodes") == 2.0);
    for round in 0..6 {
        let id = text(&expect(&one, 201, "POST app", json!({"name": "Shop", "uid": "shop"}))["id"]).to_owned();
        let message = send(&other, json!({}));
        get(&one, &format!("app/{id}/msg/{message}"));
        match round % 2 {
            0 => expect(&one, 200, "PATCH app/shop", json!({"uid": null})),
            _ => expect(&one, 204, "DELETE app/shop", Value::Null),
        };
    }
}
