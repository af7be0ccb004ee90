//! Reads a time as somebody types it into a form: in their own time zone, or as how long ago it was.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};
use chrono_tz::Tz;

use crate::model::{error::quoted, time::Timestamp};

const FORMATS: [&str; 2] = ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S%.f"];

/// `zone` is the browser's, such as `Europe/Berlin`. Without one, as without JavaScript, the pages show UTC.
pub fn parse(text: &str, zone: &str, now: Timestamp) -> Result<Timestamp, String> {
    if let Some(time) = now.before(text) {
        return Ok(time);
    }
    let Some(local) = without_offset(text) else {
        let advice = "write it like 2026-03-02 08:00, or 2h for two hours ago";
        return text
            .parse()
            .map_err(|error: String| format!("{}; {advice}", error.split("; write").next().unwrap_or_default()));
    };
    let unknown = |_| format!("the browser's time zone, {}, is not known; add an offset such as +02:00", quoted(zone));
    let zone: Tz = if zone.is_empty() { Tz::UTC } else { zone.parse().map_err(unknown)? };
    // A time that the change to summer time skips is read as the one an hour later.
    let mut candidates = [Some(local), local.checked_add_signed(TimeDelta::hours(1))].into_iter().flatten();
    let instant = candidates.find_map(|local| local.and_local_timezone(zone).earliest());
    instant
        .map(|instant| Timestamp(instant.timestamp_millis()))
        .ok_or_else(|| format!("{} is not a time in {zone}", quoted(text)))
}

fn without_offset(text: &str) -> Option<NaiveDateTime> {
    text.split_once('-').filter(|(year, _)| year.len() == 4)?;
    let text = text.replacen(['T', 't'], " ", 1);
    let with_clock = FORMATS.iter().find_map(|format| NaiveDateTime::parse_from_str(&text, format).ok());
    with_clock.or_else(|| Some(NaiveDate::parse_from_str(&text, "%Y-%m-%d").ok()?.and_time(NaiveTime::MIN)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_in_the_browsers_zone_unless_it_has_an_offset() {
        let now = "2026-12-21T12:00:00Z".parse().unwrap();
        for (text, zone, expected) in [
            ("2026-12-21 03:21", "", "2026-12-21T03:21:00.000Z"),
            ("2026-12-21 03:21", "Asia/Tokyo", "2026-12-20T18:21:00.000Z"),
            ("2026-07-01T03:21:05", "Europe/Berlin", "2026-07-01T01:21:05.000Z"),
            ("2026-03-29 02:30", "Europe/Berlin", "2026-03-29T01:30:00.000Z"),
            ("2026-12-21", "America/New_York", "2026-12-21T05:00:00.000Z"),
            ("2026-12-21 03:21 UTC", "Asia/Tokyo", "2026-12-21T03:21:00.000Z"),
            ("2h", "Nowhere", "2026-12-21T10:00:00.000Z"),
            ("1 day ago", "", "2026-12-20T12:00:00.000Z"),
        ] {
            assert_eq!(parse(text, zone, now).unwrap().to_string(), expected, "{text} in {zone}");
        }
        for (text, zone, cause) in
            [("03/04/2026", "", "ambiguous"), ("03-04-26", "", "ambiguous"), ("2026-12-21", "Nowhere", "time zone")]
        {
            assert!(parse(text, zone, now).unwrap_err().contains(cause), "{text}");
        }
    }
}
