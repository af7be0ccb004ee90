//! A PostgreSQL database that an application uses too.

use crate::{operation::complaint, outbox::wait_for_events, support::*};

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn another_programs_tables_are_left_alone_and_the_advice_works() {
    for (tables, words) in [
        (
            "CREATE TABLE __diesel_schema_migrations (version varchar(50) PRIMARY KEY, run_on timestamp);
             INSERT INTO __diesel_schema_migrations VALUES ('20240101000000', now())",
            "another program's diesel migrations",
        ),
        ("CREATE TABLE events (name text)", "another program's table `events`"),
    ] {
        let application = Installation::postgres();
        application.execute(tables);
        let refusal = complaint(&mut application.command(&["serve"]));
        assert!(refusal.contains(words) && refusal.contains("schema=hooklog"), "{refusal}");

        let url = format!("{}?schema=hooklog&connection_limit=5", application.database_url().unwrap());
        assert!(complaint(&mut application.command(&["serve", "--database-url", &url])).contains("does not exist"));
        application.execute("CREATE SCHEMA hooklog");
        application.with_outbox(&["--outbox-table", "hooklog.hooklog_outbox"]);
        let server = application.serve(&["--database-url", &url, "--outbox", &url]);
        server.add_acme();
        application.execute("INSERT INTO hooklog.hooklog_outbox (org, type, data) VALUES ('acme', 'order.paid', '{}')");
        wait_for_events(&server, 1);
        assert_eq!(
            (application.rows("hooklog.events"), application.rows("pg_tables WHERE schemaname = 'public'")),
            (1, 1)
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_list_of_keywords_is_taken_as_psql_takes_it() {
    let installation = Installation::postgres();
    let url = url::Url::parse(&installation.database_url().unwrap()).unwrap();
    let keywords = |password: &str| {
        format!(
            "host=127.0.0.1 port={} dbname={} user=hooklog password='{password}'",
            url.port().unwrap(),
            &url.path()[1..]
        )
    };
    installation.serve(&["--database-url", &keywords(url.password().unwrap())]).add_acme();
    assert_eq!(installation.rows("orgs"), 1);
    let refusal = complaint(&mut installation.command(&["serve", "--database-url", &keywords("a wrong one")]));
    assert!(refusal.contains("authentication failed") && !refusal.contains("wrong one"), "{refusal}");
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_start_that_waits_for_a_lock_says_so() {
    let installation = Installation::postgres();
    installation.serve(&[]).stop();
    for (lock, words) in [
        ("SELECT pg_advisory_lock(x'686f6f6b6c6f6701'::bigint)", "holds the lock for migrations"),
        ("BEGIN; LOCK __diesel_schema_migrations", "waiting for a lock"),
    ] {
        let holder = installation.execute(lock);
        let mut server = Terminal::start(&mut installation.command(&["serve"]));
        let remark = server.remark();
        assert!(remark.contains(words), "{remark}");
        drop(holder);
        assert!(server.line().starts_with("listening on"));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_wait_for_a_lock_does_not_shorten_an_events_life() {
    let server = Installation::postgres().serve(&[]);
    server.add_acme();
    let holder = server.installation.execute("BEGIN; SELECT FROM logs FOR UPDATE");
    let waiting = "(SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() \
        AND wait_event_type = 'Lock' AND clock_timestamp() - query_start > INTERVAL '300 ms')";
    let api = server.with_token(ADMIN_TOKEN);
    let released_on = std::thread::scope(|scope| {
        scope.spawn(|| api.publish());
        wait_until("the publish to wait", || server.installation.number(waiting) > 0);
        let released_on = chrono::Utc::now().timestamp_millis();
        drop(holder);
        released_on
    });
    assert!(server.installation.number("(SELECT created_on FROM events)") >= released_on - 20);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_user_who_may_not_create_tables_gets_the_remedy_and_anonymous_roles_get_nothing() {
    let postgres = OwnPostgres::start(&[]);
    let installation = Installation::postgres_at(&postgres.url);
    installation.execute(
        "CREATE ROLE anon; CREATE ROLE authenticated; CREATE ROLE app LOGIN PASSWORD 'secret'; CREATE TABLE theirs (id serial);
         REVOKE CREATE ON SCHEMA public FROM PUBLIC; GRANT ALL ON theirs TO anon;
         ALTER DEFAULT PRIVILEGES FOR ROLE app GRANT ALL ON TABLES TO anon, authenticated;
         ALTER DEFAULT PRIVILEGES FOR ROLE app GRANT ALL ON SEQUENCES TO anon, authenticated;
         ALTER DEFAULT PRIVILEGES FOR ROLE app GRANT ALL ON FUNCTIONS TO anon, authenticated",
    );
    let url = format!("postgres://app:secret@{}", installation.database_url().unwrap().rsplit('@').next().unwrap());
    let refusal = || complaint(&mut installation.command(&["serve", "--database-url", &url]));
    let advice = refusal();
    assert!(advice.contains("may not create tables in the schema public"), "{advice}");
    installation.execute(advice.split('`').nth(1).unwrap());

    let open_objects = || {
        let tables = "pg_class, unnest('{anon,authenticated}'::text[]) role WHERE relnamespace = 'public'::regnamespace \
            AND relkind IN ('r', 'S') AND has_table_privilege(role, oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE')";
        let functions =
            "pg_proc WHERE pronamespace = 'public'::regnamespace AND has_function_privilege('anon', oid, 'EXECUTE')";
        installation.rows(tables) + installation.rows(functions)
    };
    let mut server = installation.serve(&["--database-url", &url]);
    server.add_acme();
    server.publish();
    assert_eq!(open_objects(), 1, "only the application's own table stays open");
    installation.execute("GRANT ALL ON api_keys TO anon; GRANT SELECT ON events TO PUBLIC");
    server.restart();
    assert_eq!(open_objects(), 1);

    server.stop();
    installation.execute("GRANT pg_read_all_data TO anon");
    assert!(refusal().contains("cannot take back: anon"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn commits_leave_no_versions_of_a_logs_row_for_a_long_snapshot_to_keep() {
    let server = Installation::postgres().serve(&[]);
    server.add_acme();
    let version = || server.installation.number("(SELECT xmin::text::bigint FROM logs)");
    assert_eq!(server.publish(), 1);
    let first_version = version();

    assert_eq!(server.publish(), 2);
    // A repeated key takes the other way to append.
    let repeated = json!({"org": "acme", "type": "order.paid", "idempotencyKey": "a", "data": {}});
    let results = server.post("/v1/events", json!({"events": [repeated, repeated]})).ok()["results"].take();
    assert_eq!(each(&results, "id"), json!([3, 3]));
    assert_eq!(server.publish(), 4);
    assert_eq!(version(), first_version);
}
