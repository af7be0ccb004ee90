//! The console's sessions and sign-in links. Both are rows of the table `passes`.

use diesel::prelude::*;

use crate::{
    model::{error::Result, org::key::TokenHash, time::Timestamp},
    store::{Db, schema::passes},
};

impl Db {
    pub fn insert_session(&mut self, token: TokenHash, encrypted: &[u8], expires_on: Timestamp) -> Result<()> {
        let row =
            (passes::token_hash.eq(&token.0[..]), passes::sealed.eq(encrypted), passes::expires_on.eq(expires_on.0));
        self.apply(diesel::insert_into(passes::table).values(row))
    }

    pub fn session(&mut self, token: TokenHash, now: Timestamp) -> Result<Option<Vec<u8>>> {
        let query = passes::table.find(&token.0[..]).filter(passes::expires_on.gt(now.0)).select(passes::sealed);
        self.first(query)
    }

    /// Returns true for only one of several concurrent callers.
    pub fn delete_session(&mut self, token: TokenHash) -> Result<bool> {
        Ok(run!(self, |conn| diesel::delete(passes::table.find(&token.0[..])).execute(conn))? > 0)
    }

    pub(in crate::store) fn delete_expired_sessions(&mut self, now: Timestamp) -> Result<()> {
        self.apply(diesel::delete(passes::table.filter(passes::expires_on.le(now.0))))
    }
}
