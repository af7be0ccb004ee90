//! Appends, reads and erases events.

pub(super) mod append;
pub(super) mod compression;
pub(super) mod erase;
pub(super) mod logs;
pub(super) mod read;
