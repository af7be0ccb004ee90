//! The console's forms that were lately submitted, and requests with an `Idempotency-Key`, each with its response.

use std::time::Duration;

use diesel::prelude::*;

use super::{Db, schema::submissions};
use crate::model::{error::Result, ids::LogKey, time::Timestamp};

/// A top-level org keeps this many, so that no customer can fill the database with them.
const MAX_SUBMISSIONS: i64 = 100;
/// Stands for a log in the rows of the operator's requests, to which that limit does not apply.
pub const OPERATORS_REQUESTS: LogKey = LogKey(-1);

impl Db {
    /// Returns true for only one of several callers with the same id.
    pub fn insert_submission(&mut self, id: &[u8], log: LogKey, now: Timestamp, life: Duration) -> Result<bool> {
        let expired = submissions::table.find(id).filter(submissions::expires_on.le(now.0));
        self.apply(diesel::delete(expired))?;
        let own = submissions::table.filter(submissions::log_id.eq(log.0));
        let surplus = own.order(submissions::expires_on.desc()).offset(MAX_SUBMISSIONS).select(submissions::expires_on);
        if log != OPERATORS_REQUESTS
            && let Some(newest) = self.first::<i64, _>(surplus)?
        {
            self.apply(diesel::delete(own.filter(submissions::expires_on.le(newest))))?;
        }
        let row = (submissions::id.eq(id), submissions::log_id.eq(log.0), submissions::expires_on.eq((now + life).0));
        let insert = diesel::insert_into(submissions::table).values(row);
        Ok(run!(self, |conn| insert.on_conflict_do_nothing().execute(conn))? > 0)
    }

    pub fn save_submission_response(&mut self, id: &[u8], encrypted: &[u8], expires_on: Timestamp) -> Result<()> {
        let response = (submissions::sealed.eq(encrypted), submissions::expires_on.eq(expires_on.0));
        self.apply(diesel::update(submissions::table.find(id)).set(response))
    }

    pub fn delete_submission(&mut self, id: &[u8]) -> Result<()> {
        self.apply(diesel::delete(submissions::table.find(id)))
    }

    /// `Some(None)` while the form is being handled.
    pub fn submission_response(&mut self, id: &[u8], now: Timestamp) -> Result<Option<Option<Vec<u8>>>> {
        let query = submissions::table.find(id).filter(submissions::expires_on.gt(now.0)).select(submissions::sealed);
        self.first(query)
    }

    /// A stored page may show an event that is being erased. The rows stay, so that no form is handled twice.
    pub(super) fn forget_submitted_pages(&mut self, log: LogKey) -> Result<()> {
        let answered =
            submissions::table.filter(submissions::log_id.eq(log.0)).filter(submissions::sealed.is_not_null());
        self.apply(diesel::update(answered).set(submissions::sealed.eq(&b""[..])))
    }

    pub(super) fn delete_expired_submissions(&mut self, now: Timestamp) -> Result<()> {
        self.apply(diesel::delete(submissions::table.filter(submissions::expires_on.le(now.0))))
    }
}
