//! Pushes events to their destinations.
//!
//! Each enabled hook has a small task (`supervisor`) that sleeps until the hook has work, and then runs a `worker`. The
//! worker makes no decisions. It drives the hook's `machine`, using the `loader`, the `sender` and the `recorder`.

mod claims;
mod hook_registry;
mod idle_hook;
mod loader;
mod machine;
mod membership;
mod recorder;
mod scheduler;
mod sender;
#[cfg(test)]
mod simulation;
mod supervisor;
mod worker;
mod worker_budget;

use std::{sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

pub use self::{
    claims::HookClaims,
    hook_registry::HookRegistry,
    membership::Membership,
    recorder::{Recorder, RecorderTask},
    scheduler::Scheduler,
    sender::{Exchange, Sender},
};
use crate::{
    budget::Budgets, log::Signals, outbound::Outbound, store::Store, telemetry::metrics::Metrics, traces::Traces,
    vault::Vault,
};

/// What all workers share.
pub struct Context {
    pub store: Store,
    pub signals: Arc<Signals>,
    pub outbound: Arc<Outbound>,
    pub vault: Vault,
    pub metrics: Arc<Metrics>,
    pub hook_registry: Arc<HookRegistry>,
    pub membership: Arc<Membership>,
    pub claims: HookClaims,
    pub recorder: Recorder,
    pub budgets: Arc<Budgets>,
    pub traces: Traces,
    pub fail_after: Duration,
    pub shutdown: CancellationToken,
}
