//! Builds a certificate's chain. A tiled log serves each issuer in a separate request, so issuers are cached, and the
//! wait for one is limited.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::{
    error::FetchError,
    fetch::Fetcher,
    leaf::{Issuers, Leaf},
};
use crate::model::ct::Hash;

const MAX_CACHED_BYTES: usize = 256 << 10;
const MAX_CHAIN_LENGTH: usize = 16;
const MAX_WAIT: Duration = Duration::from_secs(5);
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(250);
/// An issuer that could not be fetched is not requested again for this long. Meanwhile, others get only one attempt.
const FAILURE_COOLDOWN: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct KnownIssuers {
    found: HashMap<Hash, Bytes>,
    failed_at: HashMap<Hash, Instant>,
    /// When a request last hung before it failed. No other request is made for a while after that.
    hung_at: Option<Instant>,
}

impl KnownIssuers {
    /// Returns the chain, starting with the leaf. It ends early at an issuer that the log does not serve.
    pub async fn chain(&mut self, fetcher: &Fetcher, leaf: &Leaf) -> Vec<Bytes> {
        let mut chain = vec![leaf.certificate().clone()];
        match &leaf.issuers {
            Issuers::Included(issuers) => chain.extend(issuers.iter().take(MAX_CHAIN_LENGTH).cloned()),
            Issuers::Named(fingerprints) => {
                for fingerprint in fingerprints.iter().take(MAX_CHAIN_LENGTH) {
                    let Some(issuer) = self.issuer(fetcher, fingerprint).await else { break };
                    chain.push(issuer);
                }
            }
            Issuers::Missing => {}
        }
        chain
    }

    async fn issuer(&mut self, fetcher: &Fetcher, fingerprint: &Hash) -> Option<Bytes> {
        self.failed_at.retain(|_, time| time.elapsed() < FAILURE_COOLDOWN);
        self.hung_at.take_if(|time| time.elapsed() >= FAILURE_COOLDOWN);
        if self.hung_at.is_some() || self.found.contains_key(fingerprint) || self.failed_at.contains_key(fingerprint) {
            return self.found.get(fingerprint).cloned();
        }
        let path = format!("issuer/{}", hex::encode(fingerprint));
        let started = Instant::now();
        let mut delay = FIRST_RETRY_DELAY;
        loop {
            let asked_at = Instant::now();
            let fault = match fetcher.try_optional(&path, MAX_WAIT).await {
                Ok(der) if Sha256::digest(&der)[..] == fingerprint[..] => return Some(self.cache(*fingerprint, der)),
                Ok(_) => FetchError::from("another certificate than the one asked for"),
                Err(fault) => fault,
            };
            if !self.failed_at.is_empty() || started.elapsed() + delay > MAX_WAIT {
                tracing::warn!(
                    path,
                    error = fault.message,
                    "a CT entry's chain ends at an issuer that its log does not serve"
                );
                self.failed_at.insert(*fingerprint, Instant::now());
                self.hung_at = (asked_at.elapsed() > 4 * FIRST_RETRY_DELAY).then(Instant::now);
                return None;
            }
            tokio::time::sleep(delay).await;
            delay *= 2;
        }
    }

    fn cache(&mut self, fingerprint: Hash, der: Vec<u8>) -> Bytes {
        if self.found.values().map(Bytes::len).sum::<usize>() > MAX_CACHED_BYTES {
            self.found.clear();
        }
        self.found.entry(fingerprint).or_insert(Bytes::copy_from_slice(&der)).clone()
    }
}
