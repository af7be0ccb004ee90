//! Appends, reads and erases events.

pub(super) mod append;
mod append_at_once;
pub(super) mod compression;
pub(super) mod erase;
mod erased_keys;
mod heads;
pub(super) mod logs;
pub(super) mod read;
