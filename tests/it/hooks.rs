//! Creating and changing hooks, their secrets, and test pings.

use crate::support::*;

const HOOKS: &str = "/v1/org/acme/eventHooks";

#[test]
fn a_hook_shows_its_effective_settings_and_can_be_posted_back() {
    let server = Server::with_acme(&[]);
    let (_port, url) = closed_port();
    let head = server.publish();
    let created =
        server.post(HOOKS, json!({"destination": format!(" {url}\n"), "eventTypes": ["order.paid", "ct.entry"]})).ok();
    assert_eq!(created.get("warnings"), None);
    let shown = server.get(HOOKS).ok()["eventHooks"][0].take();
    let expected = json!({
        "id": shown["id"], "hookType": "webhook", "status": "enabled", "name": null, "destination": url,
        "eventTypes": ["order.paid", "ct.entry"], "includeSuborgs": false, "filter": null, "profile": "standard",
        "body": "event", "contentType": "json", "signing": "hmac", "signatureHeader": "webhook-signature",
        "signaturePrefix": null, "retry": {"delays": [9, 27, 81, 243, 729, 2187, 6561, 19683, 59049], "on": "any"},
        "timeoutSeconds": 15, "verifyTls": true, "maxConcurrency": 32, "rateLimit": null, "ordered": false, "headers": {},
        "orderBy": null, "latestOnly": false, "batch": null,
        "template": null, "method": "POST", "successOn": ["2xx"], "caCertificate": null, "oauth2": null,
        "clientCertificate": null, "aws": null, "startAfter": head, "createdOn": shown["createdOn"],
        "health": {"state": "ready", "position": head, "lastSuccessOn": null, "lastError": null, "failingSince": null, "pausedUntil": null, "expiredCount": 0},
    });
    assert_eq!(shown, expected);
    let path = format!("{HOOKS}/{}", text(&shown["id"]));
    assert_eq!(server.get(&format!("{path}/secret")).ok(), json!({"secret": created["eventHook"]["secret"]}));
    for read in [&shown, &created["eventHook"]] {
        assert_eq!(server.post(&path, read).ok()["eventHook"], shown);
    }

    server.hook(&url, json!({}));
    server.hook_of("acme", json!({"hookType": "pull"}));
    assert_eq!(
        server.get("/v1/org/acme/eventDestinations").ok()["eventDestinations"],
        json!([{"hookType": "webhook", "destination": url}])
    );
    server.delete(&path);
    server.get(&path).refused(404, "not_found", "");
}

#[test]
fn bad_settings_name_their_field_and_store_nothing() {
    let server = Server::with_acme(&[]);
    let (_port, url) = closed_port();
    for (settings, code, param) in [
        (json!({"destination": null}), "missing_field", "destination"),
        (json!({"destination": "ftp://example.test"}), "invalid_value", "destination"),
        (json!({"hookType": "pull"}), "invalid_value", "destination"),
        (json!({"eventTypes": []}), "invalid_value", "eventTypes"),
        (json!({"eventTypes": ["order*"]}), "invalid_value", "eventTypes[0]"),
        (json!({"name": "a\0"}), "invalid_value", "name"),
        (json!({"status": "failed"}), "invalid_value", "status"),
        (json!({"startAfter": 1}), "invalid_value", "startAfter"),
        (json!({"filter": {"/data/a": ["\0"]}}), "invalid_value", "filter"),
        (json!({"profile": "pigeon"}), "invalid_value", "profile"),
        (
            json!({"profile": "slack", "destination": "http://127.0.0.1/***?thread_id=1"}),
            "invalid_value",
            "destination",
        ),
        (json!({"contentType": "form", "template": "text"}), "invalid_value", "template"),
        (json!({"hookType": "pull", "destination": null, "template": {}}), "invalid_value", "template"),
        (json!({"profile": "github", "signing": "ed25519"}), "invalid_value", "signing"),
        (json!({"profile": "github", "secret": "pasted\n"}), "invalid_value", "secret"),
        (json!({"profile": "github", "signaturePrefix": "a\r\nb"}), "invalid_value", "signaturePrefix"),
        (json!({"secret": "plain"}), "invalid_value", "secret"),
        (json!({"signatureHeader": "Content-Length"}), "invalid_value", "signatureHeader"),
        (json!({"retry": {"delays": [-1]}}), "invalid_value", "retry.delays"),
        (json!({"retry": {"delays": vec![1; 101]}}), "invalid_value", "retry.delays"),
        (json!({"retry": {"on": ["9xx"]}}), "invalid_value", "retry.on"),
        (json!({"retry": {"tries": 3}}), "unknown_field", "retry.tries"),
        (json!({"headers": {"X-A": "1\r\nX-B: 2"}}), "invalid_value", "headers"),
        (json!({"headers": {"hOOklog-oRg": "x"}}), "invalid_value", "headers"),
        (json!({"headers": {"Webhook-Signature": "x"}}), "invalid_value", "headers"),
        (json!({"headers": {"X-A": "***"}}), "invalid_value", "headers"),
        (json!({"timeoutSeconds": 61}), "invalid_value", "timeoutSeconds"),
        (json!({"maxConcurrency": 0}), "invalid_value", "maxConcurrency"),
        (json!({"rateLimit": 0}), "invalid_value", "rateLimit"),
    ] {
        server
            .post(HOOKS, merged(json!({"destination": url, "eventTypes": ["*"]}), settings))
            .refused(400, code, param);
    }
    assert_eq!(server.installation.rows("hooks"), 0);
}

