//! Every org's domains, indexed so that matching a host costs one lookup for each of its labels.

use std::{
    cell::{Ref, RefCell},
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use parking_lot::Mutex;

use super::certificate::{host, name_parts};
use crate::{
    model::{error::Result, ids::OrgKey, org::domain::Domain},
    node::Node,
    ops::App,
    store::Change,
};

const ORGS_PER_READ: usize = 1000;

/// The orgs whose domains may have changed since the index was brought up to date; `None` is all of them.
#[derive(Default)]
pub struct StaleOrgs(Mutex<Option<HashSet<OrgKey>>>);

impl StaleOrgs {
    pub fn observe(&self, change: Change) {
        let mut stale = self.0.lock();
        match (change, &mut *stale) {
            (Change::Org(org) | Change::OrgStatus(org), Some(orgs)) if orgs.len() < ORGS_PER_READ => {
                orgs.insert(org);
            }
            (Change::Org(_) | Change::OrgStatus(_) | Change::Everything, _) => *stale = None,
            _ => {}
        }
    }
}

#[derive(Default)]
pub struct Index {
    orgs: HashMap<OrgKey, (String, Vec<Domain>)>,
    /// By domain, and by the wildcard that would cover the domain, such as `*.example.com` for `www.example.com`.
    listeners: HashMap<String, BTreeSet<OrgKey>>,
}

fn index_keys(domain: &Domain) -> impl Iterator<Item = String> {
    let wildcard = domain.as_str().split_once('.').map(|(_, parent)| format!("*.{parent}"));
    [domain.as_str().to_owned()].into_iter().chain(wildcard)
}

impl Index {
    fn insert(&mut self, key: OrgKey, id: String, domains: Vec<Domain>) {
        for name in domains.iter().flat_map(index_keys) {
            self.listeners.entry(name).or_default().insert(key);
        }
        self.orgs.extend((!domains.is_empty()).then_some((key, (id, domains))));
    }

    fn remove(&mut self, key: OrgKey) {
        for name in self.orgs.remove(&key).iter().flat_map(|(_, domains)| domains).flat_map(index_keys) {
            if self.listeners.get_mut(&name).is_some_and(|orgs| orgs.remove(&key) && orgs.is_empty()) {
                self.listeners.remove(&name);
            }
        }
    }

    fn listeners_of(&self, name: &str) -> BTreeSet<OrgKey> {
        let mut orgs = BTreeSet::new();
        for part in name_parts(name) {
            let in_punycode = if part.is_ascii() { None } else { host(part) };
            let part = in_punycode.as_deref().unwrap_or(part);
            let wildcard =
                part.split_once('.').filter(|(label, _)| label.contains('*')).map(|(_, parent)| format!("*.{parent}"));
            let suffixes = std::iter::successors(Some(part), |name| Some(name.split_once('.')?.1));
            orgs.extend(suffixes.chain(wildcard.as_deref()).filter_map(|name| self.listeners.get(name)).flatten());
        }
        orgs
    }

    pub fn concerns_any<'a>(&self, hosts: impl IntoIterator<Item = &'a String>) -> bool {
        hosts.into_iter().any(|host| !self.listeners_of(host).is_empty())
    }

    /// Each org that any of the hosts concerns, with its id and the positions of those hosts.
    pub fn matches<'a>(
        &self,
        hosts: impl IntoIterator<Item = &'a String>,
    ) -> BTreeMap<OrgKey, (String, BTreeSet<usize>)> {
        let mut matches = BTreeMap::new();
        for (position, host) in hosts.into_iter().enumerate() {
            for key in self.listeners_of(host) {
                let id = || self.orgs.get(&key).map(|(id, _)| id.clone()).unwrap_or_default();
                matches.entry(key).or_insert_with(|| (id(), BTreeSet::new())).1.insert(position);
            }
        }
        matches
    }
}

pub struct Domains {
    stale: Arc<StaleOrgs>,
    /// Serialises updates. It holds true if the last update failed or was dropped, which loses the orgs that it took
    /// from `stale`.
    is_unfinished: tokio::sync::Mutex<bool>,
    index: RefCell<Index>,
}

impl Domains {
    pub fn new(stale: Arc<StaleOrgs>) -> Self {
        Self { stale, is_unfinished: false.into(), index: RefCell::default() }
    }

    /// The index may still hold orgs that were deleted.
    pub fn index(&self) -> Ref<'_, Index> {
        self.index.borrow()
    }

    /// Applies every change that any node has committed.
    pub async fn update(&self, app: &App) -> Result<()> {
        app.catalog.catch_up().await?;
        let mut is_unfinished = self.is_unfinished.lock().await;
        let stale = self.stale.0.lock().replace(HashSet::new());
        let was_unfinished = std::mem::replace(&mut *is_unfinished, true);
        match stale.filter(|_| !was_unfinished) {
            Some(stale) => {
                for key in stale {
                    let org = app.node.store.read(move |db| db.org(key)).await?;
                    let mut index = self.index.borrow_mut();
                    index.remove(key);
                    org.into_iter().for_each(|org| index.insert(org.key, org.id, org.domains));
                }
            }
            None => drop(self.index.replace(whole_index(&app.node).await?)),
        }
        *is_unfinished = false;
        Ok(())
    }
}

async fn whole_index(node: &Node) -> Result<Index> {
    let mut index = Index::default();
    let mut after = 0;
    loop {
        let orgs = node.store.read(move |db| db.orgs(None, after, ORGS_PER_READ)).await?;
        let Some(last) = orgs.last() else { return Ok(index) };
        after = last.key.0;
        orgs.into_iter().for_each(|org| index.insert(org.key, org.id, org.domains));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn matches(domain: &str, host: &str) -> bool {
        let mut index = Index::default();
        index.insert(OrgKey(1), "acme".into(), vec![domain.to_owned().try_into().unwrap()]);
        let found = !index.matches([&host.to_owned()]).is_empty();
        index.remove(OrgKey(1));
        assert!(index.listeners.is_empty() && index.orgs.is_empty());
        found
    }

    #[test]
    fn a_host_matches_the_domains_above_it_and_a_wildcard_those_it_covers() {
        assert!(matches("example.com", "example.com") && matches("example.com", "a.b.example.com"));
        assert!(matches("example.com", "*.example.com") && matches("www.example.com", "*.example.com"));
        assert!(!matches("example.com", "notexample.com") && !matches("www.example.com", "example.com"));
        assert!(!matches("a.b.example.com", "*.example.com") && !matches("www.example.com", "mail.example.com"));
    }

    #[test]
    fn a_malformed_name_matches_by_whatever_could_be_a_host_in_it() {
        let names = [
            "café.example.com",
            "a.example.com ",
            "https://b.example.com/",
            "example.com:443",
            "example.com\0.other.test",
        ];
        for name in names.into_iter().chain(["w*.example.com", "a..example.com..", "ops@example.com"]) {
            assert!(matches("example.com", name) && !matches("xample.com", name), "{name}");
        }
        assert!(matches("www.example.com", "w*.example.com") && matches("bücher.test", "https://bücher.test/"));
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn the_index_agrees_with_the_rule(domain in "([ab]{1,2}\\.){0,2}a", host in "(\\*\\.)?([ab]{1,2}\\.){0,2}a") {
            let covered = domain.split_once('.').is_some_and(|(_, parent)| host == format!("*.{parent}"));
            let under = host == domain || host.ends_with(&format!(".{domain}"));
            prop_assert_eq!(matches(&domain, &host), covered || under);
        }
    }
}
