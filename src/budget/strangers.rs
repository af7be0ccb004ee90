//! Connections that hold what no token has vouched for. When they have no room, those that have waited longest go.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Budget, Held, Resource};

/// Only requests sent far ahead make a connection this large. It does not get to push others out.
const HUGE_BYTES: usize = 512 << 10;

/// In the order in which they began to wait.
#[derive(Default)]
struct Queue {
    next_ticket: u64,
    waiting: BTreeMap<u64, (Held, Arc<Notify>)>,
}

pub struct Strangers {
    budget: Budget,
    queue: Mutex<Queue>,
}

/// A connection's place among those that may be closed, until it is dropped.
pub struct Stranger {
    strangers: Arc<Strangers>,
    ticket: u64,
}

impl Strangers {
    pub(super) fn new(budget: Budget) -> Self {
        Self { budget, queue: Mutex::default() }
    }

    /// `close` is notified when the connection has to go. `None` if that is now.
    pub fn admit(self: &Arc<Self>, bytes: usize, close: Arc<Notify>) -> Option<Stranger> {
        if bytes > HUGE_BYTES && !self.budget.has_room_to_spare(Resource::Strangers, 2 * bytes) {
            self.close(&close);
            return None;
        }
        let mut queue = self.queue.lock();
        while !self.budget.has_room(Resource::Strangers)
            && let Some((_, (_held, oldest))) = queue.waiting.pop_first()
        {
            self.close(&oldest);
        }
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        queue.waiting.insert(ticket, (self.budget.hold(Resource::Strangers, bytes), close));
        Some(Stranger { strangers: self.clone(), ticket })
    }

    /// They are pushing each other out, or about to.
    pub fn are_crowded(&self) -> bool {
        !self.budget.has_room_to_spare(Resource::Strangers, HUGE_BYTES)
    }

    fn close(&self, connection: &Notify) {
        self.budget.parts(Resource::Strangers).0.metrics.waits.inc();
        connection.notify_one();
    }
}

impl Drop for Stranger {
    fn drop(&mut self) {
        self.strangers.queue.lock().waiting.remove(&self.ticket);
    }
}
