//! Reads an HTTP/1 answer, as forgivingly as curl does. Pure.
//!
//! A receiver that has taken an event must not get it again because its answer was untidy. So only the status line has
//! to make sense; anything else that is wrong costs no more than the connection.

use std::time::Duration;

use super::retry_after;
use crate::model::time::Timestamp;

/// Over the interim and the final head together. It is curl's limit too.
const MOST_HEAD_BYTES: usize = 300 << 10;
/// Of a longer line the rest is dropped, and so are headers beyond `KEPT_HEADER_BYTES` that nothing here reads.
const KEPT_LINE_BYTES: usize = 8 << 10;
const KEPT_HEADER_BYTES: usize = 16 << 10;
const HEADER_OVERHEAD: usize = 48;
const ALWAYS_KEPT: [&str; 6] = ["content-length", "transfer-encoding", "connection", "retry-after", "location", "date"];

#[derive(Default)]
pub struct Response {
    pub status: u16,
    /// Names are in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// False if the limit, the deadline or a fault cut the body short.
    pub complete: bool,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    pub fn retry_after(&self, now: Timestamp) -> Option<Duration> {
        retry_after::parse(self.header("retry-after")?, self.header("date"), now)
    }

    /// The items of a header that is a list, however it is spread over lines.
    fn items(&self, name: &str) -> impl Iterator<Item = &str> {
        let lines = self.headers.iter().filter(move |(given, _)| given == name);
        lines.flat_map(|(_, value)| value.split(',')).map(str::trim)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expecting {
    StatusLine,
    Header,
    Body { remaining: u64 },
    BodyUntilClose,
    ChunkSize,
    Chunk { remaining: u64 },
    ChunkEnd,
    Trailer,
    Nothing,
}

pub struct ResponseParser {
    expecting: Expecting,
    response: Response,
    body_limit: usize,
    /// The line that is being read.
    line: Vec<u8>,
    /// Bytes of lines since the start, or since the last byte of the body.
    line_bytes: usize,
    kept_header_bytes: usize,
    is_http_11: bool,
    /// Something was untidy, so the next answer might not start where this one seems to end.
    in_doubt: bool,
}

impl ResponseParser {
    pub fn new(body_limit: usize) -> Self {
        Self {
            expecting: Expecting::StatusLine,
            response: Response::default(),
            body_limit,
            line: Vec::new(),
            line_bytes: 0,
            kept_header_bytes: 0,
            is_http_11: false,
            in_doubt: false,
        }
    }

    pub fn is_untouched(&self) -> bool {
        self.expecting == Expecting::StatusLine && self.line_bytes == 0
    }

    pub fn is_done(&self) -> bool {
        self.expecting == Expecting::Nothing
    }

    /// Known once the final head is whole.
    pub fn status(&self) -> Option<u16> {
        (!matches!(self.expecting, Expecting::StatusLine | Expecting::Header)).then_some(self.response.status)
    }

    pub fn leaves_connection_in_step(&self) -> bool {
        let says = |word| self.response.items("connection").any(|item| item.eq_ignore_ascii_case(word));
        self.response.complete && !self.in_doubt && !says("close") && (self.is_http_11 || says("keep-alive"))
    }

    pub fn into_response(self) -> Option<Response> {
        self.status().map(|_| self.response)
    }

    pub fn feed(&mut self, mut bytes: &[u8]) -> Result<(), &'static str> {
        while !bytes.is_empty() {
            let used = match self.expecting {
                Expecting::Nothing => {
                    self.in_doubt = true;
                    bytes.len()
                }
                Expecting::BodyUntilClose => self.take_body(bytes, u64::MAX),
                Expecting::Body { remaining } | Expecting::Chunk { remaining } => self.take_body(bytes, remaining),
                _ => self.take_line(bytes)?,
            };
            bytes = &bytes[used..];
        }
        Ok(())
    }

    /// The connection has closed. That also ends a head, as it does for curl.
    pub fn end_of_input(&mut self) -> Result<(), &'static str> {
        self.in_doubt = true;
        if !self.line.is_empty() && self.status().is_none() {
            self.feed(b"\n")?;
        }
        if self.expecting == Expecting::Header {
            self.end_head();
        }
        match self.expecting {
            Expecting::StatusLine => return Err("the connection closed before a final status"),
            Expecting::BodyUntilClose | Expecting::Trailer => self.finish(),
            _ => self.expecting = Expecting::Nothing,
        }
        Ok(())
    }

    fn finish(&mut self) {
        self.response.complete = true;
        self.expecting = Expecting::Nothing;
    }

