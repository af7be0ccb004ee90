//! Receivers that behave oddly.

use std::time::{Duration, SystemTime};

use crate::support::*;

fn no_retries() -> Value {
    json!({"retry": {"delays": []}, "maxConcurrency": 1})
}

#[test]
fn interim_responses_are_passed_over_and_the_connection_stays_in_step() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| {
        let (interim, last) = match request.event_id() {
            1 => ("HTTP/1.1 100 Continue\r\n\r\n", "202 Accepted\r\nContent-Length: 1\r\n\r\n1"),
            2 => (
                "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 102 Processing\r\n\r\n",
                "204 No Content\r\n\r\n",
            ),
            _ => ("", "200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n3\r\n0\r\n\r\n"),
        };
        Answer::Bytes(format!("{interim}HTTP/1.1 {last}").into())
    });
    let hook = server.hook(&receiver.url, no_retries());
    for (id, expected) in
        server.publish_many(3).into_iter().zip([json!([202, "1"]), json!([204, ""]), json!([200, "3"])])
    {
        let attempt = &server.wait_for_delivery(&hook, id, "succeeded", 1)["attempts"][0];
        assert_eq!(json!([attempt["responseStatus"], attempt["responseBody"]]), expected);
    }
    assert_eq!(receiver.connections(), 1);
}

