//! `hooklog import-svix`. `IMPORTED_APPLICATIONS` sets how many applications go from one hooklog to another.

use std::process::{Command, Stdio};

use super::*;

const APPLICATION: &str = "app_3Nlei5mNl8msci9DDsPyA5Yvvta";
const ENDPOINTS: [&str; 3] =
    ["ep_3Nlei6LUm0gxwncW1CCyHWCHhW7", "ep_3Nlei6iPV2veOS9NhrxusGFq9pY", "ep_3Nlei6jPV2veOS9NhrxusGFq9pY"];
/// An Ed25519 key of RFC 8032's first test, and its public half.
const PRIVATE_KEY: &str = "whsk_nWGxne/9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A=";
const PUBLIC_KEY: &str = "whpk_11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo=";

fn import(from: &str, token: &str, target: &Server) -> Command {
    let mut command = hooklog();
    command.args(["import-svix", "--from", from, "--url", &target.url, "--token", &target.token]);
    command.env("SVIX_AUTH_TOKEN", token);
    command
}

/// Checks the exit code and that no secret is printed, and returns all that is.
#[track_caller]
fn printed(command: &mut Command, code: i32) -> String {
    let output = command.output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{printed}");
    assert!(
        !["whsec_", "whsk_", "shown-value", "source-token"].iter().any(|secret| printed.contains(secret)),
        "{printed}"
    );
    printed
}

/// Answers in the shapes of Svix's server 1.100. Its first endpoint is whole, the second has a header that it
/// withholds, and the third an Ed25519 key.
fn svix_server(url: String) -> Receiver {
    svix_service(url, json!({}))
}

/// `hosted` has the first endpoint's answers on the routes of the hosted service.
fn svix_service(url: String, hosted: Value) -> Receiver {
    let time = "2026-12-21T04:10:04.908610Z";
    let times = json!({"createdAt": time, "updatedAt": time});
    let list =
        |items: Value, done: bool| json!({"data": items, "iterator": "last", "prevIterator": "-first", "done": done});
    Receiver::new(move |request| {
        if request.header("Authorization") != "Bearer source-token" {
            return Answer::with(401, "", json!({"code": "authentication_failed", "detail": "No"}).to_string());
        }
        let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
        let endpoint = |index: usize, more: Value| {
            let fields = json!({"description": "", "rateLimit": null, "throttleRate": null, "url": url, "version": 1,
                "disabled": false, "eventTypes": null, "filterTypes": null, "channels": null, "id": ENDPOINTS[index],
                "metadata": {}});
            merged(merged(fields, times.clone()), more)
        };
        let answer = match path.split('/').skip(3).collect::<Vec<_>>()[..] {
            ["event-type"] => {
                let fields = json!({"name": "order.void", "description": "Void", "archived": true, "deprecated": false,
                    "schemas": {"1": {"type": "object"}}, "featureFlag": null});
                list(json!([merged(fields, times.clone())]), true)
            }
            ["app"] => {
                let fields = json!({"uid": "shop", "name": "Shop", "throttleRate": null, "id": APPLICATION, "metadata": {"a": "b"}});
                list(json!([merged(fields, times.clone())]), true)
            }
            ["app", _, "endpoint"] if query.contains("iterator=last") => {
                let types = json!(["order.void"]);
                let first = json!({"uid": "main", "eventTypes": types, "filterTypes": types, "throttleRate": 5, "rateLimit": 5});
                list(json!([endpoint(0, first)]), true)
            }
            ["app", _, "endpoint"] => list(json!([endpoint(2, json!({})), endpoint(1, json!({}))]), false),
            [.., id, "secret"] => json!({"key": if id == ENDPOINTS[2] { PUBLIC_KEY } else { SECRET }}),
            [.., id, "headers"] => {
                let sensitive = Vec::from_iter((id == ENDPOINTS[1]).then_some("Authorization"));
                json!({"headers": {"X-Shop": "shown-value"}, "sensitive": sensitive})
            }
            [.., id, route] if id == ENDPOINTS[0] && hosted.get(route).is_some() => hosted[route].clone(),
            _ => return 404.into(),
        };
        Answer::with(200, "", answer.to_string())
    })
}

