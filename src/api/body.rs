//! Reading a request body: bounded in size, time and memory, then unpacked and decoded to text.

use std::{
    borrow::Cow,
    future::{Ready, ready},
    io::Read,
    time::Duration,
};

use actix_web::{
    FromRequest, HttpRequest,
    dev::Payload,
    http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HeaderName},
};
use bytes::{Bytes, BytesMut};
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::auth;
use crate::model::{
    error::{Code, Error, Result, quoted},
    input, text,
};

/// Large bodies share this much memory, over all connections.
const SHARED_BYTES: usize = 128 << 20;
const SMALL_BYTES: usize = 64 << 10;
static SHARED: Semaphore = Semaphore::const_new(SHARED_BYTES);

#[derive(Clone, Copy)]
pub struct SizeLimit {
    pub bytes: usize,
    pub flag: &'static str,
}

impl SizeLimit {
    fn check(self, size: usize) -> Result<()> {
        if size <= self.bytes {
            return Ok(());
        }
        Err(Code::PayloadTooLarge
            .because(format!("the body is over the limit of {} bytes ({}); send less", self.bytes, self.flag)))
    }
}

/// A body that has not been read. A handler reads it after its caller has been let in.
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

/// A share of the memory for large bodies.
#[derive(Default)]
struct Room(Option<SemaphorePermit<'static>>);

impl Room {
    fn grow_to(&mut self, size: usize) -> Result<()> {
        let held = self.0.as_ref().map_or(0, SemaphorePermit::num_permits);
        let lacking = size.min(SHARED_BYTES).saturating_sub(SMALL_BYTES + held);
        if lacking > 0 {
            let more = SHARED.try_acquire_many(lacking as u32);
            let more =
                more.map_err(|_| Code::Overloaded.because("too many large requests at once; try again shortly"))?;
            match &mut self.0 {
                Some(permit) => permit.merge(more),
                None => self.0 = Some(more),
            }
        }
        Ok(())
    }
}

pub struct Received {
    pub bytes: Bytes,
    charset: Option<String>,
    _room: Room,
}

impl Received {
    /// An empty body reads as `{}`. The media type is not looked at: curl's default is a form.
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
        let bytes = auth::app(&self.request)?.limits.body_bytes;
        self.receive(SizeLimit { bytes, flag: "--max-body-size" }).await
    }

    pub async fn receive(mut self, limit: SizeLimit) -> Result<Received> {
        let (time, mut room) = (auth::app(&self.request)?.limits.body_time, Room::default());
        let declared = self.header(CONTENT_LENGTH).and_then(|length| length.parse().ok());
        limit.check(declared.unwrap_or(0))?;
        let read = tokio::time::timeout(time, read(&mut self.payload, declared, limit, &mut room)).await;
        let packed = read.map_err(|_| too_slow(time))??;
        let bytes = match self.header(CONTENT_ENCODING).map(str::to_ascii_lowercase).as_deref() {
            None | Some("" | "identity") => packed,
            Some("gzip" | "x-gzip") => unpack(MultiGzDecoder::new(&packed[..]), limit, &mut room)?,
            Some("deflate") => unpack(ZlibDecoder::new(&packed[..]), limit, &mut room)?,
            Some(other) => {
                let message = format!("Content-Encoding {} is not supported; use gzip, deflate or none", quoted(other));
                return Err(Code::InvalidEncoding.because(message));
            }
        };
        Ok(Received { bytes, charset: self.charset(), _room: room })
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
        .because(format!("the body did not arrive within the limit of {} s (--body-timeout)", time.as_secs_f64()))
}

async fn read(payload: &mut Payload, declared: Option<usize>, limit: SizeLimit, room: &mut Room) -> Result<Bytes> {
    let mut bytes = BytesMut::new();
    while let Some(chunk) = payload.next().await {
        let chunk = chunk.map_err(|error| Code::InvalidEncoding.because(format!("the body was cut short: {error}")))?;
        limit.check(bytes.len() + chunk.len())?;
        room.grow_to(bytes.len() + chunk.len())?;
        if declared == Some(chunk.len()) {
            return Ok(chunk);
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.freeze())
}

fn unpack(mut decoder: impl Read, limit: SizeLimit, room: &mut Room) -> Result<Bytes> {
    let mut bytes = Vec::new();
    loop {
        let read = decoder.by_ref().take(SMALL_BYTES as u64).read_to_end(&mut bytes).map_err(|error| {
            Code::InvalidEncoding.because(format!("the body does not unpack as its Content-Encoding says: {error}"))
        })?;
        limit.check(bytes.len())?;
        room.grow_to(bytes.len())?;
        if read == 0 {
            return Ok(bytes.into());
        }
    }
}
