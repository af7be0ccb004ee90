//! A message's attempts, and the endpoints that it goes to.

use std::collections::HashMap;

use super::{AttemptOut, AttemptQuery, Status, WithStatus};
use crate::{
    model::{
        delivery::{Delivery, DeliveryStatus},
        error::Result,
        event::{Event, version::WantedVersion},
        hook::Hook,
        ids::HookKey,
        org::key::Scope,
        svix::ids::{AttemptId, EndpointId},
    },
    ops::{
        auth::access::{Access, Erase, Read, ViewSettings},
        events::erase,
    },
    store::Db,
    svix::{
        call::Call,
        endpoints::{self, EndpointOut},
        messages::{self, scan::MessageFilter},
        paging::{Cursor, Order},
        reply::{CallResult, Reply, not_found},
    },
};

type Attempts = Vec<(AttemptId, AttemptOut)>;

/// Reads the event's attempts at one hook or at all. `narrow` runs after each hook, so that few are in memory.
async fn read<S>(
    call: &Call,
    access: &Access<S>,
    event: Event,
    only_hook: Option<HookKey>,
    narrow: impl Fn(&mut Attempts) + Send + 'static,
) -> Result<Attempts> {
    let org = access.org().key;
    let query = AttemptQuery::of(call, access)?;
    let read = move |db: &mut Db| {
        let webhooks = db.webhook_ids(org)?.into_iter().filter(|(key, ..)| only_hook.is_none_or(|only| only == *key));
        let endpoints: HashMap<_, _> = webhooks.map(|(key, id, time)| (key, EndpointId::of(id, time))).collect();
        let mut attempts = Vec::new();
        for row in db.attempted_deliveries_of(org, event.id)? {
            let Some(endpoint) = endpoints.get(&row.hook) else { continue };
            attempts.extend(query.attempts(db, *endpoint, &event, &row)?);
            narrow(&mut attempts);
        }
        Ok(attempts)
    };
    access.store.read(read).await
}

/// An older route has the endpoint in its path.
pub async fn list(call: &Call) -> CallResult {
    let access = call.access::<Read>().await?;
    let cursor = Cursor::of(call, Order::Descending)?;
    let event = messages::find(&access, &call.path("msg")).await?;
    let filter = MessageFilter::of(call, access.org())?;
    let in_path = Some(call.path("endpoint").into_owned()).filter(|address| !address.is_empty());
    let only_hook = match in_path.or(call.query("endpoint_id")?) {
        Some(address) => Some(endpoints::look_up(&access, &address).await?.ok_or_else(|| not_found("endpoint"))?.key),
        None => None,
    };
    let reading = cursor.clone();
    let is_selected = filter.selection().matches(&event) && filter.takes(&event);
    let narrow = move |attempts: &mut Attempts| {
        reading.arrange(attempts);
        attempts.truncate(if is_selected { reading.limit + 1 } else { 0 });
    };
    cursor.reply(read(call, &access, event, only_hook, narrow).await?.into_iter().collect())
}

/// The attempt in the path.
async fn find<S>(call: &Call, access: &Access<S>) -> Result<AttemptOut> {
    let event = messages::find(access, &call.path("msg")).await?;
    let wanted: AttemptId = call.path("attempt").parse().map_err(|_| not_found("attempt"))?;
    let narrow = move |attempts: &mut Attempts| attempts.retain(|(id, _)| *id == wanted);
    let found = read(call, access, event, Some(wanted.hook()), narrow).await?.pop();
    found.map(|(_, attempt)| attempt).ok_or_else(|| not_found("attempt"))
}

pub async fn get(call: &Call) -> CallResult {
    Reply::ok(find(call, &call.access::<Read>().await?).await?)
}

pub async fn expunge(call: &Call) -> CallResult {
    let access = call.access::<Erase>().await?;
    let id = find(call, &access).await?.id;
    erase::erase_response(&call.app, &access, id.hook(), id.event().unwrap_or_default(), id.number()).await?;
    Reply::no_content()
}

/// As in Svix, a delivery that waits for a retry has the status of its last attempt here.
fn status_at(hook: &Hook, event: &Event, delivery: Option<Delivery>) -> Option<Status> {
    match delivery {
        Some(Delivery { status: DeliveryStatus::Succeeded, .. }) => Some(Status::Success),
        Some(Delivery { status: DeliveryStatus::Superseded, .. }) => Some(Status::Canceled),
        Some(row) if row.attempt_count > row.lease.map_or(0, |lease| lease.count) => Some(Status::Fail),
        Some(Delivery { status, .. }) => (status == DeliveryStatus::Retrying).then_some(Status::Pending),
        None => (hook.pushes() && event.id > hook.state.position && hook.matches(event)).then_some(Status::Pending),
    }
}

pub async fn list_endpoints(call: &Call) -> CallResult {
    let access = call.access::<ViewSettings>().await?;
    let cursor = Cursor::of(call, Order::Descending)?;
    call.caller.require_view(Scope::Read)?;
    let published = messages::find_in(&access, &call.path("msg"), WantedVersion::Published).await?;
    let org = access.org().key;
    let reading = cursor.clone();
    let is_read_only = access.caller.is_read_only;
    let item = move |db: &mut Db, hook: &Hook| {
        let event = db.known_conversions().event(published.clone(), &hook.versions_to_match());
        let delivery = db.deliveries_of(hook.key, &[event.id])?.remove(&event.id);
        let Some(status) = status_at(hook, &event, delivery) else { return Ok(None) };
        let mut subject = EndpointOut::of(hook, is_read_only);
        subject.metadata = None;
        Ok(Some(WithStatus { subject, status, next_attempt: delivery.and_then(|delivery| delivery.next_attempt_on) }))
    };
    cursor.reply(access.store.read(move |db| endpoints::page(db, org, &reading, item)).await?)
}
