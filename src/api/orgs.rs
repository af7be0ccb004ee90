//! Orgs for the admin, and sub-orgs for their parent.

use actix_web::HttpRequest;
use serde_json::{Map, Value};

use super::{
    ApiResult, Id, State,
    answer::{deleted, many, one},
    body::Body,
    query::params,
};
use crate::{
    model::{org::key::Scope, parse::input},
    ops::{
        auth::{
            access::{Access, Caller, Manage, ViewSettings},
            staff::{ManageOrgs, Staff, ViewOrgs},
        },
        orgs::{self, OrgChange, OrgView, OwnChange},
        paging::Paging,
    },
};

one!(OrgAnswer { org: OrgView });
many!(OrgList { orgs: OrgView });

/// List all orgs, sub-orgs included
#[utoipa::path(get, path = "/v1/orgs", tag = "Orgs (admin)", params(Paging), responses((status = 200, body = OrgList)))]
pub async fn list_orgs(app: State, staff: Staff<ViewOrgs>, request: HttpRequest) -> ApiResult {
    OrgList::of(orgs::list(&app, (&staff).into(), params(&request)?).await?)
}

/// Create an org
#[utoipa::path(post, path = "/v1/orgs", tag = "Orgs (admin)", request_body = OrgChange, responses((status = 200, body = OrgAnswer)))]
pub async fn create_org(app: State, staff: Staff<ManageOrgs>, body: Body) -> ApiResult {
    OrgAnswer::of(orgs::create(&app, (&staff).into(), body.json().await?).await?)
}

/// Get an org
///
/// An `inspect` key with an org gets only that org and its sub-orgs.
#[utoipa::path(get, path = "/v1/orgs/{id}", tag = "Orgs (admin)", responses((status = 200, body = OrgAnswer)))]
pub async fn get_org(app: State, caller: Caller, id: Id) -> ApiResult {
    let org = match caller.staff::<ViewOrgs>() {
        Ok(staff) => orgs::get(&app, (&staff).into(), id.0).await?,
        Err(_) if caller.has(Scope::Inspect) => orgs::inspected(&caller.access(&app, &id.0).await?),
        Err(refusal) => return Err(refusal),
    };
    OrgAnswer::of((org, Vec::new()))
}

/// Change an org
///
/// A key with the `manage` scope may send `autoEnable` and `apiVersion`, and no other field.
#[utoipa::path(post, path = "/v1/orgs/{id}", tag = "Orgs (admin)", request_body = OrgChange,
    responses((status = 200, body = OrgAnswer)))]
pub async fn update_org(app: State, caller: Caller, id: Id, body: Body) -> ApiResult {
    let refusal = match caller.staff::<ManageOrgs>() {
        Ok(staff) => return OrgAnswer::of(orgs::update(&app, (&staff).into(), id.0, body.json().await?).await?),
        Err(refusal) => refusal,
    };
    let fields: Map<String, Value> = if caller.has(Scope::Manage) { body.json().await? } else { Map::new() };
    if fields.is_empty() || !fields.keys().all(|name| OwnChange::FIELDS.contains(&name.as_str())) {
        return Err(refusal);
    }
    let access = caller.access(&app, &id.0).await?;
    OrgAnswer::of(orgs::update_own(&app, &access, input::read(&fields.into())?).await?)
}

/// Delete an org with its keys, hooks, sub-orgs and events
#[utoipa::path(delete, path = "/v1/orgs/{id}", tag = "Orgs (admin)", responses((status = 204)))]
pub async fn delete_org(app: State, staff: Staff<ManageOrgs>, id: Id) -> ApiResult {
    deleted(orgs::delete(&app, (&staff).into(), id.0).await?)
}

/// List an org's sub-orgs
#[utoipa::path(get, path = "/v1/org/{org}/suborgs", tag = "Sub-orgs (manage)", params(Paging),
    responses((status = 200, body = OrgList)))]
pub async fn list_suborgs(app: State, access: Access<ViewSettings>, request: HttpRequest) -> ApiResult {
    OrgList::of(orgs::list(&app, (&access).into(), params(&request)?).await?)
}

/// Create a sub-org
///
/// Anybody but the admin needs `allowSuborgs` on the parent.
#[utoipa::path(post, path = "/v1/org/{org}/suborgs", tag = "Sub-orgs (manage)", request_body = OrgChange,
    responses((status = 200, body = OrgAnswer)))]
pub async fn create_suborg(app: State, access: Access<Manage>, body: Body) -> ApiResult {
    OrgAnswer::of(orgs::create(&app, (&access).into(), body.json().await?).await?)
}

/// Get a sub-org
#[utoipa::path(get, path = "/v1/org/{org}/suborgs/{id}", tag = "Sub-orgs (manage)", responses((status = 200, body = OrgAnswer)))]
pub async fn get_suborg(app: State, access: Access<ViewSettings>, id: Id) -> ApiResult {
    OrgAnswer::of((orgs::get(&app, (&access).into(), id.0).await?, Vec::new()))
}

/// Change a sub-org
#[utoipa::path(post, path = "/v1/org/{org}/suborgs/{id}", tag = "Sub-orgs (manage)", request_body = OrgChange,
    responses((status = 200, body = OrgAnswer)))]
pub async fn update_suborg(app: State, access: Access<Manage>, id: Id, body: Body) -> ApiResult {
    OrgAnswer::of(orgs::update(&app, (&access).into(), id.0, body.json().await?).await?)
}

/// Delete a sub-org with its keys, hooks and events
#[utoipa::path(delete, path = "/v1/org/{org}/suborgs/{id}", tag = "Sub-orgs (manage)", responses((status = 204)))]
pub async fn delete_suborg(app: State, access: Access<Manage>, id: Id) -> ApiResult {
    deleted(orgs::delete(&app, (&access).into(), id.0).await?)
}
