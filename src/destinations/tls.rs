//! A hook's own TLS settings, which are the same for HTTP and for brokers.

use super::credentials::Credentials;
use crate::{
    clock,
    model::{
        error::Result,
        hook::{Settings, identity::ClientCertificate},
        time::Timestamp,
    },
    outbound::{Outbound, Tls},
};

pub struct HookTls {
    verifies: bool,
    roots: Option<String>,
    pub certificate: Option<ClientCertificate>,
    certificate_expires_on: Option<Timestamp>,
}

impl HookTls {
    pub fn of(settings: &Settings, credentials: &Credentials) -> Self {
        let certificate = credentials.client_certificate.clone();
        let certificate_expires_on = certificate.as_ref().and_then(ClientCertificate::expires_on);
        Self {
            verifies: settings.verify_tls,
            roots: settings.ca_certificate.clone(),
            certificate,
            certificate_expires_on,
        }
    }

    pub fn config(&self, outbound: &Outbound) -> Result<Tls> {
        outbound.tls_for(self.verifies, self.roots.as_deref(), self.certificate.as_ref())
    }

    pub fn certificate_expired_on(&self) -> Option<Timestamp> {
        self.certificate_expires_on.filter(|end| *end < clock::wall())
    }

    /// Receivers seldom say that a certificate has expired: they close the connection, or answer 400.
    pub(super) fn with_expiry_hint(&self, error: String) -> String {
        match self.certificate_expired_on() {
            Some(end) => format!("the hook's client certificate expired on {end}; {error}"),
            None => error,
        }
    }
}
