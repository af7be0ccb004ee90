//! A log's entries in their binary forms: RFC 6962, sections 3.4 and 4.6, and the Static CT API's data tiles. Pure.

use bytes::{Buf, Bytes};

use super::merkle::leaf_hash;
use crate::model::ct::Hash;

const VERSION_AND_TYPE: [u8; 2] = [0, 0];

/// An entry, as a log has served it.
#[derive(Debug, PartialEq)]
pub struct RawEntry {
    pub hash: Hash,
    /// The log sent an empty entry.
    pub is_empty: bool,
    /// `None` if the entry cannot be parsed.
    pub leaf: Option<Leaf>,
}

#[derive(Debug, PartialEq)]
pub struct Leaf {
    pub timestamp: u64,
    pub precert: bool,
    /// What the tree holds: the certificate's DER, or a precertificate's TBSCertificate.
    pub logged: Bytes,
    /// The tree hash covers neither this nor the issuers.
    pub precertificate: Option<Bytes>,
    pub issuers: Issuers,
}

#[derive(Debug, PartialEq)]
pub enum Issuers {
    Included(Vec<Bytes>),
    Named(Vec<Hash>),
    Missing,
}

fn take(input: &mut Bytes, count: usize) -> Option<Bytes> {
    (count <= input.len()).then(|| input.split_to(count))
}

/// A string of bytes after its length, which is itself `width` bytes long.
fn opaque(input: &mut Bytes, width: usize) -> Option<Bytes> {
    let length = input.try_get_uint(width).ok()?;
    take(input, length as usize)
}

fn certificate(input: &mut Bytes) -> Option<Bytes> {
    opaque(input, 3).filter(|der| !der.is_empty())
}

fn timestamped_entry(input: &mut Bytes) -> Option<Leaf> {
    let timestamp = input.try_get_u64().ok()?;
    let precert = match input.try_get_u16().ok()? {
        0 => false,
        1 => take(input, 32).map(|_issuer_key_hash| true)?,
        _ => return None,
    };
    let logged = opaque(input, 3)?;
    opaque(input, 2).map(|_extensions| Leaf::bare(timestamp, precert, logged))
}

impl RawEntry {
    /// From the two members of an entry of `get-entries`.
    pub fn from_entry(mut leaf_input: Bytes, mut extra_data: Bytes) -> Self {
        let hash = leaf_hash(&[&leaf_input]);
        let is_empty = leaf_input.is_empty();
        let mut leaf = if is_empty {
            // It may be a precertificate, which follows whole.
            Some(Leaf::bare(0, true, Bytes::new()))
        } else {
            take(&mut leaf_input, 2)
                .filter(|start| start[..] == VERSION_AND_TYPE)
                .and_then(|_| timestamped_entry(&mut leaf_input))
        };
        if let Some(leaf) = &mut leaf {
            leaf.precertificate = leaf.precert.then(|| certificate(&mut extra_data)).flatten();
            let included = |mut chain| Issuers::Included(std::iter::from_fn(|| certificate(&mut chain)).collect());
            leaf.issuers = opaque(&mut extra_data, 3).map_or(Issuers::Missing, included);
        }
        Self { hash, is_empty, leaf }
    }

    /// Takes the next entry off a data tile.
    pub fn from_tile(tile: &mut Bytes) -> Option<Self> {
        let start = tile.clone();
        let mut leaf = timestamped_entry(tile)?;
        let hash = leaf_hash(&[&VERSION_AND_TYPE, &start[..start.len() - tile.len()]]);
        if leaf.precert {
            leaf.precertificate = Some(opaque(tile, 3)?).filter(|der| !der.is_empty());
        }
        leaf.issuers = Issuers::Named(opaque(tile, 2)?.as_chunks().0.to_vec());
        Some(Self { hash, is_empty: false, leaf: Some(leaf) })
    }
}

impl Leaf {
    /// A leaf with only the part that the tree hash covers.
    fn bare(timestamp: u64, precert: bool, logged: Bytes) -> Self {
        Self { timestamp, precert, logged, precertificate: None, issuers: Issuers::Missing }
    }

    /// The whole certificate or precertificate, or else what the tree has of it.
    pub fn certificate(&self) -> &Bytes {
        self.precertificate.as_ref().unwrap_or(&self.logged)
    }

    pub fn is_whole(&self) -> bool {
        self.issuers != Issuers::Missing && self.precert == self.precertificate.is_some()
    }

    /// Copies the leaf's bytes, so that it does not keep a whole tile in memory.
    pub fn detached(self) -> Self {
        let copy = |bytes: &Bytes| Bytes::copy_from_slice(bytes);
        Self { logged: copy(&self.logged), precertificate: self.precertificate.as_ref().map(copy), ..self }
    }

    pub fn bytes(&self) -> usize {
        let issuers = match &self.issuers {
            Issuers::Included(issuers) => issuers.iter().map(|der| size_of_val(der) + der.len()).sum(),
            Issuers::Named(fingerprints) => size_of_val(&fingerprints[..]),
            Issuers::Missing => 0,
        };
        self.logged.len() + self.precertificate.as_ref().map_or(0, Bytes::len) + issuers
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TIME: [u8; 8] = [0, 0, 0, 0, 0, 0, 1, 2];

    fn precert_entry() -> Vec<u8> {
        [&TIME[..], &[0, 1], &[9; 32], &[0, 0, 3], b"tbs", &[0, 1, 7]].concat()
    }

    #[test]
    fn both_forms_of_an_entry_give_the_same_leaf_and_hash() {
        let input = [&[0, 0][..], &precert_entry()].concat();
        let extra = &b"\0\0\x03pre\0\0\x05\0\0\x02ca"[..];
        let hash = leaf_hash(&[&input]);
        let served = |issuers| {
            let leaf = Leaf {
                timestamp: 258,
                precert: true,
                logged: "tbs".into(),
                precertificate: Some("pre".into()),
                issuers,
            };
            RawEntry { hash, is_empty: false, leaf: Some(leaf) }
        };
        assert_eq!(RawEntry::from_entry(input.into(), extra.into()), served(Issuers::Included(vec!["ca".into()])));
        let mut tile = [&precert_entry(), &b"\0\0\x03pre\0\x20"[..], &[5; 32], b"next"].concat().into();
        assert_eq!(RawEntry::from_tile(&mut tile), Some(served(Issuers::Named(vec![[5; 32]]))));
        assert_eq!(tile, "next");
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn a_tile_that_is_cut_short_gives_no_entry(cut in 0..90_usize) {
            let tile = Bytes::from([&precert_entry(), &b"\0\0\x03pre\0\x20"[..], &[5; 32]].concat());
            prop_assert_eq!(RawEntry::from_tile(&mut tile.slice(..cut)), None);
        }
    }
}
