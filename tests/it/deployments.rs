//! Settings and databases as Compose, Kubernetes and managed services really give them.

use std::process::Command;

use crate::{operation::complaint, support::*};

fn serve_with(installation: &Installation, variables: &[(&str, &str)]) -> Server {
    let mut command = installation.command(&["serve"]);
    command.envs(variables.iter().copied());
    Server::spawn(installation.clone(), command)
}

/// Its warnings, once it has written all of them.
fn warnings(server: &Server) -> Vec<String> {
    wait_until("the log of the start", || server.log().contains("started"));
    server.log().lines().filter(|line| line.contains("WARN")).map(Into::into).collect()
}

/// As Notepad, PowerShell, `echo` and an editor that adds an empty line save it.
fn every_saving(text: &str) -> Vec<Vec<u8>> {
    let crlf = format!("{text}\n").replace('\n', "\r\n");
    let utf16 = |to_bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{crlf}").encode_utf16().flat_map(to_bytes).collect();
    let plain = [text.into(), format!("{text}\n\n").into(), format!("\u{feff}{crlf}\r\n").into()];
    [plain.to_vec(), vec![utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]].concat()
}

#[test]
fn an_empty_variable_is_unset_and_a_line_end_is_dropped() {
    let help = String::from_utf8(hooklog().args(["serve", "--help"]).output().unwrap().stdout).unwrap();
    let names = help.split("[env:").skip(1).map(|rest| rest.trim_start().split(['=', ']']).next().unwrap());
    let installation = Installation::sqlite();
    let mut command = installation.command(&["serve", "--listen", "127.0.0.1:0"]);
    command.envs(names.map(|name| (name, "")));
    command.envs([("HOOKLOG_ADMIN_TOKEN", format!("{ADMIN_TOKEN}\r\n")), ("HOOKLOG_API_VERSION", "2\n".into())]);
    command.envs([("HOOKLOG_MAX_HOOKS", "0\n"), ("HOOKLOG_HTTPS_ONLY", "true\n"), ("HOOKLOG_SECRET_KEY_FILE", "")]);
    let server = Server::spawn(installation, command);
    server.add_acme();
    let event = server.get(&format!("/v1/org/acme/events/{}", server.publish())).ok()["event"].take();
    assert_eq!((&event["source"], &event["apiVersion"]), (&json!("hooklog"), &json!("2")));
    let hook = |url| server.post("/v1/org/acme/eventHooks", json!({"destination": url, "eventTypes": ["*"]}));
    hook("http://receiver.test/").refused(400, "destination_not_allowed", "destination");
    hook("https://receiver.test/").refused(400, "limit_exceeded", "");
    assert!(warnings(&server).is_empty() && server.installation.scratch().join("hooklog-data").is_dir());
}

#[test]
fn a_secret_key_is_the_same_with_or_without_a_line_end() {
    let installation = Installation::new();
    let with_line_end = format!("{SECRET_KEY}\n");
    let mut first = serve_with(&installation, &[("HOOKLOG_SECRET_KEY", &with_line_end)]);
    first.add_acme();
    let hook = first.hook_of("acme", json!({"hookType": "pull"}));
    first.stop();
    for flags in [&[][..], &["--secret-key", &format!("{SECRET_KEY}\r\n")]] {
        let mut server = installation.serve(flags);
        assert_eq!(server.get(&format!("{}/secret", hook.path)).ok()["secret"], hook.secret);
        server.stop();
    }
}

#[test]
fn a_file_that_a_setting_names_gives_the_same_however_it_was_saved() {
    let installation = Installation::new();
    let authority = Authority::new(&[]);
    let receiver = crate::network::tls_receiver(authority.server_for(&["127.0.0.1"]));
    let mut settings =
        vec![("ADMIN_TOKEN", ADMIN_TOKEN.to_owned()), ("SECRET_KEY", SECRET_KEY.into()), ("CA", authority.0.pem())];
    settings.extend(installation.database_url().map(|url| ("DATABASE_URL", url)));
    let mut hook = None;
    for saving in 0..every_saving("").len() {
        let mut command = installation.command(&["serve"]);
        for (name, value) in &settings {
            std::fs::write(installation.scratch().join(name), &every_saving(value)[saving]).unwrap();
            command.env_remove(format!("HOOKLOG_{name}")).env(format!("HOOKLOG_{name}_FILE"), name);
        }
        let mut server = Server::spawn(installation.clone(), command);
        let hook = hook.get_or_insert_with(|| {
            server.add_acme();
            server.hook(&receiver.url, json!({}))
        });
        server.wait_for_delivery(hook, server.publish(), "succeeded", 1);
        let mut client = hooklog();
        client
            .args(["orgs", "list", "--url", &server.url])
            .env("HOOKLOG_TOKEN_FILE", installation.scratch().join("ADMIN_TOKEN"));
        assert!(String::from_utf8(client.output().unwrap().stdout).unwrap().contains("acme"));
        assert_eq!(warnings(&server), [""; 0]);
        server.stop();
    }
    std::fs::write(installation.scratch().join("empty"), "\n").unwrap();
    for (file, words) in [("missing", "No such file"), ("empty", "is empty")] {
        let mut command = installation.command(&["serve"]);
        let message = complaint(command.env_remove("HOOKLOG_ADMIN_TOKEN").env("HOOKLOG_ADMIN_TOKEN_FILE", file));
        assert!(message.contains("HOOKLOG_ADMIN_TOKEN_FILE") && message.contains(words), "{message}");
    }
}

