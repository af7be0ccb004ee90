//! The results that a hook's worker sends to the recorder, which writes them to the database.

use serde_json::Value;

use super::{Attempt, Delivery, DeliveryStatus, entity::EntityKey};
use crate::model::{
    hook::health::Health,
    ids::{EventId, HookKey, LogKey, OrgKey},
    time::Timestamp,
};

/// The new state of one delivery.
#[derive(Clone, Debug)]
pub struct DeliveryUpdate {
    pub event_id: EventId,
    pub expires_on: Timestamp,
    /// The event had no delivery row when the worker read it.
    pub is_first: bool,
    pub delivery: Delivery,
    /// `None` if the event was not sent: it had expired, or is held or superseded.
    pub attempt: Option<Attempt>,
    /// The id of the resend request that this update completes.
    pub resend: Option<i64>,
    /// The data of the `hooklog.delivery.failed` event that this causes.
    pub notice: Option<Value>,
}

impl DeliveryUpdate {
    /// The entity whose line this joins, stays in or leaves. That line may need a new first delivery.
    pub fn changed_line(&self) -> Option<EntityKey> {
        self.delivery.line().filter(|_| !self.is_first || self.delivery.status == DeliveryStatus::Retrying)
    }
}

/// The decision that a hook has failed.
#[derive(Clone, Debug)]
pub struct HookFailure {
    /// The data of its `hooklog.hook.failed` event, if it causes one.
    pub notice: Option<Value>,
}

/// A report is recorded completely or not at all, unless it is too large for one commit.
#[derive(Clone, Debug)]
pub struct Report {
    pub hook: HookKey,
    pub org: OrgKey,
    pub log: LogKey,
    /// The hook revision that `position`, `health` and `failure` belong to. If the revision has changed, they are
    /// dropped.
    pub revision: i64,
    pub position: EventId,
    pub health: Health,
    pub failure: Option<HookFailure>,
    pub updates: Vec<DeliveryUpdate>,
}

impl Report {
    /// The same report in parts, to be recorded in order. Only the last moves the hook's position, or fails it.
    pub fn in_parts(&self, max_updates: usize) -> Vec<Self> {
        let part = |updates: &[DeliveryUpdate]| Self {
            position: 0,
            health: self.health.clone(),
            failure: None,
            updates: updates.to_vec(),
            ..*self
        };
        let mut parts: Vec<Self> = self.updates.chunks(max_updates).map(part).collect();
        parts.push(Self { position: self.position, failure: self.failure.clone(), ..part(&[]) });
        parts
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recording {
    Committed,
    /// The hook is gone, or leased to another node.
    Rejected,
    /// The database gave an error. The report may have been committed all the same.
    Failed,
}

/// A report, returned to its worker with the result of recording it.
pub struct Receipt {
    pub report: Report,
    pub recording: Recording,
}
