//! What is stored for Svix's API and has no counterpart in hooklog's own. The routes are in `crate::svix`.

mod behaviour;
pub mod ids;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{ids::IdRange, time::Timestamp};

/// The part of an org or a hook that only Svix's API sets.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SvixFields {
    /// It was created as an application or an endpoint, and behaves as one. Any other org or hook behaves as before,
    /// even after it was changed through that API.
    pub behaves_as_in_svix: bool,
    /// A second address.
    pub uid: Option<String>,
    /// Stands for the source that an import has copied this endpoint from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub imported_from: Option<String>,
    pub updated_on: Timestamp,
    /// Only format 3 wrote this. It is read into the hook's earlier selections.
    #[serde(skip_serializing)]
    pub missed: Vec<IdRange>,
}

/// The part of an event type that only Svix's API sets.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SvixTypeFields {
    pub archived: bool,
    pub deprecated: bool,
    /// By version. They describe a payload, and are not enforced.
    pub schemas: Option<Map<String, Value>>,
    pub feature_flag: Option<String>,
    pub feature_flags: Option<Vec<String>>,
    pub group_name: Option<String>,
    pub created_on: Timestamp,
    pub updated_on: Timestamp,
}
