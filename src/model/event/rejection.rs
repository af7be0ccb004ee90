//! A rejection counts the publishes of one type that were skipped or refused for one reason.

use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::pattern::is_type_name;
use crate::model::{
    error::{Code, Error},
    org::SkipReason,
    time::Timestamp,
};

/// An org keeps only this many, the most recent ones.
pub const MAX_REJECTIONS: usize = 100;
const MAX_TYPE_CHARACTERS: usize = 128;
const MAX_MESSAGE_CHARACTERS: usize = 500;

#[derive(Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rejection {
    /// Empty if the request's type could not be read.
    #[serde(rename = "type")]
    pub type_name: String,
    /// The reason for a skip, an error's code, or `batch_refused` for the other events of a refused batch.
    pub reason: String,
    pub message: String,
    pub count: i64,
    pub last_on: Timestamp,
    /// The last such event's `entityId`, if it had one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Value>)]
    pub last_entity_id: Option<Box<RawValue>>,
}

#[derive(Clone, Copy)]
pub enum Cause<'a> {
    Skipped(SkipReason),
    Refused(&'a Error),
    /// Another event of the same batch was refused.
    BatchRefused,
}

impl Cause<'_> {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Skipped(reason) => reason.into(),
            Self::Refused(error) => error.code.into(),
            Self::BatchRefused => "batch_refused",
        }
    }

    /// It quotes nothing of the event's `data`.
    pub fn message(self) -> String {
        let message = match self {
            Self::Skipped(SkipReason::NotEnabled) => "the org has not enabled this type, so the event was not stored",
            Self::Skipped(SkipReason::Dormant) => "the org is dormant, so the event was not stored",
            Self::BatchRefused => "another event of its batch was refused, and a batch is stored whole or not at all",
            Self::Refused(error) => error.message_without_data().unwrap_or(match error {
                // The parser's messages quote the body, and one that is no event may be all data.
                Error { code: Code::InvalidValue, param: None, .. } => "the request is not an event's JSON object",
                Error { code: Code::UnknownField, .. } => {
                    "the event has an unknown field; its own values belong in `data`"
                }
                _ => &error.message,
            }),
        };
        message.chars().take(MAX_MESSAGE_CHARACTERS).collect()
    }
}

/// A publisher's type may be any text. This makes it short and ASCII, so that any database can index it.
pub fn storable_type(name: &str) -> String {
    if is_type_name(name) { name.into() } else { name.escape_default().take(MAX_TYPE_CHARACTERS).collect() }
}
