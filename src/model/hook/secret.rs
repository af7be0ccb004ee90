//! A hook's signing secret. Nothing here implements `Debug`, so nothing here reaches a log by accident.

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT},
};
use ed25519_dalek::SigningKey;

use super::profile::{Format, Profile, Scheme, Signing};
use crate::model::{
    error::{Error, Result},
    parse::input::check_text,
};

/// Shown in place of a write-only value.
pub const MASK: &str = "***";
pub const HMAC_PREFIX: &str = "whsec_";
pub const ED25519_PREFIX: &str = "whsk_";

pub enum SigningMaterial {
    Hmac(Vec<u8>),
    Ed25519(Box<SigningKey>),
    Unsigned,
}

impl SigningMaterial {
    /// Decodes the signing key from `secret`, as this format defines it.
    pub fn of(secret: &str, format: &Format) -> Result<Self> {
        let decoded = |prefix| STANDARD_PAD_INDIFFERENT.decode(secret.strip_prefix(prefix)?).ok();
        let (key, rule) = match (format.signing, format.profile.spec().scheme) {
            (Signing::None, _) => return Ok(Self::Unsigned),
            (Signing::Hmac, _) if format.profile == Profile::Svix => (
                decoded(HMAC_PREFIX).filter(|key| (24..=75).contains(&key.len())).map(Self::Hmac),
                "this profile needs `whsec_` and the base64 of 24 to 75 bytes",
            ),
            (Signing::Hmac, Scheme::StandardWebhooks) => (
                decoded(HMAC_PREFIX).filter(|key| (24..=64).contains(&key.len())).map(Self::Hmac),
                "this profile needs `whsec_` and the base64 of 24 to 64 bytes",
            ),
            (Signing::Hmac, _) => return Ok(Self::Hmac(secret.into())),
            (Signing::Ed25519, _) => (
                decoded(ED25519_PREFIX).and_then(|key| ed25519_key(&key)).map(Box::new).map(Self::Ed25519),
                "ed25519 needs `whsk_` and the base64 of the 32-byte seed, with or without its public key",
            ),
        };
        key.ok_or_else(|| {
            Error::invalid(
                "secret",
                format!("the secret does not fit: {rule}; send such a `secret`, or null to generate one"),
            )
            .in_console(format!("the secret does not fit: {rule}; enter one that does, or have one generated"))
        })
    }

    pub fn public_key(&self) -> Option<String> {
        let Self::Ed25519(key) = self else { return None };
        Some(format!("whpk_{}", STANDARD.encode(key.verifying_key())))
    }
}

fn ed25519_key(bytes: &[u8]) -> Option<SigningKey> {
    match bytes.try_into() {
        Ok(seed) => Some(SigningKey::from_bytes(seed)),
        Err(_) => SigningKey::from_keypair_bytes(bytes.try_into().ok()?).ok(),
    }
}

/// Formats a key as a Standard Webhooks secret.
pub fn format_secret(key: [u8; 32], signing: Signing) -> String {
    let prefix = if signing == Signing::Ed25519 { ED25519_PREFIX } else { HMAC_PREFIX };
    format!("{prefix}{}", STANDARD.encode(key))
}

/// Checks the secret that a caller chose, or generates one.
pub fn choose(given: Option<&str>, format: &Format) -> Result<String> {
    let Some(given) = given else { return Ok(format_secret(rand::random(), format.signing)) };
    let secret = given.trim();
    check_text("secret", secret, 1024)?;
    if secret.is_empty() {
        return Err(Error::invalid("secret", "the secret is empty; send null to generate one"));
    }
    // In a free-text secret, white space might be part of the key that the receiver holds.
    if secret != given && !secret.starts_with(HMAC_PREFIX) && !secret.starts_with(ED25519_PREFIX) {
        return Err(Error::invalid(
            "secret",
            "the secret starts or ends with white space (a space or newline); remove it",
        ));
    }
    SigningMaterial::of(secret, format)?;
    Ok(secret.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::hook::profile::Profile;

    #[test]
    fn only_a_prefixed_secret_is_trimmed() {
        let secret = "whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";
        assert_eq!(choose(Some(&format!(" {secret}\n")), &Format::of(Profile::Standard)).unwrap(), secret);
        assert!(choose(Some("plain\n"), &Format::of(Profile::Github)).unwrap_err().message.contains("white space"));
        assert!(choose(Some("whsec_AAEC"), &Format::of(Profile::Standard)).unwrap_err().message.contains("24 to 64"));
    }

    #[test]
    fn a_key_pair_must_hold_its_own_public_key() {
        let format = Format { signing: Signing::Ed25519, ..Format::of(Profile::Standard) };
        let mut pair = SigningKey::from_bytes(&[7; 32]).to_keypair_bytes();
        assert!(choose(Some(&format!("whsk_{}", STANDARD.encode(pair))), &format).is_ok());
        pair[40] ^= 1;
        assert!(choose(Some(&format!("whsk_{}", STANDARD.encode(pair))), &format).is_err());
    }
}
