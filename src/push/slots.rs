//! A fair share of the node's requests in flight.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use crate::model::ids::LogKey;

/// A large event takes several slots, so that they bound memory as well as sockets.
const BYTES_PER_SLOT: usize = 64 << 10;
/// Makes a hook that holds many slots stop before its account does, which leaves room for its siblings.
const HOOK_WEIGHT: usize = 4;

#[derive(Default)]
struct Taken {
    total: usize,
    by_account: HashMap<LogKey, usize>,
}

/// The more an account and a hook already hold, the more slots must be free for them to take another.
/// So those who hang never take the last ones, and nobody has to queue: a hook's first slot is always granted.
pub struct Slots {
    capacity: usize,
    taken: Mutex<Taken>,
}

impl Slots {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, taken: Mutex::default() }
    }

    pub fn has_room(&self, account: LogKey, held_by_hook: usize) -> bool {
        let taken = self.taken.lock();
        let held_by_account = taken.by_account.get(&account).copied().unwrap_or(0);
        held_by_hook == 0 || taken.total + held_by_account + HOOK_WEIGHT * held_by_hook < self.capacity
    }

    pub fn take(self: &Arc<Self>, account: LogKey, bytes: usize) -> Slot {
        let count = 1 + bytes / BYTES_PER_SLOT;
        let mut taken = self.taken.lock();
        taken.total += count;
        *taken.by_account.entry(account).or_default() += count;
        Slot { slots: self.clone(), account, count }
    }
}

pub struct Slot {
    slots: Arc<Slots>,
    account: LogKey,
    pub count: usize,
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut taken = self.slots.taken.lock();
        taken.total -= self.count;
        match taken.by_account.get_mut(&self.account) {
            Some(held) if *held > self.count => *held -= self.count,
            _ => drop(taken.by_account.remove(&self.account)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Hooks that never finish take what they can, up to the default concurrency.
    fn hang(slots: &Arc<Slots>, account: i64, hooks: usize) -> Vec<Slot> {
        let round = |held| {
            (0..hooks).filter(move |_| slots.has_room(LogKey(account), held)).map(|_| slots.take(LogKey(account), 0))
        };
        (0..32).flat_map(round).collect()
    }

    #[test]
    fn hanging_hooks_leave_room_for_their_siblings_and_for_other_accounts() {
        let slots = Arc::new(Slots::new(4096));
        let hanging = hang(&slots, 1, 200);
        assert!(hanging.len() <= 2048);
        assert!(hang(&slots, 1, 1).len() >= hanging.len() / 200 / 2, "a sibling gets half a share or more");
        assert_eq!(hang(&slots, 2, 1).len(), 32);
        drop(hanging);
        assert!(slots.taken.lock().by_account.is_empty());
    }
}
