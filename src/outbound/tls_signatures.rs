//! The signatures that TLS accepts on certificates and handshakes.
//!
//! The provider's own list takes RSA keys of any size, and pairs each curve with too few digests.

use std::sync::LazyLock;

use openssl::{
    error::ErrorStack,
    hash::MessageDigest,
    nid::Nid,
    pkey::PKey,
    rsa::Padding,
    sign::{RsaPssSaltlen, Verifier},
};
use rustls::{
    SignatureScheme as Scheme,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id::*},
    sign::public_key_to_spki,
};

const RSA_BITS: std::ops::RangeInclusive<u32> = 2048..=8192;

pub static ACCEPTED: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| {
    let sha256 = Nid::SHA256;
    let sha384 = Nid::SHA384;
    let sha512 = Nid::SHA512;
    // In order of preference.
    let schemes = [
        (Scheme::ECDSA_NISTP384_SHA384, ecdsa([ECDSA_P384, ECDSA_P256, ECDSA_P521], ECDSA_SHA384, sha384)),
        (Scheme::ECDSA_NISTP256_SHA256, ecdsa([ECDSA_P256, ECDSA_P384, ECDSA_P521], ECDSA_SHA256, sha256)),
        (Scheme::ECDSA_NISTP521_SHA512, ecdsa([ECDSA_P521, ECDSA_P384, ECDSA_P256], ECDSA_SHA512, sha512)),
        (Scheme::ED25519, pure(ED25519)),
        (Scheme::RSA_PSS_SHA512, rsa_pss(RSA_PSS_SHA512, sha512)),
        (Scheme::RSA_PSS_SHA384, rsa_pss(RSA_PSS_SHA384, sha384)),
        (Scheme::RSA_PSS_SHA256, rsa_pss(RSA_PSS_SHA256, sha256)),
        (Scheme::RSA_PKCS1_SHA512, rsa_pkcs1(&RSA_PKCS1_SHA512, sha512)),
        (Scheme::RSA_PKCS1_SHA384, rsa_pkcs1(&RSA_PKCS1_SHA384, sha384)),
        (Scheme::RSA_PKCS1_SHA256, rsa_pkcs1(&RSA_PKCS1_SHA256, sha256)),
        (Scheme::ML_DSA_44, pure(ML_DSA_44)),
        (Scheme::ML_DSA_65, pure(ML_DSA_65)),
        (Scheme::ML_DSA_87, pure(ML_DSA_87)),
    ];
    let mapping = schemes.map(|(scheme, algorithms)| {
        let algorithms = algorithms.leak().iter().map(|algorithm| algorithm as &dyn SignatureVerificationAlgorithm);
        (scheme, &*algorithms.collect::<Vec<_>>().leak())
    });
    let all: Vec<_> = mapping.iter().flat_map(|(_, algorithms)| algorithms.iter().copied()).collect();
    WebPkiSupportedAlgorithms { all: all.leak(), mapping: Vec::from(mapping).leak() }
});

#[derive(Debug)]
struct Algorithm {
    key: AlgorithmIdentifier,
    signature: AlgorithmIdentifier,
    digest: Option<Nid>,
    is_pss: bool,
}

/// TLS 1.3 allows only the first curve. TLS 1.2 and certificates pair any curve with any digest.
fn ecdsa(curves: [AlgorithmIdentifier; 3], signature: AlgorithmIdentifier, digest: Nid) -> Vec<Algorithm> {
    curves.map(|key| Algorithm { key, signature, digest: Some(digest), is_pss: false }).into()
}

fn pure(key: AlgorithmIdentifier) -> Vec<Algorithm> {
    vec![Algorithm { key, signature: key, digest: None, is_pss: false }]
}

fn rsa_pss(signature: AlgorithmIdentifier, digest: Nid) -> Vec<Algorithm> {
    vec![Algorithm { key: RSA_ENCRYPTION, signature, digest: Some(digest), is_pss: true }]
}

/// The identifier ends with a NULL of two bytes, which RFC 4055 lets a certificate leave out.
fn rsa_pkcs1(signature: &'static AlgorithmIdentifier, digest: Nid) -> Vec<Algorithm> {
    let without_null = AlgorithmIdentifier::from_slice(&signature[..signature.len() - 2]);
    let algorithm = |signature| Algorithm { key: RSA_ENCRYPTION, signature, digest: Some(digest), is_pss: false };
    [*signature, without_null].map(algorithm).into()
}

impl Algorithm {
    fn verifies(&self, public_key: &[u8], message: &[u8], signature: &[u8]) -> Result<bool, ErrorStack> {
        let key = PKey::public_key_from_der(&public_key_to_spki(&self.key, public_key))?;
        if self.key == RSA_ENCRYPTION && !RSA_BITS.contains(&key.bits()) {
            return Ok(false);
        }
        let mut verifier = match self.digest.and_then(MessageDigest::from_nid) {
            Some(digest) => Verifier::new(digest, &key)?,
            None => Verifier::new_without_digest(&key)?,
        };
        if self.is_pss {
            verifier.set_rsa_padding(Padding::PKCS1_PSS)?;
            verifier.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH)?;
        }
        verifier.verify_oneshot(signature, message)
    }
}

impl SignatureVerificationAlgorithm for Algorithm {
    fn verify_signature(&self, public_key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        self.verifies(public_key, message, signature).unwrap_or(false).then_some(()).ok_or(InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.key
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.signature
    }
}
