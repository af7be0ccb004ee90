//! Whom TLS trusts: the system's roots, Mozilla's, and the operator's own.

use std::{path::Path, sync::Arc};

use anyhow::{Context, ensure};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};

pub struct Configs {
    pub verifying: Arc<ClientConfig>,
    /// Apart from the other, so that a session made without checks is never resumed as a checked one.
    pub trusting: Arc<ClientConfig>,
}

impl Configs {
    pub fn new(ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        let own = match ca_file {
            Some(path) => {
                add_file(&mut roots, path).with_context(|| format!("cannot use --ca-file {}", path.display()))?
            }
            None => Vec::new(),
        };
        let mut provider = rustls_openssl::default_provider();
        provider.signature_verification_algorithms = *super::tls_signatures::ACCEPTED;
        let provider = Arc::new(provider);
        let webpki = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
        let config = |verify| {
            let verifier = Arc::new(Verifier { webpki: webpki.clone(), own: own.clone(), verify });
            let builder =
                ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
            let mut config = builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
            config.alpn_protocols = vec![b"http/1.1".to_vec()];
            anyhow::Ok(Arc::new(config))
        };
        Ok(Self { verifying: config(true)?, trusting: config(false)? })
    }
}

fn add_file(roots: &mut RootCertStore, path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let bytes = std::fs::read(path)?;
    let text = crate::model::text::decode(&bytes, Some("windows-1252"))?;
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>()?;
    ensure!(!certificates.is_empty(), "it holds no PEM certificate (-----BEGIN CERTIFICATE-----)");
    certificates.iter().try_for_each(|certificate| roots.add(certificate.clone()))?;
    Ok(certificates)
}

#[derive(Debug)]
struct Verifier {
    webpki: Arc<WebPkiServerVerifier>,
    own: Vec<CertificateDer<'static>>,
    verify: bool,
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
        match self.webpki.verify_server_cert(leaf, chain, name, ocsp, now) {
            // `openssl req -x509` marks a self-signed certificate as a CA, which webpki refuses from a server
            // (after it has checked the dates). The operator has listed this very certificate.
            Err(Error::InvalidCertificate(CertificateError::Other(_))) if self.own.contains(leaf) => {
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name).map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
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
            self.webpki.verify_tls12_signature(message, cert, signed)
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
            self.webpki.verify_tls13_signature(message, cert, signed)
        } else {
            Ok(HandshakeSignatureValid::assertion())
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}
