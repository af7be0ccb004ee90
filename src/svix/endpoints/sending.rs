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
        reply::{Answer, Reply},
    },
};

const MAX_RECOVERY_SPAN: Duration = Duration::from_hours(14 * 24);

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

pub async fn resend(call: &Call) -> Answer {
    let access = call.access_to_change().await?;
    let (hook, event) = (find(call, &access).await?, messages::find(&access, &call.path("msg")).await?);
    deliveries::send(&call.app, &access, hook.id, SendEvent { event_id: Some(event.id) }).await?;
    Reply::with_status(202, json!({}))
}

pub async fn recover(call: &Call) -> Answer {
    let access = call.access_to_change().await?;
    let (hook, RecoverIn { since, until }) = (find(call, &access).await?, call.json().await?);
    if until.unwrap_or_else(now).since(since) > MAX_RECOVERY_SPAN {
        return Err(Error::invalid(
            "since",
            "one recovery covers 14 days at most; give a later `since`, or an `until`",
        ));
    }
    replay(&call.app, &access, hook.id, Replay::of_failed(since, until)).await?;
    let (id, time) = new_ksuid();
    let task = json!({"id": format!("qtask_{id}"), "status": "running", "task": "endpoint.recover", "updatedAt": time});
    Reply::with_status(202, task)
}

fn example(event_type: &EventType, index: Option<usize>) -> Result<Box<RawValue>> {
    let schemas = event_type.svix.as_ref().and_then(|svix| svix.schemas.as_ref());
    let chosen = match index.filter(|index| *index > 0) {
        None => event_type.example.as_ref(),
        Some(index) => {
            let missing = || Error::invalid("exampleIndex", "the type's schema has no example with this index");
            Some(schemas.and_then(|schemas| examples(schemas).get(index)).ok_or_else(missing)?)
        }
    };
    to_raw_value(chosen.unwrap_or(&json!({}))).map_err(Error::internal)
}

/// The example is not stored, because every endpoint would then get it.
pub async fn send_example(call: &Call) -> Answer {
    let access = call.access_to_change().await?;
    let (hook, given) = (find(call, &access).await?, call.json::<ExampleIn>().await?);
    let types = call.app.catalog.types().await?;
    let unknown = || Error::invalid("eventType", format!("{} is not a registered type", quoted(&given.event_type)));
    let event_type = &types.get(&given.event_type).ok_or_else(unknown)?.definition;
    let payload = given.payload.map_or_else(|| example(event_type, given.example_index), Ok)?;
    let data = Some(data::compact(&payload, call.app.limits.data)?);
    let options = PingOptions { type_name: Some(given.event_type), data, ..PingOptions::default() };
    Reply::ok(MessageOut::of(&ping(&call.app, &access, hook.id, options).await?.event, true)?)
}
