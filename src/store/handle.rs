//! Lends connections, and runs work on them.

use std::{
    collections::HashSet,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use parking_lot::{FairMutex, Mutex};
use tokio::{
    runtime::Handle,
    sync::{Semaphore, oneshot},
};

use super::{
    conversions::ConversionCache,
    db::{Db, Plans},
    errors::is_damage,
    events::append::{Appended, Entry},
    location::Location,
    pool::{Manager, Pool, checkout},
    sqlite::{checkpointer::Checkpointer, room::Room, written_pages::WrittenPages},
};
use crate::{
    budget::{Budget, Turn},
    model::{
        error::{Code, Error, Result},
        ids::{HookKey, NodeKey},
    },
    vault::UrlCipher,
    versions::Conversions,
};

/// The longest that a query waits for a connection.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(15);
/// What an event takes on disk besides its data, at most.
const EVENT_OVERHEAD: u64 = 1024;

/// A handle on the database. Queries are the methods of the `Db` that it lends.
///
/// `read` and `write` run work on a database thread. `read_blocking` and `write_blocking` are for code that is on a
/// thread of its own, or in a `job`.
#[derive(Clone)]
pub struct Store {
    pub(super) database: Arc<Database>,
    /// The account that waits and pays for this handle's queries.
    budget: Option<Budget>,
}

pub(super) struct Database {
    pub location: Location,
    readers: Pool,
    writers: Pool,
    /// SQLite has one writer. This lock serves writers in order, which SQLite's own busy handler does not.
    sole_writer: Option<Arc<FairMutex<()>>>,
    checkpointer: Option<Checkpointer>,
    room: Option<Room>,
    /// The first error that showed SQLite's file to be damaged.
    damage: OnceLock<Error>,
    /// Set while a scrub is under way.
    pub written_pages: Mutex<Option<WrittenPages>>,
    /// Set once the secret key is checked.
    urls: OnceLock<UrlCipher>,
    conversions: Arc<ConversionCache>,
    read_turns: Arc<Semaphore>,
    write_turns: Arc<Semaphore>,
    /// Queries get threads of their own, so that hanging name lookups cannot starve them.
    threads: Handle,
}

impl Store {
    /// Connects and migrates.
    pub fn open(location: Location, threads: Handle) -> anyhow::Result<Self> {
        let mut first = location.open()?;
        first.begin_use()?;
        let room = match &location {
            Location::Sqlite(file) => {
                // Without this, a new database that lost its write-ahead log would not know that it had been used.
                first.execute("PRAGMA wal_checkpoint(PASSIVE)")?;
                Some(Room::of(file)?)
            }
            Location::Postgres(_) => None,
        };
        let (read_turns, write_turns) = if location.is_shared() { (6, 3) } else { (4, 2) };
        // The appender, the recorder, hook claims and the heartbeat never queue behind requests.
        let writers = if location.is_shared() { write_turns + 4 } else { 1 };
        let sole_writer = (!location.is_shared()).then(Arc::default);
        let database = Database {
            readers: Manager::pool(&location, read_turns + 1, false),
            writers: Manager::pool(&location, writers, true),
            checkpointer: sole_writer.clone().map(|writer| Checkpointer::start(&location, writer)).transpose()?,
            sole_writer,
            room,
            damage: OnceLock::new(),
            written_pages: Mutex::default(),
            urls: OnceLock::new(),
            conversions: Arc::default(),
            read_turns: Arc::new(Semaphore::new(read_turns as usize)),
            write_turns: Arc::new(Semaphore::new(write_turns as usize)),
            location,
            threads,
        };
        // The first connection stays open until there is another, so that the database is in use throughout.
        checkout(&database.writers)?;
        Ok(Self { database: Arc::new(database), budget: None })
    }

    /// Returns a handle whose queries wait for one of this account's turns, and count against its time.
    pub fn charged_to(&self, budget: Budget) -> Self {
        Self { database: self.database.clone(), budget: Some(budget) }
    }

    /// Half of the read connections, so that one account never has them all.
    pub fn turns_for_one_account(&self) -> usize {
        self.database.readers.max_size() as usize / 2
    }

    /// Call it before any hook is read or written.
    pub fn use_url_cipher(&self, urls: UrlCipher) {
        self.database.urls.get_or_init(|| urls);
    }

    pub fn urls(&self) -> UrlCipher {
        self.database.urls.get().cloned().unwrap_or_default()
    }

    /// They are at least as new as every event that this node has read or stored.
    pub fn known_conversions(&self) -> Arc<Conversions> {
        self.database.conversions.latest()
    }

    fn lend(&self, pool: &Pool) -> Result<r2d2::PooledConnection<Manager>> {
        let mut db = checkout(pool)?;
        db.urls = self.urls();
        db.conversions = self.database.conversions.clone();
        Ok(db)
    }

    /// Whether other nodes may be using the same database.
    pub fn is_shared(&self) -> bool {
        self.database.location.is_shared()
    }

    /// Whether SQLite's disk has no room for more events.
    pub fn is_disk_full(&self) -> bool {
        self.database.room.as_ref().is_some_and(Room::is_full)
    }

    /// How many more bytes events can take on SQLite's disk.
    pub async fn room_for_events(&self) -> Result<Option<u64>> {
        let store = self.clone();
        self.read(move |db| store.database.room.as_ref().map_or(Ok(None), |room| room.measure(db))).await
    }

    fn require_room(&self, bytes: u64) -> Result<()> {
        self.database.room.as_ref().map_or(Ok(()), |room| room.require_for_events(bytes))
    }

    /// Call it in a transaction that stores outcomes of deliveries.
    pub fn require_room_for_outcomes(&self) -> Result<()> {
        self.database.room.as_ref().map_or(Ok(()), Room::require_for_outcomes)
    }

    /// How many rows one commit may write or remove.
    pub fn rows_per_commit(&self) -> usize {
        self.database.room.as_ref().map_or(usize::MAX, Room::rows_per_commit)
    }

    pub fn damage(&self) -> Option<&Error> {
        self.database.damage.get()
    }

    fn note_damage(&self, error: &Error) {
        if is_damage(error) {
            self.database.damage.get_or_init(|| error.clone());
        }
    }

    /// How many connections are in use, and how many are open.
    pub fn pool_use(&self) -> (u32, u32) {
        let states = [self.database.readers.state(), self.database.writers.state()];
        let open: u32 = states.iter().map(|state| state.connections).sum();
        (open - states.iter().map(|state| state.idle_connections).sum::<u32>(), open)
    }

    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce(&mut Db) -> Result<T> + Send + 'static) -> Result<T> {
        self.in_turn(Purpose::Read, |store| store.read_blocking(work)).await
    }

    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.job(|store| store.write_blocking(work)).await
    }

    /// Runs `job` on a database thread. Once begun it runs to its end, even if the caller is dropped.
    pub async fn job<T: Send + 'static>(&self, job: impl FnOnce(&Self) -> Result<T> + Send + 'static) -> Result<T> {
        self.in_turn(Purpose::Write, job).await
    }

    /// Blocks while `work` reads.
    pub fn read_blocking<T>(&self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        self.lend(&self.database.readers)?.discard_on_failure(work).inspect_err(|error| self.note_damage(error))
    }

    /// Blocks while `work` runs in a transaction. On success, what it wrote is on disk.
    pub fn write_blocking<T>(&self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        self.transact_with(Plans::Fitted, work)
    }

    fn transact_with<T>(&self, plans: Plans, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        let turn = self.database.sole_writer.as_ref().map(|writer| writer.lock());
        let work = |db: &mut Db| {
            let started = Instant::now();
            let result = work(db);
            if let Some(budget) = self.budget.as_ref().filter(|_| turn.is_some()) {
                budget.held_the_writer(started.elapsed());
            }
            result
        };
        let result = self.writer()?.discard_on_failure(|db| {
            self.database.room.iter().try_for_each(|room| room.prepare_to_write(db))?;
            db.transaction_with(plans, work)
        });
        let result = result.inspect_err(|error| self.note_damage(error))?;
        if let Some(checkpointer) = &self.database.checkpointer {
            checkpointer.note_commit();
            self.database.written_pages.lock().iter_mut().for_each(WrittenPages::read_new_commits);
        }
        Ok(result)
    }

    fn writer(&self) -> Result<r2d2::PooledConnection<Manager>> {
        self.lend(&self.database.writers)
    }

    /// Blocks until the requests' events are on disk.
    pub fn append(&self, requests: &[&[Entry]]) -> Result<Appended> {
        if self.is_shared()
            && let Some(appended) = self.writer()?.discard_on_failure(|db| db.append_at_once(requests))?
        {
            return Ok(appended);
        }
        let bytes =
            requests.iter().copied().flatten().map(|entry| entry.draft.data.len() as u64 + EVENT_OVERHEAD).sum();
        // The refusal is no failure of the connection.
        self.transact_with(Plans::Generic, |db| match self.require_room(bytes) {
            Ok(()) => db.append(requests).map(Ok),
            Err(full) => Ok(Err(full)),
        })?
    }

    /// Like `write_blocking`, for a producer that appends events and stores its own position together.
    pub fn append_with<T>(&self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T> {
        self.transact_with(Plans::Generic, |db| self.require_room(0).and_then(|()| work(db)))
    }

    /// Takes some leases and releases others, and blocks meanwhile. Returns the hooks in `wanted` that another live node
    /// holds.
    pub fn move_leases(&self, node: NodeKey, wanted: &[HookKey], unwanted: &[HookKey]) -> Result<HashSet<HookKey>> {
        let contested = self.writer()?.discard_on_failure(|db| db.move_free_leases(node, wanted, unwanted))?;
        if contested.is_empty() {
            return Ok(HashSet::new());
        }
        self.transact_with(Plans::Generic, |db| db.take_over_leases(node, &contested))
    }

    /// Empties SQLite's write-ahead log, and blocks meanwhile. Returns false if a reader, such as a backup, prevents
    /// that.
    pub fn try_emptying_log(&self) -> Result<bool> {
        self.database.checkpointer.as_ref().map_or(Ok(true), Checkpointer::try_emptying)
    }

    /// Moves the write-ahead log into the database at shutdown, so that the one file holds everything.
    pub fn checkpoint_for_shutdown(&self) -> Result<()> {
        self.database.checkpointer.as_ref().map_or(Ok(()), Checkpointer::finish)
    }

    async fn in_turn<T: Send + 'static>(
        &self,
        purpose: Purpose,
        job: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        // The job is boxed, or the rest of this function would be compiled again for each query.
        let job: BoxedJob = Box::new(move |store, accounts_turn| {
            let result = match &store.budget {
                Some(budget) => budget.query(|| job(store)),
                None => job(store),
            };
            // The turn is sent with the result, so that a client cannot free it early by hanging up.
            let _ = answer.send((result, accounts_turn));
        });
        self.start(purpose, job).await?;
        answered.await.map_err(Error::internal)?.0
    }

    async fn start(&self, purpose: Purpose, job: BoxedJob) -> Result<()> {
        let accounts_turn = match (&self.budget, purpose) {
            (Some(budget), Purpose::Read) => Some(budget.turn_to_read(QUEUE_TIMEOUT).await?),
            (Some(budget), Purpose::Write) => Some(budget.turn_to_write(QUEUE_TIMEOUT).await?),
            (None, _) => None,
        };
        let turns = if purpose == Purpose::Read { &self.database.read_turns } else { &self.database.write_turns };
        let Ok(Ok(turn)) = tokio::time::timeout(QUEUE_TIMEOUT, turns.clone().acquire_owned()).await else {
            return Err(Code::Overloaded.with_message("the database is too busy; try again shortly"));
        };
        let store = self.clone();
        self.database.threads.spawn_blocking(move || {
            job(&store, accounts_turn);
            drop(turn);
        });
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Read,
    Write,
}

type BoxedJob = Box<dyn FnOnce(&Store, Option<Turn>) + Send>;
