//! The filters that convert a time or a text: `date`, `b64encode`, `b64decode` and `sha256`.

use std::fmt::Write;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_PAD_INDIFFERENT},
};
use chrono::{DateTime, FixedOffset, Utc};
use minijinja::{Error, Value, value::Kwargs};
use sha2::{Digest, Sha256};

use super::{Marking, data::is_absent, failure, output};

/// Unix seconds reach this in the year 5138, so a larger number is most likely milliseconds.
const MAX_UNIX_SECONDS: f64 = 1e11;

pub fn date(value: &Value, format: &str, offset: Option<&str>, options: Kwargs) -> Result<Value, Error> {
    let offset = offset.or(options.get("offset")?).filter(|offset| !["Z", "UTC"].contains(offset));
    options.assert_all_used()?;
    if is_absent(value) {
        return Ok(value.clone());
    }
    let (time, mut text) = (read_time(&output::text(value, Marking::Off)?)?, String::new());
    let written = match offset {
        Some(offset) => write!(text, "{}", time.with_timezone(&read_offset(offset)?).format(format)),
        None => write!(text, "{}", time.format(format)),
    };
    written.map_err(|_| failure("the format of `date` has an unknown code; write it like \"%Y-%m-%d %H:%M\""))?;
    Ok(text.into())
}

/// The error does not quote the value, which is the event's.
fn read_time(text: &str) -> Result<DateTime<Utc>, Error> {
    let time = match text.trim().parse::<f64>() {
        Ok(seconds) if seconds.abs() < MAX_UNIX_SECONDS => {
            DateTime::from_timestamp_micros((seconds * 1e6).round() as i64)
        }
        Ok(_) => return Err(failure("the number is too large for `date`; if it is milliseconds, divide it by 1000")),
        Err(_) => DateTime::parse_from_rfc3339(text.trim()).ok().map(Into::into),
    };
    time.ok_or_else(|| failure("`date` takes Unix seconds, or an RFC 3339 time such as 2026-03-02T08:00:00Z"))
}

fn read_offset(text: &str) -> Result<FixedOffset, Error> {
    let offset = text.parse().ok().filter(|_| text.len() <= "+02:00".len());
    offset.ok_or_else(|| failure("the offset of `date` must be like \"+02:00\"; names of time zones are not known"))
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
