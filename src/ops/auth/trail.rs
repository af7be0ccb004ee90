//! The audit trail of all orgs. An entry commits in the same transaction as its change.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    access::Actor,
    staff::{Oversee, Staff},
};
use crate::{
    clock::now,
    model::{
        error::{Error, Result},
        ids::{LogKey, OrgKey, PublicId},
        org::{
            Org,
            audit::{ADMIN, AuditActor, AuditEntry},
            is_org_id,
            usage::Day,
        },
        parse::query,
        time::Timestamp,
    },
    node::Node,
    ops::paging::Paging,
    store::{AuditQuery, Db},
};

/// For each account, action and day. Each of the staff's keys has a quota of its own, so a customer who uses up theirs
/// hides nothing that the staff do.
const QUOTA: i64 = 1000;
const GAP: &str = "audit.gap";

/// Collects the entries of one transaction.
pub(in crate::ops) struct Trail {
    actor: AuditActor,
    is_customer: bool,
    /// Each with the account that it concerns.
    entries: Vec<(Option<LogKey>, AuditEntry)>,
}

impl Trail {
    /// Call it before the change, which may delete the actor's own key.
    pub fn open(db: &mut Db, Actor { key, is_customer }: Actor) -> Result<Self> {
        let actor = match key {
            Some(id) => AuditActor { id: id.to_string(), name: db.key_by_id(id)?.and_then(|key| key.name) },
            None => AuditActor { id: ADMIN.into(), name: None },
        };
        Ok(Self { actor, is_customer, entries: Vec::new() })
    }

    pub fn actor_id(&self) -> &str {
        &self.actor.id
    }

    pub fn add(&mut self, org: Option<&Org>, action: &str, target: impl ToString, fields: &[String]) {
        let entry = AuditEntry {
            id: 0,
            created_on: now(),
            action: action.into(),
            org: org.map(|org| org.id.clone()),
            target: target.to_string(),
            actor: self.actor.clone(),
            fields: fields.to_vec(),
        };
        self.entries.push((org.map(Org::log), entry));
    }

    /// Call it last in the transaction.
    pub fn save(self, db: &mut Db) -> Result<()> {
        let party = if self.is_customer { "customer" } else { &self.actor.id };
        let mut kept = Vec::new();
        for (account, entry) in self.entries {
            let kind = format!("{party} {}", entry.action);
            let earlier = account
                .map_or(Ok(0), |account| db.use_audit_quota(Day::of(entry.created_on), account, &kind, QUOTA))?;
            match earlier {
                ..QUOTA => kept.push(entry),
                QUOTA => {
                    kept.push(AuditEntry { action: GAP.into(), target: entry.action, fields: Vec::new(), ..entry })
                }
                _ => {}
            }
        }
        db.insert_audit_entries(kept)
    }
}

/// Records an action that is no change of settings. Call it last in the transaction.
pub(in crate::ops) fn record(
    db: &mut Db,
    actor: Actor,
    org: Option<OrgKey>,
    action: &str,
    target: impl ToString,
) -> Result<()> {
    let org = org.map(|org| db.org(org)?.ok_or_else(|| Error::not_found("org"))).transpose()?;
    let mut trail = Trail::open(db, actor)?;
    trail.add(org.as_ref(), action, target, &[]);
    trail.save(db)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct TrailFilter {
    /// One org's entries, even if it has been deleted.
    org: Option<String>,
    /// A key's id, or `admin`.
    actor: Option<String>,
    /// On `createdOn`, inclusive: RFC 3339, a date, or Unix seconds.
    #[param(value_type = Option<String>)]
    since: Option<Timestamp>,
    /// On `createdOn`, exclusive.
    #[param(value_type = Option<String>)]
    until: Option<Timestamp>,
    /// Resume after this id.
    #[serde(default, deserialize_with = "query::event_id")]
    #[param(minimum = 0)]
    after: Option<i64>,
    #[serde(default = "Paging::default_limit", deserialize_with = "Paging::read_limit")]
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: usize,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditPage {
    pub entries: Vec<AuditEntry>,
    /// Pass it back as `after`, now or later.
    pub next: i64,
    pub has_more: bool,
}

pub async fn page(node: &Node, _: &Staff<Oversee>, filter: TrailFilter, descending: bool) -> Result<AuditPage> {
    let TrailFilter { org, actor, since, until, after, limit } = filter;
    if org.as_ref().is_some_and(|org| !is_org_id(org)) {
        return Err(Error::invalid("org", "this is not an org's id"));
    }
    if actor.as_ref().is_some_and(|actor| actor != ADMIN && actor.parse::<PublicId>().is_err()) {
        return Err(Error::invalid("actor", "an actor is a key's id, or `admin`"));
    }
    let wanted = AuditQuery { org, actor, since, until, after, descending, limit: limit + 1 };
    let mut entries = node.store.read(move |db| db.audit_entries(&wanted)).await?;
    let has_more = entries.len() > limit;
    entries.truncate(limit);
    Ok(AuditPage { next: entries.last().map(|last| last.id).or(after).unwrap_or(0), entries, has_more })
}
