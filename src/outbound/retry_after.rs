//! The `Retry-After` header, as servers really write it. Pure.

use std::time::Duration;

use chrono::DateTime;

use super::Response;
use crate::model::time::Timestamp;

impl Response {
    pub fn retry_after(&self, now: Timestamp) -> Option<Duration> {
        parse(self.header("retry-after")?, self.header("date"), now)
    }
}

/// Accepts seconds or a date, and returns `None` for anything else or for a date in the past. A date is measured from
/// the answer's own `Date` header if it has one, because the receiver's clock may be wrong.
fn parse(value: &str, answered_on: Option<&str>, now: Timestamp) -> Option<Duration> {
    // A proxy that joins repeated headers makes `5, 5`.
    if let Ok(seconds) = value.split(',').next()?.trim().trim_end_matches('s').parse::<f64>() {
        return (seconds >= 0.0 && seconds.is_finite()).then(|| Duration::from_secs_f64(seconds.abs().min(1e9)));
    }
    let now = answered_on.and_then(date).unwrap_or(now);
    date(value).filter(|until| *until > now).map(|until| until.since(now))
}

fn date(text: &str) -> Option<Timestamp> {
    if let Ok(time) = httpdate::parse_http_date(&text.replace("UTC", "GMT")) {
        return Some(time.into());
    }
    let text = text.to_uppercase().replace("UTC", "GMT");
    let without_weekday = text.split_once(',').map_or(text.as_str(), |(_, rest)| rest);
    // Some servers write the date with hyphens, as in a cookie.
    let variants = [without_weekday.to_owned(), without_weekday.replacen('-', " ", 2)];
    let parsed = variants.iter().find_map(|spelling| DateTime::parse_from_rfc2822(spelling).ok());
    parsed.map(|time| Timestamp(time.timestamp_millis())).or_else(|| text.replace("GMT", "Z").parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_seconds_and_dates_in_the_spellings_that_servers_use() {
        let now = "2026-03-02T08:00:00Z".parse().unwrap();
        let seconds = |value, answered_on| parse(value, answered_on, now).map(|wait| wait.as_secs_f64());
        for (value, meant) in
            [("30", 30.0), ("30s", 30.0), ("1.5", 1.5), ("0", 0.0), ("-0", 0.0), ("30, 30", 30.0), ("1e99", 1e9)]
        {
            assert_eq!(seconds(value, None), Some(meant), "{value}");
        }
        for value in [
            "Mon, 02 Mar 2026 08:00:30 GMT",
            "Mon, 02 Mar 2026 08:00:30 UTC",
            "Mon, 2 Mar 2026 08:00:30 +0000",
            "Tue, 02 Mar 2026 09:00:30 +0100",
            "Monday, 02-Mar-26 08:00:30 UTC",
            "Mon Mar  2 08:00:30 2026",
            "2026-03-02T08:00:30.000Z",
            "Mon, 02-Mar-2026 08:00:30 GMT",
            "2026-03-02 08:00:30 utc",
        ] {
            assert_eq!(seconds(value, None), Some(30.0), "{value}");
            assert_eq!(seconds(value, Some("Mon, 02 Mar 2026 08:00:25 GMT")), Some(5.0), "{value}");
        }
        for value in ["", "-1", "soon", "NaN", "inf", "Mon, 02 Mar 2026 07:59:00 GMT"] {
            assert_eq!(seconds(value, None), None, "{value}");
        }
    }
}
