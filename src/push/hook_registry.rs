//! The hooks that this node supervises, and how changes reach their tasks.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::idle_hook::IdleHook;
use super::idle_hook::Owner;
use crate::{
    model::{
        ids::{HookKey, LogKey, OrgKey},
        time::Timestamp,
    },
    node::Membership,
    store::Change,
};

/// Lets other threads signal one hook's task.
#[derive(Default)]
pub struct Handle {
    changed: AtomicBool,
    pub wakeup: Notify,
    pub owner: OnceLock<Owner>,
    /// When the oldest unsent work became due; 0 if there is none.
    pub due_since: AtomicI64,
    /// Set before a worker loads the hook, and until it has left.
    pub(super) has_worker: AtomicBool,
}

impl Handle {
    fn wake(&self) {
        self.changed.store(true, Ordering::SeqCst);
        self.wakeup.notify_one();
    }

    pub fn has_changed(&self) -> bool {
        self.changed.load(Ordering::SeqCst)
    }

    pub fn take_change(&self) -> bool {
        self.changed.swap(false, Ordering::SeqCst)
    }
}

pub type Assignment = (HookKey, Arc<Handle>, Option<IdleHook>);

pub struct HookRegistry {
    handles: Mutex<HashMap<HookKey, Arc<Handle>>>,
    /// One sender for each push thread. Each hook is sent once, so a queue is never longer than the number of hooks.
    threads: Vec<mpsc::UnboundedSender<Assignment>>,
    membership: Arc<Membership>,
    pub(super) reload: Notify,
}

impl HookRegistry {
    pub fn new(membership: Arc<Membership>, threads: usize) -> (Self, Vec<mpsc::UnboundedReceiver<Assignment>>) {
        let (threads, inboxes) = (0..threads).map(|_| mpsc::unbounded_channel()).unzip();
        (Self { handles: Mutex::default(), threads, membership, reload: Notify::new() }, inboxes)
    }

    /// When this returns, no worker on this node starts another request without having seen the change.
    pub fn observe(&self, change: Change) {
        match change {
            Change::Hook(key) => self.admit(key, None),
            Change::OrgStatus(org) => self.wake_where(|own, log| own == org || log.0 == org.0),
            Change::Erased(org) => self.wake_where(|own, _| own == org),
            Change::Everything => {
                self.wake_all();
                self.reload.notify_one();
            }
            Change::Org(_) | Change::Keys | Change::EventTypes => {}
        }
    }

    /// Wakes the matching hooks, and also those whose org is not known yet.
    fn wake_where(&self, is_concerned: impl Fn(OrgKey, LogKey) -> bool) {
        let concerned =
            |handle: &&Arc<Handle>| handle.owner.get().is_none_or(|owner| is_concerned(owner.org, owner.log));
        self.handles.lock().values().filter(concerned).for_each(|handle| handle.wake());
    }

    pub(super) fn wake_all(&self) {
        self.handles.lock().values().for_each(|handle| handle.wake());
    }

    /// Call this when the set of nodes has changed. Hooks that belong elsewhere are handed over, and newly assigned
    /// ones are loaded.
    pub fn rebalance(&self) {
        let handles = self.handles.lock();
        handles.iter().filter(|(key, _)| !self.membership.is_assigned(**key)).for_each(|(_, handle)| handle.wake());
        self.reload.notify_one();
    }

    pub(super) fn lacks(&self, key: HookKey) -> bool {
        self.membership.is_assigned(key) && !self.handles.lock().contains_key(&key)
    }

    /// Starts the hook's task, or tells the one that it has to look again.
    pub(super) fn admit(&self, key: HookKey, idle: Option<IdleHook>) {
        let mut handles = self.handles.lock();
        let thread = &self.threads[handles.len() % self.threads.len()];
        match handles.entry(key) {
            Entry::Occupied(entry) => entry.get().wake(),
            Entry::Vacant(entry) if self.membership.is_assigned(key) => {
                let _ = thread.send((key, entry.insert(Arc::default()).clone(), idle));
            }
            Entry::Vacant(_) => {}
        }
    }

    /// Removes a hook, unless it has changed again or `still_unwanted` returns false.
    pub(super) fn retire(&self, key: HookKey, still_unwanted: impl FnOnce() -> bool) -> bool {
        let mut handles = self.handles.lock();
        handles.get(&key).is_some_and(|handle| !handle.has_changed())
            && still_unwanted()
            && handles.remove(&key).is_some()
    }

    /// Whether this node may have requests of the hook in flight, or outcomes to record.
    pub fn has_worker(&self, key: HookKey) -> bool {
        self.handles.lock().get(&key).is_some_and(|handle| handle.has_worker.load(Ordering::SeqCst))
    }

    pub fn size(&self) -> usize {
        self.handles.lock().len()
    }

    pub fn oldest_due(&self) -> Option<Timestamp> {
        let handles = self.handles.lock();
        handles
            .values()
            .map(|handle| handle.due_since.load(Ordering::Relaxed))
            .filter(|due| *due > 0)
            .min()
            .map(Timestamp)
    }
}
