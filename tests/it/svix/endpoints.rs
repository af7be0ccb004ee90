//! Where an endpoint behaves as in Svix, and not as another hook.

use base64::{Engine, engine::general_purpose::STANDARD};

use super::*;

#[test]
fn a_disabled_endpoint_misses_messages_and_a_replay_finds_them() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    let endpoint = add_endpoint(&server, &receiver, json!({"disabled": true}));
    let missed = send(&server, json!({}));
    expect(&server, 200, &format!("PATCH {endpoint}"), json!({"disabled": false}));
    let later = send(&server, json!({}));
    let hook = only_hook(&server);
    server.wait_for_drain(&hook);
    assert_eq!(received_ids(&receiver, 1), [later]);

    server.act(&hook, "replay", json!({"only": "all"})).ok();
    assert_eq!(received_ids(&receiver, 3)[0], missed);
}

#[test]
fn what_waited_before_an_endpoint_was_disabled_is_still_sent() {
    let server = server_with_shop();
    let receiver = Receiver::new(|_| Answer::Hold);
    let endpoint = add_endpoint(&server, &receiver, json!({}));
    let hook = only_hook(&server);
    server.change(&hook, json!({"maxConcurrency": 1}));
    let mut expected = Vec::new();
    for _ in 0..2 {
        expected.extend([(); 3].map(|()| send(&server, json!({}))));
        expect(&server, 200, &format!("PATCH {endpoint}"), json!({"disabled": true}));
        send(&server, json!({}));
        server.change(&hook, json!({"status": "enabled"}));
    }
    receiver.answer(|_| 200);
    receiver.release();
    server.wait_for_drain(&hook);
    assert_eq!(received_ids(&receiver, 6), expected);
    let outcome = &server.get(&format!("/v1/org/{}/events/4/hooks", hook.org)).ok()["hooks"][0];
    assert_eq!(json!([outcome["outcome"], outcome["reason"]]), json!(["not_sent", "disabled"]));
}

#[test]
fn a_urls_password_stays_only_with_that_url() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    let with_password = json!({"url": receiver.url.replace("://", "://user:password@")});
    let endpoint = add_endpoint(&server, &receiver, json!({}));
    for (line, body, authorization) in [
        ("PUT", json!({"url": receiver.url}), "Basic dXNlcjpwYXNzd29yZA=="),
        ("PATCH", json!({"url": format!("{}/other", receiver.url)}), ""),
        ("PATCH/headers", json!({"headers": {"Authorization": "Bearer new"}}), "Bearer new"),
    ] {
        expect(&server, 200, &format!("PATCH {endpoint}"), with_password.clone());
        let (method, rest) = line.split_at(line.find('/').unwrap_or(line.len()));
        assert!(call(&server, &format!("{method} {endpoint}{rest}"), &[], &body).0 < 300);
        expect(&server, 200, &format!("POST {endpoint}/send-example"), json!({"eventType": "order.paid"}));
        assert_eq!(receiver.requests().last().unwrap().header("Authorization"), authorization, "{line}");
    }
}

#[test]
fn an_endpoint_that_hooklog_stopped_keeps_its_backlog() {
    let server = server_with_shop();
    let receiver = Receiver::always(410);
    let endpoint = add_endpoint(&server, &receiver, json!({}));
    send(&server, json!({}));
    let shown =
        wait_for("the endpoint to stop", || Some(get(&server, &endpoint)).filter(|shown| shown["disabled"] == true));
    let waiting = send(&server, json!({}));
    expect(&server, 200, &format!("PUT {endpoint}"), shown);
    receiver.answer(|_| 200);
    expect(&server, 200, &format!("PATCH {endpoint}"), json!({"disabled": false}));
    wait_until("the backlog", || receiver.requests().iter().any(|request| request.header("svix-id") == waiting));
}