    /// Returns how many of the bytes it used.
    fn take_body(&mut self, bytes: &[u8], remaining: u64) -> usize {
        let used = bytes.len().min(remaining.try_into().unwrap_or(usize::MAX));
        let room = self.body_limit - self.response.body.len();
        self.response.body.extend_from_slice(&bytes[..used.min(room)]);
        self.line_bytes = 0;
        match (self.expecting, remaining - used as u64) {
            _ if used > room => self.expecting = Expecting::Nothing,
            (Expecting::Body { .. }, 0) => self.finish(),
            (Expecting::Body { .. }, remaining) => self.expecting = Expecting::Body { remaining },
            (Expecting::Chunk { .. }, 0) => self.expecting = Expecting::ChunkEnd,
            (Expecting::Chunk { .. }, remaining) => self.expecting = Expecting::Chunk { remaining },
            _ => {}
        }
        used
    }

    /// Returns how many of the bytes it used.
    fn take_line(&mut self, bytes: &[u8]) -> Result<usize, &'static str> {
        let end = memchr::memchr(b'\n', bytes);
        let (part, used) = end.map_or((bytes, bytes.len()), |end| (&bytes[..end], end + 1));
        self.line.extend_from_slice(&part[..part.len().min(KEPT_LINE_BYTES - self.line.len())]);
        self.line_bytes += used;
        if self.line_bytes > MOST_HEAD_BYTES {
            return Err("its head is over 300 KiB");
        }
        if end.is_some() {
            let mut line = std::mem::take(&mut self.line);
            self.read_line(&String::from_utf8_lossy(line.strip_suffix(b"\r").unwrap_or(&line)))?;
            line.clear();
            self.line = line;
        }
        Ok(used)
    }

    fn read_line(&mut self, line: &str) -> Result<(), &'static str> {
        match (self.expecting, line) {
            (Expecting::StatusLine, "") => self.in_doubt = true,
            (Expecting::StatusLine, _) => self.read_status_line(line).ok_or("it does not start with a status line")?,
            (Expecting::Header, "") => self.end_head(),
            // A Windows program that prints CRLF in text mode ends its lines with CR CR LF.
            (Expecting::Header, _) if line.starts_with('\r') => {
                self.in_doubt = true;
                self.end_head();
            }
            (Expecting::Header, _) => self.read_header(line),
            (Expecting::ChunkSize, _) => {
                let digits = line.split(';').next().unwrap_or_default().trim();
                self.expecting = match u64::from_str_radix(digits, 16) {
                    Ok(0) => Expecting::Trailer,
                    Ok(remaining) => Expecting::Chunk { remaining },
                    Err(_) => Expecting::Nothing,
                };
            }
            (Expecting::ChunkEnd, _) => {
                self.in_doubt |= !line.is_empty();
                self.expecting = Expecting::ChunkSize;
            }
            (_, "") => self.finish(),
            _ => {}
        }
        Ok(())
    }

    fn read_status_line(&mut self, line: &str) -> Option<()> {
        let (version, rest) = line.trim_start().split_once([' ', '\t'])?;
        version.get(..5).filter(|protocol| protocol.eq_ignore_ascii_case("HTTP/"))?;
        let digits = rest.trim_start().split(|c: char| !c.is_ascii_digit()).next()?;
        let status = digits.parse().ok().filter(|status| (100..1000).contains(status))?;
        self.response = Response { status, ..Response::default() };
        self.kept_header_bytes = 0;
        self.is_http_11 = version == "HTTP/1.1";
        self.expecting = Expecting::Header;
        Some(())
    }

    fn read_header(&mut self, line: &str) {
        self.kept_header_bytes += line.len() + HEADER_OVERHEAD;
        let has_room = self.kept_header_bytes <= KEPT_HEADER_BYTES;
        if line.starts_with([' ', '\t']) {
            self.in_doubt = true;
            if let Some((_, folded)) = self.response.headers.last_mut().filter(|_| has_room) {
                *folded = format!("{folded} {}", line.trim()).trim().to_owned();
            }
            return;
        }
        let Some((name, value)) = line.split_once(':') else {
            self.in_doubt = true;
            return;
        };
        self.in_doubt |= name.ends_with([' ', '\t']) || !has_room;
        let name = name.trim_end().to_ascii_lowercase();
        if has_room || (ALWAYS_KEPT.contains(&name.as_str()) && self.response.header(&name).is_none()) {
            self.response.headers.push((name, value.trim().to_owned()));
        }
    }

    /// Works out where the body ends (RFC 9112, section 6.3).
    fn end_head(&mut self) {
        let lengths: Vec<Option<u64>> = self.response.items("content-length").map(|item| item.parse().ok()).collect();
        let last_coding = self.response.items("transfer-encoding").last();
        let is_chunked = last_coding.is_some_and(|coding| coding.eq_ignore_ascii_case("chunked"));
        self.in_doubt |= lengths.len() + usize::from(last_coding.is_some()) > 1;
        match (self.response.status, lengths.last()) {
            (100 | 102..200, _) => self.expecting = Expecting::StatusLine,
            // No request asks for another protocol, so nobody knows what follows.
            (101, _) => self.expecting = Expecting::Nothing,
            (204 | 304, length) => {
                self.in_doubt |= is_chunked || length.is_some_and(|length| *length != Some(0));
                self.finish();
            }
            _ if is_chunked => self.expecting = Expecting::ChunkSize,
            (_, None) => self.expecting = Expecting::BodyUntilClose,
            (_, Some(Some(0))) => self.finish(),
            (_, Some(&Some(remaining))) => self.expecting = Expecting::Body { remaining },
            // Waiting for the end of a body of unknown length could take the whole timeout.
            (_, Some(None)) => self.expecting = Expecting::Nothing,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The status, the body and whether the connection may be reused, when the bytes come in pieces of this size.
    fn read(bytes: &[u8], piece: usize) -> Option<(u16, Vec<u8>, bool)> {
        let mut parser = ResponseParser::new(16);
        let _ = bytes.chunks(piece).try_for_each(|piece| parser.feed(piece));
        let is_reusable = parser.leaves_connection_in_step();
        parser.into_response().map(|response| (response.status, response.body, is_reusable))
    }

    #[test]
    fn only_an_answer_whose_end_is_certain_keeps_its_connection() {
        for (rest, body, is_reusable) in [
            ("1.1 200 OK\r\nContent-Length: 2\r\n\r\nok", "ok", true),
            ("1.1 200\nContent-Length:2\n\nok", "ok", true),
            ("1.1 100 Go\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n", "", true),
            ("1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n1;a=b\r\no\r\n1\r\nk\r\n0\r\nA: b\r\n\r\n", "ok", true),
            ("1.0 200 OK\r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n", "", true),
            ("1.0 200 OK\r\nContent-Length: 0\r\n\r\n", "", false),
            ("1.1 200 OK\r\nConnection: a, close\r\nContent-Length: 0\r\n\r\n", "", false),
            ("1.1 200 OK\r\nContent-Length: 0\r\nContent-Length: 0\r\n\r\n", "", false),
            ("1.1 200 OK\r\nContent-Length:\r\n 2\r\n\r\nok", "ok", false),
            ("1.1 200 OK\r\nContent-Length : 2\r\n\r\nok", "ok", false),
            ("1.1 200 OK\r\nContent-Length: two\r\n\r\nok", "", false),
            ("1.1 200 OK\r\nContent-Length: 1\r\n\r\nok", "o", false),
            ("1.1 200 OK\r\nContent-Length: 3\r\n\r\nok", "ok", false),
            ("1.1 200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n", "ok", false),
            ("1.1 200 OK\r\nContent-Length: 17\r\n\r\n0123456789abcdefg", "0123456789abcdef", false),
            ("1.1 200 OK\r\n\r\nok", "ok", false),
            ("1.1 200 OK\r\r\nContent-Length: 2\r\r\n\r\r\nok", "ok", false),
        ] {
            for piece in [1, 1000] {
                let answer = read(format!("HTTP/{rest}").as_bytes(), piece);
                assert_eq!(answer, Some((200, body.into(), is_reusable)), "{rest}");
            }
        }
    }

    #[test]
    fn a_huge_head_is_read_without_being_held() {
        let mut parser = ResponseParser::new(0);
        let filler = format!("X-Long: {}\r\n{}", "x".repeat(90_000), "a: b\r\n".repeat(30_000));
        parser.feed(format!("HTTP/1.1 429 Slow\r\n{filler}Retry-After: 7\r\n\r\n").as_bytes()).unwrap();
        let response = parser.into_response().unwrap();
        assert_eq!(response.retry_after(Timestamp(0)), Some(Duration::from_secs(7)));
        assert!(response.headers.len() < 200 && response.header("x-long").unwrap().len() < KEPT_LINE_BYTES);
        assert!(ResponseParser::new(0).feed("HTTP/1.1 100 Go\r\n\r\n".repeat(20_000).as_bytes()).is_err());
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn how_the_bytes_are_cut_changes_nothing(
            parts in prop::collection::vec(prop::sample::select(vec![
                "HTTP/1.1 200 OK\r\n", "HTTP/1.1 100 é\r\n", "\r\n", "\n", " ", ":", "é", "0\r\n", "2\r\n", "ok", "2",
                "Content-Length: ", "Transfer-Encoding: chunked\r\n", "ffffffffffffffff\r\n", "\0",
            ]), 0..16),
            piece in 1..9_usize,
        ) {
            let answer = format!("HTTP/1.1 200 OK\r\n{}", parts.concat());
            prop_assert_eq!(read(answer.as_bytes(), piece), read(answer.as_bytes(), 1000));
        }
    }
}
