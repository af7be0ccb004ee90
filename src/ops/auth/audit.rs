//! Notes changes for the audit trail and as `hooklog.audit` events. Both commit together with the change.

use serde_json::{Value, json};

use super::{access::Actor, trail::Trail};
use crate::{
    model::{
        error::Result,
        event::{draft::EventDefaults, event_type::AUDIT},
        ids::OrgKey,
        org::Org,
    },
    ops::App,
    store::{Db, Entry, Store},
};

/// Collects what one transaction has done.
pub struct Audit {
    trail: Trail,
    defaults: EventDefaults,
    events: Vec<Entry>,
}

impl Audit {
    /// The org also gets an event, if it has enabled the type at this point of the transaction.
    pub fn note(&mut self, db: &mut Db, org: OrgKey, action: &str, target: impl ToString) -> Result<()> {
        self.add(db, org, action, &target.to_string(), &[])
    }

    /// Like `note`, but does nothing if no field has changed.
    pub fn note_fields(
        &mut self,
        db: &mut Db,
        org: OrgKey,
        action: &str,
        target: impl ToString,
        fields: &[String],
    ) -> Result<()> {
        if fields.is_empty() {
            return Ok(());
        }
        self.add(db, org, action, &target.to_string(), fields)
    }

    /// For a change that no org gets an event of.
    pub fn note_in_trail(&mut self, org: Option<&Org>, action: &str, target: impl ToString, fields: &[String]) {
        self.trail.add(org, action, target, fields);
    }

    /// For what follows in an org from a change that the trail has once for all orgs.
    pub fn note_as_event(&mut self, db: &mut Db, org: OrgKey, action: &str, target: &str) -> Result<()> {
        db.org(org)?.map_or(Ok(()), |org| self.add_event(db, &org, action, target, &[]))
    }

    fn add(&mut self, db: &mut Db, org: OrgKey, action: &str, target: &str, fields: &[String]) -> Result<()> {
        let Some(org) = db.org(org)? else { return Ok(()) };
        self.trail.add(Some(&org), action, target, fields);
        self.add_event(db, &org, action, target, fields)
    }

    fn add_event(&mut self, db: &mut Db, org: &Org, action: &str, target: &str, fields: &[String]) -> Result<()> {
        if !db.has_enabled(org.key, AUDIT)? {
            return Ok(());
        }
        let mut data = json!({"action": action, "target": target, "actor": self.trail.actor_id()});
        if !fields.is_empty() {
            data["fields"] = fields.into();
        }
        self.events.push(Entry::own(org, AUDIT, data.to_string(), &self.defaults));
        Ok(())
    }
}

/// The names of the members in which two objects differ.
pub fn changed_fields(before: &Value, after: &Value) -> Vec<String> {
    let only_before = before.as_object().into_iter().flatten().filter(|(name, _)| after.get(name).is_none());
    let differing = after.as_object().into_iter().flatten().filter(|(name, value)| before.get(name) != Some(value));
    differing.chain(only_before).map(|(name, _)| name.clone()).collect()
}

impl App {
    /// Changes the catalog in one transaction with all that `work` notes.
    pub(in crate::ops) async fn audited<T: Send + 'static>(
        &self,
        store: &Store,
        actor: Actor,
        work: impl FnOnce(&mut Db, &mut Audit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let defaults = self.options.defaults.clone();
        let change = move |db: &mut Db| {
            let mut audit = Audit { trail: Trail::open(db, actor)?, defaults, events: Vec::new() };
            let result = work(db, &mut audit)?;
            let events = db.append_each(&audit.events)?.events;
            audit.trail.save(db)?;
            Ok((result, events))
        };
        let signals = self.logs.signals.clone();
        let announce = move |(result, events)| {
            signals.announce(events);
            result
        };
        self.catalog.change_then(store, change, announce).await
    }
}
