//! A curl command for each route. A test runs them all.

use serde_json::Value;

use super::schemas::text;

/// The body of each request that needs one, by its operation's id.
fn body(operation: &str) -> Option<&'static str> {
    Some(match operation {
        "publish_event" => r#"{"type": "order.paid", "entityId": "1234", "data": {"total": 42}}"#,
        "publish_batch" => r#"{"events": [{"org": "acme", "type": "order.paid", "data": {"total": 42}}]}"#,
        "publish_cloud_events" => {
            r#"{"specversion": "1.0", "id": "a1", "source": "shop", "type": "order.paid", "data": {"total": 42}}"#
        }
        "erase_events" => r#"{"entityId": "1234"}"#,
        "create_hook" => r#"{"destination": "https://example.com/webhooks", "eventTypes": ["order.*"]}"#,
        "update_hook" => r#"{"name": "Warehouse"}"#,
        "preview_hook" => r#"{"type": "order.paid", "data": {"total": 42}}"#,
        "rotate_secret" => r#"{"overlapSeconds": 3600}"#,
        "replay" => r#"{"since": "2026-03-02", "only": "failed"}"#,
        "send_event" => r#"{"eventId": 1}"#,
        "acknowledge" => r#"{"through": 1}"#,
        "lease" => r#"{"limit": 10, "seconds": 60}"#,
        "opt_in" => r#"{"enabled": true}"#,
        "create_event_type" => r#"{"name": "order.shipped"}"#,
        "put_event_types" => r#"{"eventTypes": [{"name": "order.shipped"}], "dryRun": true}"#,
        "update_event_type" => r#"{"description": "An order was paid."}"#,
        "create_org" => r#"{"id": "globex", "autoEnable": ["order.*"]}"#,
        "create_suborg" => r#"{"id": "acme-outlet", "autoEnable": ["order.*"]}"#,
        "update_org" | "update_suborg" => r#"{"name": "Acme"}"#,
        "create_console_link" => r#"{"readOnly": true}"#,
        "create_key" => r#"{"org": "acme", "scopes": ["read", "manage"]}"#,
        _ => return None,
    })
}

fn with_sample_ids(path: &str) -> String {
    [
        ("{org}", "acme"),
        ("{name}", "order.paid"),
        ("/events/{id}", "/events/1"),
        ("/eventHooks/{id}", "/eventHooks/$HOOK_ID"),
        ("/deliveries/{id}", "/deliveries/$DELIVERY_ID"),
        ("/keys/{id}", "/keys/$KEY_ID"),
        ("/suborgs/{id}", "/suborgs/acme-outlet"),
        ("/orgs/{id}", "/orgs/acme"),
    ]
    .iter()
    .fold(path.into(), |path, (placeholder, sample)| path.replace(placeholder, sample))
}

/// The variables that an example needs besides the server's URL and a token, each with what it holds.
pub fn own_variables(example: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
    let variables = [("HOOK_ID", "a hook's id"), ("DELIVERY_ID", "a delivery's id"), ("KEY_ID", "a key's id")];
    variables.into_iter().filter(move |(name, _)| example.contains(&format!("${name}")))
}

pub fn curl(method: &str, path: &str, described: &Value) -> String {
    let body = body(text(&described["operationId"]));
    let is_public = described.get("security").is_some();
    let flag = match (method, body) {
        ("get", _) if path.ends_with("/stream") => " -N",
        ("post", None) => " -X POST",
        ("put", _) => " -X PUT",
        ("delete", _) => " -X DELETE",
        _ => "",
    };
    let mut lines = vec![format!(r#"curl{flag} "$HOOKLOG_URL{}""#, with_sample_ids(path))];
    lines.extend((!is_public).then(|| r#"-H "Authorization: Bearer $HOOKLOG_TOKEN""#.into()));
    lines.extend(body.map(|body| format!("-d '{body}'")));
    lines.join(" \\\n  ")
}
