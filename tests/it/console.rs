//! Who gets into the console, and how far. What it looks like is tested in a browser (`tests/outside`).

use crate::support::*;

fn link(api: &Api, org: &str) -> String {
    let link = api.post(&format!("/v1/org/{org}/consoleLinks"), "").ok();
    assert!((1..=600_000).contains(&(millis(&link["expiresOn"]) - chrono::Utc::now().timestamp_millis())));
    text(&link["url"]).strip_prefix(&api.url).unwrap().into()
}

#[test]
fn a_session_lasts_until_it_signs_out_expires_or_loses_its_key() {
    let mut server = Server::with_acme(&[]);
    assert_eq!(server.get("/console/accounts").header("location"), "/console/sign-in?next=%2Fconsole%2Faccounts");
    assert!(server.get("/console/sign-in").header("content-security-policy").starts_with("default-src 'none'"));
    for token in ["wrong", &server.key(None, &["publish"]).token] {
        let reply = server.post("/console/sign-in", format!("token={token}"));
        assert!(reply.status == 403 && reply.header("set-cookie").is_empty() && !reply.text.contains(token));
    }

    let key = server.post("/v1/keys", json!({"org": "acme", "scopes": ["read"]})).ok()["key"].take();
    let [mut admin, leaving, reader] =
        [ADMIN_TOKEN, ADMIN_TOKEN, text(&key["token"])].map(|token| ConsoleClient::with_token(&server, token));
    assert_eq!(
        [&admin, &reader].map(|visitor| visitor.get("").header("location").to_owned()),
        ["/console/overview", "/console/org/acme"]
    );
    leaving.post("/sign-out", "");
    server.delete(&format!("/v1/keys/{}", text(&key["id"])));
    assert!(leaving.is_signed_out() && reader.is_signed_out());

    server.restart();
    admin.api = server.with_token("");
    assert!(!admin.is_signed_out());
    server.installation.execute("UPDATE passes SET expires_on = 1");
    assert!(admin.is_signed_out());
}

#[test]
fn a_form_needs_its_own_sessions_token_and_its_own_site() {
    let server = Server::with_acme(&[]);
    let [admin, other] = [(); 2].map(|()| ConsoleClient::with_token(&server, ADMIN_TOKEN));
    for (site, csrf) in [("same-origin", String::new()), ("same-origin", other.csrf()), ("same-site", admin.csrf())] {
        assert_eq!(admin.post_raw("/org/acme/delete", site, &format!("csrf={csrf}")).status, 403);
    }
    let form = format!("token={ADMIN_TOKEN}");
    assert_eq!(
        server.send("POST", "/console/sign-in", &[("Origin", "http://other.test")], form.as_bytes()).status,
        403
    );
    server.get("/v1/orgs/acme").ok();
    assert_eq!(admin.post("/org/acme/delete", "").status, 303);
    assert_eq!(server.get("/v1/orgs/acme").status, 404);
}

#[test]
fn a_link_works_once_and_is_confined_to_its_org_and_its_makers_scopes() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    server.add_org("rival", None);
    let path = link(&server, "shop");
    let as_cookie = ConsoleClient::with_cookie(&server, &path.replace("/console/link/", "hooklog_session="));
    assert!(as_cookie.is_signed_out());
    for preview in [server.get(&path), server.get(&path)] {
        assert!(preview.status == 200 && preview.header("set-cookie").is_empty(), "{preview:?}");
    }
    assert_eq!(server.send("POST", &path, &[("Sec-Fetch-Site", "cross-site")], b"").status, 403);
    let shop = ConsoleClient::admitted(&server, &server.post(&path, ""));
    assert_eq!([server.get(&path).status, server.post(&path, "").status], [403; 2]);
    assert_eq!(shop.get("").header("location"), "/console/org/shop");
    let statuses = [
        "/org/shop/events",
        "/org/shop/hooks",
        "/org/acme/events",
        "/org/rival/hooks",
        "/org/shop/settings",
        "/accounts",
        "/keys",
        "/types",
    ];
    assert_eq!(statuses.map(|path| shop.get(path).status), [200, 200, 404, 404, 404, 403, 403, 403]);
    assert_eq!(
        [shop.post("/org/shop/link", ""), shop.post("/keys", "scopes=read")].map(|reply| reply.status),
        [403; 2]
    );
    server.delete("/v1/orgs/shop");
    server.add_org("shop", None);
    assert!(shop.is_signed_out());

    let key = server.post("/v1/keys", json!({"scopes": ["manage", "publish"]})).ok()["key"].take();
    let maker = server.with_token(text(&key["token"]));
    let [used, unused] = [(); 2].map(|()| link(&maker, "acme"));
    let acme = ConsoleClient::admitted(&server, &server.post(&used, ""));
    assert_eq!(
        ["/org/acme/hooks", "/org/acme/events", "/org/rival/hooks"].map(|path| acme.get(path).status),
        [200, 403, 404]
    );
    server.delete(&format!("/v1/keys/{}", text(&key["id"])));
    assert!(acme.is_signed_out() && server.post(&unused, "").status == 403);

    let late = link(&server, "acme");
    server.installation.execute("UPDATE passes SET expires_on = 1");
    assert_eq!(server.post(&late, "").status, 403);
}

