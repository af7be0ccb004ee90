//! An operator's commands, which work on the database itself.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};

use super::serve::{DataDirFlag, StorageFlags};
use crate::{
    server::{
        compaction::compact,
        data_dir::{ADMIN_TOKEN, DATABASE, DataDir, SECRET_KEY, existing_database, sync_folder},
    },
    store::{Db, Location, databases_beside},
};

#[derive(Args)]
pub struct Backup {
    /// The file to write; it must not exist
    file: PathBuf,
    #[command(flatten)]
    storage: StorageFlags,
}

impl Backup {
    pub fn run(self) -> anyhow::Result<()> {
        let file = &self.file;
        let folder = &self.storage.folder.data_dir;
        ensure!(
            self.storage.database_url.is_none(),
            "this copies the embedded database; back up PostgreSQL with pg_dump"
        );
        ensure!(!file.exists(), "{} exists; choose another name, or remove it", file.display());
        let mut db = Location::Sqlite(existing_database(folder)?).connect()?;
        let mut write = || {
            // The backup gets its real name only once it is complete.
            let beside = file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
            let partial = tempfile::NamedTempFile::new_in(beside)?;
            db.copy_to(partial.path())?;
            partial.as_file().sync_all()?;
            partial.persist_noclobber(file)?;
            anyhow::Ok(sync_folder(beside)?)
        };
        write().with_context(|| format!("cannot write {}", file.display()))?;
        println!(
            "Wrote {}. It is useless without the secret key ({} or --secret-key); keep that too, and the admin token.",
            file.display(),
            folder.join(SECRET_KEY).display()
        );
        Ok(())
    }
}

/// Opens the embedded database of a stopped server, with the lock that keeps a server from starting.
fn stopped_sqlite(folder: &Path) -> anyhow::Result<(Db, DataDir)> {
    existing_database(folder)?;
    let lock = DataDir::open(folder)?;
    Ok((Location::Sqlite(lock.database()?).open()?, lock))
}

#[derive(Args)]
pub struct Compact {
    #[command(flatten)]
    storage: StorageFlags,
}

impl Compact {
    pub fn run(self) -> anyhow::Result<()> {
        ensure!(
            self.storage.database_url.is_none(),
            "this rewrites the embedded database; on PostgreSQL, use VACUUM FULL"
        );
        let folder = &self.storage.folder.data_dir;
        let (db, _lock) = stopped_sqlite(folder)?;
        let database = folder.join(DATABASE);
        let before = HumanBytes(database.metadata()?.len());
        compact(db, &database)?;
        println!("Compacted {} from {before} to {}.", database.display(), HumanBytes(database.metadata()?.len()));
        for file in databases_beside(&database) {
            println!("{} was not touched, and may hold erased events.", file.display());
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Migrate {
    /// An empty PostgreSQL database (postgres://…)
    #[arg(long, env = "HOOKLOG_DATABASE_URL", hide_env_values = true, value_name = "URL")]
    to: String,
    #[command(flatten)]
    folder: DataDirFlag,
}

impl Migrate {
    pub fn run(self) -> anyhow::Result<()> {
        let folder = &self.folder.data_dir;
        let (mut source, data_dir) = stopped_sqlite(folder)?;
        let mut target = Location::postgres(&self.to)?.open()?;
        let bar = ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {eta} left")?);
        let rows = source.transfer_to(&mut target, |done, total| {
            bar.set_length(total);
            bar.set_position(done);
        })?;
        bar.finish_and_clear();
        data_dir.mark_as_migrated()?;
        println!(
            "Copied {rows} rows. Start hooklog with --database-url and the same --secret-key and --admin-token as before; \
             generated ones are in {} and {}.",
            folder.join(SECRET_KEY).display(),
            folder.join(ADMIN_TOKEN).display()
        );
        Ok(())
    }
}
