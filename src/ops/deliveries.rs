//! Listing deliveries, and sending one on request.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{
    auth::{
        access::{Access, Manage, Read},
        trail,
    },
    events::pull::live_events,
    hooks::ready_to_send,
    paging::{Listed, Paging, bad_cursor},
};
use crate::{
    catalog::Catalog,
    clock::{now, surely_reached},
    model::{
        delivery::{Attempt, DeliveryStatus},
        error::{Code, Error, Result, Warning},
        event::Event,
        hook::standing::Requested,
        ids::{DeliveryId, EVENT_ID_LIMIT, EventId, HookKey, PublicId},
        org::{Org, OrgStatus, key::Scope},
        parse::query,
        time::Timestamp,
    },
    store::{Db, DeliveryCount, DeliveryQuery, DeliveryRecord},
};

#[derive(Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub struct DeliveryFilter {
    /// One hook's deliveries.
    #[serde(deserialize_with = "hook_id")]
    #[param(value_type = Option<String>, pattern = "^[0-9a-f]{32}$")]
    pub hook: Option<PublicId>,
    /// One event's deliveries.
    #[serde(deserialize_with = "query::event_id")]
    #[param(value_type = Option<i64>, minimum = 0)]
    pub event: Option<EventId>,
    /// May repeat.
    #[serde(rename = "status")]
    pub statuses: Vec<DeliveryStatus>,
}

fn hook_id<'de, D: Deserializer<'de>>(value: D) -> Result<Option<PublicId>, D::Error> {
    query::text_with(value, |text| text.parse().map(Some).map_err(|_| "a hook's id is 32 hex digits"))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Delivery)]
pub struct DeliveryView {
    /// The same across retries, replays and crashes.
    pub id: String,
    pub hook_id: String,
    /// The event's org.
    pub org: String,
    pub event_id: EventId,
    pub event_type: String,
    pub status: DeliveryStatus,
    pub attempt_count: i32,
    pub next_attempt_on: Option<Timestamp>,
    /// Only set while a worker has leased the event.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub leased_until: Option<Timestamp>,
    /// Only included in a list.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub last_attempt: Option<Attempt>,
    /// Oldest first. Only included when a single delivery is requested.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempts: Option<Vec<Attempt>>,
    /// Somebody has asked for an attempt that is not recorded yet. Only known for a single delivery.
    #[serde(skip)]
    pub is_requested: bool,
}

fn view(hook: PublicId, record: DeliveryRecord) -> DeliveryView {
    DeliveryView {
        id: DeliveryId::of(hook, record.event_id).0.to_string(),
        hook_id: hook.to_string(),
        org: record.org_id,
        event_id: record.event_id,
        event_type: record.event_type,
        status: record.delivery.status,
        attempt_count: record.delivery.attempt_count,
        next_attempt_on: record.delivery.next_attempt_on,
        leased_until: record.delivery.lease.filter(|_| record.delivery.is_leased(now())).map(|lease| lease.until),
        last_attempt: None,
        attempts: None,
        is_requested: false,
    }
}

pub async fn list(access: &Access<Read>, filter: DeliveryFilter, paging: Paging) -> Result<Listed<DeliveryView>> {
    let place = |cursor: &str| {
        let (event, hook) = cursor.split_once('.')?;
        Some((event.parse().ok().filter(|id| (0..EVENT_ID_LIMIT).contains(id))?, HookKey(hook.parse().ok()?)))
    };
    let after = paging.after.as_deref().map(|cursor| place(cursor).ok_or_else(bad_cursor)).transpose()?;
    let org = access.org().key;
    let feed = access.org().feed(true);
    let DeliveryFilter { hook, event, mut statuses } = filter;
    statuses.sort_by_key(|status| *status as i16);
    statuses.dedup();
    let list = move |db: &mut Db| {
        let mut hooks = db.hook_ids(org)?;
        hooks.retain(|(_, id)| hook.is_none_or(|wanted| wanted == *id));
        let keys = hooks.iter().map(|(key, _)| *key).collect();
        let query = DeliveryQuery { feed, hooks: keys, event, statuses, after, limit: paging.limit };
        let (records, next) = db.list_deliveries(&query, surely_reached())?;
        let mut last_attempts = db.last_attempts(&records)?;
        let shown = |record: DeliveryRecord| {
            let (_, hook) = hooks.iter().find(|(key, _)| *key == record.hook)?;
            let last_attempt = last_attempts.remove(&(record.hook, record.event_id));
            Some(DeliveryView { last_attempt, ..view(*hook, record) })
        };
        let next = next.map(|(event, hook)| format!("{event}.{}", hook.0));
        Ok(Listed { items: records.into_iter().filter_map(shown).collect(), next })
    };
    Ok(access.store.read(list).await?.map(|delivery| access.shown(delivery)))
}

