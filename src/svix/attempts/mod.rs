//! Attempts, and the status of a message at an endpoint.

pub mod of_endpoint;
pub mod of_message;
pub mod statistics;

use std::sync::Arc;

use serde::{Serialize, Serializer, ser::SerializeMap};

use super::{
    call::Call,
    messages::{MessageOut, wants_content},
};
use crate::{
    model::{
        delivery::{Attempt, Trigger},
        error::Result,
        event::Event,
        svix::ids::{AttemptId, EndpointId, MessageId},
        time::Timestamp,
    },
    ops::auth::{
        access::{Access, Caller},
        redact::redacted_for,
    },
    store::{AttemptedDelivery, Db},
};

#[derive(Clone, Copy, PartialEq, Eq, strum::FromRepr, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
#[repr(u8)]
pub enum Status {
    Success = 0,
    Pending = 1,
    Fail = 2,
    Sending = 3,
    Canceled = 4,
}

impl Status {
    fn of(attempt: &Attempt) -> Self {
        if attempt.error.is_none() { Self::Success } else { Self::Fail }
    }

    fn in_query(call: &Call) -> Result<Option<Self>> {
        call.query_with("status", |text| {
            text.parse().ok().and_then(Self::from_repr).ok_or("`status` must be from 0 to 4")
        })
    }
}

/// It is written as two members.
impl Serialize for Status {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut members = serializer.serialize_map(Some(2))?;
        members.serialize_entry("status", &(*self as u8))?;
        members.serialize_entry("statusText", <&str>::from(self))?;
        members.end()
    }
}

/// A message or an endpoint, with the status of the one at the other.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct WithStatus<T> {
    #[serde(flatten)]
    subject: T,
    #[serde(flatten)]
    status: Status,
    next_attempt: Option<Timestamp>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct AttemptOut {
    id: AttemptId,
    msg_id: MessageId,
    endpoint_id: EndpointId,
    url: Arc<str>,
    #[serde(flatten)]
    status: Status,
    /// The body, or why there was no response.
    response: String,
    /// 0 if there was no response.
    response_status_code: u16,
    response_duration_ms: u64,
    /// 1 if somebody asked for it.
    trigger_type: u8,
    timestamp: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    msg: Option<MessageOut>,
}

/// Which attempts a request selects, and what it is shown of them.
struct AttemptQuery {
    caller: Caller,
    with_content: bool,
    with_message: bool,
    status: Option<Status>,
    /// Such as 500 for any 5xx, or 0 for no response.
    status_code_class: Option<u16>,
    after: Option<Timestamp>,
    before: Option<Timestamp>,
}

impl AttemptQuery {
    fn of<S>(call: &Call, access: &Access<S>) -> Result<Self> {
        let class = |text: &str| {
            let class = text.parse().ok().filter(|class: &u16| class.is_multiple_of(100) && *class <= 500);
            class.ok_or("`status_code_class` must be 0, 100, 200, 300, 400 or 500")
        };
        Ok(Self {
            // Only the access knows whether the caller is here by `inspect` alone.
            caller: access.caller.clone(),
            with_content: wants_content(call)?,
            with_message: call.flag("with_msg")? == Some(true),
            status: Status::in_query(call)?,
            status_code_class: call.query_with("status_code_class", class)?,
            after: call.query("after")?,
            before: call.query("before")?,
        })
    }

    /// Svix has no leases, and one would pass for a success there.
    fn takes(&self, attempt: &Attempt) -> bool {
        attempt.trigger != Some(Trigger::Lease)
            && self.status.is_none_or(|status| status == Status::of(attempt))
            && self.status_code_class.is_none_or(|class| class == attempt.response_status.unwrap_or(0) / 100 * 100)
            && self.after.is_none_or(|after| attempt.attempted_on >= after)
            && self.before.is_none_or(|before| attempt.attempted_on < before)
    }

    /// The delivery's selected attempts, oldest first.
    fn attempts(
        &self,
        db: &mut Db,
        endpoint_id: EndpointId,
        event: &Event,
        row: &AttemptedDelivery,
    ) -> Result<Vec<(AttemptId, AttemptOut)>> {
        let shown = |(number, attempt): (i32, Attempt)| {
            let id = AttemptId::new(row.hook, event.id, number, attempt.attempted_on);
            let status = Status::of(&attempt);
            let attempt = redacted_for(&self.caller, attempt);
            let response = if attempt.response_status.is_some() { attempt.response_body } else { attempt.error };
            let shown = AttemptOut {
                id,
                msg_id: MessageId::of(event),
                endpoint_id,
                url: attempt.url.unwrap_or_default(),
                status,
                response: response.filter(|_| self.with_content).unwrap_or_default(),
                response_status_code: attempt.response_status.unwrap_or(0),
                response_duration_ms: attempt.duration_ms,
                trigger_type: u8::from(attempt.trigger == Some(Trigger::Manual)),
                timestamp: attempt.attempted_on,
                msg: self.with_message.then(|| MessageOut::of(event, false)).transpose()?,
            };
            Ok((id, shown))
        };
        db.numbered_attempts(row)?.into_iter().filter(|(_, attempt)| self.takes(attempt)).map(shown).collect()
    }
}
