//! Encryption at rest for hooks' credentials and the console's sessions.

use anyhow::{anyhow, ensure};
use chacha20poly1305::{
    KeyInit, XChaCha20Poly1305,
    aead::{Aead, Payload},
};
use serde::{Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};

use crate::{
    model::{
        error::{Error, Result},
        hook::Hook,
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

    /// A key is the same with or without a line end. A database that was first given it with one keeps that spelling.
    pub fn open_with(secret_key: &str, db: &mut Db) -> Result<anyhow::Result<Self>> {
        let bare = secret_key.trim_end_matches(['\r', '\n']);
        if db.meta(KEY_CHECK)?.is_some() {
            for line_end in ["\n", "\r\n", "\r", "\n\n", "\r\n\r\n", &secret_key[bare.len()..]] {
                match Self::new(&format!("{bare}{line_end}")) {
                    Ok(vault) if vault.fits(db)? => return Ok(Ok(vault)),
                    _ => {}
                }
            }
        }
        Ok(match Self::new(bare) {
            Ok(vault) if !vault.fits(db)? => Err(anyhow!(
                "wrong secret key: it is not the one that this database was created with; pass that one as --secret-key"
            )),
            vault => vault,
        })
    }

    /// Whether this is the key that the database was first used with.
    fn fits(&self, db: &mut Db) -> Result<bool> {
        let stored = db.meta_or_insert(KEY_CHECK, &self.encrypt(b"", KEY_CHECK.as_bytes())?)?;
        Ok(self.decrypt(&stored, KEY_CHECK.as_bytes()).is_some())
    }

    /// The result is bound to its row's identity, so it is useless in another.
    pub fn seal(&self, row: &[u8], value: &impl Serialize) -> Result<Vec<u8>> {
        self.encrypt(&serde_json::to_vec(value).map_err(Error::internal)?, row)
    }

    pub fn unseal<T: DeserializeOwned>(&self, row: &[u8], sealed: &[u8]) -> Option<T> {
        serde_json::from_slice(&self.decrypt(sealed, row)?).ok()
    }

    pub fn open(&self, hook: &Hook) -> Result<Credentials> {
        let credentials = self.unseal(&hook.id.0, &hook.sealed);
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
