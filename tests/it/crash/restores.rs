//! Under the same load, copies are made in every way and put back at seeded moments, some of them several times.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::Ordering::SeqCst,
    thread::sleep,
    time::Duration,
};

use rand::RngExt;

use super::{Run, assert_nothing_is_lost, setting};
use crate::{backup::run as run_command, support::*};

const EVENTS: &str = "/v1/org/acme/events?limit=1000";

type Action<'a> = &'a dyn Fn(&mut Server, &Path);

/// A way to copy the data of a running server into a new folder, and to put that back.
struct Method<'a> {
    save: Action<'a>,
    restore: Action<'a>,
}

struct SavedCopy<'a> {
    method: &'a Method<'a>,
    folder: PathBuf,
    /// What the log held before the copying began.
    events: Vec<i64>,
}

/// Each round makes a copy. It then restores that one, so that every method is used, and sometimes an earlier one too.
fn copy_and_restore(server: &mut Server, run: &Run, methods: &[Method<'_>], rounds: u64) {
    let mut rng = run.rng(98);
    let mut copies = Vec::new();
    let mut pause = run.rng(97);
    let mut let_time_pass = || {
        run.wait_for_events(5);
        sleep(Duration::from_millis(pause.random_range(0..300)));
    };
    for (round, method) in (0..rounds).zip(methods.iter().cycle()) {
        let_time_pass();
        let folder = server.installation.scratch().join(format!("copy-{round}"));
        fs::create_dir(&folder).unwrap();
        let events = server.all_ids(EVENTS);
        (method.save)(server, &folder);
        *run.nodes.write() = vec![Api::clone(server)];
        copies.push(SavedCopy { method, folder, events });
        for is_first in [true, false] {
            if !is_first && rng.random() {
                break;
            }
            let_time_pass();
            // Later copies are dropped, since the reader has passed the events that only they hold.
            copies.truncate(if is_first { copies.len() } else { rng.random_range(1..=copies.len()) });
            let copy = copies.last().unwrap();
            run.nodes.write().clear();
            (copy.method.restore)(server, &copy.folder);
            let end = wait_for("the log", || {
                Some(server.get(&format!("{EVENTS}&since=2100-01-01"))).filter(|reply| reply.status == 200)
            });
            run.restored_at.store(end.ok()["next"].as_i64().unwrap(), SeqCst);
            assert!(server.all_ids(EVENTS).starts_with(&copy.events));
            *run.nodes.write() = vec![Api::clone(server)];
        }
    }
    run.wait_for_events(20);
}

fn copy_files(from: &Path, to: &Path) {
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

fn replace_data_folder(server: &mut Server, copy: &Path) {
    server.kill();
    let folder = server.installation.data_dir();
    fs::remove_dir_all(&folder).unwrap();
    fs::create_dir(&folder).unwrap();
    copy_files(copy, &folder);
    server.relaunch();
}

#[test]
#[ignore = "slow, and always on SQLite: cargo test NAME -- --ignored"]
fn no_id_is_given_out_twice_when_copies_of_sqlite_are_restored() {
    let backup = |server: &mut Server, copy: &Path| {
        run_command(server.installation.command(&["backup"]).arg(copy.join("hooklog.db")));
    };
    let snapshot = |server: &mut Server, copy: &Path| {
        server.kill();
        copy_files(&server.installation.data_dir(), copy);
        server.relaunch();
    };
    let without_its_log = |server: &mut Server, copy: &Path| {
        // A start moves the write-ahead log into the database, so the copy has what the log held before.
        server.kill();
        server.relaunch();
        snapshot(server, copy);
        fs::remove_file(copy.join("hooklog.db-wal")).unwrap();
    };
    let saves: [Action<'_>; 3] = [&backup, &snapshot, &without_its_log];
    let methods = saves.map(|save| Method { save, restore: &replace_data_folder });
    let server = Installation::sqlite().serve(&[]);
    server.add_acme();
    assert_nothing_is_lost(server, setting("CRASH_SEED", 1), |server, run| {
        copy_and_restore(server, run, &methods, setting("CRASH_RESTORES", 4));
    });
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn no_id_is_given_out_twice_when_copies_of_postgresql_are_restored() {
    let postgres = OwnPostgres::start(&[]);
    let server = Installation::postgres_at(&postgres.url).serve(&[]);
    let url = server.installation.database_url().unwrap();
    let dump = Method {
        save: &|_, copy| {
            run_command(Command::new("pg_dump").args(["--format=custom", &url, "--file"]).arg(copy.join("dump")))
        },
        restore: &|server, copy| {
            server.kill();
            run_command(Command::new("pg_restore").args(["--clean", "--dbname", &url]).arg(copy.join("dump")));
            // Otherwise the next life would wait for the lease of the node in the dump.
            server.installation.execute("UPDATE nodes SET expires_on = 0");
            server.relaunch();
        },
    };
    // The node runs on meanwhile.
    let base_backup = Method {
        save: &|_, copy| {
            let options = ["--dbname", &url, "--checkpoint=fast", "--no-sync", "--pgdata"];
            run_command(Command::new("pg_basebackup").args(options).arg(copy));
        },
        restore: &|_, copy| {
            postgres.pg_ctl(&["stop", "--mode=immediate"]);
            let script = r#"rm -r "$1" && cp -a "$0" "$1" && chown -R --reference="$1/.." "$1" && chmod 700 "$1""#;
            run_command(
                Command::new("sh").args(["-c", script]).arg(copy).arg(postgres.certificate().with_file_name("data")),
            );
            postgres.pg_ctl(&["start"]);
        },
    };
    server.add_acme();
    assert_nothing_is_lost(server, setting("CRASH_SEED", 1), |server, run| {
        copy_and_restore(server, run, &[dump, base_backup], setting("CRASH_RESTORES", 2));
    });
}
