//! Reads a time as somebody types it into a form: as the console prints it, as a date, in words, or as a length of time.

use std::time::Duration;

use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, Utc};
use chrono_tz::Tz;

use crate::model::{
    error::quoted,
    time::{Timestamp, read_instant},
};

const UNKNOWN_ZONE: &str = "the browser's time zone is not known, so write it like 2026-03-02 08:00+02:00";
const DATES: [&str; 3] = ["%Y-%m-%d", "%d %B %Y", "%B %d %Y"];
/// Each with the length of the last unit that it names.
const CLOCKS: [(&str, Duration); 2] = [("%H:%M", Duration::from_secs(60)), ("%H:%M:%S", Duration::from_secs(1))];

/// Where a length of time such as `2h` leads from now.
#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Past,
    Future,
}

/// The day, minute or second that a text names. It is empty for an exact time.
#[derive(Debug)]
pub struct Period {
    pub start: Timestamp,
    pub end: Timestamp,
}

impl From<Timestamp> for Period {
    fn from(time: Timestamp) -> Self {
        Self { start: time, end: time }
    }
}

/// `zone` is the browser's, such as `Europe/Berlin`. Without one, as without JavaScript, the pages show UTC.
pub fn parse(text: &str, zone: &str, now: Timestamp, direction: Direction) -> Result<Period, String> {
    let lower_case = text.to_lowercase();
    if let Some(time) = relative(&lower_case, now, direction) {
        return Ok(time.into());
    }
    let zone = if zone.is_empty() { Some(Tz::UTC) } else { zone.parse().ok() };
    if let Some(period) = zone.and_then(|zone| on_the_calendar(&lower_case, zone, now, direction)) {
        return Ok(period);
    }
    // The API's reader would take a date for one in UTC.
    if zone.is_none() && !text.contains(':') {
        return Err(UNKNOWN_ZONE.into());
    }
    text.parse::<Timestamp>().map(Period::from).map_err(|_| {
        let problem = read_instant(text).err().unwrap_or_default();
        let advice = match direction {
            _ if zone.is_none() => UNKNOWN_ZONE,
            Direction::Past => "write it like 2026-03-02 08:00, today, or 2h for two hours ago",
            Direction::Future => "write it like 2027-03-02 08:00, or 30d for in 30 days",
        };
        format!("{} {problem}; {advice}", quoted(text))
    })
}

fn relative(text: &str, now: Timestamp, direction: Direction) -> Option<Timestamp> {
    if text == "now" {
        return Some(now);
    }
    if direction == Direction::Past || text.ends_with(" ago") {
        return now.before(text);
    }
    let length = humantime::parse_duration(text.trim_start_matches("in ")).ok()?;
    Some(now + length).filter(|time| DateTime::from_timestamp_millis(time.0).is_some_and(|time| time.year() < 10_000))
}

/// A date, a time of day, or both. The name of a time zone may follow the time of day.
fn on_the_calendar(text: &str, zone: Tz, now: Timestamp, direction: Direction) -> Option<Period> {
    let text = with_plain_spaces(text);
    let words: Vec<&str> = text.split_whitespace().filter(|word| *word != "at").collect();
    words.first()?;
    let today = now.date_time().with_timezone(&zone).date_naive();
    let Some(at_clock) = words.iter().position(|word| word.contains(':')) else {
        let date = date(&words, today, direction)?;
        let start_of = |date: NaiveDate| instant(date.and_time(NaiveTime::MIN), zone, None);
        return Some(Period { start: start_of(date)?, end: start_of(date.succ_opt()?)? });
    };
    let read_clock = |(format, unit)| Some((NaiveTime::parse_from_str(words[at_clock], format).ok()?, unit));
    let (clock, unit) = CLOCKS.into_iter().find_map(read_clock)?;
    let zone_name = match words[at_clock + 1..] {
        [] => None,
        [name] => Some(name),
        _ => return None,
    };
    let start = instant(date(&words[..at_clock], today, direction)?.and_time(clock), zone, zone_name)?;
    Some(Period { start, end: start + unit })
}

/// Commas, and the `T` of `2026-03-02T08:00`, only divide words. British English shortens September to four letters.
fn with_plain_spaces(text: &str) -> String {
    let is_iso = text.starts_with(|c: char| c.is_ascii_digit()) && text.get(10..11) == Some("t") && text.contains('-');
    let text = if is_iso && !text[..10].contains(' ') { text.replacen('t', " ", 1) } else { text.into() };
    text.replace(',', " ").replace("sept ", "sep ").replace('−', "-")
}

fn date(words: &[&str], today: NaiveDate, direction: Direction) -> Option<NaiveDate> {
    let text = words.join(" ");
    // A shorter year is more likely a day, as in 03-04-26.
    let read = |text: &str| {
        let mut dates = DATES.iter().filter_map(|format| NaiveDate::parse_from_str(text, format).ok());
        dates.find(|date| (1000..10_000).contains(&date.year()))
    };
    let in_year = |offset: i32| read(&format!("{text} {}", today.year() + offset));
    match text.as_str() {
        "" | "today" => Some(today),
        "yesterday" => today.pred_opt(),
        "tomorrow" => today.succ_opt(),
        _ => read(&text).or_else(|| match direction {
            Direction::Past => in_year(0).filter(|date| *date <= today).or_else(|| in_year(-1)),
            Direction::Future => in_year(0).filter(|date| *date >= today).or_else(|| in_year(1)),
        }),
    }
}

