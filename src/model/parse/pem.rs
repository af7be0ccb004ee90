//! Certificates and keys, as people paste them. No message repeats the text, which may hold a key.

use openssl::{
    asn1::Asn1Time,
    nid::Nid,
    pkey::{Id, PKey, Private},
    x509::X509,
};

use super::input::check_text;
use crate::model::{
    error::{Error, Result},
    time::Timestamp,
};

const MAX_BYTES: usize = 64 << 10;
/// Signing with a longer key would hold up other hooks at each handshake.
const RSA_BITS: std::ops::RangeInclusive<u32> = 2048..=4096;
const CURVES: [Nid; 3] = [Nid::X9_62_PRIME256V1, Nid::SECP384R1, Nid::SECP521R1];

struct Block<'a> {
    label: &'a str,
    body: &'a str,
}

impl Block<'_> {
    /// Rebuilds the block, whatever pasting did to its line breaks: CRLF, indentation, spaces, or a literal `\n`.
    fn normalize(&self) -> Vec<u8> {
        let body = self.body.replace("\\r", " ").replace("\\n", " ");
        let base64: Vec<u8> = body.split_whitespace().flat_map(str::bytes).collect();
        let lines = base64.chunks(64).flat_map(|line| line.iter().chain(b"\n")).copied();
        let begin = format!("-----BEGIN {}-----\n", self.label);
        let end = format!("-----END {}-----\n", self.label);
        begin.bytes().chain(lines).chain(end.bytes()).collect()
    }
}

fn blocks<'a>(param: &str, text: &'a str) -> Result<Vec<Block<'a>>> {
    check_text(param, text, MAX_BYTES)?;
    let block = |rest: &'a str| {
        let (label, rest) = rest.split_once("-----")?;
        Some(Block { label, body: rest.split_once(&format!("-----END {label}-----"))?.0 })
    };
    let blocks: Option<_> = text.split("-----BEGIN ").skip(1).map(block).collect();
    blocks.ok_or_else(|| Error::invalid(param, "not valid PEM: a block is cut off before its -----END line"))
}

pub fn certificates(param: &str, text: &str) -> Result<Vec<X509>> {
    let read = |(index, block): (usize, &Block<'_>)| {
        let error = format!("not valid PEM: certificate number {} is damaged; copy it again", index + 1);
        X509::from_pem(&block.normalize()).map_err(|_| Error::invalid(param, error))
    };
    let blocks = blocks(param, text)?;
    let certificates: Vec<X509> =
        blocks.iter().filter(|block| block.label == "CERTIFICATE").enumerate().map(read).collect::<Result<_>>()?;
    if certificates.is_empty() {
        let has_key = blocks.iter().any(|block| block.label.ends_with("PRIVATE KEY"));
        let found = if has_key { "this is a private key" } else { "this is not a certificate in PEM" };
        return Err(Error::invalid(param, format!("{found}; paste the text from -----BEGIN CERTIFICATE----- on")));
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
    let block = blocks("key", text)?.into_iter().find(|block| block.label.ends_with("PRIVATE KEY"));
    let block = block.ok_or_else(|| {
        refuse("this is not a private key in PEM; paste the text from -----BEGIN PRIVATE KEY----- on")
    })?;
    if block.label.starts_with("ENCRYPTED") || block.body.contains("Proc-Type:") {
        return Err(refuse("the key is encrypted; send what `openssl pkey -in key.pem` prints"));
    }
    // With a passphrase given, OpenSSL never asks for one on the terminal.
    let key = PKey::private_key_from_pem_passphrase(&block.normalize(), b"")
        .map_err(|_| refuse("not valid PEM: the key is damaged, or not in PKCS #8, PKCS #1 or SEC 1; copy it again"))?;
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
            own.ok_or_else(|| Error::invalid("key", "the key does not match the certificate; send its own key"))?;
        chain[..=own].rotate_right(1);
        Ok(Self { key, chain })
    }

    pub fn expires_on(&self) -> Option<Timestamp> {
        let since_1970 = Asn1Time::from_unix(0).ok()?.diff(self.chain.first()?.not_after()).ok()?;
        Some(Timestamp((i64::from(since_1970.days) * 86_400 + i64::from(since_1970.secs)) * 1000))
    }
}
