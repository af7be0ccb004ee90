//! Limits each org's requests that stay open: streams, long-polls and test pings.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use crate::{
    budget::{Budget, Held, Resource},
    model::{
        error::{Code, Result},
        ids::OrgKey,
    },
};

const QUERY_BYTES_PER_SEAT: usize = 2 << 10;

#[derive(Clone, Default)]
pub struct Seats(Arc<Mutex<HashMap<OrgKey, usize>>>);

pub struct Seat {
    seats: Seats,
    org: OrgKey,
    _in_budget: Held,
}

impl Seats {
    /// `query_bytes` is the memory that the reader's query takes.
    pub fn take(&self, org: OrgKey, budget: &Budget, most: usize, query_bytes: usize) -> Result<Seat> {
        let Some(in_budget) = budget.try_hold(Resource::Readers, 1 + query_bytes / QUERY_BYTES_PER_SEAT) else {
            let message = "this account and its sub-orgs have too many open streams and long-polls (--max-readers), \
                of which one with a long query counts as several; close some";
            return Err(Code::TooManyRequests.because(message));
        };
        let mut seats = self.0.lock();
        let taken = seats.entry(org).or_default();
        if *taken >= most {
            let message =
                format!("this account already has {most} open streams and long-polls (--max-readers); close some");
            return Err(Code::TooManyRequests.because(message));
        }
        *taken += 1;
        Ok(Seat { seats: self.clone(), org, _in_budget: in_budget })
    }

    pub fn taken(&self) -> usize {
        self.0.lock().values().sum()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut seats = self.seats.0.lock();
        match seats.get_mut(&self.org) {
            Some(taken) if *taken > 1 => *taken -= 1,
            _ => drop(seats.remove(&self.org)),
        }
    }
}
