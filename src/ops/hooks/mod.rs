//! Creating, reading, changing and deleting hooks.

pub mod acknowledge;
pub mod activity;
pub mod change;
pub(super) mod checks;
pub mod labels;
mod opt_ins;
pub mod ping;
pub mod preview;
pub mod replay;
pub mod secrets;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use self::{
    change::HookChange,
    checks::{Addresses, check_sendable},
    opt_ins::{enable_named_types, warnings_after_change},
};
use super::{
    App,
    auth::{
        access::{Access, Admin, Manage},
        audit::{Audit, changed_fields},
    },
    events::pull::beyond_the_end,
    paging::{Listed, Paging},
};
use crate::{
    catalog::Catalog,
    clock::{now, surely_reached},
    destinations::{Aws, Credentials, Kind},
    model::{
        error::{Code, Error, Result, Warning},
        event::{event_type, page::ListSize},
        hook::{
            Hook, HookState, HookStatus, HookType, Settings,
            identity::{ClientCertificate, MaskedCredential, OAuth2},
            profile::Profile,
            secret::{MASK, SigningMaterial},
            selection::SelectionHistory,
        },
        ids::{EVENT_ID_LIMIT, EventId, HookKey, PublicId},
        parse::input::check_range,
        time::Timestamp,
    },
    node::Node,
    store::{Db, HookFilter},
    vault::Vault,
};

pub use self::opt_ins::{NOT_ENABLED, opt_in_warnings};

/// At most this many expired but unpurged events are counted. `expiredCount` catches up after the purge.
const MAX_UNPURGED_COUNTED: usize = 1000;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = HookHealth)]
pub struct HealthView {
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
    destination: String,
}

pub fn hook_id(text: &str) -> Result<PublicId> {
    text.parse().map_err(|_| Error::not_found("hook"))
}

pub(in crate::ops) fn require_pushing(hook: &Hook) -> Result<()> {
    if !hook.hook_type.has_destination() {
        return Err(Code::HookNotActive.with_message("a pull hook sends nothing; read its /undelivered instead"));
    }
    if !hook.pushes() {
        return Err(Code::HookNotActive.with_message(format!("the hook is {}; enable it first", hook.state.status)));
    }
    Ok(())
}

fn view(db: &mut Db, vault: &Vault, hook: Hook) -> Result<HookView> {
    let unpurged = db.expired_undelivered(&hook, 0, MAX_UNPURGED_COUNTED, surely_reached())?.events.len();
    view_with(vault, hook, unpurged)
}

