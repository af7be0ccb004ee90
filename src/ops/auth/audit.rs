//! `hooklog.audit` events, which commit in the same transaction as the change that they describe.

use serde_json::{Value, json};

use crate::{
    model::{
        error::Result,
        event::{draft::EventDefaults, event_type::AUDIT},
        ids::{OrgKey, PublicId},
    },
    ops::App,
    store::{Db, Entry, Store},
};

/// The key that makes a change; `None` for the admin.
pub type Actor = Option<PublicId>;

/// Collects the audit events of one transaction.
pub struct Audit {
    actor: Actor,
    defaults: EventDefaults,
    entries: Vec<Entry>,
}

impl Audit {
    /// Does nothing unless the org has enabled the type at this point of the transaction.
    pub fn note(&mut self, db: &mut Db, org: OrgKey, action: &str, target: impl ToString) -> Result<()> {
        self.add(db, org, json!({"action": action, "target": target.to_string()}), &[])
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
        self.add(db, org, json!({"action": action, "target": target.to_string()}), fields)
    }

    fn add(&mut self, db: &mut Db, org: OrgKey, mut data: Value, fields: &[String]) -> Result<()> {
        if !db.has_enabled(org, AUDIT)? {
            return Ok(());
        }
        data["actor"] = self.actor.map_or("admin".into(), |key| key.to_string()).into();
        if !fields.is_empty() {
            data["fields"] = fields.into();
        }
        self.entries.extend(db.org(org)?.map(|org| Entry::own(&org, AUDIT, data.to_string(), &self.defaults)));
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
    /// Changes the catalog in one transaction with the audit events that `work` notes.
    pub(in crate::ops) async fn audited<T: Send + 'static>(
        &self,
        store: &Store,
        actor: Actor,
        work: impl FnOnce(&mut Db, &mut Audit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut audit = Audit { actor, defaults: self.options.defaults.clone(), entries: Vec::new() };
        let change = move |db: &mut Db| Ok((work(db, &mut audit)?, db.append_each(&audit.entries)?.events));
        let signals = self.logs.signals.clone();
        let announce = move |(result, events)| {
            signals.announce(events);
            result
        };
        self.catalog.change_then(store, change, announce).await
    }
}
