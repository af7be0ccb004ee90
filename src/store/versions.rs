//! The types' conversions, and who is pinned to which version.

use std::{collections::BTreeMap, sync::Arc};

use diesel::{dsl::count_star, prelude::*};

use super::{
    Db,
    conversions::Revised,
    schema::{catalog_counter, hooks, org_versions, orgs},
};
use crate::{
    model::{error::Result, event::version::Pin},
    versions::Conversions,
};

impl Db {
    /// Do not call it in a transaction that has changed a type, which may yet be rolled back.
    pub fn conversions(&mut self) -> Result<Arc<Conversions>> {
        let revision = self.versions_revision()?;
        self.conversions_at(revision)
    }

    /// They are at least as new as every event that this node has read or stored.
    pub fn known_conversions(&self) -> Arc<Conversions> {
        self.conversions.latest()
    }

    pub(super) fn conversions_at(&mut self, revision: i64) -> Result<Arc<Conversions>> {
        let cache = self.conversions.clone();
        cache.at(revision, || {
            // The revision is read first, so that it is never newer than the types.
            let revision = self.versions_revision()?;
            Ok(Revised { revision, conversions: Arc::new(Conversions::of(&self.versioned_types()?)) })
        })
    }

    fn versions_revision(&mut self) -> Result<i64> {
        Ok(self.first(catalog_counter::table.select(catalog_counter::versions_revision))?.unwrap_or_default())
    }

    /// One for each name that anyone is on. Those without a pin come first.
    pub fn pins(&mut self) -> Result<Vec<Pin>> {
        let of_orgs = org_versions::table.group_by(org_versions::api_version);
        let of_orgs: Vec<(String, i64)> = self.load(of_orgs.select((org_versions::api_version, count_star())))?;
        let of_hooks = hooks::table.filter(hooks::api_version.is_not_null()).group_by(hooks::api_version);
        let of_hooks: Vec<(Option<String>, i64)> = self.load(of_hooks.select((hooks::api_version, count_star())))?;
        let mut unpinned = Pin {
            api_version: None,
            orgs: self.first(orgs::table.filter(orgs::deleted_on.is_null()).count())?.unwrap_or_default(),
            hooks: self.first(hooks::table.count())?.unwrap_or_default(),
        };
        let mut pinned = BTreeMap::<Option<String>, Pin>::new();
        for (name, count) in of_orgs {
            pinned.entry(Some(name)).or_default().orgs = count;
            unpinned.orgs -= count;
        }
        for (name, count) in of_hooks {
            pinned.entry(name).or_default().hooks = count;
            unpinned.hooks -= count;
        }
        let pinned = pinned.into_iter().map(|(api_version, pin)| Pin { api_version, ..pin });
        Ok([unpinned].into_iter().chain(pinned).filter(|pin| pin.orgs > 0 || pin.hooks > 0).collect())
    }
}