#[test]
fn a_variable_that_is_no_mistake_does_not_stop_the_start() {
    let installation = Installation::new();
    std::fs::write(installation.scratch().join("token"), ADMIN_TOKEN).unwrap();
    let variables = [
        ("HOOKLOG_ADMIN_TOKEN_FILE", "token"),
        ("HOOKLOG_SECRET_KEY", "\"a key that has kept its quotes, and is long\""),
        ("HOOKLOG_BRAND_NAME", "'Salt' and 'Pepper'"),
        ("HTTPS_PROXY", "http://user:hunter2@127.0.0.1:9"),
        ("HOOKLOG_SERVICE_HOST", "127.0.0.1"),
        ("HOOKLOG_PORT", "tcp://127.0.0.1:8080"),
        ("HOOKLOG_PORT_8080_TCP", "tcp://127.0.0.1:8080"),
        ("HOOKLOG_PROXY_SERVICE_HOST", "127.0.0.1"),
        ("HOOKLOG_PROXY_PORT", "tcp://127.0.0.1:3128"),
        ("HOOKLOG_TEST_POSTGRES", "postgres://127.0.0.1/"),
        ("HOOKLOG_REPO", "hooklog"),
        ("WORKLOG_RETENTION", "5d"),
    ];
    let server = serve_with(&installation, &variables);
    let warnings = warnings(&server);
    let expected = ["HOOKLOG_TEST_POSTGRES is not a setting", "HOOKLOG_REPO is not a setting", "--proxy"];
    assert!(warnings.len() == 3 && expected.iter().all(|words| warnings.concat().contains(words)), "{warnings:#?}");
    assert!(!server.log().contains("hunter2") && !server.log().contains("has kept"));
}

#[test]
fn a_mistake_in_a_variable_stops_the_start_and_shows_no_value() {
    let installation = Installation::sqlite();
    std::fs::write(installation.scratch().join("token"), "hunter2, which is another token").unwrap();
    let start = |name, value| complaint(installation.command(&["serve"]).env(name, value));
    for (name, value, words) in [
        ("HOOKLOG_RETENTON", "90d", "did you mean HOOKLOG_RETENTION?"),
        ("HOOKLOG_RETNSION", "90d", "did you mean HOOKLOG_RETENTION?"),
        ("HOKLOG_RETENTION", "90d", "did you mean HOOKLOG_RETENTION?"),
        ("OOKLOG_RETENTION", "90d", "did you mean HOOKLOG_RETENTION?"),
        ("hooklog_retention", "90d", "did you mean HOOKLOG_RETENTION?"),
        ("HOOKLOG_RETENTION_DAYS", "90", "did you mean HOOKLOG_RETENTION?"),
        ("HOOKLOG_DATABASE_URI", "postgres://user:hunter2@127.0.0.1/", "did you mean HOOKLOG_DATABASE_URL?"),
        ("HOOKLOG_SECRETKEY_FILE", "token", "did you mean HOOKLOG_SECRET_KEY_FILE?"),
        ("HOOKLOG_ADMIN_TOKEN_FILE", "token", "both set"),
        ("HOOKLOG_ADMIN_TOKEN", "\"hunter2, which has kept its quotes\"", "with quotes"),
        ("HOOKLOG_SOURCE", "'shop'", "with quotes"),
        ("HOOKLOG_ADMIN_TOKEN", "hunter2-hunter2 ", "16 characters"),
    ] {
        let message = start(name, value);
        assert!(message.contains(words) && !message.contains("hunter2"), "{name}: {message}");
    }
    assert!(!installation.data_dir().exists());
    assert!(start("HOOKLOG_RETENTION", "soon\n").contains("such as 90s"));
    assert!(start("HOOKLOG_PURGE_SCHEDULE", "0 3 30 2 *").contains("never run"));
}

