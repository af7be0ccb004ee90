//! An answer, with as much of its body as was wanted.

use std::{borrow::Cow, io::Read, time::Duration};

use actix_web::mime::Mime;
use awc::{ClientResponse, http::header::HeaderMap};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use futures_util::StreamExt;

use crate::model::time::Timestamp;

/// Far above any wait that is obeyed, and safe to add to a time.
const MAX_WAIT: Duration = Duration::from_secs(1_000_000_000);

#[derive(Default)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// False if the size limit, the deadline or an error cut the body short.
    pub complete: bool,
}

impl Response {
    /// An error while reading the body does not discard the status.
    pub(super) async fn read(answer: ClientResponse, body_limit: usize) -> Self {
        let mut response = Self { status: answer.status().as_u16(), ..Self::default() };
        let mut body = answer.map_body(|head, body| {
            response.headers = std::mem::take(&mut head.headers);
            body
        });
        // We never ask for a protocol upgrade, so whatever follows a 101 is not read.
        while response.status != 101 {
            let Some(chunk) = body.next().await else { return Self { complete: true, ..response } };
            let (Ok(chunk), room) = (chunk, body_limit - response.body.len()) else { break };
            response.body.extend_from_slice(&chunk[..chunk.len().min(room)]);
            if chunk.len() > room {
                break;
            }
        }
        response
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    /// The body as text. Many servers name a charset that they do not use, or none, so valid UTF-8 is taken as that.
    pub fn text(&self) -> Cow<'_, str> {
        let is_utf8 =
            str::from_utf8(&self.body).err().is_none_or(|error| error.error_len().is_none() && !self.complete);
        let encoding = if is_utf8 { UTF_8 } else { self.charset().unwrap_or_else(|| self.likely_charset()) };
        encoding.decode_without_bom_handling(&self.body).0
    }

    fn charset(&self) -> Option<&'static Encoding> {
        let content_type: Mime = self.header("content-type")?.parse().ok()?;
        let label = content_type.get_param("charset")?;
        Encoding::for_label(label.as_str().as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
    }

    /// HTTP's old default, as browsers read it, unless the body is binary or partly UTF-8.
    fn likely_charset(&self) -> &'static Encoding {
        let has_no_utf8 = self.body.utf8_chunks().all(|chunk| chunk.valid().is_ascii());
        if has_no_utf8 && !self.body.contains(&0) { WINDOWS_1252 } else { UTF_8 }
    }

    /// Reads seconds, or a date that is still to come. A date is measured from the answer's own `Date` header if it has
    /// one, because the receiver's clock may be wrong.
    pub fn retry_after(&self, now: Timestamp) -> Option<Duration> {
        if let Ok(seconds) = self.header("retry-after")?.parse::<f64>() {
            return Duration::try_from_secs_f64(seconds).ok().map(|wait| wait.min(MAX_WAIT));
        }
        let now = self.date("date").unwrap_or(now);
        self.date("retry-after").filter(|until| *until > now).map(|until| until.since(now))
    }

    fn date(&self, name: &str) -> Option<Timestamp> {
        // Go's `time.RFC1123` writes the zone so.
        httpdate::parse_http_date(&self.header(name)?.replace("UTC", "GMT")).ok().map(Timestamp::from)
    }

    /// Decompresses the start of the body, up to `limit` bytes. Some servers compress without being asked.
    pub fn decompressed(self, limit: usize) -> Self {
        let Some(coding) = self.header("content-encoding").map(str::to_ascii_lowercase) else { return self };
        let decoder: Box<dyn Read> = match (coding.as_str(), self.body.as_slice()) {
            (_, body @ [0x1f, 0x8b, ..]) => Box::new(MultiGzDecoder::new(body)),
            // A body that is text was labelled by mistake.
            (_, body) if str::from_utf8(body).err().is_none_or(|error| error.error_len().is_none()) => return self,
            ("deflate", body @ [0x78, ..]) => Box::new(ZlibDecoder::new(body)),
            ("deflate", body) => Box::new(DeflateDecoder::new(body)),
            ("br" | "zstd", _) => Box::new(&b"(compressed in a way that hooklog does not read)"[..]),
            _ => return self,
        };
        let mut body = Vec::new();
        let is_whole = decoder.take(limit as u64).read_to_end(&mut body).is_ok() && body.len() < limit;
        // Whatever was decompressed before a cut or an error is kept.
        if is_whole || !body.is_empty() { Self { body, complete: self.complete && is_whole, ..self } } else { self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let seconds = |headers: &[(&str, &str)]| {
            let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            let wait = Response { headers, ..Response::default() }.retry_after("2026-03-02T08:00:00Z".parse().unwrap());
            wait.map(|wait| wait.as_secs_f64())
        };
        for (value, meant) in [("30", 30.0), ("1.5", 1.5), ("0", 0.0), ("-0", 0.0), ("1e15", 1e9)] {
            assert_eq!(seconds(&[("retry-after", value)]), Some(meant), "{value}");
        }
        for value in ["Mon, 02 Mar 2026 08:00:30 GMT", "Monday, 02-Mar-26 08:00:30 UTC", "Mon Mar  2 08:00:30 2026"] {
            assert_eq!(seconds(&[("retry-after", value)]), Some(30.0), "{value}");
            assert_eq!(seconds(&[("retry-after", value), ("date", "Mon, 02 Mar 2026 08:00:25 GMT")]), Some(5.0));
        }
        for value in ["", "-1", "soon", "NaN", "inf", "Mon, 02 Mar 2026 07:59:00 GMT"] {
            assert_eq!(seconds(&[("retry-after", value)]), None, "{value}");
        }
    }
}
