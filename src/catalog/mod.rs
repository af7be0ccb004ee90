//! A cache of keys, orgs and event types, so that publishing reads nothing from the database.

pub mod cache;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::RwLock;
use tokio::sync::watch;

use self::cache::{Cache, KnownType, Types};
use crate::{
    model::{
        error::Result,
        event::event_type::EventType,
        org::{
            Account, is_org_id,
            key::{Key, TokenHash},
        },
    },
    store::{Change, Db, Store},
    telemetry::error_log,
};

const MAX_ENTRIES: usize = 50_000;
const CHANGES_PER_READ: usize = 5000;
/// A node that has read no changes for this long drops its cache. The database keeps changes for much longer.
const MAX_TIME_WITHOUT_SYNC: Duration = Duration::from_secs(600);

pub struct Catalog {
    store: Store,
    cache: RwLock<Cache>,
    observer: Box<dyn Fn(Change) + Send + Sync>,
    access_changed: watch::Sender<()>,
}

impl Catalog {
    pub fn new(store: Store) -> Result<Self> {
        let cache = Cache::empty(store.read_blocking(Db::last_key)?);
        Ok(Self { store, cache: cache.into(), observer: Box::new(drop), access_changed: watch::Sender::new(()) })
    }

    /// `observer` is called for every change by any node. For this node's own changes, it is called before they return.
    pub fn observed_by(self, observer: impl Fn(Change) + Send + Sync + 'static) -> Self {
        Self { observer: Box::new(observer), ..self }
    }