#[test]
fn a_new_profile_resets_its_fields_and_needs_a_secret_that_fits() {
    let server = Server::with_acme(&[]);
    let (_port, url) = closed_port();
    let hook = server
        .hook(&url, json!({"profile": "certn", "secret": "plain", "contentType": "form", "retry": {"delays": [0.5]}}));
    assert_eq!(server.show(&hook)["retry"], json!({"delays": [0.5], "on": [408, 500, 502, 503, 504]}));
    let hubject = server.change(&hook, json!({"profile": "hubject", "signaturePrefix": ""}));
    let fields =
        ["body", "contentType", "signatureHeader", "signaturePrefix", "retry"].map(|name| hubject[name].clone());
    assert_eq!(
        json!(fields),
        json!(["hubject", "json", "X-Hubject-Signature", "", {"delays": [3600, 3600, 3600], "on": ["5xx"]}])
    );
    assert_eq!(server.change(&hook, json!({"signaturePrefix": null}))["signaturePrefix"], "sha256=");

    server.post(&hook.path, json!({"secret": "another"})).refused(400, "invalid_value", "secret");
    server.post(&hook.path, json!({"profile": "standard"})).refused(400, "invalid_value", "secret");
    server.post(&hook.path, json!({"hookType": "pull"})).refused(400, "invalid_value", "hookType");
    let signed = server.change(&hook, json!({"profile": "standard", "signing": "ed25519", "secret": null}));
    assert!(text(&signed["publicKey"]).starts_with("whpk_") && signed.get("secret").is_none());
}

#[test]
fn an_ed25519_signature_verifies_with_the_public_key() {
    use base64::{Engine, engine::general_purpose::STANDARD};
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({"signing": "ed25519"}));
    server.publish();
    let request = &receiver.wait_for(1)[0];
    let key = STANDARD.decode(&text(&server.show(&hook)["publicKey"])[5..]).unwrap();
    let signature = STANDARD.decode(request.header("webhook-signature").strip_prefix("v1a,").unwrap()).unwrap();
    let signed = format!("{}.{}.{}", request.header("webhook-id"), request.header("webhook-timestamp"), request.body);
    let key = ed25519_dalek::VerifyingKey::try_from(&key[..]).unwrap();
    assert!(key.verify_strict(signed.as_bytes(), &signature[..].try_into().unwrap()).is_ok());
}

#[test]
fn a_password_and_headers_stay_with_their_origin() {
    let server = Server::with_acme(&[]);
    let first = Receiver::always(200);
    let second = Receiver::always(200);
    let hook = server.hook(&first.url.replace("://", "://u:p%40ss@"), json!({"headers": {"X-Api-Key": "sesame"}}));
    let sent = |receiver: &Receiver| {
        server.act(&hook, "test", json!({})).ok();
        let request = receiver.requests().pop().unwrap();
        [request.header("Authorization"), request.header("X-Api-Key")].map(str::to_owned)
    };
    let shown = server.show(&hook);
    assert_eq!((&shown["destination"], &shown["headers"]), (&json!(first.url), &json!({"X-Api-Key": "***"})));
    server.change(&hook, merged(shown.clone(), json!({"destination": format!("{}/elsewhere", first.url)})));
    assert_eq!(sent(&first), ["Basic dTpwQHNz", "sesame"]);

    let moved = server.post(&hook.path, merged(shown, json!({"destination": second.url}))).ok();
    assert_eq!(each(&moved["warnings"], "code"), json!(["credentials_dropped"]));
    assert_eq!(sent(&second), ["", ""]);
}

