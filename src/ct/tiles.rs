//! The tiles of the Static CT API: those with entries, and those with the tree's hashes.

use std::{cell::RefCell, collections::HashMap, ops::Range};

use bytes::Bytes;

use super::{
    error::FetchError,
    fetch::{Fetched, Fetcher, PARTIAL_TILE},
    leaf::RawEntry,
    merkle::{self, Frontier, Node},
};
use crate::model::ct::Hash;

const HEIGHT: u32 = 8;
pub const WIDTH: i64 = 1 << HEIGHT;
const MAX_TILES_KEPT: usize = 24;

/// The tile's path, and the full one's if it is partial. That may have replaced it.
fn paths(level: impl std::fmt::Display, number: i64, level_size: i64) -> (String, Option<String>) {
    let mut digits = format!("{:03}", number % 1000);
    let mut rest = number / 1000;
    while rest > 0 {
        (digits, rest) = (format!("x{:03}/{digits}", rest % 1000), rest / 1000);
    }
    let full = format!("tile/{level}/{digits}");
    match level_size - number * WIDTH {
        WIDTH.. => (full, None),
        width => (format!("{full}{PARTIAL_TILE}{width}"), Some(full)),
    }
}

/// The range must lie within one tile of a tree of this size.
pub async fn entries(fetcher: &Fetcher, range: Range<i64>, size: i64, limit: usize) -> Fetched<Vec<RawEntry>> {
    let read = |tile: Vec<u8>| {
        let mut tile = Bytes::from(tile);
        // If the length of one entry cannot be read, the following entries cannot be found either.
        let next = |index| RawEntry::from_tile(&mut tile).ok_or_else(|| format!("damaged at entry {index}"));
        let mut served = (range.start / WIDTH * WIDTH..range.end).map(next).collect::<Result<Vec<_>, _>>()?;
        Ok(served.split_off((range.start % WIDTH) as usize))
    };
    let (path, full) = paths("data", range.start / WIDTH, size);
    let fetched = fetcher.try_once(&path, limit, read).await;
    match full.filter(|_| fetched.result.as_ref().is_err_and(FetchError::is_missing)) {
        Some(full) => fetcher.try_once(&full, limit, read).await,
        None => fetched,
    }
}

/// A cache of the latest hash tiles, by level and number. The tiles are not checked, but the proofs made from them are.
#[derive(Default)]
pub struct HashTiles(RefCell<HashMap<(u32, i64), Vec<Hash>>>);

impl HashTiles {
    pub fn forget(&self) {
        self.0.take();
    }

    /// The hashes of these nodes of a tree of this size.
    pub async fn proof(&self, fetcher: &Fetcher, nodes: Vec<Node>, size: i64) -> Result<Vec<Hash>, FetchError> {
        if self.0.borrow().len() > MAX_TILES_KEPT {
            self.forget();
        }
        let mut proof = Vec::new();
        for node in nodes {
            let mut parts = Vec::new();
            for part in merkle::perfect_parts(node) {
                parts.push(self.perfect_hash(fetcher, part, size).await?);
            }
            proof.extend(merkle::join(&parts));
        }
        Ok(proof)
    }

    async fn perfect_hash(&self, fetcher: &Fetcher, node: Node, size: i64) -> Result<Hash, FetchError> {
        let level = (node.end - node.start).ilog2() / HEIGHT;
        let [start, end, level_size] = [node.start, node.end, size].map(|index| index >> (level * HEIGHT));
        let number = start / WIDTH;
        let first = (start % WIDTH) as usize;
        let hash_in = |tile: &[Hash]| {
            Some(tile.get(first..first + (end - start) as usize)?.iter().copied().collect::<Frontier>().head().root)
        };
        if let Some(hash) = self.0.borrow().get(&(level, number)).and_then(|tile| hash_in(tile)) {
            return Ok(hash);
        }
        let read = |bytes: Vec<u8>| {
            let tile: Vec<Hash> = bytes.as_chunks().0.iter().copied().take(WIDTH as usize).collect();
            Ok((hash_in(&tile).ok_or("the tile is too short")?, tile))
        };
        let (path, full) = paths(level, number, level_size);
        let (hash, tile) = match (fetcher.get(&path, read).await, full) {
            (Err(error), Some(full)) if error.is_missing() => fetcher.get(&full, read).await?,
            (fetched, _) => fetched?,
        };
        self.0.borrow_mut().insert((level, number), tile);
        Ok(hash)
    }
}

#[cfg(test)]
mod tests {
    use super::paths;

    #[test]
    fn tile_numbers_are_written_in_groups_of_three_digits() {
        let full = [0, 999, 1000, 1_234_067].map(|number| paths("data", number, 1 << 40).0);
        assert_eq!(full, ["000", "999", "x001/000", "x001/x234/067"].map(|path| format!("tile/data/{path}")));
        assert_eq!(paths(1, 1, 273), ("tile/1/001.p/17".into(), Some("tile/1/001".into())));
    }
}
