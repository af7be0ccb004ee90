//! A hook's state in effect, which follows from its own status, its receiver's health, and the status of its org.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Hook, HookStatus};
use crate::model::{
    error::{Result, Warning},
    org::{OrgStatus, Restriction, StatusSource},
    time::Timestamp,
};

/// The first of these that applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
#[schema(as = HookState)]
pub enum Condition {
    Disabled,
    Failed,
    Suspended,
    Paused,
    Failing,
    Holding,
    Dormant,
    Pull,
    Ready,
    Healthy,
}

#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub condition: Condition,
    /// It is set even if the hook's own condition comes first.
    pub restriction: Option<Restriction>,
}

/// What somebody has asked a hook to send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Requested {
    OneEvent,
    Replay,
}

impl Standing {
    /// `holds_events` needs a query, so it is only asked if the answer matters.
    pub fn of(
        hook: &Hook,
        restriction: Option<Restriction>,
        now: Timestamp,
        holds_events: impl FnOnce() -> Result<bool>,
    ) -> Result<Self> {
        let health = &hook.state.health;
        let org_status = restriction.map(|restriction| restriction.status);
        let is_failing = health.failing_since.is_some();
        let may_hold = hook.pushes() && (hook.settings.order_by.is_some() || (hook.settings.ordered && !is_failing));
        let condition = match hook.state.status {
            HookStatus::Disabled => Condition::Disabled,
            HookStatus::Failed => Condition::Failed,
            _ if org_status == Some(OrgStatus::Suspended) => Condition::Suspended,
            _ if health.resumes_on(now).is_some() => Condition::Paused,
            _ if is_failing && !health.has_failed_with_one_event() => Condition::Failing,
            _ if may_hold && holds_events()? => Condition::Holding,
            _ if is_failing => Condition::Failing,
            _ if org_status == Some(OrgStatus::Dormant) => Condition::Dormant,
            _ if !hook.hook_type.has_destination() => Condition::Pull,
            _ if health.last_success_on.is_none() || health.is_unproven => Condition::Ready,
            _ => Condition::Healthy,
        };
        Ok(Self { condition, restriction })
    }

    /// Whose status the condition comes from, unless it is the hook's own.
    pub fn source(self) -> Option<StatusSource> {
        let is_inherited = matches!(self.condition, Condition::Suspended | Condition::Dormant);
        self.restriction.filter(|_| is_inherited).map(|restriction| restriction.source)
    }

    /// The hook sends nothing until somebody changes that.
    pub fn is_stopped(self) -> bool {
        matches!(self.condition, Condition::Disabled | Condition::Failed | Condition::Suspended)
    }

    /// Why an enabled hook does not simply send what was requested, and when it will.
    pub fn delay(self, hook: &Hook, requested: Requested, now: Timestamp) -> Option<Warning> {
        let about = |wait| indicatif::HumanDuration(wait).to_string();
        let slow_rate = hook.settings.requests_per_second().filter(|rate| *rate < 1.0);
        let message = match (self.condition, hook.state.health.held_until(now)) {
            (Condition::Suspended, _) => {
                let whose = if self.source() == Some(StatusSource::Parent) { "org's parent" } else { "org" };
                format!("the {whose} is suspended, so nothing is sent until that is lifted")
            }
            (_, Some(end)) => {
                format!("the receiver has asked for a break, so nothing is sent for {}", about(end.since(now)))
            }
            (Condition::Paused, _) if requested == Requested::Replay => {
                "the hook is paused, so the events wait until its receiver is back".into()
            }
            _ if let Some(rate) = slow_rate => {
                let gap = std::time::Duration::try_from_secs_f64(1.0 / rate).ok()?;
                format!("the hook's rate limit leaves {} between two requests", about(gap))
            }
            (Condition::Paused, _) => {
                "the hook is paused, and tries only this event out of turn, within seconds".into()
            }
            _ => return None,
        };
        Some(Warning { code: "delayed", message })
    }
}
