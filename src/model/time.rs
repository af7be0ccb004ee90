//! Timestamps with millisecond precision, and the formats that are accepted for them.

use std::{
    fmt,
    ops::{Add, Sub},
    str::FromStr,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, SecondsFormat, TimeDelta, Utc};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;

use super::{error::quoted, number::is_digits};

pub const ACCEPTED_FORMATS: &str =
    "write it like 2026-03-02T08:00:00Z, 2026-03-02T08:00:00+09:00, 2026-03-02 or as Unix seconds";
/// Unix seconds reach this in the year 5138; milliseconds passed it in 1973.
const SECONDS_LIMIT: i64 = 100_000_000_000;
/// No form of a time is longer, so a long text costs nothing to turn down.
const MAX_LENGTH: usize = 100;

/// Uses days as the largest unit, because months and years have no fixed length.
pub fn format_duration(duration: Duration) -> String {
    match duration.as_secs() / 86_400 {
        days if Duration::from_hours(24 * days) == duration => {
            format!("{days} day{}", if days == 1 { "" } else { "s" })
        }
        _ => humantime::format_duration(duration).to_string(),
    }
}

/// An RFC 3339 time in UTC, with milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub fn unix_seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }

    pub fn date_time(self) -> DateTime<Utc> {
        DateTime::from_timestamp_millis(self.0).unwrap_or_default()
    }

    /// Reads a time that is written as how long ago it was, such as `2h` or `90 min ago`.
    pub fn before(self, ago: &str) -> Option<Self> {
        let ago = ago.trim().trim_end_matches(" ago");
        let length = humantime::parse_duration(ago).ok().filter(|_| ago.ends_with(char::is_alphabetic))?;
        Some((self - length).max(Self(0)))
    }

    /// Rounds up, which keeps both an inclusive start and an exclusive end exact.
    fn rounded_up(instant: DateTime<Utc>) -> Self {
        Self(instant.timestamp_millis() + i64::from(!instant.timestamp_subsec_nanos().is_multiple_of(1_000_000)))
    }
}

/// The one reader of times, for the API, filters and templates. An error completes a sentence about the text.
pub fn read_instant(text: &str) -> Result<DateTime<Utc>, &'static str> {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (seconds, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    if seconds.is_empty() || !is_digits(seconds) || !is_digits(fraction) {
        return read_date_time(text);
    }
    if text.len() == "20260302".len() && is_digits(text) {
        return Err("is ambiguous: it could be a date or Unix seconds");
    }
    let seconds = seconds.parse().ok().filter(|seconds| *seconds < SECONDS_LIMIT);
    let nanos = format!("{fraction:0<9.9}").parse().unwrap_or(0);
    let length = seconds
        .and_then(|seconds| TimeDelta::new(seconds, nanos))
        .ok_or("is too large for Unix seconds and may be milliseconds")?;
    Ok(DateTime::UNIX_EPOCH + if text.starts_with('-') { -length } else { length })
}

/// Like `read_instant`, but takes no Unix seconds.
pub fn read_date_time(text: &str) -> Result<DateTime<Utc>, &'static str> {
    if text.len() > MAX_LENGTH {
        return Err("is not a time");
    }
    if let Ok(instant) = DateTime::parse_from_rfc3339(text) {
        return Ok(instant.to_utc());
    }
    if !starts_with_year(text) {
        let looks_like_date = text.starts_with(|c: char| c.is_ascii_digit()) && text.contains(['/', '.', '-']);
        return Err(if looks_like_date { "is ambiguous: day and month could be either way" } else { "is not a time" });
    }
    let (date, clock) = text.split_once(['T', 't', ' ']).unwrap_or((text, ""));
    let date = NaiveDate::parse_from_str(date, "%Y-%m-%d").map_err(|_| "is not a valid date")?;
    if clock.is_empty() {
        return Ok(date.and_time(NaiveTime::MIN).and_utc());
    }
    // An unescaped `+` in a query string arrives as a space.
    let clock = clock.to_uppercase().replace("UTC", "Z").replace(',', ".");
    let clock = match clock.split_once(' ') {
        Some((time, zone)) if zone.trim_start().starts_with(['+', '-', 'Z']) => format!("{time}{}", zone.trim()),
        Some((time, zone)) => format!("{time}+{}", zone.trim()),
        None => clock,
    };
    let whole = format!("{date}T{clock}");
    for form in ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"] {
        if let Ok(instant) = DateTime::parse_from_str(&whole, &format!("{form}%#z")) {
            return Ok(instant.to_utc());
        }
        if NaiveDateTime::parse_from_str(&whole, form).is_ok() {
            return Err("is ambiguous: it has no time zone offset");
        }
    }
    Err("is not a valid time")
}

