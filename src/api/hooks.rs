//! Hooks and their actions.

use actix_web::{HttpMessage, HttpRequest};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    ApiResult, Id, State,
    answer::{Done, deleted, done, json, many, one},
    body::Body,
    events::{described, events_answer, page_answer, page_query},
    path_part,
    query::{EventFilters, PageOptions, VersionQuery, params},
};
use crate::{
    budget::OpenRequest,
    model::error::{Error, Warning},
    ops::{
        auth::{
            access::{Access, Caller, Manage, Read, ViewSettings},
            staff::{Oversee, Staff},
        },
        deliveries::{self, SendEvent, Sent},
        events::pull,
        hooks::{
            self, EventDestination, HookView, OrgHookView,
            acknowledge::{self, Acknowledgement},
            change::HookChange,
            hook_id,
            lease::{LeaseRequest, Leased},
            ping::{Invalid, Ping, PingOptions, ping},
            preview::{self, Preview, PreviewOptions},
            replay::{self, Replay, Replayed},
            secrets::{self, HookSecret, Rotation},
        },
        paging::Paging,
    },
    store::{HookFilter, Store},
};

one!(HookAnswer { event_hook: HookView });
many!(HookList { event_hooks: HookView });
many!(OrgHookList { event_hooks: OrgHookView });
many!(DestinationList { event_destinations: EventDestination });

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct SecretAnswer {
    /// With ed25519 signing this is the private key, which the receiver must not get.
    secret: String,
    /// Only set with ed25519 signing. The receiver verifies with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    public_key: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    warnings: Vec<Warning>,
}

impl SecretAnswer {
    fn of((HookSecret { secret, public_key }, warnings): (HookSecret, Vec<Warning>)) -> ApiResult {
        json(Self { secret, public_key, warnings })
    }
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct CountQuery {
    /// Adds `health.undelivered` to each hook.
    #[serde(default, rename = "countUndelivered", deserialize_with = "crate::model::parse::query::flag")]
    counts_undelivered: Option<bool>,
}

async fn count_if_asked(request: &HttpRequest, store: &Store, views: Vec<&mut HookView>) -> Result<(), Error> {
    let is_asked = params::<CountQuery>(request)?.counts_undelivered == Some(true);
    if is_asked { hooks::count_undelivered(store, views).await } else { Ok(()) }
}

/// List hooks
#[utoipa::path(get, path = "/v1/org/{org}/eventHooks", tag = "Hooks (manage)", params(CountQuery, Paging),
    responses((status = 200, body = HookList)))]
pub async fn list_hooks(app: State, access: Access<ViewSettings>, request: HttpRequest) -> ApiResult {
    let mut listed = hooks::list(&app.node, &access, params(&request)?).await?;
    count_if_asked(&request, &access.store, listed.items.iter_mut().collect()).await?;
    HookList::of(listed)
}

/// List the hooks of all orgs
#[utoipa::path(get, path = "/v1/eventHooks", tag = "Orgs (admin)", params(HookFilter, CountQuery, Paging),
    responses((status = 200, body = OrgHookList)))]
pub async fn list_all_hooks(app: State, staff: Staff<Oversee>, request: HttpRequest) -> ApiResult {
    let mut listed = hooks::list_all(&app.node, &staff, params(&request)?, params(&request)?).await?;
    count_if_asked(&request, &app.node.store, listed.items.iter_mut().map(|item| &mut item.hook).collect()).await?;
    OrgHookList::of(listed)
}

/// Create a hook
///
/// The answer holds its `secret`. The receiver needs that, or with ed25519 signing only the `publicKey`.
#[utoipa::path(post, path = "/v1/org/{org}/eventHooks", tag = "Hooks (manage)", request_body = HookChange,
    responses((status = 200, body = HookAnswer)))]
pub async fn create_hook(app: State, access: Access<Manage>, body: Body) -> ApiResult {
    HookAnswer::of(hooks::create(&app, &access, body.json().await?).await?)
}

/// Get a hook
#[utoipa::path(get, path = "/v1/org/{org}/eventHooks/{id}", tag = "Hooks (manage)", params(CountQuery),
    responses((status = 200, body = HookAnswer)))]
