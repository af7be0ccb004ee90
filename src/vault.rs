//! Encryption at rest for hooks' credentials.

use anyhow::ensure;
use chacha20poly1305::{
    KeyInit, XChaCha20Poly1305,
    aead::{Aead, Payload},
};
use sha2::{Digest, Sha256};

use crate::{
    model::{
        error::{Error, Result},
        hook::Hook,
        ids::PublicId,
        secret::Credentials,
    },
    store::Db,
};

const FORMAT_VERSION: u8 = 1;
const KEY_CHECK: &str = "secret_key_check";

#[derive(Clone)]
pub struct Vault(XChaCha20Poly1305);

impl Vault {
    pub fn new(secret_key: &str) -> anyhow::Result<Self> {
        ensure!(
            secret_key.chars().count() >= 32,
            "--secret-key must be 32 characters or more; try `openssl rand -hex 32`"
        );
        let key = Sha256::new().chain_update("hooklog secret key\0").chain_update(secret_key).finalize();
        Ok(Self(XChaCha20Poly1305::new(&key)))
    }

    /// Whether this is the key that the database was first used with.
    pub fn fits(&self, db: &mut Db) -> Result<bool> {
        let stored = db.meta_or_insert(KEY_CHECK, &self.encrypt(b"", KEY_CHECK.as_bytes())?)?;
        Ok(self.decrypt(&stored, KEY_CHECK.as_bytes()).is_some())
    }

    /// The result is bound to the hook, so it is useless in another's row.
    pub fn seal(&self, hook: PublicId, credentials: &Credentials) -> Result<Vec<u8>> {
        self.encrypt(&serde_json::to_vec(credentials).map_err(Error::internal)?, &hook.0)
    }

    pub fn open(&self, hook: &Hook) -> Result<Credentials> {
        let credentials = self.decrypt(&hook.sealed, &hook.id.0).and_then(|plain| serde_json::from_slice(&plain).ok());
        credentials.ok_or_else(|| Error::internal(format_args!("cannot decrypt the credentials of hook {}", hook.id)))
    }

    fn encrypt(&self, msg: &[u8], aad: &[u8]) -> Result<Vec<u8>> {
        let nonce: [u8; 24] = rand::random();
        let encrypted = self.0.encrypt(&nonce.into(), Payload { msg, aad }).map_err(Error::internal)?;
        Ok([&[FORMAT_VERSION][..], &nonce, &encrypted].concat())
    }

    fn decrypt(&self, sealed: &[u8], aad: &[u8]) -> Option<Vec<u8>> {
        let (nonce, msg) = sealed.strip_prefix(&[FORMAT_VERSION])?.split_first_chunk::<24>()?;
        self.0.decrypt(&(*nonce).into(), Payload { msg, aad }).ok()
    }
}
