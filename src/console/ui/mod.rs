//! The parts that pages are built from.

pub(super) mod chart;
pub(super) mod document;
pub(super) mod edits;
pub(super) mod form;
pub(super) mod json;
pub(super) mod layout;
pub(super) mod paging;
pub(super) mod schema_table;
mod time;
pub(super) mod widgets;