pub async fn get_hook(app: State, access: Access<ViewSettings>, id: Id, request: HttpRequest) -> ApiResult {
    let mut hook = hooks::get(&app.node, &access, hook_id(&id.0)?).await?;
    count_if_asked(&request, &access.store, vec![&mut hook]).await?;
    HookAnswer::of((hook, Vec::new()))
}

/// Change a hook
///
/// The change applies from the next attempt on. Enabling a failed or disabled hook makes it catch up.
#[utoipa::path(post, path = "/v1/org/{org}/eventHooks/{id}", tag = "Hooks (manage)", request_body = HookChange,
    responses((status = 200, body = HookAnswer)))]
pub async fn update_hook(app: State, access: Access<Manage>, id: Id, body: Body) -> ApiResult {
    HookAnswer::of(hooks::update(&app, &access, hook_id(&id.0)?, body.json().await?).await?)
}

/// Delete a hook with its deliveries
#[utoipa::path(delete, path = "/v1/org/{org}/eventHooks/{id}", tag = "Hooks (manage)", responses((status = 204)))]
pub async fn delete_hook(app: State, access: Access<Manage>, id: Id) -> ApiResult {
    deleted(hooks::delete(&app, &access, hook_id(&id.0)?).await?)
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct PingQuery {
    /// The part to corrupt; it may be given in the body instead.
    invalid: Option<Invalid>,
    /// The type whose example to send; it may be given in the body instead.
    #[serde(rename = "type")]
    type_name: Option<String>,
}

/// Send a test ping
///
/// Also available as `{id};test`. Sends a `test` event or a type's example now, outside the log, whatever the hook's status.
#[utoipa::path(post, path = "/v1/org/{org}/eventHooks/{id}/test", tag = "Hooks (manage)", params(PingQuery, VersionQuery),
    request_body = Option<PingOptions>, responses((status = 200, body = Ping)))]
pub async fn test_hook(app: State, access: Access<Manage>, id: Id, request: HttpRequest, body: Body) -> ApiResult {
    let in_query: PingQuery = params(&request)?;
    let in_body = body.json::<PingOptions>().await?;
    let options = PingOptions {
        invalid: given_once("invalid", in_query.invalid, in_body.invalid)?,
        type_name: given_once("type", in_query.type_name, in_body.type_name.clone())?,
        api_version: requested_version(&request, in_body.api_version.clone())?,
        ..in_body
    };
    json(ping(&app, &access, hook_id(&id.0)?, options).await?)
}

fn requested_version(request: &HttpRequest, in_body: Option<String>) -> Result<Option<String>, Error> {
    given_once("apiVersion", params::<VersionQuery>(request)?.api_version, in_body)
}

fn given_once<T: PartialEq>(name: &str, in_query: Option<T>, in_body: Option<T>) -> Result<Option<T>, Error> {
    if in_query.is_some() && in_body.is_some() && in_query != in_body {
        return Err(Error::invalid(name, format!("`{name}` differs between the query and the body; send it once")));
    }
    Ok(in_query.or(in_body))
}

/// Preview a request
///
/// Shows what the hook would send for an event, with its own template and version or others. Sends nothing.
#[utoipa::path(post, path = "/v1/org/{org}/eventHooks/{id}/preview", tag = "Hooks (manage)", params(VersionQuery),
    request_body = PreviewOptions, responses((status = 200, body = Preview)))]
pub async fn preview_hook(app: State, access: Access<Manage>, id: Id, request: HttpRequest, body: Body) -> ApiResult {
    let mut options: PreviewOptions = body.json().await?;
    options.api_version = requested_version(&request, options.api_version.take())?;
    json(preview::of_hook(&app, &access, hook_id(&id.0)?, options).await?)
}

/// Reveal the secret
#[utoipa::path(get, path = "/v1/org/{org}/eventHooks/{id}/secret", tag = "Hooks (manage)",
    responses((status = 200, body = SecretAnswer)))]
pub async fn get_secret(app: State, access: Access<Manage>, id: Id) -> ApiResult {
    SecretAnswer::of((secrets::secret(&app, &access, hook_id(&id.0)?).await?, Vec::new()))
}

/// Rotate the secret
///
/// During the overlap, `standard`, `svix`, `cloudevents`, `stripe` and `certn` carry one signature for each live secret.
#[utoipa::path(post, path = "/v1/org/{org}/eventHooks/{id}/rotateSecret", tag = "Hooks (manage)",
    request_body = Option<Rotation>, responses((status = 200, body = SecretAnswer)))]
