//! OAuth2, against token servers that misbehave. A real one is in `tests/outside`.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::{network::outcome, support::*};

/// Issues `token-1`, `token-2` and so on, with these other members.
pub fn token_server(members: Value) -> Receiver {
    let issued = AtomicUsize::new(0);
    Receiver::new(move |_| {
        let token =
            json!({"access_token": format!("token-{}", issued.fetch_add(1, SeqCst) + 1), "token_type": "bEaReR"});
        Answer::with(200, "", merged(token, members.clone()).to_string())
    })
}

pub fn grant(tokens: &Receiver) -> Value {
    json!({"tokenUrl": tokens.url, "clientId": "a client", "clientSecret": "client/secret+5e1c"})
}

fn bearers(receiver: &Receiver) -> Vec<String> {
    receiver.requests().iter().map(|request| request.header("Authorization").replace("Bearer ", "")).collect()
}

#[test]
fn one_token_serves_a_hooks_backlog_pings_and_later_changes_and_no_other_hook() {
    let server = Server::with_acme(&[]);
    let tokens = token_server(json!({"expires_in": "3600"}));
    let oauth2 = merged(grant(&tokens), json!({"scope": "a b", "audience": "https://api"}));
    server.publish_many(100);
    let receivers = [(); 2].map(|()| Receiver::always(200));
    for (receiver, token) in receivers.iter().zip(["token-1", "token-2"]) {
        let hook = server.hook(&receiver.url, json!({"oauth2": oauth2, "startAfter": 0}));
        server.wait_for_drain(&hook);
        assert_eq!(
            server.change(&hook, server.show(&hook))["oauth2"],
            merged(oauth2.clone(), json!({"clientSecret": "***"}))
        );
        assert_eq!(server.act(&hook, "test", json!({})).ok()["request"]["headers"]["Authorization"], "***");
        assert_eq!(bearers(receiver), [token; 101]);
    }
    let asked = &tokens.requests()[0];
    assert_eq!(asked.body, "grant_type=client_credentials&scope=a+b&audience=https%3A%2F%2Fapi");
    assert_eq!(asked.header("Authorization"), format!("Basic {}", STANDARD.encode("a+client:client%2Fsecret%2B5e1c")));
}

#[test]
fn a_token_is_replaced_when_it_ends_or_is_refused_and_that_spends_no_retry() {
    let server = Server::with_acme(&[]);
    let tokens = token_server(json!({}));
    let receiver = Receiver::new(|request| if request.header("Authorization") == "Bearer token-2" { 200 } else { 401 });
    let hook = server.hook(&receiver.url, json!({"oauth2": grant(&tokens), "retry": {"delays": []}}));
    server.wait_for_delivery(&hook, server.publish(), "succeeded", 1);
    receiver.answer(|_| 401);
    server.wait_for_delivery(&hook, server.publish(), "failed", 1);
    assert_eq!(bearers(&receiver), ["token-1", "token-2", "token-2", "token-3"]);

    let brief = token_server(json!({"expires_in": 0.05}));
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"oauth2": grant(&brief)}));
    wait_until("a second token", || server.act(&hook, "test", json!({})).ok()["success"] == true && brief.count() > 1);
}

