//! Turns (hook, event, time) into the headers and body of a request. Pure.

mod body;
mod form;
mod signature;
#[cfg(test)]
mod vectors;

use std::borrow::Cow;

use bytes::Bytes;
use percent_encoding::{CONTROLS, utf8_percent_encode};

pub use self::signature::Keys;
use crate::{
    model::{
        error::Result,
        event::Event,
        hook::{
            Settings,
            content_type::ContentType,
            profile::{COMMON_HEADERS, DELIVERY_SIGNATURE_HEADER, Format, HeaderContent},
        },
        ids::{DeliveryId, PublicId},
        time::Timestamp,
    },
    template::{Marking, Renderer},
};

/// Writing a byte of a form or a chat message takes about this many times as long as copying one.
pub const PARSING_COST: usize = 16;

/// Why an event cannot be put into a request.
#[derive(Debug, thiserror::Error)]
#[error("not sent: {}", self.cause())]
pub enum Unbuildable {
    /// The delivery is retried, as if the receiver had answered that it is too large.
    ForNow(String),
    ForGood(String),
}

impl Unbuildable {
    pub fn cause(&self) -> &str {
        let (Self::ForNow(cause) | Self::ForGood(cause)) = self;
        cause
    }
}

#[derive(Default)]
pub struct Message<'a> {
    pub headers: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    pub body: Bytes,
}

impl Message<'_> {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_ref())
    }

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
    /// Without it, the signed id is the delivery's.
    own_signed_id: Option<fn(&Event) -> String>,
    template: Option<Renderer>,
}

impl Writer {
    pub fn new(hook_id: PublicId, settings: &Settings, keys: Keys, marking: Marking) -> Result<Self> {
        Ok(Self {
            hook_id: hook_id.to_string(),
            format: settings.format.clone(),
            keys,
            own_signed_id: settings.own_signed_id(),
            template: settings.template.as_ref().map(|template| Renderer::new(template, marking)).transpose()?,
        })
    }

    /// An upper bound on the work of writing a request, in bytes that could be copied in the same time.
    pub fn cost(&self, event: &Event) -> usize {
        let passes = self.template.as_ref().map_or(Some(1), |template| template.passes(event));
        // A template seldom repeats the whole event in each of its strings.
        let written = passes.map_or(usize::MAX, |passes| event.body.len() * passes.div_ceil(4).max(1));
        written.saturating_mul(if self.format.content_type == ContentType::Form { PARSING_COST } else { 1 })
    }

    /// The JSON that the hook's template gives, if it has one.
    pub fn render(&self, sending: Sending<'_>) -> Result<Option<String>, Unbuildable> {
        let render = |template: &Renderer| template.render(sending.event, &sending.delivery.0.to_string());
        self.template.as_ref().map(render).transpose().map_err(Unbuildable::ForGood)
    }

    fn body(&self, sending: Sending<'_>) -> Result<Bytes, Unbuildable> {
        let Some(json) = self.render(sending)? else {
            let json = body::json(&self.format, &self.keys, sending.event, sending.delivery);
            return match self.format.content_type {
                ContentType::Form => form::encode(&json).map(Into::into).map_err(Unbuildable::ForNow),
                _ => Ok(json),
            };
        };
        let encoded = match self.format.content_type {
            ContentType::Form if !json.starts_with('{') => Err("for a form, the template must give an object".into()),
            ContentType::Form => form::encode(json.as_bytes()),
            ContentType::Text(_) if json == "null" => Ok(String::new()),
            ContentType::Text(_) => Ok(serde_json::from_str(&json).unwrap_or(json)),
            _ => Ok(json),
        };
        encoded.map(Into::into).map_err(Unbuildable::ForGood)
    }

    pub fn message<'a>(&'a self, sending: Sending<'a>) -> Result<Message<'a>, Unbuildable> {
        Ok(self.with_headers(sending, self.body(sending)?))
    }

    /// Adds the profile's headers and the signature to a body.
    pub fn with_headers<'a>(&'a self, sending: Sending<'a>, body: Bytes) -> Message<'a> {
        let Sending { event, time, .. } = sending;
        let delivery = sending.delivery.0.to_string();
        let unix_time = time.unix_seconds().to_string();
        let own_id = self.own_signed_id.map(|id_of| id_of(event));
        let signed_id = own_id.as_ref().unwrap_or(&delivery);
        let value = |fact| -> Option<Cow<'a, str>> {
            Some(match fact {
                HeaderContent::Fixed(text) => text.into(),
                HeaderContent::HookId => self.hook_id.as_str().into(),
                HeaderContent::Org => event.org_id().into(),
                HeaderContent::EventId => event.id.to_string().into(),
                HeaderContent::EventType => event.type_name().into(),
                // This is the only header with free text, and a line break in it must not start another header.
                HeaderContent::EntityId => utf8_percent_encode(&event.entity_text()?, CONTROLS).to_string().into(),
                HeaderContent::DeliveryId => delivery.clone().into(),
                HeaderContent::SignedId => signed_id.clone().into(),
                HeaderContent::AttemptNumber => sending.attempt.to_string().into(),
                HeaderContent::UnixTime => unix_time.clone().into(),
            })
        };
        let mut headers = Vec::with_capacity(16);
        headers.push(("Content-Type".into(), self.format.content_type.header().into()));
        let facts = COMMON_HEADERS.iter().chain(self.format.profile.spec().headers);
        headers.extend(facts.filter_map(|&(name, fact)| Some((name.into(), value(fact)?))));
        if let Some(signature) = self.keys.sign(&self.format, signed_id, time, &body) {
            headers.extend(
                self.format.signature_headers().into_iter().map(|name| (name.into(), signature.clone().into())),
            );
            let of_delivery = self.keys.sign_delivery(&delivery, &signature, time);
            headers.extend(of_delivery.map(|value| (DELIVERY_SIGNATURE_HEADER.into(), value.into())));
        }
        Message { headers, body }
    }
}
