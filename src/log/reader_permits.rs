//! Limits each org's requests that stay open: streams, long-polls and test pings.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use crate::{
    budget::{Budget, Reservation, Resource},
    model::{
        error::{Code, Result},
        ids::OrgKey,
    },
};

const QUERY_BYTES_PER_PERMIT: usize = 2 << 10;

#[derive(Clone, Default)]
pub struct ReaderPermits(Arc<Mutex<HashMap<OrgKey, usize>>>);

pub struct ReaderPermit {
    reader_permits: ReaderPermits,
    org: OrgKey,
    _in_budget: Reservation,
}

impl ReaderPermits {
    /// `query_bytes` is the memory that the reader's query takes.
    pub fn take(&self, org: OrgKey, budget: &Budget, max: usize, query_bytes: usize) -> Result<ReaderPermit> {
        let Some(in_budget) = budget.try_reserve(Resource::Readers, 1 + query_bytes / QUERY_BYTES_PER_PERMIT) else {
            let message = "this account and its sub-orgs have too many open streams and long-polls (--max-readers), \
                of which one with a long query counts as several; close some";
            return Err(Code::TooManyRequests.with_message(message));
        };
        let mut reader_permits = self.0.lock();
        let taken = reader_permits.entry(org).or_default();
        if *taken >= max {
            let message =
                format!("this account already has {max} open streams and long-polls (--max-readers); close some");
            return Err(Code::TooManyRequests.with_message(message));
        }
        *taken += 1;
        Ok(ReaderPermit { reader_permits: self.clone(), org, _in_budget: in_budget })
    }

    pub fn taken(&self) -> usize {
        self.0.lock().values().sum()
    }
}

impl Drop for ReaderPermit {
    fn drop(&mut self) {
        let mut reader_permits = self.reader_permits.0.lock();
        match reader_permits.get_mut(&self.org) {
            Some(taken) if *taken > 1 => *taken -= 1,
            _ => drop(reader_permits.remove(&self.org)),
        }
    }
}