#[test]
fn the_secret_goes_into_the_body_if_basic_is_refused_or_not_wanted() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let tokens = Receiver::new(|request| {
        match request.body.contains("&client_id=a+client&client_secret=client%2Fsecret%2B5e1c") {
            true if request.header("Authorization").is_empty() => Answer::with(200, "", r#"{"access_token":"token"}"#),
            _ => Answer::with(401, "", r#"{"error":"invalid_client","error_description":"words of the server"}"#),
        }
    });
    let with = |way: Value| {
        outcome(&server, &receiver.url, json!({"oauth2": merged(grant(&tokens), json!({"clientAuth": way}))}))
    };
    assert_eq!((with(Value::Null), tokens.count()), (String::new(), 2));
    assert_eq!((with(json!("body")), tokens.count()), (String::new(), 3));
    assert_eq!(
        (with(json!("basic")), tokens.count()),
        ("the token server answered HTTP 401 (invalid_client)".into(), 5)
    );
}

#[test]
fn a_token_is_used_however_a_common_client_would_get_it() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let mut gzipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut gzipped, br#"{"access_token":"token"}"#).unwrap();
    for answer in [
        Answer::with(200, "", r#"{"access_token":"token","token_type":"BearerToken"}"#),
        Answer::with(201, "", r#"{"access_token":"token","token_type":"JWT","expires_in":"soon"}"#),
        Answer::with(200, "Content-Encoding: gzip\r\n", gzipped.finish().unwrap()),
        Answer::with(200, "", "access_token=token&token_type=bearer&expires_in=60"),
    ] {
        let tokens = Receiver::new(move |_| answer.clone());
        assert_eq!(outcome(&server, &receiver.url, json!({"oauth2": grant(&tokens)})), "");
    }
    let undecoded = Receiver::new(|request| {
        match request.header("Authorization") == format!("Basic {}", STANDARD.encode("id:a/b+c=")) {
            true => Answer::with(200, "", r#"{"access_token":"token"}"#),
            false => Answer::with(401, "", r#"{"error":"invalid_client"}"#),
        }
    });
    for way in [Value::Null, json!("basic")] {
        let oauth2 = json!({"tokenUrl": undecoded.url, "clientId": "id", "clientSecret": "a/b+c=", "clientAuth": way});
        assert_eq!(outcome(&server, &receiver.url, json!({"oauth2": oauth2})), "");
    }
    assert_eq!(bearers(&receiver), ["token"; 6]);
}

#[test]
fn the_error_that_names_the_cause_is_the_one_that_is_reported() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    for [to_basic, to_body, reported] in [
        ["invalid_scope", "invalid_client", "invalid_scope"],
        ["invalid_client", "invalid_scope", "invalid_scope"],
        ["unauthorized_client", "invalid_client", "unauthorized_client"],
    ] {
        let tokens = Receiver::new(move |request| {
            let code = if request.header("Authorization").is_empty() { to_body } else { to_basic };
            Answer::with(400, "", json!({"error": code}).to_string())
        });
        let oauth2 = merged(grant(&tokens), json!({"headers": {"Accept-Language": "en"}}));
        let error = outcome(&server, &receiver.url, json!({"oauth2": oauth2}));
        assert_eq!(error, format!("the token server answered HTTP 400 ({reported})"));
    }
}

#[test]
fn a_retry_after_a_403_has_a_new_token() {
    let server = Server::with_acme(&[]);
    let tokens = token_server(json!({}));
    let receiver = Receiver::new(|request| if request.header("Authorization") == "Bearer token-2" { 200 } else { 403 });
    let hook = server.hook(&receiver.url, json!({"oauth2": grant(&tokens), "retry": {"delays": [0]}}));
    server.wait_for_delivery(&hook, server.publish(), "succeeded", 2);
}

#[test]
fn a_token_request_carries_further_params_and_headers_that_stay_secret() {
    let server = Server::with_acme(&[]);
    let tokens = token_server(json!({}));
    let receiver = Receiver::always(200);
    let with = |members: Value| json!({"oauth2": merged(grant(&tokens), members)});
    let hook = server.hook(
        &receiver.url,
        with(json!({"params": {"resource": "a&b"}, "headers": {"X-Key": "the-key", "accept": "*/*"}})),
    );
    let shown = server.change(&hook, server.show(&hook));
    assert_eq!(
        (&shown["oauth2"]["params"], &shown["oauth2"]["headers"]["X-Key"]),
        (&json!({"resource": "a&b"}), &json!("***"))
    );
    server.wait_for_delivery(&hook, server.publish(), "succeeded", 1);
    let asked = &tokens.requests()[0];
    assert_eq!(
        (asked.body.as_str(), asked.header("X-Key")),
        ("grant_type=client_credentials&resource=a%26b", "the-key")
    );
    assert_eq!((asked.header("Accept"), receiver.requests()[0].header("X-Key")), ("*/*", ""));

    for (members, param) in [
        (json!({"params": {"grant_type": "password"}}), "oauth2.params"),
        (json!({"params": {"Client_Secret": "a"}}), "oauth2.params"),
        (json!({"headers": {"Content-Length": "1"}}), "oauth2.headers"),
        (json!({"headers": {"Authorization": "a"}}), "oauth2.headers"),
        (json!({"headers": {"X-Key": "a\r\nB: c"}}), "oauth2.headers"),
        (json!({"headers": {"X-New": "***"}}), "oauth2.headers"),
        (json!({"headers": {"X-Key": "***"}, "tokenUrl": receiver.url}), "oauth2.headers"),
    ] {
        server.post(&hook.path, with(members)).refused(400, "invalid_value", param);
    }
}

#[test]
fn a_token_server_that_hangs_or_errs_is_named_and_holds_up_only_its_own_hook() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let (_closed, nowhere) = closed_port();
    for (answer, words) in [
        (Answer::with(500, "", "words of the server"), "the token server answered HTTP 500"),
        (Answer::with(200, "", "<html>words of the server"), "HTTP 200, but without a usable `access_token`"),
        (Answer::with(200, "", r#"{"access_token":"words of the server\r\n"}"#), "without a usable"),
        (Answer::with(200, "", r#"{"access_token":"a","token_type":"DPoP"}"#), "not with a bearer token"),
        (Answer::with(400, "", r#"{"error":"words of the server"}"#), "the token server answered HTTP 400"),
        (Answer::with(302, &format!("Location: {}\r\n", receiver.url), ""), "the token server answered HTTP 302"),
        (Answer::Hold, "no answer from the token server: timed out"),
    ] {
        let tokens = Receiver::new(move |_| answer.clone());
        let error = outcome(&server, &receiver.url, json!({"oauth2": grant(&tokens), "timeoutSeconds": 1}));
        assert!(error.contains(words) && !error.contains("words of"), "{error}");
    }
    let refused =
        outcome(&server, &receiver.url, json!({"oauth2": merged(grant(&receiver), json!({"tokenUrl": nowhere}))}));
    assert_eq!(
        (refused.as_str(), receiver.count()),
        ("no answer from the token server: cannot connect: connection refused", 0)
    );

    let hanging = Receiver::new(|_| Answer::Hold);
    server.hook(&receiver.url, json!({"oauth2": grant(&hanging), "timeoutSeconds": 60}));
    let sibling = server.hook(&receiver.url, json!({}));
    server.publish_many(100);
    hanging.wait_for(1);
    server.wait_for_drain(&sibling);
    assert_eq!((hanging.count(), receiver.count()), (1, 100));
}

#[test]
fn a_client_secret_follows_neither_a_destination_nor_a_token_url_to_another_origin() {
    let server = Server::with_acme(&[]);
    let tokens = token_server(json!({}));
    let other = Receiver::always(200);
    let hook = server.hook("http://127.0.0.1:1/", json!({"oauth2": grant(&tokens)}));
    let masked = server.show(&hook)["oauth2"].take();
    let with = |members| json!({"oauth2": merged(masked.clone(), members)});
    for (change, param) in [
        (with(json!({"tokenUrl": other.url})), "oauth2.clientSecret"),
        (with(json!({"clientId": " "})), "oauth2.clientId"),
        (json!({"headers": {"Authorization": "mine"}}), "headers"),
        (json!({"destination": "http://a:b@127.0.0.1:1/"}), "oauth2"),
    ] {
        server.post(&hook.path, change).refused(400, "invalid_value", param);
    }
    let forbidden = with(json!({"tokenUrl": "http://127.0.0.2/token", "clientSecret": "new"}));
    server.post(&hook.path, forbidden).refused(400, "destination_not_allowed", "oauth2.tokenUrl");

    let moved = server.post(&hook.path, json!({"destination": other.url, "oauth2": masked})).ok();
    assert_eq!(
        (&moved["eventHook"]["oauth2"], text(&moved["warnings"][0]["code"])),
        (&Value::Null, "credentials_dropped")
    );
    server.act(&hook, "test", json!({})).ok();
    assert_eq!((bearers(&other), tokens.count()), (vec![String::new()], 0));
    let sent_again = server.change(&hook, json!({"destination": "http://127.0.0.1:2/", "oauth2": grant(&tokens)}));
    assert_eq!(sent_again["oauth2"], masked);
}
