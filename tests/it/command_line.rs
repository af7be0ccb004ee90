//! The commands that work against a running server, and the demo.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use crate::{documents::project_file, network::tls_receiver, support::*, tokens::token_server};

const EVENT: &str = r#"{"type":"order.paid","data":{"w":12.0,"s":"é"}}"#;

fn command(server: &Server, line: &str) -> Command {
    let mut command = hooklog();
    command.args(line.split(' ')).current_dir(server.installation.scratch());
    command.envs([("HOOKLOG_URL", &server.url), ("HOOKLOG_TOKEN", &server.token)]);
    command
}

/// The exit code, and what it printed to standard output if that is 0, else to standard error.
fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    let printed = if output.status.success() { output.stdout } else { output.stderr };
    (output.status.code().unwrap(), String::from_utf8(printed).unwrap())
}

#[track_caller]
fn expect(server: &Server, line: &str, code: i32) -> String {
    let (actual, printed) = outcome(&mut command(server, line));
    assert_eq!(actual, code, "{line}: {printed}");
    printed
}

#[track_caller]
pub fn objects(server: &Server, line: &str) -> Value {
    expect(server, &format!("{line} --json"), 0).lines().map(|line| line.parse::<Value>().unwrap()).collect()
}

fn save(server: &Server, name: &str, content: impl AsRef<[u8]>) {
    std::fs::write(server.installation.scratch().join(name), content).unwrap();
}

