//! Error codes and messages. Codes are part of the public contract: add new ones, but never rename any.

use std::fmt;

use serde::Serialize;
use utoipa::ToSchema;

const MAX_QUOTED_CHARS: usize = 80;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema, strum::Display, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[schema(as = ErrorCode)]
pub enum Code {
    InvalidJson,
    InvalidEncoding,
    InvalidValue,
    MissingField,
    UnknownField,
    UnknownParameter,
    UnknownEventType,
    ReservedEventType,
    SchemaViolation,
    DestinationNotAllowed,
    LimitExceeded,
    RequestTimeout,
    Unauthorized,
    Forbidden,
    OrgSuspended,
    NotFound,
    MethodNotAllowed,
    AlreadyExists,
    IdempotencyConflict,
    HookNotActive,
    BreakingChange,
    PayloadTooLarge,
    TooManyRequests,
    Internal,
    Unavailable,
    Overloaded,
}

impl Code {
    pub fn status(self) -> u16 {
        use Code::*;
        match self {
            InvalidJson | InvalidEncoding | InvalidValue | MissingField | UnknownField | UnknownParameter => 400,
            UnknownEventType | ReservedEventType | SchemaViolation | DestinationNotAllowed => 400,
            LimitExceeded | RequestTimeout => 400,
            Unauthorized => 401,
            Forbidden | OrgSuspended => 403,
            NotFound => 404,
            MethodNotAllowed => 405,
            AlreadyExists | IdempotencyConflict | HookNotActive | BreakingChange => 409,
            PayloadTooLarge => 413,
            TooManyRequests => 429,
            Internal => 500,
            Unavailable | Overloaded => 503,
        }
    }

    pub fn with_message(self, message: impl Into<String>) -> Error {
        Error { code: self, param: None, message: message.into(), cause: None, wordings: None, others: Box::default() }
    }
}

#[derive(Clone, Debug, Serialize, ToSchema, thiserror::Error)]
pub struct Error {
    pub code: Code,
    /// The field or parameter at fault, such as `events[17].type`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub param: Option<String>,
    pub message: String,
    /// For the operator's log; never sent to a client.
    #[serde(skip)]
    pub cause: Option<String>,
    #[serde(skip)]
    pub wordings: Option<Box<Wordings>>,
    /// Further errors in the same request.
    #[serde(skip)]
    pub others: Box<[Error]>,
}

/// The same error in other words, for the places where its `message` does not fit.
#[derive(Clone, Debug, Default)]
pub struct Wordings {
    pub without_data: Option<String>,
    pub in_console: Option<String>,
}

impl Error {
    pub fn invalid(param: impl Into<String>, message: impl Into<String>) -> Self {
        Code::InvalidValue.with_message(message).at(param)
    }

    pub fn missing(param: &str) -> Self {
        let message = format!("`{param}` is required; add it to the request");
        Code::MissingField.with_message(message).at(param).in_console(format!("`{param}` is required"))
    }

    pub fn not_found(what: &str) -> Self {
        let message = format!("no such {what}; check the id and the token's org");
        Code::NotFound.with_message(message).in_console(format!("there is no such {what}"))
    }

    pub fn internal(cause: impl fmt::Display) -> Self {
        Code::Internal.with_message("internal error; the server's log has the cause").caused_by(cause)
    }

    pub fn at(self, param: impl Into<String>) -> Self {
        Self { param: Some(param.into()), ..self }
    }

    pub fn caused_by(self, cause: impl fmt::Display) -> Self {
        Self { cause: Some(cause.to_string()), ..self }
    }

    /// Marks the message as one that quotes an event's `data`, and gives the text to store in its place.
    pub fn quoting_data(mut self, message_without_data: impl Into<String>) -> Self {
        self.wordings.get_or_insert_default().without_data = Some(message_without_data.into());
        self
    }

    pub fn message_without_data(&self) -> Option<&str> {
        self.wordings.as_ref()?.without_data.as_deref()
    }

    /// Gives the words for somebody who has never seen the API. A message needs them if it names a route, JSON or any
    /// field, except its own at its very start, where a form puts the control's label.
    pub fn in_console(mut self, message: impl Into<String>) -> Self {
        self.wordings.get_or_insert_default().in_console = Some(message.into());
        self
    }

    pub fn console_message(&self) -> &str {
        self.wordings.as_ref().and_then(|wordings| wordings.in_console.as_deref()).unwrap_or(&self.message)
    }

    /// Prefixes `param` with `parent`, so that `type` becomes `events[17].type`.
    pub fn within(self, parent: &str) -> Self {
        let param = self.param.map_or_else(|| parent.to_owned(), |param| format!("{parent}.{param}"));
        let others = self.others.into_iter().map(|other| other.within(parent)).collect();
        Self { param: Some(param), others, ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(param) = &self.param {
            write!(f, "{param}: ")?;
        }
        f.write_str(self.cause.as_ref().unwrap_or(&self.message))
    }
}

/// Something that was accepted but is probably not what the caller wants.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Warning {
    pub code: &'static str,
    pub message: String,
}

/// Quotes a user's text for a message, escaped and shortened.
pub fn quoted(text: &str) -> String {
    let shown: String = text.chars().take(MAX_QUOTED_CHARS).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "…" } else { "" })
}