/// `unpurged` is how many of its undelivered events have expired since the last purge.
fn view_with(vault: &Vault, hook: Hook, unpurged: usize) -> Result<HookView> {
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
        settings: Settings { svix: None, ..hook.settings },
        health: HealthView {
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
async fn view_after_change(node: &Node, hook: Hook) -> Result<HookView> {
    let vault = node.vault.clone();
    let budget = node.budgets.of(hook.log);
    node.store.read(move |db| budget.query(|| view(db, &vault, hook))).await
}

pub async fn list(node: &Node, access: &Access<Manage>, paging: Paging) -> Result<Listed<HookView>> {
    let org = access.org().key;
    let after = paging.after()?;
    let vault = node.vault.clone();
    let list = move |db: &mut Db| {
        let (hooks, has_more) = db.hooks(&[org], after, paging.size())?;
        let Listed { items, next } = Listed::new(hooks, has_more, |hook| hook.key.0);
        Ok(Listed { items: items.into_iter().map(|hook| view(db, &vault, hook)).collect::<Result<_>>()?, next })
    };
    let Listed { items, next } = access.store.read(list).await?;
    Ok(Listed { items: items.into_iter().map(|hook| access.shown(hook)).collect(), next })
}

pub async fn list_all(node: &Node, _: &Admin, filter: HookFilter, paging: Paging) -> Result<Listed<OrgHookView>> {
    let after = paging.after()?;
    let vault = node.vault.clone();
    let list = move |db: &mut Db| {
        let (hooks, has_more) = db.all_hooks(filter, after, paging.size())?;
        let Listed { items: hooks, next } = Listed::new(hooks, has_more, |hook| hook.key.0);
        let ids = db.org_ids(hooks.iter().map(|hook| hook.org))?;
        let mut items = Vec::new();
        let with_expired = db.logs_with_expired_events(surely_reached())?;
        for hook in hooks {
            let Some(org) = ids.get(&hook.org).cloned() else { continue };
            // Logs without expired events are skipped, because a query for each hook would take most of the time.
            let has_none = with_expired.as_ref().is_some_and(|logs| !logs.contains(&hook.log));
            items.push(OrgHookView {
                org,
                hook: if has_none { view_with(&vault, hook, 0) } else { view(db, &vault, hook) }?,
            });
        }
        Ok(Listed { items, next })
    };
    node.store.read(list).await
}

pub async fn get(node: &Node, access: &Access<Manage>, id: PublicId) -> Result<HookView> {
    let org = access.org().key;
    let vault = node.vault.clone();
    access
        .store
        .read(move |db| db.hook_of(org, id).and_then(|hook| view(db, &vault, hook)))
        .await
        .map(|hook| access.shown(hook))
}

pub async fn destinations(access: &Access<Manage>, paging: Paging) -> Result<Listed<EventDestination>> {
    access.caller.require_changing()?;
    let org = access.org().key;
    let skip = paging.after::<usize>()?;
    let used = |hook: Hook| {
        Some(EventDestination { hook_type: hook.hook_type.to_string(), destination: hook.settings.destination? })
    };
    let mut distinct = BTreeSet::new();
    let mut next = Some(0);
    while let Some(after) = next {
        let (hooks, has_more) = access.store.read(move |db| db.hooks(&[org], after, ListSize { items: 1000 })).await?;
        next = hooks.last().filter(|_| has_more).map(|last| last.key.0);
        distinct.extend(hooks.into_iter().filter_map(used));
    }
    Ok(paging.cut(distinct.into_iter().skip(skip).take(paging.limit + 1).collect(), |_| skip + paging.limit))
}

pub async fn create(app: &App, access: &Access<Manage>, change: HookChange) -> Result<(HookView, Vec<Warning>)> {
    let (hook, secret, warnings) = insert(app, access, change).await?;
    Ok((HookView { secret: Some(secret), ..view_after_change(&app.node, hook).await? }, warnings))
}

/// Like `create`, but returns the hook as it is stored, and its secret.
pub async fn insert(app: &App, access: &Access<Manage>, change: HookChange) -> Result<(Hook, String, Vec<Warning>)> {
    let hook_type = change.hook_type.unwrap_or_default();
    let start_after = change.start_after;
    let identity = change.svix.as_ref().and_then(|svix| svix.identity);
    let status = new_status(HookStatus::Enabled, &change)?;
    start_after.map(|id| check_range("startAfter", id, 0..=EVENT_ID_LIMIT)).transpose()?;
    let mut settings = Settings::default();
    let mut credentials = Credentials::default();
    let mut warnings = change.apply(hook_type, &mut settings, &mut credentials)?;
    // A hook that an application's customer adds in the portal is an endpoint too.
    if identity.is_some() || (access.org().is_svix_application() && settings.format.profile == Profile::Svix) {
        let svix = settings.svix.get_or_insert_default();
        (svix.behaves_as_in_svix, svix.updated_on) = (true, now());
    }
    Addresses::of(&settings, &credentials)?.check(&Addresses::NONE, &app.node.outbound)?;
    warnings.extend(check_sendable(&app.node.outbound, hook_type, &settings, &credentials)?);
    warnings.extend(warnings_after_change(&*app.catalog.types().await?, &access.account, &settings, &[]));

    let org = access.org().key;
    let log = access.org().log();
    let vault = app.node.vault.clone();
    let max_hooks = app.options.limits.hooks;
    let create = move |db: &mut Db, audit: &mut Audit| {
        db.org(org)?.ok_or_else(|| Error::not_found("org"))?;
        if db.count_hooks(log)? >= max_hooks {
            return Err(Code::LimitExceeded.with_message(format!(
                "an org and its sub-orgs have at most {max_hooks} hooks together (--max-hooks); delete one"
            )));
        }
        let head = db.head(log)?;
        let start_after = start_after.unwrap_or(head);
        if start_after > head {
            return Err(beyond_the_end("startAfter", start_after, head));
        }
        if let Some((id, _)) = identity
            && db.has_hook(id)?
        {
            return Err(Code::AlreadyExists.with_message("another endpoint already has this id"));
        }
        let key = HookKey(db.next_key()?);
        let (id, created_on) = identity.unwrap_or((PublicId::random(), now()));
        let state = HookState { status, position: start_after, ..HookState::default() };
        let encrypted_credentials = vault.encrypt_json(&id.0, &credentials)?;
        let mut hook = Hook {
            key,
            id,
            org,
            log,
            hook_type,
            start_after,
            created_on,
            settings,
            earlier_selections: SelectionHistory::default(),
            encrypted_credentials,
            state,
        };
        hook.keep_selection(&hook.settings.clone(), head, db.oldest_id(log)?)?;
        check_uid_is_free(db, &hook)?;
        db.insert_hook(&hook)?;
        audit.note(db, org, "hook.created", id)?;
        enable_named_types(db, audit, org, &hook.settings.event_types, &[])?;
        Ok((hook, credentials.secret))
    };
    let (hook, secret) = app.audited(&access.store, access.caller.actor, create).await?;
    Ok((hook, secret, warnings))
}

pub async fn update(
    app: &App,
    access: &Access<Manage>,
    id: PublicId,
    change: HookChange,
) -> Result<(HookView, Vec<Warning>)> {
    let (hook, warnings) = update_with(app, access, id, |_, _| Ok(change)).await?;
    Ok((view_after_change(&app.node, hook).await?, warnings))
}

/// Like `update`, for a change that depends on the hook. That is locked while `make_change` runs.
pub async fn update_with(
    app: &App,
    access: &Access<Manage>,
    id: PublicId,
    make_change: impl FnOnce(&Hook, &Credentials) -> Result<HookChange> + Send + 'static,
) -> Result<(Hook, Vec<Warning>)> {
    let types = app.catalog.types().await?;
    let vault = app.node.vault.clone();
    let outbound = app.node.outbound.clone();
    let org = access.org().key;
    let is_audited = access.account.has_enabled(event_type::AUDIT);
    let uncounted =
        access.store.read(move |db| db.hook_of(org, id).and_then(|hook| db.uncounted(&hook, surely_reached()))).await?;
    let update = move |db: &mut Db, audit: &mut Audit| {
        let mut former = db.lock_hook(org, id)?;
        db.count_expired(&mut former, uncounted)?;
        let mut hook = former.clone();
        let mut credentials = vault.credentials_of(&former)?;
        let change = make_change(&former, &credentials)?;
        if change.hook_type.is_some_and(|hook_type| hook_type != former.hook_type) {
            return Err(Error::invalid("hookType", "a hook's type never changes; create another hook"));
        }
        let former_addresses = Addresses::of(&former.settings, &credentials)?;
        let former_fields = is_audited.then(|| comparable(&former, &credentials));
        hook.state.status = new_status(former.state.status, &change)?;
        let mut warnings = change.apply(hook.hook_type, &mut hook.settings, &mut credentials)?;
        let addresses = Addresses::of(&hook.settings, &credentials)?;
        addresses.check(&former_addresses, &outbound)?;
        warnings.extend(check_sendable(&outbound, hook.hook_type, &hook.settings, &credentials)?);
        hook.encrypted_credentials = vault.encrypt_json(&id.0, &credentials)?;

        if addresses.has_moved_from(&former_addresses) {
            hook.state.health.restart_at_new_destination();
        } else if hook.pushes() && !former.pushes() {
            hook.state.health.restart();
        }
        hook.keep_selection(&former.settings, db.head(hook.log)?, db.oldest_id(hook.log)?)?;
        hook.settings.svix.iter_mut().for_each(|svix| svix.updated_on = now());
        check_uid_is_free(db, &hook)?;
        db.update_hook(&mut hook)?;
        if let Some(former_fields) = former_fields {
            let fields = changed_fields(&former_fields, &comparable(&hook, &credentials));
            audit.note_fields(db, org, "hook.updated", id, &fields)?;
        }
        enable_named_types(db, audit, org, &hook.settings.event_types, &former.settings.event_types)?;
        Ok((hook, former.settings.event_types, warnings))
    };
    let (hook, former_types, mut warnings) = app.audited(&access.store, access.caller.actor, update).await?;
    warnings.extend(warnings_after_change(&types, &access.account, &hook.settings, &former_types));
    Ok((hook, warnings))
}

fn check_uid_is_free(db: &mut Db, hook: &Hook) -> Result<()> {
    match hook.settings.uid() {
        Some(uid) if db.hook_by_uid(hook.org, uid)?.is_some_and(|other| other.key != hook.key) => {
            Err(Code::AlreadyExists.with_message(format!("another endpoint already has the uid {uid}")).at("uid"))
        }
        _ => Ok(()),
    }
}

/// Notes that the receiver has accepted a ping. Deliveries that wait for a retry get an attempt at once.
async fn note_recovery(catalog: &Arc<Catalog>, access: &Access<Manage>, pinged: &Hook) -> Result<()> {
    if !pinged.pushes() || pinged.state.health.failing_since.is_none() {
        return Ok(());
    }
    let Hook { org, id, .. } = *pinged;
    let epoch = pinged.state.health.epoch;
    let recover = move |db: &mut Db| {
        let mut hook = db.lock_hook(org, id)?;
        // The ping says nothing about a destination that was set meanwhile.
        if hook.state.health.epoch != epoch {
            return Ok(());
        }
        hook.state.health.recover(now());
        db.update_hook(&mut hook)
    };
    catalog.change_through(&access.store, recover).await
}

pub async fn delete(app: &App, access: &Access<Manage>, id: PublicId) -> Result<()> {
    let org = access.org().key;
    let delete = move |db: &mut Db, audit: &mut Audit| {
        let hook = db.hook_of(org, id)?;
        db.delete_hook(hook.key)?;
        audit.note(db, org, "hook.deleted", id)
    };
    app.audited(&access.store, access.caller.actor, delete).await
}

/// A hook's fields with their secrets. Use it only to find out which have changed.
fn comparable(hook: &Hook, credentials: &Credentials) -> Value {
    let mut fields = credentials.api_fields(&hook.settings);
    fields["status"] = json!(hook.state.status);
    fields
}

fn new_status(current: HookStatus, change: &HookChange) -> Result<HookStatus> {
    match change.status.map_or(current, Option::unwrap_or_default) {
        HookStatus::Failed if current != HookStatus::Failed => {
            Err(Error::invalid("status", "only the server marks a hook failed; use disabled to stop it"))
        }
        status => Ok(status),
    }
}
