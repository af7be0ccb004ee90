//! Why a log cannot be read further for now.

use std::time::Duration;

use crate::model::error::Error;

#[derive(Debug, Default)]
pub struct FetchError {
    pub message: String,
    pub kind: FetchErrorKind,
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FetchErrorKind {
    LogStatus(u16),
    TooLarge,
    /// The request timed out, or took long to fail.
    TooSlow,
    /// What the log served contradicts its key, its tree or its earlier tree.
    FailedCheck,
    #[default]
    Other,
}

impl FetchError {
    pub fn new(kind: FetchErrorKind, message: impl Into<String>) -> Self {
        Self { message: message.into(), kind, retry_after: None }
    }

    pub fn failed_check(message: String) -> Self {
        Self::new(FetchErrorKind::FailedCheck, message)
    }

    pub fn asks_to_slow_down(&self) -> bool {
        matches!(self.kind, FetchErrorKind::LogStatus(429 | 503))
    }

    pub fn is_an_error_status(&self) -> bool {
        matches!(self.kind, FetchErrorKind::LogStatus(_)) && !self.asks_to_slow_down()
    }

    /// Whether the log does not have the resource. Object stores report that with 403.
    pub fn is_missing(&self) -> bool {
        matches!(self.kind, FetchErrorKind::LogStatus(400 | 403 | 404 | 410 | 501))
    }
}

impl From<&str> for FetchError {
    fn from(message: &str) -> Self {
        Self::new(FetchErrorKind::Other, message)
    }
}

impl From<String> for FetchError {
    fn from(message: String) -> Self {
        Self::new(FetchErrorKind::Other, message)
    }
}

impl From<Error> for FetchError {
    fn from(error: Error) -> Self {
        error.to_string().into()
    }
}
