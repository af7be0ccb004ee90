//! The filters that convert a time or a text: `date`, `b64encode`, `b64decode` and `sha256`.

use std::fmt::{Display, Write};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT},
};
use chrono::{DateTime, FixedOffset, NaiveDate, TimeZone, Utc};
use chrono_tz::Tz;
use minijinja::{
    Error, Value,
    value::{Kwargs, ValueKind},
};
use sha2::{Digest, Sha256};

use super::{
    data::is_absent,
    error::failure,
    number::{is_number, number_in},
    output::{self, Marking},
};
use crate::model::time::{ACCEPTED_FORMATS, read_instant};

pub fn date(value: &Value, format: &str, zone: Option<&str>, options: Kwargs) -> Result<Value, Error> {
    let zone = zone.or(options.get("zone")?).or(options.get("offset")?).unwrap_or("UTC");
    options.assert_all_used()?;
    if is_absent(value) {
        return Ok(value.clone());
    }
    let text = match number_in(value).filter(|_| is_number(value) && value.kind() != ValueKind::Bool) {
        Some(seconds) => seconds.to_string(),
        None => output::text(value, Marking::Off)?,
    };
    let text = text.trim();
    let written = match (zone.parse::<Tz>(), zone.parse::<FixedOffset>()) {
        _ if zone == "Z" => write_in(&Utc, text, format),
        (Ok(named), _) => write_in(&named, text, format),
        (_, Ok(offset)) if zone.len() <= "+02:00".len() => write_in(&offset, text, format),
        _ => Err(failure("the zone of `date` is not known; write it like \"Europe/Berlin\" or \"+02:00\"")),
    };
    written.map(Into::into)
}

fn write_in(zone: &impl TimeZone<Offset: Display>, time: &str, format: &str) -> Result<String, Error> {
    let mut text = String::new();
    write!(text, "{}", read_in(zone, time)?.format(format))
        .map_err(|_| failure("the format of `date` has an unknown code; write it like \"%Y-%m-%d %H:%M\""))?;
    Ok(text)
}

/// The error does not quote the value, which is the event's.
fn read_in<Zone: TimeZone>(zone: &Zone, text: &str) -> Result<DateTime<Zone>, Error> {
    let instant = read_instant(text).map_err(|cause| {
        let advice = if cause.contains("milliseconds") { "if so, divide it by 1000" } else { ACCEPTED_FORMATS };
        failure(format!("the value for `date` {cause}; {advice}"))
    })?;
    // A date alone is the same day in every zone. Where summer time skips midnight, that day starts at one o'clock.
    let start_of =
        |day: NaiveDate| (0..=1).find_map(|hour| zone.from_local_datetime(&day.and_hms_opt(hour, 0, 0)?).earliest());
    Ok(text.parse().ok().and_then(start_of).unwrap_or_else(|| instant.with_timezone(zone)))
}

pub fn b64encode(value: &Value) -> Result<String, Error> {
    Ok(STANDARD.encode(output::text(value, Marking::Off)?))
}

/// Takes both alphabets, with or without padding and line breaks.
pub fn b64decode(value: &Value) -> Result<String, Error> {
    let text = output::text(value, Marking::Off)?.replace(char::is_whitespace, "").replace('-', "+").replace('_', "/");
    let bytes = STANDARD_PAD_INDIFFERENT.decode(text).map_err(|_| failure("the input of `b64decode` is not Base64"))?;
    String::from_utf8(bytes).map_err(|_| failure("the result of `b64decode` is not UTF-8 text"))
}

pub fn sha256(value: &Value) -> Result<String, Error> {
    Ok(hex::encode(Sha256::digest(output::text(value, Marking::Off)?)))
}
