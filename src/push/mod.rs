//! Pushes events to their destinations.
//!
//! Each enabled hook has a small task (`supervisor`) that sleeps until the hook has work, and then runs a `worker`. The
//! worker makes no decisions. It drives the hook's `machine`, using the `loader`, the `sender` and the `recorder`.

mod claims;
mod hook_registry;
mod idle_hook;
mod loader;
mod machine;
mod recorder;
mod scheduler;
mod sender;
#[cfg(test)]
mod simulation;
mod supervisor;
mod worker;

use std::{sync::Arc, time::Duration};

use self::{claims::HookClaims, hook_registry::HookRegistry, recorder::Recorder};
pub use self::{
    scheduler::Scheduler,
    sender::{Exchange, Sender},
};
use crate::{log::Signals, node::Node};

/// What all workers share.
pub struct Context {
    node: Arc<Node>,
    signals: Arc<Signals>,
    hook_registry: Arc<HookRegistry>,
    claims: HookClaims,
    recorder: Recorder,
    fail_after: Duration,
}
