//! A Certificate Transparency log on loopback, which speaks both protocols and misbehaves as it is told.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD};
use openssl::{
    ec::{EcGroup, EcKey},
    nid::Nid,
    pkey::{PKey, Private},
};
use parking_lot::RwLock;
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, DnType, KeyPair};

use super::{Answer, Authority, CtEntry, CtState, Receiver, Value, json};

#[derive(Clone, Copy, PartialEq)]
pub enum CtKind {
    Classic,
    Tiled,
}

pub struct CtLog {
    pub kind: CtKind,
    pub url: String,
    pub state: Arc<RwLock<CtState>>,
    pub authority: Authority,
    pub server: Receiver,
    key: KeyPair,
}

impl CtLog {
    pub fn new_key() -> PKey<Private> {
        EcKey::generate(&EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap()).unwrap().try_into().unwrap()
    }

    pub fn new(kind: CtKind) -> Self {
        let authority = Authority::new(&[]);
        let state = Arc::new(RwLock::new(CtState::new(authority.0.der().to_vec(), Self::new_key())));
        let serving = state.clone();
        let server = Receiver::new(move |request| {
            let delay = serving.read().delay;
            std::thread::sleep(delay);
            let path = request.target.strip_prefix("/2026h2/").unwrap();
            let state = serving.read();
            let trouble = state.trouble.as_ref().and_then(|trouble| trouble(path, &state));
            trouble.or_else(|| state.answer(path)).unwrap_or(404.into())
        });
        let url = format!("http://{}/2026h2/", server.address);
        Self { kind, url, state, authority, server, key: KeyPair::generate().unwrap() }
    }

    /// It is asked first, with the path below the log's URL.
    pub fn misbehave(&self, trouble: impl Fn(&str, &CtState) -> Option<Answer> + Send + Sync + 'static) {
        self.state.write().trouble = Some(Arc::new(trouble));
    }

    /// As an operator of a log list, with these further members of the log.
    pub fn listed(&self, members: Value) -> Value {
        let key = STANDARD.encode(self.state.read().key.public_key_to_der().unwrap());
        let log = super::merged(json!({"key": key, "state": {"usable": {}}}), members);
        match self.kind {
            CtKind::Classic => json!({"logs": [super::merged(log, json!({"url": self.url}))]}),
            CtKind::Tiled => json!({"tiled_logs": [super::merged(log, json!({"monitoring_url": self.url}))]}),
        }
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
        let mut state = self.state.write();
        std::iter::repeat_n(Arc::new(entry), times).for_each(|entry| state.push(entry));
    }

    /// Certificates and precertificates for one host, half and half.
    pub fn add_for(&self, host: &str, count: usize) {
        let [certificate, precertificate] = [false, true].map(|precert| Arc::new(self.issue(host, &[host], precert)));
        // In one step, or a reader might see a tree with only the first half.
        let entries =
            std::iter::repeat_n(certificate, count - count / 2).chain(std::iter::repeat_n(precertificate, count / 2));
        let mut state = self.state.write();
        entries.for_each(|entry| state.push(entry));
    }
}
