//! Hooks as the API shows them, one by one and in lists.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use utoipa::ToSchema;

use super::standing::{Counter, Undelivered, with_standing, with_standings};
use crate::{
    clock::{now, surely_reached},
    destinations::{Aws, Credentials, Kind},
    model::{
        error::{Error, Result},
        event::page::ListSize,
        hook::{
            Hook, HookState, HookStatus, HookType, Settings,
            identity::{ClientCertificate, MaskedCredential, OAuth2},
            secret::{MASK, SigningMaterial},
            standing::{Condition, Standing},
        },
        ids::{EventId, HookKey, PublicId},
        org::StatusSource,
        time::Timestamp,
    },
    node::Node,
    ops::{
        auth::{
            access::{Access, SeesSettings, ViewSettings},
            staff::{Oversee, Staff},
        },
        paging::{Listed, Paging},
    },
    store::{Db, HookFilter, Store},
    vault::Vault,
};

/// At most this many expired but unpurged events are counted. `expiredCount` catches up after the purge.
const MAX_UNPURGED_COUNTED: usize = 1000;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = HookHealth)]
pub struct HealthView {
    /// The state in effect, which also depends on the receiver's health and the org's status.
    pub state: Condition,
    /// Only set if the state is `suspended` or `dormant`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub state_source: Option<StatusSource>,
    /// Only set with `countUndelivered`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub undelivered: Option<Undelivered>,
    /// Every matching event up to this id has had an attempt, or was acknowledged.
    pub position: EventId,
    pub last_success_on: Option<Timestamp>,
    pub last_error: Option<String>,
    pub failing_since: Option<Timestamp>,
    /// Set while the hook is paused, or held by a `Retry-After`: when the next request is due at the latest.
    pub paused_until: Option<Timestamp>,
    /// Events that expired undelivered.
    pub expired_count: i64,
    /// Only set if the hook has a client certificate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_certificate_expires_on: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = EventHook)]
pub struct HookView {
    pub id: String,
    pub hook_type: HookType,
    pub status: HookStatus,
    #[serde(flatten)]
    pub settings: Settings,
    /// Every value is shown as `***`.
    pub headers: BTreeMap<String, String>,
    pub oauth2: Option<OAuth2>,
    pub client_certificate: Option<ClientCertificate>,
    pub aws: Option<Aws>,
    /// Its second address in Svix's API, which is where it is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub uid: Option<String>,
    pub start_after: EventId,
    pub created_on: Timestamp,
    /// Only set with ed25519 signing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub public_key: Option<String>,
    /// In the answer to creation only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    pub health: HealthView,
    #[serde(skip)]
    pub standing: Standing,
    #[serde(skip)]
    pub misses_events_while_disabled: bool,
    #[serde(skip)]
    pub(super) key: HookKey,
}

impl HookView {
    pub fn kind(&self) -> &'static Kind {
        Kind::of(self.hook_type, self.settings.format.profile)
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = OrgEventHook)]
pub struct OrgHookView {
    pub org: String,
    #[serde(flatten)]
    pub hook: HookView,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct EventDestination {
    #[schema(value_type = HookType)]
    hook_type: String,
    pub(in crate::ops) destination: String,
}

pub fn hook_id(text: &str) -> Result<PublicId> {
    text.parse().map_err(|_| Error::not_found("hook"))
}

/// How many of the hook's undelivered events have expired since the last purge.
pub(super) fn count_unpurged(db: &mut Db, hook: &Hook) -> Result<usize> {
    Ok(db.expired_undelivered(hook, 0, MAX_UNPURGED_COUNTED, surely_reached())?.events.len())
}

fn view(db: &mut Db, vault: &Vault, hook: Hook) -> Result<HookView> {
    let unpurged = count_unpurged(db, &hook)?;
    let (hook, standing) = with_standing(db, hook)?;
    view_with(vault, hook, standing, unpurged)
}

fn view_with(vault: &Vault, hook: Hook, standing: Standing, unpurged: usize) -> Result<HookView> {
    // Every field is named, so that a new one cannot be forgotten. Those with `_` are never shown.
    let Credentials { secret, headers, oauth2, client_certificate, aws, previous: _, basic: _, secret_url: _ } =
        vault.credentials_of(&hook)?;
    let HookState { status, position, health, expired_count, .. } = hook.state;
    Ok(HookView {
        id: hook.id.to_string(),
        hook_type: hook.hook_type,
        status,
        headers: headers.into_keys().map(|name| (name, MASK.into())).collect(),
        oauth2: oauth2.as_ref().map(MaskedCredential::masked),
        client_certificate: client_certificate.as_ref().map(MaskedCredential::masked),
        aws: aws.as_ref().map(MaskedCredential::masked),
        start_after: hook.start_after,
        created_on: hook.created_on,
        public_key: SigningMaterial::of(&secret, &hook.settings.format)?.public_key(),
        secret: None,
        uid: hook.settings.uid().map(Into::into),
        standing,
        misses_events_while_disabled: hook.settings.is_svix_endpoint(),
        key: hook.key,
        settings: hook.settings.shown(),
        health: HealthView {
            state: standing.condition,
            state_source: standing.source(),
            undelivered: None,
            position,
            paused_until: health.resumes_on(now()),
            last_success_on: health.last_success_on,
            last_error: health.last_error,
            failing_since: health.failing_since,
            expired_count: expired_count + unpurged as i64,
            client_certificate_expires_on: client_certificate.as_ref().and_then(ClientCertificate::expires_on),
        },
    })
}

/// This runs outside the change's transaction, since it may read many events. It is not charged to the account, because
/// the change is already made and must not be refused now.
pub(super) async fn view_after_change(node: &Node, hook: Hook) -> Result<HookView> {
    let vault = node.vault.clone();
    let budget = node.budgets.of(hook.log);
    node.store.read(move |db| budget.query(|| view(db, &vault, hook))).await
}

pub async fn list(node: &Node, access: &Access<impl SeesSettings>, paging: Paging) -> Result<Listed<HookView>> {
    let org = access.org().key;
    let after = paging.after()?;
    let vault = node.vault.clone();
    let list = move |db: &mut Db| {
        let (hooks, has_more) = db.hooks(&[org], after, paging.size())?;
        let Listed { items, next } = Listed::new(hooks, has_more, |hook| hook.key.0);
        let mut views = Vec::new();
        for (hook, standing) in with_standings(db, items)? {
            let unpurged = count_unpurged(db, &hook)?;
            views.push(view_with(&vault, hook, standing, unpurged)?);
        }
        Ok(Listed { items: views, next })
    };
    Ok(access.store.read(list).await?.map(|hook| access.shown(hook)))
}

pub async fn list_all(
    node: &Node,
    staff: &Staff<Oversee>,
    filter: HookFilter,
    paging: Paging,
) -> Result<Listed<OrgHookView>> {
    let after = paging.after()?;
    let vault = node.vault.clone();
    let list = move |db: &mut Db| {
        let (hooks, has_more) = db.all_hooks(filter, after, paging.size())?;
        let Listed { items: hooks, next } = Listed::new(hooks, has_more, |hook| hook.key.0);
        let ids = db.org_ids(hooks.iter().map(|hook| hook.org))?;
        let mut items = Vec::new();
        let with_expired = db.logs_with_expired_events(surely_reached())?;
        for (hook, standing) in with_standings(db, hooks)? {
            let Some(org) = ids.get(&hook.org).cloned() else { continue };
            // Logs without expired events are skipped, because a query for each hook would take most of the time.
            let has_none = with_expired.as_ref().is_some_and(|logs| !logs.contains(&hook.log));
            let unpurged = if has_none { 0 } else { count_unpurged(db, &hook)? };
            items.push(OrgHookView { org, hook: view_with(&vault, hook, standing, unpurged)? });
        }
        Ok(Listed { items, next })
    };
    Ok(node.store.read(list).await?.map(|OrgHookView { org, hook }| OrgHookView { org, hook: staff.shown(hook) }))
}

pub async fn get(node: &Node, access: &Access<impl SeesSettings>, id: PublicId) -> Result<HookView> {
    let org = access.org().key;
    let vault = node.vault.clone();
    let hook = access.store.read(move |db| db.hook_of(org, id).and_then(|hook| view(db, &vault, hook))).await?;
    Ok(access.shown(hook))
}

/// Fills in each hook's `health.undelivered`. That reads its events, so it is a step of its own.
pub async fn count_undelivered(store: &Store, views: Vec<&mut HookView>) -> Result<()> {
    let keys: Vec<HookKey> = views.iter().map(|view| view.key).collect();
    let count = move |db: &mut Db| {
        let counter = Counter::start();
        let count = |key| db.hook(key)?.map_or(Ok(Undelivered::default()), |hook| counter.undelivered(db, &hook));
        keys.into_iter().map(count).collect::<Result<Vec<_>>>()
    };
    for (view, undelivered) in views.into_iter().zip(store.read(count).await?) {
        view.health.undelivered = Some(undelivered);
    }
    Ok(())
}

pub async fn destinations(access: &Access<ViewSettings>, paging: Paging) -> Result<Listed<EventDestination>> {
    let org = access.org().key;
    let skip = paging.after::<usize>()?;
    let used = |hook: Hook| {
        Some(EventDestination { hook_type: hook.hook_type.to_string(), destination: hook.settings.destination? })
    };
    let mut distinct = BTreeSet::new();
    let mut next = Some(0);
    while let Some(after) = next {
        let (hooks, has_more) =
            access.store.read(move |db| db.hooks(&[org], after, ListSize { items: Paging::MAX_LIMIT })).await?;
        next = hooks.last().filter(|_| has_more).map(|last| last.key.0);
        distinct.extend(hooks.into_iter().filter_map(used).map(|used| access.shown(used)));
    }
    Ok(paging.cut(distinct.into_iter().skip(skip).take(paging.limit + 1).collect(), |_| skip + paging.limit))
}