pub async fn rotate_secret(app: State, access: Access<Manage>, id: Id, body: Body) -> ApiResult {
    SecretAnswer::of(secrets::rotate_secret(&app, &access, hook_id(&id.0)?, body.json().await?).await?)
}

/// Replay a range
///
/// Sends again in the background, with a fresh retry schedule, and survives a restart. With `dryRun`, it only counts.
#[utoipa::path(post, path = "/v1/org/{org}/eventHooks/{id}/replay", tag = "Hooks (manage)", request_body = Option<Replay>,
    responses((status = 200, body = Replayed)))]
pub async fn replay(app: State, access: Access<Manage>, id: Id, body: Body) -> ApiResult {
    json(replay::replay(&app.catalog, &access, hook_id(&id.0)?, body.json().await?).await?)
}

/// Send one event
///
/// Needs the `read` scope too. Sends the event once, in the background, whatever the hook's types, filter and start.
#[utoipa::path(post, path = "/v1/org/{org}/eventHooks/{id}/send", tag = "Hooks (manage)", request_body = SendEvent,
    responses((status = 200, body = Sent)))]
pub async fn send_event(app: State, access: Access<Manage>, id: Id, body: Body) -> ApiResult {
    json(deliveries::send(&app.catalog, &access, hook_id(&id.0)?, body.json().await?).await?)
}

/// List the distinct destinations in use
#[utoipa::path(get, path = "/v1/org/{org}/eventDestinations", tag = "Hooks (manage)", params(Paging),
    responses((status = 200, body = DestinationList)))]
pub async fn list_destinations(access: Access<ViewSettings>, request: HttpRequest) -> ApiResult {
    DestinationList::of(hooks::destinations(&access, params(&request)?).await?)
}

/// Pull what a hook has not delivered
///
/// Needs the `read` scope. The live events that the hook matches and that were neither delivered nor acknowledged.
#[utoipa::path(get, path = "/v1/org/{org}/eventHooks/{id}/undelivered", tag = "Falling back to pull",
    params(EventFilters, PageOptions), responses((status = 200, body = described::EventPage)))]
pub async fn list_undelivered(app: State, access: Access<Read>, id: Id, request: HttpRequest) -> ApiResult {
    page_answer(pull::page(&app, access, Some(hook_id(&id.0)?), page_query(&request)?).await?)
}

/// Acknowledge events
///
/// They are no longer pushed or listed. Needs the `manage` scope; on a pull hook `read` is enough.
#[utoipa::path(post, path = "/v1/org/{org}/eventHooks/{id}/ack", tag = "Falling back to pull",
    request_body = Acknowledgement, responses((status = 200, body = Done)))]
pub async fn acknowledge(app: State, caller: Caller, request: HttpRequest, id: Id, body: Body) -> ApiResult {
    done(acknowledge::acknowledge(&app, &caller, &path_part(&request, "org"), &id.0, body.json()).await?)
}

/// Lease events
///
/// Takes undelivered events that no other lease gets meanwhile. On a hook that pushes, only those that push has given up.
/// Acknowledge their `ids`, or they come again. Needs the `manage` scope; on a pull hook `read` is enough.
#[utoipa::path(post, path = "/v1/org/{org}/eventHooks/{id}/lease", tag = "Falling back to pull",
    params(VersionQuery), request_body = Option<LeaseRequest>, responses((status = 200, body = described::Lease)))]
pub async fn lease(app: State, caller: Caller, request: HttpRequest, id: Id, body: Body) -> ApiResult {
    let body = async {
        let mut wanted: LeaseRequest = body.json().await?;
        wanted.api_version = requested_version(&request, wanted.api_version.take())?;
        if wanted.waits() {
            // It counts as a reader instead.
            request.extensions_mut().remove::<OpenRequest>();
        }
        Ok(wanted)
    };
    let leased = hooks::lease::lease(&app, &caller, &path_part(&request, "org"), &id.0, body).await?;
    let Leased { events, until, has_more, expired_count, missed } = leased;
    let members =
        format!(r#""leasedUntil":"{until}","hasMore":{has_more},"expiredCount":{expired_count},"missed":{missed}"#);
    events_answer(events, &members)
}
