//! Endpoints, which are hooks of the type `webhook`.

pub mod change;
pub mod headers;
pub mod secrets;
pub mod sending;

use serde::Serialize;

use self::change::{CHANNELS_POINTER, EndpointIn, filter_rules};
use super::{
    applications::new_ksuid,
    call::Call,
    names::Name,
    paging::{Cursor, Found, Order},
    reply::{CallResult, Reply, not_found},
};
use crate::{
    model::{
        error::{Code, Result},
        event::pattern::Pattern,
        hook::{
            Hook, HookStatus, HookType,
            profile::{Format, Profile},
        },
        ids::OrgKey,
        metadata::Metadata,
        svix::ids::EndpointId,
        time::Timestamp,
    },
    ops::{
        auth::{
            access::{Access, Manage, ViewSettings},
            read_only::origin_only,
        },
        hooks,
    },
    store::Db,
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct EndpointOut {
    id: EndpointId,
    #[serde(skip_serializing_if = "Option::is_none")]
    uid: Option<String>,
    url: String,
    description: String,
    disabled: bool,
    event_types: Option<Vec<Pattern>>,
    channels: Option<Vec<String>>,
    throttle_rate: Option<u16>,
    /// A message's list of endpoints leaves it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Metadata>,
    created_at: Timestamp,
    updated_at: Timestamp,
    // Version 1 of the SDKs reads these three.
    filter_types: Option<Vec<Pattern>>,
    rate_limit: Option<u16>,
    version: u8,
    /// Tells an import that these fields do not describe what the hook sends.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    uses_hooklog_settings: bool,
    /// Tells an import whether it has copied this endpoint before.
    #[serde(skip_serializing_if = "Option::is_none")]
    imported_from: Option<String>,
}

pub fn id_of(hook: &Hook) -> EndpointId {
    EndpointId::of(hook.id, hook.created_on)
}

impl EndpointOut {
    pub fn of(hook: &Hook, is_read_only: bool) -> Self {
        let settings = &hook.settings;
        let rules = filter_rules(hook);
        let url = settings.destination.as_deref().unwrap_or_default();
        let takes_all = settings.event_types.iter().any(|pattern| pattern.as_str() == "*");
        let event_types = (!takes_all).then(|| settings.event_types.clone());
        let channels: Option<Vec<String>> =
            rules.get(CHANNELS_POINTER).and_then(|rule| serde_json::from_value(rule.clone()).ok());
        let throttle_rate = settings.rate_limit.map(|rate| rate.0.ceil() as u16);
        let svix = Format::of(Profile::Svix);
        let own = &settings.format;
        let has_other_format =
            (own.profile, own.body, &own.content_type) != (svix.profile, svix.body, &svix.content_type);
        Self {
            id: id_of(hook),
            uid: settings.uid().map(Into::into),
            url: if is_read_only { origin_only(url) } else { url.into() },
            description: settings.name.clone().unwrap_or_default(),
            disabled: hook.state.status != HookStatus::Enabled,
            filter_types: event_types.clone(),
            event_types,
            uses_hooklog_settings: has_other_format
                || settings.template.is_some()
                || rules.len() > usize::from(channels.is_some()),
            channels,
            throttle_rate,
            rate_limit: throttle_rate,
            metadata: Some(settings.metadata.clone()),
            created_at: hook.created_on,
            updated_at: settings.svix.as_ref().map_or(hook.created_on, |svix| svix.updated_on),
            version: 1,
            imported_from: settings.svix.as_ref().and_then(|svix| svix.imported_from.clone()),
        }
    }
}

/// Looks an endpoint up by its id or its uid.
pub async fn look_up<S>(access: &Access<S>, address: &str) -> Result<Option<Hook>> {
    let (org, Ok(Name(address))) = (access.org().key, address.parse()) else { return Ok(None) };
    let read = move |db: &mut Db| match address.parse::<EndpointId>() {
        Ok(id) => Ok(db.hook_if_any(org, id.hook())?.filter(|hook| id_of(hook) == id)),
        Err(_) => db.hook_by_uid(org, &address),
    };
    Ok(access.store.read(read).await?.filter(|hook| hook.hook_type == HookType::Webhook))
}

/// The endpoint in the path.
pub async fn find<S>(call: &Call, access: &Access<S>) -> Result<Hook> {
    look_up(access, &call.path("endpoint")).await?.ok_or_else(|| not_found("endpoint"))
}

/// A page of the items that `item_of` makes of an org's endpoints. One hook at a time is in memory.
pub fn page<T>(
    db: &mut Db,
    org: OrgKey,
    cursor: &Cursor<EndpointId>,
    mut item_of: impl FnMut(&mut Db, &Hook) -> Result<Option<T>>,
) -> Result<Found<T, EndpointId>> {
    let all = db.webhook_ids(org)?.into_iter();
    let mut keys = all.map(|(key, id, time)| (EndpointId::of(id, time), key)).collect();
    let mut items = Vec::new();
    cursor.arrange(&mut keys);
    for (id, key) in keys {
        let Some(hook) = db.hook(key)? else { continue };
        items.extend(item_of(db, &hook)?.map(|item| (id, item)));
        if items.len() > cursor.limit {
            break;
        }
    }
    Ok(items.into_iter().collect())
}

pub async fn list(call: &Call) -> CallResult {
    let access = call.access::<ViewSettings>().await?;
    let cursor = Cursor::of(call, Order::Descending.unless_given(call)?)?;
    let org = access.org().key;
    let reading = cursor.clone();
    let is_read_only = access.caller.is_read_only;
    let read = move |db: &mut Db| page(db, org, &reading, |_, hook| Ok(Some(EndpointOut::of(hook, is_read_only))));
    cursor.reply(access.store.read(read).await?)
}

pub async fn get(call: &Call) -> CallResult {
    let access = call.access::<ViewSettings>().await?;
    Reply::ok(EndpointOut::of(&find(call, &access).await?, access.caller.is_read_only))
}

async fn insert_new(call: &Call, access: &Access<Manage>, given: EndpointIn) -> CallResult {
    given.check_types_exist(call).await?;
    let (id, created_on) = new_ksuid();
    let hook = change::insert(call, access, EndpointId(id), created_on, given).await?;
    Reply::saved(true, EndpointOut::of(&hook, false))
}

async fn update(call: &Call, access: &Access<Manage>, hook: &Hook, given: EndpointIn) -> CallResult {
    given.check_types_exist(call).await?;
    Reply::saved(false, EndpointOut::of(&change::update(call, access, hook, given).await?, false))
}

pub async fn create(call: &Call) -> CallResult {
    insert_new(call, &call.access_to_change().await?, call.json().await?).await
}

pub async fn replace(call: &Call) -> CallResult {
    let access = call.access_to_change().await?;
    let given = call.json::<EndpointIn>().await?;
    let address = call.path("endpoint");
    let hook = match look_up(&access, &address).await? {
        Some(hook) => hook,
        None => match insert_new(call, &access, given.clone()).await {
            // Unless the uid is another's, a request like this one has just created it.
            Err(error) if error.code == Code::AlreadyExists => look_up(&access, &address).await?.ok_or(error)?,
            created => return created,
        },
    };
    update(call, &access, &hook, given.whole()?).await
}

pub async fn patch(call: &Call) -> CallResult {
    let access = call.access_to_change().await?;
    update(call, &access, &find(call, &access).await?, call.json().await?).await
}

pub async fn delete(call: &Call) -> CallResult {
    let access = call.access_to_change().await?;
    hooks::delete(&call.app, &access, find(call, &access).await?.id).await?;
    Reply::no_content()
}
