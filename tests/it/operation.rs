//! Starting, stopping, and surviving failures.

use std::{
    collections::BTreeSet,
    process::{Command, Stdio},
};

use crate::support::*;

/// What a command that must fail says.
#[track_caller]
pub fn complaint(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs curl and script: .ci/run has them"]
fn a_first_start_needs_nothing_and_shows_a_terminal_the_token_once() {
    use std::os::unix::fs::PermissionsExt;
    let installation = Installation::sqlite();
    let folder = installation.scratch().join("hooklog-data");
    // `script` gives the server a terminal. The shell prints its process id, which the server then takes over.
    let start = || {
        let mut command = Command::new("script");
        command.args(["--quiet", "--command", r#"echo $$; exec "$BINARY" serve --listen 127.0.0.1:0"#, "/dev/null"]);
        command.env_clear().env("BINARY", hooklog().get_program()).current_dir(installation.scratch());
        let mut terminal = Terminal::start(command.stdin(Stdio::piped()));
        let pid = terminal.line();
        let mut greeting = String::new();
        loop {
            let line = terminal.line();
            if let Some(url) = line.strip_prefix("listening on ") {
                return (terminal, pid, greeting, url.to_owned());
            }
            greeting += &(line + "\n");
        }
    };
    let (mut terminal, pid, greeting, _) = start();

    let token = std::fs::read_to_string(folder.join("admin-token")).unwrap();
    assert!(greeting.contains(&format!("Admin token: {token}")));
    let pasted: Vec<_> = greeting.lines().filter(|line| line.starts_with("  ")).collect();
    let output = Command::new("sh").args(["-ec", &pasted.join("\n")]).env("no_proxy", "*").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains(r#""data":{"total":42}}],"next":1"#), "{output:?}");
    for path in std::fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()).chain([folder.clone()]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
    let second = complaint(hooklog().args(["serve", "--listen", "127.0.0.1:0", "--data-dir"]).arg(&folder));
    assert!(second.contains("in use by another hooklog"), "{second}");

    assert!(Command::new("sh").args(["-c", &format!("kill {pid}")]).status().unwrap().success());
    terminal.child.wait().unwrap();
    let (_terminal, _, greeting, url) = start();
    assert_eq!(greeting, "");
    assert_eq!(ids(&Api::new(&url, token.trim()).get("/v1/org/acme/events").ok()), [1]);
}

#[test]
fn a_bad_start_says_what_is_wrong() {
    let mut server = Server::start(&[]);
    server.stop();
    let start = |flags: &[&str]| complaint(&mut server.installation.command(&[&["serve"], flags].concat()));
    for (flags, words) in [
        (["--secret-key", "another key of more than thirty-two characters"], "wrong secret key"),
        (["--secret-key", "short"], "32 characters"),
        (["--retention", "10"], "such as 90s"),
        (["--purge-schedule", "often"], "5 or 6 fields"),
        (["--allow-destinations", "localhost"], "an address or a CIDR"),
        (["--ca-file", "missing.pem"], "missing.pem"),
        (["--listen", "8080"], "127.0.0.1:8080"),
        (["--database-url", "data.db"], "postgres://"),
    ] {
        assert!(start(&flags).contains(words), "{}", start(&flags));
    }
    server.installation.execute("INSERT INTO __diesel_schema_migrations (version) VALUES ('9999')");
    assert!(start(&[]).contains("newer than this hooklog"));
}

#[test]
fn every_flag_of_serve_has_its_environment_variable() {
    let help = String::from_utf8(hooklog().args(["serve", "--help"]).output().unwrap().stdout).unwrap();
    let flags: Vec<_> = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next()).collect();
    assert!(flags.len() > 20, "{help}");
    for flag in flags {
        assert!(help.contains(&format!("HOOKLOG_{}", flag.to_uppercase().replace('-', "_"))), "{flag}");
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn either_signal_ends_streams_and_lets_attempts_finish() {
    for signal in ["TERM", "INT"] {
        let mut server = Server::with_acme(&[]);
        let receiver = Receiver::new(|_| Answer::Hold);
        let hook = server.hook(&receiver.url, json!({"maxConcurrency": 4, "timeoutSeconds": 60}));
        let published = server.publish_many(10);
        let mut stream = Stream::open(&server, "/v1/org/acme/events/stream", "");
        let mut long_poll = Wire::open(&server, "GET /v1/org/acme/events?after=10&wait=60", "");
        wait_until("both to wait", || server.metric("waiting_readers") == 2.0);
        receiver.wait_for(4);

        server.signal(signal);
        assert!(stream.ends() && ids(&long_poll.reply().ok()).is_empty());
        receiver.release();
        assert!(server.wait().success());
        assert_eq!(receiver.count(), 4);
        server.relaunch();
        server.wait_for_drain(&hook);
        assert_eq!(receiver.sorted_event_ids(), published);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_gives_503_and_needs_no_restart() {
    let server = Installation::sqlite().serve(&[]);
    let receiver = Receiver::new(|_| Answer::Hold);
    server.add_acme();
    let hook = server.hook(&receiver.url, json!({"timeoutSeconds": 60}));
    let before = server.publish();
    receiver.wait_for(1);
    let limit_files = |bytes| {
        rlimit::prlimit(server.pid() as i32, rlimit::Resource::FSIZE, Some((bytes, rlimit::INFINITY)), None).unwrap()
    };

    limit_files(1);
    receiver.release();
    assert_outage(&server);
    assert_eq!(server.metric("ready"), 0.0);
    assert_eq!(ids(&server.get("/v1/org/acme/events").ok()), [before]);
    limit_files(rlimit::INFINITY);
    wait_until("readiness", || server.get("/readyz").status == 200 && server.metric("ready") == 1.0);
    let after = server.publish();
    server.wait_for_drain(&hook);
    assert_eq!(receiver.event_ids(), [before, after]);
}

pub fn assert_outage(server: &Server) {
    for _ in 0..4 {
        let reply = server.post("/v1/org/acme/events", json!({"type": "order.paid", "data": {}}));
        reply.refused(503, "unavailable", "");
        assert_eq!(reply.header("retry-after"), "1");
    }
    server.get("/readyz").refused(503, "unavailable", "");
    server.get("/healthz").ok();
    // The end of a connection and the refusal of a new one are different faults, and each is logged once.
    let log = server.log();
    let causes: Vec<_> = log.lines().filter_map(|line| line.split_once("ERROR")?.1.split_once("cause=")).collect();
    let distinct: BTreeSet<_> = causes.iter().map(|(_, cause)| cause).collect();
    assert!((1..=4).contains(&causes.len()) && distinct.len() == causes.len(), "{log}");
}

#[test]
fn metrics_count_outcomes_and_logs_can_be_json() {
    let mut server = Server::with_acme(&["--log-format", "json"]);
    let receiver = Receiver::new(|request| if request.attempt() == 1 { 500 } else { 200 });
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [0]}}));
    server.wait_for_delivery(&hook, server.publish(), "succeeded", 2);
    for name in ["ct.entry", "nope"] {
        server.post("/v1/org/acme/events", json!({"type": name, "data": {}}));
    }
    let scraper = server.key(None, &["metrics"]);
    for (name, outcomes) in
        [("published_events", &["stored", "skipped", "refused"][..]), ("delivery_attempts", &["succeeded", "retrying"])]
    {
        outcomes
            .iter()
            .for_each(|outcome| assert_eq!(scraper.metric(&format!("{name}_total{{outcome=\"{outcome}\"}}")), 1.0));
    }
    assert_eq!((scraper.metric("delivery_duration_seconds_count"), scraper.metric("purge_lag_seconds")), (2.0, 0.0));
    assert!(scraper.metric("db_pool_connections_open") >= 2.0);
    let all = scraper.get("/metrics").text;
    assert!(!all.contains("acme") && !all.contains(&hook.id));

    server.stop();
    wait_until("the last line", || server.log().contains("stopped"));
    assert!(
        server
            .log()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).is_ok_and(|line| line["message"].is_string()))
    );
}
