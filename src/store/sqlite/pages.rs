//! SQLite's pages, as <https://www.sqlite.org/fileformat2.html> lays them out. Pure.

use std::ops::Range;

use diesel::{
    QueryableByName,
    sql_types::{BigInt, Binary},
};

/// Below this many pages, the first byte of a page number is 0 or 1, and so never the type of a tree page.
pub const MAX_PAGES: i64 = 1 << 25;
const FILE_HEADER_BYTES: usize = 100;
/// SQLite keeps its locks at this offset, and never uses the page that holds it.
const LOCK_BYTE_OFFSET: usize = 1 << 30;
const POINTER_MAP_ENTRY_BYTES: usize = 5;

#[derive(QueryableByName)]
pub struct FilePage {
    #[diesel(sql_type = BigInt)]
    pub pgno: i64,
    #[diesel(sql_type = Binary)]
    pub data: Vec<u8>,
}

/// What the file's header says about all pages.
#[derive(Clone, Copy)]
pub struct Layout {
    page_size: usize,
    /// An extension may reserve the end of each page.
    usable_size: usize,
    has_pointer_maps: bool,
    pub first_free_list_page: i64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum PageKind {
    LockByte,
    PointerMap,
    /// An overflow page, or a page of the free list.
    Linked,
    /// A tree page, or a free page that used to be one. Writing to a free page does no harm.
    Tree {
        header_bytes: usize,
    },
}

impl Layout {
    pub fn of(first_page: &FilePage) -> Self {
        let page_size = first_page.data.len();
        Self {
            page_size,
            usable_size: page_size - first_page.number_at(20, 1).unwrap_or(0),
            // The largest root page, which is zero without `auto_vacuum`.
            has_pointer_maps: first_page.number_at(52, 4) != Some(0),
            first_free_list_page: first_page.page_number_at(32),
        }
    }

    /// The format has five kinds of page. Two have fixed places, two start with a page number, and a tree page with its type.
    pub fn kind_of(&self, page: &FilePage) -> PageKind {
        let number = page.pgno as usize;
        let lock_byte_page = LOCK_BYTE_OFFSET / self.page_size + 1;
        if number == lock_byte_page {
            return PageKind::LockByte;
        }
        if self.has_pointer_maps && number >= 2 {
            let pages_per_map = self.usable_size / POINTER_MAP_ENTRY_BYTES + 1;
            let map = (number - 2) / pages_per_map * pages_per_map + 2;
            if number == map + usize::from(map == lock_byte_page) {
                return PageKind::PointerMap;
            }
        }
        match page.data.get(page.header_start()) {
            Some(2 | 5) => PageKind::Tree { header_bytes: 12 },
            Some(10 | 13) => PageKind::Tree { header_bytes: 8 },
            _ => PageKind::Linked,
        }
    }

    /// Zeroes the gap before a tree page's cells, and its free blocks. Returns whether anything changed.
    pub fn zero_unused(&self, page: &mut FilePage) -> bool {
        let PageKind::Tree { header_bytes } = self.kind_of(page) else { return false };
        let unused = page.unused_ranges(header_bytes).unwrap_or_default();
        unused.iter().all(|range| range.start <= range.end && range.end <= self.usable_size) && page.zero(unused)
    }
}

impl FilePage {
    /// A big-endian number.
    fn number_at(&self, at: usize, length: usize) -> Option<usize> {
        Some(self.data.get(at..at + length)?.iter().fold(0, |number, byte| number << 8 | usize::from(*byte)))
    }

    pub fn page_number_at(&self, at: usize) -> i64 {
        self.number_at(at, 4).unwrap_or(0) as i64
    }

    fn header_start(&self) -> usize {
        if self.pgno == 1 { FILE_HEADER_BYTES } else { 0 }
    }

    /// `None` if the page contradicts itself.
    fn unused_ranges(&self, header_bytes: usize) -> Option<Vec<Range<usize>>> {
        let start = self.header_start();
        let cells_start = Some(self.number_at(start + 5, 2)?).filter(|at| *at > 0).unwrap_or(1 << 16);
        let gap = start + header_bytes + 2 * self.number_at(start + 3, 2)?..cells_start;
        let mut unused = Vec::from([gap]);
        let mut block = self.number_at(start + 1, 2)?;
        let mut end = cells_start;
        while block != 0 {
            (block >= end).then_some(())?;
            end = block + self.number_at(block + 2, 2).filter(|size| *size >= 4)?;
            unused.push(block + 4..end);
            block = self.number_at(block, 2)?;
        }
        Some(unused)
    }

    /// Returns whether anything changed.
    pub fn zero(&mut self, ranges: impl IntoIterator<Item = Range<usize>>) -> bool {
        let mut has_changed = false;
        for range in ranges {
            let bytes = self.data.get_mut(range).unwrap_or_default();
            has_changed |= bytes.iter().fold(0, |any, byte| any | byte) != 0;
            bytes.fill(0);
        }
        has_changed
    }
}
