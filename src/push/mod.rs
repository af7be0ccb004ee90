//! Pushing events to webhooks.
//!
//! Each enabled webhook has a small task (`tend`) that sleeps until the hook has work, and then runs a
//! `Worker`. The worker takes jobs from its `Backlog`, sends them, and hands outcomes to the `Recorder`.

mod backlog;
mod ledger;
mod membership;
mod recorder;
mod roster;
mod scheduler;
mod sender;
mod slots;
mod tend;
mod worker;

use std::{sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

pub use self::{
    membership::Membership,
    recorder::Recorder,
    roster::Roster,
    scheduler::Scheduler,
    sender::{Exchange, Sender},
    slots::Slots,
};
use crate::{log::Signals, metrics::Metrics, outbound::Outbound, store::Store, vault::Vault};

/// How long to wait after the database has failed.
const BREATHER: Duration = Duration::from_secs(1);

/// What all workers share.
pub struct Context {
    pub store: Store,
    pub signals: Arc<Signals>,
    pub outbound: Arc<Outbound>,
    pub vault: Vault,
    pub metrics: Arc<Metrics>,
    pub roster: Arc<Roster>,
    pub membership: Arc<Membership>,
    pub recorder: Recorder,
    pub slots: Arc<Slots>,
    pub fail_after: Duration,
    pub shutdown: CancellationToken,
}