#[test]
fn a_reader_changes_nothing_and_sees_no_secret() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({}));
    let event = server.publish();
    let delivery =
        format!("/org/acme/deliveries/{}", text(&server.wait_for_delivery(&hook, event, "succeeded", 1)["id"]));
    let reader = ConsoleClient::with_token(&server, &server.key(Some("acme"), &["read"]).token);
    let page = format!("/org/acme/hooks/{}", hook.id);
    assert_eq!(
        [&delivery, "/org/acme/types", "/org/acme/events/1", &page].map(|path| reader.get(path).status),
        [200, 200, 200, 403]
    );
    let actions = ["", "/edit", "/status", "/delete"].map(|action| format!("{page}{action}"));
    for path in
        actions.into_iter().chain([format!("{delivery}/retry"), "/org/acme/types".into(), "/org/acme/hooks/new".into()])
    {
        let reply = reader.post(&path, "action=reveal&name=order.paid&status=disabled");
        assert!(reply.status == 403 && !reply.text.contains(&hook.secret), "{path}");
    }
}

#[test]
fn a_public_url_is_used_in_links_and_makes_the_cookie_secure() {
    let server = Server::with_acme(&["--public-url", "https://events.example.com/"]);
    let link = server.post("/v1/org/acme/consoleLinks", "{}").ok();
    let path = text(&link["url"]).strip_prefix("https://events.example.com").unwrap();
    assert!(server.post(path, "").header("set-cookie").contains("Secure"));
}

#[test]
fn every_link_to_a_wide_id_or_name_leads_there() {
    let server = Server::start(&[]);
    server.post("/v1/eventTypes", json!({"name": "orders/paid"})).ok();
    server.post("/v1/orgs", json!({"id": "a|b+c=@:", "eventTypes": ["*"]})).ok();
    server.post("/v1/orgs", json!({"id": "d+e", "parent": "a|b+c=@:"})).ok();
    let hook = server.hook_of("a%7Cb%2Bc%3D%40%3A", json!({"destination": "http://127.0.0.1:1/", "eventTypes": ["*"]}));
    server.wait_for_delivery(&hook, server.publish_to(&hook.org, json!({"type": "orders/paid"})), "retrying", 1);
    let key = ConsoleClient::with_token(&server, &server.key(Some("d+e"), &["read"]).token);
    assert_eq!(key.get("").header("location"), "/console/org/d%2Be");

    let pages = ConsoleClient::with_token(&server, ADMIN_TOKEN).crawl("/overview");
    let paths: Vec<String> = pages.into_iter().map(|(path, _)| path).collect();
    assert!(
        paths.contains(&"/types/orders%2Fpaid".into())
            && paths.contains(&format!("/org/{}/hooks/{}/edit", hook.org, hook.id))
    );
}

#[test]
fn every_field_of_a_hook_has_a_control_in_the_form_of_some_kind() {
    let server = Server::with_acme(&[]);
    server.post("/v1/eventTypes/order.paid", json!({"apiVersion": "2", "versions": [{"apiVersion": "1"}]})).ok();
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    let chooser = admin.get("/org/acme/hooks/new").text;
    let queries = chooser.split(r#"value="choose "#).skip(1).filter_map(|rest| rest.split('"').next());
    let forms: String = queries.map(|query| admin.get(&format!("/org/acme/hooks/new?{query}")).text).collect();
    let fields = server.get("/openapi.json").ok()["components"]["schemas"]["HookChange"]["properties"].take();
    let has_control = |name: &&String| {
        let ways = [format!(r#"name="{name}""#), format!(r#"name="{name}."#), format!(r#"<option value="{name}""#)];
        ways.iter().any(|way| forms.contains(way))
    };
    let without: Vec<_> = fields.as_object().unwrap().keys().filter(|name| !has_control(name)).collect();
    assert_eq!(without, ["status", "metadata", "uid", "id", "createdOn", "health", "publicKey"]);
}

#[test]
fn the_receiver_of_an_ed25519_hook_is_given_only_public_keys() {
    let server = Server::with_acme(&[]);
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    let hook = server.hook("http://127.0.0.1:1/", json!({"signing": "ed25519"}));
    let check = |shown: String| {
        let public_key = server.show(&hook)["publicKey"].take();
        assert!(shown.contains(text(&public_key)) && !shown.contains("whsk_"), "{shown}");
    };
    for action in ["rotate", "reveal"] {
        check(admin.post(&format!("/org/acme/hooks/{}", hook.id), &format!("action={action}")).text);
    }
    for command in ["rotate", "secret"] {
        let arguments = ["hooks", command, &hook.id, "--org", "acme", "--url", &server.url, "--token", ADMIN_TOKEN];
        check(String::from_utf8(hooklog().args(arguments).output().unwrap().stdout).unwrap());
    }
    check(server.act(&hook, "rotateSecret", json!({})).ok()["publicKey"].to_string());
}
