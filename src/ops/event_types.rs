//! The catalogue of event types, and each org's opt-ins.

use std::{ops::Bound, sync::Arc};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};
use utoipa::ToSchema;

use super::{
    App,
    auth::{
        access::{Access, Manage, Read},
        audit::{Audit, changed_fields},
        staff::{ManageTypes, Staff, ViewTypes},
    },
    events::publish::check_type_name,
    paging::{Listed, Paging},
    versions::{check_change_of_versions, wait_until_known_everywhere},
};
use crate::{
    catalog::Catalog,
    clock::now,
    model::{
        error::{Code, Error, Result, Warning, quoted},
        event::{
            event_type::{self, EventType},
            pattern::is_type_name,
            search::Search,
            version::{self, AddedOn, Version},
        },
        parse::{
            input::{ReadOnly, check_text, nullable, patch},
            json_tokens::tokens,
        },
    },
    node::Node,
    store::Db,
    versions,
};

/// Every node keeps all types in memory.
const MAX_TYPES: usize = 10_000;

/// The fields to set. `null` resets one.
#[serde_with::apply(Option<Option<_>> => #[serde(default, deserialize_with = "nullable")])]
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct EventTypeChange {
    /// Required on creation; ignored afterwards.
    #[schema(max_length = 128, pattern = r"^[A-Za-z0-9_:-]+([./][A-Za-z0-9_:-]+)*$")]
    name: Option<String>,
    description: Option<Option<String>>,
    /// The name of its newest version.
    api_version: Option<Option<String>>,
    /// A self-contained JSON Schema that `data` must satisfy.
    schema: Option<Option<Value>>,
    #[schema(value_type = Option<Value>)]
    example: Option<Option<Box<RawValue>>>,
    /// Its older versions, each with how it is made from the next newer one.
    #[schema(max_items = 100)]
    versions: Option<Option<Vec<Version>>>,
    #[serde(default, rename = "builtIn")]
    _built_in: ReadOnly,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct OptIn {
    /// Required. `null` is the default: disabled.
    #[serde(default, deserialize_with = "nullable")]
    enabled: Option<Option<bool>>,
    #[serde(default, rename = "name")]
    _name: ReadOnly,
    #[serde(default, rename = "description")]
    _description: ReadOnly,
    #[serde(default, rename = "apiVersion")]
    _api_version: ReadOnly,
    #[serde(default, rename = "schema")]
    _schema: ReadOnly,
    #[serde(default, rename = "example")]
    _example: ReadOnly,
    #[serde(default, rename = "versions")]
    _versions: ReadOnly,
    #[serde(default, rename = "builtIn")]
    _built_in: ReadOnly,
}

#[derive(Serialize, ToSchema)]
pub struct OrgEventType {
    #[serde(flatten)]
    pub event_type: EventType,
    pub enabled: bool,
}

fn find(db: &mut Db, name: &str) -> Result<EventType> {
    let found = if is_type_name(name) { db.event_type(name)? } else { None };
    found.ok_or_else(|| not_found(name))
}

fn not_found(name: &str) -> Error {
    Code::NotFound.with_message(format!("there is no event type {}; the admin registers types", quoted(name)))
}

fn find_changeable(db: &mut Db, name: &str) -> Result<EventType> {
    Some(find(db, name)?).filter(|found| !found.built_in).ok_or_else(|| {
        Code::ReservedEventType.with_message(format!("{name} is built in and cannot be changed or deleted")).at("name")
    })
}

fn save(
    db: &mut Db,
    audit: &mut Audit,
    default_version: &str,
    mut event_type: EventType,
    change: EventTypeChange,
) -> Result<(EventType, Vec<Warning>)> {
    patch(&mut event_type.description, change.description.map(Some), None);
    patch(&mut event_type.api_version, change.api_version.map(Some), None);
    patch(&mut event_type.schema, change.schema.map(Some), None);
    patch(&mut event_type.versions, change.versions, Vec::new());
    if let Some(example) = change.example {
        event_type.example = example.as_deref().map(compact).transpose()?;
    }
    check_and_save(db, audit, default_version, event_type)
}

pub(in crate::ops) fn compact(example: &RawValue) -> Result<Box<RawValue>> {
    RawValue::from_string(tokens(example.get()).collect()).map_err(Error::internal)
}

/// Checks all that does not depend on what is stored.
pub(in crate::ops) fn check(event_type: &EventType) -> Result<Vec<Warning>> {
    check_text("description", event_type.description.as_deref().unwrap_or_default(), 16_384)?;
    check_text("apiVersion", event_type.api_version.as_deref().unwrap_or_default(), 255)?;
    versions::check(event_type)
}

fn check_and_save(
    db: &mut Db,
    audit: &mut Audit,
    default_version: &str,
    event_type: EventType,
) -> Result<(EventType, Vec<Warning>)> {
    let mut warnings = check(&event_type)?;
    if let Some(former) = db.event_type(&event_type.name)? {
        let pins = if event_type.versions.is_empty() { Vec::new() } else { db.pins()? };
        warnings.extend(check_change_of_versions(&former, &event_type, &pins, default_version)?);
    }
    Ok((store(db, audit, default_version, event_type)?, warnings))
}

/// Stores a type that has been checked.
pub(in crate::ops) fn store(
    db: &mut Db,
    audit: &mut Audit,
    default_version: &str,
    mut event_type: EventType,
) -> Result<EventType> {
    match db.event_type(&event_type.name)? {
        None => audit.note_in_trail(None, "event_type.created", &event_type.name, &[]),
        Some(former) => {
            event_type.added_on = added_on(&former, &event_type, default_version);
            let fields = changed_fields(&comparable(&former), &comparable(&event_type));
            if !fields.is_empty() {
                audit.note_in_trail(None, "event_type.updated", &event_type.name, &fields);
            }
        }
    }
    db.save_event_type(&event_type)?;
    Ok(event_type)
}

fn added_on(former: &EventType, changed: &EventType, default_version: &str) -> AddedOn {
    let time_of = |name: &str| {
        let is_added = version::compare(name, former.newest_name(default_version)).is_gt();
        if is_added { Some(now()) } else { former.added_on.get(name).copied() }
    };
    changed.version_names().filter_map(|name| Some((name.to_owned(), time_of(name)?))).collect()
}

/// A type's fields, and as one more all that only Svix's API shows.
fn comparable(event_type: &EventType) -> Value {
    let mut fields = json!(event_type);
    fields["svix"] = json!(event_type.svix);
    fields
}

/// With a text, only the types that have it in their name.
async fn page(
    catalog: &Arc<Catalog>,
    text: Option<&str>,
    paging: Paging,
    is_listed: impl Fn(&EventType) -> bool,
) -> Result<Listed<EventType>> {
    let types = catalog.types().await?;
    let after = paging.after::<String>()?;
    let following = types.range::<str, _>((Bound::Excluded(after.as_str()), Bound::Unbounded));
    let search = text.map(Search::new);
    let following = following.filter(|(name, _)| search.as_ref().is_none_or(|search| search.is_in_text(name)));
    let following = following.filter(|(_, known)| is_listed(&known.definition)).take(paging.limit + 1);
    Ok(paging.cut(following.map(|(_, known)| known.definition.clone()).collect(), |event_type| event_type.name.clone()))
}

pub async fn list(
    catalog: &Arc<Catalog>,
    _: &Staff<ViewTypes>,
    text: Option<&str>,
    paging: Paging,
) -> Result<Listed<EventType>> {
    catalog.catch_up().await?;
    page(catalog, text, paging, |_| true).await
}

pub async fn get(node: &Node, _: &Staff<ViewTypes>, name: String) -> Result<EventType> {
    node.store.read(move |db| find(db, &name)).await
}

pub async fn create(
    app: &App,
    staff: &Staff<ManageTypes>,
    mut change: EventTypeChange,
) -> Result<(EventType, Vec<Warning>)> {
    let name = change.name.take().ok_or_else(|| Error::missing("name"))?;
    check_new_name(&name)?;
    let default_version = app.options.defaults.api_version.clone();
    let create = move |db: &mut Db, audit: &mut Audit| {
        register(db, audit, &name)?;
        save(db, audit, &default_version, EventType { name, ..EventType::default() }, change)
    };
    app.audited(&app.node.store, staff.caller.actor, create).await
}

/// Saves what `edit` makes of the type with this name, or of its absence. Also returns whether the type is new.
pub async fn save_with(
    app: &App,
    staff: &Staff<ManageTypes>,
    name: String,
    edit: impl FnOnce(Option<EventType>) -> Result<EventType> + Send + 'static,
) -> Result<(EventType, bool)> {
    check_new_name(&name)?;
    let default_version = app.options.defaults.api_version.clone();
    let save = move |db: &mut Db, audit: &mut Audit| {
        let former = db.event_type(&name)?.map(|_| find_changeable(db, &name)).transpose()?;
        let is_new = former.is_none();
        let edited = edit(former)?;
        if is_new {
            register(db, audit, &name)?;
        }
        Ok((check_and_save(db, audit, &default_version, EventType { name, ..edited })?.0, is_new))
    };
    app.audited(&app.node.store, staff.caller.actor, save).await
}

pub(in crate::ops) fn check_new_name(name: &str) -> Result<()> {
    check_type_name("name", name)?;
    if event_type::is_reserved(name) {
        return Err(Code::ReservedEventType
            .with_message("names under `hooklog.` are the server's; choose another")
            .at("name"));
    }
    Ok(())
}

/// Checks that there is room for a new type, and enables it for the orgs that have asked for that.
fn register(db: &mut Db, audit: &mut Audit, name: &str) -> Result<()> {
    let names = db.event_type_names()?;
    if names.iter().any(|known| known == name) {
        return Err(Code::AlreadyExists
            .with_message(format!("{} is already registered; update it instead", quoted(name)))
            .at("name"));
    }
    check_count(names.len() + 1)?;
    enable_where_wanted(db, audit, &[name])
}

pub(in crate::ops) fn check_count(types: usize) -> Result<()> {
    if types > MAX_TYPES {
        return Err(Code::LimitExceeded.with_message(format!("a server has at most {MAX_TYPES} event types")));
    }
    Ok(())
}

/// Each call reads all orgs and all opt-ins, so an import makes one for all its new types.
pub(in crate::ops) fn enable_where_wanted(db: &mut Db, audit: &mut Audit, names: &[&str]) -> Result<()> {
    if names.is_empty() {
        return Ok(());
    }
    db.auto_enable_types(names)?;
    // These include the orgs that had enabled a deleted type of such a name.
    for (org, name) in db.opt_ins_beside(event_type::AUDIT, names)? {
        audit.note_as_event(db, org, "event_type.enabled", &name)?;
    }
    Ok(())
}

pub async fn update(
    app: &App,
    staff: &Staff<ManageTypes>,
    name: String,
    change: EventTypeChange,
) -> Result<(EventType, Vec<Warning>)> {
    let default_version = app.options.defaults.api_version.clone();
    let update = move |db: &mut Db, audit: &mut Audit| {
        let found = find_changeable(db, &name)?;
        save(db, audit, &default_version, found, change)
    };
    let updated = app.audited(&app.node.store, staff.caller.actor, update).await?;
    wait_until_known_everywhere(app).await;
    Ok(updated)
}

pub async fn delete(app: &App, staff: &Staff<ManageTypes>, name: String) -> Result<()> {
    let delete = move |db: &mut Db, audit: &mut Audit| {
        find_changeable(db, &name)?;
        remove(db, audit, &[&name])
    };
    app.audited(&app.node.store, staff.caller.actor, delete).await
}

pub(in crate::ops) fn remove(db: &mut Db, audit: &mut Audit, names: &[&str]) -> Result<()> {
    if names.is_empty() {
        return Ok(());
    }
    for (org, name) in db.opt_ins_beside(event_type::AUDIT, names)? {
        audit.note_as_event(db, org, "event_type.disabled", &name)?;
    }
    for name in names {
        audit.note_in_trail(None, "event_type.deleted", name, &[]);
        db.delete_event_type(name)?;
    }
    Ok(())
}

pub async fn list_for_org(
    catalog: &Arc<Catalog>,
    access: &Access<Read>,
    text: Option<&str>,
    paging: Paging,
) -> Result<Listed<OrgEventType>> {
    let with_opt_in =
        |event_type: EventType| OrgEventType { enabled: access.account.has_enabled(&event_type.name), event_type };
    Ok(page(catalog, text, paging, |known| !known.is_archived() && access.caller.sees(known)).await?.map(with_opt_in))
}

pub async fn opt_in(app: &App, access: &Access<Manage>, name: String, change: OptIn) -> Result<OrgEventType> {
    let org = access.org().key;
    let caller = access.caller.clone();
    let set = move |db: &mut Db, audit: &mut Audit| {
        let event_type = Some(find(db, &name)?).filter(|found| caller.sees(found)).ok_or_else(|| not_found(&name))?;
        let is_fixed = db.org(org)?.ok_or_else(|| Error::not_found("org"))?.always_takes(&name);
        let enabled = change.enabled.ok_or_else(|| Error::missing("enabled"))?.unwrap_or(is_fixed);
        // This order lets the audit log record both its own enabling and its own disabling.
        match (is_fixed || db.has_enabled(org, &name)?, enabled) {
            (true, false) if is_fixed => {
                let message = format!("`{name}` is always enabled; choose types on each hook instead");
                return Err(Code::ReservedEventType.with_message(message).at("enabled"));
            }
            (false, true) => {
                db.enable_types(org, std::slice::from_ref(&name))?;
                audit.note(db, org, "event_type.enabled", name)?;
            }
            (true, false) => {
                audit.note(db, org, "event_type.disabled", &name)?;
                db.disable_type(org, &name)?;
            }
            (true, true) | (false, false) => {}
        }
        Ok(OrgEventType { event_type, enabled })
    };
    app.audited(&access.store, access.caller.actor, set).await
}