/// A name such as `CET` counts only if it is the browser's zone's, since many stand for several zones.
fn instant(local: NaiveDateTime, zone: Tz, zone_name: Option<&str>) -> Option<Timestamp> {
    let in_zone = local.and_local_timezone(zone);
    let offset = match zone_name {
        // A time that the change to summer time skips is read as the one an hour later.
        None => {
            let an_hour_later = || (local + TimeDelta::hours(1)).and_local_timezone(zone).earliest();
            return Some(Timestamp(in_zone.earliest().or_else(an_hour_later)?.timestamp_millis()));
        }
        Some(name) => fixed_offset(name).or_else(|| {
            let mut offsets = [in_zone.earliest(), in_zone.latest()].into_iter().flatten().map(|time| *time.offset());
            offsets.find(|offset| offset.to_string().eq_ignore_ascii_case(name)).map(|offset| offset.fix())
        })?,
    };
    Some(Timestamp(local.and_local_timezone(offset).single()?.timestamp_millis()))
}

/// Such as `utc` or `gmt+5:30`.
fn fixed_offset(name: &str) -> Option<FixedOffset> {
    // Browsers have this name for the Gulf's zone, and the database of zones has none.
    let name = if name == "gst" { "gmt+4" } else { name };
    let offset = name.strip_prefix("gmt").or(name.strip_prefix("utc"))?;
    if offset.is_empty() {
        return Some(Utc.fix());
    }
    let (sign, length) = offset.split_at_checked(1)?;
    let (hours, minutes) = length.split_once(':').unwrap_or((length, "00"));
    format!("{sign}{hours:0>2}:{minutes}").parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, zone: &str, direction: Direction) -> Result<Period, String> {
        parse(text, zone, "2026-12-21T12:00:00Z".parse().unwrap(), direction)
    }

    #[test]
    fn a_time_is_read_in_the_browsers_zone_unless_it_has_an_offset() {
        for (text, zone, expected) in [
            ("2026-12-21 03:21", "", "2026-12-21T03:21:00.000Z"),
            ("2026-12-21 03:21", "Asia/Tokyo", "2026-12-20T18:21:00.000Z"),
            ("2026-07-01T03:21:05", "Europe/Berlin", "2026-07-01T01:21:05.000Z"),
            ("2026-03-29 02:30", "Europe/Berlin", "2026-03-29T01:30:00.000Z"),
            ("2026-12-21", "America/New_York", "2026-12-21T05:00:00.000Z"),
            ("2026-12-21 03:21 UTC", "Asia/Tokyo", "2026-12-21T03:21:00.000Z"),
            ("2026-12-21T03:21:00.250+01:00", "Nowhere", "2026-12-21T02:21:00.250Z"),
            ("2h", "Nowhere", "2026-12-21T10:00:00.000Z"),
            ("1 day ago", "", "2026-12-20T12:00:00.000Z"),
            ("Now", "", "2026-12-21T12:00:00.000Z"),
            ("today", "Pacific/Auckland", "2026-12-21T11:00:00.000Z"),
            ("Yesterday 08:00", "", "2026-12-20T08:00:00.000Z"),
            ("11:05:14 CET", "Europe/Berlin", "2026-12-21T10:05:14.000Z"),
            ("3 Sept 2026, 09:30 GMT+5:30", "", "2026-09-03T04:00:00.000Z"),
            ("25 Oct 2026, 02:30 CET", "Europe/Berlin", "2026-10-25T01:30:00.000Z"),
            ("December 2, 2026 at 10:05 GMT-5", "", "2026-12-02T15:05:00.000Z"),
            ("24 Dec, 08:00", "", "2025-12-24T08:00:00.000Z"),
        ] {
            assert_eq!(read(text, zone, Direction::Past).unwrap().start.to_string(), expected, "{text} in {zone}");
        }
        for (text, zone, cause) in [
            ("03/04/2026", "", "ambiguous"),
            ("03-04-26", "", "ambiguous"),
            ("2026-12-21", "Nowhere", "time zone"),
            ("10:05 PST", "Europe/Berlin", "not a time"),
            ("10:05 pm", "", "not a time"),
            ("31 Feb 2026", "", "not a time"),
        ] {
            assert!(read(text, zone, Direction::Past).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn a_period_is_as_long_as_its_last_unit() {
        for (text, seconds) in [("2026-10-25", 25 * 3600), ("08:00", 60), ("08:00:05", 1), ("2026-10-25T08:00:00Z", 0)]
        {
            let Period { start, end } = read(text, "Europe/Berlin", Direction::Past).unwrap();
            assert_eq!(end.since(start).as_secs(), seconds, "{text}");
        }
    }

    #[test]
    fn an_expiry_lies_ahead() {
        for text in ["30d", "in 30 days", "20 Jan 12:00"] {
            assert_eq!(read(text, "", Direction::Future).unwrap().start.to_string(), "2027-01-20T12:00:00.000Z");
        }
    }
}
