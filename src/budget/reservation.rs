//! Reservations count what an account holds of each pool, for exactly as long as it holds it.

use std::sync::{Arc, Weak, atomic::Ordering::SeqCst};

use bytes::Bytes;

use super::{Budget, LARGE_BYTES, Resource};
use crate::model::event::Event;

impl Budget {
    /// Counts something that the account already holds. The caller must check for room first.
    pub fn reserve(&self, resource: Resource, amount: usize) -> Reservation {
        let mut held = Reservation { budget: self.clone(), resource, amount: 0 };
        held.add(amount);
        held
    }

    /// Reserves only if there is room now. It is for requests that would hold as much memory while they waited.
    pub fn try_reserve(&self, resource: Resource, amount: usize) -> Option<Reservation> {
        if !self.has_room(resource) {
            self.parts(resource).0.metrics.waits.inc();
            return None;
        }
        Some(self.reserve(resource, amount))
    }

    /// Wraps the bytes so that they are counted for as long as any part of them is alive.
    pub fn count(&self, resource: Resource, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Counted { _held: self.reserve(resource, bytes.len()).into(), bytes })
    }

    /// Counts a hook's events. If another hook of the account holds the same large event, they share one copy.
    pub fn count_events<'a>(&self, events: impl Iterator<Item = &'a mut Event>) {
        let (large, small): (Vec<_>, Vec<_>) = events.partition(|event| event.body.len() >= LARGE_BYTES);
        let together = Arc::new(self.reserve(Resource::Events, small.iter().map(|event| event.body.len()).sum()));
        for event in small {
            event.body = Bytes::from_owner(Counted { bytes: std::mem::take(&mut event.body), _held: together.clone() });
        }
        for event in large {
            let mut known = self.0.large_events.lock();
            let shared = known.get(&event.id).and_then(Weak::upgrade).unwrap_or_else(|| {
                known.retain(|_, other| other.strong_count() > 0);
                let _held = self.reserve(Resource::Events, event.body.len()).into();
                let first = Arc::new(Counted { bytes: event.body.clone(), _held });
                known.insert(event.id, Arc::downgrade(&first));
                first
            });
            event.body = Bytes::from_owner(Shared(shared));
        }
    }
}

/// The amount returns to the pool when this is dropped.
pub struct Reservation {
    budget: Budget,
    resource: Resource,
    amount: usize,
}

impl Reservation {
    pub fn amount(&self) -> usize {
        self.amount
    }

    pub fn add(&mut self, amount: usize) {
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
    bytes: Bytes,
    _held: Arc<Reservation>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

struct Shared(Arc<Counted>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}
