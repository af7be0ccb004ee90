//! A connection to either database, and its transactions.

use std::{sync::Arc, time::Instant};

use diesel::{
    OptionalExtension, PgConnection, QueryableByName, RunQueryDsl, SqliteConnection,
    connection::SimpleConnection,
    query_dsl::methods::{ExecuteDsl, LimitDsl, LoadQuery},
    sql_types::BigInt,
};

use super::{conversions::ConversionCache, errors::is_damage};
use crate::{
    model::error::{Code, Result},
    vault::UrlCipher,
};

/// Longer lists of keys are split, since SQLite limits how many values a statement binds.
pub(super) const KEYS_PER_STATEMENT: usize = 2000;

/// How PostgreSQL plans the statements of a transaction.
#[derive(Clone, Copy)]
pub(super) enum Plans {
    /// PostgreSQL may plan each execution for its values.
    Fitted,
    /// PostgreSQL plans once. This suits statements that find rows by key, where planning costs more than running.
    Generic,
}

pub(super) enum Backend {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

/// What a connection has found out about its database.
#[derive(Default)]
pub(super) struct DatabaseInfo {
    /// Tells this installation from others in the same database; 0 for the schema `public`.
    pub schema: i64,
    /// The database's encoding, if it cannot store all text.
    pub narrow_encoding: Option<String>,
}

impl DatabaseInfo {
    pub fn channel(&self) -> String {
        if self.schema == 0 { "hooklog".into() } else { format!("hooklog_{}", self.schema) }
    }
}

#[derive(QueryableByName)]
pub(super) struct Count {
    #[diesel(sql_type = BigInt)]
    pub count: i64,
}

pub struct Db {
    pub(super) backend: Backend,
    pub(super) info: DatabaseInfo,
    /// Statements that go out with the `COMMIT`, which saves them a round trip.
    pub(super) with_commit: String,
    pub(super) urls: UrlCipher,
    pub(super) conversions: Arc<ConversionCache>,
    pub(super) last_used: Instant,
    pub(super) broken: bool,
}

impl Db {
    pub(super) fn new(backend: Backend, info: DatabaseInfo) -> Self {
        let urls = UrlCipher::default();
        Self {
            backend,
            info,
            with_commit: String::new(),
            urls,
            conversions: Arc::default(),
            last_used: Instant::now(),
            broken: false,
        }
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::Postgres(_))
    }

    pub fn urls(&self) -> &UrlCipher {
        &self.urls
    }

    pub fn ping(&mut self) -> Result<()> {
        self.execute("SELECT 1")
    }

    pub(super) fn execute(&mut self, sql: &str) -> Result<()> {
        Ok(run!(self, |conn| conn.batch_execute(sql))?)
    }

    /// Runs an insert, an update or a delete.
    pub(super) fn apply(&mut self, change: impl ExecuteDsl<SqliteConnection> + ExecuteDsl<PgConnection>) -> Result<()> {
        run!(self, |conn| ExecuteDsl::execute(change, conn))?;
        Ok(())
    }

    pub(super) fn load<'q, Row, Q>(&mut self, query: Q) -> Result<Vec<Row>>
    where
        Q: LoadQuery<'q, SqliteConnection, Row> + LoadQuery<'q, PgConnection, Row>,
    {
        Ok(run!(self, |conn| query.load(conn))?)
    }

    pub(super) fn first<'q, Row, Q: LimitDsl>(&mut self, query: Q) -> Result<Option<Row>>
    where
        Q::Output: LoadQuery<'q, SqliteConnection, Row> + LoadQuery<'q, PgConnection, Row>,
    {
        let query = query.limit(1);
        Ok(run!(self, |conn| query.get_result(conn).optional())?)
    }

    /// Runs SQL that gives one row with the column `count`.
    pub(super) fn count(&mut self, sql: &str) -> Result<i64> {
        Ok(run!(self, |conn| diesel::sql_query(sql).get_result::<Count>(conn))?.count)
    }

    /// Runs `work`. If the connection fails or `work` panics, the connection does not go back to its pool.
    pub(super) fn discard_on_failure<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.broken = true;
        let result = work(self);
        self.broken = result.as_ref().is_err_and(|error| error.code == Code::Unavailable);
        self.last_used = Instant::now();
        result
    }

    pub fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.transaction_with(Plans::Fitted, work)
    }

    pub(super) fn transaction_with<T>(&mut self, plans: Plans, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.execute(match plans {
            _ if !self.is_shared() => "BEGIN IMMEDIATE",
            Plans::Fitted => "BEGIN",
            Plans::Generic => "BEGIN; SET LOCAL plan_cache_mode = force_generic_plan",
        })?;
        let result = work(self);
        let last_statements = std::mem::take(&mut self.with_commit);
        match &result {
            Ok(_) => self.execute(&(last_statements + "COMMIT"))?,
            // The database may have rolled back already, and the first error is the one that explains why.
            Err(error) if error.code == Code::Unavailable || is_damage(error) => drop(self.execute("ROLLBACK")),
            Err(_) => self.execute("ROLLBACK")?,
        }
        result
    }
}