#[test]
fn an_import_keeps_ids_and_secrets_and_disables_what_is_incomplete() {
    let target = Server::start(&["--svix-api"]);
    let receiver = Receiver::always(200);
    let source = svix_server(receiver.url.clone());
    let command = || import(&format!("http://{}", source.address), "source-token", &target);
    let dry = printed(command().arg("--dry-run"), 0);
    assert!(dry.contains("Would copy 1 event types, 1 applications and 3 endpoints"), "{dry}");
    assert_eq!(target.installation.rows("orgs"), 0);

    for report in [dry, printed(&mut command(), 0), printed(&mut command(), 0)] {
        for (id, problem) in
            ENDPOINTS.iter().zip(["hooklog enforces", "lacks the header Authorization", "lacks its private key"])
        {
            assert!(report.contains(&format!("endpoint {id} of {APPLICATION}: {problem}")), "{report}");
        }
    }
    let application = get(&target, "app/shop");
    assert_eq!(json!([application["id"], application["metadata"]]), json!([APPLICATION, {"a": "b"}]));
    assert_eq!(get(&target, "event-type/order.void")["archived"], true);
    let endpoints = || get(&target, "app/shop/endpoint?order=ascending")["data"].take();
    assert_eq!(
        (each(&endpoints(), "id"), each(&endpoints(), "disabled")),
        (json!(ENDPOINTS), json!([false, true, true]))
    );
    send(&target, json!({"eventType": "order.void"}));
    let request = receiver.wait_for(1).remove(0);
    assert!(request.is_signed_with(SECRET) && request.header("X-Shop") == "shown-value", "{request:?}");

    let [_, second, third] = ENDPOINTS.map(|id| format!("app/shop/endpoint/{id}"));
    expect(&target, 204, &format!("PATCH {second}/headers"), json!({"headers": {"Authorization": "Bearer mine"}}));
    expect(&target, 200, &format!("POST {third}/secret/rotate"), json!({"key": PRIVATE_KEY}));
    assert!(!printed(&mut command(), 0).contains("lack"));
    assert_eq!(each(&endpoints(), "disabled"), json!([false, false, false]));
    send(&target, json!({}));
    assert!(receiver.wait_for(3).iter().any(|request| request.header("Authorization") == "Bearer mine"));
}

