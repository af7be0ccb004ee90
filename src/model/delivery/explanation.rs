//! What became of an event at one hook. It is worked out from the hook's state and the delivery's row, so that nothing
//! has to be stored for it.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Delivery, DeliveryStatus};
use crate::model::{
    event::{Event, event_type::is_reserved, pattern::Pattern},
    hook::{
        Hook,
        selection::Mismatch,
        standing::{Condition, Standing},
    },
    ids::EventId,
    org::StatusSource,
    time::Timestamp,
};

const MAX_PATTERNS_NAMED: usize = 5;

/// A delivery's status, or why there is no delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum EventOutcome {
    Succeeded,
    Retrying,
    Failed,
    Acknowledged,
    Superseded,
    Waiting,
    NotSent,
}

/// The first seven explain `waiting`, and the others `not_sent`. At an endpoint of Svix's API, `disabled` may explain either.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum OutcomeReason {
    Disabled,
    Failed,
    Paused,
    Suspended,
    Behind,
    Entity,
    Pull,
    BeforeStart,
    Type,
    Filter,
    Suborg,
    Changed,
}

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    pub outcome: EventOutcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub reason: Option<OutcomeReason>,
    /// A sentence for people. Its wording may change.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub detail: Option<String>,
}

/// What is known about one event at one hook. Read the hook before the rest, because its position vouches for the rows.
pub struct Facts<'a> {
    pub hook: &'a Hook,
    pub event: &'a Event,
    pub delivery: Option<Delivery>,
    /// Somebody has asked for the event to be sent, and that has not happened yet.
    pub is_requested: bool,
    /// The earlier event of its entity that it waits for.
    pub ahead: Option<EventId>,
    pub standing: Standing,
    pub now: Timestamp,
}

impl From<DeliveryStatus> for EventOutcome {
    fn from(status: DeliveryStatus) -> Self {
        match status {
            DeliveryStatus::Succeeded => Self::Succeeded,
            DeliveryStatus::Retrying => Self::Retrying,
            DeliveryStatus::Failed => Self::Failed,
            DeliveryStatus::Acknowledged => Self::Acknowledged,
            DeliveryStatus::Superseded => Self::Superseded,
        }
    }
}

