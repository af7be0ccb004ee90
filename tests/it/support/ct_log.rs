//! A Certificate Transparency log on loopback, which speaks both protocols and misbehaves as it is told.

use std::{io::Write, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};
use flate2::{Compression, write::GzEncoder};
use parking_lot::RwLock;
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, DnType, KeyPair};
use sha2::{Digest, Sha256};

use super::{Answer, Authority, Receiver, json};

#[derive(Clone)]
pub struct CtEntry {
    pub der: Vec<u8>,
    pub precert: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum CtKind {
    Classic,
    Tiled,
}

type Trouble = Box<dyn Fn(&str) -> Option<Answer> + Send + Sync>;

#[derive(Default)]
pub struct CtState {
    entries: Vec<Arc<CtEntry>>,
    /// In place of the true size.
    pub shown_size: Option<usize>,
    /// The most entries in one answer.
    pub page: Option<usize>,
    /// Asked first, with the path below the log's URL.
    pub trouble: Option<Trouble>,
}

pub struct CtLog {
    pub kind: CtKind,
    pub url: String,
    pub state: Arc<RwLock<CtState>>,
    pub authority: Authority,
    pub server: Receiver,
    key: KeyPair,
}

pub const FIRST_TIMESTAMP: u64 = 1_700_000_000_000;

impl CtLog {
    pub fn new(kind: CtKind) -> Self {
        let (state, authority) = (Arc::<RwLock<CtState>>::default(), Authority::new(&[]));
        let (serving, issuer) = (state.clone(), authority.0.der().to_vec());
        let server = Receiver::new(move |request| {
            let (path, state) = (request.target.strip_prefix("/2026h2/").unwrap(), serving.read());
            let trouble = state.trouble.as_ref().and_then(|trouble| trouble(path));
            trouble.or_else(|| state.answer(path, &issuer)).unwrap_or(404.into())
        });
        let url = format!("http://{}/2026h2/", server.address);
        Self { kind, url, state, authority, server, key: KeyPair::generate().unwrap() }
    }

    pub fn flags(&self) -> [&str; 2] {
        [if self.kind == CtKind::Tiled { "--ct-tiled-log" } else { "--ct-log" }, &self.url]
    }

    pub fn name(&self) -> &str {
        self.url.trim_start_matches("http://").trim_end_matches('/')
    }

    pub fn issue(&self, common_name: &str, hosts: &[&str], precert: bool) -> CtEntry {
        let mut params = CertificateParams::new(hosts.iter().map(|host| host.to_string()).collect::<Vec<_>>()).unwrap();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CountryName, "CH");
        params.distinguished_name.push(DnType::OrganizationName, "Bücher & Co");
        params.distinguished_name.push(DnType::CommonName, common_name);
        if precert {
            let mut poison = CustomExtension::from_oid_content(&[1, 3, 6, 1, 4, 1, 11129, 2, 4, 3], vec![5, 0]);
            poison.set_criticality(true);
            params.custom_extensions.push(poison);
        }
        CtEntry { der: params.signed_by(&self.key, &self.authority.0).unwrap().der().to_vec(), precert }
    }

    pub fn add(&self, entry: CtEntry, times: usize) {
        self.state.write().entries.extend(std::iter::repeat_n(Arc::new(entry), times));
    }

    /// Certificates and precertificates for one host, half and half.
    pub fn add_for(&self, host: &str, count: usize) {
        let [certificate, precertificate] = [false, true].map(|precert| Arc::new(self.issue(host, &[host], precert)));
        // In one step, or a reader might see a tree with only the first half.
        let entries =
            std::iter::repeat_n(certificate, count - count / 2).chain(std::iter::repeat_n(precertificate, count / 2));
        self.state.write().entries.extend(entries);
    }
}

fn opaque(width: usize, bytes: &[u8]) -> Vec<u8> {
    [&bytes.len().to_be_bytes()[size_of::<usize>() - width..], bytes].concat()
}

impl CtState {
    /// The signed part of an entry, and the precertificate that goes with it.
    fn parts(&self, index: usize) -> (Vec<u8>, Vec<u8>) {
        let (entry, time) = (&self.entries[index], (FIRST_TIMESTAMP + index as u64).to_be_bytes());
        let (signed, extensions) = (opaque(3, &entry.der), opaque(2, &[0, 0, 5, 0, 0, 0, 0, 0]));
        if !entry.precert {
            return ([&time[..], &[0, 0], &signed, &extensions].concat(), Vec::new());
        }
        // As long as a real TBSCertificate, and useless to a reader that takes it for the precertificate.
        let summary = opaque(3, &entry.der.iter().rev().copied().collect::<Vec<_>>());
        ([&time[..], &[0, 1], &[7; 32], &summary, &extensions].concat(), signed)
    }

    fn answer(&self, path: &str, issuer: &[u8]) -> Option<Answer> {
        let (size, fingerprint) = (self.shown_size.unwrap_or(self.entries.len()), Sha256::digest(issuer));
        if let Some(query) = path.strip_prefix("ct/v1/get-entries?start=") {
            let (start, end) = query.split_once("&end=")?;
            let indexes = start.parse().ok()?..self.entries.len().min(end.parse::<usize>().ok()? + 1);
            let entry = |index| {
                let (signed, precert) = self.parts(index);
                let leaf_input = STANDARD.encode([&[0, 0][..], &signed].concat());
                let extra_data = STANDARD.encode([precert, opaque(3, &opaque(3, issuer))].concat());
                format!(r#"{{"leaf_input":"{leaf_input}","extra_data":"{extra_data}"}}"#)
            };
            let entries: Vec<_> = indexes.take(self.page.unwrap_or(1000)).map(entry).collect();
            return Some(Answer::with(200, "", format!(r#"{{"entries":[{}]}}"#, entries.join(","))));
        }
        if let Some(tile) = path.strip_prefix("tile/data/") {
            let (number, width) = tile.split_once(".p/").unwrap_or((tile, "256"));
            let (first, width) =
                (number.replace(['x', '/'], "").parse::<usize>().ok()? * 256, width.parse::<usize>().ok()?);
            // A partial tile vanishes as soon as the full one exists.
            let has = self.entries.len().checked_sub(first)?;
            (width <= has && (width == 256 || has < 256)).then_some(())?;
            let mut packed = GzEncoder::new(Vec::new(), Compression::fast());
            for (signed, precert) in (first..first + width).map(|index| self.parts(index)) {
                packed.write_all(&[signed, precert, opaque(2, &fingerprint)].concat()).unwrap();
            }
            return Some(Answer::with(200, "Content-Encoding: gzip\r\n", packed.finish().unwrap()));
        }
        let body = match path {
            "ct/v1/get-sth" => json!({"tree_size": size, "timestamp": 1, "sha256_root_hash": ""}).to_string().into(),
            "checkpoint" => format!("log.test/2026h2\n{size}\nAAAA\n\n— log.test/2026h2 AAAA\n").into(),
            _ if path == format!("issuer/{}", hex::encode(fingerprint)) => issuer.to_vec(),
            _ => return None,
        };
        Some(Answer::with(200, "", body))
    }
}
