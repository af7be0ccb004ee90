//! The audit trail and the usage.

use actix_web::HttpRequest;

use super::{
    ApiResult, State,
    answer::{json, many},
    query::{Direction, params},
};
use crate::{
    model::org::usage::Usage,
    ops::{
        auth::{
            staff::{Oversee, Staff},
            trail::{self, AuditPage, TrailFilter},
        },
        usage::{self, UsageFilter, UsageReader},
    },
};

many!(UsageList { usage: Usage });

/// Read the audit trail
///
/// Needs the `inspect` scope, without an org. It says who did what in all orgs, for 400 days, oldest first.
#[utoipa::path(get, path = "/v1/audit", tag = "Audit and usage (admin)", params(TrailFilter, Direction),
    responses((status = 200, body = AuditPage)))]
pub async fn list_audit_entries(app: State, staff: Staff<Oversee>, request: HttpRequest) -> ApiResult {
    let descending = params::<Direction>(&request)?.is_descending();
    json(trail::page(&app.node, &staff, params(&request)?, descending).await?)
}

/// Read the usage
///
/// Needs the `inspect` scope. There is a row for each UTC day and top-level org that had any, in that order.
#[utoipa::path(get, path = "/v1/usage", tag = "Audit and usage (admin)", params(UsageFilter),
    responses((status = 200, body = UsageList)))]
pub async fn list_usage(app: State, reader: UsageReader, request: HttpRequest) -> ApiResult {
    UsageList::of(usage::list(&app.node, &reader, params(&request)?).await?)
}
