//! The entries of the audit trail.

use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use crate::model::time::Timestamp;

pub const KEPT_FOR: Duration = Duration::from_hours(400 * 24);
/// The id of the actor who has the admin token.
pub const ADMIN: &str = "admin";

#[derive(Clone, Serialize, ToSchema)]
pub struct AuditActor {
    /// A key's id, or `admin` for the admin token. A session from a link acts for whoever made the link.
    pub id: String,
    /// The key's name at the time.
    pub name: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditEntry {
    pub id: i64,
    pub created_on: Timestamp,
    /// Such as `hook.updated`. With `audit.gap`, the day's further entries of the action in `target` were left out.
    pub action: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub org: Option<String>,
    pub target: String,
    pub actor: AuditActor,
    /// The names of the fields that changed, and never their values.
    pub fields: Vec<String>,
}
