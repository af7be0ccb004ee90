//! Certificates and keys, as people paste them. No message repeats the text, which may hold a key.

use openssl::{
    asn1::Asn1Time,
    nid::Nid,
    pkey::{Id, PKey, Private},
    x509::X509,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use super::input::check_text;
use crate::model::{
    error::{Error, Result},
    time::Timestamp,
};

const MAX_BYTES: usize = 64 << 10;
/// Signing with a longer key would hold up other hooks at each handshake.
const RSA_BITS: std::ops::RangeInclusive<u32> = 2048..=4096;
const CURVES: [Nid; 3] = [Nid::X9_62_PRIME256V1, Nid::SECP384R1, Nid::SECP521R1];

/// Undoes what pasting does to line breaks: indentation, spaces in their place, or a literal `\n`. Hooks are stored
/// with the text as it was pasted.
fn on_lines(param: &str, text: &str) -> Result<String> {
    check_text(param, text, MAX_BYTES)?;
    let line = |part: &str| match part.split_once(' ') {
        Some(("BEGIN" | "END", _)) => format!("\n-----{part}-----\n"),
        _ => part.split_whitespace().collect(),
    };
    // A note may come before the first certificate.
    let text = text.find("-----").map_or("", |start| &text[start..]);
    Ok(text.replace("\\r", " ").replace("\\n", " ").split("-----").map(line).collect())
}

pub fn certificates(param: &str, text: &str) -> Result<Vec<X509>> {
    let read = |(der, number): (Result<CertificateDer<'_>, _>, usize)| {
        let error = format!("not valid PEM: certificate number {number} is damaged or cut off; copy it again");
        der.ok().and_then(|der| X509::from_der(&der).ok()).ok_or_else(|| Error::invalid(param, error))
    };
    let lines = on_lines(param, text)?;
    let certificates: Vec<X509> =
        CertificateDer::pem_slice_iter(lines.as_bytes()).zip(1..).map(read).collect::<Result<_>>()?;
    if certificates.is_empty() {
        let found = if text.contains("PRIVATE KEY") { "a private key" } else { "not a certificate in PEM" };
        return Err(Error::invalid(
            param,
            format!("this is {found}; paste the text from -----BEGIN CERTIFICATE----- on"),
        ));
    }
    Ok(certificates)
}

/// Removes any key that was pasted with the certificates, because the API shows certificates again.
pub fn without_keys(param: &str, text: String) -> Result<String> {
    let certificates = certificates(param, &text)?;
    if !text.contains("PRIVATE KEY") {
        return Ok(text);
    }
    let pem = |certificate: &X509| String::from_utf8(certificate.to_pem().ok()?).ok();
    Ok(certificates.iter().filter_map(pem).collect())
}

fn private_key(text: &str) -> Result<PKey<Private>> {
    let refuse = |message: &str| Error::invalid("key", message);
    let der = PrivateKeyDer::from_pem_slice(on_lines("key", text)?.as_bytes()).ok();
    let Some(key) = der.and_then(|der| PKey::private_key_from_der(der.secret_der()).ok()) else {
        return Err(refuse(if text.contains("ENCRYPTED") {
            "the key is encrypted; give what `openssl pkey -in key.pem` prints"
        } else {
            "this is not a private key in PKCS #8, PKCS #1 or SEC 1, or it is damaged; paste its whole PEM text"
        }));
    };
    let is_usable = match key.id() {
        Id::RSA => RSA_BITS.contains(&key.bits()),
        Id::EC => key.ec_key().ok().and_then(|key| key.group().curve_name()).is_some_and(|name| CURVES.contains(&name)),
        id => id == Id::ED25519,
    };
    if !is_usable {
        return Err(refuse("the key must be RSA of 2,048 to 4,096 bits, ECDSA on P-256, P-384 or P-521, or Ed25519"));
    }
    Ok(key)
}

pub struct KeyAndChain {
    pub key: PKey<Private>,
    /// The key's own certificate comes first.
    pub chain: Vec<X509>,
}

impl KeyAndChain {
    pub fn read(key: &str, chain: &str) -> Result<Self> {
        let mut chain = certificates("certificate", chain)?;
        let key = private_key(key)?;
        let own = chain.iter().position(|certificate| certificate.public_key().is_ok_and(|own| own.public_eq(&key)));
        // Comparing two kinds of key leaves an error in OpenSSL's queue, which this thread's next call would report.
        drop(openssl::error::ErrorStack::get());
        let own =
            own.ok_or_else(|| Error::invalid("key", "the key does not match the certificate; give its own key"))?;
        chain[..=own].rotate_right(1);
        Ok(Self { key, chain })
    }

    pub fn expires_on(&self) -> Option<Timestamp> {
        let since_1970 = Asn1Time::from_unix(0).ok()?.diff(self.chain.first()?.not_after()).ok()?;
        Some(Timestamp((i64::from(since_1970.days) * 86_400 + i64::from(since_1970.secs)) * 1000))
    }
}
