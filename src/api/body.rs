//! Reads a request body within limits on size, time and memory, then decompresses it and decodes it to text.

use std::{
    borrow::Cow,
    future::{Ready, ready},
    io::Read,
    time::Duration,
};

use actix_web::{
    FromRequest, HttpMessage, HttpRequest,
    dev::Payload,
    http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HeaderName},
};
use bytes::{Bytes, BytesMut};
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;

use super::auth::{self, charged_budget};
use crate::{
    budget::{LARGE_BYTES, Upload},
    model::{
        error::{Code, Error, Result, quoted},
        parse::{input, text},
    },
    ops::Limits,
};

/// The limit for a client without a token, which only ever needs to send the sign-in form.
const ANONYMOUS_BYTES: usize = 8 << 10;
/// A parsed body takes this many times its size. This does not apply to an event's `data`, which is only validated.
const PARSED_GROWTH: usize = 8;
/// A body is decompressed in steps of this size, and checked against its limits after each.
const STEP_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy)]
pub struct SizeLimit {
    pub bytes: usize,
    pub flag: &'static str,
}

impl SizeLimit {
    pub fn of_event(limits: &Limits) -> Self {
        Self { bytes: limits.uncompacted_event_bytes(), flag: "from --max-event-size" }
    }

    pub fn of_batch(limits: &Limits) -> Self {
        Self { bytes: limits.batch_bytes, flag: "--max-batch-size" }
    }

    fn check(self, size: usize) -> Result<()> {
        if size <= self.bytes {
            return Ok(());
        }
        Err(Code::PayloadTooLarge
            .with_message(format!("the body is over the limit of {} bytes ({}); send less", self.bytes, self.flag)))
    }
}

/// A body that has not been read yet. A handler reads it after its caller is authorised.
pub struct Body {
    request: HttpRequest,
    payload: Payload,
}

impl FromRequest for Body {
    type Error = Error;
    type Future = Ready<Result<Self>>;

    fn from_request(request: &HttpRequest, payload: &mut Payload) -> Self::Future {
        ready(Ok(Self { request: request.clone(), payload: payload.take() }))
    }
}

pub struct Received {
    pub bytes: Bytes,
    charset: Option<String>,
}

impl Received {
    /// An empty body reads as `{}`. The media type is ignored, because curl sends a form's type by default.
    pub fn text(&self) -> Result<Cow<'_, str>> {
        let text = text::decode(&self.bytes, self.charset.as_deref())?;
        Ok(if text.trim_start().is_empty() { "{}".into() } else { text })
    }
}

impl Body {
    pub async fn json<T: DeserializeOwned>(self) -> Result<T> {
        input::parse(&self.receive_ordinary().await?.text()?)
    }

    pub async fn receive_ordinary(self) -> Result<Received> {
        if charged_budget(&self.request).is_none() {
            return self.receive(SizeLimit { bytes: ANONYMOUS_BYTES, flag: "without a token" }).await;
        }
        let bytes = auth::app(&self.request)?.options.limits.body_bytes;
        self.receive_growing(SizeLimit { bytes, flag: "--max-body-size" }, PARSED_GROWTH).await
    }

    pub async fn receive(self, limit: SizeLimit) -> Result<Received> {
        self.receive_growing(limit, 1).await
    }

    async fn receive_growing(mut self, limit: SizeLimit, growth: usize) -> Result<Received> {
        let time = auth::app(&self.request)?.options.limits.body_time;
        let mut upload = Upload::new(charged_budget(&self.request), growth);
        let declared = self.header(CONTENT_LENGTH).and_then(|length| length.parse().ok());
        limit.check(declared.unwrap_or(0))?;
        upload.grow_to(declared.unwrap_or(0)).await?;
        let read = tokio::time::timeout(time, read(&mut self.payload, declared, limit, &mut upload)).await;
        let compressed = read.map_err(|_| too_slow(time))??;
        let bytes = match self.header(CONTENT_ENCODING).map(str::to_ascii_lowercase).as_deref() {
            None | Some("" | "identity") => compressed,
            Some("gzip" | "x-gzip") => decompress(MultiGzDecoder::new(&compressed[..]), limit, &mut upload).await?,
            Some("deflate") => decompress(ZlibDecoder::new(&compressed[..]), limit, &mut upload).await?,
            Some(other) => {
                let message = format!("Content-Encoding {} is not supported; use gzip, deflate or none", quoted(other));
                return Err(Code::InvalidEncoding.with_message(message));
            }
        };
        // The body counts until the request is answered.
        self.request.extensions_mut().insert(upload);
        Ok(Received { bytes, charset: self.charset() })
    }

    fn header(&self, name: HeaderName) -> Option<&str> {
        self.request.headers().get(name)?.to_str().ok()
    }

    fn charset(&self) -> Option<String> {
        let mut parameters = self.header(CONTENT_TYPE)?.split(';').filter_map(|parameter| parameter.split_once('='));
        let (_, label) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))?;
        Some(label.trim().trim_matches(['"', '\'']).to_owned())
    }
}

fn too_slow(time: Duration) -> Error {
    Code::RequestTimeout
        .with_message(format!("the body did not arrive within the limit of {} s (--body-timeout)", time.as_secs_f64()))
}

async fn read(payload: &mut Payload, declared: Option<usize>, limit: SizeLimit, upload: &mut Upload) -> Result<Bytes> {
    let mut bytes = BytesMut::new();
    while let Some(chunk) = payload.next().await {
        let chunk =
            chunk.map_err(|error| Code::InvalidEncoding.with_message(format!("the body was cut short: {error}")))?;
        limit.check(bytes.len() + chunk.len())?;
        upload.grow_to(bytes.len() + chunk.len()).await?;
        if declared == Some(chunk.len()) {
            return Ok(chunk);
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.freeze())
}

async fn decompress(mut decoder: impl Read, limit: SizeLimit, upload: &mut Upload) -> Result<Bytes> {
    let mut bytes = Vec::new();
    loop {
        let read = decoder.by_ref().take(STEP_BYTES).read_to_end(&mut bytes).map_err(|error| {
            Code::InvalidEncoding
                .with_message(format!("the body cannot be decompressed as its Content-Encoding says: {error}"))
        })?;
        limit.check(bytes.len())?;
        upload.grow_to(bytes.len()).await?;
        if read == 0 {
            return Ok(bytes.into());
        }
        if bytes.len() >= LARGE_BYTES {
            // Other requests share this thread.
            tokio::task::yield_now().await;
        }
    }
}
