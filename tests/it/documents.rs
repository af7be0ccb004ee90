//! The README, the OpenAPI file and the schemas, held against the running product.

use std::{path::Path, process::Command};

use crate::support::*;

pub fn project_file(name: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

#[test]
fn the_openapi_file_is_what_the_code_generates() {
    let server = Server::start(&[]);
    let served = server.get("/openapi.json");
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/openapi/openapi.json"), &served.text).unwrap();
    }
    assert!(
        served.text == project_file("openapi/openapi.json"),
        "it has drifted; run UPDATE_OPENAPI=1 cargo test openapi"
    );

    let document = served.ok();
    let docs = server.get("/docs").text;
    for reference in served.text.split(r##""$ref": "#"##).skip(1).map(|rest| rest.split('"').next().unwrap()) {
        assert!(document.pointer(reference).is_some(), "{reference}");
    }
    assert!(document["paths"].as_object().unwrap().keys().all(|path| docs.contains(path)));
    assert!(!docs.contains("<script") && !docs.contains("=\"http") && !docs.contains("=\"//"));
}

#[test]
fn real_events_fit_the_event_schema() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(410);
    server.post("/v1/orgs/acme", json!({"eventTypes": ["*"]})).ok();
    let hook = server.hook(&receiver.url, json!({}));
    for entity in [json!(7), json!("seven"), Value::Null] {
        server.publish_to("acme", json!({"entityId": entity}));
    }
    server.wait_for_hook(&hook, |hook| hook["status"] == "failed");
    server.act(&hook, "test", json!({})).ok();

    // Closed here, so that a member which the schema lacks is noticed.
    let schema = merged(
        serde_json::from_str(&project_file("schema/event.json")).unwrap(),
        json!({"additionalProperties": false}),
    );
    let schema = jsonschema::options().should_validate_formats(true).build(&schema).unwrap();
    let mut events = server.get("/v1/org/acme/events").ok()["events"].as_array().unwrap().clone();
    assert_eq!(events.len(), 4);
    events.extend(receiver.requests().iter().map(Request::json));
    for event in events {
        schema.validate(&event).unwrap();
        assert!(!schema.is_valid(&merged(event, json!({"data": []}))));
    }
}

