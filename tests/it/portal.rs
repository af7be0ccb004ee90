//! What a company shows its customers, and what its operator sees. Frames are tested in a browser (`tests/outside`).

use crate::{operation::complaint, support::*};

fn follow_link(server: &Server, options: Value) -> ConsoleClient {
    ConsoleClient::by_link(server, text(&server.post("/v1/org/acme/consoleLinks", options).ok()["url"]))
}

/// The paths of the console's routes that take a POST: an account's, and the others.
fn changing_routes() -> [Vec<&'static str>; 2] {
    let (others, of_account) = include_str!("../../src/console/mod.rs").split_once("fn account_routes").unwrap();
    [of_account, others].map(|source| {
        let posts = source.lines().filter(|line| line.contains("post(") && !line.contains("sign_in::"));
        posts.map(|line| line.split('"').nth(1).unwrap()).collect()
    })
}

#[test]
fn a_read_only_session_is_refused_on_every_changing_route_and_sees_no_secret() {
    let echo = |request: &Request| {
        Answer::with(302, &format!("Location: /the-redirect{}\r\n", request.target), &request.target)
    };
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(echo);
    server.post("/v1/orgs/acme", json!({"allowSuborgs": true})).ok();
    server.add_org("shop", Some("acme"));
    for name in ["hooklog.audit", "hooklog.delivery.failed"] {
        server.post(&format!("/v1/org/acme/eventTypes/{name}"), json!({"enabled": true})).ok();
    }
    let destination = receiver.url.replace("//", "//user:the-password@") + "/the-path?the-query";
    let oauth2 = json!({"tokenUrl": "http://127.0.0.1:1/?the-query", "clientId": "a", "clientSecret": "the-password"});
    server.hook(&receiver.url, json!({"oauth2": oauth2, "template": {"key": "the-template"}}));
    let hook = server.hook(&destination, json!({"headers": {"X-Key": "the-header"}, "retry": {"delays": []}}));
    server.hook(&format!("{}/the-chat-path", receiver.url), json!({"profile": "slack"}));
    let failing = server.hook(&receiver.url, json!({"template": "{{ data.nothing + 'the-template' }}"}));
    let relay = server.hook(&receiver.url, json!({"eventTypes": ["hooklog.delivery.failed"], "successOn": [302]}));
    let event = server.publish();
    let delivery = server.wait_for_delivery(&hook, event, "failed", 1);
    server.wait_for_delivery(&failing, event, "failed", 1);
    wait_until("both failures to be relayed", || {
        each(&server.get(&format!("/v1/org/acme/deliveries?hook={}", relay.id)).ok()["deliveries"], "status")
            == json!(["succeeded", "succeeded"])
    });
    let head = || server.get("/v1/org/acme/events?order=desc&type=hooklog.audit").ok()["events"][0]["id"].take();
    let before = head();
    assert!(server.get("/v1/org/acme/events?type=hooklog.delivery.failed").text.contains("the-redirect"));

    let mut visitor = follow_link(&server, json!({"readOnly": true}));
    let pages = visitor.crawl("");
    assert!(pages.iter().any(|(path, _)| path.ends_with(text(&delivery["id"]))));
    for (path, page) in &pages {
        let secrets = [
            &hook.secret,
            "the-password",
            "the-header",
            "the-chat-path",
            "the-path",
            "the-query",
            "the-template",
            "the-redirect",
        ];
        assert!(!secrets.iter().any(|secret| page.text.contains(secret)), "{path}");
        assert!(page.text.matches("method=\"post\"").count() <= 1, "{path} has a form beside the one to sign out");
    }
    assert_eq!(visitor.get(&format!("/org/acme/hooks/{}/edit", hook.id)).status, 403);
    let [of_account, others] = changing_routes();
    assert!(of_account.len() >= 13 && others.len() >= 6);
    let own_root = visitor.root.clone();
    for (root, start, routes) in
        [(&*own_root, "/org/acme", &of_account), ("/console", "/org/acme", &of_account), ("/console", "", &others)]
    {
        visitor.root = root.into();
        for route in routes {
            let reply = visitor.post(&format!("{start}{}", route.replace("{id}", &hook.id)), "action=reveal");
            assert!(reply.status == 403 && reply.text.contains("is read-only"), "{route}: {}", reply.text);
        }
    }
    assert_eq!(head(), before);
}

