//! The feed of changes to orgs, keys, types and hooks, and the counter that orders them.

use diesel::prelude::*;

use crate::{
    clock::now,
    model::{
        error::Result,
        ids::{HookKey, OrgKey},
        time::Timestamp,
    },
    store::{
        Db, Notification,
        schema::{catalog_counter, changes},
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The org's fields or enabled types have changed.
    Org(OrgKey),
    /// The org's status, retention or existence has changed, which also affects its sub-orgs, keys and hooks.
    OrgStatus(OrgKey),
    Keys,
    EventTypes,
    Hook(HookKey),
    /// Events were erased that this org's hooks may hold in memory. For a top-level org, the log's cache may hold them
    /// too.
    Erased(OrgKey),
    /// Anything may have changed.
    Everything,
}

impl Change {
    fn stored(self) -> (i16, i64) {
        match self {
            Self::Everything => (0, 0),
            Self::Org(org) => (1, org.0),
            Self::OrgStatus(org) => (2, org.0),
            Self::Keys => (3, 0),
            Self::EventTypes => (4, 0),
            Self::Hook(hook) => (5, hook.0),
            Self::Erased(org) => (6, org.0),
        }
    }

    fn from_stored(kind: i16, subject: i64) -> Self {
        match kind {
            1 => Self::Org(OrgKey(subject)),
            2 => Self::OrgStatus(OrgKey(subject)),
            3 => Self::Keys,
            4 => Self::EventTypes,
            5 => Self::Hook(HookKey(subject)),
            6 => Self::Erased(OrgKey(subject)),
            _ => Self::Everything,
        }
    }
}

impl Db {
    /// Returns a new key. The counter stays locked until commit, so catalog changes run one at a time and appear in
    /// order. Locks are taken in this order: the counter, hook states by key, logs by key, orgs.
    pub fn next_key(&mut self) -> Result<i64> {
        let bump = diesel::update(catalog_counter::table).set(catalog_counter::last.eq(catalog_counter::last + 1));
        Ok(run!(self, |conn| bump.returning(catalog_counter::last).get_result(conn))?)
    }

    pub fn last_key(&mut self) -> Result<i64> {
        Ok(run!(self, |conn| catalog_counter::table.select(catalog_counter::last).first(conn))?)
    }

    pub(in crate::store) fn announce(&mut self, change: Change) -> Result<()> {
        let id = self.next_key()?;
        let (kind, subject) = change.stored();
        let row =
            (changes::id.eq(id), changes::kind.eq(kind), changes::subject.eq(subject), changes::created_on.eq(now().0));
        self.apply(diesel::insert_into(changes::table).values(row))?;
        self.notify(&Notification::CatalogChanged)
    }

    pub fn changes_after(&mut self, after: i64, limit: usize) -> Result<Vec<(i64, Change)>> {
        let query = changes::table.filter(changes::id.gt(after)).order(changes::id).limit(limit as i64);
        let rows: Vec<(i64, i16, i64)> = self.load(query.select((changes::id, changes::kind, changes::subject)))?;
        Ok(rows.into_iter().map(|(id, kind, subject)| (id, Change::from_stored(kind, subject))).collect())
    }

    pub(in crate::store) fn forget_changes_before(&mut self, time: Timestamp) -> Result<()> {
        self.apply(diesel::delete(changes::table.filter(changes::created_on.lt(time.0))))
    }
}
