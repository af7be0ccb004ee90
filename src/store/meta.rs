//! Facts about the installation, by name.

use diesel::prelude::*;

use super::{Db, schema::meta};
use crate::model::error::Result;

impl Db {
    pub fn meta(&mut self, name: &str) -> Result<Option<Vec<u8>>> {
        self.first(meta::table.find(name).select(meta::value))
    }

    /// Stores `value` unless the name has one, and returns what is stored.
    pub fn meta_or_insert(&mut self, name: &str, value: &[u8]) -> Result<Vec<u8>> {
        let insert = diesel::insert_into(meta::table).values((meta::name.eq(name), meta::value.eq(value)));
        self.apply(insert.on_conflict_do_nothing())?;
        Ok(run!(self, |conn| meta::table.find(name).select(meta::value).first(conn))?)
    }

    pub fn set_meta(&mut self, name: &str, value: &[u8]) -> Result<()> {
        let insert = diesel::insert_into(meta::table).values((meta::name.eq(name), meta::value.eq(value)));
        self.apply(insert.on_conflict(meta::name).do_update().set(meta::value.eq(value)))
    }

    /// The value, with its row locked until the transaction ends. A new name has an empty one.
    pub fn lock_meta(&mut self, name: &str) -> Result<Vec<u8>> {
        loop {
            match load_locked!(self, meta::table.find(name).select(meta::value))?.pop() {
                Some(value) => return Ok(value),
                None => drop(self.meta_or_insert(name, b"")?),
            }
        }
    }

    /// Writes a row, to prove that the database accepts writes.
    pub fn touch(&mut self) -> Result<()> {
        self.set_meta("last_write_check", crate::clock::now().to_string().as_bytes())
    }
}
