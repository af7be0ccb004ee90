//! What a hook's worker has concluded, on its way to the database.

use serde_json::Value;

use super::{
    delivery::{Attempt, Delivery},
    health::Health,
    ids::{EventId, HookKey, LogKey, OrgKey},
    time::Timestamp,
};

/// The new state of one delivery.
#[derive(Clone, Debug)]
pub struct DeliveryUpdate {
    pub event_id: EventId,
    pub expires_on: Timestamp,
    /// The event had no row when it was picked up.
    pub is_first: bool,
    pub delivery: Delivery,
    /// `None` if the event had expired, and was not sent.
    pub attempt: Option<Attempt>,
    /// The resend request that this settles.
    pub resend: Option<i64>,
    /// The data of the `hooklog.delivery.failed` event that this causes.
    pub notice: Option<Value>,
}

/// The verdict that a hook has failed.
#[derive(Clone, Debug)]
pub struct HookFailure {
    /// The data of its `hooklog.hook.failed` event, if it causes one.
    pub notice: Option<Value>,
}

/// It is recorded whole or not at all.
#[derive(Clone, Debug)]
pub struct Report {
    pub hook: HookKey,
    pub org: OrgKey,
    pub log: LogKey,
    /// The revision that `position`, `health` and `failure` were worked out under. Under another they are dropped.
    pub revision: i64,
    pub position: EventId,
    pub health: Health,
    pub failure: Option<HookFailure>,
    pub updates: Vec<DeliveryUpdate>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recording {
    Committed,
    /// The hook is gone, or leased to another node.
    Rejected,
    /// The database gave an error. The report may have been committed all the same.
    Failed,
}

/// A report, handed back with what became of it.
pub struct Receipt {
    pub report: Report,
    pub recording: Recording,
}
