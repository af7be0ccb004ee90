//! Publishing and pulling events.

use actix_web::{HttpMessage, HttpRequest, HttpResponse, http::header::ContentType};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    ApiResult, State,
    answer::{json, many},
    batch,
    body::{Body, SizeLimit},
    query::{EventFilters, PageOptions, VersionQuery, params},
};
use crate::{
    budget::OpenRequest,
    log::Subject,
    model::{
        error::{Code, Error, Result},
        event::{Event, rejection::Rejection},
        org::key::Scope,
        parse::input,
    },
    ops::{
        auth::access::{Access, Caller, Erase, Publish, Read, ViewRejections},
        events::{
            erase::{Erased, Erasure, erase},
            explain::{HookOutcome, explain},
            publish::{NewEvent, Published, publish},
            pull::{self, PullQuery, Pulled},
            rejections,
        },
        paging::Paging,
    },
};

const KEY_HEADER: &str = "Idempotency-Key";

#[derive(Serialize, ToSchema)]
pub struct RejectionList {
    rejections: Vec<Rejection>,
}

many!(HookOutcomeList { hooks: HookOutcome });

#[derive(Serialize, ToSchema)]
pub struct BatchAnswer {
    pub results: Vec<Published>,
}

/// Stored events are written out as they are, and `batch` reads a batch, so these types exist only for the OpenAPI document.
#[expect(dead_code)]
pub mod described {
    use utoipa::ToSchema;

    use crate::{
        model::{error::Warning, time::Timestamp},
        ops::events::publish::NewEvent,
    };

    #[derive(ToSchema, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    pub struct Batch<'a> {
        #[serde(borrow)]
        #[schema(value_type = Vec<NewEvent>)]
        events: Vec<NewEvent<'a>>,
    }

    /// Replaced by `schema/event.json`.
    #[derive(ToSchema)]
    pub struct Event {}

    #[derive(ToSchema)]
    pub struct EventAnswer {
        event: Event,
        /// Set if the event could not be converted to the reader's version.
        #[schema(required = false)]
        warnings: Vec<Warning>,
    }

    #[derive(ToSchema)]
    #[schema(rename_all = "camelCase")]
    pub struct EventPage {
        events: Vec<Event>,
        /// The last id examined. Pass it back as `after`.
        next: i64,
        has_more: bool,
        /// Events that followed `after` have expired.
        missed: bool,
        /// One for each event that could not be converted to the reader's version.
        #[schema(required = false)]
        warnings: Vec<Warning>,
    }

    #[derive(ToSchema)]
    #[schema(rename_all = "camelCase")]
    pub struct Lease {
        /// Oldest first. After `renew` or `release`, those whose lease was still running.
        events: Vec<Event>,
        leased_until: Timestamp,
        /// Another lease may get events at once, even if this one has none. Never set by `renew` or `release`.
        has_more: bool,
        /// How many of the hook's events have expired undelivered so far.
        expired_count: i64,
        /// That count has grown since any worker's last lease. Never set by `renew` or `release`.
        missed: bool,
        /// One for each event that could not be converted to the reader's version.
        #[schema(required = false)]
        warnings: Vec<Warning>,
    }
}

fn raw_json(body: Vec<u8>) -> ApiResult {
    Ok(HttpResponse::Ok().content_type(ContentType::json()).body(body))
}

