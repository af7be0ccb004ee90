//! An operator's commands, which work on the database itself.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::serve::{DataDirFlag, StorageFlags};
use crate::{
    clock::now,
    server::data_dir::{ADMIN_TOKEN, DataDir, SECRET_KEY, existing_database},
    store::{Db, Location},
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
        let (file, folder) = (&self.file, &self.storage.folder.data_dir);
        ensure!(
            self.storage.database_url.is_none(),
            "this copies the embedded database; back up PostgreSQL with pg_dump"
        );
        ensure!(!file.exists(), "{} exists; choose another name, or remove it", file.display());
        let mut db = Location::Sqlite(existing_database(folder)?).connect()?;
        let mut write = || {
            // Under its real name only once it is whole.
            let beside = file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
            let partial = tempfile::NamedTempFile::new_in(beside)?;
            db.copy_to(partial.path())?;
            partial.as_file().sync_all()?;
            anyhow::Ok(partial.persist_noclobber(file)?)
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

/// The embedded database of a server that is not running, and the lock that keeps it so.
fn stopped_sqlite(folder: &Path) -> anyhow::Result<(Db, DataDir)> {
    let location = Location::Sqlite(existing_database(folder)?);
    let lock = DataDir::open(folder)?;
    Ok((migrated(&location)?, lock))
}

fn migrated(location: &Location) -> anyhow::Result<Db> {
    let mut db = location.connect()?;
    db.migrate().map(|()| db)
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
        let (mut source, _lock) = stopped_sqlite(folder)?;
        let mut target = migrated(&Location::Postgres(self.to))?;
        let bar = ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {eta} left")?);
        let rows = source.transfer_to(&mut target, |done, total| {
            bar.set_length(total);
            bar.set_position(done);
        })?;
        bar.finish_and_clear();
        println!(
            "Copied {rows} rows. Start hooklog with --database-url and the same --secret-key and --admin-token as before; \
             generated ones are in {} and {}.",
            folder.join(SECRET_KEY).display(),
            folder.join(ADMIN_TOKEN).display()
        );
        Ok(())
    }
}

#[derive(Args)]
pub struct AdvanceIds {
    #[command(flatten)]
    storage: StorageFlags,
}

impl AdvanceIds {
    pub fn run(self) -> anyhow::Result<()> {
        let (mut db, _lock) = match self.storage.database_url {
            Some(url) => (migrated(&Location::Postgres(url))?, None),
            None => stopped_sqlite(&self.storage.folder.data_dir).map(|(db, lock)| (db, Some(lock)))?,
        };
        let logs = db.transaction(|db| db.advance_ids(now()))?;
        println!("Moved the counters of {logs} logs ahead. New events get ids that nobody has seen.");
        Ok(())
    }
}
