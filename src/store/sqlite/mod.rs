//! What is particular to SQLite.

pub(super) mod checkpointer;
pub(super) mod files;
pub(super) mod pages;
pub(super) mod scrub;
pub(super) mod written_pages;

use std::path::Path;

use anyhow::{Context, bail};
use diesel::{
    Connection, QueryableByName, RunQueryDsl, SqliteConnection,
    connection::SimpleConnection,
    sql_types::{BigInt, Text},
};
use diesel_migrations::{EmbeddedMigrations, embed_migrations};

use super::{
    connection::{Backend, Db},
    restore::IDENTITY,
};

pub const MIGRATIONS: EmbeddedMigrations = embed_migrations!("migrations/sqlite");

/// Smaller pages cost more system calls for each event, and larger ones more bytes for each commit.
/// `synchronous = FULL` syncs the write-ahead log at every commit; `fullfsync` makes that real on macOS.
const SETTINGS: &str = "PRAGMA page_size = 8192; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY;";
pub const READER_SETTINGS: &str = "PRAGMA query_only = ON; PRAGMA cache_size = -1024;";
/// `secure_delete` is always on, since a page that is freed may hold a stale copy of an event that is erased later.
pub const WRITER_SETTINGS: &str = "PRAGMA cache_size = -3072; PRAGMA wal_autocheckpoint = 10000;
    PRAGMA journal_size_limit = 100000000; PRAGMA secure_delete = ON;";

pub fn connect(path: &Path) -> anyhow::Result<SqliteConnection> {
    let open = || {
        let mut conn = SqliteConnection::establish(&file_name(path)?)?;
        mark_unmarked_backup(&mut conn)?;
        conn.batch_execute(SETTINGS)?;
        anyhow::Ok(conn)
    };
    open().with_context(|| format!("cannot open the database {}", path.display()))
}

#[derive(QueryableByName)]
pub struct Count {
    #[diesel(sql_type = BigInt)]
    pub count: i64,
}

/// Recognises a copy that an earlier release's `backup` or a `VACUUM INTO` wrote. Only a copy has hooklog's tables and
/// no write-ahead log.
fn mark_unmarked_backup(conn: &mut SqliteConnection) -> anyhow::Result<()> {
    conn.batch_execute("PRAGMA busy_timeout = 10000")?;
    let query = "SELECT count(*) AS count FROM sqlite_schema, pragma_journal_mode WHERE name = 'hook_states' AND journal_mode <> 'wal'";
    if diesel::sql_query(query).get_result::<Count>(conn)?.count > 0 {
        conn.batch_execute(&mark_as_backup())?;
    }
    Ok(())
}

fn mark_as_backup() -> String {
    format!("INSERT OR REPLACE INTO meta (name, value) VALUES ('{IDENTITY}', CAST('backup' AS BLOB))")
}

/// Makes the path absolute, so that SQLite cannot mistake it for a `file:` URI.
fn file_name(path: &Path) -> anyhow::Result<String> {
    Ok(std::path::absolute(path)?.to_str().context("the path is not valid Unicode")?.to_owned())
}

impl Db {
    /// Writes a consistent copy to an empty file, while others go on writing. It will be recognised when it is restored.
    pub fn back_up_to(&mut self, file: &Path) -> anyhow::Result<()> {
        self.copy_to(file)?;
        Ok(SqliteConnection::establish(&file_name(file)?)?.batch_execute(&mark_as_backup())?)
    }

    /// Writes the database, without its free space, to an empty file that is to take its place.
    pub fn compact_into(mut self, file: &Path) -> anyhow::Result<()> {
        // This removes the write-ahead log, which must not outlive its database. It fails if anybody else has that open.
        self.execute("PRAGMA journal_mode = DELETE").context("another program has the database open")?;
        // A file without that log would be taken for a backup, so whichever file stays gets it back.
        self.copy_to(file).inspect_err(|_| drop(self.execute(SETTINGS)))?;
        SqliteConnection::establish(&file_name(file)?)?.batch_execute(SETTINGS)?;
        let mut copy = super::Location::Sqlite(file.into()).connect()?;
        if let Some(mark) = copy.unscrubbed_erasure()? {
            copy.note_scrubbed(&mark)?;
        }
        Ok(())
    }

    fn copy_to(&mut self, file: &Path) -> anyhow::Result<()> {
        let Backend::Sqlite(conn) = &mut self.backend else { bail!("back up PostgreSQL with its own tools") };
        diesel::sql_query("VACUUM INTO ?").bind::<Text, _>(file_name(file)?).execute(conn)?;
        Ok(())
    }
}