/// The member `warnings` with a comma before it, if there are any.
fn warnings_member(events: &[Event]) -> String {
    let warnings: Vec<_> = events.iter().filter_map(Event::conversion_warning).collect();
    if warnings.is_empty() { String::new() } else { format!(r#","warnings":{}"#, serde_json::json!(warnings)) }
}

/// An object with `events`, and then these other members.
pub fn events_answer(events: Vec<Event>, other_members: &str) -> ApiResult {
    let warnings = warnings_member(&events);
    let mut body = Vec::with_capacity(128 + events.iter().map(|event| event.body.len() + 1).sum::<usize>());
    body.extend_from_slice(br#"{"events":["#);
    for (index, event) in events.into_iter().enumerate() {
        body.extend_from_slice(if index == 0 { b"" } else { b"," });
        body.extend_from_slice(&event.body);
    }
    body.extend(format!("],{other_members}{warnings}}}").bytes());
    raw_json(body)
}

pub fn page_answer(Pulled { page, missed, .. }: Pulled) -> ApiResult {
    events_answer(page.events, &format!(r#""next":{},"hasMore":{},"missed":{missed}"#, page.next, page.has_more))
}

pub fn key_header(request: &HttpRequest) -> Result<Option<&str>> {
    let mut values = request.headers().get_all(KEY_HEADER);
    let first = values.next();
    if values.any(|other| Some(other) != first) {
        return Err(Error::invalid(KEY_HEADER, "the header is given twice with different keys; send one"));
    }
    let text = first.map(|value| str::from_utf8(value.as_bytes())).transpose();
    text.map_err(|_| Error::invalid(KEY_HEADER, "the key must be UTF-8"))
}

/// Publish an event
///
/// Needs the `publish` scope. Answers once the event is on disk.
#[utoipa::path(post, path = "/v1/org/{org}/events", tag = "Events", request_body = NewEvent,
    params(("Idempotency-Key" = Option<String>, Header, nullable = false, description = "In place of `idempotencyKey`.")),
    responses((status = 200, body = Published)))]
pub async fn publish_event(app: State, access: Access<Publish>, request: HttpRequest, body: Body) -> ApiResult {
    let note = |body: &str, error: &Error| {
        rejections::note_unreadable(&app, &access, &Subject::of_json(body, "entityId"), error)
    };
    let received = body.receive(SizeLimit::of_event(&app.options.limits)).await.inspect_err(|error| note("", error))?;
    let text = received.text().inspect_err(|error| note("", error))?;
    let event = read_event(&text, &access.org().id, &request).inspect_err(|error| note(&text, error))?;
    json(publish(&app, &access.caller, &[event], traceparent(&request), |_, error| error).await?.pop())
}

fn read_event<'a>(text: &'a str, org: &'a str, request: &HttpRequest) -> Result<NewEvent<'a>> {
    let mut event: NewEvent<'_> = input::parse(text)?;
    if event.org.replace(org.into()).is_some() {
        return Err(Code::UnknownField.with_message("unknown field `org`: here the path names the org").at("org"));
    }
    if let Some(key) = key_header(request)?
        && event.idempotency_key.get_or_insert_with(|| key.to_owned()) != key
    {
        return Err(Error::invalid(
            "idempotencyKey",
            "the Idempotency-Key header differs from `idempotencyKey`; send one",
        ));
    }
    Ok(event)
}

/// Publish a batch
///
/// Needs the `publish` scope. All or nothing; an error names its place, such as `events[17].type`.
#[utoipa::path(post, path = "/v1/events", tag = "Events", request_body = described::Batch, responses((status = 200, body = BatchAnswer)))]
pub async fn publish_batch(app: State, caller: Caller, request: HttpRequest, body: Body) -> ApiResult {
    caller.require(Scope::Publish)?;
    let received = body.receive(SizeLimit::of_batch(&app.options.limits)).await?;
    if request.headers().contains_key(KEY_HEADER) {
        return Err(Error::invalid(
            KEY_HEADER,
            "a batch takes no Idempotency-Key header; give each event an `idempotencyKey`",
        ));
    }
    let text = received.text()?;
    let events = match batch::events(&text, app.options.limits.batch_events) {
        Ok(events) => events,
        Err(error) => {
            let events = batch::unread_events(&text, app.options.limits.batch_events);
            let subjects = events.iter().map(|event| Subject::of_json(event.get(), "entityId"));
            note_unreadable_batch(&app, &caller, subjects, &error).await;
            return Err(error);
        }
    };
    json(BatchAnswer { results: publish(&app, &caller, &events, traceparent(&request), within_batch).await? })
}

/// Counts the events of a batch that could not be read.
pub async fn note_unreadable_batch(
    app: &State,
    caller: &Caller,
    events: impl Iterator<Item = Subject<'_>>,
    error: &Error,
) {
    let culprit =
        error.param.as_deref().and_then(|param| param.strip_prefix("events[")?.split_once(']')?.0.parse().ok());
    Box::pin(rejections::note_refused(app, caller, events.collect(), culprit, error)).await;
}

pub fn within_batch(index: usize, error: Error) -> Error {
    error.within(&format!("events[{index}]"))
}

pub fn traceparent(request: &HttpRequest) -> Option<&str> {
    request.headers().get("traceparent")?.to_str().ok()
}

/// Erase events
///
/// Needs the `erase` scope. They go at once, with their deliveries and attempts, and are not reported as missed.
#[utoipa::path(post, path = "/v1/org/{org}/events/erase", tag = "Events", request_body = Erasure,
    responses((status = 200, body = Erased)))]
pub async fn erase_events(app: State, access: Access<Erase>, body: Body) -> ApiResult {
    json(erase(&app, &access, body.json().await?).await?)
}

pub fn page_query(request: &HttpRequest) -> Result<PullQuery> {
    let query = params::<EventFilters>(request)?.with(params(request)?);
    if query.waits() {
        // A long-poll counts as a reader instead.
        request.extensions_mut().remove::<OpenRequest>();
    }
    Ok(query)
}

/// Pull a page of events
///
/// Needs the `read` scope. Oldest first; only `hasMore` says whether more follow.
#[utoipa::path(get, path = "/v1/org/{org}/events", tag = "Events", params(EventFilters, PageOptions),
    responses((status = 200, body = described::EventPage)))]
pub async fn list_events(app: State, access: Access<Read>, request: HttpRequest) -> ApiResult {
    page_answer(pull::page(&app, access, None, page_query(&request)?).await?)
}

/// Get an event
///
/// Needs the `read` scope. A parent finds its sub-orgs' events too.
#[utoipa::path(get, path = "/v1/org/{org}/events/{id}", tag = "Events", params(VersionQuery),
    responses((status = 200, body = described::EventAnswer)))]
pub async fn get_event(access: Access<Read>, id: super::Id, request: HttpRequest) -> ApiResult {
    let event = pull::event(&access, &id.0, params::<VersionQuery>(&request)?.api_version).await?;
    let warnings = warnings_member(std::slice::from_ref(&event));
    raw_json([br#"{"event":"#, &event.body[..], warnings.as_bytes(), b"}"].concat())
}

/// Explain what became of an event
///
/// Needs the `read` scope. Lists every hook that the event could reach and the caller can see, each with the status of its
/// delivery, or the reason why there is none.
#[utoipa::path(get, path = "/v1/org/{org}/events/{id}/hooks", tag = "Events", params(Paging),
    responses((status = 200, body = HookOutcomeList)))]
pub async fn explain_event(access: Access<Read>, id: super::Id, request: HttpRequest) -> ApiResult {
    let (_, outcomes) = explain(&access, &id.0, params(&request)?).await?;
    HookOutcomeList::of(outcomes)
}

/// List the publishes that were skipped or refused
///
/// Needs the `publish` scope. One row for each type and reason, the most recent first, and 100 at most. They follow a
/// publish within seconds, and are kept as long as events.
#[utoipa::path(get, path = "/v1/org/{org}/rejections", tag = "Events", responses((status = 200, body = RejectionList)))]
pub async fn list_rejections(access: Access<ViewRejections>) -> ApiResult {
    json(RejectionList { rejections: rejections::list(&access).await? })
}
