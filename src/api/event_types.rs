//! Event types and opt-ins.

use actix_web::HttpRequest;

use super::{
    ApiResult, Id, State,
    answer::{deleted, many, one},
    body::Body,
    query::params,
};
use crate::{
    model::event::event_type::EventType,
    ops::{
        auth::{
            access::{Access, Manage, Read},
            staff::{ManageTypes, Staff, ViewTypes},
        },
        event_types::{self, EventTypeChange, OptIn, OrgEventType},
        paging::Paging,
    },
};

one!(EventTypeAnswer { event_type: EventType });
many!(EventTypeList { event_types: EventType });
one!(OrgEventTypeAnswer { event_type: OrgEventType });
many!(OrgEventTypeList { event_types: OrgEventType });

/// List event types
#[utoipa::path(get, path = "/v1/eventTypes", tag = "Event types (admin)", params(Paging),
    responses((status = 200, body = EventTypeList)))]
pub async fn list_event_types(app: State, staff: Staff<ViewTypes>, request: HttpRequest) -> ApiResult {
    EventTypeList::of(event_types::list(&app.catalog, &staff, None, params(&request)?).await?)
}

/// Register an event type
#[utoipa::path(post, path = "/v1/eventTypes", tag = "Event types (admin)", request_body = EventTypeChange,
    responses((status = 200, body = EventTypeAnswer)))]
pub async fn create_event_type(app: State, staff: Staff<ManageTypes>, body: Body) -> ApiResult {
    EventTypeAnswer::of(event_types::create(&app, &staff, body.json().await?).await?)
}

/// Get an event type
#[utoipa::path(get, path = "/v1/eventTypes/{name}", tag = "Event types (admin)", responses((status = 200, body = EventTypeAnswer)))]
pub async fn get_event_type(app: State, staff: Staff<ViewTypes>, name: Id) -> ApiResult {
    EventTypeAnswer::of((event_types::get(&app.node, &staff, name.0).await?, Vec::new()))
}

/// Change an event type
#[utoipa::path(post, path = "/v1/eventTypes/{name}", tag = "Event types (admin)", request_body = EventTypeChange,
    responses((status = 200, body = EventTypeAnswer)))]
pub async fn update_event_type(app: State, staff: Staff<ManageTypes>, name: Id, body: Body) -> ApiResult {
    EventTypeAnswer::of(event_types::update(&app, &staff, name.0, body.json().await?).await?)
}

/// Delete an event type
///
/// Its opt-ins go; its events stay.
#[utoipa::path(delete, path = "/v1/eventTypes/{name}", tag = "Event types (admin)", responses((status = 204)))]
pub async fn delete_event_type(app: State, staff: Staff<ManageTypes>, name: Id) -> ApiResult {
    deleted(event_types::delete(&app, &staff, name.0).await?)
}

/// List every type, with whether the org has enabled it
///
/// Needs the `read` scope.
#[utoipa::path(get, path = "/v1/org/{org}/eventTypes", tag = "Opt-in", params(Paging),
    responses((status = 200, body = OrgEventTypeList)))]
pub async fn list_org_event_types(app: State, access: Access<Read>, request: HttpRequest) -> ApiResult {
    OrgEventTypeList::of(event_types::list_for_org(&app.catalog, &access, None, params(&request)?).await?)
}

/// Enable or disable a type
///
/// Needs the `manage` scope. Events of a type that is not enabled are not stored.
#[utoipa::path(post, path = "/v1/org/{org}/eventTypes/{name}", tag = "Opt-in", request_body = OptIn,
    responses((status = 200, body = OrgEventTypeAnswer)))]
pub async fn opt_in(app: State, access: Access<Manage>, name: Id, body: Body) -> ApiResult {
    OrgEventTypeAnswer::of((event_types::opt_in(&app, &access, name.0, body.json().await?).await?, Vec::new()))
}
