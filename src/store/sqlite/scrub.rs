//! Zeroes the unused parts of SQLite's pages, in short steps beside other work.
//!
//! `secure_delete` zeroes a row where it is. But rows move between pages as a tree grows, and their former bytes stay
//! behind in unused space.
//!
//! It does not use `dbstat`, which reads the whole file in one statement and is out of date by the time of the write.

use std::{collections::HashSet, ops::Range};

use diesel::{
    prelude::*,
    sql_types::{BigInt, Binary, Text},
};

use super::{
    pages::{FilePage, Layout, MAX_PAGES},
    written_pages::WrittenPages,
};
use crate::{
    model::error::{Error, Result},
    store::{Db, Store},
};

const BYTES_PER_STEP: usize = 2 << 20;
/// Room for the database to grow while it is scrubbed.
const SPARE_PAGES: i64 = 1 << 20;
const HAS_TABLE_OF_PAGES: &str = "SELECT count(*) AS count FROM pragma_table_info('sqlite_dbpage') WHERE name = 'pgno'";

/// One pass over the file. Only one runs at a time.
pub struct Scrub {
    store: Store,
    /// The free-list pages that are done. `None` once all of them are.
    free_list_pages: Option<HashSet<i64>>,
    unread: Range<i64>,
    pages_per_step: i64,
}

impl Scrub {
    /// Blocks. Call it only if `Db::obstacle_to_scrubbing` returned `None`.
    pub fn start(store: &Store) -> Result<Self> {
        store.write_blocking(|db| {
            let mut written = WrittenPages::new(db.log_file_name()?.into());
            written.read_new_commits();
            written.take().map_err(Error::internal)?;
            let unread = 1..db.page_count()? + 1;
            let page_size = db.page(1)?.data.len();
            *store.database.written_pages.lock() = Some(written);
            let pages_per_step = (BYTES_PER_STEP / page_size) as i64;
            Ok(Self { store: store.clone(), free_list_pages: Some(HashSet::new()), unread, pages_per_step })
        })
    }

    /// Blocks, and returns whether there is more to do.
    pub fn step(&mut self) -> Result<bool> {
        let mut found = Vec::new();
        if self.free_list_pages.is_none() {
            let numbers = self.unread.start..self.unread.end.min(self.unread.start + self.pages_per_step);
            self.unread.start = numbers.end;
            found = self.store.read_blocking(|db| db.pages_with_residue(numbers))?;
        }
        self.store.write_blocking(|db| {
            // SQLite swaps and moves whole pages, so a commit can put an unread page among those that are done.
            let written = self.store.database.written_pages.lock().as_mut().map(WrittenPages::take);
            let mut numbers = written.transpose().map_err(Error::internal)?.unwrap_or_default();
            numbers.extend(found);
            db.scrub_pages(numbers)?;
            if let Some(done) = &mut self.free_list_pages
                && !db.scrub_next_free_pages(done)?
            {
                self.free_list_pages = None;
            }
            Ok(!self.unread.is_empty())
        })
    }
}

impl Drop for Scrub {
    fn drop(&mut self) {
        *self.store.database.written_pages.lock() = None;
    }
}

#[derive(QueryableByName)]
struct FileName {
    #[diesel(sql_type = Text)]
    file: String,
}

impl Db {
    /// Why erased bytes may stay in this SQLite database's file, if they may.
    pub fn obstacle_to_scrubbing(&mut self) -> Result<Option<&'static str>> {
        Ok(if self.is_shared() {
            None
        } else if self.count(HAS_TABLE_OF_PAGES)? == 0 {
            Some("this binary was built without the source's .cargo/config.toml, as `cargo install --git` does")
        } else if self.page_count()? >= MAX_PAGES - SPARE_PAGES {
            Some("the database has too many pages")
        } else {
            None
        })
    }

    fn page_count(&mut self) -> Result<i64> {
        self.count("SELECT page_count AS count FROM pragma_page_count")
    }

    /// The name of the write-ahead log, with symbolic links resolved.
    fn log_file_name(&mut self) -> Result<String> {
        let query = diesel::sql_query("SELECT file || '-wal' AS file FROM pragma_database_list WHERE name = 'main'");
        Ok(run!(self, |conn| query.get_result::<FileName>(conn))?.file)
    }

    /// Reads a range of pages, and leaves out those beyond the end of the file.
    fn pages(&mut self, numbers: Range<i64>) -> Result<Vec<FilePage>> {
        let query = "WITH RECURSIVE wanted (number) AS (SELECT ? UNION ALL SELECT number + 1 FROM wanted WHERE number + 1 < ?) \
            SELECT pgno, data FROM wanted CROSS JOIN sqlite_dbpage ON pgno = number";
        let query = diesel::sql_query(query).bind::<BigInt, _>(numbers.start).bind::<BigInt, _>(numbers.end);
        self.load(query)
    }

    fn page(&mut self, number: i64) -> Result<FilePage> {
        self.pages(number..number + 1)?.pop().ok_or_else(|| Error::internal(format!("there is no page {number}")))
    }

    fn write_page(&mut self, page: &FilePage) -> Result<()> {
        let update = diesel::sql_query("UPDATE sqlite_dbpage SET data = ? WHERE pgno = ?");
        self.apply(update.bind::<Binary, _>(&page.data).bind::<BigInt, _>(page.pgno))
    }

    /// The tree pages among these whose unused space is not all zeros.
    fn pages_with_residue(&mut self, numbers: Range<i64>) -> Result<Vec<i64>> {
        let layout = Layout::of(&self.page(1)?);
        let pages = self.pages(numbers)?;
        Ok(pages.into_iter().filter_map(|mut page| layout.zero_unused(&mut page).then_some(page.pgno)).collect())
    }

    /// Each page is read again, and its kind worked out, in the transaction that writes it.
    fn scrub_pages(&mut self, numbers: impl IntoIterator<Item = i64>) -> Result<()> {
        if let Some(obstacle) = self.obstacle_to_scrubbing()? {
            return Err(Error::internal(obstacle));
        }
        let layout = Layout::of(&self.page(1)?);
        for number in numbers {
            // With `auto_vacuum`, the file may have shrunk.
            let Some(mut page) = self.pages(number..number + 1)?.pop() else { continue };
            if layout.zero_unused(&mut page) {
                self.write_page(&page)?;
            }
        }
        Ok(())
    }

    /// Zeroes the pages that are listed on the first free-list page that is not `done`. Returns false if there is none.
    /// This is needed for pages that format 1 freed without `secure_delete`.
    fn scrub_next_free_pages(&mut self, done: &mut HashSet<i64>) -> Result<bool> {
        let mut next = Layout::of(&self.page(1)?).first_free_list_page;
        for _ in 0..done.len() {
            if done.contains(&next) {
                next = self.page(next)?.page_number_at(0);
            }
        }
        if next == 0 || !done.insert(next) {
            return Ok(false);
        }
        let mut trunk = self.page(next)?;
        let size = trunk.data.len();
        let end = 8 + 4 * trunk.page_number_at(4) as usize;
        for at in (8..end.min(size)).step_by(4) {
            let mut leaf = self.page(trunk.page_number_at(at))?;
            if leaf.zero(std::iter::once(0..size)) {
                self.write_page(&leaf)?;
            }
        }
        if trunk.zero(std::iter::once(end..size)) {
            self.write_page(&trunk)?;
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests;
