//! Every page and form of the console, tried with each of the staff's scopes.

use super::*;
use crate::documents::project_file;

const STAFF: &[&str] = &["inspect", "orgs", "types"];

/// Each with the scopes that open it, besides `admin`.
const PAGES: [(&str, &[&str]); 22] = [
    ("/overview", &["inspect"]),
    ("/audit", &["inspect"]),
    ("/usage", &["inspect"]),
    ("/find", &["inspect"]),
    ("/open", STAFF),
    ("/accounts", &["inspect", "orgs"]),
    ("/keys", &["inspect", "orgs"]),
    ("/types", &["inspect", "types"]),
    ("/types/{id}", &["inspect", "types"]),
    ("/org/{org}/suborgs", &["inspect"]),
    ("/org/{org}/settings", &["inspect", "orgs"]),
    ("/org/{org}/types", &["inspect"]),
    ("/org/{org}/version", STAFF),
    ("/org/{org}/events", &["inspect"]),
    ("/org/{org}/events/download", &["inspect"]),
    ("/org/{org}/events/{id}", &["inspect"]),
    ("/org/{org}/deliveries", &["inspect"]),
    ("/org/{org}/deliveries/{id}", &["inspect"]),
    ("/org/{org}/hooks", &["inspect"]),
    ("/org/{org}/hooks/new", &[]),
    ("/org/{org}/hooks/{id}", &["inspect"]),
    ("/org/{org}/hooks/{id}/edit", &[]),
];

/// In an order in which they all work: the path, the scope besides `admin`, the fields, and the action in the trail.
const FORMS: [(&str, &str, &str, &str); 20] = [
    ("/accounts", "orgs", "id=new", "org.created"),
    ("/keys", "orgs", "org=acme&scopes=read", "key.created"),
    ("/keys/{id}/revoke", "orgs", "", "key.deleted"),
    ("/types", "types", "name=new", "event_type.created"),
    ("/types/{id}", "types", "shown.description=&description=New", "event_type.updated"),
    ("/org/{org}/suborgs", "", "id=branch", "org.created"),
    ("/org/{org}/settings", "orgs", "shown.name=&name=New", "org.updated"),
    ("/org/{org}/link", "", "", "console.link_created"),
    ("/org/{org}/types", "", "name=new&enabled=true", "event_type.enabled"),
    ("/org/{org}/version", "", "apiVersion=1", "org.updated"),
    ("/org/{org}/events/{id}/send", "", "org=acme&hook={id}", "delivery.sent"),
    ("/org/{org}/deliveries/{id}/retry", "", "", "delivery.retried"),
    ("/org/{org}/hooks/new", "", "hookType=pull&eventTypes=*", "hook.created"),
    ("/org/{org}/hooks/{id}", "", "action=reveal", "hook.secret_read"),
    ("/org/{org}/hooks/{id}/edit", "", "shown.name=&name=New", "hook.updated"),
    ("/org/{org}/hooks/{id}/status", "", "status=disabled", "hook.updated"),
    ("/org/{org}/hooks/{id}/delete", "", "", "hook.deleted"),
    ("/org/{org}/events/{id}/erase", "", "", "events.erased"),
    ("/types/{id}/delete", "types", "", "event_type.deleted"),
    ("/org/{org}/delete", "orgs", "", "org.deleted"),
];

/// The routes that are for anybody, or are tried elsewhere.
const OTHER_ROUTES: [&str; 12] = [
    "/catalog",
    "/catalog/schema.json",
    "/types/schema.json",
    "/catalog/openapi.json",
    "/{any:.*}",
    "/sign-in",
    "/sign-out",
    "/link/{secret}",
    "/console.css",
    "/console.js",
    "/logo",
    "/events/erase",
];

fn sign_in(server: &Server, scopes: &[&str]) -> ConsoleClient {
    ConsoleClient::with_token(server, &server.key(None, scopes).token)
}

