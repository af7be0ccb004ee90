//! Checks the secret keys against the database and the other nodes, and encrypts again whatever the other key
//! encrypted.

use std::time::{Duration, Instant};

use anyhow::{bail, ensure};

use crate::{
    model::error::Result,
    store::{Db, EncryptedRow, Store},
    vault::{FINGERPRINT_BYTES, KEY_CHECK, SecretKey, URL_KEYS, UrlCipher, Vault},
};

/// This `meta` row is set for good once there have been two keys. From then on, `KEY_CHECK` does not prove that every
/// row can be decrypted.
const HAD_TWO_KEYS: &str = "had_two_secret_keys";
/// This is longer than the lease that a killed node leaves behind.
const MAX_WAIT: Duration = Duration::from_secs(15);

pub fn unlock(store: &Store, own: &SecretKey, other: Option<&SecretKey>) -> anyhow::Result<Vault> {
    let stored = store.read_blocking(|db| db.meta(KEY_CHECK))?;
    let vault = Vault::new(own, other, stored.as_deref())?;
    let check = store.write_blocking(|db| db.meta_or_insert(KEY_CHECK, &vault.key_check()?))?;
    let Some(new_check) = vault.reencrypt(KEY_CHECK.as_bytes(), &check)? else {
        bail!(
            "wrong secret key: it is not the one that this database was created with, or last changed to; \
             pass that one as --secret-key, or as --other-secret-key to change it"
        );
    };
    wait_for_other_nodes(store, &vault)?;
    if vault.has_other_key() {
        store.write_blocking(|db| db.set_meta(HAD_TWO_KEYS, b""))?;
        let resealed = reencrypt_all(store, &vault)?;
        let urls =
            store.write_blocking(|db| db.set_meta(KEY_CHECK, &new_check).and_then(|()| url_cipher(db, &vault)))?;
        store.use_url_cipher(urls);
        store.encrypt_destinations_of_hooks()?;
        tracing::info!(resealed, "everything is encrypted with --secret-key");
        return Ok(vault);
    }
    if store.read_blocking(|db| db.meta(HAD_TWO_KEYS))?.is_some() {
        let mut last = None;
        while let Some(rows) = next_rows(store, &mut last)? {
            if let Some(EncryptedRow::Hook(id, _)) = rows.iter().find(|row| !is_encrypted_by(&vault, row)) {
                bail!(
                    "a change of the secret key was not finished: hook {id} needs the other one; pass it as --other-secret-key"
                );
            }
        }
    }
    store.use_url_cipher(store.write_blocking(|db| url_cipher(db, &vault))?);
    if store.read_blocking(Db::has_hooks_with_plain_urls)? {
        store.encrypt_destinations_of_hooks()?;
    }
    Ok(vault)
}

/// The keys are stored with the same secret key as `KEY_CHECK`, so whoever passes that check can read every URL.
fn url_cipher(db: &mut Db, vault: &Vault) -> Result<UrlCipher> {
    let (cipher, keys) = vault.url_cipher(&db.lock_meta(URL_KEYS)?)?;
    db.set_meta(URL_KEYS, &keys).map(|()| cipher)
}

fn is_encrypted_by(vault: &Vault, row: &EncryptedRow) -> bool {
    let (identity, encrypted) = row.parts();
    vault.is_encrypted_with_own_key(identity, encrypted)
}

fn next_rows(store: &Store, last: &mut Option<EncryptedRow>) -> Result<Option<Vec<EncryptedRow>>> {
    let rows = store.read_blocking(|db| db.encrypted_rows_after(last.as_ref()))?;
    *last = rows.last().cloned();
    Ok(last.is_some().then_some(rows))
}

/// Each row is encrypted with one key or the other at every moment, so it is safe to interrupt this.
fn reencrypt_all(store: &Store, vault: &Vault) -> Result<usize> {
    let mut count = 0;
    let mut last = None;
    while let Some(mut rows) = next_rows(store, &mut last)? {
        rows.retain(|row| !is_encrypted_by(vault, row));
        let mut replace = |db: &mut Db, row: &EncryptedRow| {
            let (identity, encrypted) = row.parts();
            match (vault.reencrypt(identity, encrypted)?, row) {
                (Some(new), _) => count += usize::from(db.replace_encrypted(row, &new)?),
                (None, EncryptedRow::Hook(hook, _)) => {
                    tracing::warn!(%hook, "neither secret key opens this hook; delete it")
                }
                (None, EncryptedRow::Session(..)) => {}
            }
            Ok(())
        };
        if !rows.is_empty() {
            store.write_blocking(|db| rows.iter().try_for_each(|row| replace(db, row)))?;
        }
    }
    Ok(count)
}

/// Waits until each running node can decrypt what this one encrypts, and the other way round.
fn wait_for_other_nodes(store: &Store, vault: &Vault) -> anyhow::Result<()> {
    let reads = |reader: &[u8], sealer: &[u8]| reader.chunks(FINGERPRINT_BYTES).any(|key| sealer.starts_with(key));
    let fits = |keys: &Vec<u8>| reads(keys, vault.fingerprints()) && reads(vault.fingerprints(), keys);
    let problem = "a running node does not share this one's secret keys. To change the key, first restart every node with the \
        new one as --other-secret-key, and only then swap the two";
    let started = Instant::now();
    let mut has_warned = false;
    while !store.read_blocking(Db::secret_keys_of_live_nodes)?.iter().all(fits) {
        ensure!(started.elapsed() < MAX_WAIT, problem);
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!("{problem}; waiting for it to stop");
        }
        std::thread::sleep(Duration::from_millis(200));
    }
    Ok(())
}