impl Facts<'_> {
    pub fn explain(&self) -> Explanation {
        let state = &self.hook.state;
        match self.delivery {
            // A replay has made the row, and not yet sent it.
            Some(Delivery { status: DeliveryStatus::Retrying, attempt_count: 0, .. }) => return self.waiting(),
            Some(delivery) if delivery.is_held() => return self.waiting(),
            Some(Delivery { status: DeliveryStatus::Retrying, .. }) if self.ahead.is_some() => return self.waiting(),
            Some(Delivery { status, .. }) => return self.with_status(status),
            None if self.is_requested => return self.waiting(),
            None => {}
        }
        let (reason, detail) = match self.hook.mismatch(self.event) {
            _ if self.event.id <= self.hook.start_after => (OutcomeReason::BeforeStart, self.before_start()),
            Some(mismatch) => self.mismatch_at_its_time(mismatch),
            None if self.event.id > state.position => return self.waiting(),
            None if self.event.id <= state.acked_through => return self.with_status(DeliveryStatus::Acknowledged),
            // The selection of that time is not stored.
            None => (OutcomeReason::Changed, "The hook matches this event now, but did not when it reached it".into()),
        };
        Explanation { outcome: EventOutcome::NotSent, reason: Some(reason), detail: Some(detail) }
    }

    fn with_status(&self, status: DeliveryStatus) -> Explanation {
        let lease = self.delivery.filter(|delivery| delivery.is_leased(self.now)).and_then(|delivery| delivery.lease);
        if let Some(lease) = lease {
            let detail = format!("A worker has leased it until {}", lease.until);
            return Explanation { outcome: status.into(), reason: None, detail: Some(detail) };
        }
        let detail = match status {
            DeliveryStatus::Succeeded => None,
            DeliveryStatus::Retrying => self.obstacle().map(|(_, detail)| detail.into()),
            DeliveryStatus::Failed => Some("The receiver did not accept it, and no retry is left".into()),
            DeliveryStatus::Acknowledged => Some("It was acknowledged as handled, so the hook does not send it".into()),
            DeliveryStatus::Superseded => {
                Some("A later event has the same entity and type, and the hook sends only the latest".into())
            }
        };
        Explanation { outcome: status.into(), reason: None, detail }
    }

    fn waiting(&self) -> Explanation {
        let is_running =
            self.obstacle().is_none_or(|(reason, _)| matches!(reason, OutcomeReason::Pull | OutcomeReason::Paused));
        if let Some(ahead) = self.ahead.filter(|_| is_running && !self.is_requested) {
            let detail = format!("It waits for event {ahead}, which has the same entity and is not delivered yet");
            return Explanation {
                outcome: EventOutcome::Waiting,
                reason: Some(OutcomeReason::Entity),
                detail: Some(detail),
            };
        }
        let behind = if self.is_requested {
            "It was asked for, and is next in line"
        } else {
            "The hook has not finished the events up to this one yet"
        };
        let (reason, detail) = self.obstacle().unwrap_or((OutcomeReason::Behind, behind));
        Explanation { outcome: EventOutcome::Waiting, reason: Some(reason), detail: Some(detail.into()) }
    }

    /// What keeps the hook from sending anything.
    fn obstacle(&self) -> Option<(OutcomeReason, &'static str)> {
        Some(match self.standing.condition {
            _ if !self.hook.hook_type.has_destination() => {
                (OutcomeReason::Pull, "This hook pushes nothing, and its reader has not acknowledged the event yet")
            }
            Condition::Disabled => (OutcomeReason::Disabled, "The hook is disabled, and sends it once it is enabled"),
            Condition::Failed => (
                OutcomeReason::Failed,
                "The hook was stopped because its receiver kept failing, and sends it once it is enabled",
            ),
            Condition::Suspended if self.standing.source() == Some(StatusSource::Parent) => {
                (OutcomeReason::Suspended, "The org's parent is suspended, so its hooks send nothing")
            }
            Condition::Suspended => (OutcomeReason::Suspended, "The org is suspended, so its hooks send nothing"),
            Condition::Paused => {
                (OutcomeReason::Paused, "The receiver is down or has asked for a break, so the hook waits for it")
            }
            _ => return None,
        })
    }

    fn before_start(&self) -> String {
        format!("The hook was added after this event was published, and starts after event {}", self.hook.start_after)
    }

    fn mismatch_at_its_time(&self, mismatch: Mismatch<'_>) -> (OutcomeReason, String) {
        let (reason, detail) = self.mismatch(mismatch);
        if reason == OutcomeReason::Disabled || self.hook.earlier_selections.criteria_at(self.event.id).is_none() {
            return (reason, detail);
        }
        (reason, format!("{detail}. That was when the event was published; the hook has been changed since"))
    }

    fn mismatch(&self, mismatch: Mismatch<'_>) -> (OutcomeReason, String) {
        match mismatch {
            Mismatch::Suborg => {
                let org = self.event.org_id();
                (
                    OutcomeReason::Suborg,
                    format!("The event belongs to the sub-org `{org}`, and the hook leaves sub-orgs out"),
                )
            }
            Mismatch::Type(criteria) if criteria.must_name_own_types && is_reserved(self.event.type_name()) => {
                (OutcomeReason::Type, "An endpoint takes the server's own events only if it names their type".into())
            }
            Mismatch::Type(criteria) => {
                let patterns = criteria.event_types;
                let named: Vec<_> = patterns.iter().take(MAX_PATTERNS_NAMED).map(Pattern::as_str).collect();
                let others = if patterns.len() > named.len() { " and others" } else { "" };
                let detail = format!(
                    "The event's type is `{}`, and the hook takes `{}`{others}",
                    self.event.type_name(),
                    named.join("`, `")
                );
                (OutcomeReason::Type, detail)
            }
            Mismatch::Missed => {
                (OutcomeReason::Disabled, "The endpoint was disabled when this was published, so it missed it".into())
            }
            Mismatch::Filter(unmet) => (OutcomeReason::Filter, unmet.to_string()),
        }
    }
}