#[test]
fn publish_reads_every_layout_and_encoding_alike() {
    let server = Server::with_acme(&[]);
    let pretty = "{\r\n  \"type\": \"order.paid\",\r\n  \"data\": {\"w\": 12.0, \"s\": \"é\"}\r\n}";
    let lines = format!("\u{feff}{EVENT}\r\n\r\n{EVENT}");
    let legacy = encoding_rs::WINDOWS_1252.encode(EVENT).0.to_vec();
    let files: [(Vec<u8>, &str, &str); 5] = [
        (pretty.into(), "", "1 event (1 stored)"),
        (format!("[{pretty},\n{EVENT}]\n").into(), "", "2 events (2 stored)"),
        (lines.clone().into(), " --batch-size 1", "2 events (2 stored)"),
        (lines.encode_utf16().flat_map(u16::to_le_bytes).collect(), "", "2 events (2 stored)"),
        (legacy, " --encoding windows-1252", "1 event (1 stored)"),
    ];
    for (content, flags, summary) in files {
        save(&server, "events", content);
        assert_eq!(expect(&server, &format!("publish --org acme events{flags}"), 0), format!("Published {summary}.\n"));
    }
    let printed = expect(&server, "events --org acme --json", 0);
    assert_eq!(printed.lines().filter(|line| line.ends_with(r#""data":{"w":12.0,"s":"é"}}"#)).count(), 8);
    assert!(expect(&server, "publish --org acme events", 1).contains("line 1: not valid UTF-8"));

    save(&server, "events", format!("{EVENT}\n\n{}", r#"{"type":"ct.entry","data":{}}"#));
    let skipped = json!({"result": "skipped", "id": null, "reason": "not_enabled", "line": 3});
    assert_eq!(
        objects(&server, "publish --org acme events"),
        json!([{"result": "stored", "id": 9, "line": 1}, skipped])
    );
}

#[test]
fn publish_takes_what_events_printed() {
    let server = Server::with_acme(&[]);
    server.add_org("copy", None);
    server.post("/v1/org/acme/eventTypes/hooklog.audit", json!({"enabled": true})).ok();
    let members = r#""entityId":9007199254740993,"cloudEvent":{"dataref":"/1"},"source":"shop","apiVersion":"2""#;
    server.post("/v1/org/acme/events", format!(r#"{{"type":"order.paid",{members},"data":{{"w":12.0}}}}"#)).ok();
    let printed = expect(&server, "events --org acme --json", 0);
    save(&server, "events", &printed);
    let summary = expect(&server, "publish --org copy events", 0);
    assert_eq!(summary, "Published 1 of 2 events (1 stored, 1 skipped as the server's own).\n");
    let copied = expect(&server, "events --org copy --json", 0);
    let content = |events: &str| events.rsplit_once("apiVersion").unwrap().1.to_owned();
    assert_eq!(content(&copied), content(&printed).replace("acme", "copy"));

    save(&server, "events", printed + &copied);
    assert!(expect(&server, "publish --org copy events", 1).contains("line 3: `org` differs from that of the events"));
    save(&server, "events", r#"{"id":"order-1","type":"order.paid","data":{}}"#);
    assert!(expect(&server, "publish --org copy events", 1).contains("unknown field `id`"));
}

#[test]
fn a_publish_error_names_its_line_and_what_was_published() {
    let server = Server::with_acme(&[]);
    for (bad, cause) in
        [(r#"{"type":"order.payd","data":{}}"#, "did you mean"), ("{'type':1}", "double quotes"), ("{}", "`type`")]
    {
        save(&server, "events", format!("{EVENT}\n\n{EVENT}\n{EVENT}\n{bad}\n{EVENT}\n"));
        let before = server.installation.rows("events");
        let whole = expect(&server, "publish --org acme events", 1);
        assert!(whole.contains("nothing was published: line 5: ") && whole.contains(cause), "{whole}");
        let partly = expect(&server, "publish --org acme events --batch-size 2", 1);
        assert!(
            partly.contains("published 2 events (2 stored), up to the one on line 3, and stopped: line 5: "),
            "{partly}"
        );
        assert_eq!(server.installation.rows("events"), before + 2);
    }
}

#[test]
fn a_pipe_is_published_as_it_flows_and_followed_across_a_restart() {
    let (_reserved, url) = closed_port();
    let installation = Installation::new();
    let address = url.trim_start_matches("http://").trim_end_matches("/hook");
    let mut server = installation.serve(&["--listen", address]);
    server.add_acme();
    server.publish_to("acme", json!({"type": "order.refunded"}));
    let mut follower =
        Terminal::start(&mut command(&server, "events --org acme --type order.paid --since 1h --follow"));
    assert!(follower.line().starts_with("ID"));
    let mut publisher = Terminal::start(command(&server, "publish --org acme -").stdin(Stdio::piped()));
    writeln!(publisher.child.stdin.as_ref().unwrap(), "{EVENT}").unwrap();
    assert!(follower.line().starts_with("2 "));
    drop(publisher.child.stdin.take());
    assert_eq!(publisher.line(), "Published 1 event (1 stored).");

    server.restart();
    server.publish_to("acme", json!({"data": {"text": "\u{9b}2J\u{202e}"}}));
    assert!(follower.line().ends_with(r#"{"text":"\u009b2J\u202e"}"#));
}

#[test]
fn listen_delivers_new_events_signed_and_waits_for_the_local_server() {
    let server = Server::with_acme(&[]);
    let (socket, url) = closed_port();
    server.publish();
    let mut standard = Terminal::start(&mut command(&server, &format!("listen --org acme --forward-to {url}")));
    let secret = standard.remark().rsplit(' ').next().unwrap().to_owned();
    let id = server.publish();
    assert!(standard.remark().contains("waits for your server"));
    let receiver = Receiver::on(open_port(socket), None);
    let request = &receiver.wait_for(1)[0];
    assert!(request.event_id() == id && request.is_signed_with(&secret));
    assert_eq!(request.json(), server.get(&format!("/v1/org/acme/events/{id}")).ok()["event"]);
    assert!(standard.line().contains("#2  order.paid  HTTP 200"));

    let failing = Receiver::always(500);
    let line =
        format!("listen --org acme --forward-to {} --profile github --secret s3cret --after 0 --json", failing.url);
    let mut github = Terminal::start(&mut command(&server, &line));
    assert_eq!([github.line(), github.line()].map(|line| line.contains(r#""responseStatus":500"#)), [true; 2]);
    let mac = <hmac::Hmac<sha2::Sha256> as hmac::KeyInit>::new_from_slice(b"s3cret").unwrap();
    let digest = hex::encode(hmac::Mac::finalize(hmac::Mac::chain_update(mac, "{}")).into_bytes());
    assert_eq!(failing.requests()[0].header("X-Hub-Signature-256"), format!("sha256={digest}"));
}

#[test]
fn daily_administration_works_from_the_command_line() {
    let server = Server::start(&[]);
    let receiver = Receiver::always(200);
    expect(&server, "types create order.paid --description Paid", 0);
    expect(&server, "orgs create acme --name \u{1b}[2J --domain example.com --domain Bücher.test --allow-suborgs", 0);
    let table = expect(&server, "orgs", 0);
    assert!(
        table.starts_with("ID    NAME")
            && table.contains(r"acme  \u001b[2J  active  -       -              example.com, xn--bcher-kva.test"),
        "{table}"
    );
    let changed = &objects(&server, "orgs update acme --domains=")[0];
    assert_eq!((&changed["domains"], &changed["name"]), (&json!([]), &json!("\u{1b}[2J")));
    expect(&server, "types enable order.paid --org acme", 0);
    assert!(
        objects(&server, "types --org acme")
            .as_array()
            .unwrap()
            .iter()
            .any(|known| known["description"] == "Paid" && known["enabled"] == true)
    );

    let key = objects(&server, "keys create --org acme --scope read,manage")[0].take();
    let as_acme = |line: &str| format!("{line} --token {}", text(&key["token"]));
    expect(&server, &as_acme("orgs create shop --parent acme"), 0);
    assert!(text(&objects(&server, &as_acme("orgs link shop"))[0]["url"]).contains("/console/link/"));
    let create = format!("hooks create --org acme --destination {} --profile stripe --set ordered=true", receiver.url);
    let hook = objects(&server, &as_acme(&create))[0].take();
    assert_eq!((&hook["profile"], &hook["ordered"]), (&json!("stripe"), &json!(true)));
    let on_hook = |action: &str| format!("hooks --org acme {action} {}", text(&hook["id"]));
    assert_eq!(objects(&server, &on_hook("secret"))[0]["secret"], hook["secret"]);
    assert_ne!(objects(&server, &on_hook("rotate"))[0]["secret"], hook["secret"]);
    expect(&server, &on_hook("test"), 0);
    assert!(expect(&server, &on_hook("test --invalid signature"), 1).contains("accepted"));
    server.publish();
    receiver.wait_for(3);
    expect(&server, &on_hook("replay --all --since 1h"), 0);
    assert_eq!(receiver.wait_for(4)[3].event_id(), 1);
    assert_eq!(objects(&server, &on_hook("disable"))[0]["status"], "disabled");
    assert_eq!(objects(&server, &on_hook("update --name Orders"))[0]["profile"], "stripe");
    expect(&server, &on_hook("delete"), 0);
    assert_eq!(objects(&server, "hooks --org acme"), json!([]));

    expect(&server, "hooks", 2);
    assert!(expect(&server, &create.replace("create", "update "), 1).contains("is empty"));
    expect(&server, &as_acme("keys"), 3);
    expect(&server, &format!("keys revoke {}", text(&key["id"])), 0);
    expect(&server, &as_acme("events --org acme"), 3);
    expect(&server, "orgs get ../keys", 4);
    expect(&server, &format!("orgs --url {}", closed_port().1), 5);
    assert!(expect(&server, "completions bash", 0).contains("--forward-to"));
}

#[test]
fn a_local_data_folders_token_is_used_for_a_local_server_only() {
    let installation = Installation::sqlite();
    let mut serve = hooklog();
    serve.args(["serve", "--listen", "127.0.0.1:0"]).current_dir(installation.scratch());
    let server = Server::spawn(installation, serve);
    let without_token = |line| outcome(command(&server, line).env_remove("HOOKLOG_TOKEN"));
    assert_eq!(without_token("orgs").0, 0);
    let (code, printed) = without_token("orgs --url http://elsewhere.localhost:1");
    assert!(code == 3 && printed.contains("no token"), "{printed}");
}

#[test]
fn the_catalogues_import_and_hold_their_examples() {
    let server = Server::start(&[]);
    let mut examples = Vec::new();
    for name in ["certificates", "charging", "billing"] {
        let catalogue = project_file(&format!("schema/{name}.json"));
        save(&server, "catalogue", &catalogue);
        for result in ["created", "unchanged"] {
            assert_eq!(objects(&server, "types import catalogue")[0]["result"], result);
        }
        examples.extend(catalogue.parse::<Value>().unwrap()["eventTypes"].as_array().unwrap().clone());
    }
    assert_eq!(examples.len(), 9);
    expect(&server, "orgs create acme --type *", 0);
    let publish = |name: &Value, data: &Value| server.post("/v1/org/acme/events", json!({"type": name, "data": data}));
    for known in &examples {
        assert_eq!(publish(&known["name"], &known["example"]).ok()["result"], "stored");
        assert_eq!(publish(&known["name"], &json!({})).status, 400);
    }
    let name = &examples[0]["name"];
    let mut order = examples[0]["example"].clone();
    order.as_object_mut().unwrap().remove("openproviderId");
    assert_eq!(publish(name, &order).status, 400);
    order["certificate"]["openproviderId"] = "730114".into();
    publish(name, &order).ok();
    order["certificate"]["status"] = "lost".into();
    publish(name, &order).refused(400, "schema_violation", "data.certificate.status");
}

#[test]
fn the_demo_delivers_verified_events_and_leaves_nothing_behind() {
    let installation = Installation::sqlite();
    let mut demo = installation.command(&["serve", "--demo"]);
    demo.env_remove("HOOKLOG_ALLOW_DESTINATIONS").env("TMPDIR", installation.scratch());
    let mut server = Server::spawn(installation.clone(), demo);
    let path = server.greeting.trim().strip_prefix("The demo's sign-in link is in ").unwrap();
    let guide = std::fs::read_to_string(path).unwrap();
    assert!(!server.log().contains(ADMIN_TOKEN) && !server.log().contains("/link/"));
    let link = guide.split_whitespace().find_map(|word| word.strip_prefix(&server.url).filter(|path| !path.is_empty()));
    assert!(server.post(link.unwrap(), "").header("set-cookie").starts_with("hooklog_session="));
    for org in ["acme", "voltline", "ledgerly"] {
        let hook = server.get(&format!("/v1/org/{org}/eventHooks")).ok()["eventHooks"][0]["id"].take();
        let ping = |invalid| {
            server.post(&format!("/v1/org/{org}/eventHooks/{}/test", text(&hook)), json!({"invalid": invalid})).ok()
        };
        wait_until("a ping to pass", || ping("none")["success"] == true);
        assert_eq!(ping("signature")["response"]["status"], 401);
    }
    wait_until("the first events", || server.metric(r#"published_events_total{outcome="stored"}"#) >= 5.0);
    wait_until("a delivery", || server.metric(r#"delivery_attempts_total{outcome="succeeded"}"#) > 0.0);
    server.stop();
    assert_eq!(installation.scratch().read_dir().unwrap().count(), 0);
}

#[test]
fn hooks_sets_order_and_batches_and_takes_leases() {
    let server = Server::with_acme(&[]);
    let flags = "--order-by entityId --latest-only --batch 50 --batch-wait 500ms --set status=disabled";
    let hook =
        objects(&server, &format!("hooks create --org acme --destination http://127.0.0.1:1/ {flags}"))[0].take();
    assert_eq!(
        json!([hook["orderBy"], hook["latestOnly"], hook["batch"]]),
        json!(["entityId", true, {"maxEvents": 50, "maxWaitSeconds": 0.5}])
    );
    let on_hook = |action: &str, rest: &str| format!("hooks --org acme {action} {} {rest}", text(&hook["id"]));
    server.publish_many(3);
    assert_eq!(each(&objects(&server, &on_hook("lease", "--limit 2 --for 5m --wait 30s")), "id"), json!([1, 2]));
    expect(&server, &on_hook("ack", "1 3"), 0);
    assert_eq!(each(&objects(&server, &on_hook("lease", "--renew 1,2")), "id"), json!([2]));
    assert_eq!(expect(&server, &on_hook("lease", "--limit 5"), 0), "");
    assert!(expect(&server, &on_hook("update", "--batch 0"), 1).contains("batch.maxEvents"));
}

#[test]
fn hooks_and_listen_reach_templates_tokens_and_certificates() {
    let server = Server::with_acme(&[]);
    let authority = Authority::new(&[]);
    let receiver = tls_receiver(authority.server_for(&["127.0.0.1"]));
    let tokens = token_server(json!({}));
    let client = authority.issue("a", 2100);
    save(&server, "ca.pem", authority.0.pem());
    save(&server, "client.pem", [text(&client["certificate"]), text(&client["key"])].concat());
    save(&server, "body.json", "\u{feff}{\r\n  \"kind\": \"{{ event.type }}\"\r\n}\r\n");
    let flags = format!(
        "--template-file body.json --method put --success-on 2xx,302 --ca-certificate ca.pem --client-certificate client.pem \
         --oauth2-token-url {} --oauth2-client-id a --oauth2-client-secret b",
        tokens.url
    );
    objects(&server, "types create orders/paid");
    objects(&server, "orgs create a|b+c --type orders/*");
    let hook = objects(&server, &format!("hooks create --org a|b+c --destination {} {flags}", receiver.url))[0].take();
    assert_eq!((&hook["successOn"], &hook["clientCertificate"]["key"]), (&json!(["2xx", 302]), &json!("***")));
    let preview = objects(
        &server,
        &format!(
            "hooks preview {} --org a|b+c --type test --template x{{{{data.n}}}} --data {{\"n\":1}}",
            text(&hook["id"])
        ),
    );
    assert_eq!(preview[0]["request"]["body"], r#""x1""#);

    let mut listener =
        Terminal::start(&mut command(&server, &format!("listen --org a|b+c --forward-to {} {flags}", receiver.url)));
    assert!(listener.remark().starts_with("Ready"));
    server.publish_to("a%7Cb%2Bc", json!({"type": "orders/paid"}));
    for request in receiver.wait_for(2) {
        assert_eq!((request.method.as_str(), request.body.as_str()), ("PUT", r#"{"kind":"orders/paid"}"#));
        assert!(request.header("Authorization").starts_with("Bearer token-"));
    }
    let queue =
        "hooks create --org acme --destination http://127.0.0.1:1/1/q --aws-access-key-id a --aws-secret-access-key b";
    assert_eq!(objects(&server, queue)[0]["hookType"], "sqs");
}

#[test]
fn the_command_line_says_what_became_of_an_event() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(500);
    let hook = server.hook(&receiver.url, json!({"eventTypes": ["order.refunded"]}));
    let replay = || {
        String::from_utf8(command(&server, &format!("hooks replay --org acme {}", hook.id)).output().unwrap().stderr)
            .unwrap()
    };
    save(&server, "events.jsonl", format!("{EVENT}\n{}", EVENT.replace("order.paid", "ct.entry")));
    let summary = expect(&server, "publish events.jsonl --org acme", 0);
    assert_eq!(summary, "Published 1 of 2 events (1 stored, 1 skipped as not enabled).\n");
    assert_eq!(each(&objects(&server, "events --org acme -q É"), "id"), json!([1]));
    assert!(expect(&server, "explain --org acme 1", 0).contains("The event's type is `order.paid`"));
    expect(&server, "explain --org acme 2", 4);
    assert_eq!(replay(), "Nothing matches, so nothing is sent.\n");

    let sent = objects(&server, &format!("hooks send --org acme {} 1", hook.id));
    server.wait_for_delivery(&hook, 1, "failed", 1);
    assert_eq!(each(&objects(&server, "deliveries --org acme --status failed"), "id"), each(&sent, "deliveryId"));
    assert_eq!(objects(&server, "deliveries --org acme --status succeeded"), json!([]));
    let shown = expect(&server, &format!("deliveries get --org acme {}", text(&sent[0]["deliveryId"])), 0);
    assert!(shown.lines().last().unwrap().contains("manual") && shown.contains("HTTP 500"), "{shown}");
    assert_eq!(replay(), "The replay of 1 event has started.\n");
    wait_until("the rejection", || expect(&server, "rejections --org acme", 0).contains("not_enabled"));
    assert_eq!(objects(&server, "orgs update acme --auto-enable order.*")[0]["autoEnable"], json!(["order.*"]));
}

#[test]
fn numbers_in_flags_keep_their_digits() {
    let server = Server::with_acme(&[]);
    let hook = server.hook("http://127.0.0.1:1/", json!({}));
    let digits = "0.1234567890123456789012";
    let flags = format!(r#"--set filter={{"/data/n":[{digits}]}} --template {{"a":{digits},"b":"{{{{data.n}}}}"}}"#);
    expect(&server, &format!("hooks update --org acme {} {flags}", hook.id), 0);
    assert_eq!(server.get(&hook.path).text.matches(digits).count(), 2);
    for line in [format!("get {}", hook.id), format!("disable {} --json", hook.id), "list --json".into()] {
        assert_eq!(expect(&server, &format!("hooks --org acme {line}"), 0).matches(digits).count(), 2, "{line}");
    }
    let preview = format!(r#"hooks preview --org acme {} --type order.paid --data {{"n":{digits}}}"#, hook.id);
    assert_eq!(objects(&server, &preview)[0]["request"]["body"], format!(r#"{{"a":{digits},"b":{digits}}}"#));
}
