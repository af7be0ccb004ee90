//! Reservations count what an account holds of each pool, for exactly as long as it holds it.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use bytes::Bytes;

use super::{Budget, Resource};

impl Budget {
    /// Counts something that the account already holds. The caller must check for room first.
    pub(super) fn reserve(&self, resource: Resource, amount: usize) -> Reservation {
        let mut held = Reservation { budget: self.clone(), resource, amount: 0 };
        held.add(amount);
        held
    }

    /// Reserves only if there is room now. It is for requests that would hold as much memory while they waited.
    pub(super) fn try_reserve(&self, resource: Resource, amount: usize) -> Option<Reservation> {
        if !self.has_room(resource) {
            self.parts(resource).0.metrics.waits.inc();
            return None;
        }
        Some(self.reserve(resource, amount))
    }

    /// Wraps the bytes so that they are counted for as long as any part of them is alive.
    pub(super) fn count(&self, resource: Resource, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Counted { _held: self.reserve(resource, bytes.len()).into(), bytes })
    }
}

/// The amount returns to the pool when this is dropped.
pub struct Reservation {
    pub(super) budget: Budget,
    resource: Resource,
    amount: usize,
}

impl Reservation {
    pub(super) fn amount(&self) -> usize {
        self.amount
    }

    pub(super) fn add(&mut self, amount: usize) {
        let (pool, share) = self.budget.parts(self.resource);
        self.amount += amount;
        share.held.fetch_add(amount, SeqCst);
        pool.used.fetch_add(amount, SeqCst);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let (pool, share) = self.budget.parts(self.resource);
        share.held.fetch_sub(self.amount, SeqCst);
        pool.used.fetch_sub(self.amount, SeqCst);
        pool.released.notify_waiters();
    }
}

pub(super) struct Counted {
    pub bytes: Bytes,
    pub _held: Arc<Reservation>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
