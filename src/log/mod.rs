//! The event log: append, read and wake.

mod appender;
mod erasures;
mod rejections;
mod signals;

use std::sync::Arc;

use self::{appender::Appender, rejections::UnsavedRejections};
pub use self::{
    erasures::Erasures,
    rejections::Subject,
    signals::{Signals, Subscription},
};
use crate::{
    model::ids::LogKey,
    store::{Change, Store},
    telemetry::metrics::Metrics,
};

/// What a node keeps in memory about the orgs' logs.
pub struct Logs {
    pub appender: Appender,
    pub signals: Arc<Signals>,
    pub rejections: Arc<UnsavedRejections>,
    pub erasures: Arc<Erasures>,
}

impl Logs {
    pub fn start(store: Store, metrics: Arc<Metrics>) -> std::io::Result<Self> {
        let signals = Arc::<Signals>::default();
        Ok(Self {
            appender: Appender::start(store, signals.clone(), metrics)?,
            signals,
            rejections: Arc::default(),
            erasures: Arc::default(),
        })
    }

    pub fn observe(&self, change: Change) {
        match change {
            Change::OrgStatus(_) | Change::Everything => self.signals.forget_tails(),
            Change::Erased(org) => {
                self.signals.forget_erased(LogKey(org.0));
                self.rejections.forget_entities(LogKey(org.0));
            }
            _ => {}
        }
    }
}
