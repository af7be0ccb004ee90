//! Schemas that are costly to check, and schemas with mistakes. `tests/outside` has those of Pydantic and Zod.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::{
    outbox::{insert, wait_for_events},
    support::*,
};

const TYPE: &str = "/v1/eventTypes/order.paid";
const OPERATORS: [&str; 3] = ["and", "or", "not"];

fn publish(server: &Server, data: &Value) -> Reply {
    server.post("/v1/org/acme/events", json!({"type": "order.paid", "data": data}))
}

fn first_error(reply: &Reply) -> Value {
    assert_eq!(reply.status, 400, "{}", reply.text);
    reply.text.parse::<Value>().unwrap()["errors"][0].take()
}

/// An allocation beyond the cap ends the server, and so the test.
fn with_capped_memory(flags: &[&str]) -> Server {
    let server = Server::with_acme(flags);
    #[cfg(target_os = "linux")]
    rlimit::prlimit(server.pid() as i32, rlimit::Resource::DATA, Some((512 << 20, 512 << 20)), None).unwrap();
    server
}

/// One of many ways to describe a tree of `{"op": …, "args": […]}`, whose leaves are `{"value": 1}`.
fn tree_schema(random: &mut StdRng) -> Value {
    let node = [json!({"$ref": "#"}), json!({"$dynamicRef": "#node"})].choose(random).unwrap().clone();
    let child = match random.random_range(0..4) {
        0 => node,
        1 => json!({"allOf": [node, node]}),
        2 => json!({"if": node, "then": node, "else": false}),
        _ => json!({"allOf": [node], "nullable": true}),
    };
    let tag = *["const", "pattern"].choose(random).unwrap();
    let mut branches: Vec<Value> = OPERATORS
        .map(|op| json!({"required": ["op", "args"], "properties": {"args": {"items": child}, "op": {tag: op}}}))
        .into();
    branches.push(json!({"required": ["value"], "properties": {"value": {"type": "integer"}}}));
    let mut schema = json!({"$dynamicAnchor": "node", "type": "object"});
    match random.random_range(0..4) {
        0 => schema["unevaluatedProperties"] = false.into(),
        1 => branches.iter_mut().for_each(|branch| branch["additionalProperties"] = false.into()),
        // This cycle makes no progress through the data, and keeps the library from storing results.
        2 => schema["allOf"] = json!([{"$ref": "#"}]),
        _ => {}
    }
    schema[["oneOf", "anyOf"].choose(random).unwrap()] = branches.into();
    schema
}