/// Runs the README's commands as they stand. Only the ports differ, and `cargo run` is the binary under test.
#[test]
#[cfg(unix)]
#[ignore = "needs curl: .ci/run installs it"]
fn the_readmes_walk_through_works_as_written() {
    let readme = project_file("README.md");
    let section = readme.split("\n## ").find(|section| section.starts_with("Walk-through")).unwrap();
    let blocks: Vec<&str> = section.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    let [terminals, commands] = blocks[..] else { panic!("expected two blocks: {blocks:?}") };
    let installation = Installation::sqlite();
    let shell = |script: &str| {
        let mut shell = Command::new("sh");
        let cargo =
            format!("cargo() {{ shift 3; exec {} \"$@\" --listen 127.0.0.1:0; }}", env!("CARGO_BIN_EXE_hooklog"));
        shell.args(["-ec", &format!("{cargo}\n{script}")]).current_dir(installation.scratch()).env("no_proxy", "*");
        shell
    };
    let [serve, receive] = terminals.lines().collect::<Vec<_>>()[..] else { panic!("expected two terminals") };
    let server = Server::spawn(installation.clone(), shell(serve));
    let mut receiver = Terminal::start(&mut shell(receive));
    let mut printed = std::iter::repeat_with(|| receiver.line());
    let receiver_address = printed.next().unwrap().replace("receiving on http://", "");

    let script = commands.replace("127.0.0.1:8080", server.address()).replace("127.0.0.1:9000", &receiver_address);
    let output = shell(&script).output().unwrap();
    let answers = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && !answers.contains("errors") && !answers.contains("warnings"), "{output:?}");
    assert!(printed.any(|line| line.starts_with("webhook-signature: v1,")));
    let pushed = printed.find(|line| line.starts_with('{')).unwrap();
    assert!(answers.contains(&format!(r#"{{"events":[{pushed}]"#)), "{answers}");
}

#[test]
#[cfg(unix)]
#[ignore = "slow: scripts/slow-tests runs it, with curl"]
fn each_route_in_the_reference_has_a_curl_example_that_works() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let hook = server.hook(&receiver.url, json!({}));
    let delivery = server.wait_for_delivery(&hook, server.publish(), "succeeded", 1);
    let key = server.post("/v1/keys", json!({"scopes": ["read"]})).ok();
    let page = server.get("/docs").text.replace("&quot;", "\"").replace("https://example.com/", &receiver.url);
    let blocks = page.split(r#"<pre class="example" tabindex="0">"#).skip(1);
    let mut examples: Vec<&str> = blocks.map(|rest| rest.split("</pre>").next().unwrap()).collect();
    assert_eq!(examples.len(), project_file("openapi/openapi.json").matches("operationId").count());

    examples.sort_by_key(|example| (example.contains("DELETE"), example.contains(r#"DELETE "$HOOKLOG_URL/v1/orgs"#)));
    for example in examples {
        let limit = if example.contains("/stream") { "--max-time 1" } else { "" };
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("{example} {limit} --silent --write-out '%{{http_code}}'")]).env("no_proxy", "*");
        shell.envs([("HOOKLOG_URL", server.url.as_str()), ("HOOKLOG_TOKEN", &server.token), ("HOOK_ID", &hook.id)]);
        shell.envs([("DELIVERY_ID", text(&delivery["id"])), ("KEY_ID", text(&key["key"]["id"]))]);
        let output = String::from_utf8(shell.output().unwrap().stdout).unwrap();
        assert!(output.ends_with("200") || output.ends_with("204"), "{example}: {output}");
    }
}

#[test]
fn the_reference_names_each_variable_and_knows_the_consoles_words() {
    let server = Server::start(&[]);
    let page = server.get("/docs").text;
    for route in page.split("<details").skip(1) {
        let variables = route
            .split('$')
            .skip(1)
            .filter_map(|rest| rest.split(|c: char| !c.is_ascii_uppercase() && c != '_').next());
        for name in variables.filter(|name| name.contains('_')) {
            assert!(
                page.contains(&format!(" {name}=")) || route.contains(&format!("Set <code>{name}</code>")),
                "{name}"
            );
        }
    }
    for (words, operation) in
        [("webhook", "create_hook"), ("delete+Webhooks", "delete_hook"), ("account", "create_org")]
    {
        assert!(server.get(&format!("/docs?q={words}")).text.contains(&format!(r#"id="{operation}""#)), "{words}");
    }
}

/// The help of a command, and of all that are under it.
fn all_help(command: &[&str]) -> String {
    let help = String::from_utf8(hooklog().args(command).arg("--help").output().unwrap().stdout).unwrap();
    let listed =
        help.split_once("Commands:\n").map_or("", |(_, rest)| rest).lines().take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let below: String =
        names.filter(|name| !["", "help"].contains(name)).map(|name| all_help(&[command, &[name]].concat())).collect();
    help + &below
}

#[test]
fn developers_read_org_and_the_console_says_account() {
    let server = Server::with_acme(&[]);
    let help = all_help(&[]);
    assert!(help.contains("hooklog orgs create"));
    let key = server.key(Some("acme"), &["read"]);
    server.post("/v1/orgs/acme", json!({"status": "suspended"})).ok();
    server.hook("http://127.0.0.1:1/", json!({}));
    let event = format!("/org/acme/events/{}", server.publish());
    let answers = [
        key.get("/v1/org/acme/events"),
        server.get("/v1/orgs/none"),
        server.get(&format!("/v1{event}/hooks")),
        server.get("/v1/eventTypes"),
        server.get("/openapi.json"),
    ];
    for text in answers.iter().map(|answer| &answer.text).chain([&help]) {
        assert_eq!(text.lines().find(|line| line.to_lowercase().contains("account")), None);
    }
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    assert!(admin.get(&event).text.contains("The account is suspended"));
    assert!(admin.get("/types").text.contains("The account, or one of its keys"));
    assert!(admin.get("/org/none/hooks").text.contains("There is no such account."));
}
