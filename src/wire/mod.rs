//! Turns (hook, event, time) into the headers and body of a request. Pure.

mod body;
mod form;
mod signature;
#[cfg(test)]
mod vectors;

use std::{borrow::Cow, slice};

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
            order::Batch,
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

/// One attempt to send several events, in the order of their ids, in one request.
#[derive(Clone, Copy)]
pub struct BatchSending<'a> {
    pub events: &'a [Event],
    pub attempt: i32,
    pub time: Timestamp,
}

/// What a request's headers describe.
#[derive(Clone, Copy)]
struct Contents<'a> {
    events: &'a [Event],
    id: DeliveryId,
    attempt: i32,
    time: Timestamp,
}

impl<'a> From<Sending<'a>> for Contents<'a> {
    fn from(Sending { event, delivery, attempt, time }: Sending<'a>) -> Self {
        Self { events: slice::from_ref(event), id: delivery, attempt, time }
    }
}

impl<'a> Contents<'a> {
    /// `None` for a batch with events of several orgs.
    fn org_id(self) -> Option<&'a str> {
        let first = self.events.first()?;
        self.events.iter().all(|event| event.org == first.org).then(|| first.org_id())
    }
}

/// Writes one hook's requests.
pub struct Writer {
    hook: PublicId,
    hook_id: String,
    sends_batches: bool,
    format: Format,
    keys: Keys,
    /// Without it, the signed id is the delivery's.
    own_signed_id: Option<fn(&Event) -> String>,
    template: Option<Renderer>,
}

impl Writer {
    pub fn new(hook_id: PublicId, settings: &Settings, keys: Keys, marking: Marking) -> Result<Self> {
        Ok(Self {
            hook: hook_id,
            hook_id: hook_id.to_string(),
            sends_batches: settings.batch.is_some(),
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

    /// On a hook with `batch`, this is a batch of one, so that a ping has the shape that the receiver expects.
    pub fn message<'a>(&'a self, sending: Sending<'a>) -> Result<Message<'a>, Unbuildable> {
        let body = self.body(sending)?;
        let body = if self.sends_batches { body::batch(self.format.body, &[body]) } else { body };
        Ok(self.with_headers(sending, body))
    }

    pub fn batch<'a>(&'a self, sending: BatchSending<'a>) -> Result<Message<'a>, Unbuildable> {
        let BatchSending { events, attempt, time } = sending;
        let body_of = |event: &Event| body::json(&self.format, &self.keys, event, DeliveryId::of(self.hook, event.id));
        let body = body::batch(self.format.body, &events.iter().map(body_of).collect::<Vec<_>>());
        if events.len() > 1 && body.len() > Batch::MAX_BYTES {
            return Err(Unbuildable::ForNow("the batch is larger than 1 MiB".into()));
        }
        let ids: Vec<_> = events.iter().map(|event| event.id).collect();
        Ok(self.signed(Contents { events, id: DeliveryId::of_batch(self.hook, &ids), attempt, time }, body))
    }

    /// Adds the profile's headers and the signature to a body.
    pub fn with_headers<'a>(&'a self, sending: Sending<'a>, body: Bytes) -> Message<'a> {
        self.signed(sending.into(), body)
    }

    fn signed<'a>(&'a self, contents: Contents<'a>, body: Bytes) -> Message<'a> {
        let Contents { events, time, .. } = contents;
        let only_event = events.first().filter(|_| !self.sends_batches);
        let delivery = contents.id.0.to_string();
        let unix_time = time.unix_seconds().to_string();
        let own_id = self.own_signed_id.zip(only_event).map(|(id_of, event)| id_of(event));
        let signed_id = own_id.as_ref().unwrap_or(&delivery);
        let value = |fact| -> Option<Cow<'a, str>> {
            Some(match fact {
                HeaderContent::Fixed(text) => text.into(),
                HeaderContent::HookId => self.hook_id.as_str().into(),
                HeaderContent::Org => contents.org_id()?.into(),
                HeaderContent::EventId => only_event?.id.to_string().into(),
                HeaderContent::EventCount => self.sends_batches.then(|| events.len().to_string())?.into(),
                HeaderContent::EventType => only_event?.type_name().into(),
                // This is the only header with free text, and a line break in it must not start another header.
                HeaderContent::EntityId => {
                    utf8_percent_encode(&only_event?.entity_text()?, CONTROLS).to_string().into()
                }
                HeaderContent::DeliveryId => delivery.clone().into(),
                HeaderContent::SignedId => signed_id.clone().into(),
                HeaderContent::AttemptNumber => contents.attempt.to_string().into(),
                HeaderContent::UnixTime => unix_time.clone().into(),
            })
        };
        let mut headers = Vec::with_capacity(16);
        let content_type =
            if self.sends_batches { body::batch_content_type(&self.format) } else { self.format.content_type.header() };
        headers.push(("Content-Type".into(), content_type.into()));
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