pub fn starts_with_year(text: &str) -> bool {
    text.get(..4).is_some_and(is_digits) && text.get(4..5) == Some("-")
}

impl FromStr for Timestamp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        read_instant(text.trim())
            .map(Self::rounded_up)
            .map_err(|error| format!("{} {error}; {ACCEPTED_FORMATS}", quoted(text)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(0) + time.duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis().try_into().unwrap_or(i64::MAX)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration.as_millis().try_into().unwrap_or(i64::MAX)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.date_time().to_rfc3339_opts(SecondsFormat::Millis, true))
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use chrono::FixedOffset;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn reads_the_instant_meant() {
        for (text, meant) in [
            ("2026-03-02T08:00:00+09:00", "2026-03-01T23:00:00.000Z"),
            ("2026-03-02T08:00:00 09:00", "2026-03-01T23:00:00.000Z"),
            ("2026-03-02 08:00:00 09:00", "2026-03-01T23:00:00.000Z"),
            ("2026-03-02 08:00:00  0900", "2026-03-01T23:00:00.000Z"),
            ("2026-03-02 08:00:00 -0100", "2026-03-02T09:00:00.000Z"),
            ("2026-03-02 08:00:00+00", "2026-03-02T08:00:00.000Z"),
            ("2026-03-02 08:00:00 UTC", "2026-03-02T08:00:00.000Z"),
            ("2026-03-02t08:00z", "2026-03-02T08:00:00.000Z"),
            ("2026-03-02T08:00:00.123000Z", "2026-03-02T08:00:00.123Z"),
            ("2026-03-02T08:00:00.123000001Z", "2026-03-02T08:00:00.124Z"),
            ("1790000000", "2026-09-21T14:13:20.000Z"),
            ("1790000000.25", "2026-09-21T14:13:20.250Z"),
            ("-0.25", "1969-12-31T23:59:59.750Z"),
            (" 2026-03-02\n", "2026-03-02T00:00:00.000Z"),
        ] {
            assert_eq!(text.parse::<Timestamp>().map(|time| time.to_string()).as_deref(), Ok(meant), "{text}");
        }
    }

    #[test]
    fn says_what_is_wrong_and_shows_a_good_form() {
        for (text, cause) in [
            ("03/04/2026", "day and month"),
            ("03.04.2026", "day and month"),
            ("2026-03-02T08:00:00", "no time zone"),
            ("2026-03-02 08:00", "no time zone"),
            ("20260302", "a date or Unix seconds"),
            ("1790000000000", "milliseconds"),
            ("2026-02-30", "not a valid date"),
            ("yesterday", "not a time"),
        ] {
            let message = text.parse::<Timestamp>().unwrap_err();
            assert!(message.contains(cause) && message.contains("2026-03-02T08:00:00Z"), "{message}");
        }
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn any_offset_and_separator_names_the_same_instant(
            millis in 0..4_000_000_000_000_i64, minutes in -720..840, space: bool, unescaped: bool,
        ) {
            let zone = FixedOffset::east_opt(minutes * 60).unwrap();
            let text = Timestamp(millis).date_time().with_timezone(&zone).to_rfc3339();
            let text = if space { text.replace('T', " ") } else { text };
            let text = if unescaped { text.replace('+', " ") } else { text };
            prop_assert_eq!(text.parse(), Ok(Timestamp(millis)));
        }

        #[test]
        fn whatever_is_accepted_reads_back(text in "[0-9]{1,4}(-[0-9]{1,2}){0,2}[T .]?[0-9:.+ Zé-]{0,14}") {
            if let Ok(time) = text.parse::<Timestamp>() && (0..253_402_300_800_000).contains(&time.0) {
                prop_assert_eq!(time.to_string().parse(), Ok(time));
            }
        }
    }
}
