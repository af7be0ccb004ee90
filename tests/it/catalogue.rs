//! The catalogue as code: `PUT /v1/eventTypes`, `types import`, and the exported OpenAPI file.

use crate::support::*;

fn put(server: &Server, body: &Value) -> Reply {
    server.send("PUT", "/v1/eventTypes", &[], body.to_string().as_bytes())
}

fn registered(server: &Server) -> String {
    server.get("/v1/eventTypes?limit=1000").text
}

fn changes(reply: &Reply) -> Vec<String> {
    let line = |one: &Value| format!("{} {}", text(&one["name"]), text(&one["change"]));
    reply.ok()["changes"].as_array().unwrap().iter().map(line).collect()
}

fn in_cents() -> Value {
    json!({"name": "invoice.paid", "apiVersion": "1.0.0", "schema": {"required": ["cents"]}, "example": {"cents": 1250}})
}

fn with_money() -> Value {
    let older = json!({
        "apiVersion": "1.0.0", "schema": {"required": ["cents"]},
        "set": {"/cents": "{{ (data.total.amount * 100) | int }}"}, "remove": ["/total"],
    });
    json!({
        "name": "invoice.paid", "apiVersion": "2027-01-01", "schema": {"required": ["total"]},
        "example": {"total": {"amount": 12.5}}, "versions": [older],
    })
}

