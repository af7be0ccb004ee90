//! An answer, with as much of its body as was wanted.

use std::io::Read;

use awc::{ClientResponse, http::header::HeaderMap};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use futures_util::StreamExt;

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
