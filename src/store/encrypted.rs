//! Lists and replaces everything that is stored encrypted, for changing the secret key.

use diesel::prelude::*;

use super::{
    Db, from_text,
    schema::{hooks, passes},
};
use crate::model::{error::Result, ids::PublicId};

const ROWS_AT_ONCE: i64 = 100;

#[derive(Clone)]
pub enum EncryptedRow {
    Hook(PublicId, Vec<u8>),
    /// A session, identified by the hash of its token.
    Session(Vec<u8>, Vec<u8>),
}

impl EncryptedRow {
    /// The row identity that the value is bound to, and its encrypted bytes.
    pub fn parts(&self) -> (&[u8], &[u8]) {
        match self {
            Self::Hook(id, encrypted) => (&id.0, encrypted),
            Self::Session(hash, encrypted) => (hash, encrypted),
        }
    }
}

impl Db {
    /// Returns the next few rows, or none at the end.
    pub fn encrypted_rows_after(&mut self, last: Option<&EncryptedRow>) -> Result<Vec<EncryptedRow>> {
        let (last_hook, last_session) = match last {
            None => (Some(String::new()), &[][..]),
            Some(EncryptedRow::Hook(id, _)) => (Some(id.to_string()), &[][..]),
            Some(EncryptedRow::Session(hash, _)) => (None, &hash[..]),
        };
        if let Some(last) = last_hook {
            let next = hooks::table.filter(hooks::public_id.gt(last)).order(hooks::public_id).limit(ROWS_AT_ONCE);
            let rows: Vec<(String, Vec<u8>)> = self.load(next.select((hooks::public_id, hooks::credentials)))?;
            if !rows.is_empty() {
                return rows
                    .into_iter()
                    .map(|(id, encrypted)| Ok(EncryptedRow::Hook(from_text(&id)?, encrypted)))
                    .collect();
            }
        }
        let next =
            passes::table.filter(passes::token_hash.gt(last_session)).order(passes::token_hash).limit(ROWS_AT_ONCE);
        let rows: Vec<(Vec<u8>, Vec<u8>)> = self.load(next.select((passes::token_hash, passes::sealed)))?;
        Ok(rows.into_iter().map(|(hash, encrypted)| EncryptedRow::Session(hash, encrypted)).collect())
    }

    /// Returns false if the row has changed since it was read.
    pub fn replace_encrypted(&mut self, old: &EncryptedRow, new: &[u8]) -> Result<bool> {
        let replaced = match old {
            EncryptedRow::Hook(id, encrypted) => {
                let row =
                    hooks::table.filter(hooks::public_id.eq(id.to_string())).filter(hooks::credentials.eq(encrypted));
                run!(self, |conn| diesel::update(row).set(hooks::credentials.eq(new)).execute(conn))
            }
            EncryptedRow::Session(hash, encrypted) => {
                let row = passes::table.find(hash).filter(passes::sealed.eq(encrypted));
                run!(self, |conn| diesel::update(row).set(passes::sealed.eq(new)).execute(conn))
            }
        };
        Ok(replaced? > 0)
    }
}