/// Its deepest leaf holds `value`.
fn tree(random: &mut StdRng, depth: usize, value: Value) -> Value {
    (0..depth).fold(json!({"value": value}), |inner, _| {
        let mut args = vec![json!({"value": 1}); random.random_range(0..3)];
        args.insert(random.random_range(0..=args.len()), inner);
        json!({"args": args, "op": OPERATORS.choose(random)})
    })
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_recursive_schema_gives_the_right_answer_or_names_a_limit() {
    let server = with_capped_memory(&[]);
    let mut decided = 0;
    for seed in 0..40 {
        let mut random = StdRng::seed_from_u64(seed);
        server.post(TYPE, json!({"schema": tree_schema(&mut random)})).ok();
        let depth = random.random_range(1..=48);
        for (value, is_valid) in [(json!(7), true), (json!("seven"), false)] {
            let reply = publish(&server, &tree(&mut random, depth, value));
            if reply.status == 400 && first_error(&reply)["code"] == "limit_exceeded" {
                assert!(depth > 3 && reply.text.contains("the limit of"), "seed {seed}: {}", reply.text);
                continue;
            }
            assert_eq!(reply.status == 200, is_valid, "seed {seed}: {}", reply.text);
            assert!(is_valid || first_error(&reply)["code"] == "schema_violation", "seed {seed}: {}", reply.text);
            decided += 1;
        }
    }
    assert!(decided >= 50, "only {decided} of 80 events were decided");
}

/// The schema, and an event of it whose one wrong leaf makes every alternative fail at every level.
fn logic_with_a_wrong_leaf() -> (Value, Value) {
    let operator = |op| json!({"required": ["op"], "properties": {"op": {"const": op}, "of": {"$ref": "#"}}});
    let leaf = json!({"required": ["is"], "properties": {"is": {"type": "boolean"}}});
    let schema = json!({"oneOf": [operator("and"), operator("or"), operator("not"), leaf]});
    (schema, (0..13).fold(json!({"is": 1}), |inner, _| json!({"op": "and", "of": inner})))
}

#[test]
fn data_with_countless_faults_is_refused_with_the_place_of_one() {
    let server = with_capped_memory(&[]);
    let (schema, data) = logic_with_a_wrong_leaf();
    server.post(TYPE, json!({"schema": schema})).ok();
    publish(&server, &data).refused(400, "schema_violation", &format!("data{}.is", ".of".repeat(13)));

    let items = json!({"items": {"required": ["a", "b", "c", "d", "e"]}});
    server.post(TYPE, json!({"schema": {"additionalProperties": items}})).ok();
    publish(&server, &json!({"items": vec![json!({}); 340_000]})).refused(400, "schema_violation", "data.items[0].a");
    let under_a_long_name = json!({"x".repeat(900_000): vec![json!({}); 30_000]});
    assert_eq!(first_error(&publish(&server, &under_a_long_name))["code"], "schema_violation");
}

#[test]
fn long_chains_of_references_and_slow_patterns_meet_a_limit() {
    let server = with_capped_memory(&[]);
    let link = |number: usize| (format!("n{number}"), json!({"allOf": [{"$ref": format!("#/$defs/n{}", number + 1)}]}));
    let mut chain: serde_json::Map<_, _> = (0..3000).map(link).collect();
    chain.insert("n3000".into(), json!({"additionalProperties": {"$ref": "#"}}));
    server.post(TYPE, json!({"schema": {"$ref": "#/$defs/n0", "$defs": chain}})).ok();
    let nested = (0..99).fold(json!({}), |inner, _| json!({"a": inner}));
    assert!(publish(&server, &nested).refused(400, "limit_exceeded", "data").contains("stack"));

    let backtracks = json!({"not": {"pattern": "^(a|aa)+(?=b)\\1"}});
    server.post(TYPE, json!({"schema": {"additionalProperties": {"items": backtracks}}})).ok();
    let texts = json!({"texts": vec!["a".repeat(18); 40_000]});
    assert!(publish(&server, &texts).refused(400, "limit_exceeded", "data").contains("2 seconds"));
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn costly_rows_of_an_outbox_are_refused_and_hold_back_no_other() {
    let application = Installation::postgres();
    let server = with_capped_memory(&["--outbox", &application.with_outbox(&[])]);
    let (schema, data) = logic_with_a_wrong_leaf();
    server.post(TYPE, json!({"schema": schema})).ok();
    let slow = json!({"additionalProperties": {"items": {"not": {"pattern": "^(a|aa)+(?=b)\\1"}}}});
    server.post("/v1/eventTypes/order.refunded", json!({"schema": slow})).ok();
    // Together, these take longer than the reader's transaction may be idle.
    let slow_row = format!("('acme', 'order.refunded', '{}'), ", json!({"texts": vec!["a".repeat(18); 20_000]}));
    let good_row = r#"('acme', 'order.paid', '{"is": true}')"#;
    insert(&application, &format!("('acme', 'order.paid', '{data}'), {}{good_row}", slow_row.repeat(3)));
    wait_for_events(&server, 1);
    wait_until("the reasons", || application.rows("hooklog_outbox WHERE error LIKE '%schema%'") == 4);
    assert_eq!(server.metric("outbox_errors_total"), 0.0);
}

#[test]
fn a_schema_of_openapi_means_what_it_does_there() {
    let server = Server::with_acme(&[]);
    let schemas = json!({"Money": {"type": "number", "minimum": 0, "exclusiveMinimum": true, "maximum": 9, "exclusiveMaximum": false}});
    let money = json!({"$ref": "#/components/schemas/Money"});
    let properties = json!({
        "total": money,
        "tip": {"nullable": true, "oneOf": [money, {"type": "object", "required": ["percent"]}]},
        "again": {"$ref": "#/properties/tip/oneOf/1"},
        "nullable": {"type": "string", "nullable": false},
    });
    let saved =
        server.post(TYPE, json!({"schema": {"properties": properties, "components": {"schemas": schemas}}})).ok();
    assert_eq!((&saved["eventType"]["schema"]["properties"], saved.get("warnings")), (&properties, None));
    publish(&server, &json!({"total": 9, "tip": null, "again": {"percent": 1}})).ok();
    for (data, place) in [
        (json!({"total": 0}), "data.total"),
        (json!({"total": null}), "data.total"),
        (json!({"tip": {}}), "data.tip.percent"),
        (json!({"again": null}), "data.again"),
        (json!({"nullable": null}), "data.nullable"),
    ] {
        publish(&server, &data).refused(400, "schema_violation", place);
    }
}

fn with_member(schema: Value) -> Value {
    json!({"type": "object", "properties": {"n": schema}})
}

#[test]
fn formats_allow_what_pydantic_and_zod_write() {
    let server = Server::with_acme(&[]);
    let properties = json!({
        "host": {"format": "hostname"},
        "address": {"format": "ipv6"},
        "search": {"format": "regex"},
        "count": {"format": "int64"},
        "file": {"format": "file-path"},
        "key": {"format": "nanoid", "pattern": "^[a-zA-Z0-9_-]{21}$"},
    });
    assert_eq!(server.post(TYPE, json!({"schema": {"properties": properties}})).ok().get("warnings"), None);
    publish(&server, &json!({"host": "a.b.", "address": "fe80::1%eth0", "search": "(?i)a"})).ok();
    for (name, value) in [("host", "a..b"), ("host", "-a.b"), ("host", "a b"), ("address", "::1%"), ("address", "g%1")]
    {
        publish(&server, &json!({name: value})).refused(400, "schema_violation", &format!("data.{name}"));
    }
}

#[test]
fn a_word_may_be_in_any_script_only_in_a_schema_from_pydantic() {
    let server = Server::with_acme(&[]);
    let pydantic =
        |pattern| json!({"title": "User", "properties": {"a_name": {"title": "A Name", "pattern": pattern}}});
    let zod = merged(pydantic(r"^\w+$"), json!({"$schema": "https://json-schema.org/draft/2020-12/schema"}));
    for (schema, good, bad) in [
        (pydantic(r"^\w+$"), "Zoë", "Zoë!"),
        (pydantic(r"^[\w.-]+\W\\w$"), r"Zoë-Å!\w", r"Zoë\w"),
        (pydantic(r"^\w{1,5000}$"), "Zoe", "Zoe!"),
        (zod, "Zoe", "Zoë"),
        (json!({"properties": {"a_name": {"pattern": r"^\w+$"}}}), "Zoe", "Zoë"),
    ] {
        server.post(TYPE, json!({"schema": schema})).ok();
        publish(&server, &json!({"a_name": good})).ok();
        publish(&server, &json!({"a_name": bad})).refused(400, "schema_violation", "data.a_name");
    }
}

#[test]
fn a_schema_that_cannot_work_is_refused_with_the_place_and_the_remedy() {
    let server = Server::with_acme(&[]);
    let draft_7 = json!({"$schema": "http://json-schema.org/draft-07/schema#"});
    for (schema, place, remedy) in [
        (with_member(json!({"type": "int"})), "/properties/n/type", r#"write "integer""#),
        (
            merged(with_member(json!({"items": {"type": "Float"}})), draft_7),
            "/properties/n/items/type",
            r#"write "number""#,
        ),
        (with_member(json!({"type": ["string", null]})), "/properties/n/type/1", "in quotes"),
        (
            with_member(json!({"nullable": true, "anyOf": [{"type": "date"}]})),
            "/properties/n/anyOf/0/type",
            r#""format": "date""#,
        ),
        (with_member(json!("bool")), "/properties/n", r#"{"type": "boolean"}"#),
        (with_member(json!({"required": true})), "/properties/n/required", "of the object that has it"),
        (json!({"required": "id"}), "/required", r#"write ["id"]"#),
        (json!({"properties": {"required": ["id"]}}), "/properties/required", "beside `properties`"),
        (json!({"properties": ["id"]}), "/properties", "an object with a schema for each name"),
        (with_member(json!({"minimum": "5"})), "/properties/n/minimum", "write 5 without quotes"),
        (with_member(json!({"exclusiveMinimum": true})), "/properties/n/exclusiveMinimum", "the bound itself"),
        (with_member(json!({"pattern": "(a"})), "/properties/n/pattern", "check its brackets"),
        (
            with_member(json!({"$ref": "#/components/schemas/Order"})),
            "/properties/n/$ref",
            "copy that schema into `$defs`",
        ),
        (with_member(json!({"$ref": "./order.json"})), "/properties/n/$ref", "copy that schema into `$defs`"),
        (json!({"$schema": "draft-07"}), "/$schema", "leave `$schema` out"),
        (json!(r#"{"type": "object"}"#), "the top of the schema", "pass the schema itself"),
    ] {
        let message = server.post(TYPE, json!({"schema": schema})).refused(400, "invalid_value", "schema");
        assert!(message.contains(&format!("at {place}: ")) && message.contains(remedy), "{schema}: {message}");
    }
}

#[test]
fn a_rule_that_checks_nothing_gets_a_warning_with_the_place_and_the_remedy() {
    let server = Server::with_acme(&[]);
    let draft_7 = |schema| merged(schema, json!({"$schema": "http://json-schema.org/draft-07/schema#"}));
    for (schema, place, remedy) in [
        (json!({"requierd": ["id"]}), "/requierd", "write `required`"),
        (with_member(json!({"maxlength": 3})), "/properties/n/maxlength", "write `maxLength`"),
        (json!({"type": "object", "id": {"type": "string"}}), "/id", "goes inside `properties`"),
        (with_member(json!({"type": "array", "minLength": 1})), "/properties/n/minLength", "use `minItems`"),
        (with_member(json!({"pattern": "/^a$/"})), "/properties/n/pattern", "remove them"),
        (with_member(json!({"format": "datetime"})), "/properties/n/format", r#"write "date-time""#),
        (with_member(json!({"format": "emial"})), "/properties/n/format", "correct its name"),
        (json!({"properties": {"orderId": {}}, "required": ["order_id"]}), "/required", "spell them alike"),
        (json!({"type": "array"}), "/type", r#"write "object""#),
        (draft_7(with_member(json!({"prefixItems": [{}]}))), "/properties/n/prefixItems", "leave `$schema` out"),
        (draft_7(with_member(json!({"$ref": "#", "minimum": 1}))), "/properties/n/minimum", "into an `allOf`"),
    ] {
        let warnings = server.post(TYPE, json!({"schema": schema})).ok()["warnings"].take();
        assert_eq!(each(&warnings, "code"), json!(["schema_mistake"]), "{schema}");
        let message = text(&warnings[0]["message"]);
        assert!(message.contains(&format!("at {place}: ")) && message.contains(remedy), "{schema}: {message}");
    }
}
