//! Opens the database, and loads the secret key and the admin token.

use anyhow::{Context, ensure};

use super::{
    Config,
    compaction::finish_erasures,
    data_dir::{ADMIN_TOKEN, DATABASE, DataDir},
    unlock::unlock,
};
use crate::{
    store::{Db, Location, Store, databases_beside},
    vault::{SecretKey, Vault},
};

const MIN_ADMIN_TOKEN_LENGTH: usize = 16;

pub struct Installation {
    pub store: Store,
    pub vault: Vault,
    pub admin_token: String,
    pub token_is_new: bool,
    _folder: Option<DataDir>,
}

impl Installation {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let given_token = config.admin_token.as_deref().map(str::trim);
        given_token.map(|token| check_admin_token("--admin-token", token)).transpose()?;
        let required = |flag| format!("{flag} is required with PostgreSQL, and must be the same on every node");
        let other_key =
            config.other_secret_key.as_ref().map(|key| SecretKey::new("--other-secret-key", key)).transpose()?;
        let (location, folder, secret_key) = match &config.database_url {
            Some(url) => {
                ensure!(config.admin_token.is_some(), required("--admin-token"));
                (Location::postgres(url)?, None, config.secret_key.clone().with_context(|| required("--secret-key"))?)
            }
            None => {
                let folder = DataDir::open(&config.data_dir)?;
                folder.refuse_if_migrated()?;
                let secret_key =
                    config.secret_key.clone().map_or_else(|| folder.secret_key(other_key.is_some()), Ok)?;
                (Location::Sqlite(folder.database()?), Some(folder), secret_key)
            }
        };
        // A key that is too short is refused before a database is created.
        let secret_key = SecretKey::new("--secret-key", &secret_key)?;
        if let Location::Sqlite(database) = &location {
            finish_erasures(database)?;
        }
        let store = Store::open(location, tokio::runtime::Handle::current())?;
        if folder.is_some()
            && !store.read_blocking(Db::has_orgs)?
            && let Some(file) = databases_beside(&config.data_dir.join(DATABASE)).first()
        {
            tracing::warn!(
                "the database is empty, and {} lies beside it; to restore that, stop hooklog and rename it to {DATABASE}",
                file.display()
            );
        }
        let vault = unlock(&store, &secret_key, other_key.as_ref())?;
        let (admin_token, token_is_new) = match (given_token, &folder) {
            (None, Some(folder)) => folder.admin_token()?,
            (given, _) => (given.unwrap_or_default().to_owned(), false),
        };
        // The file may have been edited.
        check_admin_token(&config.data_dir.join(ADMIN_TOKEN).display().to_string(), &admin_token)?;
        Ok(Self { store, vault, admin_token, token_is_new, _folder: folder })
    }
}

fn check_admin_token(source: &str, token: &str) -> anyhow::Result<()> {
    ensure!(token.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{source} must be printable ASCII");
    ensure!(
        token.len() >= MIN_ADMIN_TOKEN_LENGTH,
        "{source} must have {MIN_ADMIN_TOKEN_LENGTH} characters or more; make one with `openssl rand -hex 24`"
    );
    Ok(())
}
