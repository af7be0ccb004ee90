//! Turns (hook, event, time) into the headers and body of a request. Pure.

mod body;
mod form;
mod signature;
#[cfg(test)]
mod vectors;

use std::borrow::Cow;

use bytes::Bytes;
use percent_encoding::{CONTROLS, utf8_percent_encode};

use self::signature::Keys;
use crate::model::{
    error::Result,
    event::Event,
    ids::{DeliveryId, PublicId},
    profile::{COMMON_HEADERS, ContentType, Fact, Format},
    secret::Credentials,
    time::Timestamp,
};

pub use form::TooLarge;

pub struct Message<'a> {
    pub headers: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    pub body: Bytes,
}

impl Message<'_> {
    pub fn into_owned(self) -> Message<'static> {
        let owned = |(name, value): (Cow<'_, str>, Cow<'_, str>)| (name.into_owned().into(), value.into_owned().into());
        Message { headers: self.headers.into_iter().map(owned).collect(), body: self.body }
    }
}

/// One attempt to send one event.
#[derive(Clone, Copy)]
pub struct Sending<'a> {
    pub event: &'a Event,
    pub delivery: DeliveryId,
    pub attempt: i32,
    pub time: Timestamp,
}

/// Writes one hook's requests.
pub struct Writer {
    hook_id: String,
    format: Format,
    keys: Keys,
}

impl Writer {
    pub fn new(hook_id: PublicId, format: &Format, credentials: &Credentials) -> Result<Self> {
        Ok(Self { hook_id: hook_id.to_string(), format: format.clone(), keys: Keys::new(format, credentials)? })
    }

    pub fn message<'a>(&'a self, sending: Sending<'a>) -> Result<Message<'a>, TooLarge> {
        let Sending { event, time, .. } = sending;
        let (delivery, unix_time) = (sending.delivery.0.to_string(), time.unix_seconds().to_string());
        let json = body::json(&self.format, &self.keys, event, &delivery);
        let (content_type, body) = match self.format.content_type {
            ContentType::Json => ("application/json", json),
            ContentType::Form => ("application/x-www-form-urlencoded", form::encode(&json)?.into()),
        };

        let value = |fact| -> Option<Cow<'a, str>> {
            Some(match fact {
                Fact::Fixed(text) => text.into(),
                Fact::HookId => self.hook_id.as_str().into(),
                Fact::Org => event.org_id().into(),
                Fact::EventId => event.id.to_string().into(),
                Fact::EventType => event.type_name().into(),
                // The one header with free text in it: a line break must not start another.
                Fact::EntityId => utf8_percent_encode(&event.entity_text()?, CONTROLS).to_string().into(),
                Fact::DeliveryId => delivery.clone().into(),
                Fact::AttemptNumber => sending.attempt.to_string().into(),
                Fact::UnixTime => unix_time.clone().into(),
            })
        };
        let mut headers = Vec::with_capacity(16);
        headers.push(("Content-Type".into(), content_type.into()));
        let facts = COMMON_HEADERS.iter().chain(self.format.profile.dialect().headers);
        headers.extend(facts.filter_map(|&(name, fact)| Some((name.into(), value(fact)?))));
        if let Some(signature) = self.keys.sign(&self.format, &delivery, time, &body) {
            headers.extend(
                self.format.signature_headers().into_iter().map(|name| (name.into(), signature.clone().into())),
            );
        }
        Ok(Message { headers, body })
    }
}
