//! Classifies an HTTP answer as a success or a kind of failure.

use crate::{
    model::{hook::Settings, outcome::Outcome},
    outbound::Response,
};

pub type Judge = Box<dyn Fn(&Response) -> Verdict + Send + Sync>;

pub struct Verdict {
    pub outcome: Outcome,
    /// The status that is checked against `retry.on`.
    pub status: u16,
    /// Text to put after the status in the attempt's error. It may quote the receiver.
    pub detail: Option<String>,
}

impl Verdict {
    pub fn of(outcome: Outcome, status: u16) -> Self {
        Self { outcome, status, detail: None }
    }

    pub fn failure(status: u16, detail: Option<String>) -> Self {
        let outcome = match status {
            429 | 503 => Outcome::SlowDown,
            502 | 504 => Outcome::Unreachable,
            _ => Outcome::Refused,
        };
        Self { outcome, status, detail }
    }
}

/// Classifies by the status alone, according to the hook's `successOn` and its profile.
pub fn by_status(settings: &Settings) -> Judge {
    let (success_on, gone) = (settings.success_on.clone(), settings.format.profile.dialect().gone);
    Box::new(move |response| match response.status {
        status if success_on.covers(status) => Verdict::of(Outcome::Taken, status),
        status if gone.contains(&status) => Verdict::of(Outcome::Gone, status),
        status => Verdict::failure(status, detail(response)),
    })
}

fn detail(response: &Response) -> Option<String> {
    match response.status {
        200..300 => Some("the hook's `successOn` does not list it".into()),
        300..400 => response.header("location").map(|to| format!("a redirect is not followed; Location: {to}")),
        _ => None,
    }
}
