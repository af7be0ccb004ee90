//! Copying a whole SQLite installation into an empty PostgreSQL database.

use anyhow::{bail, ensure};
use diesel::{connection::DefaultLoadingMode, prelude::*};

use super::{Db, db::Backend, postgres::NO_TIMEOUTS, schema::*};

/// Calls `$then!` for each table that is copied, with its columns and their Rust types.
macro_rules! for_each_table {
    ($then:ident) => {
        $then!(meta: name String, value Vec<u8>);
        $then!(catalog_counter: id i64, last i64, versions_revision i64);
        $then!(orgs: id i64, public_id String, parent_id Option<i64>, name Option<String>, status String,
            status_by_admin bool, allow_suborgs bool, domains String, created_on i64, deleted_on Option<i64>,
            expired_through i64, retention_millis Option<i64>, alert_emails String, auto_enable String,
            extras Option<String>, uid Option<String>);
        $then!(retired_ids: public_id String, parent_id Option<i64>);
        $then!(api_keys: id i64, public_id String, token_hash Vec<u8>, name Option<String>, org_id Option<i64>,
            scopes String, replaceable bool, created_on i64, expires_on Option<i64>);
        $then!(event_types: name String, description Option<String>, api_version Option<String>,
            json_schema Option<String>, example Option<String>, svix Option<String>, versions Option<String>);
        $then!(org_versions: org_id i64, api_version String);
        $then!(opt_ins: org_id i64, event_type String);
        $then!(logs: id i64, head i64, last_created_on i64, last_expires_on i64, unordered_until i64, expired_through i64);
        $then!(events: log_id i64, id i64, org_id i64, event_type String, source String, entity_id Option<String>,
            idempotency_key Option<String>, content_hash Option<Vec<u8>>, created_on i64, expires_on i64,
            body Option<Vec<u8>>, unpacked_size Option<i32>, packed_body Option<Vec<u8>>, trace Option<Vec<u8>>);
        $then!(hooks: id i64, public_id String, org_id i64, log_id i64, hook_type String, include_suborgs bool,
            start_after i64, settings String, credentials Vec<u8>, created_on i64, uid Option<String>, earlier_selections String,
            api_version Option<String>);
        $then!(hook_states: hook_id i64, status String, revision i64, position i64, acked_through i64, health String,
            expired_count i64, expired_through i64, counted_through i64, owner Option<i64>, erased_on i64,
            reported_expired_count i64);
        $then!(deleted_hooks: hook_id i64);
        $then!(deliveries: hook_id i64, event_id i64, status i16, attempt_count i32, tries i32,
            next_attempt_on Option<i64>, replayed bool, was_settled bool, first_attempt Option<String>, entity Option<i64>,
            batch_limit Option<i32>, leased_until Option<i64>, leasable_on Option<i64>, lease_count Option<i32>,
            had_succeeded bool);
        $then!(later_attempts: hook_id i64, event_id i64, number i32, attempt String);
        $then!(resends: hook_id i64, id i64, event_id i64);
        $then!(replays: hook_id i64, id i64, above i64, through i64, scope i16);
        $then!(replay_skips: hook_id i64, event_id i64, replay_id i64);
        $then!(ct_logs: name String, next_index i64, told_org i64, owner Option<i64>, tree_size Option<i64>,
            root_hash Option<Vec<u8>>, trouble Option<String>, reported_on Option<i64>);
        $then!(passes: token_hash Vec<u8>, sealed Vec<u8>, expires_on i64);
        $then!(hook_alerts: hook_id i64, is_failed bool, since i64, recovers_after i64);
        $then!(unsent_alerts: id i64, org_id i64, hook_id i64, kind String, since i64, cause String, created_on i64,
            send_on i64, sender Option<i64>, host String, address String);
        $then!(traffic: minute i64, published i64, delivered i64, failed_attempts i64, first_attempts i64,
            delay_millis i64, late i64);
        $then!(rejections: org_id i64, event_type String, reason String, message String, times i64, last_on i64,
            last_entity_id Option<String>, expires_on i64, log_id i64);
        $then!(erased_keys: org_id i64, digest Vec<u8>, event_id i64, created_on i64, expires_on i64);
        $then!(submissions: id Vec<u8>, log_id i64, expires_on i64, sealed Option<Vec<u8>>);
        $then!(audit_entries: id i64, created_on i64, action String, org Option<String>, target String, actor_id String,
            actor_name Option<String>, fields String);
        $then!(audit_quotas: day i64, log_id i64, kind String, used i64);
        $then!(usage_notes: counts String);
        $then!(daily_usage: day i64, org String, stored i64, delivered i64);
    };
}

pub fn table_names() -> Vec<&'static str> {
    // These are not copied: two mean something only to running nodes, and the last is a view.
    let mut names = vec!["changes", "nodes", "log_heads"];
    macro_rules! add_name {
        ($table:ident: $($column:ident $type:ty),*) => {
            names.push(stringify!($table));
        };
    }
    for_each_table!(add_name);
    names
}

/// Small, because one event may be a megabyte.
const ROWS_PER_INSERT: usize = 100;

impl Db {
    /// Copies everything in one transaction. Calls `progress(done, total)`, and returns the number of rows.
    pub fn transfer_to(&mut self, target: &mut Db, mut progress: impl FnMut(u64, u64)) -> anyhow::Result<u64> {
        target.execute(NO_TIMEOUTS)?;
        ensure!(!target.has_live_nodes()?, "a hooklog node is running on the PostgreSQL database; stop it first");
        ensure!(
            target.last_key()? == 0,
            "the PostgreSQL database already holds hooklog data; migrate into an empty one"
        );
        let (Backend::Sqlite(from), Backend::Postgres(to)) = (&mut self.backend, &mut target.backend) else {
            bail!("only a move from SQLite to PostgreSQL is supported");
        };
        let mut done = 0;
        let mut total = 0;
        macro_rules! count {
            ($table:ident: $($column:ident $type:ty),*) => {
                total += $table::table.count().get_result::<i64>(from)?.unsigned_abs();
            };
        }
        for_each_table!(count);

        to.transaction(|to| {
            // Loading whole rows into these structs stops compiling when a table gains a column.
            macro_rules! copy {
                ($table:ident: $($column:ident $type:ty),*) => {{
                    #[derive(Queryable, Insertable)]
                    #[diesel(table_name = $table, treat_none_as_default_value = false)]
                    struct Row { $($column: $type),* }

                    diesel::delete($table::table).execute(to)?;
                    let mut rows = $table::table.load_iter::<Row, DefaultLoadingMode>(from)?.peekable();
                    while rows.peek().is_some() {
                        let chunk = rows.by_ref().take(ROWS_PER_INSERT).collect::<QueryResult<Vec<Row>>>()?;
                        done += diesel::insert_into($table::table).values(&chunk).execute(to)? as u64;
                        progress(done, total);
                    }
                }};
            }
            for_each_table!(copy);
            ensure!(done == total, "copied {done} of {total} rows; nothing was changed");
            Ok(total)
        })
    }
}