#[test]
fn every_answer_is_recorded_for_what_it_is() {
    let server = Server::with_acme(&[]);
    let login = Receiver::always(200);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, merged(no_retries(), json!({"timeoutSeconds": 2})));
    let attempt = |answer: Answer, status: &str| {
        receiver.answer(move |_| answer.clone());
        server.wait_for_delivery(&hook, server.publish(), status, 1)["attempts"][0].take()
    };
    let login_url = format!("http://{}/login", login.address);
    let redirect = attempt(Answer::with(302, &format!("Location: {login_url}\r\n"), ""), "failed");
    assert!(text(&redirect["error"]).contains(&login_url) && login.connections() == 0);
    assert_eq!(attempt(Answer::with(500, "", vec![b'x'; 5 << 20]), "failed")["responseBody"], cut(&"x".repeat(4096)));
    assert_eq!(attempt(Answer::with(500, "", vec![b'x'; 4096]), "failed")["responseBody"], "x".repeat(4096));
    let latin1 = "Content-Type: text/html; charset=ISO-8859-1\r\n";
    for (headers, body, text) in [
        (latin1, &b"Ung\xfcltig"[..], "Ungültig"),
        (latin1, "Ungültig".as_bytes(), "Ungültig"),
        ("", b"Refus\xe9", "Refusé"),
        ("Content-Type: text/plain; charset=\"koi8-r\"\r\n", b"\xce\xc5\xd4", "нет"),
    ] {
        assert_eq!(attempt(Answer::with(500, headers, body), "failed")["responseBody"], text);
    }
    assert_eq!(attempt(Answer::with(500, "", b"\xff\x00\xe2"), "failed")["responseBody"], "\u{fffd}\0\u{fffd}");
    assert_eq!(attempt(Answer::Close(b"HTTP/1.0 200 OK\r\n\r\nold".into()), "succeeded")["responseBody"], "old");
    attempt(Answer::Close(b"HTTP/1.1 200 OK\r\nContent-Length: 50\r\n\r\nshort".into()), "succeeded");
    attempt(Answer::Close(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nnonsense\r\n".into()), "succeeded");
    attempt(Answer::with(200, "Content-Encoding: gzip\r\n", "not gzip"), "succeeded");
    let dripped = attempt(Answer::Drip(b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n".into()), "succeeded");
    assert!(dripped["durationMs"].as_u64().unwrap() >= 2000);
    for (answer, words) in [
        (Answer::Close(Vec::new()), "closed the connection"),
        (Answer::Close(b"SSH-2.0-OpenSSH_9.2\r\n".into()), "not valid HTTP"),
        (Answer::Drip(b"HTTP/1.1 200 OK\r\nX-Slow: ".into()), "timed out"),
    ] {
        let failed = attempt(answer, "failed");
        assert!(text(&failed["error"]).contains(words) && failed["responseStatus"].is_null(), "{failed}");
    }
}

#[test]
fn a_firewalls_answer_is_no_delivery_and_fails_a_ping() {
    const REJECTED: &str = "<html>The requested URL was rejected. Please consult with your administrator.</html>";
    let server = Server::with_acme(&[]);
    for (answer, firewall) in [
        (Answer::with(202, "SG-Captcha: challenge\r\n", ""), "SiteGround"),
        (Answer::with(202, "x-amzn-waf-action: challenge\r\n", ""), "AWS WAF"),
        (Answer::with(403, "cf-mitigated: challenge\r\n", ""), "Cloudflare"),
        (Answer::with(200, "", r#"{"message": "Access denied by Imunify360 bot-protection."}"#), "Imunify360"),
        (Answer::with(200, "", REJECTED), "F5"),
        (Answer::with(200, "", format!("\u{feff}\n{REJECTED}")), "F5"),
        (Answer::with(200, "", r#"<script src="/.within.website/x/main.js">"#), "Anubis"),
    ] {
        let receiver = Receiver::new(move |_| answer.clone());
        let hook = server.hook(&receiver.url, json!({"profile": "certn"}));
        let id =
            server.publish_to("acme", json!({"data": {"website": "a.com", "note": "ships within 2 days", "x": 1}}));
        let attempt = server.wait_for_delivery(&hook, id, "retrying", 1)["attempts"][0].take();
        assert!(text(&attempt["error"]).contains(&format!("a firewall ({firewall})")), "{attempt}");
        let ping = server.act(&hook, "test", json!({})).ok();
        assert_eq!((&ping["success"], &ping["error"]), (&json!(false), &attempt["error"]));
        server.delete(&hook.path);
    }

    let script = r#"<html>Thanks<script src="/_Incapsula_Resource?SWJIYLWA=719d34d3"></script></html>"#;
    let title = "<title>One moment, please...</title>";
    let escaped_title = r"\u003ctitle\u003eOne moment, please...&lt;/title&gt;";
    for (page, note) in [(script, ""), (REJECTED, REJECTED), (title, title), (title, escaped_title)] {
        let receiver = Receiver::new(move |_| Answer::with(200, "X-CDN: Imperva\r\n", page));
        let hook = server.hook(&receiver.url, json!({"contentType": "form"}));
        server.wait_for_delivery(&hook, server.publish_to("acme", json!({"data": {"note": note}})), "succeeded", 1);
        server.delete(&hook.path);
    }
}

#[test]
fn every_gateways_word_for_a_dead_origin_counts_as_a_502() {
    let server = Server::with_acme(&[]);
    let answers = [521.into(), 522.into(), 530.into(), Answer::with(404, "Ngrok-Error-Code: ERR_NGROK_3200\r\n", "")];
    let hooks = answers.map(|answer: Answer| {
        let receiver = Receiver::new(move |_| answer.clone());
        let settings = json!({"profile": "certn", "retry": {"delays": [3600]}});
        (server.hook(&receiver.url, settings), receiver)
    });
    let gateway = Receiver::always(521);
    let [by_own_status, by_other_status] =
        [521, 500].map(|status| server.hook(&gateway.url, json!({"retry": {"delays": [3600], "on": [status]}})));
    let first = server.publish();
    server.wait_for_delivery(&by_own_status, first, "retrying", 1);
    server.wait_for_delivery(&by_other_status, first, "failed", 1);

    server.publish_many(25);
    for (hook, receiver) in &hooks {
        server.wait_for_hook(hook, |hook| hook["health"]["pausedUntil"].is_string());
        receiver.answer(|_| 200);
    }
    server.publish();
    hooks.iter().for_each(|(hook, _)| server.wait_for_drain(hook));
}

#[test]
fn a_body_that_ends_with_the_connection_is_recorded() {
    let answer = Answer::Close(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nthanks".into());
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(move |_| answer.clone());
    let hook = server.hook(&receiver.url, json!({}));
    assert_eq!(
        server.wait_for_delivery(&hook, server.publish(), "succeeded", 1)["attempts"][0]["responseBody"],
        "thanks"
    );
}

#[test]
fn retry_after_is_honoured_ignored_or_capped() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(1000));
    for (value, seconds) in [
        ("200", 200..230),
        ("200.5", 200..230),
        (&date, 900..1001),
        (&date.replace("GMT", "UTC"), 900..1001),
        ("2", 90..140),
        ("-1", 90..140),
        ("soon", 90..140),
        ("99999999999", 3600..3630),
    ] {
        let hook = server.hook(&receiver.url, json!({"retry": {"delays": [100]}}));
        let answer = Answer::with(429, &format!("Retry-After: {value}\r\n"), "");
        receiver.answer(move |_| answer.clone());
        let delivery = server.wait_for_delivery(&hook, server.publish(), "retrying", 1);
        let delay = (millis(&delivery["nextAttemptOn"]) - millis(&delivery["attempts"][0]["attemptedOn"])) / 1000;
        assert!(seconds.contains(&delay), "{value}: {delay}");
        server.delete(&hook.path);
    }
}

#[test]
fn a_connection_that_closes_as_it_is_reused_costs_no_attempt() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.reuse == 0 { 200.into() } else { Answer::Close(Vec::new()) });
    let hook = server.hook(&receiver.url, no_retries());
    server.publish_many(2).into_iter().for_each(|id| drop(server.wait_for_delivery(&hook, id, "succeeded", 1)));
    let seen: Vec<_> =
        receiver.requests().iter().map(|request| (request.event_id(), request.attempt(), request.connection)).collect();
    assert_eq!(seen, [(1, 1, 0), (2, 1, 0), (2, 1, 1)]);
}

#[test]
fn hanging_receivers_do_not_delay_other_hooks() {
    let server = Server::with_acme(&[]);
    let hanging = Receiver::new(|_| Answer::Hold);
    let healthy = Receiver::always(200);
    server.add_org("rival", None);
    (0..5).for_each(|_| drop(server.hook(&hanging.url, json!({"timeoutSeconds": 60}))));
    server.publish_many(10_000);
    hanging.wait_for(5 * 32);
    for org in ["acme", "rival"] {
        let hook = server.hook_of(org, json!({"destination": healthy.url}));
        server.wait_for_delivery(&hook, server.publish_to(org, json!({})), "succeeded", 1);
    }
    // Not one of the hanging requests had ended by then.
    assert_eq!((hanging.count(), server.installation.rows("deliveries")), (5 * 32, 2));
}

#[test]
fn sending_stops_when_a_hook_is_deleted_or_disabled_in_flight() {
    let server = Server::with_acme(&["--purge-schedule", "* * * * * *"]);
    let receiver = Receiver::new(|_| Answer::Hold);
    let [deleted, disabled] = [(); 2].map(|()| server.hook(&receiver.url, json!({"maxConcurrency": 2})));
    server.publish_many(100);
    receiver.wait_for(4);
    server.delete(&deleted.path);
    server.change(&disabled, json!({"status": "disabled"}));
    receiver.release();
    wait_until("both workers to end", || server.metric("hooks_assigned") == 0.0);
    assert_eq!(
        (receiver.count(), server.undelivered(&disabled).len(), server.installation.rows("deliveries")),
        (4, 98, 2)
    );
    assert!(!server.log().contains("ERROR"), "{}", server.log());
}