#[test]
fn an_import_says_what_stops_it_and_what_it_leaves_out() {
    let target = Server::start(&["--svix-api", "--https-only"]);
    let plain = Server::start(&[]);
    let source = svix_server("http://127.0.0.1:1/".into());
    let from = format!("http://{}/api/v1/", source.address);
    assert!(printed(&mut import(&from, "", &target), 3).contains("set SVIX_AUTH_TOKEN"));
    assert!(printed(&mut import(&from, "wrong", &target), 3).contains("does not accept the token in SVIX_AUTH_TOKEN"));
    assert!(printed(&mut import(&from, "source-token", &plain), 4).contains("--svix-api"));
    let report = printed(&mut import(&from, "source-token", &target), 1);
    assert!(report.contains("not copied: url:") && report.contains("3 of the items were not copied"), "{report}");
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn an_import_from_another_hooklog_that_is_cut_short_doubles_nothing() {
    let count: i64 = std::env::var("IMPORTED_APPLICATIONS").map_or(300, |count| count.parse().unwrap());
    let source = server_with_shop();
    let target = Server::start(&["--svix-api"]);
    let receiver = Receiver::always(200);
    add_endpoint(&source, &receiver, json!({"secret": SECRET, "filterTypes": ["order.paid"], "channels": ["eu"]}));
    for number in 1..count {
        expect(&source, 201, "POST app", json!({"name": "Customer", "uid": number.to_string()}));
        expect(&source, 201, &format!("POST app/{number}/endpoint"), json!({"url": receiver.url}));
    }
    let command = || import(&source.url, &source.token, &target);
    let mut running = command().stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("a part to be copied", || target.installation.rows("hooks") > count / 10);
    running.kill().and_then(|()| running.wait()).unwrap();
    assert!(target.installation.rows("hooks") < count);

    assert!(printed(&mut command(), 0).contains(&format!("{count} applications and {count} endpoints.")));
    assert_eq!(["orgs", "hooks"].map(|table| target.installation.rows(table)), [count, count]);
    let ids = |server: &Server, path: &str| each(&all_items(server, path).into(), "id");
    for path in ["app?limit=250", "app/shop/endpoint?", "app/1/endpoint?"] {
        assert_eq!(ids(&target, path), ids(&source, path));
    }
    send(&target, json!({"channels": ["eu"]}));
    assert!(receiver.wait_for(1)[0].is_signed_with(SECRET));
}

#[test]
fn an_endpoint_with_settings_of_the_hosted_service_is_disabled_until_it_has_their_like() {
    let target = Server::start(&["--svix-api"]);
    let run = |hosted: Value| {
        let source = svix_service("http://127.0.0.1:1/".into(), hosted);
        let report = printed(&mut import(&format!("http://{}", source.address), "source-token", &target), 0);
        let lacks =
            report.lines().find_map(|line| line.split_once(&format!("{} of {APPLICATION}: lacks ", ENDPOINTS[0])));
        assert_eq!(get(&target, "app/shop/endpoint/main")["disabled"], lacks.is_some(), "{report}");
        lacks.map(|(_, lacks)| lacks.to_owned()).unwrap_or_default()
    };
    let transformation =
        |enabled: bool| json!({"transformation": {"code": "function handler() {}", "enabled": enabled}});
    let credentials = json!({"oauth": {"tokenUrl": "http://127.0.0.1:1/"}, "mtls": {"serverCaCert": null}});
    assert_eq!(run(credentials), "its OAuth settings and its client certificate");
    assert_eq!(run(transformation(false)), "");
    assert_eq!(run(transformation(true)), "a template in place of its transformation");

    let hooks = target.get(&format!("/v1/org/{APPLICATION}/eventHooks")).ok()["eventHooks"].take();
    let main = hooks.as_array().unwrap().iter().find(|hook| hook["uid"] == "main").unwrap();
    target.post(&format!("/v1/org/{APPLICATION}/eventHooks/{}", text(&main["id"])), json!({"template": {"a": 1}})).ok();
    assert_eq!(run(transformation(true)), "");
}

#[test]
fn a_second_import_disables_what_was_deleted_at_the_source_and_nothing_else() {
    let source = server_with_shop();
    let target = Server::start(&["--svix-api"]);
    let receiver = Receiver::always(200);
    let deleted = add_endpoint(&source, &receiver, json!({}));
    let kept = add_endpoint(&source, &receiver, json!({}));
    expect(&source, 201, "POST app", json!({"name": "Brief", "uid": "brief"}));
    expect(&source, 201, "POST app/brief/endpoint", json!({"url": receiver.url, "uid": "main"}));
    assert!(!printed(&mut import(&source.url, &source.token, &target), 0).contains("only in hooklog"));
    let own = add_endpoint(&target, &receiver, json!({}));
    let disabled =
        || [&deleted, "app/brief/endpoint/main", &kept, &own].map(|path| get(&target, path)["disabled"] == true);

    let other_source = Receiver::new(|_| Answer::with(200, "", json!({"data": [], "done": true}).to_string()));
    printed(&mut import(&format!("http://{}", other_source.address), "source-token", &target), 0);
    assert_eq!(disabled(), [false; 4]);

    for path in [&deleted, "app/brief"] {
        expect(&source, 204, &format!("DELETE {path}"), Value::Null);
    }
    let report = printed(&mut import(&source.url, &source.token, &target), 0);
    assert_eq!(disabled(), [true, true, false, false]);
    for (path, words) in [(&deleted, "is disabled"), (&own, "only in hooklog")] {
        let id = path.rsplit('/').next().unwrap();
        assert!(report.lines().any(|line| line.contains(id) && line.contains(words)), "{report}");
    }
}