/// The exit code, standard output and standard error.
fn import(server: &Server, name: &str, content: &str, flags: &[&str]) -> (i32, String, String) {
    let file = server.installation.scratch().join(name);
    std::fs::write(&file, content).unwrap();
    let mut command = hooklog();
    command.args(["types", "import"]).arg(file).args(flags);
    let output = command.envs([("HOOKLOG_URL", &server.url), ("HOOKLOG_TOKEN", &server.token)]).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn a_put_creates_updates_and_prunes_and_a_dry_run_only_says_so() {
    let server = Server::start(&[]);
    server.post("/v1/orgs", json!({"id": "acme", "autoEnable": ["*"]})).ok();
    let first = json!({"eventTypes": [{"name": "a", "description": "A."}, {"name": "b"}, {"name": "c"}]});
    assert_eq!(changes(&put(&server, &first)), ["a created", "b created", "c created"]);
    assert_eq!(server.post("/v1/org/acme/events", json!({"type": "c", "data": {}})).ok()["result"], "stored");

    let before = registered(&server);
    let read_back = json!({"eventTypes": before.parse::<Value>().unwrap()["eventTypes"], "prune": true});
    assert_eq!(changes(&put(&server, &read_back)), ["a unchanged", "b unchanged", "c unchanged"]);
    let second = json!({"eventTypes": [{"name": "a"}, {"name": "b"}, {"name": "d"}], "prune": true});
    for is_dry_run in [true, false] {
        put(&server, &merged(second.clone(), json!({"dryRun": is_dry_run}))).refused(409, "breaking_change", "prune");
    }
    for is_dry_run in [true, false] {
        assert_eq!(registered(&server), before);
        let allowed = merged(second.clone(), json!({"dryRun": is_dry_run, "allowBreaking": true}));
        assert_eq!(changes(&put(&server, &allowed)), ["a updated", "b unchanged", "d created", "c deleted"]);
    }
    assert_eq!(server.get("/v1/eventTypes/a").ok()["eventType"], json!({"name": "a", "builtIn": false}));
    assert_eq!(server.get("/v1/eventTypes/c").status, 404);
    assert!(changes(&put(&server, &json!({"eventTypes": []}))).is_empty());
    server.get("/v1/eventTypes/d").ok();
}

#[test]
fn a_mistake_gets_a_400_that_names_its_place_and_changes_nothing() {
    let server = Server::start(&[]);
    put(&server, &json!({"eventTypes": [in_cents()]})).ok();
    let before = registered(&server);
    let in_version = |change: Value| json!({"versions": [merged(with_money()["versions"][0].clone(), change)]});
    for (change, code, place) in [
        (in_version(json!({"set": {"cents": 1}})), "invalid_value", r#"versions[0].set["cents"]"#),
        (in_version(json!({"set": {"/cents": "{{ data.total"}})), "invalid_value", r#"versions[0].set["/cents"]"#),
        (in_version(json!({"remove": ["total"]})), "invalid_value", "versions[0].remove[0]"),
        (in_version(json!({"apiVersion": "2028-01-01"})), "invalid_value", "versions[0].apiVersion"),
        (in_version(json!({"sett": {}})), "unknown_field", "versions[0].sett"),
        (json!({"apiVersion": "next year"}), "invalid_value", "apiVersion"),
        (json!({"schema": {"type": "money"}}), "invalid_value", "schema"),
        (json!({"name": "new"}), "invalid_value", "name"),
        (json!({"name": "test"}), "reserved_event_type", "name"),
    ] {
        let body = json!({"eventTypes": [{"name": "new"}, merged(with_money(), change)], "allowBreaking": true});
        put(&server, &body).refused(400, code, &format!("eventTypes[1].{place}"));
        assert_eq!(registered(&server), before);
    }
    put(&server, &json!({"prune": true})).refused(400, "missing_field", "eventTypes");
}

#[test]
fn a_rename_passes_only_with_a_version_which_stays_while_it_has_readers() {
    let server = Server::start(&[]);
    server.post("/v1/orgs", json!({"id": "acme"})).ok();
    let run = |event_type: &Value, flags: &[&str]| {
        import(&server, "types.json", &json!([{"name": "other"}, event_type]).to_string(), flags)
    };
    put(&server, &json!({"eventTypes": [in_cents()]})).ok();
    let before = registered(&server);
    let renamed = merged(with_money(), json!({"versions": []}));
    for flags in [&[][..], &["--dry-run"]] {
        let (code, table, remarks) = run(&renamed, flags);
        let expected = "NAME          RESULT   BREAKING\n\
                        other         created  -\n\
                        invoice.paid  updated  `data.cents` is removed\n\
                        invoice.paid  updated  `data.total` is new, and required\n";
        assert_eq!((code, table.as_str()), (6, expected), "{remarks}");
    }
    let (code, _, remarks) = run(&merged(in_cents(), json!({"schema": {"type": "money"}})), &[]);
    assert!(code == 1 && remarks.starts_with("error: nothing was imported: invoice.paid: schema: "), "{remarks}");
    let (code, table, _) = run(&merged(in_cents(), json!({"schema": {"required": ["cents"], "oneOf": [{}]}})), &[]);
    assert!(code == 6 && table.contains("`oneOf` (hooklog cannot tell"), "{table}");
    assert_eq!(run(&with_money(), &["--dry-run"]).0, 0);
    assert_eq!(registered(&server), before);

    let (code, rows, _) = run(&with_money(), &["--json"]);
    assert_eq!((code, rows.lines().last()), (0, Some(r#"{"name":"invoice.paid","result":"updated","breaking":[]}"#)));
    let (code, table, _) = run(&renamed, &[]);
    assert!(
        code == 6 && table.contains("(orgs: 1, hooks: 0) would get version 2027-01-01 in place of 1.0.0"),
        "{table}"
    );
    assert_eq!(run(&renamed, &["--allow-breaking"]).0, 0);
    assert!(!registered(&server).contains("cents"));
}

#[test]
fn yaml_keeps_versions_words_and_numbers_as_they_were_written() {
    let server = Server::start(&[]);
    let yaml = "\u{feff}# Ours\r
eventTypes:\r
  - {name: a, apiVersion: 2027-01-01, description: no}\r
  - name: b\r
    apiVersion: 1.10\r
    example: {country: no, price: 19.90, id: 12345678901234567890123, due: 2027-01-01}\r
    versions: [{apiVersion: 1.9, remove: [/due]}]\r
";
    assert_eq!(import(&server, "types.yaml", yaml, &[]).0, 0);
    let stored = registered(&server);
    for kept in [
        r#""description":"no","apiVersion":"2027-01-01""#,
        r#""apiVersion":"1.10","example":{"country":"no","price":19.90,"id":12345678901234567890123,"due":"2027-01-01"}"#,
        r#""apiVersion":"1.9""#,
    ] {
        assert!(stored.contains(kept), "{kept} in {stored}");
    }
    let (code, _, remarks) = import(&server, "again", &stored, &[]);
    assert!(code == 0 && remarks.contains("0 updated, 0 deleted, 2 unchanged"), "{remarks}");
    let (code, _, remarks) = import(&server, "zip", "name: c\nexample:\n  zip: 01234", &[]);
    assert!(code == 1 && remarks.contains("line 3: 01234 may be text or a number"), "{remarks}");
}

#[test]
fn an_openapi_3_0_file_gives_types_that_check_as_it_says() {
    let server = Server::start(&[]);
    server.post("/v1/orgs", json!({"id": "acme", "autoEnable": ["*"]})).ok();
    let yaml = "
openapi: 3.0.3
paths: {/unused: {get: {example: 007}}}
x-webhooks:
  order.paid:
    post: {summary: Paid., requestBody: {$ref: '#/components/requestBodies/Order'}}
components:
  requestBodies:
    Order: {content: {application/json: {schema: {$ref: '#/components/schemas/Order'}, examples: {one: {value: {total: 1.50}}}}}}
  schemas:
    Unused: {type: string}
    Order:
      required: [total]
      properties:
        total: {type: number, minimum: 0, exclusiveMinimum: true}
        parent: {nullable: true, allOf: [{$ref: '#/components/schemas/Order'}]}
        note: {type: string, nullable: true}
";
    let (code, _, remarks) = import(&server, "api.yml", yaml, &[]);
    assert_eq!((code, remarks.as_str()), (0, "Imported: 1 created, 0 updated, 0 deleted, 0 unchanged.\n"));
    let stored = server.get("/v1/eventTypes/order.paid").text;
    assert!(stored.contains(r#""example":{"total":1.50}"#) && stored.contains("Paid.") && !stored.contains("Unused"));
    let publish = |data: Value| server.post("/v1/org/acme/events", json!({"type": "order.paid", "data": data}));
    publish(json!({"total": 1, "note": null, "parent": {"total": 2, "parent": null}})).ok();
    publish(json!({"total": 0})).refused(400, "schema_violation", "data.total");
    assert_eq!(publish(json!({"total": 1, "parent": {}})).status, 400);

    let exported = server.get("/v1/catalog/openapi.json");
    let total = &exported.ok()["components"]["schemas"]["Order"]["properties"]["total"];
    assert_eq!(*total, json!({"type": "number", "exclusiveMinimum": 0}));
    for (content, cause) in [
        (exported.text.clone(), "hooklog wrote this file for code generators"),
        (yaml.replace("x-webhooks", "callbacks"), "it has no `webhooks`"),
        (yaml.replace("'#/components/requestBodies/Order'", "order.yaml"), "bundle the files"),
        (
            yaml.replace("[{$ref: '#/components/schemas/Order'}]", "[{$ref: '#/components/schemas/Gone'}]"),
            "has no \"Gone\"",
        ),
    ] {
        let (code, _, remarks) = import(&server, "api", &content, &["--prune", "--allow-breaking"]);
        assert!(code == 1 && remarks.contains(cause), "{remarks}");
    }
}

#[test]
fn first_versions_that_give_readers_an_older_shape_than_they_had_are_breaking() {
    let server = Server::with_acme(&[]);
    let with_older = |older: Value| {
        put(&server, &json!({"eventTypes": [{"name": "order.paid", "apiVersion": "2.0.0", "versions": older}]}))
    };
    let reply = with_older(json!([{"apiVersion": "1.0.0"}, {"apiVersion": "0.9", "remove": ["/total"]}]));
    let message = reply.refused(409, "breaking_change", "eventTypes[0]");
    assert!(message.contains("would get version 0.9 in place of 1.0.0"), "{message}");
    with_older(json!([{"apiVersion": "1.0.0"}])).ok();
}

#[test]
fn an_org_with_an_audit_log_hears_of_each_type_that_an_import_gives_it_or_takes() {
    let server = Server::start(&[]);
    server.post("/v1/orgs", json!({"id": "acme", "autoEnable": ["a.*"], "eventTypes": ["hooklog.audit"]})).ok();
    server.post("/v1/orgs", json!({"id": "globex", "autoEnable": ["b.*"]})).ok();
    put(&server, &json!({"eventTypes": [{"name": "a.one"}, {"name": "b.one"}, {"name": "a.two"}]})).ok();
    let publish = |org: &str| server.post(&format!("/v1/org/{org}/events"), json!({"type": "b.one", "data": {}})).ok();
    assert_eq!([&publish("acme")["result"], &publish("globex")["result"]], ["skipped", "stored"]);
    put(&server, &json!({"eventTypes": [{"name": "a.one"}], "prune": true, "allowBreaking": true})).ok();

    let events = server.get("/v1/org/acme/events").ok()["events"].take();
    let line = |event: &Value| format!("{} {}", text(&event["data"]["target"]), text(&event["data"]["action"]));
    let mut heard: Vec<String> = events.as_array().unwrap().iter().map(line).collect();
    heard.retain(|line| line.starts_with("a.") || line.starts_with("b."));
    heard.sort();
    assert_eq!(heard, ["a.one event_type.enabled", "a.two event_type.disabled", "a.two event_type.enabled"]);
}

#[test]
fn hundreds_of_types_go_in_one_request() {
    let server = Server::start(&[]);
    let member = |number: usize| (format!("m{number}"), json!({"type": "string", "description": "x".repeat(400)}));
    let schema = json!({"properties": (0..10).map(member).collect::<Value>()});
    let types: Value = (0..300).map(|number| json!({"name": format!("t{number}"), "schema": schema})).collect();
    assert_eq!(changes(&put(&server, &json!({"eventTypes": types}))).len(), 300);
    assert_eq!(server.get("/v1/catalog/openapi.json").ok()["webhooks"].as_object().unwrap().len(), 300);
}

#[test]
fn the_page_and_the_file_show_a_chosen_version_and_nothing_that_a_flag_hides() {
    assert_eq!(Server::start(&[]).get("/catalog/openapi.json").status, 404);
    let server = Server::start(&["--public-catalog", "--svix-api"]);
    let anybody = server.with_token("");
    server.post("/v1/orgs", json!({"id": "acme"})).ok();
    assert_eq!(anybody.get("/catalog/openapi.json").ok()["webhooks"], json!({}));
    let flagged = json!({"name": "beta.one", "description": "", "featureFlag": "b"});
    assert_eq!(server.post("/api/v1/event-type", flagged).status, 201);
    let beta = json!({"name": "beta.one", "apiVersion": "2028-beta", "versions": [{"apiVersion": "1.0.0"}]});
    put(&server, &json!({"eventTypes": [with_money(), beta]})).ok();

    let customer = server.key(Some("acme"), &["read"]);
    for (api, path, member, sees_beta) in [
        (&anybody, "/catalog/openapi.json", "total", false),
        (&anybody, "/catalog/openapi.json?apiVersion=1.0.0", "cents", false),
        (&customer, "/v1/catalog/openapi.json", "cents", false),
        (&customer, "/v1/catalog/openapi.json?apiVersion=2027-01-01", "total", false),
        (&server, "/v1/catalog/openapi.json", "total", true),
    ] {
        let file = api.get(path);
        assert_eq!(file.ok()["components"]["schemas"]["InvoicePaidData"]["required"], json!([member]), "{path}");
        assert_eq!(file.text.contains("beta"), sees_beta, "{path}");
    }
    let message = anybody.get("/catalog/openapi.json?apiVersion=3").refused(400, "invalid_value", "apiVersion");
    assert!(message.ends_with("use one of 2027-01-01, 1.0.0"), "{message}");

    let newest = anybody.get("/catalog").text;
    for shown in ["?apiVersion=1.0.0", "Changed since 1.0.0", "<code>data.cents</code> is removed", "12.5"] {
        assert!(newest.contains(shown), "{shown}");
    }
    let oldest = anybody.get("/catalog?apiVersion=1.0.0").text;
    assert!(oldest.contains("1250") && !oldest.contains("Changed since") && !oldest.contains("amount"));
    assert!(!newest.contains("beta") && !newest.contains("{{"));
    assert_eq!(anybody.get("/catalog?apiVersion=2028-beta").status, 400);
}
