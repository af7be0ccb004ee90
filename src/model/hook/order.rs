//! The settings that say which events may be sent together, and which must wait for each other.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::retry::Decimal;

/// What the events that are sent one after another have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub enum OrderBy {
    EntityId,
}

/// One request carries the events that are waiting.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schema(as = HookBatch)]
pub struct Batch {
    #[schema(minimum = 1, maximum = 1000)]
    pub max_events: usize,
    /// 0 to 60: how long an event waits for a batch to fill.
    pub max_wait_seconds: Decimal,
}

impl Default for Batch {
    fn default() -> Self {
        Self { max_events: 100, max_wait_seconds: Decimal(0.0) }
    }
}

impl Batch {
    /// The size of a body, unless it has only one event.
    pub const MAX_BYTES: usize = 1 << 20;

    pub fn max_wait(self) -> Duration {
        Duration::from_secs_f64(self.max_wait_seconds.0)
    }
}
