//! The requests of RFC 6962, section 4.

use std::ops::Range;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT},
};
use bytes::Bytes;
use serde::{Deserialize, de::DeserializeOwned};

use super::{
    error::FetchError,
    fetch::{Fetched, Fetcher},
    leaf::RawEntry,
    tree_head::{LogPublicKey, SignedTreeHead, hash_from_base64},
};
use crate::model::{
    ct::{Hash, TreeHead},
    parse::server_url::segment,
};

const MAX_VALUES: usize = 1 << 16;

#[derive(Deserialize)]
struct Entries {
    entries: Vec<EncodedEntry>,
}

#[derive(Deserialize)]
struct EncodedEntry {
    leaf_input: Option<Box<str>>,
    extra_data: Option<Box<str>>,
}

#[derive(Deserialize)]
struct Proof {
    #[serde(alias = "audit_path")]
    consistency: Option<Vec<String>>,
    leaf_index: Option<i64>,
}

impl Proof {
    fn hashes(self) -> Result<Vec<Hash>, FetchError> {
        let hashes: Option<Vec<Hash>> = self.consistency.iter().flatten().map(|text| hash_from_base64(text)).collect();
        hashes.ok_or_else(|| "a proof holds something that is no hash".into())
    }
}

fn json<T: DeserializeOwned>(body: Vec<u8>) -> Result<T, FetchError> {
    // Many tiny values would take far more memory than their text.
    if memchr::memchr_iter(b',', &body).nth(MAX_VALUES).is_some() {
        return Err("the answer holds too many values".into());
    }
    serde_json::from_slice(&body).map_err(|error| format!("{:.200}", error.to_string()).into())
}

pub async fn head(fetcher: &Fetcher, key: Option<&LogPublicKey>) -> Result<TreeHead, FetchError> {
    fetcher.get("ct/v1/get-sth", json::<SignedTreeHead>).await?.checked(key)
}

pub async fn consistency(fetcher: &Fetcher, first: i64, second: i64) -> Result<Vec<Hash>, FetchError> {
    fetcher.get(&format!("ct/v1/get-sth-consistency?first={first}&second={second}"), json::<Proof>).await?.hashes()
}

/// `None` if the log does not have the leaf there, or has it earlier too.
pub async fn inclusion(fetcher: &Fetcher, index: i64, leaf: &Hash, size: i64) -> Result<Option<Vec<Hash>>, FetchError> {
    let path = format!("ct/v1/get-proof-by-hash?hash={}&tree_size={size}", segment(&STANDARD.encode(leaf)));
    match fetcher.get(&path, json::<Proof>).await {
        Ok(proof) => (proof.leaf_index == Some(index)).then(|| proof.hashes()).transpose(),
        Err(error) if error.is_missing() => Ok(None),
        Err(error) => Err(error),
    }
}

/// Returns at least one entry, from the start of the range.
pub async fn entries(fetcher: &Fetcher, range: Range<i64>, limit: usize) -> Fetched<Vec<RawEntry>> {
    let read = |body| {
        let decoded = |text: Option<Box<str>>| -> Bytes {
            text.and_then(|text| STANDARD_PAD_INDIFFERENT.decode(&*text).ok()).unwrap_or_default().into()
        };
        let entries = json::<Entries>(body)?.entries.into_iter().take((range.end - range.start) as usize);
        let served: Vec<_> =
            entries.map(|entry| RawEntry::from_entry(decoded(entry.leaf_input), decoded(entry.extra_data))).collect();
        if served.is_empty() { Err("no entries".into()) } else { Ok(served) }
    };
    fetcher.try_once(&format!("ct/v1/get-entries?start={}&end={}", range.start, range.end - 1), limit, read).await
}
