//! What a Certificate Transparency log holds, and its answers in both protocols.

use std::{
    collections::{HashMap, HashSet},
    io::Write,
    sync::Arc,
    time::Duration,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use flate2::{Compression, write::GzEncoder};
use openssl::{
    hash::MessageDigest,
    pkey::{Id, PKey, Private},
    sign::Signer,
};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use x509_parser::asn1_rs::{Any, FromDer};

use super::{Answer, ct_tree::Tree, json};

pub const FIRST_TIMESTAMP: u64 = 1_700_000_000_000;
const ORIGIN: &str = "log.test/2026h2";

#[derive(Clone)]
pub struct CtEntry {
    pub der: Vec<u8>,
    pub precert: bool,
}

impl CtEntry {
    /// With some of its bytes replaced, wherever they are, by as many others.
    pub fn patched(mut self, old: &[u8], new: &[u8]) -> Self {
        let places: Vec<usize> = memchr::memmem::find_iter(&self.der, old).collect();
        assert!(!places.is_empty());
        places.into_iter().for_each(|place| self.der[place..place + old.len()].copy_from_slice(new));
        self
    }

    pub fn tbs(&self) -> &[u8] {
        let content = Any::from_der(&self.der).unwrap().1.data;
        &content[..content.len() - Any::from_der(content).unwrap().0.len()]
    }
}

/// How an entry is served, whatever the tree holds.
#[derive(Clone, Copy, PartialEq)]
pub enum CtFlaw {
    NoLeaf,
    NoExtraData,
    ExtraDataOf(usize),
}

type Trouble = Arc<dyn Fn(&str, &CtState) -> Option<Answer> + Send + Sync>;

pub struct CtState {
    entries: Vec<Arc<CtEntry>>,
    tree: Tree,
    issuer: Vec<u8>,
    signed_sizes: Mutex<HashSet<usize>>,
    pub key: PKey<Private>,
    /// In place of the true size.
    pub shown_size: Option<usize>,
    /// Answers end at its multiples.
    pub page: usize,
    pub delay: Duration,
    pub flaws: HashMap<usize, CtFlaw>,
    pub proves_signed_sizes_only: bool,
    /// Asked first, with the path below the log's URL.
    pub trouble: Option<Trouble>,
}

fn opaque(width: usize, bytes: &[u8]) -> Vec<u8> {
    [&bytes.len().to_be_bytes()[size_of::<usize>() - width..], bytes].concat()
}

fn in_base64(hashes: Vec<[u8; 32]>) -> Vec<String> {
    hashes.iter().map(|hash| STANDARD.encode(hash)).collect()
}

impl CtState {
    pub fn new(issuer: Vec<u8>, key: PKey<Private>) -> Self {
        let (entries, tree, signed_sizes, shown_size, delay, flaws, trouble) = Default::default();
        Self {
            entries,
            tree,
            issuer,
            signed_sizes,
            key,
            shown_size,
            page: 1000,
            delay,
            flaws,
            proves_signed_sizes_only: false,
            trouble,
        }
    }

    pub fn size(&self) -> usize {
        self.entries.len()
    }

    pub fn push(&mut self, entry: Arc<CtEntry>) {
        self.entries.push(entry);
        self.tree.push(&[&[0, 0][..], &self.timestamped_entry(self.size() - 1)].concat());
    }

    /// What no log may do.
    pub fn take_back_from(&mut self, index: usize) {
        self.tree = Tree::default();
        std::mem::take(&mut self.entries).into_iter().take(index).for_each(|entry| self.push(entry));
    }

    fn timestamped_entry(&self, index: usize) -> Vec<u8> {
        let entry = &self.entries[index];
        let time = (FIRST_TIMESTAMP + index as u64).to_be_bytes();
        let logged = match entry.precert {
            true => [&[0, 1][..], &[7; 32], &opaque(3, entry.tbs())].concat(),
            false => [&[0, 0][..], &opaque(3, &entry.der)].concat(),
        };
        [&time[..], &logged, &opaque(2, &[0, 0, 5, 0, 0, 0, 0, 0])].concat()
    }

    fn precertificate(&self, index: usize) -> Vec<u8> {
        match self.flaws.get(&index) {
            _ if !self.entries[index].precert => Vec::new(),
            Some(CtFlaw::NoExtraData) => opaque(3, b""),
            Some(CtFlaw::ExtraDataOf(other)) => opaque(3, &self.entries[*other].der),
            _ => opaque(3, &self.entries[index].der),
        }
    }

    /// The head of the tree when it had this size, as `path` gives it.
    pub fn head(&self, path: &str, size: usize) -> Option<Answer> {
        ["ct/v1/get-sth", "checkpoint"].contains(&path).then_some(())?;
        self.signed_sizes.lock().insert(size);
        let root = self.tree.hash(0, size);
        let time = FIRST_TIMESTAMP + size as u64;
        let message = [&[0, 1][..], &time.to_be_bytes(), &(size as u64).to_be_bytes(), &root].concat();
        let signature = Signer::new(MessageDigest::sha256(), &self.key).unwrap().sign_oneshot_to_vec(&message).unwrap();
        let signature = [&[4, if self.key.id() == Id::RSA { 1 } else { 3 }][..], &opaque(2, &signature)].concat();
        let root = STANDARD.encode(root);
        let body = if path == "checkpoint" {
            let log_id = Sha256::digest(self.key.public_key_to_der().unwrap());
            let key_id = Sha256::digest([ORIGIN.as_bytes(), b"\n\x05", &log_id].concat());
            let line = STANDARD.encode([&key_id[..4], &time.to_be_bytes(), &signature].concat());
            format!("{ORIGIN}\n{size}\n{root}\n\n— witness.test AAAAAAAA\n— {ORIGIN} {line}\n")
        } else {
            let signature = STANDARD.encode(signature);
            json!({"tree_size": size, "timestamp": time, "sha256_root_hash": root, "tree_head_signature": signature})
                .to_string()
        };
        Some(Answer::with(200, "", body))
    }

    pub fn entries(&self, indexes: std::ops::Range<usize>) -> Answer {
        let entry = |index| {
            let unless = |flaw, bytes: Vec<u8>| {
                if self.flaws.get(&index) == Some(&flaw) { String::new() } else { STANDARD.encode(bytes) }
            };
            let leaf_input = unless(CtFlaw::NoLeaf, [&[0, 0][..], &self.timestamped_entry(index)].concat());
            let extra_data =
                unless(CtFlaw::NoExtraData, [self.precertificate(index), opaque(3, &opaque(3, &self.issuer))].concat());
            format!(r#"{{"leaf_input":"{leaf_input}","extra_data":"{extra_data}"}}"#)
        };
        let entries: Vec<_> = indexes.take_while(|index| *index < self.size()).map(entry).collect();
        Answer::with(200, "", format!(r#"{{"entries":[{}]}}"#, entries.join(",")))
    }

    pub fn data_tile(&self, indexes: std::ops::Range<usize>) -> Answer {
        let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
        let fingerprints = opaque(2, &Sha256::digest(&self.issuer));
        for index in indexes.take_while(|index| *index < self.size()) {
            packed
                .write_all(&[&self.timestamped_entry(index)[..], &self.precertificate(index), &fingerprints].concat())
                .unwrap();
        }
        Answer::with(200, "Content-Encoding: gzip\r\n", packed.finish().unwrap())
    }

    /// The entries that a request is for, if it is for entries.
    pub fn asked_for(path: &str) -> Option<std::ops::Range<usize>> {
        if let Some(query) = path.strip_prefix("ct/v1/get-entries?start=") {
            let (start, end) = query.split_once("&end=")?;
            return Some(start.parse().ok()?..end.parse::<usize>().ok()? + 1);
        }
        Self::tile_range(path.strip_prefix("tile/data/")?)
    }

    fn tile_range(name: &str) -> Option<std::ops::Range<usize>> {
        let (number, width) = name.split_once(".p/").unwrap_or((name, "256"));
        let first = number.replace(['x', '/'], "").parse::<usize>().ok()? * 256;
        Some(first..first + width.parse::<usize>().ok()?)
    }

    fn tile(&self, path: &str) -> Option<Answer> {
        let (level, name) = path.strip_prefix("tile/")?.split_once('/')?;
        let hashes = self.tree.level(8 * level.parse().unwrap_or(0));
        let range = Self::tile_range(name)?;
        // A partial tile vanishes as soon as the full one exists.
        (range.end <= hashes.len() && (range.len() == 256 || hashes.len() < range.start + 256)).then_some(())?;
        Some(if level == "data" { self.data_tile(range) } else { Answer::with(200, "", hashes[range].as_flattened()) })
    }

    fn proof(&self, path: &str) -> Option<Answer> {
        let body = if let Some(query) = path.strip_prefix("ct/v1/get-sth-consistency?first=") {
            let (first, second) = query.split_once("&second=")?;
            let [first, second] = [first.parse().ok()?, second.parse().ok()?];
            let is_known = !self.proves_signed_sizes_only || self.signed_sizes.lock().contains(&first);
            (is_known && 0 < first && first <= second && second <= self.size()).then_some(())?;
            json!({"consistency": in_base64(self.tree.consistency(first, 0, second))})
        } else {
            let query: HashMap<_, _> =
                url::form_urlencoded::parse(path.strip_prefix("ct/v1/get-proof-by-hash?")?.as_bytes()).collect();
            let hash = STANDARD.decode(&*query["hash"]).ok()?;
            let size = query["tree_size"].parse().ok()?;
            let index = self.tree.level(0).get(..size)?.iter().position(|leaf| leaf[..] == hash)?;
            json!({"leaf_index": index, "audit_path": in_base64(self.tree.inclusion(index, 0, size))})
        };
        Some(Answer::with(200, "", body.to_string()))
    }

    pub fn answer(&self, path: &str) -> Option<Answer> {
        if let Some(range) = Self::asked_for(path).filter(|_| path.starts_with("ct/")) {
            return Some(self.entries(range.start..range.end.min((range.start / self.page + 1) * self.page)));
        }
        let issuer = || {
            (path == format!("issuer/{}", hex::encode(Sha256::digest(&self.issuer))))
                .then(|| Answer::with(200, "", &self.issuer))
        };
        self.head(path, self.shown_size.unwrap_or(self.size()))
            .or_else(|| self.tile(path))
            .or_else(|| self.proof(path))
            .or_else(issuer)
    }
}
