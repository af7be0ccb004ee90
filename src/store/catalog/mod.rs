//! Orgs, keys, sessions, event types and hooks, and the feed of changes to them.

pub(super) mod changes;
pub(super) mod event_types;
pub(super) mod hooks;
pub(super) mod keys;
pub(super) mod orgs;
pub(super) mod sessions;
