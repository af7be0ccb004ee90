//! All SQL. This is the only module that uses diesel.

/// Runs a query that is written once on whichever database `$db` is connected to.
macro_rules! run {
    ($db:expr, |$conn:ident| $query:expr) => {
        match &mut $db.backend {
            $crate::store::db::Backend::Sqlite($conn) => $query,
            $crate::store::db::Backend::Postgres($conn) => $query,
        }
    };
}

/// Loads rows and locks them until the transaction ends. SQLite's one writer needs no lock.
macro_rules! load_locked {
    ($db:expr, $query:expr) => {
        match &mut $db.backend {
            $crate::store::db::Backend::Sqlite(conn) => $query.load(conn),
            $crate::store::db::Backend::Postgres(conn) => $query.for_update().load(conn),
        }
    };
}

/// Locks hooks' states, always in the same order, and loads the given columns.
macro_rules! lock_state_rows {
    ($db:expr, $hooks:expr, $columns:expr) => {{
        use $crate::store::schema::hook_states::{hook_id, table};
        let mut keys: Vec<i64> = $hooks.iter().map(|hook| hook.0).collect();
        keys.sort_unstable();
        let mut rows = Vec::with_capacity(keys.len());
        for keys in keys.chunks($crate::store::db::KEYS_PER_STATEMENT) {
            rows.append(&mut load_locked!($db, table.filter(hook_id.eq_any(keys)).order(hook_id).select($columns))?);
        }
        rows
    }};
}

mod alerts;
mod audit;
mod bulk;
mod changes;
mod conversions;
mod ct_logs;
mod db;
mod deliveries;
mod encrypted;
mod errors;
mod event_types;
mod events;
mod handle;
mod hooks;
mod json;
mod keys;
mod location;
mod meta;
mod migrations;
mod nodes;
mod orgs;
mod outbox;
mod overview;
mod pool;
mod postgres;
mod purge;
mod rejections;
mod rewind;
mod schema;
mod sessions;
mod sqlite;
mod submissions;
mod timeline;
mod transfer;
mod usage;
mod versions;

use self::{
    errors::unavailable,
    json::{ascii_json, from_json, from_text, to_ascii_json, to_json},
};

pub use self::{
    alerts::{Alert, WatchedHook},
    audit::AuditQuery,
    changes::Change,
    ct_logs::{CtPosition, FollowedLog},
    db::Db,
    deliveries::{
        DeliveryCount, DeliveryQuery, DeliveryRecord,
        attempted::{Attempted, AttemptedDelivery},
        entities::HeldEntity,
        leases::Granted,
        record::EncodedReport,
        undelivered::Uncounted,
    },
    encrypted::EncryptedRow,
    events::{
        append::{AppendResult, Appended, Entry, EntryResult, Idempotency, Intent},
        erase::EraseTarget,
    },
    handle::Store,
    hooks::{EnabledHook, HookFilter},
    location::Location,
    nodes::Heartbeat,
    outbox::{Inspection, Outbox, OutboxRow, OutboxTable, RowKey},
    overview::{TotalBacklog, UnhealthyHook},
    postgres::{Notification, connection_string::PostgresUrl, listener::Listener, outbox_lock::OutboxLock},
    purge::batch::PurgeBatch,
    rejections::NewRejection,
    sqlite::{
        files::{FileKind, databases_beside, file_kind},
        scrub::Scrub,
    },
    submissions::OPERATORS_REQUESTS,
    timeline::Timekeeper,
    usage::UsageQuery,
};