    /// Changes the catalog in one transaction. This node applies the change before the call returns.
    pub async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.change_through(&self.store, work).await
    }

    /// Like `change`, through a store that is charged to an account.
    pub async fn change_through<T: Send + 'static>(
        self: &Arc<Self>,
        store: &Store,
        work: impl FnOnce(&mut Db) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.change_then(store, work, |result| result).await
    }

    /// Like `change_through`. `then` runs after the commit, even if the caller has been dropped.
    pub async fn change_then<W, T: Send + 'static>(
        self: &Arc<Self>,
        store: &Store,
        work: impl FnOnce(&mut Db) -> Result<W> + Send + 'static,
        then: impl FnOnce(W) -> T + Send + 'static,
    ) -> Result<T> {
        let catalog = self.clone();
        let job = move |store: &Store| {
            // Locking the counter first serialises all changes, so `work` can check and then write.
            let result = store.write_blocking(|db| db.next_key().and_then(|_| work(db)))?;
            if let Err(error) = store.read_blocking(|db| catalog.apply_changes(db)) {
                error_log::report("read recent changes", &error);
                catalog.apply(&mut catalog.cache.write(), Change::Everything);
            }
            Ok(then(result))
        };
        store.job(job).await
    }

    /// Applies other nodes' changes. Returns false if there cannot be other nodes, so that asking again is pointless.
    pub async fn catch_up(self: &Arc<Self>) -> Result<bool> {
        if self.store.is_shared() {
            let catalog = self.clone();
            self.store.read(move |db| catalog.apply_changes(db)).await?;
        }
        Ok(self.store.is_shared())
    }

    /// Cached answers stay the same for as long as this number does.
    pub fn generation(&self) -> u64 {
        self.cache.read().generation
    }

    pub fn apply_changes(&self, db: &mut Db) -> Result<()> {
        loop {
            let after = self.cache.read().applied;
            let changes = db.changes_after(after, CHANGES_PER_READ)?;
            if changes.iter().any(|(_, change)| matches!(change, Change::EventTypes)) {
                db.conversions()?;
            }
            let mut cache = self.cache.write();
            let silence = std::mem::replace(&mut cache.synced_at, Instant::now()).elapsed();
            if self.store.is_shared() && silence > MAX_TIME_WITHOUT_SYNC {
                self.apply(&mut cache, Change::Everything);
            }
            for &(id, change) in &changes {
                if id > cache.applied {
                    cache.applied = id;
                    self.apply(&mut cache, change);
                }
            }
            if changes.len() < CHANGES_PER_READ {
                return Ok(());
            }
        }
    }

    fn apply(&self, cache: &mut Cache, change: Change) {
        cache.forget(change);
        (self.observer)(change);
        if matches!(change, Change::Keys | Change::OrgStatus(_) | Change::Everything) {
            self.access_changed.send_replace(());
        }
    }

    /// Signals after any change that may have revoked a caller's access.
    pub fn access_changes(&self) -> watch::Receiver<()> {
        self.access_changed.subscribe()
    }

    pub async fn key(&self, token: TokenHash) -> Result<Option<Arc<Key>>> {
        self.cached(
            |cache| cache.keys.get(&token).cloned(),
            || move |db: &mut Db| db.key_by_token(token),
            |cache, key| drop(cache.keys.insert(token, key)),
        )
        .await
    }

    pub async fn account(&self, id: &str) -> Result<Option<Arc<Account>>> {
        if !is_org_id(id) {
            return Ok(None);
        }
        let load = || {
            let id = id.to_owned();
            move |db: &mut Db| db.org_by_id(&id)?.map(|org| db.account(org)).transpose()
        };
        self.cached(|cache| cache.accounts.get(id).cloned(), load, Cache::keep).await
    }

    /// Finds a top-level org by its id or by its `uid`. No text is both.
    pub async fn account_by_id_or_uid(&self, address: &str) -> Result<Option<Arc<Account>>> {
        if address.len() > 256 || !address.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Ok(None);
        }
        let load = || {
            let address = address.to_owned();
            move |db: &mut Db| db.org_by_id_or_uid(&address)?.map(|org| db.account(org)).transpose()
        };
        let look = |cache: &Cache| {
            let id = cache.ids_by_uid.get(address).map_or(address, String::as_str);
            cache.accounts.get(id).filter(|account| account.org.parent.is_none()).cloned()
        };
        self.cached(look, load, Cache::keep).await
    }

    pub async fn types(&self) -> Result<Arc<Types>> {
        let known = |definition: EventType| (definition.name.clone(), KnownType::new(definition));
        let load = || {
            move |db: &mut Db| {
                let types = db.event_types()?;
                // Events that these types let in are read from memory, and converted without asking the database.
                db.conversions()?;
                Ok(Some(types.into_iter().map(known).collect()))
            }
        };
        Ok(self
            .cached(|cache| cache.types.clone(), load, |cache, types| cache.types = Some(types))
            .await?
            .unwrap_or_default())
    }

    /// Only what exists is cached, so every node finds a new key or org at once.
    async fn cached<T: Send + 'static, Load: FnOnce(&mut Db) -> Result<Option<T>> + Send + 'static>(
        &self,
        look: impl FnOnce(&Cache) -> Option<Arc<T>>,
        load: impl FnOnce() -> Load,
        keep: impl FnOnce(&mut Cache, Arc<T>),
    ) -> Result<Option<Arc<T>>> {
        let applied = {
            let cache = self.cache.read();
            if let Some(found) = look(&cache) {
                return Ok(Some(found));
            }
            cache.applied
        };
        let Some(loaded) = Box::pin(self.store.read(load())).await?.map(Arc::new) else { return Ok(None) };
        let mut cache = self.cache.write();
        if cache.keys.len() + cache.accounts.len() >= MAX_ENTRIES {
            cache.forget(Change::Everything);
        }
        // A change that was applied meanwhile may have outdated what was loaded.
        if cache.applied == applied {
            keep(&mut cache, loaded.clone());
        }
        Ok(Some(loaded))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{
        ids::OrgKey,
        org::{Org, OrgStatus, Parent},
        time::Timestamp,
    };

    fn account(key: i64, parent: i64) -> Arc<Account> {
        let parent = Parent { key: OrgKey(parent), id: parent.to_string(), status: OrgStatus::Active, retention: None };
        let org = Org::new(OrgKey(key), key.to_string(), Some(parent), Timestamp(0));
        Arc::new(Account { org, opt_ins: ["x".repeat(1 << 20)].into() })
    }

    #[test]
    fn large_suborgs_push_out_only_their_own_siblings() {
        let mut cache = Cache::empty(0);
        cache.keep(account(3, 1));
        for key in 4..100 {
            cache.keep(account(key, 2));
            assert!(cache.accounts.len() <= 18 && cache.accounts.contains_key(&key.to_string()));
        }
        assert!(cache.accounts.contains_key("3"));
        assert_eq!(cache.account_ids.len(), cache.accounts.len());
    }
}
