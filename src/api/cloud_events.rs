//! Publishing CloudEvents, in each mode of their HTTP binding.

use actix_web::{HttpMessage, HttpRequest};
use percent_encoding::percent_decode;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use utoipa::ToSchema;

use super::{
    ApiResult, State,
    answer::json,
    batch,
    body::{Body, SizeLimit},
    events::{BatchAnswer, note_unreadable_batch, traceparent, within_batch},
};
use crate::{
    log::Subject,
    model::{
        error::{Code, Error, Result, quoted},
        event::{
            attributes::Attributes,
            cloud_event::{self, CloudEvent, Parts},
        },
    },
    ops::{
        auth::access::{Access, Publish},
        events::{
            publish::{NewEvent, Published, publish},
            rejections,
        },
    },
};

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Structured,
    Binary,
    Batched,
}

/// For a batch, the results of its events.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum CloudEventsAnswer {
    One(Published),
    Many(BatchAnswer),
}

impl Mode {
    fn of(request: &HttpRequest) -> Result<Self> {
        match request.content_type().to_ascii_lowercase().as_str() {
            "application/cloudevents+json" => Ok(Self::Structured),
            "application/cloudevents-batch+json" => Ok(Self::Batched),
            other if other.starts_with("application/cloudevents") => Err(Code::InvalidEncoding
                .with_message(format!("{} is not supported; send application/cloudevents+json", quoted(other)))),
            _ if request.headers().keys().any(|name| name.as_str().starts_with("ce-")) => Ok(Self::Binary),
            _ => Ok(Self::Structured),
        }
    }
}

fn attribute(request: &HttpRequest, name: &str) -> Result<Option<String>> {
    let Some(value) = request.headers().get(format!("ce-{name}")) else { return Ok(None) };
    let unquoted = value.as_bytes().strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
    let mut is_escaped = false;
    let keeps = |byte: &u8| {
        is_escaped = *byte == b'\\' && !is_escaped;
        !is_escaped
    };
    let bytes: Vec<u8> =
        unquoted.map_or_else(|| value.as_bytes().into(), |text| text.iter().copied().filter(keeps).collect());
    let text = percent_decode(&bytes).decode_utf8();
    text.map(|text| Some(text.into())).map_err(|_| Error::invalid(name, format!("the header ce-{name} is not UTF-8")))
}

fn binary(request: &HttpRequest, body: &str) -> Result<Parts> {
    let required = |name| {
        let missing = || Code::MissingField.with_message(format!("the header ce-{name} is required; add it")).at(name);
        attribute(request, name)?.ok_or_else(missing)
    };
    let event = CloudEvent {
        specversion: required("specversion")?,
        id: required("id")?,
        source: required("source")?,
        type_name: required("type")?,
        subject: attribute(request, "subject")?,
        apiversion: attribute(request, "apiversion")?,
        data: Some(cloud_event::data_from(body)?),
        data_base64: None,
    };
    let mut names: Vec<_> = request.headers().keys().filter_map(|name| name.as_str().strip_prefix("ce-")).collect();
    names.sort_unstable();
    let mut attributes = Attributes::default();
    for name in names {
        attributes.add_if_kept(name.into(), &to_raw_value(&attribute(request, name)?).map_err(Error::internal)?)?;
    }
    event.into_parts(attributes)
}

fn batched(app: &State, text: &str) -> Result<Vec<Parts>> {
    if !text.trim_start().starts_with('[') {
        return Err(Code::InvalidValue.with_message("a batch is a JSON array of CloudEvents"));
    }
    let events = batch::elements(text, app.options.limits.batch_events)?;
    let parts = |(index, event): (usize, &RawValue)| {
        cloud_event::parse(event.get()).map_err(|error| within_batch(index, error))
    };
    events.into_iter().enumerate().map(parts).collect()
}

fn read(app: &State, mode: Mode, request: &HttpRequest, text: &str) -> Result<Vec<Parts>> {
    match mode {
        Mode::Structured if text.trim_start().starts_with('[') => {
            Err(Code::InvalidValue.with_message("send a batch as application/cloudevents-batch+json"))
        }
        Mode::Structured => Ok(vec![cloud_event::parse(text)?]),
        Mode::Binary => Ok(vec![binary(request, text)?]),
        Mode::Batched => batched(app, text),
    }
}

async fn note_unreadable(
    app: &State,
    access: &Access<Publish>,
    mode: Mode,
    request: &HttpRequest,
    text: &str,
    error: &Error,
) {
    let subject = |json| Subject { org: Some(access.org().id.as_str().into()), ..Subject::of_json(json, "subject") };
    match (mode, batch::elements(text, app.options.limits.batch_events)) {
        (Mode::Batched, Ok(events)) => {
            note_unreadable_batch(app, &access.caller, events.iter().map(|event| subject(event.get())), error).await;
        }
        (Mode::Binary, _) => {
            let [type_name, entity] = ["type", "subject"].map(|name| attribute(request, name).ok().flatten());
            let attributes = serde_json::json!({"type": type_name, "subject": entity}).to_string();
            rejections::note_unreadable(app, access, &Subject::of_json(&attributes, "subject"), error);
        }
        _ => rejections::note_unreadable(app, access, &subject(text), error),
    }
}

fn new_event<'a>(org: &'a str, parts: &'a Parts) -> NewEvent<'a> {
    NewEvent {
        org: Some(org.into()),
        type_name: parts.type_name.as_str().into(),
        data: &parts.data,
        source: Some(parts.source.clone()),
        api_version: parts.api_version.clone(),
        entity_id: parts.entity_id.as_deref(),
        idempotency_key: Some(parts.idempotency_key.clone()),
        cloud_event: parts.attributes.as_deref(),
        options: Default::default(),
    }
}

/// Publish CloudEvents
///
/// Needs the `publish` scope. Takes the structured mode, a batch (all or nothing), or the binary mode with its `ce-` headers.
#[utoipa::path(post, path = "/v1/org/{org}/cloudEvents", tag = "Events",
    request_body(content((CloudEvent = "application/cloudevents+json"), (Vec<CloudEvent> = "application/cloudevents-batch+json"))),
    responses((status = 200, body = CloudEventsAnswer)))]
pub async fn publish_cloud_events(app: State, access: Access<Publish>, request: HttpRequest, body: Body) -> ApiResult {
    let note = |error: &Error| rejections::note_unreadable(&app, &access, &Subject::default(), error);
    let mode = Mode::of(&request).inspect_err(note)?;
    let limit = if mode == Mode::Batched { SizeLimit::of_batch } else { SizeLimit::of_event };
    let received = body.receive(limit(&app.options.limits)).await.inspect_err(note)?;
    let text = received.text().inspect_err(note)?;
    let parts = match read(&app, mode, &request, &text) {
        Ok(parts) => parts,
        Err(error) => {
            note_unreadable(&app, &access, mode, &request, &text, &error).await;
            return Err(error);
        }
    };
    let events: Vec<_> = parts.iter().map(|parts| new_event(&access.org().id, parts)).collect();
    let place = |index, error| {
        let error = cloud_event::translated(error);
        if mode == Mode::Batched { within_batch(index, error) } else { error }
    };
    let mut results = publish(&app, &access.caller, &events, traceparent(&request), place).await?;
    json(match results.pop_if(|_| mode != Mode::Batched) {
        Some(only) => CloudEventsAnswer::One(only),
        None => CloudEventsAnswer::Many(BatchAnswer { results }),
    })
}
