//! Reads a query string into a struct, whose fields name the functions here in `deserialize_with`.

use std::{fmt::Display, ops::RangeInclusive, str::FromStr};

use serde::{
    Deserialize, Deserializer,
    de::{self, DeserializeOwned},
};

use super::input::check_text;
use crate::model::{
    error::{Error, Result, quoted},
    ids::{EVENT_ID_LIMIT, EventId},
};

pub const MAX_VALUE_BYTES: usize = 1024;
pub const GIVEN_TWICE: &str = "this parameter is given more than once; send it once";

/// Ignores the parameters that `T` does not have, so that a route can take several structs.
pub fn read<T: DeserializeOwned>(query: &str) -> Result<T> {
    let mut pairs = url::form_urlencoded::parse(query.as_bytes());
    pairs.try_for_each(|(name, value)| check_text(&name, &value, MAX_VALUE_BYTES))?;
    serde_path_to_error::deserialize(serde_html_form::Deserializer::from_bytes(query.as_bytes())).map_err(|error| {
        let name = error.path().iter().next().map(ToString::to_string).unwrap_or_default();
        match error.inner().to_string().as_str() {
            "unsupported value" => Error::invalid(&name, GIVEN_TWICE),
            message => Error::invalid(&name, message.replace("unknown variant", "unknown value")),
        }
    })
}

pub fn text_with<'de, D: Deserializer<'de>, T, E: Display>(
    value: D,
    read: impl Fn(&str) -> Result<T, E>,
) -> Result<T, D::Error> {
    read(&String::deserialize(value)?).map_err(de::Error::custom)
}

pub fn number<T: FromStr + PartialOrd + Display>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> {
    move |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number
            .ok_or_else(|| format!("expected a number from {} to {}, not {}", range.start(), range.end(), quoted(text)))
    }
}

/// Takes either word in any case, since Python writes `True`.
pub fn either(no: &'static str, yes: &'static str) -> impl Fn(&str) -> Result<bool, String> {
    move |text| match text.to_ascii_lowercase() {
        word if word == no || word == yes => Ok(word == yes),
        _ => Err(format!("expected {no} or {yes}, not {}", quoted(text))),
    }
}

pub fn flag<'de, D: Deserializer<'de>>(value: D) -> Result<Option<bool>, D::Error> {
    text_with(value, either("false", "true")).map(Some)
}

pub fn event_id<'de, D: Deserializer<'de>>(value: D) -> Result<Option<EventId>, D::Error> {
    text_with(value, number(0..=EVENT_ID_LIMIT)).map(Some)
}
