//! Decides when a change in a hook's health is worth an alert.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{error::quoted, health::Health, hook::HookStatus, time::Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, format = Email)]
pub struct Email(String);

impl Email {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Email {
    type Error = String;

    /// Converts the domain to ASCII, which every mail server accepts.
    fn try_from(text: String) -> Result<Self, String> {
        let in_ascii = |(user, domain): (&str, &str)| {
            let is_plain = user.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"');
            let address = format!("{user}@{}", super::domain::normalize(domain)?);
            (is_plain && address.parse::<lettre::Address>().is_ok()).then_some(Self(address))
        };
        let address = text.trim().rsplit_once('@').and_then(in_ascii);
        address.ok_or_else(|| format!("{} is not a mail address; write it like ops@example.com", quoted(&text)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum AlertKind {
    Failing,
    Failed,
    Recovered,
}

/// What the last alert said about a hook. It is stored as JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Told {
    pub is_failed: bool,
    pub since: Timestamp,
    /// A success after this time counts as a recovery.
    pub recovers_after: Timestamp,
}

/// Returns the hook's new alert state, and the alert to send if there is one.
pub fn review(
    told: Option<Told>,
    status: HookStatus,
    health: &Health,
    alert_after: Duration,
    now: Timestamp,
) -> (Option<Told>, Option<AlertKind>) {
    let since = health.failing_since.unwrap_or(now);
    match (told, status) {
        (Some(told), HookStatus::Failed) if told.is_failed => (Some(told), None),
        (_, HookStatus::Failed) => {
            let recovers_after = health.last_success_on.unwrap_or(since).max(since);
            (Some(Told { is_failed: true, since, recovers_after }), Some(AlertKind::Failed))
        }
        (Some(told), _) if health.last_success_on > Some(told.recovers_after) => (None, Some(AlertKind::Recovered)),
        // A hook that was enabled again stays unhealthy until a request succeeds, and may fail again.
        (Some(told), _) => (Some(Told { is_failed: false, ..told }), None),
        (None, HookStatus::Enabled) if health.has_failed_for(alert_after, now) => {
            (Some(Told { is_failed: false, since, recovers_after: since }), Some(AlertKind::Failing))
        }
        (None, _) => (None, None),
    }
}

#[cfg(test)]
mod tests {
    use super::{AlertKind::*, HookStatus::Enabled, *};

    #[test]
    fn each_change_of_state_is_news_once() {
        let (mut told, mut health) = (None, Health::default());
        let mut look = |status, health: &Health, seconds: i64| {
            let (after, news) = review(told, status, health, Duration::from_secs(60), Timestamp(seconds * 1000));
            told = after;
            news
        };
        health.failed("down", Timestamp(0));
        assert_eq!([59, 60, 61].map(|seconds| look(Enabled, &health, seconds)), [None, Some(Failing), None]);
        for _ in 0..2 {
            assert_eq!([70, 71].map(|seconds| look(HookStatus::Failed, &health, seconds)), [Some(Failed), None]);
            health.restart();
            assert_eq!(look(Enabled, &health, 72), None);
        }
        health.took(1, false, Timestamp(80_000));
        health.failed("down", Timestamp(81_000));
        assert_eq!([82, 83].map(|seconds| look(Enabled, &health, seconds)), [Some(Recovered), None]);
        assert_eq!(look(HookStatus::Disabled, &health, 500), None);
    }

    #[test]
    fn an_address_is_one_address_in_ascii() {
        let read = |text: &str| Email::try_from(text.to_owned()).map(|email| email.0);
        assert_eq!(read(" Ops+a@Bücher.Example "), Ok("Ops+a@xn--bcher-kva.example".into()));
        for text in [
            "ops",
            "a@b.test, c@d.test",
            "Ops <a@b.test>",
            "a\r\nBcc: c@d.test",
            "é@b.test",
            "@b.test",
            "a@[127.0.0.1]",
        ] {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
