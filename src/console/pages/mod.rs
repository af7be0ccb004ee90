//! The console's pages, apart from those about hooks.

pub(super) mod accounts;
pub(super) mod catalog;
pub(super) mod deliveries;
pub(super) mod event_types;
pub(super) mod events;
pub(super) mod find;
pub(super) mod keys;
pub(super) mod overview;
pub(super) mod records;
pub(super) mod sign_in;
pub(super) mod versions;
