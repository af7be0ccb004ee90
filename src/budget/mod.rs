//! Limits the memory, sockets and time of each account, so that no account can hurt another. Here an account is a
//! top-level org together with its sub-orgs.
//!
//! Each `Resource`, such as bytes or sockets, has one pool. An account may take more as long as it holds less than is
//! free. So it gets at most half of a pool, and an account that holds nothing never waits.
//!
//! Work on shared threads needs a `Turn`. An account has only a few turns at once, and while other accounts are active
//! it gets only a share of their time.
//!
//! Other code names no resource. It uses the calls of `clients.rs` for the API, and of `hooks.rs` for pushing.

mod clients;
mod hooks;
mod meter;
mod turns;

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::Instant,
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use strum::{EnumCount, VariantArray};
use tokio::sync::{Notify, Semaphore};

use self::meter::Meter;
pub use self::{
    clients::{OpenRequest, Reader, Upload},
    hooks::HookBudget,
    turns::Turn,
};
use crate::{
    model::ids::{EventId, LogKey, OrgKey},
    telemetry::metrics::{BudgetMetrics, Metrics},
};

/// The memory that is counted for each request to a receiver, on top of its size.
const REQUEST_BYTES: usize = 16 << 10;
/// From this size on, a value is counted, shared between hooks, and processed off the shared threads.
pub const LARGE_BYTES: usize = 32 << 10;