#[test]
fn a_customer_sees_the_brand_and_no_word_for_the_operator() {
    let installation = Installation::new();
    let logo = r#"<svg xmlns="http://www.w3.org/2000/svg"/>"#;
    std::fs::write(installation.scratch().join("logo.svg"), logo).unwrap();
    let brand = ["--brand-name", "Pay <&> Co", "--brand-logo", "logo.svg", "--brand-color", "#0f766e"];
    let server = installation.serve(&[&brand[..], &["--max-hooks", "1", "--public-catalog"]].concat());
    server.add_acme();
    let hook = server.hook("http://127.0.0.1:1/", json!({}));
    server.wait_for_delivery(&hook, server.publish(), "retrying", 1);
    assert_eq!(server.get("/console/logo").text, logo);
    assert!(server.get("/console/console.css").text.contains("#0f766e"));

    let visitor = follow_link(&server, json!({}));
    let mut pages = visitor.crawl("");
    for destination in ["http://127.0.0.1:1/", "http://127.0.0.2:1/"] {
        let form = format!("destination={destination}&eventTypes=order.paid");
        pages.push((form.clone(), visitor.post("/org/acme/hooks/new", &form)));
    }
    pages.extend(["/overview", "/org/rival", "/org/acme/settings"].map(|path| (path.into(), visitor.get(path))));
    pages.push(("the catalogue".into(), server.with_token("").get("/catalog")));
    for (path, page) in pages.iter().filter(|(path, page)| page.status != 303 && !path.contains("/download")) {
        assert!(page.text.contains("Pay &lt;&amp;&gt; Co"), "{path}");
        let words = ["admin", "operator", " --", "(--", "Overview", "Accounts", "/docs", "hooklog serve", "· hooklog"];
        assert_eq!(words.iter().find(|word| page.text.contains(*word)), None, "{path}");
    }
}

#[test]
fn a_link_opens_on_a_hook_of_its_own_org() {
    let server = Server::with_acme(&[]);
    server.add_org("rival", None);
    let [own, foreign] = ["acme", "rival"].map(|org| server.hook_of(org, json!({"hookType": "pull"})));
    let link = |hook: &Hook| server.post("/v1/org/acme/consoleLinks", json!({"hook": hook.id}));
    link(&foreign).refused(404, "not_found", "hook");
    let reply = server.post(text(&link(&own).ok()["url"]).strip_prefix(&server.url).unwrap(), "");
    assert!(reply.header("location").ends_with(&format!("/org/acme/hooks/{}", own.id)));
}

#[test]
fn only_the_named_origins_may_call_the_api_and_never_the_console() {
    let server = Server::with_acme(&["--cors-origins", "https://app.example.com, http://localhost:3000/"]);
    let allowed = |server: &Server, method: &str, path: &str, origin: &str| {
        let asks = [("Access-Control-Request-Method", "POST"), ("Access-Control-Request-Headers", "authorization")];
        let reply = server.send(method, path, &[&[("Origin", origin)], &asks[..]].concat(), b"");
        assert_eq!(reply.header("access-control-allow-credentials"), "");
        reply.header("access-control-allow-origin") == origin
    };
    for (method, path) in [("OPTIONS", "/v1/org/acme/events"), ("GET", "/v1/org/acme/events"), ("GET", "/v1/orgs/none")]
    {
        let origins = ["https://app.example.com", "http://localhost:3000", "http://app.example.com", "null"];
        assert_eq!(origins.map(|origin| allowed(&server, method, path, origin)), [true, true, false, false]);
    }
    assert!(!allowed(&server, "GET", "/console/sign-in", "https://app.example.com"));
    assert!(!allowed(&Server::with_acme(&[]), "GET", "/v1/org/acme/events", "https://app.example.com"));
}

#[test]
fn the_catalogue_is_off_until_asked_for_and_shows_each_schemas_fields() {
    let mut server = Server::with_acme(&[]);
    let line = json!({"properties": {"sku": {"type": "string", "description": "<b>Stock</b> unit"}}});
    let schema = json!({"required": ["lines"], "properties": {"lines": {"type": "array", "items": line}}});
    server.post("/v1/eventTypes/order.paid", json!({"schema": schema, "example": {"lines": [{"sku": "A-1"}]}})).ok();
    assert_eq!(server.get("/catalog").status, 404);
    server.stop();
    let page = server.installation.serve(&["--public-catalog"]).with_token("").get("/catalog").text;
    for shown in ["order.refunded", "lines[].sku", "&lt;b&gt;Stock", "A-1", "required"] {
        assert!(page.contains(shown), "{shown}");
    }
    assert!(!page.contains("hooklog.") && !page.contains("acme"));
}

