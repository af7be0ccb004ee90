//! Connections to the outside, which follow the address policy, the proxy and the TLS settings. HTTP runs on awc.

mod client;
mod dial;
mod error;
mod head;
mod own_trouble;
mod policy;
mod proxy;
mod relay;
mod response;
mod stream;
mod tls;
mod tls_errors;
mod tls_signatures;
mod tokens;

use std::{path::PathBuf, sync::Arc};

pub use self::{
    client::{Client, Request},
    dial::Route,
    error::SendError,
    own_trouble::OwnTrouble,
    policy::{AddressPolicy, parse_network},
    proxy::Proxy,
    relay::Relay,
    response::Response,
    tls::{Tls, Verifier},
    tls_errors::explain_if_tls,
    tokens::{ClientLogin, Token, TokenSlot},
};
use crate::model::{
    error::{Code, Result},
    hook::identity::ClientCertificate,
    parse::server_url::Origin,
};

#[derive(Clone, Default)]
pub struct OutboundConfig {
    pub policy: AddressPolicy,
    pub https_only: bool,
    pub ca_file: Option<PathBuf>,
    pub proxy: Option<Proxy>,
}

pub struct Outbound {
    config: OutboundConfig,
    tls: tls::Configs,
    pub tokens: tokens::Tokens,
    /// Each open socket holds a clone.
    open_sockets: Arc<()>,
    /// Beyond this many open sockets, none is kept for reuse.
    socket_budget: usize,
}

impl Outbound {
    pub fn new(config: OutboundConfig, socket_budget: usize) -> anyhow::Result<Self> {
        Ok(Self {
            tls: tls::Configs::new(config.ca_file.as_deref())?,
            config,
            tokens: Default::default(),
            open_sockets: Arc::default(),
            socket_budget,
        })
    }

    /// `roots` holds further trusted certificates, in PEM.
    pub fn tls_for(&self, verify: bool, roots: Option<&str>, certificate: Option<&ClientCertificate>) -> Result<Tls> {
        if roots.is_none() && certificate.is_none() {
            Ok(self.tls.default_config(verify))
        } else {
            self.tls.of_hook(verify, roots, certificate)
        }
    }

    /// Checks what is known without a name lookup. A name's addresses are checked at each connection.
    pub fn check(&self, origin: &Origin) -> Result<()> {
        let refuse = |message: String| Code::DestinationNotAllowed.with_message(message).at("destination");
        if self.config.https_only && !origin.tls {
            return Err(refuse(format!(
                "this server sends to {}:// destinations only (--https-only)",
                origin.protocol.scheme(true)
            )));
        }
        match origin.address() {
            Some(address) if !self.config.policy.allows(address) => Err(refuse(policy::refusal(&address.to_string()))),
            _ => Ok(()),
        }
    }

    pub fn is_crowded(&self) -> bool {
        Arc::strong_count(&self.open_sockets) - 1 > self.socket_budget
    }
}