#[test]
fn headers_follow_a_new_host_only_for_the_admin() {
    let server = server_with_shop();
    let [old, new] = [(); 2].map(|()| Receiver::always(200));
    let endpoint = add_endpoint(&server, &old, json!({"headers": {"X-Gone": "1", "X-Key": "old"}}));
    let headers = json!({"headers": {"x-key": "hidden", "X-Gone": null, "X-More": "2"}});
    expect(&server, 204, &format!("PATCH {endpoint}/headers"), headers);
    assert_eq!(get(&server, &format!("{endpoint}/headers")), json!({"headers": {}, "sensitive": ["X-More", "x-key"]}));

    let customer =
        server.with_token(text(&expect(&server, 200, "POST auth/app-portal-access/shop", json!({}))["token"]));
    let refusal = expect(&customer, 422, &format!("PATCH {endpoint}"), json!({"url": new.url}));
    assert_eq!(refusal["detail"][0]["loc"], json!(["body", "url"]));
    expect(&server, 200, &format!("PUT {endpoint}"), json!({"url": new.url}));
    send(&server, json!({}));
    let request = new.wait_for(1).remove(0);
    assert_eq!(["X-Key", "X-More", "X-Gone"].map(|name| request.header(name)), ["hidden", "2", ""]);
}

#[test]
fn a_secret_has_up_to_75_bytes_and_signs_on_after_a_rotation() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    let [longest, too_long] = [75, 76].map(|bytes| format!("whsec_{}", STANDARD.encode(vec![7; bytes])));
    let endpoint = add_endpoint(&server, &receiver, json!({"secret": SECRET}));
    let rotate = format!("POST {endpoint}/secret/rotate");
    assert_eq!(expect(&server, 422, &rotate, json!({"key": too_long}))["detail"][0]["loc"], json!(["body", "key"]));
    assert_eq!(expect(&server, 200, &rotate, json!({"key": longest}))["key"], longest);
    send(&server, json!({}));
    let request = receiver.wait_for(1).remove(0);
    let signatures = [&longest, SECRET].map(|secret| request.signature_with(secret));
    assert_eq!(request.header("svix-signature"), signatures.join(" "));
}

#[test]
fn a_hook_that_a_customer_adds_in_the_portal_is_an_endpoint() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    let org = text(&get(&server, "app/shop")["id"]).to_owned();
    let form = ConsoleClient::with_token(&server, &server.token).get(&format!("/org/{org}/hooks/new")).text;
    assert!(form.contains(r#"value="order.paid""#) && form.contains(r#"value="svix" selected"#), "{form}");
    let hook = json!({"destination": receiver.url, "eventTypes": ["*"], "profile": "svix"});
    assert_eq!(server.post(&format!("/v1/org/{org}/eventHooks"), hook).ok()["warnings"], Value::Null);
    let id = send(&server, json!({}));
    assert_eq!(received_ids(&receiver, 1), [id]);
    let disable = server.post(&format!("/v1/org/{org}/eventTypes/order.paid"), json!({"enabled": false}));
    disable.refused(400, "reserved_event_type", "enabled");
}

#[test]
fn a_secret_needs_no_prefix_and_a_ping_no_type() {
    let server = server_with_shop();
    let receiver = Receiver::always(200);
    let bare = SECRET.strip_prefix("whsec_").unwrap();
    let endpoint = add_endpoint(&server, &receiver, json!({"secret": bare}));
    expect(&server, 200, &format!("PUT {endpoint}"), json!({"url": receiver.url, "secret": bare}));
    expect(&server, 200, &format!("POST {endpoint}/send-example"), json!({"eventType": "svix.ping"}));
    let request = receiver.wait_for(1).remove(0);
    assert!(request.is_signed_with(SECRET) && request.json() == json!({"success": true}), "{request:?}");
    assert_eq!(expect(&server, 200, &format!("POST {endpoint}/secret/rotate"), json!({"key": bare}))["key"], SECRET);
}