#[test]
fn a_ping_sends_a_types_example() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    server.post("/v1/eventTypes/order.paid", json!({"example": {"total": 42}})).ok();
    let hook = server.hook(&receiver.url, json!({}));
    server.act(&hook, "test", json!({"type": "order.paid"})).ok();
    let request = receiver.wait_for(1).remove(0);
    assert_eq!((request.event_id(), request.header("Hooklog-Event-Type")), (0, "order.paid"));
    assert!(request.body.contains(r#""data":{"total":42}"#) && request.is_signed_with(&hook.secret));
    server.act(&hook, "test", json!({"type": "order.refunded"})).refused(400, "invalid_value", "type");
    server.act(&hook, "test", json!({"type": "order.lost"})).refused(400, "unknown_event_type", "type");
}

#[test]
fn the_operator_finds_the_hooks_in_trouble_worst_first() {
    let server = Server::with_acme(&[]);
    let up = Receiver::always(200);
    let down = Receiver::always(503);
    let gone = Receiver::always(410);
    server.post("/v1/orgs", json!({"id": "shop", "name": "Bücher 100%", "eventTypes": ["order.*"]})).ok();
    let healthy = server.hook(&up.url, json!({}));
    let failing = server.hook(&down.url, json!({"name": "Struggling"}));
    let failed = server.hook_of("shop", json!({"destination": gone.url, "name": "Stopped"}));
    server.publish();
    server.publish_to("shop", json!({}));
    server.wait_for_drain(&healthy);
    server.wait_for_hook(&failing, |hook| hook["health"]["lastError"] == "HTTP 503");
    server.wait_for_hook(&failed, |hook| hook["status"] == "failed");

    let listed = |query: &str| server.get(&format!("/v1/eventHooks?{query}")).ok()["eventHooks"].take();
    assert_eq!(each(&listed(""), "org"), json!(["acme", "acme", "shop"]));
    assert_eq!(each(&listed("unhealthy=true"), "id"), json!([failing.id, failed.id]));
    assert_eq!(each(&listed("unhealthy=true&status=enabled"), "id"), json!([failing.id]));
    assert!(!listed("").to_string().contains(&healthy.secret));
    server.get("/v1/eventHooks?status=broken").refused(400, "invalid_value", "status");

    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    let overview = admin.get("/overview").text;
    let place = |words: &str| overview.find(words).unwrap_or_else(|| panic!("no {words} in {overview}"));
    assert!(place("2 hooks in trouble") < place("Stopped") && place("Stopped") < place("Struggling"));
    assert!(place(&format!("/console/org/acme/hooks/{}", failing.id)) < place("HTTP 503"));
    assert!(overview.contains(r#"<dt>Events</dt><dd class="value">2</dd>"#), "{overview}");
    let found = admin.get("/accounts?search=100%25").text;
    assert!(found.contains("/org/shop") && found.contains("1 failed") && !found.contains("/org/acme"), "{found}");

    down.answer(|_| 200);
    server.publish();
    wait_until("the recovery", || each(&listed("unhealthy=true"), "id") == json!([failed.id]));
}

#[test]
fn the_backlog_counts_a_suborgs_events_and_not_a_disabled_hooks_retries() {
    let server = Server::with_acme(&[]);
    let holding = Receiver::new(|_| Answer::Hold);
    let down = Receiver::always(500);
    server.add_org("shop", Some("acme"));
    server.hook_of("shop", json!({"destination": holding.url}));
    let failing = server.hook(&down.url, json!({}));
    (0..3).for_each(|_| _ = server.publish_to("shop", json!({})));
    server.wait_for_delivery(&failing, server.publish(), "retrying", 1);
    server.change(&failing, json!({"status": "disabled"}));
    assert!(
        ConsoleClient::with_token(&server, ADMIN_TOKEN)
            .get("/overview")
            .text
            .contains("0 retrying or held, up to 3 untried")
    );
}

#[test]
fn the_list_of_all_hooks_counts_what_has_expired_before_the_purge() {
    let server = Server::with_acme(&["--retention", "1s", "--purge-schedule", "0 0 29 2 *"]);
    server.add_org("rival", None);
    ["acme", "rival"].into_iter().for_each(|org| drop(server.hook_of(org, json!({"hookType": "pull"}))));
    server.publish();
    let counts = || each(&each(&server.get("/v1/eventHooks").ok()["eventHooks"], "health"), "expiredCount");
    wait_until("the expiry", || counts() == json!([1, 0]));
}

#[test]
fn a_bad_flag_is_named() {
    let installation = Installation::sqlite();
    std::fs::write(installation.scratch().join("logo.png"), "text").unwrap();
    for (flag, value, words) in [
        ("--brand-logo", "logo.png", "not an SVG, PNG"),
        ("--brand-color", "red; }", "--brand-color"),
        ("--brand-name", "a\nb", "one line"),
        ("--embed-origins", "*", "your own origins"),
        ("--embed-origins", "https://a.test/page", "--embed-origins"),
        ("--cors-origins", "a.test", "--cors-origins"),
        ("--public-url", "https://a.test/v1/x", "--public-url"),
        ("--smtp-url", "smtp://user:hunter2@127.0.0.1", "--mail-from"),
        ("--mail-from", "nobody", "alerts@example.com"),
    ] {
        let said = complaint(&mut installation.command(&["serve", flag, value]));
        assert!(said.contains(words) && !said.contains("hunter2"), "{flag}: {said}");
    }
}
