//! All event types at once.

use actix_web::{HttpRequest, HttpResponse, http::header::ContentType};

use super::{
    ApiResult, State,
    answer::json,
    body::{Body, SizeLimit},
    query::params,
};
use crate::{
    model::parse::input,
    ops::{
        auth::{
            access::Caller,
            staff::{ManageTypes, Staff},
        },
        catalogue::{
            export::{self, VersionChoice},
            import::{self, Catalogue, CatalogueChanges},
        },
    },
};

/// Set many event types at once
///
/// All are saved, or none. A change that can break a customer or a publisher gets a 409 `breaking_change`, in a dry run
/// too. The body may be as large as a batch.
#[utoipa::path(put, path = "/v1/eventTypes", tag = "Event types (admin)", request_body = Catalogue,
    responses((status = 200, body = CatalogueChanges)))]
pub async fn put_event_types(app: State, staff: Staff<ManageTypes>, body: Body) -> ApiResult {
    let catalogue = input::parse(&body.receive(SizeLimit::of_batch(&app.options.limits)).await?.text()?)?;
    json(import::apply(&app, &staff, catalogue).await?)
}

/// Describe the registered types as OpenAPI webhooks
///
/// Needs the `read` or `types` scope. Code generators make a typed event for each type from it.
#[utoipa::path(get, path = "/v1/catalog/openapi.json", tag = "Opt-in", params(VersionChoice),
    responses((status = 200, body = Object)))]
pub async fn describe_event_types(app: State, caller: Caller, request: HttpRequest) -> ApiResult {
    let file = export::for_caller(&app, &caller, params(&request)?).await?;
    Ok(HttpResponse::Ok().content_type(ContentType::json()).body(file))
}
