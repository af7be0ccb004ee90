//! Certificate Transparency, from loopback logs of both kinds to events and webhooks.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use base64::{Engine, engine::general_purpose::STANDARD};
use sha2::{Digest, Sha256};

use crate::{documents::project_file, operation::complaint, support::*};

pub const KINDS: [CtKind; 2] = [CtKind::Classic, CtKind::Tiled];

pub fn add_watcher(server: &Server, org: &str, domains: &[&str]) {
    server.post("/v1/orgs", json!({"id": org, "domains": domains, "eventTypes": ["ct.entry"]})).ok();
}

pub fn flags<'a>(logs: &[&'a CtLog]) -> Vec<&'a str> {
    logs.iter().flat_map(|log| log.flags()).chain(["--ct-poll", "20ms", "--ct-start", "beginning"]).collect()
}

/// A server whose org `acme` watches example.com. The logs must still be empty.
pub fn watching(logs: &[&CtLog]) -> Server {
    let server = Server::start(&flags(logs));
    add_watcher(&server, "acme", &["example.com"]);
    server
}

pub fn metric(server: &Server, name: &str, log: &CtLog) -> usize {
    server.metric(&format!(r#"ct_{name}{{log="{}"}}"#, log.name())) as usize
}

/// The data of the org's events, once there are at least this many.
#[track_caller]
pub fn seen(server: &Server, org: &str, count: usize) -> Value {
    let mut all = Vec::new();
    let mut after = json!(0);
    wait_until(&format!("{count} events"), || {
        let mut page = server.get(&format!("/v1/org/{org}/events?limit=1000&after={after}")).ok();
        all.extend(page["events"].as_array_mut().unwrap().iter_mut().map(|event| event["data"].take()));
        after = page["next"].take();
        all.len() >= count && page["hasMore"] == false
    });
    all.into()
}

#[track_caller]
pub fn assert_each_once(server: &Server, org: &str, count: usize) {
    assert_eq!(each(&seen(server, org, count), "index"), (0..count).collect::<Value>());
}

#[test]
fn certificates_and_precertificates_reach_a_signed_webhook() {
    let schema = merged(project_file("schema/ct.entry.json").parse().unwrap(), json!({"additionalProperties": false}));
    for log in KINDS.map(CtLog::new) {
        let server = watching(&[&log]);
        let receiver = Receiver::always(200);
        let hook = server.hook(&receiver.url, json!({"eventTypes": ["ct.entry"], "ordered": true}));
        let entries = [false, true].map(|precert| {
            log.issue("Shop.Example.com", &["other.test", "WWW.EXAMPLE.COM", "www.example.com"], precert)
        });
        log.add_for("elsewhere.test", 300);
        entries.iter().for_each(|entry| log.add(entry.clone(), 1));

        for ((request, entry), index) in receiver.wait_for(2).iter().zip(entries).zip(300..) {
            assert!(request.is_signed_with(&hook.secret));
            let expected = json!({
                "log": log.name(), "index": index, "timestamp": FIRST_TIMESTAMP + index,
                "sha256": hex::encode(Sha256::digest(&entry.der)), "precert": entry.precert,
                "subject": "C=CH, O=Bücher & Co, CN=Shop.Example.com", "issuer": "CN=Test CA",
                "hosts": ["other.test", "www.example.com", "shop.example.com"],
                "matchedHosts": ["www.example.com", "shop.example.com"],
                "chain": [STANDARD.encode(&entry.der), STANDARD.encode(log.authority.0.der())],
            });
            assert_eq!((&request.json()["type"], &request.json()["data"]), (&json!("ct.entry"), &expected));
            jsonschema::validate(&schema, &expected).unwrap();
        }
        wait_until("the metrics", || metric(&server, "entries_total", &log) == 302);
        assert_eq!(metric(&server, "lag_entries", &log), 0);
    }
}

#[test]
fn each_org_that_has_opted_in_hears_of_its_own_names() {
    for log in KINDS.map(CtLog::new) {
        let server = watching(&[&log]);
        add_watcher(&server, "twin", &["EXAMPLE.com", "www.example.com", "Bücher.test"]);
        add_watcher(&server, "narrow", &["www.example.com"]);
        server.post("/v1/orgs", json!({"id": "silent", "domains": ["example.com"]})).ok();
        for host in ["notexample.com", "example.com.test", "*.example.com", "a.b.example.com", "XN--BCHER-KVA.test"] {
            log.add(log.issue("Not a host", &[host], false), 1);
        }
        log.add(log.issue("www.bücher.test", &[], true), 1);
        let hosts = |org, count| each(&seen(&server, org, count), "matchedHosts");
        let own = json!([["*.example.com"], ["a.b.example.com"], ["xn--bcher-kva.test"], ["www.xn--bcher-kva.test"]]);
        assert_eq!(hosts("twin", 4), own);
        assert_eq!(each(&seen(&server, "acme", 2), "hosts"), json!([["*.example.com"], ["a.b.example.com"]]));
        assert_eq!(hosts("narrow", 1), json!([["*.example.com"]]));
        assert_eq!(hosts("silent", 0), json!([]));

        server.post("/v1/orgs/acme", json!({"domains": ["new.test"]})).ok();
        server.delete("/v1/orgs/narrow");
        add_watcher(&server, "narrow", &[]);
        log.add_for("www.example.com", 1);
        log.add_for("new.test", 1);
        assert_eq!(each(&seen(&server, "acme", 3), "index"), json!([2, 3, 7]));
        assert_eq!(hosts("narrow", 0), json!([]));
    }
}

#[test]
fn a_new_log_is_read_from_its_end_and_a_known_one_from_its_position() {
    let [classic, tiled, retired] = [CtKind::Classic, CtKind::Tiled, CtKind::Classic].map(CtLog::new);
    let installation = Installation::new();
    let state = |name: &str| json!({name: {"timestamp": "2026-01-01T00:00:00Z"}});
    let list = json!({"operators": [{
        "logs": [{"url": classic.url, "state": state("usable")}, {"url": retired.url, "state": state("retired")}],
        "tiled_logs": [{"submission_url": retired.url, "monitoring_url": tiled.url, "state": state("qualified")}],
    }]});
    std::fs::write(installation.scratch().join("list.json"), format!("\u{feff}{list}")).unwrap();
    [&classic, &tiled].iter().for_each(|log| log.add_for("example.com", 300));
    let mut server = installation.serve(&["--ct-log-list", "list.json", "--ct-log", &classic.url, "--ct-poll", "20ms"]);
    add_watcher(&server, "acme", &["example.com"]);
    wait_until("both positions", || installation.rows("ct_logs WHERE next_index = 300") == 2);
    server.stop();
    [&classic, &tiled].iter().for_each(|log| log.add_for("example.com", 1));
    server.relaunch();
    assert_eq!(each(&seen(&server, "acme", 2), "index"), json!([300, 300]));
    assert_eq!(retired.server.count(), 0);

    std::fs::write(installation.scratch().join("list.json"), "[]").unwrap();
    assert!(
        complaint(&mut installation.command(&["serve", "--ct-log-list", "list.json"])).contains("not a v3 log list")
    );
    assert!(complaint(&mut installation.command(&["serve", "--ct-log", "log.test"])).contains("--ct-log: "));
}

#[test]
fn the_list_is_followed_as_its_file_changes() {
    let [usable, read_only, ended, lately_ended, later] = [(); 5].map(|()| CtLog::new(CtKind::Classic));
    let ending = |days| json!({"temporal_interval": {"end_exclusive": (chrono::Utc::now() - chrono::Days::new(days)).to_rfc3339()}});
    let frozen = json!({"state": {"readonly": {"final_tree_head": {"tree_size": 20}}}});
    let mut operators = vec![
        usable.listed(json!({})),
        read_only.listed(frozen),
        ended.listed(ending(35)),
        lately_ended.listed(ending(25)),
    ];
    let installation = Installation::new();
    let write = |list: Value| std::fs::write(installation.scratch().join("list.json"), list.to_string()).unwrap();
    write(json!({"operators": operators}));
    let server = installation
        .serve(&[&flags(&[])[..], &["--ct-log-list", "list.json", "--ct-contact", "ct@example.com"]].concat());
    add_watcher(&server, "acme", &["example.com"]);
    [&usable, &read_only, &ended, &lately_ended, &later].iter().for_each(|log| log.add_for("example.com", 20));
    seen(&server, "acme", 60);
    assert!(usable.server.requests()[0].header("User-Agent").ends_with(" (+ct@example.com)"));
    let asked_at_its_end = read_only.server.count();

    write(json!({"operators": "cut short"}));
    wait_until("the complaint", || server.log().contains("not a v3 log list"));
    usable.add_for("example.com", 1);
    seen(&server, "acme", 61);
    operators[0] = later.listed(json!({}));
    write(json!({"operators": operators}));
    seen(&server, "acme", 81);
    let asked_while_listed = usable.server.count();
    later.server.wait_for(later.server.count() + 10);
    assert_eq!([&usable, &read_only, &ended].map(|log| log.server.count()), [asked_while_listed, asked_at_its_end, 0]);
    assert!(complaint(&mut installation.command(&["serve", "--ct-contact", "a\r\nX: b"])).contains("e-mail address"));
}

#[test]
fn malformed_certificates_match_too() {
    let log = CtLog::new(CtKind::Tiled);
    let server = watching(&[&log]);
    let names: [&[u8]; 4] = [b"caf\xe9.example.com", b"a.example.com ", b"https://b.example.com/", b"w*.example.com"];
    for name in names {
        let plain = "x".repeat(name.len());
        log.add(log.issue("Not a host", &[&plain], false).patched(plain.as_bytes(), name), 1);
        log.add(log.issue(&plain, &[], true).patched(plain.as_bytes(), name), 1);
    }
    log.add(log.issue("c.example.com", &[], false).patched(b"750101000000Z", b"751345996100Z"), 1);
    let hosts = ["xn--caf-dma.example.com", "a.example.com ", "https://b.example.com/", "w*.example.com"];
    let expected: Value =
        hosts.iter().flat_map(|host| [host; 2]).chain(&["c.example.com"]).map(|host| json!([host])).collect();
    assert_eq!(each(&seen(&server, "acme", 9), "matchedHosts"), expected);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn short_answers_errors_and_nonsense_lose_and_repeat_nothing() {
    for log in KINDS.map(CtLog::new) {
        let server = watching(&[&log]);
        let asked = AtomicUsize::new(0);
        log.state.write().page = 37;
        log.misbehave(move |_, _| match asked.fetch_add(1, SeqCst) {
            2 => Some(429.into()),
            4 => Some(503.into()),
            7 => Some(Answer::with(200, "", r#"{"entries":[]}"#)),
            10 => Some(Answer::with(200, "", "<html>")),
            11 => Some(Answer::with(200, "", r#"{"entries":[{},null]}"#)),
            13 => Some(Answer::Close(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nshort".into())),
            16 => Some(Answer::with(200, "", vec![b' '; 17 << 20])),
            _ => None,
        });
        log.add_for("example.com", 1100);
        assert_each_once(&server, "acme", 1100);
        wait_until("every trouble", || log.server.count() > 20);
        assert!(metric(&server, "errors_total", &log) >= 2);
    }
}

#[test]
fn a_tree_that_shrinks_and_a_partial_tile_that_vanishes_are_waited_out() {
    for log in KINDS.map(CtLog::new) {
        let server = watching(&[&log]);
        let show = |size| {
            log.state.write().shown_size = size;
            let asked = log.server.count();
            log.server.wait_for(asked + 4);
        };
        log.add_for("example.com", 100);
        assert_each_once(&server, "acme", 100);
        show(Some(40));
        log.add_for("example.com", 200);
        show(Some(200));
        assert_each_once(&server, "acme", 200);
        show(None);
        assert_each_once(&server, "acme", 300);
        let asked_for_it = log.server.requests().iter().any(|request| request.target.ends_with("000.p/200"));
        assert_eq!(asked_for_it, log.kind == CtKind::Tiled);
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn an_unparsable_certificate_or_an_issuer_that_is_away_does_not_stall_the_log() {
    for log in KINDS.map(CtLog::new) {
        let server = watching(&[&log]);
        log.misbehave(|path, _| path.starts_with("issuer/").then(|| Answer::with(503, "Retry-After: 600\r\n", "")));
        log.add_for("example.com", 1);
        log.add(CtEntry { der: b"not DER".into(), precert: false }, 1);
        log.add_for("example.com", 1);
        let events = seen(&server, "acme", 2);
        assert_eq!(each(&events, "index"), json!([0, 2]));
        assert_eq!(events[0]["chain"].as_array().unwrap().len(), if log.kind == CtKind::Tiled { 1 } else { 2 });
        wait_until("the log line", || {
            server.log().lines().any(|line| line.contains("parsed") && line.contains("index=1"))
        });
        assert_eq!(metric(&server, "unparsable_entries_total", &log), 1);
    }
}

#[test]
fn one_logs_trouble_holds_up_no_other_and_shows_as_lag() {
    let [hanging, refusing, healthy] = [CtKind::Tiled, CtKind::Classic, CtKind::Tiled].map(CtLog::new);
    hanging.misbehave(|_, _| Some(Answer::Hold));
    let slow_down = Answer::with(429, "Retry-After: 600\r\n", "");
    refusing.misbehave(move |path, _| path.contains("entries").then(|| slow_down.clone()));
    let server = watching(&[&hanging, &refusing, &healthy]);
    refusing.add_for("example.com", 7);
    wait_until("the refusal", || metric(&server, "errors_total", &refusing) == 1);
    healthy.add_for("example.com", 600);
    assert_each_once(&server, "acme", 600);
    assert_eq!((metric(&server, "lag_entries", &refusing), metric(&server, "errors_total", &refusing)), (7, 1));
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_kill_in_mid_batch_neither_skips_nor_repeats() {
    for log in KINDS.map(CtLog::new) {
        let mut server = watching(&[&log]);
        // With these orgs, one stride is several commits, which end between two orgs of one entry.
        let orgs = ["acme", "b", "c", "d", "e"];
        orgs[1..].iter().for_each(|org| add_watcher(&server, org, &["example.com"]));
        log.add_for("example.com", 1000);
        let installation = server.installation.clone();
        wait_until("a commit within an entry", || installation.rows("ct_logs WHERE told_org > 0") == 1);
        server.kill();
        assert!(installation.rows("events") < 5000);
        server.relaunch();
        orgs.iter().for_each(|org| assert_each_once(&server, org, 1000));
    }
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn one_node_follows_a_log_and_another_takes_over() {
    let log = CtLog::new(CtKind::Tiled);
    let installation = Installation::postgres();
    let mut first = installation.serve(&flags(&[&log]));
    add_watcher(&first, "acme", &["example.com"]);
    log.server.wait_for(1);
    let second = installation.serve(&flags(&[&log]));
    log.add_for("example.com", 300);
    assert_each_once(&second, "acme", 300);
    assert_eq!(metric(&second, "entries_total", &log), 0);
    first.kill();
    log.add_for("example.com", 300);
    assert_each_once(&second, "acme", 600);
}
