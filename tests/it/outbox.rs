//! The outbox, on a real PostgreSQL. `crash/outbox.rs` kills both sides.

use crate::{cluster::nodes, support::*};

pub fn insert(application: &Installation, values: &str) {
    application.execute(&format!("INSERT INTO hooklog_outbox (org, type, data) VALUES {values}"));
}

pub fn wait_for_events(server: &Server, count: usize) -> Value {
    let page = || server.get("/v1/org/acme/events?limit=1000").ok()["events"].take();
    wait_for(&format!("{count} events"), || Some(page()).filter(|events| events.as_array().unwrap().len() >= count))
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn committed_rows_become_events_in_order_however_late_they_commit() {
    let application = Installation::postgres();
    application.execute("CREATE SCHEMA shop");
    let table = ["--outbox-table", "shop.Events"];
    application.with_outbox(&table);
    let url = application.with_outbox(&table);
    let server = Installation::sqlite().serve(&[&["--outbox", &url], &table[..]].concat());
    server.add_acme();
    let into = r#"INSERT INTO shop."Events" (org, type, data"#;
    let mut late = application.execute(&format!(r#"BEGIN; {into}) VALUES ('acme', 'order.paid', '{{"n": "late"}}')"#));
    application.execute(&format!("BEGIN; {into}) VALUES ('acme', 'order.paid', '{{}}'); ROLLBACK"));
    let full = r#"('acme', 'order.paid', '{"z": 1.50, "a": "é"}', 'shop', '2', 'o-1', 'key')"#;
    application.execute(&format!(
        "{into}, source, api_version, entity_id, idempotency_key) VALUES {full}, {full};
         {into}) VALUES ('acme', 'ct.entry', '{{}}');
         {into}) SELECT 'acme', 'order.paid', json_build_object('n', n, 'pad', repeat('x', 30000)) FROM generate_series(1, 200) n"
    ));
    wait_for_events(&server, 201);
    late.batch_execute("COMMIT").unwrap();

    let numbers = each(&each(&wait_for_events(&server, 202), "data"), "n");
    let expected: Value = [Value::Null].into_iter().chain((1..=200).map(Value::from)).chain(["late".into()]).collect();
    assert_eq!(numbers, expected);
    let first = server.get("/v1/org/acme/events/1").text;
    assert!(
        first.contains(r#""apiVersion":"2","source":"shop","org":"acme","entityId":"o-1","data":{"z":1.50,"a":"é"}"#),
        "{first}"
    );
    wait_until("the rows to go", || application.rows(r#"shop."Events""#) == 0);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_refused_row_stays_with_its_reason_until_that_is_cleared() {
    let application = Installation::postgres();
    let server = Server::with_acme(&["--outbox", &application.with_outbox(&[]), "--max-event-size", "1KiB"]);
    let refused = [
        ("'nobody', 'order.paid', '{}'", "not_found: there is no org"),
        ("'acme', 'ordér', '{}'", "unknown_event_type"),
        ("'acme', 'hooklog.audit', '{}'", "reserved_event_type"),
        ("'acme', 'order.paid', '[1]'", "must be a JSON object"),
        (r#"'acme', 'order.paid', '{"a": "\ud800"}'"#, "surrogate"),
        ("'acme', 'order.paid', json_build_object('a', repeat('x', 2000))", "--max-event-size"),
        ("'acme', 'order.paid', json_build_object('a', repeat('x', 9000000))", "--max-event-size"),
    ];
    insert(&application, &format!("({}), ('acme', 'order.paid', '{{}}')", refused.map(|(row, _)| row).join("), (")));
    wait_for_events(&server, 1);
    wait_until("the reasons", || server.metric("outbox_refused_rows") == 7.0);
    for (index, (_, words)) in refused.iter().enumerate() {
        assert_eq!(
            application.rows(&format!("hooklog_outbox WHERE id = {index} + 1 AND error LIKE '%{words}%'")),
            1,
            "{words}"
        );
    }

    server.add_org("nobody", None);
    application.execute("UPDATE hooklog_outbox SET error = NULL WHERE id <= 2");
    wait_until("the count", || server.metric("outbox_refused_rows") == 6.0);
    assert_eq!((ids(&server.get("/v1/org/nobody/events").ok()), application.rows("hooklog_outbox")), (vec![1], 6));
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn rows_that_were_published_but_not_deleted_give_no_second_event() {
    let application = Installation::postgres();
    let mut server = Server::with_acme(&["--outbox", &application.with_outbox(&[])]);
    application.execute(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'not now'; END $$;
         CREATE TRIGGER refuse BEFORE DELETE ON hooklog_outbox EXECUTE FUNCTION refuse()",
    );
    insert(&application, "('acme', 'order.paid', '{}'), ('acme', 'order.paid', '{}')");
    wait_until("two failures", || {
        server.metric("outbox_errors_total") >= 2.0 && server.metric("outbox_lag_seconds") > 0.0
    });
    server.kill();
    // Its id is that of a published row, but it is another.
    application.execute("DROP TRIGGER refuse ON hooklog_outbox; DELETE FROM hooklog_outbox WHERE id = 2");
    application.execute(
        "INSERT INTO hooklog_outbox (id, org, type, data) OVERRIDING SYSTEM VALUE VALUES (2, 'acme', 'order.refunded', '{}')",
    );
    server.relaunch();
    wait_until("the rows to go", || application.rows("hooklog_outbox") == 0);
    assert_eq!(each(&wait_for_events(&server, 3), "type"), json!(["order.paid", "order.paid", "order.refunded"]));
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_row_that_silently_stays_is_an_error_and_gives_no_second_event() {
    let application = Installation::postgres();
    let server = Server::with_acme(&["--outbox", &application.with_outbox(&[])]);
    application.execute(
        "CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
         CREATE TRIGGER keep BEFORE DELETE ON hooklog_outbox FOR EACH ROW EXECUTE FUNCTION keep()",
    );
    insert(&application, "('acme', 'order.paid', '{}')");
    wait_until("two failures", || server.metric("outbox_errors_total") >= 2.0);
    assert!(server.log().contains("DELETE leaves rows"));
    application.execute("DROP TRIGGER keep ON hooklog_outbox");
    wait_until("the row to go", || application.rows("hooklog_outbox") == 0);
    assert_eq!(server.all_ids("/v1/org/acme/events?limit=9"), [1]);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_row_that_cannot_be_read_holds_back_no_other() {
    let application = Installation::postgres_with("ENCODING 'SQL_ASCII' TEMPLATE template0");
    let server = Server::with_acme(&["--outbox", &application.with_outbox(&[])]);
    application.execute(
        r#"INSERT INTO hooklog_outbox (org, type, data, created_on) VALUES ('acme', 'order.paid', '{}', 'infinity'),
           ('acme', 'order.paid', E'{"a": "caf\xe9"}', now()), ('acme', 'order.paid', '{}', '-infinity')"#,
    );
    wait_for_events(&server, 2);
    wait_until("the others to go", || application.rows("hooklog_outbox") == 1);
    assert_eq!(application.rows("hooklog_outbox WHERE id = 2 AND error LIKE '%UTF-8%'"), 1);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn one_node_reads_and_another_takes_over_and_a_missing_table_stops_nothing_else() {
    let application = Installation::postgres();
    let url = application.database_url().unwrap();
    let mut nodes = nodes(&Installation::postgres(), 2, &["--outbox", &url]);
    wait_until("the advice", || nodes[0].log().contains("hooklog outbox-schema"));
    assert_eq!((nodes[0].publish(), nodes[0].get("/readyz").status), (1, 200));

    application.with_outbox(&[]);
    insert(&application, "('acme', 'order.paid', '{}')");
    wait_for_events(&nodes[0], 2);
    let mut reader =
        nodes.remove(wait_for("a reader", || nodes.iter().position(|node| node.log().contains("reading the outbox"))));
    assert!(!nodes[0].log().contains("reading the outbox"));
    reader.kill();
    insert(&application, "('acme', 'order.paid', '{}')");
    wait_until("the rows to go", || application.rows("hooklog_outbox") == 0);
    assert_eq!(nodes[0].all_ids("/v1/org/acme/events?limit=9"), [1, 2, 3]);
    assert!(!nodes[0].log().contains(url.split([':', '@']).nth(2).unwrap()));
}

#[test]
fn a_bad_table_name_or_url_is_refused_at_once() {
    let errors = |arguments: &[&str]| {
        String::from_utf8(Installation::sqlite().command(arguments).output().unwrap().stderr).unwrap()
    };
    assert!(errors(&["outbox-schema", "--outbox-table", "a\"; DROP TABLE b"]).contains("letters, digits"));
    let refusal = errors(&["serve", "--outbox", "mysql://app:hunter2@127.0.0.1/app"]);
    assert!(refusal.contains("--outbox must be") && !refusal.contains("hunter2"));
}
