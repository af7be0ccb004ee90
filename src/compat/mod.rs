//! Running beside nodes of earlier releases, during a rolling upgrade.
//!
//! Each node reports the newest storage format that it understands. A feature that an older node would get wrong is a
//! variant of [`Feature`], where it states the format that it needs. It stays off, or is refused, until every running
//! node has that format.
//!
//! Reading what an earlier release left behind stays with the code that reads it: a backup without an identity and
//! free pages that were not zeroed (`store/sqlite/`), a stranded outbox lock (`store/outbox/`), a node without key
//! fingerprints (`server/unlock.rs`), and a pause without a range (`model/hook/health.rs`).

mod hooks;

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

pub use self::hooks::{format_for_hook, parse_stored_hook_type, stored_hook_type};
use crate::model::{
    error::{Code, Result},
    event::event_type::{AUDIT, HOOK_FAILING, HOOK_RECOVERED},
    ids::StorageFormat,
};

/// The newest storage format that this node understands.
pub const CURRENT_FORMAT: StorageFormat = StorageFormat(3);

/// With a table's oid, this names the advisory lock that the release which introduced the outbox holds while it reads
/// that table. While anybody holds it, this node reads nothing.
pub const OLD_OUTBOX_LOCK_CLASS: i32 = 0x686f_6f6b;

#[derive(Clone, Copy)]
pub enum Feature<'a> {
    CompressedEvents,
    Erasure,
    EraseScope,
    ReadOnlySessions,
    /// Console pages under `/console/s/SCOPE`.
    ScopedConsolePages,
    OrgRetention,
    AutoEnable,
    /// Sending an event that has no delivery yet.
    Sending,
    /// Storing anything through Svix's API.
    SvixApi,
    /// Storing an attempt's trigger and URL.
    AttemptDetails,
    /// Creating an org with this id.
    OrgId(&'a str),
    /// Enabling the event type with this name.
    EventType(&'a str),
    /// Saving a hook whose settings need this format. See [`format_for_hook`].
    HookSettings(StorageFormat),
}

impl Feature<'_> {
    /// The oldest format whose nodes handle this correctly.
    fn format(self) -> StorageFormat {
        match self {
            Self::CompressedEvents
            | Self::Erasure
            | Self::EraseScope
            | Self::ReadOnlySessions
            | Self::ScopedConsolePages
            | Self::OrgRetention => StorageFormat(2),
            Self::AutoEnable | Self::SvixApi | Self::Sending | Self::AttemptDetails => StorageFormat(3),
            Self::OrgId(id) if id.len() > 64 || id.contains(['|', '@', ':', '+', '=']) => StorageFormat(2),
            Self::EventType(AUDIT | HOOK_FAILING | HOOK_RECOVERED) => StorageFormat(2),
            Self::OrgId(_) | Self::EventType(_) => StorageFormat(1),
            Self::HookSettings(format) => format,
        }
    }

    /// Completes "an earlier release does not know …".
    fn description(self) -> &'static str {
        match self {
            Self::CompressedEvents => "compressed events",
            Self::Erasure => "erasure",
            Self::EraseScope => "the scope `erase`",
            Self::ReadOnlySessions => "read-only sessions",
            Self::ScopedConsolePages => "these pages",
            Self::AutoEnable => "`autoEnable`",
            Self::SvixApi => "Svix's API",
            Self::Sending => "how to send a chosen event",
            Self::AttemptDetails => "an attempt's trigger and URL",
            Self::OrgId(_) => "such ids",
            Self::EventType(_) => "this type",
            Self::OrgRetention | Self::HookSettings(_) => "these settings",
        }
    }
}

/// The oldest storage format among the running nodes, as of this node's last heartbeat.
pub struct ClusterFormat(AtomicI32);

impl Default for ClusterFormat {
    fn default() -> Self {
        Self(AtomicI32::new(CURRENT_FORMAT.0))
    }
}

impl ClusterFormat {
    /// Returns whether the format has changed.
    pub fn set(&self, oldest: StorageFormat) -> bool {
        self.0.swap(oldest.0, Relaxed) != oldest.0
    }

    pub fn allows(&self, feature: Feature) -> bool {
        feature.format() <= StorageFormat(self.0.load(Relaxed))
    }

    pub fn require(&self, feature: Feature) -> Result<()> {
        if self.allows(feature) {
            return Ok(());
        }
        Err(Code::Unavailable.with_message(format!(
            "a node of an earlier release is still running, and does not know {}; try again when every node is upgraded",
            feature.description()
        )))
    }
}

/// The forms of a secret key that data may have been encrypted with, starting with the key without a line ending.
/// A line ending is not part of the key, but nodes of format 1 used the key exactly as it was given.
pub fn secret_key_variants(given: &str) -> [String; 7] {
    let bare = given.trim_end_matches(['\r', '\n']);
    ["", "\n", "\r\n", "\r", "\n\n", "\r\n\r\n", &given[bare.len()..]].map(|ending| format!("{bare}{ending}"))
}
