//! Probes and metrics.

use actix_web::HttpResponse;

use super::{
    ApiResult, State,
    answer::{Done, done},
};
use crate::ops::{auth::access::Caller, status};

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", tag = "Server", security(()), responses((status = 200, body = Done)))]
pub async fn health() -> ApiResult {
    done(())
}

/// Whether the database and the scheduler work
#[utoipa::path(get, path = "/readyz", tag = "Server", security(()), responses((status = 200, body = Done)))]
pub async fn readiness(app: State) -> ApiResult {
    done(status::readiness(&app).await?)
}

/// Prometheus metrics
///
/// Needs the `metrics` scope.
#[utoipa::path(get, path = "/metrics", tag = "Server",
    responses((status = 200, body = String, content_type = "application/openmetrics-text")))]
pub async fn metrics(app: State, caller: Caller) -> ApiResult {
    let text = status::metrics(&app, &caller).await?;
    Ok(HttpResponse::Ok().content_type("application/openmetrics-text; version=1.0.0; charset=utf-8").body(text))
}
