//! What is kept about a Certificate Transparency log.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::time::Timestamp;

/// The node that follows a log reports its status at least this often.
pub const REPORT_INTERVAL: Duration = Duration::from_secs(30);

pub type Hash = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeHead {
    pub size: i64,
    pub root: Hash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum ProblemKind {
    Inconsistent,
    Unreadable,
    #[strum(to_string = "falling behind")]
    FallingBehind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogProblem {
    pub kind: ProblemKind,
    pub since: Timestamp,
    pub cause: String,
}
