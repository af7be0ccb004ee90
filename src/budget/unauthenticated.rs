//! Limits the memory of connections that have not shown a valid token. When it runs out, the oldest are closed.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Budget, Reservation, Resource};

/// Only heavy pipelining makes a connection this large. Such a connection is closed instead of the others.
const HUGE_BYTES: usize = 512 << 10;

/// The connections, in the order in which they were added.
#[derive(Default)]
struct Queue {
    next_ticket: u64,
    waiting: BTreeMap<u64, (Reservation, Arc<Notify>)>,
}

pub struct UnauthenticatedConnections {
    budget: Budget,
    queue: Mutex<Queue>,
}

/// Keeps a connection on the list of those that may be closed, until this is dropped.
pub struct UnauthenticatedConnection {
    unauthenticated: Arc<UnauthenticatedConnections>,
    ticket: u64,
}

impl UnauthenticatedConnections {
    pub(super) fn new(budget: Budget) -> Self {
        Self { budget, queue: Mutex::default() }
    }

    /// Adds a connection. `close` is notified when it must close. Returns `None` if it must close now.
    pub fn admit(self: &Arc<Self>, bytes: usize, close: Arc<Notify>) -> Option<UnauthenticatedConnection> {
        if bytes > HUGE_BYTES && !self.budget.has_room_to_spare(Resource::Unauthenticated, 2 * bytes) {
            self.close(&close);
            return None;
        }
        let mut queue = self.queue.lock();
        while !self.budget.has_room(Resource::Unauthenticated)
            && let Some((_, (_held, oldest))) = queue.waiting.pop_first()
        {
            self.close(&oldest);
        }
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        queue.waiting.insert(ticket, (self.budget.reserve(Resource::Unauthenticated, bytes), close));
        Some(UnauthenticatedConnection { unauthenticated: self.clone(), ticket })
    }

    /// Whether new connections are closing older ones, or soon will.
    pub fn is_nearly_full(&self) -> bool {
        !self.budget.has_room_to_spare(Resource::Unauthenticated, HUGE_BYTES)
    }

    fn close(&self, connection: &Notify) {
        self.budget.parts(Resource::Unauthenticated).0.metrics.waits.inc();
        connection.notify_one();
    }
}

impl Drop for UnauthenticatedConnection {
    fn drop(&mut self) {
        self.unauthenticated.queue.lock().waiting.remove(&self.ticket);
    }
}