fn find(db: &mut Db, org: &Org, id: &str) -> Result<(PublicId, DeliveryRecord)> {
    let missing = || Error::not_found("delivery");
    let id = DeliveryId(id.parse().map_err(|_| missing())?);
    let hooks = db.hook_ids(org.key)?;
    let (key, hook) =
        hooks.into_iter().find(|(_, hook)| DeliveryId::of(*hook, id.event()) == id).ok_or_else(missing)?;
    let query = DeliveryQuery {
        feed: org.feed(true),
        hooks: vec![key],
        event: Some(id.event()),
        statuses: Vec::new(),
        after: None,
        limit: 1,
    };
    Ok((hook, db.list_deliveries(&query, surely_reached())?.0.pop().ok_or_else(missing)?))
}

pub async fn get(access: &Access<Read>, id: String) -> Result<DeliveryView> {
    let account = access.account.clone();
    let get = move |db: &mut Db| {
        let (hook, record) = find(db, &account.org, &id)?;
        let attempts = db.attempts(record.hook, record.event_id, record.delivery.attempt_count)?;
        let is_requested = db.has_resend(record.hook, record.event_id)?;
        Ok(DeliveryView { attempts: Some(attempts), is_requested, ..view(hook, record) })
    };
    access.store.read(get).await.map(|delivery| access.shown(delivery))
}

#[derive(Serialize, ToSchema)]
pub struct Retried {
    /// `delayed` says why it is not simply sent.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<Warning>,
}

/// The hook's worker sends it, so that the hook's rate and concurrency limits hold.
pub async fn retry(catalog: &Arc<Catalog>, access: &Access<Manage>, id: String) -> Result<Retried> {
    let account = access.account.clone();
    let actor = access.caller.actor;
    let request = move |db: &mut Db| {
        let (hook, record) = find(db, &account.org, &id)?;
        let locked = db.lock_hook(account.org.key, hook)?;
        let warnings = ready_to_send(db, &locked, Requested::OneEvent)?;
        db.request_resend(record.hook, record.event_id)?;
        trail::record(db, actor, Some(account.org.key), "delivery.retried", DeliveryId::of(hook, record.event_id).0)?;
        Ok(Retried { warnings })
    };
    catalog.change_through(&access.store, request).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct SendEvent {
    /// An event of the hook's org, or of one of its sub-orgs.
    #[schema(required, nullable = false)]
    pub event_id: Option<EventId>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Sent {
    /// The delivery can be read once its attempt has ended.
    delivery_id: String,
    /// `delayed` says why it is not simply sent.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<Warning>,
}

/// Sends an event to a hook, whatever the hook's types, filter and start.
pub async fn send(catalog: &Arc<Catalog>, access: &Access<Manage>, hook: PublicId, request: SendEvent) -> Result<Sent> {
    access.caller.require(Scope::Read)?;
    if access.org().is(OrgStatus::Suspended) {
        return Err(Code::HookNotActive.with_message("the org is suspended, so its hooks send nothing"));
    }
    let org = access.org().key;
    let readable = live_events(access.org().feed(true));
    let actor = access.caller.actor;
    let request = move |db: &mut Db| {
        let hook = db.lock_hook(org, hook)?;
        let event = request.event_id.ok_or_else(|| Error::missing("eventId"))?;
        db.event(&readable, event)?.ok_or_else(|| Error::not_found("live event").at("eventId"))?;
        let warnings = ready_to_send(db, &hook, Requested::OneEvent)?;
        db.request_resend(hook.key, event)?;
        let delivery_id = DeliveryId::of(hook.id, event).0.to_string();
        trail::record(db, actor, Some(org), "delivery.sent", &delivery_id)?;
        Ok(Sent { delivery_id, warnings })
    };
    catalog.change_through(&access.store, request).await
}

/// How many of each event's deliveries have each status, at the hooks of this org and of the events' own orgs.
pub async fn count_by_event(access: &Access<Read>, events: &[Event]) -> Result<Vec<DeliveryCount>> {
    let ids: Vec<EventId> = events.iter().map(|event| event.id).collect();
    let mut orgs: Vec<_> = events.iter().map(|event| event.org).chain([access.org().key]).collect();
    orgs.extend(access.parent_if_accessible());
    orgs.sort_unstable();
    orgs.dedup();
    access.store.read(move |db| db.count_deliveries_by_event(&orgs, &ids)).await
}
