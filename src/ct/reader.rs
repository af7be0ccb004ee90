//! Reading one log in either protocol, and checking what it says against its tree.

use std::{cell::Cell, ops::Range};

use super::{
    Protocol, Source, classic,
    error::FetchError,
    fetch::{Fetched, Fetcher},
    leaf::RawEntry,
    merkle::{self, Frontier},
    ranges::MAX_BYTES,
    tiles::{self, HashTiles},
    tree_head::{self, LogPublicKey},
};
use crate::model::ct::{Hash, TreeHead};

const ATTEMPTS_FOR_A_PROOF: u32 = 4;

pub struct LogReader {
    pub fetcher: Fetcher,
    pub protocol: Protocol,
    key: Option<LogPublicKey>,
    hash_tiles: HashTiles,
    /// RFC 6962 promises consistency proofs only between sizes that were signed. Most logs give any.
    proves_any_size: Cell<bool>,
}

impl LogReader {
    pub fn new(source: &Source, fetcher: Fetcher) -> Self {
        let protocol = source.protocol;
        let key = source.key.clone();
        Self { fetcher, protocol, key, hash_tiles: HashTiles::default(), proves_any_size: Cell::new(true) }
    }

    /// Returns unchecked entries. For a tiled log, the range must lie within one tile.
    pub async fn entries(&self, range: Range<i64>, size: i64, limit: usize) -> Fetched<Vec<RawEntry>> {
        match self.protocol {
            Protocol::Rfc6962 => classic::entries(&self.fetcher, range, limit).await,
            Protocol::StaticCt => tiles::entries(&self.fetcher, range, size, limit).await,
        }
    }

    pub async fn head(&self) -> Result<TreeHead, FetchError> {
        let fetcher = &self.fetcher;
        let key = self.key.as_ref();
        match self.protocol {
            Protocol::Rfc6962 => classic::head(fetcher, key).await,
            Protocol::StaticCt => fetcher.get("checkpoint", |note| tree_head::from_checkpoint(&note, key)).await,
        }
    }

    /// Retries a failed proof, since the next request may reach a front end that is not behind.
    pub async fn retry_proof<T>(&self, work: impl AsyncFn() -> Result<T, FetchError>) -> Result<T, FetchError> {
        self.fetcher.retrying(ATTEMPTS_FOR_A_PROOF, FetchError::is_an_error_status, work).await
    }

    /// Returns the larger of two heads, if they are consistent. The later one may come from a front end that is behind.
    pub async fn larger_consistent_head(&self, before: TreeHead, served: TreeHead) -> Result<TreeHead, FetchError> {
        let (smaller, larger) = if served.size < before.size { (served, before) } else { (before, served) };
        let heads = format!("the tree head of size {}, after one of size {},", served.size, before.size);
        match self.retry_proof(async || self.extends(&smaller, &larger).await).await {
            Ok(true) => Ok(larger),
            Ok(false) => Err(FetchError::failed_check(format!("{heads} is not consistent with it"))),
            Err(fault) => Err(FetchError { message: format!("{heads} cannot be checked: {}", fault.message), ..fault }),
        }
    }

    async fn extends(&self, first: &TreeHead, second: &TreeHead) -> Result<bool, FetchError> {
        let proof = match self.protocol {
            _ if first.size == 0 || first.size == second.size => Vec::new(),
            Protocol::Rfc6962 => classic::consistency(&self.fetcher, first.size, second.size).await?,
            Protocol::StaticCt => {
                let nodes = merkle::consistency_nodes(first.size, second.size);
                self.hash_tiles.proof(&self.fetcher, nodes, second.size).await?
            }
        };
        let is_consistent = merkle::is_consistent(first, second, &proof);
        if !is_consistent {
            self.hash_tiles.forget();
        }
        Ok(is_consistent)
    }

    /// Whether the head's tree starts with the leaves before this one, and then this one.
    pub async fn confirms(&self, before: &Frontier, last: Hash, head: &TreeHead) -> Result<bool, FetchError> {
        let mut through = before.clone();
        through.push(last);
        let through = through.head();
        let index = before.size();
        if self.proves_any_size.get() || through.size == head.size {
            match self.extends(&through, head).await {
                Err(fault) if fault.is_an_error_status() && self.protocol == Protocol::Rfc6962 => {}
                verdict => return verdict,
            }
        }
        let proof = classic::inclusion(&self.fetcher, index, &last, head.size).await?;
        let is_confirmed = proof.and_then(|proof| Frontier::before(index, last, &proof, head)).as_ref() == Some(before);
        self.proves_any_size.set(!is_confirmed);
        Ok(is_confirmed)
    }

    /// Fetches the frontier before an entry of the head's tree, to start reading there.
    pub async fn frontier_before(&self, index: i64, head: &TreeHead) -> Result<Frontier, FetchError> {
        let leaf = index..index + 1;
        let hashes = match self.protocol {
            _ if index == 0 => return Ok(Frontier::default()),
            Protocol::Rfc6962 => self.leaf_and_path(index, head.size).await?,
            Protocol::StaticCt => {
                let nodes = [leaf.clone()].into_iter().chain(merkle::path(&leaf, head.size)).collect();
                self.hash_tiles.proof(&self.fetcher, nodes, head.size).await?
            }
        };
        hashes.split_first().and_then(|(leaf, path)| Frontier::before(index, *leaf, path, head)).ok_or_else(|| {
            self.hash_tiles.forget();
            FetchError::failed_check(format!("entry {index} is not proven to be in the tree of size {}", head.size))
        })
    }

    async fn leaf_and_path(&self, index: i64, size: i64) -> Result<Vec<Hash>, FetchError> {
        // The consistency proof from an odd size is the leaves on both sides of it, and then their common path.
        let odd = index | 1;
        if (3..size).contains(&odd) && self.proves_any_size.get() {
            match classic::consistency(&self.fetcher, odd, size).await {
                Ok(mut hashes) => {
                    if index == odd && hashes.len() >= 2 {
                        hashes.swap(0, 1);
                    }
                    return Ok(hashes);
                }
                Err(fault) if fault.is_an_error_status() => {}
                Err(fault) => return Err(fault),
            }
        }
        let served = classic::entries(&self.fetcher, index..index + 1, MAX_BYTES).await.result?;
        let leaf = served.first().map(|entry| entry.hash).unwrap_or_default();
        let path = classic::inclusion(&self.fetcher, index, &leaf, size).await?;
        Ok([leaf].into_iter().chain(path.into_iter().flatten()).collect())
    }
}
