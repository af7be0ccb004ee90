//! Sending to one endpoint on request.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{
    json,
    value::{RawValue, to_raw_value},
};

use super::find;
use crate::{
    clock::now,
    model::{
        error::{Error, Result, quoted},
        event::{data, event_type::EventType},
        portal::rights::Capability,
        time::Timestamp,
    },
    ops::{
        deliveries::{self, SendEvent},
        hooks::{
            ping::{PingOptions, ping},
            replay::{Replay, replay},
        },
    },
    svix::{
        applications::new_ksuid,
        call::Call,
        event_types::examples,
        messages::{self, MessageOut},
        reply::{CallResult, Reply},
    },
};

const MAX_RECOVERY_SPAN: Duration = Duration::from_hours(14 * 24);
/// Svix has an example of this type without its being registered.
const PING_TYPE: &str = "svix.ping";

#[derive(Deserialize)]
struct RecoverIn {
    since: Timestamp,
    until: Option<Timestamp>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ExampleIn {
    event_type: String,
    example_index: Option<usize>,
    payload: Option<Box<RawValue>>,
}

pub async fn resend(call: &Call) -> CallResult {
    let access = call.access_with(Capability::CreateAttempts).await?;
    let hook = find(call, &access).await?;
    let event = messages::find(&access, &call.path("msg")).await?;
    deliveries::send(&call.app.catalog, &access, hook.id, SendEvent { event_id: Some(event.id) }).await?;
    Reply::with_status(202, json!({}))
}

pub async fn recover(call: &Call) -> CallResult {
    let access = call.access_with(Capability::CreateAttempts).await?;
    let hook = find(call, &access).await?;
    let RecoverIn { since, until } = call.json().await?;
    if until.unwrap_or_else(now).since(since) > MAX_RECOVERY_SPAN {
        return Err(Error::invalid(
            "since",
            "one recovery covers 14 days at most; give a later `since`, or an `until`",
        ));
    }
    replay(&call.app.catalog, &access, hook.id, Replay::of_failed(since, until)).await?;
    let (id, time) = new_ksuid();
    let task = json!({"id": format!("qtask_{id}"), "status": "running", "task": "endpoint.recover", "updatedAt": time});
    Reply::with_status(202, task)
}

fn example(event_type: &EventType, index: Option<usize>) -> Result<Box<RawValue>> {
    let schemas = event_type.svix.as_ref().and_then(|svix| svix.schemas.as_ref());
    let chosen = match index.filter(|index| *index > 0) {
        None => event_type.example.clone(),
        Some(index) => {
            let missing = || Error::invalid("exampleIndex", "the type's schema has no example with this index");
            let example = schemas.and_then(|schemas| examples(schemas).get(index)).ok_or_else(missing)?;
            Some(to_raw_value(example).map_err(Error::internal)?)
        }
    };
    chosen.map_or_else(|| to_raw_value(&json!({})).map_err(Error::internal), Ok)
}

/// The example is not stored, because every endpoint would then get it.
pub async fn send_example(call: &Call) -> CallResult {
    let access = call.access_with(Capability::CreateAttempts).await?;
    let hook = find(call, &access).await?;
    let given = call.json::<ExampleIn>().await?;
    let types = call.app.catalog.types().await?;
    let unknown = || Error::invalid("eventType", format!("{} is not a registered type", quoted(&given.event_type)));
    let known = types.get(&given.event_type).map(|known| &known.definition).filter(|known| call.caller.sees(known));
    // A ping converts the type's own example to the endpoint's version.
    let is_converted = known.is_some_and(|known| !known.versions.is_empty() && known.example_data().is_some())
        && given.payload.is_none()
        && given.example_index.unwrap_or(0) == 0;
    let payload = match (given.payload, known) {
        (_, None) if given.event_type != PING_TYPE => return Err(unknown()),
        (Some(payload), _) => payload,
        (None, Some(event_type)) => example(event_type, given.example_index)?,
        (None, None) => to_raw_value(&json!({"success": true})).map_err(Error::internal)?,
    };
    let data = Some(data::compact(&payload, call.app.options.limits.data)?).filter(|_| !is_converted);
    let options = PingOptions { type_name: Some(given.event_type), data, ..PingOptions::default() };
    Reply::ok(MessageOut::of(&ping(&call.app, &access, hook.id, options).await?.event, true)?)
}