#[test]
fn a_stream_that_reconnects_before_its_first_event_misses_nothing() {
    let server = Server::with_acme(&[]);
    let earlier = server.publish_many(3);
    for (query, start) in [("", 3), ("?after=1", 1), ("?since=2020-01-01", 0)] {
        let mut stream = Stream::open(&server, &format!("/v1/org/acme/events/stream{query}"), "");
        assert_eq!(stream.any_frame().unwrap(), format!("event: start\nid: {start}"));
    }
    let in_the_gap = server.publish();
    let mut stream = Stream::open(&server, "/v1/org/acme/events/stream", &format!("Last-Event-ID: {}\r\n", earlier[2]));
    assert_eq!(stream.next_id(), in_the_gap);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn installations_in_two_schemas_hear_only_their_own() {
    let installation = Installation::postgres();
    let receiver = Receiver::always(200);
    installation.execute("CREATE SCHEMA one; CREATE SCHEMA two");
    let node = |schema: &str| {
        let url = format!(
            "{}?options=-csearch_path%3D{schema}&application_name={schema}",
            installation.database_url().unwrap()
        );
        installation.serve(&["--database-url", &url])
    };
    let busy = node("one");
    let its_peer = node("one");
    let idle = node("two");
    [&busy, &idle].iter().for_each(|server| server.add_acme());
    let mut waiting = Wire::open(&idle, "GET /v1/org/acme/events?wait=3", "");
    let mut stream = Stream::open(&its_peer, "/v1/org/acme/events/stream", "");
    let hook = idle.hook(&receiver.url, json!({}));
    assert_eq!((busy.publish_many(5)[0], ids(&waiting.reply().ok())), (stream.next_id(), vec![]));
    idle.wait_for_delivery(&hook, idle.publish(), "succeeded", 1);
    drop(idle);
    wait_until("its sessions to end", || installation.rows("pg_stat_activity WHERE application_name = 'two'") == 0);
    let reads = installation
        .number("SELECT sum(idx_scan) FROM pg_stat_user_tables WHERE schemaname = 'two' AND relname = 'logs'");
    assert!((1..100).contains(&reads), "{reads}");
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn a_new_latin1_database_is_refused_and_an_existing_one_stalls_nothing() {
    let installation = Installation::postgres();
    let mut first = installation.serve(&[]);
    first.add_acme();
    first.stop();
    let url = installation.database_url().unwrap();
    let name = format!("latin1_{:x}", rand::random::<u64>());
    let latin1 = format!("{}/{name}", url.rsplit_once('/').unwrap().0);
    installation.execute(&format!("CREATE DATABASE {name} ENCODING 'LATIN1' TEMPLATE template0"));
    assert!(complaint(&mut installation.command(&["serve", "--database-url", &latin1])).contains("'UTF8'"));
    crate::backup::run(Command::new("sh").args(["-c", r#"pg_dump "$0" | psql --quiet "$1""#, &url, &latin1]));

    let server = installation.serve(&["--database-url", &latin1]);
    assert!(warnings(&server).concat().contains("LATIN1"));
    let receiver = Receiver::new(|_| Answer::with(302, "Location: /€\r\n", "5 € 😀"));
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [0]}}));
    let id = server.publish_to("acme", json!({"source": "café", "data": {"price": "5 €"}}));
    assert_eq!(server.wait_for_delivery(&hook, id, "failed", 2)["attempts"][1]["responseBody"], "5 € 😀");
    assert!(text(&server.change(&hook, json!({"name": "café"}))["health"]["lastError"]).ends_with("/€"));
    let event = json!({"type": "order.paid", "idempotencyKey": "€", "data": {}});
    assert!(
        server.post("/v1/org/acme/events", event).refused(400, "invalid_value", "idempotencyKey").contains("LATIN1")
    );
    installation.execute(&format!("DROP DATABASE {name} WITH (FORCE)"));
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn the_databases_root_certificate_may_be_any_utf_8_file() {
    let postgres = OwnPostgres::start(&[]);
    let installation = Installation::postgres_at(&postgres.url);
    let file = tempfile::NamedTempFile::new().unwrap();
    let url = installation.database_url().unwrap();
    let url = format!("{url}?sslmode=verify-full&sslrootcert={}", file.path().display());
    let savings = every_saving(std::fs::read_to_string(postgres.certificate()).unwrap().trim());
    for saved in savings.into_iter().filter(|saved| str::from_utf8(saved).is_ok()) {
        std::fs::write(&file, saved).unwrap();
        let server = Server::spawn(installation.clone(), installation.command(&["serve", "--database-url", &url]));
        server.get("/v1/orgs").ok();
    }
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn commits_stay_synced_when_a_reload_turns_that_off_and_the_systems_roots_are_found() {
    let postgres = OwnPostgres::start(&[]);
    let installation = Installation::postgres_at(&postgres.url);
    let mut command = installation.command(&[
        "serve",
        "--database-url",
        &format!("{}?sslrootcert=system", installation.database_url().unwrap()),
    ]);
    assert!(complaint(command.env_remove("SSL_CERT_FILE")).contains("certificate verify failed"));
    command.env("SSL_CERT_FILE", postgres.certificate());
    let server = Server::spawn(installation.clone(), command);
    server.add_acme();

    installation.execute("ALTER TABLE events ADD COLUMN synced TEXT DEFAULT current_setting('synchronous_commit')");
    server.publish();
    installation.execute("ALTER SYSTEM SET synchronous_commit = off");
    postgres.pg_ctl(&["reload"]);
    wait_until("the reload", || {
        installation.number("SELECT (current_setting('synchronous_commit') = 'off')::int") == 1
    });
    (0..20).for_each(|_| drop(server.publish_many(1)));
    assert_eq!(installation.rows("events WHERE synced = 'on'"), 21);
}
