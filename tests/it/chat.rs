//! The answers that chat services really give.

use crate::{network::outcome, support::*};

const TEAMS_FAILURE: &str = "Webhook message delivery failed with error: Microsoft Teams endpoint returned HTTP error";

#[test]
fn an_answer_that_reports_a_failure_is_no_delivery_whatever_its_status() {
    let server = Server::with_acme(&[]);
    for (profile, status, body, error) in [
        ("slack", 200, "ok", ""),
        ("slack", 200, r#"{"ok": true}"#, ""),
        ("slack", 200, r#"{"ok": false}"#, "HTTP 200: the answer says `ok: false`"),
        ("slack", 200, r#"{"ok":false,"error":"no_text"}"#, "HTTP 200: the answer says `ok: false` (no_text)"),
        (
            "slack",
            200,
            &format!(r#"{{"ok": false, "error": "no_text", "a": "{}"}}"#, "x".repeat(9000)),
            "HTTP 200: the answer says `ok: false` (no_text)",
        ),
        ("slack", 400, "invalid_blocks", "HTTP 400: invalid_blocks"),
        ("slack", 500, "<html>the event's words", "HTTP 500"),
        ("teams", 200, "1", ""),
        ("teams", 202, "", ""),
        ("teams", 200, &format!("{TEAMS_FAILURE} 413 with ContextId 1"), "HTTP 200: Teams reports HTTP error 413"),
        ("teams", 400, r#"{"error":{"code":"WorkflowTriggerIsNotEnabled"}}"#, "HTTP 400: WorkflowTriggerIsNotEnabled"),
        ("discord", 200, r#"{"content":"HTTP error 429","ok":false}"#, ""),
        ("discord", 400, r#"{"message":"Invalid Form Body","code":50035}"#, "HTTP 400: Invalid Form Body (code 50035)"),
    ] {
        let answer = Answer::with(status, "", body);
        let service = Receiver::new(move |_| answer.clone());
        assert_eq!(outcome(&server, &service.url, json!({"profile": profile})), error, "{body}");
    }
}

#[test]
fn a_rate_limit_holds_the_hook_for_as_long_as_the_service_means() {
    let server = Server::with_acme(&[]);
    for (profile, path, answer, seconds) in [
        (
            "discord",
            "/api/webhooks/1/a",
            Answer::with(429, "Retry-After: 45\r\nX-RateLimit-Reset-After: 1\r\n", ""),
            45,
        ),
        ("discord", "/api/webhooks/1/a", Answer::with(429, "", r#"{"retry_after":90.5}"#), 90),
        ("discord", "/api/webhooks/1/a", Answer::with(429, "Retry-After: 900\r\n", "error code: 1015"), 900),
        (
            "discord",
            "/api/v10/webhooks/1/a",
            Answer::with(429, "Retry-After: 50\r\nX-RateLimit-Reset-After: 2\r\n", ""),
            50,
        ),
        ("teams", "/a", Answer::with(200, "Retry-After: 60\r\n", format!("{TEAMS_FAILURE} 429")), 60),
        ("slack", "/a", Answer::with(200, "Retry-After: 70\r\n", r#"{"ok":false,"error":"ratelimited"}"#), 70),
    ] {
        let service = Receiver::new(move |_| answer.clone());
        let hook =
            server.hook(&format!("{}{path}", service.url), json!({"profile": profile, "retry": {"delays": [3600]}}));
        let delivery = server.wait_for_delivery(&hook, server.publish(), "retrying", 1);
        let held =
            millis(&server.show(&hook)["health"]["pausedUntil"]) - millis(&delivery["attempts"][0]["attemptedOn"]);
        assert!((seconds..seconds + 9).contains(&(held / 1000)), "{profile} {path}: {held} ms");
        server.delete(&hook.path);
    }
}

#[test]
fn a_teams_hook_keeps_the_pace_of_a_workflows_bot_unless_it_is_raised() {
    let server = Server::with_acme(&[]);
    let teams = Receiver::always(202);
    let hook = server.hook(&teams.url, json!({"profile": "teams"}));
    let slack = Receiver::always(200);
    server.hook(&slack.url, json!({"profile": "slack"}));
    server.publish_many(3);
    teams.wait_for(1);
    slack.wait_for(3);
    assert_eq!(teams.count(), 1);
    server.change(&hook, json!({"rateLimit": 100}));
    server.publish_many(40);
    teams.wait_for(43);
}
