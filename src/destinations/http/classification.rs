//! Classifies an HTTP answer as a success or a kind of failure.

use std::time::Duration;

use crate::{
    model::{delivery::outcome::Outcome, hook::Settings},
    outbound::Response,
};

pub const BAD_GATEWAY: u16 = 502;

pub type Classifier = Box<dyn Fn(&Response) -> Classification + Send + Sync>;

pub struct Classification {
    pub outcome: Outcome,
    /// The status that the answer amounts to. `retry.on` may list either this or the real one.
    pub status: u16,
    /// Text to put after the status in the attempt's error. It may quote the receiver.
    pub detail: Option<String>,
    /// Overrides the header `Retry-After`.
    pub retry_after: Option<Duration>,
}

impl Classification {
    pub fn of(outcome: Outcome, status: u16) -> Self {
        Self { outcome, status, detail: None, retry_after: None }
    }

    pub fn failure(status: u16, detail: Option<String>) -> Self {
        // Cloudflare and other gateways have statuses of their own for an origin that they cannot reach.
        let status = if matches!(status, 520..=527 | 530 | 598 | 599) { BAD_GATEWAY } else { status };
        let outcome = match status {
            429 | 503 => Outcome::SlowDown,
            BAD_GATEWAY | 504 => Outcome::Unreachable,
            _ => Outcome::Refused,
        };
        Self { outcome, status, detail, retry_after: None }
    }
}

/// Classifies by the status alone, according to the hook's `successOn` and its profile.
pub fn by_status(settings: &Settings) -> Classifier {
    let success_on = settings.success_on.clone();
    let gone = settings.format.profile.spec().gone;
    Box::new(move |response| match response.status {
        status if success_on.covers(status) => Classification::of(Outcome::Accepted, status),
        status if gone.contains(&status) => Classification::of(Outcome::Gone, status),
        status => Classification::failure(status, detail(response)),
    })
}

fn detail(response: &Response) -> Option<String> {
    match response.status {
        200..300 => Some("the hook's `successOn` does not list it".into()),
        300..400 => response.header("location").map(|to| format!("a redirect is not followed; Location: {to}")),
        _ => None,
    }
}
