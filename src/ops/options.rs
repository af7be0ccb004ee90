//! What the operator has chosen with flags.

use std::time::Duration;

use crate::model::{
    event::{data::DataLimits, draft::EventDefaults},
    portal::Portal,
};

#[derive(Clone)]
pub struct Options {
    pub defaults: EventDefaults,
    pub limits: Limits,
    pub portal: Portal,
    pub alerting: Alerting,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub data: DataLimits,
    pub batch_events: usize,
    pub batch_bytes: usize,
    pub body_bytes: usize,
    pub body_time: Duration,
    pub hooks: usize,
    pub suborgs: usize,
    pub readers: usize,
    pub requests_per_second: Option<u32>,
    pub send_time: Duration,
}

impl Limits {
    /// The largest request for one event. It exceeds the limit on `data`, which applies to UTF-8 without white space.
    pub fn uncompacted_event_bytes(&self) -> usize {
        self.data.bytes * 4 + self.body_bytes
    }
}

#[derive(Clone, Copy)]
pub struct Alerting {
    pub alert_after: Duration,
    pub fail_after: Duration,
    pub has_mail_server: bool,
}

impl Alerting {
    pub fn review_interval(self) -> Duration {
        (self.alert_after / 8).clamp(Duration::from_millis(250), Duration::from_secs(5))
    }

    /// An alert waits this long, so that others can share its mail.
    pub(super) fn mail_batching_time(self) -> Duration {
        (self.alert_after / 2).clamp(Duration::from_secs(1), Duration::from_secs(10))
    }
}