#[test]
fn a_rotation_signs_with_every_live_secret() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({}));
    let rotated = server.act(&hook, "rotateSecret", json!({})).ok();
    server.publish();
    let request = &receiver.wait_for(1)[0];
    let both = [text(&rotated["secret"]), &hook.secret].map(|secret| request.signature_with(secret)).join(" ");
    assert_eq!((request.header("webhook-signature"), rotated.get("warnings")), (both.as_str(), None));

    let chosen = "whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";
    server.act(&hook, "rotateSecret", json!({"secret": format!(" {chosen}\n"), "overlapSeconds": 0})).ok();
    server.publish();
    assert!(receiver.wait_for(2)[1].is_signed_with(chosen));
    server.change(&hook, json!({"profile": "github"}));
    assert_eq!(each(&server.act(&hook, "rotateSecret", json!({})).ok()["warnings"], "code"), json!(["no_overlap"]));
}

#[test]
fn a_ping_goes_out_whatever_the_status_and_can_be_spoiled() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|_| Answer::with(202, "X-Seen: yes\r\n", "thanks"));
    let hook = server.hook(&receiver.url, json!({"status": "disabled"}));
    let ping = server.post(&format!("{};test", hook.path), "").ok();
    let request = &receiver.requests()[0];
    assert_eq!(
        json!([ping["success"], ping["error"], ping["response"]["status"], ping["response"]["body"]]),
        json!([true, null, 202, "thanks"])
    );
    assert_eq!(
        (&ping["response"]["headers"]["x-seen"], &ping["request"]["body"]),
        (&json!("yes"), &json!(request.body))
    );
    assert_eq!((&request.json()["id"], &request.json()["type"]), (&json!(0), &json!("test")));

    for (invalid, expected) in [
        ("none", [true, true, true, true]),
        ("hookId", [false, true, true, true]),
        ("org", [true, false, true, true]),
        ("payload", [true, true, false, false]),
        ("signature", [true, true, true, false]),
    ] {
        server.post(&format!("{}/test?invalid={invalid}", hook.path), "").ok();
        let request = receiver.requests().pop().unwrap();
        let parses = serde_json::from_str::<Value>(&request.body).is_ok();
        let intact = [
            request.header("Hooklog-Hook-Id") == hook.id,
            request.header("Hooklog-Org") == "acme",
            parses,
            request.is_signed_with(&hook.secret),
        ];
        assert_eq!(intact, expected, "{invalid}");
    }
    server.act(&hook, "test", json!({"invalid": "everything"})).refused(400, "invalid_value", "invalid");
    assert_eq!([server.installation.rows("events"), server.installation.rows("deliveries")], [0, 0]);

    let (_port, url) = closed_port();
    let refused = server.act(&server.hook(&url, json!({})), "test", json!({})).ok();
    assert_eq!(
        json!([refused["success"], refused["response"], refused["error"]]),
        json!([false, null, "cannot connect: connection refused"])
    );
}

#[test]
fn a_new_profile_keeps_the_template_or_is_refused() {
    let server = Server::with_acme(&[]);
    let (_port, url) = closed_port();
    let hook = server.hook(&url, json!({"template": "Paid: {{ data.total }}", "contentType": "text/plain"}));
    let changed = server.change(&hook, json!({"profile": "github"}));
    assert_eq!(json!([changed["template"], changed["contentType"]]), json!(["Paid: {{ data.total }}", "text/plain"]));
    server.post(&hook.path, json!({"profile": "slack"})).refused(400, "invalid_value", "template");

    server.change(&hook, json!({"profile": "slack", "template": "Paid"}));
    assert_eq!(server.change(&hook, json!({"profile": "discord"}))["template"], "Paid");
    server.change(&hook, json!({"template": {"content": "Paid"}}));
    server.post(&hook.path, json!({"profile": "slack"})).refused(400, "invalid_value", "template");
    assert_eq!(server.change(&hook, json!({"profile": "slack", "template": null}))["template"], Value::Null);
}

#[test]
fn an_org_and_its_suborgs_share_one_limit_on_hooks() {
    let server = Server::with_acme(&["--max-hooks", "2"]);
    let pull = json!({"hookType": "pull", "eventTypes": ["*"]});
    for (org, parent) in [("shop", Some("acme")), ("outlet", Some("acme")), ("globex", None)] {
        server.add_org(org, parent);
        server.hook_of(org, pull.clone());
    }
    for org in ["acme", "shop"] {
        server.post(&format!("/v1/org/{org}/eventHooks"), &pull).refused(400, "limit_exceeded", "");
    }
    server.delete("/v1/orgs/outlet");
    server.hook_of("acme", pull);
}
