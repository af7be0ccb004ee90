//! The operations on hooks.

pub mod acknowledge;
pub mod activity;
pub mod change;
pub(super) mod checks;
pub mod held;
pub mod labels;
pub mod lease;
mod opt_ins;
pub mod ping;
pub mod preview;
pub mod replay;
mod save;
pub mod secrets;
pub mod standing;
mod view;

pub(super) use self::replay::ready_to_send;
pub use self::{
    opt_ins::{NOT_ENABLED, opt_in_warnings},
    save::{create, delete, insert, update, update_with},
    view::{EventDestination, HookView, OrgHookView, count_undelivered, destinations, get, hook_id, list, list_all},
};
