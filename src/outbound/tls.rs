//! TLS settings: the trusted roots (the system's, Mozilla's, the operator's and a hook's), and client certificates.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use openssl::{pkey::Id, x509::X509};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        Resumption, WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
    sign::{CertifiedKey, SingleCertAndKey},
};

use crate::model::{self, hook::identity::ClientCertificate, parse::pem};

/// Enough for a hook's receiver and its token server.
const SESSIONS_OF_A_HOOK: usize = 32;

/// Each `Tls` has its own session cache, so a session never crosses client certificates or verification settings.
#[derive(Clone)]
pub struct Tls {
    pub config: Arc<ClientConfig>,
    /// The approximate CPU time of the client's signature in a handshake.
    pub(super) signing_time: Duration,
}

impl Tls {
    /// The same settings for a protocol other than HTTP.
    pub fn without_http(mut self) -> Self {
        Arc::make_mut(&mut self.config).alpn_protocols.clear();
        self
    }
}

pub struct Configs {
    provider: Arc<CryptoProvider>,
    roots: Arc<Roots>,
    verifying: Arc<ClientConfig>,
    trusting: Arc<ClientConfig>,
}

fn crypto_provider() -> CryptoProvider {
    let mut provider = rustls_openssl::default_provider();
    provider.signature_verification_algorithms = *super::tls_signatures::ACCEPTED;
    // On TLS 1.2, a server uses its certificate only if the client lists that curve too.
    provider.kx_groups.push(rustls_openssl::kx_group::SECP521R1);
    provider
}

impl Configs {
    pub fn new(ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let provider = Arc::new(crypto_provider());
        let mut public = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
        public.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        let roots = ca_file.map_or(Ok(Vec::new()), read_roots).and_then(|listed| Roots::new(public, listed, &provider));
        let roots = Arc::new(
            roots.with_context(|| format!("cannot use --ca-file {}", ca_file.unwrap_or(Path::new("")).display()))?,
        );
        let config =
            |verify| config(&provider, Verifier { of_node: roots.clone(), of_hook: None, verify }).map(Arc::new);
        Ok(Self { verifying: config(true)?, trusting: config(false)?, roots, provider })
    }

    pub fn default_config(&self, verify: bool) -> Tls {
        Tls { config: if verify { &self.verifying } else { &self.trusting }.clone(), signing_time: Duration::ZERO }
    }

    pub fn of_hook(
        &self,
        verify: bool,
        roots: Option<&str>,
        certificate: Option<&ClientCertificate>,
    ) -> model::error::Result<Tls> {
        let unusable = |param| move |error| model::error::Error::invalid(param, format!("TLS cannot use it: {error}"));
        let read_roots = |text| {
            let listed = as_der(&pem::certificates("caCertificate", text)?);
            listed
                .and_then(|listed| Roots::new(RootCertStore::empty(), listed, &self.provider))
                .map_err(unusable("caCertificate"))
        };
        let verifier = Verifier { of_node: self.roots.clone(), of_hook: roots.map(read_roots).transpose()?, verify };
        let mut config = config(&self.provider, verifier).map_err(model::error::Error::internal)?;
        config.resumption = Resumption::in_memory_sessions(SESSIONS_OF_A_HOOK);
        let mut signing_time = Duration::ZERO;
        if let Some(identity) = certificate.map(ClientCertificate::read).transpose()? {
            let certified = self.certified(&identity).map_err(unusable("clientCertificate"))?;
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(certified));
            let is_slow = identity.key.id() == Id::RSA && identity.key.bits() > 2048;
            signing_time = Duration::from_millis(if is_slow { 6 } else { 1 });
        }
        Ok(Tls { config: config.into(), signing_time })
    }

    /// The certificate is not parsed with webpki, since `openssl x509 -req` still makes version 1 certificates.
    fn certified(&self, identity: &pem::KeyAndChain) -> anyhow::Result<CertifiedKey> {
        let key = PrivateKeyDer::Pkcs8(identity.key.private_key_to_pkcs8()?.into());
        Ok(CertifiedKey::new(as_der(&identity.chain)?, self.provider.key_provider.load_private_key(key)?))
    }
}

fn config(provider: &Arc<CryptoProvider>, verifier: Verifier) -> anyhow::Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
    let mut config = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

fn as_der(certificates: &[X509]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    certificates.iter().map(|certificate| Ok(certificate.to_der()?.into())).collect()
}

fn read_roots(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let bytes = std::fs::read(path)?;
    let text = model::parse::text::decode(&bytes, Some("windows-1252"))?;
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>()?;
    ensure!(!certificates.is_empty(), "it holds no PEM certificate (-----BEGIN CERTIFICATE-----)");
    Ok(certificates)
}

#[derive(Clone, Debug)]
struct Roots {
    webpki: Arc<WebPkiServerVerifier>,
    /// The certificates that the operator or the hook has named.
    listed: Vec<CertificateDer<'static>>,
}

impl Roots {
    fn new(
        mut store: RootCertStore,
        listed: Vec<CertificateDer<'static>>,
        provider: &Arc<CryptoProvider>,
    ) -> anyhow::Result<Self> {
        listed.iter().try_for_each(|certificate| store.add(certificate.clone()))?;
        Ok(Self {
            webpki: WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone()).build()?,
            listed,
        })
    }
}

#[derive(Clone, Debug)]
pub struct Verifier {
    of_node: Arc<Roots>,
    of_hook: Option<Roots>,
    verify: bool,
}

impl Verifier {
    /// For a library that makes its own handshakes, with the process's default provider. This installs that.
    pub fn for_a_library(ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let _ = crypto_provider().install_default();
        Ok(Self { of_node: Configs::new(ca_file)?.roots, of_hook: None, verify: true })
    }

    /// Checks the certificates of a handshake that has ended, by the same rules as a receiver's.
    pub fn verify_chain(&self, chain: Vec<Vec<u8>>, host: &str) -> anyhow::Result<()> {
        let chain: Vec<CertificateDer<'_>> = chain.into_iter().map(Into::into).collect();
        let (leaf, issuers) = chain.split_first().context("the server has no certificate")?;
        self.verify_server_cert(leaf, issuers, &host.try_into()?, &[], UnixTime::now())?;
        Ok(())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.verify {
            return Ok(ServerCertVerified::assertion());
        }
        let verify = |roots: &Roots| match roots.webpki.verify_server_cert(leaf, chain, name, ocsp, now) {
            // `openssl req -x509` marks a self-signed certificate as a CA, which webpki refuses from a server
            // (after it has checked the dates). This very certificate has been listed.
            Err(Error::InvalidCertificate(CertificateError::Other(_))) if roots.listed.contains(leaf) => {
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name).map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        };
        match self.of_hook.as_ref().map(verify) {
            None | Some(Err(Error::InvalidCertificate(CertificateError::UnknownIssuer))) => verify(&self.of_node),
            Some(verdict) => verdict.or_else(|error| verify(&self.of_node).map_err(|_| error)),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        // Without verification, even a version 1 certificate that webpki cannot read will do.
        if self.verify {
            self.of_node.webpki.verify_tls12_signature(message, cert, signed)
        } else {
            Ok(HandshakeSignatureValid::assertion())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if self.verify {
            self.of_node.webpki.verify_tls13_signature(message, cert, signed)
        } else {
            Ok(HandshakeSignatureValid::assertion())
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.of_node.webpki.supported_verify_schemes()
    }
}
