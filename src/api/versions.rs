//! The versions of event types.

use actix_web::HttpRequest;

use super::{ApiResult, State, answer::many, query::params};
use crate::ops::{
    auth::access::Caller,
    paging::Paging,
    versions::{self, VersionView},
};

many!(ApiVersionList { api_versions: VersionView });

/// List the versions in use
///
/// Any key may ask. The newest comes first. The list is empty until a type has `versions`.
#[utoipa::path(get, path = "/v1/apiVersions", tag = "Opt-in", params(Paging), responses((status = 200, body = ApiVersionList)))]
pub async fn list_api_versions(app: State, caller: Caller, request: HttpRequest) -> ApiResult {
    ApiVersionList::of(versions::list(&app, &caller, params(&request)?).await?)
}
