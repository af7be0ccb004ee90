//! Sending a message.

use std::{borrow::Cow, collections::BTreeMap, time::Duration};

use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use super::{MessageOut, NO_CONTENT, wants_content};
use crate::{
    api::{body::SizeLimit, events::traceparent},
    log::Subject,
    model::{
        error::{Code, Error, Result},
        org::key::Scope,
        parse::{
            input::{self, Object, check_range},
            members,
        },
        svix::ids::MessageId,
        time::Timestamp,
    },
    ops::{
        auth::access::{Access, Publish},
        events::{
            publish::{EventOptions, NewEvent, PublishResult, Published, publish},
            pull, rejections,
        },
    },
    svix::{
        applications::{ApplicationIn, create_on_the_way},
        call::Call,
        idempotency,
        names::{self, Label, Name},
        reply::{CallResult, Reply},
    },
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct MessageIn<'a> {
    #[serde(borrow)]
    event_type: Cow<'a, str>,
    event_id: Option<Name>,
    #[serde(borrow)]
    payload: Option<&'a RawValue>,
    channels: Option<Vec<Label>>,
    tags: Option<Vec<Label>>,
    /// In days.
    payload_retention_period: Option<u32>,
    payload_retention_hours: Option<u32>,
    application: Option<Object<ApplicationIn>>,
    #[serde(borrow)]
    transformations_params: Option<Object<TransformationsParams<'a>>>,
    deliver_at: Option<Timestamp>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TransformationsParams<'a> {
    #[serde(borrow)]
    raw_payload: Option<Cow<'a, str>>,
    headers: Option<BTreeMap<String, String>>,
}

impl MessageIn<'_> {
    /// Some SDKs send the default number of days beside the hours.
    fn retention(&self) -> Result<Option<Duration>> {
        let at_least_one =
            |name, given: Option<u32>| given.map(|count| check_range(name, count, 1..=u32::MAX)).transpose();
        let days = at_least_one("payloadRetentionPeriod", self.payload_retention_period)?;
        let hours = at_least_one("payloadRetentionHours", self.payload_retention_hours)?;
        let in_hours = days.map(|days| u64::from(days) * 24).into_iter().chain(hours.map(u64::from));
        Ok(in_hours.min().map(Duration::from_hours))
    }

    fn payload(&self) -> Result<&RawValue> {
        let Some(Object(params)) = &self.transformations_params else {
            return self.payload.ok_or_else(|| Error::missing("payload"));
        };
        let is_default = |(name, value): (&String, &String)| {
            name.eq_ignore_ascii_case("content-type") && value.starts_with("application/json")
        };
        if !params.headers.iter().flatten().all(is_default) {
            let message = "a message cannot set headers, and is sent as JSON; set headers on the endpoint";
            return Err(Error::invalid("transformationsParams.headers", message));
        }
        let Some(raw) = &params.raw_payload else { return self.payload.ok_or_else(|| Error::missing("payload")) };
        let object = serde_json::from_str::<&RawValue>(raw).ok().filter(|json| json.get().starts_with('{'));
        object.ok_or_else(|| Error::invalid("transformationsParams.rawPayload", "`rawPayload` must be a JSON object"))
    }
}

/// Only a payload may be large. The lists beside it take many times their size when they are parsed.
fn check_size_of_lists(text: &str, max_bytes: usize) -> Result<()> {
    if text.len() <= max_bytes {
        return Ok(());
    }
    let check = |name: &str, json: &RawValue| {
        if json.get().len() <= max_bytes {
            return Ok(());
        }
        let message = format!("`{name}` is over the limit of {max_bytes} bytes (--max-body-size)");
        Err(Code::LimitExceeded.with_message(message).at(name))
    };
    let checked = members::try_for_each(text, |name, json| match name.as_str() {
        "channels" | "tags" | "application" | "deliverAt" => check(&name, json),
        "transformationsParams" if json.get().starts_with('{') => {
            members::try_for_each(json.get(), |name, json| if name == "headers" { check(&name, json) } else { Ok(()) })
        }
        _ => Ok(()),
    });
    // Parsing explains any other fault better.
    checked.or_else(|error| if error.code == Code::LimitExceeded { Err(error) } else { Ok(()) })
}