#[test]
fn the_tables_here_have_every_route() {
    let source = project_file("src/console/mod.rs");
    let known: Vec<_> = PAGES.iter().map(|page| page.0).chain(FORMS.iter().map(|form| form.0)).collect();
    let routes = [".route(\"", "resource(\""].into_iter().flat_map(|start| source.split(start).skip(1));
    let routes: Vec<_> = routes.map(|rest| rest.split('"').next().unwrap()).filter(|path| path.len() > 1).collect();
    assert!(routes.len() > PAGES.len());
    for route in routes {
        let is_known = known.iter().any(|path| *path == route || path.strip_prefix("/org/{org}") == Some(route));
        assert!(is_known || OTHER_ROUTES.contains(&route), "{route}");
    }
}

#[test]
fn staff_get_the_pages_of_their_scopes_and_no_link_or_form_beyond() {
    let company = Company::start();
    for scopes in [&["inspect"][..], &["orgs"], &["types"], &["admin"], &["inspect", "types"]] {
        let client = sign_in(&company.server, scopes);
        for (template, opened_by) in PAGES {
            let reply = client.get(&company.path(template));
            let is_allowed = scopes.iter().any(|scope| *scope == "admin" || opened_by.contains(scope));
            assert!(
                reply.status < 500 && (reply.status != 403) == is_allowed,
                "{scopes:?} {template}: {}",
                reply.status
            );
        }
        if scopes == ["admin"] {
            continue;
        }
        for (path, page) in client.crawl("") {
            company.assert_no_secret(&page, &path);
            let has_forms = page.text.matches(r#"method="post""#).count() > 1;
            let may_change = scopes == ["orgs"] || (scopes.contains(&"types") && path.starts_with("/types"));
            assert!(may_change || !has_forms, "{scopes:?} {path}");
        }
    }
    let inspector = sign_in(&company.server, &["inspect"]);
    assert!(inspector.get("/overview").text.contains("1 hook in trouble"));
    assert!(inspector.get("/audit?org=acme").text.contains("hook.created"));
    assert!(!inspector.get("/audit?org=rival").text.contains("hook.created"));
    assert!(inspector.get("/usage").text.contains("?org=acme"));
    assert_eq!(["/audit?actor=x", "/usage?since=x"].map(|path| inspector.get(path).status), [400, 400]);
}

#[test]
fn each_form_needs_its_scope_and_is_in_the_trail() {
    let company = Company::start();
    let server = &company.server;
    let versions = json!({"name": "changed", "apiVersion": "2", "versions": [{"apiVersion": "1"}]});
    server.post("/v1/eventTypes", versions).ok();
    let key = server.post("/v1/keys", json!({"org": "acme", "scopes": ["read"]})).ok();
    let clients = ["inspect", "orgs", "types", "admin"].map(|scope| (scope, sign_in(server, &[scope])));
    let tokens = clients.each_ref().map(|(_, client)| client.csrf());
    let erasure = ("/org/{org}/events/erase", "", "entityId=1", "");
    for (template, needed, fields, action) in [erasure].into_iter().chain(FORMS) {
        let path = company.path(&template.replace("/keys/{id}", &format!("/keys/{}", text(&key["key"]["id"]))));
        let post = |index: usize| {
            let form = format!("csrf={}&{}", tokens[index], company.path(fields));
            clients[index].1.post_raw(&path, "same-origin", &form)
        };
        let allowed = clients.iter().position(|(scope, _)| *scope == needed || *scope == "admin").unwrap();
        let actions = recorded(server, || {
            for index in (0..STAFF.len()).filter(|index| *index != allowed) {
                assert_eq!(post(index).status, 403, "{} {template}", STAFF[index]);
            }
        });
        assert_eq!(actions, [""; 0], "{template}");
        if !action.is_empty() {
            let mut reply = None;
            let actions = recorded(server, || reply = Some(post(allowed)));
            assert_eq!(actions.first().map(String::as_str), Some(action), "{template}: {reply:?}");
        }
    }
}
