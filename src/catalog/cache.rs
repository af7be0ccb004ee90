//! The cached keys, orgs and event types, and which of them a change evicts.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, OnceLock},
    time::Instant,
};

use crate::{
    model::{
        error::Result,
        event::{event_type::EventType, version},
        ids::{LogKey, OrgKey},
        org::{
            Account,
            key::{Key, TokenHash},
        },
    },
    store::Change,
    validation::Schema,
};

/// The limit for the domains and enabled types of one top-level org and its sub-orgs.
const MAX_BYTES_PER_LOG: usize = 16 << 20;

pub struct KnownType {
    pub definition: EventType,
    /// The names of its versions, newest first. Empty if it has no `versions`.
    version_names: Vec<String>,
    /// One for each version, newest first.
    compiled: Vec<OnceLock<Option<Result<Schema>>>>,
}

impl KnownType {
    pub fn new(definition: EventType) -> Self {
        Self {
            version_names: version::newest_first(definition.version_names()).into_iter().map(Into::into).collect(),
            compiled: (0..=definition.versions.len()).map(|_| OnceLock::new()).collect(),
            definition,
        }
    }

    /// The `apiVersion` of an event that names none. With `versions` it is the oldest, which is what a backend that has
    /// not been changed sends.
    pub fn default_version(&self) -> Option<&String> {
        self.version_names.last().or(self.definition.api_version.as_ref())
    }

    pub fn version_names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.version_names.iter().map(String::as_str)
    }

    /// The schema of the version that a name stands for.
    pub fn schema(&self, name: &str) -> Option<&Result<Schema>> {
        let compiled = &self.compiled[version::position(self.version_names(), Some(name))];
        compiled.get_or_init(|| self.definition.shape_at(Some(name)).schema.map(Schema::compile)).as_ref()
    }
}

pub type Types = BTreeMap<String, KnownType>;

pub struct Cache {
    /// The last change that has been applied.
    pub applied: i64,
    /// Increases whenever an entry is evicted.
    pub generation: u64,
    pub synced_at: Instant,
    pub keys: HashMap<TokenHash, Arc<Key>>,
    pub accounts: HashMap<String, Arc<Account>>,
    pub account_ids: HashMap<OrgKey, String>,
    /// For those of `accounts` that have a `uid`.
    pub ids_by_uid: HashMap<String, String>,
    /// The bytes cached for each log's orgs since they were last all evicted.
    bytes_kept: HashMap<LogKey, usize>,
    pub types: Option<Arc<Types>>,
}

impl Cache {
    pub fn empty(applied: i64) -> Self {
        Self {
            applied,
            generation: 0,
            synced_at: Instant::now(),
            keys: HashMap::new(),
            accounts: HashMap::new(),
            account_ids: HashMap::new(),
            ids_by_uid: HashMap::new(),
            bytes_kept: HashMap::new(),
            types: None,
        }
    }

    pub fn keep(&mut self, account: Arc<Account>) {
        let log = account.org.log();
        if self.bytes_kept.get(&log).is_some_and(|kept| *kept > MAX_BYTES_PER_LOG) {
            self.bytes_kept.remove(&log);
            let of_log = self.accounts.values().filter(|other| other.org.log() == log);
            for org in of_log.map(|other| other.org.key).collect::<Vec<_>>() {
                self.forget_org(org);
            }
        }
        *self.bytes_kept.entry(log).or_default() += account.memory();
        self.ids_by_uid.extend(account.org.uid().map(|uid| (uid.to_owned(), account.org.id.clone())));
        self.account_ids.insert(account.org.key, account.org.id.clone());
        self.accounts.insert(account.org.id.clone(), account);
    }

    fn forget_org(&mut self, org: OrgKey) {
        let account = self.account_ids.remove(&org).and_then(|id| self.accounts.remove(&id));
        if let Some(uid) = account.as_ref().and_then(|account| account.org.uid()) {
            self.ids_by_uid.remove(uid);
        }
    }

    pub fn forget(&mut self, change: Change) {
        self.generation += 1;
        match change {
            Change::Org(org) => self.forget_org(org),
            Change::Keys => self.keys.clear(),
            Change::Hook(_) | Change::Erased(_) => {}
            Change::OrgStatus(_) | Change::EventTypes | Change::Everything => {
                self.keys.clear();
                self.accounts.clear();
                self.account_ids.clear();
                self.ids_by_uid.clear();
                self.bytes_kept.clear();
                self.types.take_if(|_| !matches!(change, Change::OrgStatus(_)));
            }
        }
    }
}
