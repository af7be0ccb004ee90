//! Recognises a connection pooler in transaction mode, without changing any session.

use std::{collections::HashSet, sync::mpsc, time::Duration};

use anyhow::Context;
use diesel::PgConnection;

use super::{checks::texts, connection_string::PostgresUrl};
use crate::store::postgres;

/// The order in which the two connections are queried. It exposes both a pool that reuses the last session and one that
/// rotates them.
const TURNS: [usize; 16] = [0, 0, 1, 1, 0, 1, 0, 1, 1, 0, 0, 1, 0, 0, 1, 1];
/// A pooler in session mode keeps a client waiting while it has no session for it.
const SECOND_CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// Whether this connection's transactions run on sessions that other clients use too. Without such a pooler, each of
/// two connections always gets the same session.
pub fn shares_sessions(url: &PostgresUrl, conn: &mut PgConnection) -> anyhow::Result<bool> {
    let url = url.clone();
    let (sender, receiver) = mpsc::channel();
    std::thread::Builder::new().name("pooler-check".into()).spawn(move || sender.send(postgres::establish(&url)))?;
    let second = receiver.recv_timeout(SECOND_CONNECTION_TIMEOUT);
    let mut second = second.context("PostgreSQL, or its pooler, does not serve a second connection")??;

    let connections = [conn, &mut second];
    let mut sessions = [HashSet::new(), HashSet::new()];
    for turn in TURNS {
        let query = "SELECT pg_backend_pid() || ' ' || pg_postmaster_start_time() AS text";
        sessions[turn].insert(texts(&mut *connections[turn], query)?);
    }
    let [first, second] = sessions;
    Ok(first.len() > 1 || second.len() > 1 || first == second)
}
