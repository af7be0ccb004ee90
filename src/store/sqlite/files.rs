//! Recognises SQLite files without opening them as databases.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

const MAX_FILES_EXAMINED: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    /// As hooklog runs it: with a write-ahead log.
    Database,
    /// As `hooklog backup` writes it.
    Backup,
    Other,
}

/// Never call it on a database that this process has open: closing the file would drop SQLite's locks on it.
pub fn file_kind(path: &Path) -> FileKind {
    let mut header = [0; 19];
    let is_read = path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut header)).is_ok();
    match header.strip_prefix(b"SQLite format 3\0").filter(|_| is_read) {
        Some([_, _, 2]) => FileKind::Database,
        Some(_) => FileKind::Backup,
        None => FileKind::Other,
    }
}

/// The other SQLite files in a database's folder, such as backups.
pub fn databases_beside(database: &Path) -> Vec<PathBuf> {
    let own = fs::canonicalize(database).ok();
    let folder = database.parent().and_then(|folder| fs::read_dir(folder).ok());
    let entries = folder.into_iter().flatten().flatten().take(MAX_FILES_EXAMINED);
    // SQLite's own files must not even be opened, since closing them would drop its locks.
    let is_own = |path: &PathBuf| fs::canonicalize(path).ok() == own || path.to_string_lossy().ends_with("-shm");
    let mut files: Vec<_> = entries.map(|entry| entry.path()).filter(|path| !is_own(path)).collect();
    files.retain(|file| file_kind(file) != FileKind::Other);
    files.sort();
    files
}
