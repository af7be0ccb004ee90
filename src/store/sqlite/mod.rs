//! What is particular to SQLite.

pub(super) mod checkpointer;
pub(super) mod files;
pub(super) mod pages;
pub(super) mod room;
pub(super) mod scrub;
pub(super) mod written_pages;

use std::path::Path;

use anyhow::{Context, bail};
use diesel::{Connection, RunQueryDsl, SqliteConnection, connection::SimpleConnection, sql_types::Text};
use diesel_migrations::{EmbeddedMigrations, embed_migrations};

use super::db::{Backend, Db};

pub const MIGRATIONS: EmbeddedMigrations = embed_migrations!("migrations/sqlite");

/// Smaller pages cost more system calls for each event, and larger ones more bytes for each commit.
/// `synchronous = FULL` syncs the write-ahead log at every commit; `fullfsync` makes that real on macOS.
const SETTINGS: &str = "PRAGMA busy_timeout = 10000; PRAGMA page_size = 8192; PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY;";
pub const READER_SETTINGS: &str = "PRAGMA query_only = ON; PRAGMA cache_size = -1024;";
/// `secure_delete` is always on, since a page that is freed may hold a stale copy of an event that is erased later.
pub const WRITER_SETTINGS: &str = "PRAGMA cache_size = -3072; PRAGMA wal_autocheckpoint = 10000;
    PRAGMA journal_size_limit = 100000000; PRAGMA secure_delete = ON;";

pub fn connect(path: &Path) -> anyhow::Result<SqliteConnection> {
    let open = || {
        let mut conn = SqliteConnection::establish(&file_name(path)?)?;
        conn.batch_execute(SETTINGS)?;
        anyhow::Ok(conn)
    };
    open().with_context(|| format!("cannot open the database {}", path.display()))
}

/// Makes the path absolute, so that SQLite cannot mistake it for a `file:` URI.
fn file_name(path: &Path) -> anyhow::Result<String> {
    Ok(std::path::absolute(path)?.to_str().context("the path is not valid Unicode")?.to_owned())
}

impl Db {
    /// Writes the database, without its free space, to an empty file that is to take its place.
    pub fn compact_into(mut self, file: &Path) -> anyhow::Result<()> {
        // This removes the write-ahead log, which must not outlive its database. It fails if anybody else has that open.
        self.execute("PRAGMA journal_mode = DELETE").context("another program has the database open")?;
        self.copy_to(file)?;
        let mut copy = Db::new(Backend::Sqlite(connect(file)?), Default::default());
        if let Some(mark) = copy.unscrubbed_erasure()? {
            copy.note_scrubbed(&mark)?;
        }
        Ok(())
    }

    /// Writes a consistent copy to an empty file, while others go on writing.
    pub fn copy_to(&mut self, file: &Path) -> anyhow::Result<()> {
        let Backend::Sqlite(conn) = &mut self.backend else { bail!("back up PostgreSQL with its own tools") };
        diesel::sql_query("VACUUM INTO ?").bind::<Text, _>(file_name(file)?).execute(conn)?;
        Ok(())
    }
}
