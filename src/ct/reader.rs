//! Reading one log, in either protocol.

use std::{cell::RefCell, collections::HashMap, ops::Range, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT};
use bytes::Bytes;
use serde::{Deserialize, de::DeserializeOwned};

use sha2::{Digest, Sha256};

use super::{
    Protocol, Source,
    fetch::{Fault, Fetcher},
    leaf::{Fingerprint, Issuers, Leaf},
};
use crate::outbound::Outbound;

/// A tile's entries. RFC 6962 logs are read in the same strides, which their caches like.
pub const STRIDE: i64 = 256;
const MOST_ENTRY_BYTES: usize = 16 << 20;
const MOST_OTHER_BYTES: usize = 256 << 10;
const MOST_ISSUERS_KEPT: usize = 256;
const LONGEST_CHAIN: usize = 16;
const TRIES_FOR_A_MISSING_ISSUER: u32 = 5;

/// What could be read from the start of a range. `None` is an entry that makes no sense.
#[derive(Default)]
pub struct Stretch {
    pub leaves: Vec<Option<Leaf>>,
    pub fault: Option<Fault>,
}

pub struct Reader {
    fetcher: Fetcher,
    protocol: Protocol,
    issuers: RefCell<HashMap<Fingerprint, Bytes>>,
    issuer_misses: RefCell<HashMap<Fingerprint, u32>>,
}

#[derive(Deserialize)]
struct TreeHead {
    tree_size: i64,
}

#[derive(Deserialize)]
struct Entries {
    entries: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    leaf_input: Box<str>,
    extra_data: Option<Box<str>>,
}

impl Reader {
    pub fn new(source: &Source, outbound: Arc<Outbound>) -> Self {
        let fetcher = Fetcher::new(source, outbound);
        Self { fetcher, protocol: source.protocol, issuers: RefCell::default(), issuer_misses: RefCell::default() }
    }

    pub async fn tree_size(&self) -> Result<i64, Fault> {
        let size = match self.protocol {
            Protocol::Rfc6962 => Some(self.json::<TreeHead>("ct/v1/get-sth", MOST_OTHER_BYTES).await?.tree_size),
            Protocol::StaticCt => {
                let checkpoint = self.fetcher.get("checkpoint", MOST_OTHER_BYTES).await?;
                String::from_utf8_lossy(&checkpoint).lines().nth(1).and_then(|line| line.parse().ok())
            }
        };
        size.filter(|size| (0..1 << 53).contains(size)).ok_or_else(|| "the tree head gives no size".to_owned().into())
    }

    /// The range lies within one stride, and ends at that stride's end or the tree's.
    pub async fn entries(&self, range: Range<i64>) -> Stretch {
        let mut leaves = Vec::new();
        let read = match self.protocol {
            Protocol::Rfc6962 => self.ask_for(range, &mut leaves).await,
            Protocol::StaticCt => self.tile(range, &mut leaves).await,
        };
        Stretch { leaves, fault: read.err() }
    }

    async fn json<T: DeserializeOwned>(&self, path: &str, limit: usize) -> Result<T, Fault> {
        let body = self.fetcher.get(path, limit).await?;
        serde_json::from_slice(&body).map_err(|error| format!("{path}: {:.200}", error.to_string()).into())
    }

    async fn ask_for(&self, mut range: Range<i64>, leaves: &mut Vec<Option<Leaf>>) -> Result<(), Fault> {
        let (mut most, mut bytes) = (STRIDE, 0);
        while !range.is_empty() {
            if bytes > MOST_ENTRY_BYTES {
                return Err(format!("the entries before {} are unusually large", range.start).into());
            }
            let count = most.min(range.end - range.start);
            let path = format!("ct/v1/get-entries?start={}&end={}", range.start, range.start + count - 1);
            let entries = match self.json::<Entries>(&path, MOST_ENTRY_BYTES).await {
                Err(fault) if fault.too_large && count > 1 => {
                    most = count / 2;
                    continue;
                }
                answer => answer?.entries,
            };
            if entries.is_empty() {
                return Err(format!("{path}: no entries").into());
            }
            for entry in entries.iter().take(count as usize) {
                let decoded = |text: &str| STANDARD_PAD_INDIFFERENT.decode(text).ok().map(Bytes::from);
                let extra_data = entry.extra_data.as_deref().and_then(decoded).unwrap_or_default();
                bytes += entry.leaf_input.len() + extra_data.len();
                leaves.push(decoded(&entry.leaf_input).and_then(|leaf_input| Leaf::from_entry(leaf_input, extra_data)));
                range.start += 1;
            }
        }
        Ok(())
    }

