//! Creating, changing and deleting hooks.

use serde_json::{Value, json};

use super::{
    change::HookChange,
    checks::{Addresses, check_sendable},
    opt_ins::{enable_named_types, opt_in_warnings},
    view::{HookView, view_after_change},
};
use crate::{
    clock::{now, surely_reached},
    destinations::Credentials,
    model::{
        error::{Code, Error, Result, Warning},
        hook::{Hook, HookState, HookStatus, Settings, selection::SelectionHistory},
        ids::{EVENT_ID_LIMIT, HookKey, PublicId},
        parse::input::check_range,
    },
    ops::{
        App,
        auth::{
            access::{Access, Manage},
            audit::{Audit, changed_fields},
        },
        events::pull::beyond_the_end,
        versions,
    },
    store::Db,
};

pub async fn create(app: &App, access: &Access<Manage>, change: HookChange) -> Result<(HookView, Vec<Warning>)> {
    let (hook, secret, warnings) = insert(app, access, change).await?;
    Ok((HookView { secret: Some(secret), ..view_after_change(&app.node, hook).await? }, warnings))
}

/// Like `create`, but returns the hook as it is stored, and its secret.
pub async fn insert(app: &App, access: &Access<Manage>, change: HookChange) -> Result<(Hook, String, Vec<Warning>)> {
    let hook_type = change.hook_type.unwrap_or_default();
    let start_after = change.start_after;
    let identity = change.identity;
    let status = new_status(HookStatus::Enabled, &change)?;
    start_after.map(|id| check_range("startAfter", id, 0..=EVENT_ID_LIMIT)).transpose()?;
    let mut settings = Settings::default();
    let mut credentials = Credentials::default();
    let mut warnings = change.apply(hook_type, &mut settings, &mut credentials)?;
    settings.note_creation(access.org(), now());
    Addresses::of(&settings, &credentials)?.check(&Addresses::NONE, &app.node.outbound)?;
    warnings.extend(check_sendable(&app.node.outbound, hook_type, &settings, &credentials)?);

    let types = app.catalog.types().await?;
    let org = access.org().key;
    let log = access.org().log();
    let vault = app.node.vault.clone();
    let max_hooks = app.options.limits.hooks;
    let create = move |db: &mut Db, audit: &mut Audit| {
        settings.org_api_version = db.org(org)?.ok_or_else(|| Error::not_found("org"))?.api_version;
        versions::check_pin(db, None, settings.api_version.as_deref())?;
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
        hook.begin_selection(head)?;
        check_uid_is_free(db, &hook)?;
        db.insert_hook(&hook)?;
        audit.note(db, org, "hook.created", id)?;
        let enabled = enable_named_types(db, audit, org, &hook.settings.event_types, &[])?;
        Ok((hook, credentials.secret, enabled))
    };
    let (hook, secret, enabled) = app.audited(&access.store, access.caller.actor, create).await?;
    warnings.extend(opt_in_warnings(&types, &access.account, &hook.settings.event_types, &enabled));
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
        let keeps_filter_and_template = change.filter.is_none() && change.template.is_none();
        let former_addresses = Addresses::of(&former.settings, &credentials)?;
        let former_fields = comparable(&former, &credentials);
        hook.state.status = new_status(former.state.status, &change)?;
        let mut warnings = change.apply(hook.hook_type, &mut hook.settings, &mut credentials)?;
        versions::check_pin(db, former.settings.api_version.as_deref(), hook.settings.api_version.as_deref())?;
        warnings.extend(versions::warning_of_move(&former.settings, &hook).filter(|_| keeps_filter_and_template));
        let addresses = Addresses::of(&hook.settings, &credentials)?;
        addresses.check(&former_addresses, &outbound)?;
        warnings.extend(check_sendable(&outbound, hook.hook_type, &hook.settings, &credentials)?);
        hook.encrypted_credentials = vault.encrypt_json(&id.0, &credentials)?;

        if addresses.has_moved_from(&former_addresses) {
            hook.state.health.restart_at_new_destination();
        } else if hook.pushes() && !former.pushes() {
            hook.state.health.restart();
        }
        if hook.has_new_selection(&former.settings) {
            let head = db.head(hook.log)?;
            hook.keep_selection(&former.settings, head, db.oldest_id(hook.log, head)?)?;
        }
        hook.settings.note_change(now());
        check_uid_is_free(db, &hook)?;
        db.update_hook(&mut hook)?;
        let fields = changed_fields(&former_fields, &comparable(&hook, &credentials));
        audit.note_fields(db, org, "hook.updated", id, &fields)?;
        let enabled = enable_named_types(db, audit, org, &hook.settings.event_types, &former.settings.event_types)?;
        Ok((hook, enabled, warnings))
    };
    let (hook, enabled, mut warnings) = app.audited(&access.store, access.caller.actor, update).await?;
    warnings.extend(opt_in_warnings(&types, &access.account, &hook.settings.event_types, &enabled));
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