const LOOKUPS_AT_ONCE: usize = 16;
const CLAIMS_AT_ONCE: usize = 32;
const MAX_OPEN_REQUESTS: usize = 3000;
/// The budget for work that belongs to no account: the admin's, and that of keys without an org.
const OPERATOR: LogKey = LogKey(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum Resource {
    /// Requests to receivers, and their outcomes until they are recorded.
    Requests,
    /// Events that hooks have read, and the bodies made from them.
    Events,
    /// The settings of busy hooks, where they are large, and their connections to brokers.
    Hooks,
    /// Answers that their clients have not read yet.
    Answers,
    /// Request bodies, until they are answered.
    Uploads,
    /// API requests that are being worked on, apart from streams and long-polls.
    OpenRequests,
    /// Streams, long-polls and test pings. One with a long query counts as several.
    Readers,
    /// Time on shared threads and database connections. Nothing is reserved, so a caller waits only for a turn.
    Time,
}

#[derive(Clone, Copy)]
pub struct BudgetLimits {
    /// Requests to receivers, over all accounts.
    pub requests_in_flight: usize,
    /// Connections of clients. Readers and other requests can each hold at most half of them.
    pub connections: usize,
    /// Open streams and long-polls of one org.
    pub readers: usize,
    /// Turns that one account can have at the same time.
    pub turns_at_once: usize,
    pub cores: usize,
}

impl BudgetLimits {
    fn capacity(&self, resource: Resource) -> usize {
        match resource {
            Resource::Requests => self.requests_in_flight * REQUEST_BYTES,
            Resource::Events | Resource::Uploads => 48 << 20,
            Resource::Hooks | Resource::Answers => 32 << 20,
            Resource::OpenRequests => MAX_OPEN_REQUESTS.min(self.connections / 2),
            Resource::Readers => self.connections / 2,
            Resource::Time => 1,
        }
    }
}

struct Pool {
    capacity: usize,
    used: AtomicUsize,
    released: Notify,
    metrics: BudgetMetrics,
}

/// What all accounts of a node have in common.
struct Common {
    pools: [Pool; Resource::COUNT],
    limits: BudgetLimits,
    open_readers: Mutex<HashMap<OrgKey, usize>>,
    started: Instant,
    last_active: AtomicI64,
    /// Until this time, in milliseconds since `started`, more than one account counts as active.
    contended_until: AtomicU64,
}

pub struct Budgets {
    common: Arc<Common>,
    accounts: RwLock<HashMap<LogKey, Budget>>,
}

impl Budgets {
    pub fn new(limits: &BudgetLimits, metrics: &Metrics) -> Self {
        let pool = |index: usize| Pool {
            capacity: limits.capacity(Resource::VARIANTS[index]),
            used: AtomicUsize::new(0),
            released: Notify::new(),
            metrics: metrics.of_budget(Resource::VARIANTS[index].into()),
        };
        let common = Common {
            pools: std::array::from_fn(pool),
            limits: *limits,
            open_readers: Mutex::default(),
            started: Instant::now(),
            last_active: AtomicI64::new(OPERATOR.0),
            contended_until: AtomicU64::new(0),
        };
        Self { common: Arc::new(common), accounts: RwLock::default() }
    }

    /// A top-level org shares its budget with its sub-orgs.
    pub fn of(&self, account: LogKey) -> Budget {
        if let Some(budget) = self.accounts.read().get(&account) {
            return budget.clone();
        }
        self.accounts.write().entry(account).or_insert_with(|| Budget::new(account, self.common.clone())).clone()
    }

    pub fn of_operator(&self) -> Budget {
        self.of(OPERATOR)
    }

    pub fn open_readers(&self) -> usize {
        self.common.open_readers.lock().values().sum()
    }

    pub fn update_metrics(&self) {
        for pool in &self.common.pools {
            pool.metrics.used.set(pool.used.load(SeqCst) as f64 / pool.capacity.max(1) as f64);
        }
    }
}

/// One account's part of a pool.
struct Share {
    held: AtomicUsize,
    waiters: AtomicUsize,
    /// Waiters are served in order, and only the first one watches the pool.
    queue: Semaphore,
}

struct BudgetState {
    key: LogKey,
    common: Arc<Common>,
    shares: [Share; Resource::COUNT],
    turns: Arc<Semaphore>,
    long_work: Arc<Semaphore>,
    lookups: Arc<Semaphore>,
    claims: Semaphore,
    time: Meter,
    api_requests: Meter,
    large_events: Mutex<HashMap<EventId, Weak<Counted>>>,
}

#[derive(Clone)]
pub struct Budget {
    state: Arc<BudgetState>,
}

impl Budget {
    fn new(key: LogKey, common: Arc<Common>) -> Self {
        let share = |_| Share { held: AtomicUsize::new(0), waiters: AtomicUsize::new(0), queue: Semaphore::new(1) };
        let state = BudgetState {
            key,
            shares: std::array::from_fn(share),
            turns: Arc::new(Semaphore::new(common.limits.turns_at_once)),
            // Half the cores, which also bounds the memory that the account's templates take.
            long_work: Arc::new(Semaphore::new(common.limits.cores.div_ceil(2))),
            lookups: Arc::new(Semaphore::new(LOOKUPS_AT_ONCE)),
            claims: Semaphore::new(CLAIMS_AT_ONCE),
            time: Meter::default(),
            api_requests: Meter::default(),
            large_events: Mutex::default(),
            common,
        };
        Self { state: Arc::new(state) }
    }

    fn pool(&self, resource: Resource) -> &Pool {
        &self.state.common.pools[resource as usize]
    }

    fn share(&self, resource: Resource) -> &Share {
        &self.state.shares[resource as usize]
    }

    fn held(&self, resource: Resource) -> usize {
        self.share(resource).held.load(SeqCst)
    }

    fn has_room(&self, resource: Resource) -> bool {
        self.held(resource) == 0 || self.has_room_to_spare(resource, 0)
    }

    /// Whether the account would still have room if the pool had `spare` less free.
    fn has_room_to_spare(&self, resource: Resource, spare: usize) -> bool {
        let pool = self.pool(resource);
        pool.used.load(SeqCst) + self.held(resource) + spare < pool.capacity
    }

    /// Whether the account is near its limit, and so should hold no more than it needs.
    fn is_short_of(&self, resource: Resource) -> bool {
        !self.has_room_to_spare(resource, 2 * self.held(resource))
    }

    fn has_waiters(&self, resource: Resource) -> bool {
        self.share(resource).waiters.load(SeqCst) > 0
    }

    /// Counts something that the account already holds. The caller must check for room first.
    fn reserve(&self, resource: Resource, amount: usize) -> Reservation {
        let mut held = Reservation { budget: self.clone(), resource, amount: 0 };
        held.add(amount);
        held
    }

    /// Reserves only if there is room now. It is for requests that would hold as much memory while they waited.
    fn try_reserve(&self, resource: Resource, amount: usize) -> Option<Reservation> {
        if !self.has_room(resource) {
            self.pool(resource).metrics.waits.inc();
            return None;
        }
        Some(self.reserve(resource, amount))
    }

    /// Wraps the bytes so that they are counted for as long as any part of them is alive.
    fn count(&self, resource: Resource, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Counted { _held: self.reserve(resource, bytes.len()).into(), bytes })
    }
}

/// The amount returns to the pool when this is dropped.
pub struct Reservation {
    budget: Budget,
    resource: Resource,
    amount: usize,
}

impl Reservation {
    fn add(&mut self, amount: usize) {
        self.amount += amount;
        self.budget.share(self.resource).held.fetch_add(amount, SeqCst);
        self.budget.pool(self.resource).used.fetch_add(amount, SeqCst);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.share(self.resource).held.fetch_sub(self.amount, SeqCst);
        let pool = self.budget.pool(self.resource);
        pool.used.fetch_sub(self.amount, SeqCst);
        pool.released.notify_waiters();
    }
}

struct Counted {
    bytes: Bytes,
    _held: Arc<Reservation>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests;
