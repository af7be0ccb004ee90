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
            Answer::with(429, "Retry-After: 29500\r\nX-RateLimit-Reset-After: 30\r\n", ""),
            30,
        ),
        ("discord", "/api/webhooks/1/a", Answer::with(429, "Retry-After: 40000\r\n", r#"{"retry_after":40000}"#), 40),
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
fn the_teams_form_offers_the_pace_of_a_workflows_bot() {
    let server = Server::with_acme(&[]);
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    assert!(admin.get("/org/acme/hooks/new?profile=teams").text.contains("25 messages in 5 minutes"));
    assert!(!admin.get("/org/acme/hooks/new").text.contains("25 messages"));
    admin.post("/org/acme/hooks/new", "profile=teams&destination=http://127.0.0.1:1/a&eventTypes=*&suggestedRate=true");
    assert_eq!(server.get("/v1/org/acme/eventHooks").ok()["eventHooks"][0]["rateLimit"], 0.08);
}
