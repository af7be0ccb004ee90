//! Which answers count as failures, and when a failed delivery is tried again.

use std::time::Duration;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;
use utoipa::ToSchema;

use crate::model::delivery::outcome::Answer;

pub const MAX_DELAYS: usize = 100;

/// A number that is written without a fraction when it has none.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, ToSchema)]
pub struct Decimal(pub f64);

impl Serialize for Decimal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.fract() == 0.0 { serializer.serialize_i64(self.0 as i64) } else { serializer.serialize_f64(self.0) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatusRule {
    Exactly(u16),
    /// 5 stands for `"5xx"`.
    Class(u16),
}

impl StatusRule {
    fn fits(self, status: u16) -> bool {
        self == Self::Exactly(status) || self == Self::Class(status / 100)
    }

    /// Reads a list of statuses and classes, from `lowest_class` to 5xx.
    fn read_list(list: &Value, lowest_class: u16) -> Option<Vec<Self>> {
        let classes = lowest_class..=5;
        let rule = |item: &Value| {
            let text = item.as_str().map_or_else(|| item.to_string(), str::to_ascii_lowercase);
            match text.strip_suffix("xx") {
                Some(class) => class.parse().ok().filter(|class| classes.contains(class)).map(Self::Class),
                None => text.parse().ok().filter(|status| classes.contains(&(status / 100))).map(Self::Exactly),
            }
        };
        list.as_array()?.iter().map(rule).collect()
    }
}

impl From<StatusRule> for Value {
    fn from(rule: StatusRule) -> Self {
        match rule {
            StatusRule::Exactly(status) => status.into(),
            StatusRule::Class(class) => format!("{class}xx").into(),
        }
    }
}

/// The statuses that count as success, such as `["2xx", 302]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "Value", into = "Value")]
#[schema(value_type = Vec<Value>)]
pub struct SuccessOn(Vec<StatusRule>);

impl SuccessOn {
    pub fn covers(&self, status: u16) -> bool {
        self.0.iter().any(|rule| rule.fits(status))
    }
}

impl Default for SuccessOn {
    fn default() -> Self {
        Self(vec![StatusRule::Class(2)])
    }
}

impl TryFrom<Value> for SuccessOn {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let rules = StatusRule::read_list(&value, 2).filter(|rules| (1..=100).contains(&rules.len()));
        rules.map(Self).ok_or("expected a list of 1 to 100 statuses from 200 to 599, such as 2xx or 302")
    }
}

impl From<SuccessOn> for Value {
    fn from(on: SuccessOn) -> Self {
        on.0.into()
    }
}

/// The statuses that are retried: `"any"`, or a list such as `[408, "5xx"]`. A request that gets no answer is always
/// retried.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "Value", into = "Value")]
#[schema(value_type = Value)]
pub struct RetryOn(pub Option<Vec<StatusRule>>);

impl RetryOn {
    pub fn covers(&self, status: u16) -> bool {
        self.0.as_ref().is_none_or(|rules| rules.iter().any(|rule| rule.fits(status)))
    }
}

impl TryFrom<Value> for RetryOn {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        if value == "any" {
            return Ok(Self(None));
        }
        StatusRule::read_list(&value, 3)
            .map(Some)
            .map(Self)
            .ok_or("expected \"any\", or a list of statuses from 300 to 599, such as 408 or 5xx")
    }
}

impl From<RetryOn> for Value {
    fn from(on: RetryOn) -> Self {
        on.0.map_or("any".into(), Value::from)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RetryPolicy {
    /// The seconds to wait before each retry.
    pub delays: Vec<Decimal>,
    pub on: RetryOn,
}

impl RetryPolicy {
    /// The wait after `scheduled_attempts` scheduled attempts, or `None` to give up. `jitter` is between -1 and 1.
    pub fn delay_after(&self, scheduled_attempts: usize, answer: Answer, jitter: f64) -> Option<Duration> {
        if answer.is_final {
            return None;
        }
        let delay =
            Duration::from_secs_f64(self.delays.get(scheduled_attempts.checked_sub(1)?)?.0 * (1.0 + jitter / 10.0));
        Some(delay.max(answer.wait()))
    }

    pub fn total(&self) -> Duration {
        Duration::from_secs_f64(self.delays.iter().map(|delay| delay.0).sum::<f64>().abs())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{delivery::outcome::Outcome, hook::profile::Profile};

    /// The waits, in seconds, of a delivery that fails the same way every time.
    fn waits(profile: Profile, status: Option<u16>) -> Vec<u64> {
        let policy = profile.retry();
        let failure =
            Answer { is_final: status.is_some_and(|status| !policy.on.covers(status)), ..Answer::of(Outcome::Refused) };
        (1..)
            .map_while(|scheduled_attempts| policy.delay_after(scheduled_attempts, failure, 0.0))
            .map(|wait| wait.as_secs())
            .collect()
    }

    #[test]
    fn the_standard_rule_makes_ten_tries_in_about_a_day() {
        for profile in [Profile::Standard, Profile::Stripe, Profile::Github, Profile::Hostbill] {
            for status in [None, Some(302), Some(404), Some(500)] {
                assert_eq!(waits(profile, status), [9, 27, 81, 243, 729, 2187, 6561, 19683, 59049]);
            }
        }
    }

    #[test]
    fn certn_retries_its_five_statuses_three_times() {
        for status in [None, Some(408), Some(500), Some(502), Some(503), Some(504)] {
            assert_eq!(waits(Profile::Certn, status), [30, 120, 480]);
        }
        for status in [404, 407, 409, 429, 501, 505] {
            assert!(waits(Profile::Certn, Some(status)).is_empty(), "{status}");
        }
    }

    #[test]
    fn hubject_retries_only_server_errors() {
        for status in [None, Some(500), Some(599)] {
            assert_eq!(waits(Profile::Hubject, status), [3600; 3]);
        }
        for status in [302, 408, 499, 600] {
            assert!(waits(Profile::Hubject, Some(status)).is_empty(), "{status}");
        }
    }

    #[test]
    fn openprovider_retries_hourly_for_three_days() {
        assert_eq!(waits(Profile::Openprovider, Some(404)), [3600; 72]);
    }

    #[test]
    fn jitter_is_a_tenth_and_retry_after_only_lengthens_up_to_an_hour() {
        let wait = |scheduled_attempts, retry_after: u64, jitter| {
            let failure = Answer { retry_after: Duration::from_secs(retry_after), ..Answer::of(Outcome::SlowDown) };
            Profile::Standard.retry().delay_after(scheduled_attempts, failure, jitter).unwrap().as_secs_f64()
        };
        assert_eq!((wait(1, 0, -1.0), wait(1, 0, 1.0)), (8.1, 9.9));
        assert_eq!((wait(1, 2, 0.0), wait(1, 20, 0.0)), (9.0, 20.0));
        assert_eq!((wait(1, 99_999_999_999, 0.0), wait(9, 99_999_999_999, 0.0)), (3600.0, 59049.0));
    }
}
