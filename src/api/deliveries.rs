//! Deliveries and their attempts.

use actix_web::HttpRequest;

use super::{
    ApiResult, Id, State,
    answer::{Done, json, many, one},
    query::params,
};
use crate::ops::{
    auth::access::{Access, Manage, Read},
    deliveries::{self, DeliveryFilter, DeliveryView, Retried},
    paging::Paging,
};

one!(DeliveryAnswer { delivery: DeliveryView });
many!(DeliveryList { deliveries: DeliveryView });

/// List the deliveries of the org's hooks
///
/// Needs the `read` scope. Newest event first.
#[utoipa::path(get, path = "/v1/org/{org}/deliveries", tag = "Deliveries", params(DeliveryFilter, Paging),
    responses((status = 200, body = DeliveryList)))]
pub async fn list_deliveries(access: Access<Read>, request: HttpRequest) -> ApiResult {
    DeliveryList::of(deliveries::list(&access, params(&request)?, params(&request)?).await?)
}

/// Get a delivery with its attempts
///
/// Needs the `read` scope.
#[utoipa::path(get, path = "/v1/org/{org}/deliveries/{id}", tag = "Deliveries", responses((status = 200, body = DeliveryAnswer)))]
pub async fn get_delivery(access: Access<Read>, id: Id) -> ApiResult {
    DeliveryAnswer::of((deliveries::get(&access, id.0).await?, Vec::new()))
}

/// Send a delivery once more
///
/// Needs the `manage` scope. It is sent in the background; if that fails, status and schedule stay as they were.
#[utoipa::path(post, path = "/v1/org/{org}/deliveries/{id}/retry", tag = "Deliveries", responses((status = 200, body = Retried)))]
pub async fn retry_delivery(app: State, access: Access<Manage>, id: Id, body: super::body::Body) -> ApiResult {
    let Done {} = body.json().await?;
    json(deliveries::retry(&app.catalog, &access, id.0).await?)
}
