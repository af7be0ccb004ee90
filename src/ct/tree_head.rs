//! A log's signed tree head: RFC 6962, sections 3.5 and 4.3, and the Static CT API's checkpoint. Pure.

use base64::{Engine, engine::general_purpose::STANDARD};
use openssl::{
    hash::MessageDigest,
    pkey::{Id, PKey, Public},
    sign::Verifier,
};
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::error::FetchError;
use crate::model::ct::{Hash, TreeHead};

/// The algorithm numbers that TLS uses.
const SHA_256: u8 = 4;
const RSA: u8 = 1;
const ECDSA: u8 = 3;
/// The signature type that signed notes use.
const RFC_6962_SIGNATURE: u8 = 5;

#[derive(Clone)]
pub struct LogPublicKey {
    log_id: Hash,
    algorithm: u8,
    key: PKey<Public>,
}

impl PartialEq for LogPublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.log_id == other.log_id
    }
}

impl LogPublicKey {
    pub fn from_base64(text: &str) -> Option<Self> {
        let der = STANDARD.decode(text.trim()).ok()?;
        let key = PKey::public_key_from_der(&der).ok()?;
        let algorithm = match key.id() {
            Id::RSA => RSA,
            Id::EC => ECDSA,
            _ => return None,
        };
        Some(Self { log_id: Sha256::digest(&der).into(), algorithm, key })
    }

    fn has_signed(&self, head: &TreeHead, timestamp: u64, digitally_signed: &[u8]) -> bool {
        let Some((&[SHA_256, algorithm, high, low], signature)) = digitally_signed.split_first_chunk() else {
            return false;
        };
        let message = [&[0, 1][..], &timestamp.to_be_bytes(), &head.size.to_be_bytes(), &head.root].concat();
        let verifier = Verifier::new(MessageDigest::sha256(), &self.key);
        algorithm == self.algorithm
            && usize::from(u16::from_be_bytes([high, low])) == signature.len()
            && verifier.and_then(|mut verifier| verifier.verify_oneshot(signature, &message)).unwrap_or(false)
    }

    /// Whether one of the lines is this key's signature. Other lines may be from witnesses.
    fn has_signed_line(&self, head: &TreeHead, origin: &str, line: &str) -> Option<bool> {
        let bytes = STANDARD.decode(line.strip_prefix("— ")?.strip_prefix(origin)?.strip_prefix(' ')?).ok()?;
        let key_id = Sha256::digest([origin.as_bytes(), &[b'\n', RFC_6962_SIGNATURE], &self.log_id].concat());
        let (timestamp, digitally_signed) = bytes.strip_prefix(&key_id[..4])?.split_first_chunk()?;
        Some(self.has_signed(head, u64::from_be_bytes(*timestamp), digitally_signed))
    }
}

pub fn hash_from_base64(text: &str) -> Option<Hash> {
    STANDARD.decode(text).ok()?.try_into().ok()
}

fn tree_head(size: Option<i64>, root: Option<&str>) -> Result<TreeHead, FetchError> {
    let size = size.filter(|size| (0..1 << 53).contains(size)).ok_or("the tree head gives no size")?;
    Ok(TreeHead { size, root: root.and_then(hash_from_base64).ok_or("the tree head gives no root hash")? })
}

fn unsigned(head: &TreeHead) -> FetchError {
    FetchError::failed_check(format!("the tree head of size {} is not signed with the log's key", head.size))
}

#[derive(Deserialize)]
pub struct SignedTreeHead {
    tree_size: i64,
    sha256_root_hash: String,
    timestamp: Option<u64>,
    tree_head_signature: Option<String>,
}

impl SignedTreeHead {
    pub fn checked(self, key: Option<&LogPublicKey>) -> Result<TreeHead, FetchError> {
        let head = tree_head(Some(self.tree_size), Some(&self.sha256_root_hash))?;
        let signature = self.tree_head_signature.and_then(|text| STANDARD.decode(text).ok()).unwrap_or_default();
        let is_signed = |key: &LogPublicKey| self.timestamp.is_some_and(|time| key.has_signed(&head, time, &signature));
        if key.is_none_or(is_signed) { Ok(head) } else { Err(unsigned(&head)) }
    }
}

pub fn from_checkpoint(note: &[u8], key: Option<&LogPublicKey>) -> Result<TreeHead, FetchError> {
    let note = str::from_utf8(note).map_err(|_| "the checkpoint is not text")?;
    let (body, signatures) = note.split_once("\n\n").unwrap_or((note, ""));
    let mut lines = body.split('\n');
    let origin = lines.next().unwrap_or_default();
    let head = tree_head(lines.next().and_then(|size| size.parse().ok()), lines.next())?;
    let is_signed =
        |key: &LogPublicKey| signatures.lines().any(|line| key.has_signed_line(&head, origin, line) == Some(true));
    if key.is_none_or(is_signed) { Ok(head) } else { Err(unsigned(&head)) }
}