    async fn tile(&self, range: Range<i64>, leaves: &mut Vec<Option<Leaf>>) -> Result<(), Fault> {
        let (full, first) = (tile_path(range.start / STRIDE), range.start - range.start % STRIDE);
        let tile = match range.end % STRIDE {
            0 => self.fetcher.get(&full, MOST_ENTRY_BYTES).await,
            width => match self.fetcher.get(&format!("{full}.p/{width}"), MOST_ENTRY_BYTES).await {
                Err(fault) if is_missing(&fault) => self.fetcher.get(&full, MOST_ENTRY_BYTES).await,
                partial => partial,
            },
        };
        let mut tile = Bytes::from(tile?);
        for index in first..range.end {
            // Past a leaf that cannot be framed nothing can be found, so this is the tile's fault and is asked again.
            let leaf = Leaf::from_tile(&mut tile).ok_or_else(|| format!("{full}: damaged at entry {index}"))?;
            leaves.extend(range.contains(&index).then_some(Some(leaf)));
        }
        Ok(())
    }

    /// The leaf and its issuers. It ends early at an issuer that the log keeps saying it does not have.
    pub async fn chain(&self, leaf: &Leaf) -> Result<Vec<Bytes>, Fault> {
        let mut chain = vec![leaf.certificate.clone()];
        match &leaf.issuers {
            Issuers::Included(issuers) => chain.extend(issuers.iter().take(LONGEST_CHAIN).cloned()),
            Issuers::Named(fingerprints) => {
                for fingerprint in fingerprints.iter().take(LONGEST_CHAIN) {
                    let Some(issuer) = self.issuer(fingerprint).await? else { break };
                    chain.push(issuer);
                }
            }
        }
        Ok(chain)
    }

    async fn issuer(&self, fingerprint: &Fingerprint) -> Result<Option<Bytes>, Fault> {
        if let Some(known) = self.issuers.borrow().get(fingerprint) {
            return Ok(Some(known.clone()));
        }
        let path = format!("issuer/{}", hex::encode(fingerprint));
        let fault = match self.fetcher.get(&path, MOST_OTHER_BYTES).await {
            Ok(der) if Sha256::digest(&der)[..] == fingerprint[..] => {
                let mut issuers = self.issuers.borrow_mut();
                if issuers.len() >= MOST_ISSUERS_KEPT {
                    issuers.clear();
                }
                return Ok(Some(issuers.entry(*fingerprint).or_insert(der.into()).clone()));
            }
            Ok(_) => format!("{path}: another certificate than the one asked for").into(),
            Err(fault) if is_missing(&fault) || fault.too_large => fault,
            Err(fault) => return Err(fault),
        };
        let mut misses = self.issuer_misses.borrow_mut();
        if misses.len() >= MOST_ISSUERS_KEPT {
            misses.clear();
        }
        if *misses.entry(*fingerprint).and_modify(|count| *count = count.saturating_add(1)).or_insert(1)
            < TRIES_FOR_A_MISSING_ISSUER
        {
            return Err(fault);
        }
        tracing::warn!(error = fault.message, "a CT entry's chain ends at an issuer that its log lacks");
        Ok(None)
    }
}

/// Object stores answer 403 for what they do not have.
fn is_missing(fault: &Fault) -> bool {
    matches!(fault.status, Some(403 | 404 | 410))
}

fn tile_path(mut number: i64) -> String {
    let mut path = format!("{:03}", number % 1000);
    while number >= 1000 {
        number /= 1000;
        path = format!("x{:03}/{path}", number % 1000);
    }
    format!("tile/data/{path}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn tile_numbers_are_written_in_groups_of_three_digits() {
        let paths = [0, 999, 1000, 1_234_067].map(super::tile_path);
        assert_eq!(paths, ["000", "999", "x001/000", "x001/x234/067"].map(|path| format!("tile/data/{path}")));
    }
}
