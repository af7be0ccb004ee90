//! PostgreSQL for tests: a database of their own, or a whole server for those that stop it.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
};

use diesel::{Connection, PgConnection, connection::SimpleConnection};
use openssl_sys as _;

pub struct Database {
    server_url: String,
    name: String,
}

impl Database {
    pub fn create(server_url: &str) -> Self {
        let name = format!("test_{:x}", rand::random::<u64>());
        PgConnection::establish(server_url).unwrap().batch_execute(&format!("CREATE DATABASE {name}")).unwrap();
        Self { server_url: server_url.into(), name }
    }

    pub fn url(&self) -> String {
        format!("{}/{}", self.server_url.rsplit_once('/').unwrap().0, self.name)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Ok(mut conn) = PgConnection::establish(&self.server_url) {
            let _ = conn.batch_execute(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
        }
    }
}

pub struct OwnPostgres {
    script: Child,
    pub url: String,
    control: String,
}

impl OwnPostgres {
    pub fn start() -> Self {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/with-postgres"))
            .args(["sh", "-c", r#"echo "$HOOKLOG_TEST_POSTGRES"; echo "$HOOKLOG_TEST_PG_CTL"; cat"#])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(script.stdout.take().unwrap()).lines().map(Result::unwrap);
        Self { url: lines.next().unwrap(), control: lines.next().unwrap(), script }
    }

    pub fn pg_ctl(&self, arguments: &[&str]) {
        assert!(Command::new(&self.control).args(arguments).status().unwrap().success());
    }
}

impl Drop for OwnPostgres {
    fn drop(&mut self) {
        // Closing its input ends `cat`, and the script then removes the cluster.
        drop(self.script.stdin.take());
        let _ = self.script.wait();
    }
}