fn read(text: &str, max_list_bytes: usize) -> Result<MessageIn<'_>> {
    check_size_of_lists(text, max_list_bytes)?;
    let message: MessageIn<'_> = input::parse(text)?;
    if message.deliver_at.is_some() {
        return Err(Error::invalid("deliverAt", "hooklog sends a message at once; create it when it is due"));
    }
    Ok(message)
}

pub async fn create(call: &Call) -> CallResult {
    let address = call.path("app");
    let account = call.cached_account(&address).await?;
    // Only one who manages orgs can name an application that does not exist yet, because the body may create it.
    let access = match account.is_none() && call.caller.has(Scope::Orgs) {
        true => None,
        false => Some(call.access_to::<Publish>(account).await?),
    };
    call.caller.require(Scope::Publish)?;
    let note = |body: &str, error: &Error| {
        let subject = Subject::of_members(body, "eventType", "eventId");
        access.iter().for_each(|access| rejections::note_unreadable(&call.app, access, &subject, error));
    };
    let limit = SizeLimit::of_event(&call.app.options.limits);
    let received = call.body()?.receive(limit).await.inspect_err(|error| note("", error))?;
    let text = received.text().inspect_err(|error| note("", error))?;
    let message = read(&text, call.app.options.limits.body_bytes).inspect_err(|error| note(&text, error))?;
    let payload = message.payload().inspect_err(|error| note(&text, error))?;
    if let Some(access) = &access {
        match send(call, access, &message, payload).await {
            // Another node may have deleted the application, and given its uid to a new one.
            Err(error) if error.code == Code::NotFound => {}
            answer => return answer,
        }
    }
    Box::pin(send_after_catching_up(call, &message, payload)).await
}

async fn send_after_catching_up(call: &Call, message: &MessageIn<'_>, payload: &RawValue) -> CallResult {
    let account = match (call.account(&call.path("app")).await?, &message.application) {
        (None, Some(Object(application))) => Some(create_on_the_way(call, application.clone()).await?),
        (account, _) => account,
    };
    send(call, &call.access_to(account).await?, message, payload).await
}

async fn send(call: &Call, access: &Access<Publish>, message: &MessageIn<'_>, payload: &RawValue) -> CallResult {
    let org_id = &access.org().id;
    let with_content = wants_content(call)?;
    let channels = message.channels.clone().map(|given| names::labels("channels", given)).transpose()?;
    let tags =
        message.tags.clone().filter(|given| !given.is_empty()).map(|given| names::labels("tags", given)).transpose()?;
    let entity_id = message.event_id.as_ref().map(to_raw_value).transpose().map_err(Error::internal)?;
    let event = NewEvent {
        org: Some(org_id.into()),
        type_name: message.event_type.as_ref().into(),
        data: payload,
        source: None,
        api_version: None,
        entity_id: entity_id.as_deref(),
        idempotency_key: idempotency::key_of_message(call)?,
        cloud_event: None,
        options: EventOptions {
            needs_no_opt_in: true,
            has_unique_entity: true,
            key_life: Some(idempotency::KEY_LIFE),
            channels: channels.clone().unwrap_or_default(),
            tags: tags.clone().unwrap_or_default(),
            retention: message.retention()?,
        },
    };
    let published = publish(&call.app, &call.caller, &[event], traceparent(&call.request), |_, error| error).await?;
    let [Published { result, id: Some(id), created_on: Some(timestamp), .. }] = published[..] else {
        return Err(Code::HookNotActive.with_message("the application is dormant, so the message was not stored"));
    };
    let is_new = matches!(result, PublishResult::Stored);
    if !is_new {
        match Box::pin(pull::unredacted_event(access, id)).await {
            // A key that may only publish must not read another publisher's payload by guessing its key.
            Ok(first) => {
                return Reply::with_status(202, MessageOut::of(&first, with_content && call.caller.has(Scope::Read))?);
            }
            // Of an expunged message, only the id and the time are left.
            Err(error) if error.code == Code::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    let no_content = serde_json::from_str(NO_CONTENT).map_err(Error::internal)?;
    let sent = MessageOut {
        id: MessageId::new(org_id, id, timestamp),
        event_id: message.event_id.clone().map(|Name(id)| id),
        event_type: message.event_type.to_string(),
        channels,
        tags,
        timestamp,
        payload: if with_content && is_new { payload } else { no_content },
    };
    Reply::with_status(202, sent)
}
