//! A log's entries in their binary forms: RFC 6962, sections 3.4 and 4.6, and the Static CT API's data tiles. Pure.

use bytes::{Buf, Bytes};

pub type Fingerprint = [u8; 32];

#[derive(Debug, PartialEq)]
pub struct Leaf {
    pub timestamp: u64,
    pub precert: bool,
    /// The DER of the certificate or precertificate.
    pub certificate: Bytes,
    pub issuers: Issuers,
}

#[derive(Debug, PartialEq)]
pub enum Issuers {
    Included(Vec<Bytes>),
    Named(Vec<Fingerprint>),
}

fn take(input: &mut Bytes, count: usize) -> Option<Bytes> {
    (count <= input.len()).then(|| input.split_to(count))
}

/// A string of bytes after its length, which is itself `width` bytes long.
fn opaque(input: &mut Bytes, width: usize) -> Option<Bytes> {
    let length = input.try_get_uint(width).ok()?;
    take(input, length as usize)
}

/// The time, and the certificate. A precertificate is only summarised here, and follows whole elsewhere.
fn timestamped_entry(input: &mut Bytes) -> Option<(u64, Option<Bytes>)> {
    let timestamp = input.try_get_u64().ok()?;
    let certificate = match input.try_get_u16().ok()? {
        0 => Some(opaque(input, 3)?),
        1 => take(input, 32).and_then(|_issuer_key_hash| opaque(input, 3)).map(|_tbs| None)?,
        _ => return None,
    };
    opaque(input, 2).map(|_extensions| (timestamp, certificate))
}

impl Leaf {
    /// From the two members of an entry of `get-entries`.
    pub fn from_entry(mut leaf_input: Bytes, mut extra_data: Bytes) -> Option<Self> {
        take(&mut leaf_input, 2).filter(|version_and_type| version_and_type[..] == [0, 0])?;
        let (timestamp, certificate) = timestamped_entry(&mut leaf_input)?;
        let precert = certificate.is_none();
        let certificate = certificate.or_else(|| opaque(&mut extra_data, 3))?;
        // A damaged chain is no reason to keep quiet about the certificate.
        let mut chain = opaque(&mut extra_data, 3).unwrap_or_default();
        let issuers = std::iter::from_fn(|| opaque(&mut chain, 3).filter(|der| !der.is_empty())).collect();
        Some(Self { timestamp, precert, certificate, issuers: Issuers::Included(issuers) })
    }

    /// Takes the next leaf off a data tile.
    pub fn from_tile(tile: &mut Bytes) -> Option<Self> {
        let (timestamp, certificate) = timestamped_entry(tile)?;
        let precert = certificate.is_none();
        let certificate = certificate.or_else(|| opaque(tile, 3))?;
        Some(Self { timestamp, precert, certificate, issuers: Issuers::Named(opaque(tile, 2)?.as_chunks().0.to_vec()) })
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
    fn a_precertificate_is_taken_whole_rather_than_from_the_signed_entry() {
        let leaf = |issuers| Some(Leaf { timestamp: 258, precert: true, certificate: "pre".into(), issuers });
        let (input, extra) = ([&[0, 0][..], &precert_entry()].concat(), &b"\0\0\x03pre\0\0\x05\0\0\x02ca"[..]);
        assert_eq!(Leaf::from_entry(input.into(), extra.into()), leaf(Issuers::Included(vec!["ca".into()])));
        let mut tile = [&precert_entry(), &b"\0\0\x03pre\0\x20"[..], &[5; 32], b"next"].concat().into();
        assert_eq!(Leaf::from_tile(&mut tile), leaf(Issuers::Named(vec![[5; 32]])));
        assert_eq!(tile, "next");
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn a_tile_that_is_cut_short_gives_no_leaf(cut in 0..90_usize) {
            let tile = Bytes::from([&precert_entry(), &b"\0\0\x03pre\0\x20"[..], &[5; 32]].concat());
            prop_assert_eq!(Leaf::from_tile(&mut tile.slice(..cut)), None);
        }
    }
}
