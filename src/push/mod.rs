//! Pushes events to their destinations.
//!
//! Each enabled hook has a small task (`supervisor`) that sleeps until the hook has work, and then runs a `worker`. The
//! worker makes no decisions. It drives the hook's `machine`, using the `loader`, the `sender` and the `recorder`.

mod admissions;
mod allowance;
mod loader;
mod machine;
mod membership;
mod recorder;
mod roster;
mod scheduler;
mod sender;
#[cfg(test)]
mod simulation;
mod supervisor;
mod worker;

use std::{sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

pub use self::{
    admissions::Admissions,
    membership::Membership,
    recorder::{Recorder, RecorderTask},
    roster::Roster,
    scheduler::Scheduler,
    sender::{Exchange, Sender},
};
use crate::{
    budget::Budgets, log::Signals, metrics::Metrics, outbound::Outbound, store::Store, traces::Traces, vault::Vault,
};

/// What all workers share.
pub struct Context {
    pub store: Store,
    pub signals: Arc<Signals>,
    pub outbound: Arc<Outbound>,
    pub vault: Vault,
    pub metrics: Arc<Metrics>,
    pub roster: Arc<Roster>,
    pub membership: Arc<Membership>,
    pub admissions: Admissions,
    pub recorder: Recorder,
    pub budgets: Arc<Budgets>,
    pub traces: Traces,
    pub fail_after: Duration,
    pub shutdown: CancellationToken,
}
