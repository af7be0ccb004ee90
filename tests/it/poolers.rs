//! hooklog behind a real PgBouncer, whose sessions an application uses too.

use std::process::Command;

use crate::{
    cluster::nodes,
    operation::complaint,
    outbox::{insert, wait_for_events},
    support::*,
};

/// An application with settings of its own, and a pooler before its database.
fn pooled_application(settings: &str) -> (Installation, PgBouncer) {
    let application = Installation::postgres();
    let url = application.with_outbox(&[]);
    for setting in
        ["default_transaction_isolation = serializable", "synchronous_commit = off", "timezone = 'Asia/Tokyo'"]
    {
        application.execute(&format!("ALTER DATABASE {} SET {setting}", url.rsplit('/').next().unwrap()));
    }
    (application, PgBouncer::start(&url, &format!("pool_mode = transaction\n{settings}")))
}

/// Runs a transaction as a client that sets nothing itself. Returns all that its session carries from one to the next.
fn session_state(pooler: &PgBouncer, statement: &str) -> String {
    let query = "SELECT (SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) FROM pg_settings WHERE name !~ '^plpgsql'), \
        (SELECT count(*) FROM pg_prepared_statements), (SELECT count(*) FROM pg_listening_channels()), \
        (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())";
    let transaction = format!("BEGIN; {statement}; {query}; COMMIT");
    let mut psql = Command::new("psql");
    let output = psql.args(["-XqAt", &pooler.url, "--command", &transaction]).env("PGAPPNAME", "").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer: .ci/run installs them"]
fn the_outbox_works_through_a_pooler_and_the_application_sees_no_change() {
    for settings in ["default_pool_size = 1", "default_pool_size = 3\nserver_round_robin = 1", "default_pool_size = 9"]
    {
        let (application, pooler) = pooled_application(settings);
        let before = session_state(&pooler, "");
        assert!(before.contains("default_transaction_isolation=serializable") && before.contains("Asia/Tokyo"));
        let mut nodes = nodes(&Installation::postgres(), 2, &["--outbox", &pooler.url]);
        for number in 0..40 {
            let org = if number % 4 == 0 { "nobody" } else { "acme" };
            let insert = format!("INSERT INTO hooklog_outbox (org, type, data) VALUES ('{org}', 'order.paid', '{{}}')");
            assert_eq!(session_state(&pooler, &insert), before);
            if number % 10 == 9 {
                wait_until("the rows to go", || application.rows("hooklog_outbox WHERE error IS NULL") == 0);
            }
        }
        assert_eq!(wait_for_events(&nodes[0], 30).as_array().unwrap().len(), 30);
        let logs: String = nodes.iter().map(Server::log).collect();
        assert!(logs.matches("reading the outbox through a pooler").count() == 1 && !logs.contains("ERROR"), "{logs}");

        nodes.iter_mut().for_each(Server::kill);
        assert!((0..10).all(|_| session_state(&pooler, "") == before));
        let locks =
            "pg_locks JOIN pg_database ON oid = database WHERE locktype = 'advisory' AND datname = current_database()";
        wait_until("no lock to be left", || application.rows(locks) == 0);
    }
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer: .ci/run installs them"]
fn our_own_database_is_refused_in_transaction_mode_and_works_in_session_mode() {
    let (application, pooler) = pooled_application("default_pool_size = 1");
    let before = session_state(&pooler, "");
    let stopped = Installation::sqlite();
    stopped.serve(&[]).stop();
    for command in [["serve", "--database-url"], ["migrate", "--to"]] {
        let refusal = complaint(stopped.command(&command).arg(&pooler.url));
        assert!(refusal.contains("pooler in transaction mode") && refusal.contains("direct address"), "{refusal}");
    }
    assert_eq!(session_state(&pooler, ""), before);
    assert_eq!(application.rows("pg_tables WHERE schemaname = 'public'"), 1);

    let pooler = PgBouncer::start(&application.database_url().unwrap(), "pool_mode = session\ndefault_pool_size = 30");
    let server = Installation::sqlite().serve(&["--database-url", &pooler.url, "--outbox", &pooler.url]);
    server.add_acme();
    insert(&application, "('acme', 'order.paid', '{}')");
    wait_for_events(&server, 1);
    assert!(!server.log().contains("pooler"));
}
