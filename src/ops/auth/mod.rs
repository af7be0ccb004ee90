//! Who may do what: keys, sessions, access checks, and the audit log.

pub mod access;
pub(super) mod audit;
pub mod keys;
pub mod read_only;
pub mod redact;
pub mod sessions;
pub mod staff;
pub mod trail;
