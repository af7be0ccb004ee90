//! Changing the secret key.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use parking_lot::RwLock;

use crate::{cluster::nodes, support::*};

const NEW_KEY: &str = "the new secret key, which is also long enough";
const WITH_NEW: [&str; 2] = ["--other-secret-key", NEW_KEY];
const SWAPPED: [&str; 4] = ["--secret-key", NEW_KEY, "--other-secret-key", SECRET_KEY];
const ONLY_NEW: [&str; 2] = ["--secret-key", NEW_KEY];

fn refusal(installation: &Installation, flags: &[&str]) -> String {
    let output = installation.command(&[&["serve"], flags].concat()).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

fn assert_secrets_are_whole(server: &Server, hooks: &[Hook]) {
    for hook in hooks {
        assert_eq!(server.get(&format!("{}/secret", hook.path)).ok()["secret"], hook.secret);
    }
}

#[test]
fn one_node_changes_its_key_in_one_restart_and_keeps_its_hooks_and_links() {
    let mut server = Server::with_acme(&[]);
    let installation = server.installation.clone();
    let hooks = [server.hook_of("acme", json!({"hookType": "pull"}))];
    let link = text(&server.post("/v1/org/acme/consoleLinks", "{}").ok()["url"]).replace(&server.url, "");
    server.stop();
    assert!(refusal(&installation, &ONLY_NEW).contains("--other-secret-key"));
    assert!(refusal(&installation, &["--other-secret-key", "short"]).contains("--other-secret-key must be 32"));

    installation.serve(&SWAPPED).stop();
    assert!(refusal(&installation, &[]).contains("wrong secret key"));
    let server = installation.serve(&ONLY_NEW);
    assert_secrets_are_whole(&server, &hooks);
    assert!(server.post(&link, "").header("set-cookie").starts_with("hooklog_session="));
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_kill_in_the_middle_of_resealing_loses_nothing() {
    let mut server = Server::with_acme(&[]);
    let installation = server.installation.clone();
    let hooks: Vec<Hook> = (0..250).map(|_| server.hook_of("acme", json!({"hookType": "pull"}))).collect();
    server.stop();
    // The last hook holds the work up for as long as it takes to kill it.
    let last = hooks.iter().map(|hook| &hook.id).max().unwrap();
    installation.execute("CREATE TABLE former AS SELECT credentials FROM hooks");
    let holder = installation.execute(&match installation.database_url() {
        Some(_) => format!("BEGIN; SELECT 1 FROM hooks WHERE public_id = '{last}' FOR UPDATE"),
        None => format!(
            "CREATE TRIGGER hold AFTER UPDATE ON hooks WHEN new.public_id = '{last}' BEGIN \
             SELECT count(*) FROM hooks a, hooks b, hooks c, hooks d, hooks e; END"
        ),
    });
    let mut starting = installation.command(&[&["serve"], &SWAPPED[..]].concat()).spawn().unwrap();
    let unchanged = || installation.rows("hooks WHERE credentials IN (SELECT credentials FROM former)");
    wait_until("a part to be encrypted again", || unchanged() == 50);
    starting.kill().unwrap();
    starting.wait().unwrap();
    drop(holder);
    if installation.database_url().is_none() {
        installation.execute("DROP TRIGGER hold");
    }

    assert!(refusal(&installation, &[]).contains("was not finished"));
    assert!(refusal(&installation, &ONLY_NEW).contains("wrong secret key"));
    installation.serve(&SWAPPED).stop();
    assert_secrets_are_whole(&installation.serve(&ONLY_NEW), &hooks);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn two_nodes_change_their_key_by_rolling_restarts_and_no_delivery_fails() {
    let installation = Installation::postgres();
    let receiver = Receiver::always(200);
    let mut nodes = nodes(&installation, 2, &[]);
    let serving = RwLock::new(Api::clone(&nodes[0]));
    let is_over = AtomicBool::new(false);
    let mut hooks: Vec<Hook> = (0..4).map(|_| nodes[0].hook(&receiver.url, json!({"retry": {"delays": []}}))).collect();
    // Taking the short cut of one round would leave the other node unable to read.
    assert!(refusal(&installation, &SWAPPED).contains("first restart every node"));

    let mut logs = String::new();
    thread::scope(|scope| {
        let _ends_the_load = OnDrop(|| is_over.store(true, SeqCst));
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                serving.read().publish();
                thread::sleep(std::time::Duration::from_millis(10));
            }
        });
        for (flags, index) in
            [&WITH_NEW[..], &SWAPPED, &ONLY_NEW].into_iter().flat_map(|flags| [(flags, 0), (flags, 1)])
        {
            *serving.write() = Api::clone(&nodes[1 - index]);
            nodes[index].stop();
            logs += &nodes[index].log();
            nodes[index] = installation.serve(flags);
            hooks.extend(nodes.iter().map(|node| node.hook(&receiver.url, json!({"retry": {"delays": []}}))));
            let sent = receiver.count();
            receiver.wait_for(sent + 20 * hooks.len());
        }
    });
    hooks.iter().for_each(|hook| nodes[0].wait_for_drain(hook));
    let secret_of =
        |request: &Request| &hooks.iter().find(|hook| hook.id == request.header("Hooklog-Hook-Id")).unwrap().secret;
    assert!(receiver.requests().iter().all(|request| request.is_signed_with(secret_of(request))));
    assert_eq!(installation.rows("deliveries WHERE status <> 0 OR attempt_count <> 1"), 0);
    assert!(!logs.contains("decrypt") && !logs.contains(NEW_KEY), "{logs}");
}
