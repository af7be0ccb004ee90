//! Certificate Transparency logs that are slow, limited, wrong or false.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::{Duration, Instant},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use openssl::rsa::Rsa;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{
    support::*,
    transparency::{KINDS, add_watcher, assert_each_once, flags, metric, seen, watching},
};

fn overview(server: &Server) -> String {
    ConsoleClient::with_token(server, ADMIN_TOKEN).get("/overview").text
}

/// It shows in the metrics, the log and the overview.
#[track_caller]
fn wait_for_trouble(server: &Server, log: &CtLog, kind: &str, cause: &str) {
    wait_until("the metric", || metric(server, "in_trouble", log) == 1);
    let says_it = |text: &str| text.contains(kind) && text.contains(cause) && text.contains(log.name());
    wait_until("the log line", || server.log().lines().any(|line| line.contains("ERROR") && says_it(line)));
    wait_until("the overview", || says_it(&overview(server)));
}

fn any_range(state: &CtState, path: &str, range: std::ops::Range<usize>) -> Answer {
    if path.starts_with("tile/") { state.data_tile(range) } else { state.entries(range) }
}

fn misbehave_at_random(log: &CtLog, seed: u64) {
    let rng = Mutex::new(StdRng::seed_from_u64(seed));
    log.misbehave(move |path, state| {
        let mut rng = rng.lock();
        let fault = rng.random_range(0..100);
        let some = rng.random_range(0..=state.size());
        let asked = CtState::asked_for(path);
        match fault {
            0..4 => Some(429.into()),
            4..8 => Some([500, 502, 503, 404][fault - 4].into()),
            8 => Some(Answer::Hold),
            9 => Some(Answer::Close(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{".into())),
            10..14 => asked.map(|asked| any_range(state, path, asked.start..asked.start + some % asked.len())),
            14..18 => asked.map(|asked| any_range(state, path, asked.start + 1..asked.end + 1)),
            18..22 => asked.map(|asked| any_range(state, path, some..some + asked.len())),
            // Another proof, or another tile of hashes.
            22..26 if asked.is_none() => state.answer(&path.replace("first=1", "first=2").replace("tile/1", "tile/0")),
            26..50 => state.head(path, some),
            _ => None,
        }
    });
}

/// `CT_SEED` picks the first run, and `CT_RUNS` says how many there are.
#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn every_matching_entry_gives_one_event_whatever_the_log_and_the_server_go_through() {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    for seed in (number("CT_SEED", 1)..).take(number("CT_RUNS", 1) as usize) {
        println!("CT_SEED={seed}");
        let mut rng = StdRng::seed_from_u64(seed);
        let logs = KINDS.map(CtLog::new);
        let mut server = watching(&[&logs[0], &logs[1]]);
        let mut expected = Vec::new();
        logs[0].state.write().page = rng.random_range(20..100);
        logs[0].state.write().proves_signed_sizes_only = seed % 2 == 0;
        logs.iter().for_each(|log| misbehave_at_random(log, rng.random()));
        for _ in 0..6 {
            for log in &logs {
                for _ in 0..10 {
                    log.add_for("elsewhere.test", rng.random_range(0..100));
                    let index = log.state.read().size();
                    let host = format!("entry-{index}.example.com");
                    log.add(log.issue("Someone", &[&host], rng.random()), 1);
                    expected.push(json!([log.name(), index, host]).to_string());
                }
            }
            let asked = || logs.iter().map(|log| log.server.count()).sum::<usize>();
            let enough = asked() + rng.random_range(5..40);
            let is_held = |since: Instant| since.elapsed() > Duration::from_secs(2);
            let since = Instant::now();
            wait_until("some requests", || asked() >= enough || is_held(since));
            server.kill();
            server.relaunch();
        }
        let is_read = |log: &CtLog| {
            let at_its_end =
                format!("ct_logs WHERE name = '{}' AND next_index = {}", log.name(), log.state.read().size());
            server.installation.rows(&at_its_end) == 1
        };
        // Requests that hang take their time, so each step on is waited for by itself.
        while !logs.iter().all(is_read) {
            let read = || server.installation.number("SELECT sum(next_index) FROM ct_logs");
            let before = read();
            wait_until("progress", || read() > before || logs.iter().all(is_read));
        }
        let fact = |event: &Value| json!([event["log"], event["index"], event["matchedHosts"][0]]).to_string();
        let mut events: Vec<String> = seen(&server, "acme", 0).as_array().unwrap().iter().map(fact).collect();
        events.sort();
        expected.sort();
        assert_eq!(events, expected);
    }
}

#[test]
fn a_page_that_stays_wrong_is_never_passed_over_and_is_plain_to_see() {
    for log in KINDS.map(CtLog::new) {
        let server = watching(&[&log]);
        log.state.write().page = 256;
        log.misbehave(|path, state| {
            let wrong = CtState::asked_for(path).filter(|asked| (512..768).contains(&asked.start))?;
            Some(any_range(state, path, 0..wrong.len()))
        });
        log.add_for("example.com", 1000);
        wait_for_trouble(&server, &log, "inconsistent", "do not match the tree");
        assert_each_once(&server, "acme", 512);
        log.misbehave(|_, _| None);
        assert_each_once(&server, "acme", 1000);
        wait_until("the all-clear", || overview(&server).contains("No CT log is in trouble"));
        assert!(metric(&server, "errors_total", &log) >= 3 && metric(&server, "in_trouble", &log) == 0);
    }
}

#[test]
fn a_log_that_rewrites_its_past_is_caught_across_a_restart() {
    for log in KINDS.map(CtLog::new) {
        let mut server = watching(&[&log]);
        log.add_for("example.com", 300);
        assert_each_once(&server, "acme", 300);
        server.stop();
        log.state.write().take_back_from(299);
        log.add_for("www.example.com", 100);
        server.relaunch();
        wait_for_trouble(&server, &log, "inconsistent", "after one of size 300, is not consistent");
        assert_each_once(&server, "acme", 300);
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_log_that_stays_smaller_than_it_was_is_plain_to_see() {
    let log = CtLog::new(CtKind::Classic);
    let server = watching(&[&log]);
    log.add_for("example.com", 5);
    seen(&server, "acme", 5);
    log.state.write().take_back_from(0);
    wait_for_trouble(&server, &log, "unreadable", "is known to have 5 entries");
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn issuers_that_hang_hold_the_log_up_once() {
    let log = CtLog::new(CtKind::Tiled);
    let server = watching(&[&log]);
    log.misbehave(|path, _| path.starts_with("issuer/").then_some(Answer::Hold));
    log.add_for("example.com", 50);
    assert_each_once(&server, "acme", 50);
    assert_eq!(log.server.requests().iter().filter(|request| request.target.contains("issuer/")).count(), 1);
}

#[test]
fn a_tree_head_needs_the_signature_of_the_listed_key() {
    let logs = [KINDS, KINDS].concat().into_iter().map(CtLog::new).collect::<Vec<_>>();
    logs[2..].iter().for_each(|log| log.state.write().key = Rsa::generate(2048).unwrap().try_into().unwrap());
    let installation = Installation::new();
    let operators = logs.iter().map(|log| log.listed(json!({}))).collect::<Value>();
    std::fs::write(installation.scratch().join("list.json"), json!({"operators": operators}).to_string()).unwrap();
    // A log that a flag names too keeps its key.
    let server = installation.serve(&[&flags(&[&logs[0]])[..], &["--ct-log-list", "list.json"]].concat());
    add_watcher(&server, "acme", &["example.com"]);
    logs.iter().for_each(|log| log.add_for("example.com", 5));
    seen(&server, "acme", 20);
    for (log, is_rsa) in logs.iter().zip([false, false, true, true]) {
        log.state.write().key =
            if is_rsa { Rsa::generate(2048).unwrap().try_into().unwrap() } else { CtLog::new_key() };
        log.add_for("example.com", 5);
    }
    logs.iter().for_each(|log| wait_for_trouble(&server, log, "inconsistent", "is not signed"));
    assert_eq!(server.installation.rows("events"), 20);
}

#[test]
fn a_position_without_a_tree_head_carries_on_checked() {
    let logs = [CtKind::Classic, CtKind::Classic, CtKind::Tiled].map(CtLog::new);
    logs[1].state.write().proves_signed_sizes_only = true;
    let mut server = watching(&[&logs[0], &logs[1], &logs[2]]);
    wait_until("the logs to be known", || server.installation.rows("ct_logs") == 3);
    for log in &logs {
        log.state.write().page = 100;
    }
    for position in [1, 2, 255, 256, 298, 299] {
        server.kill();
        logs.iter().for_each(|log| log.add_for("example.com", if position == 1 { 300 } else { 0 }));
        let before = server.installation.rows("events") as usize;
        // As the first release leaves it.
        server
            .installation
            .execute(&format!("UPDATE ct_logs SET next_index = {position}, tree_size = NULL, root_hash = NULL"));
        for log in &logs {
            let is_first = AtomicBool::new(true);
            log.misbehave(move |path, state| {
                let asked = CtState::asked_for(path).filter(|_| is_first.swap(false, SeqCst))?;
                Some(any_range(state, path, asked.start.saturating_sub(1) ^ 1..asked.end + 1))
            });
        }
        server.relaunch();
        let events = seen(&server, "acme", before + 3 * (300 - position));
        for log in &logs {
            let own: Value = events.as_array().unwrap()[before..]
                .iter()
                .filter(|event| event["log"] == log.name())
                .cloned()
                .collect();
            assert_eq!(each(&own, "index"), (position..300).collect::<Value>());
            assert_eq!(
                each(&own, "timestamp"),
                (position as u64..300).map(|index| FIRST_TIMESTAMP + index).collect::<Value>()
            );
        }
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn an_entry_that_lacks_a_part_is_read_again_and_in_the_end_taken_as_it_is() {
    let log = CtLog::new(CtKind::Classic);
    let server = watching(&[&log]);
    let flaws = [CtFlaw::NoLeaf, CtFlaw::NoExtraData, CtFlaw::ExtraDataOf(0)];
    let add_flawed = || {
        let mut state = log.state.write();
        let mut entries = Vec::new();
        for (flaw, precert) in flaws.into_iter().flat_map(|flaw| [(flaw, false), (flaw, true)]) {
            let index = state.size();
            entries.push(log.issue("Someone", &[&format!("entry-{index}.example.com")], precert));
            state.flaws.insert(index, flaw);
            state.push(entries[entries.len() - 1].clone().into());
        }
        entries
    };
    let chains = |events: &[Value]| {
        events
            .iter()
            .map(|event| json!([event["index"], event["chain"][0], event["chain"].as_array().unwrap().len()]))
            .collect::<Vec<_>>()
    };
    let chain = |index: usize, leaf: &[u8], length: usize| json!([index, STANDARD.encode(leaf), length]);

    let entries = add_flawed();
    wait_until("a second reading", || metric(&server, "errors_total", &log) >= 2);
    log.state.write().flaws.clear();
    let whole: Vec<_> = entries.iter().enumerate().map(|(index, entry)| chain(index, &entry.der, 2)).collect();
    assert_eq!(chains(seen(&server, "acme", 6).as_array().unwrap()), whole);

    let entries = add_flawed();
    let left = [
        chain(7, &entries[1].der, 2),
        chain(8, &entries[2].der, 1),
        chain(9, entries[3].tbs(), 1),
        chain(10, &entries[4].der, 2),
        chain(11, entries[5].tbs(), 2),
    ];
    assert_eq!(chains(&seen(&server, "acme", 11).as_array().unwrap()[6..]), left);
    wait_until("the log line", || {
        server.log().lines().any(|line| line.contains("index=6") && line.contains("keeps serving it empty"))
    });
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_log_that_serves_nothing_but_empty_entries_is_waited_out() {
    let log = CtLog::new(CtKind::Classic);
    let server = watching(&[&log]);
    log.state.write().flaws = (0..30).map(|index| (index, CtFlaw::NoLeaf)).collect();
    log.add(log.issue("example.com", &[], false), 40);
    wait_for_trouble(&server, &log, "unreadable", "entry 0 is missing");
    // By its seventh reading, a few such entries would have been passed over.
    wait_until("seven readings", || metric(&server, "errors_total", &log) >= 7);
    log.state.write().flaws.clear();
    assert_each_once(&server, "acme", 40);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_log_that_allows_one_request_a_second_or_small_ranges_only_is_read() {
    let [limited, slow] = [(); 2].map(|()| CtLog::new(CtKind::Classic));
    let last = Mutex::new(Instant::now());
    limited.misbehave(move |_, _| {
        (std::mem::replace(&mut *last.lock(), Instant::now()).elapsed() < Duration::from_secs(1)).then(|| 429.into())
    });
    slow.misbehave(|path, _| CtState::asked_for(path).filter(|asked| asked.len() > 20).map(|_| Answer::Hold));
    let server = watching(&[&limited, &slow]);
    [&limited, &slow].iter().for_each(|log| log.add_for("example.com", 300));
    seen(&server, "acme", 600);
}

#[test]
fn a_log_that_grows_faster_than_it_is_read_is_plain_to_see() {
    let log = CtLog::new(CtKind::Classic);
    let server = watching(&[&log]);
    log.state.write().page = 1;
    log.state.write().delay = Duration::from_millis(50);
    wait_until("the metric", || {
        log.add_for("elsewhere.test", 50);
        metric(&server, "in_trouble", &log) == 1
    });
    assert!(server.log().contains("a CT log is falling behind"));
    wait_until("the overview", || overview(&server).contains("grows faster"));
}
