//! Rewrites the HTTP heads that pass between awc and a receiver. Pure.
//!
//! A receiver that has accepted an event must not get it again because its answer was malformed. So, as in curl, only
//! the status line has to be valid. Any other defect only stops the connection from being reused.

use bytes::Bytes;
use memchr::memmem;

use crate::model::parse::text::is_header_name;

/// The limit for the interim and final heads together. curl has the same limit.
const MAX_HEAD_BYTES: usize = 300 << 10;
/// The rest of a longer line is dropped.
const MAX_LINE_BYTES: usize = 8 << 10;
/// Beyond either limit, only the first of each header in `ALWAYS_KEPT` is kept. awc takes 96 headers.
const MAX_KEPT_HEADERS: usize = 80;
const MAX_KEPT_BYTES: usize = 16 << 10;
const ALWAYS_KEPT: [&str; 7] =
    ["content-length", "transfer-encoding", "content-encoding", "connection", "retry-after", "location", "date"];
/// These would make awc refuse the answer, misjudge its end, or close a connection that is fine.
const NOT_PASSED_ON: [&str; 5] = ["content-length", "transfer-encoding", "connection", "upgrade", "host"];

/// Puts `url_prefix` before the path, and `Host` first, as firewalls expect. Also returns the original head's length.
pub fn normalize_request_head(bytes: &[u8], url_prefix: &str) -> (Bytes, usize) {
    let length = memmem::find(bytes, b"\r\n\r\n").map_or(0, |end| end + 2);
    let mut lines: Vec<&[u8]> = bytes[..length].split_inclusive(|byte| *byte == b'\n').collect();
    if let Some(host) = lines.iter().position(|line| line.starts_with(b"host:") || line.starts_with(b"Host:")) {
        lines[1..=host].rotate_right(1);
    }
    let mut head = lines.concat();
    let path = memchr::memchr(b'/', &head).unwrap_or_default();
    head.splice(path..path, url_prefix.bytes());
    (head.into(), length)
}

/// Reads the head of an answer line by line, and skips interim (1xx) answers.
#[derive(Debug, Default)]
pub struct HeadReader {
    line: Vec<u8>,
    pub bytes_read: usize,
    /// Zero until a status line is read.
    status: u16,
    is_http_11: bool,
    /// Names are in lower case.
    headers: Vec<(String, String)>,
    header_bytes: usize,
    is_whole: bool,
    /// The head was malformed, so the next answer might not start where this one seems to end.
    is_malformed: bool,
}

impl HeadReader {
    /// The status, once the final head is complete.
    pub fn status(&self) -> Option<u16> {
        self.is_whole.then_some(self.status)
    }

    /// Returns the bytes that follow the final head.
    pub fn feed<'a>(&mut self, mut bytes: &'a [u8]) -> Result<&'a [u8], &'static str> {
        while !bytes.is_empty() && !self.is_whole {
            let end = memchr::memchr(b'\n', bytes);
            let (part, used) = end.map_or((bytes, bytes.len()), |end| (&bytes[..end], end + 1));
            self.line.extend_from_slice(&part[..part.len().min(MAX_LINE_BYTES - self.line.len())]);
            self.bytes_read += used;
            bytes = &bytes[used..];
            if self.bytes_read > MAX_HEAD_BYTES {
                return Err("its head is over 300 KiB");
            }
            if end.is_some() {
                let line = std::mem::take(&mut self.line);
                self.read_line(&String::from_utf8_lossy(line.strip_suffix(b"\r").unwrap_or(&line)))?;
            }
        }
        Ok(bytes)
    }

    /// Call this when the connection has closed. As in curl, that also ends a head.
    pub fn end_of_input(&mut self) -> Result<(), &'static str> {
        self.is_malformed = true;
        self.feed(b"\n\n")?;
        if self.is_whole { Ok(()) } else { Err("the connection closed before a final status") }
    }

    fn read_line(&mut self, line: &str) -> Result<(), &'static str> {
        match self.status {
            0 if line.is_empty() => self.is_malformed = true,
            0 => self.read_status_line(line).ok_or("it does not start with a status line")?,
            // A Windows program that prints CRLF in text mode ends its lines with CR CR LF.
            _ if !line.is_empty() && !line.starts_with('\r') => self.read_header(line),
            100 | 102..200 => {
                *self = Self { bytes_read: self.bytes_read, is_malformed: self.is_malformed, ..Self::default() }
            }
            _ => (self.is_whole, self.is_malformed) = (true, self.is_malformed || !line.is_empty()),
        }
        Ok(())
    }

    fn read_status_line(&mut self, line: &str) -> Option<()> {
        let (version, rest) = line.trim_start().split_once([' ', '\t'])?;
        version.get(..5).filter(|protocol| protocol.eq_ignore_ascii_case("HTTP/"))?;
        let digits = rest.trim_start().split(|c: char| !c.is_ascii_digit()).next()?;
        self.status = digits.parse().ok().filter(|status| (100..1000).contains(status))?;
        self.is_http_11 = version == "HTTP/1.1";
        Some(())
    }

    fn read_header(&mut self, line: &str) {
        self.header_bytes += line.len();
        let has_room = self.header_bytes <= MAX_KEPT_BYTES && self.headers.len() < MAX_KEPT_HEADERS;
        let printable = |value: &str| value.trim().replace(|c: char| c.is_ascii_control(), " ");
        if line.starts_with([' ', '\t']) {
            self.is_malformed = true;
            if let Some((_, folded)) = self.headers.last_mut().filter(|_| has_room) {
                *folded = printable(&format!("{folded} {}", line.trim()));
            }
            return;
        }
        let (written_name, value) = line.split_once(':').unwrap_or_default();
        let name = written_name.trim_end().to_ascii_lowercase();
        let is_valid = is_header_name(&name);
        self.is_malformed |= !is_valid || !has_room || name.len() != written_name.len();
        if is_valid && (has_room || (ALWAYS_KEPT.contains(&name.as_str()) && self.items(&name).next().is_none())) {
            self.headers.push((name, printable(value)));
        }
    }

    /// The items of a list header, however they are spread over lines.
    fn items(&self, name: &str) -> impl Iterator<Item = &str> {
        let lines = self.headers.iter().filter(move |(given, _)| given == name);
        lines.flat_map(|(_, value)| value.split(',')).map(str::trim)
    }

    /// Whether these bytes are the whole body, or all that is worth waiting for.
    pub fn seems_to_end_with(&self, body: &[u8]) -> bool {
        let length = self.items("content-length").last().map(|length| length.parse().unwrap_or(0));
        body.len() >= length.unwrap_or(usize::MAX).min(MAX_KEPT_BYTES) || body.ends_with(b"0\r\n\r\n")
    }

    /// The head as awc can read it, with one clear sign of where the body ends (RFC 9112, section 6.3).
    pub fn normalize(&self, start_of_body: &[u8], must_close: bool) -> Bytes {
        let lengths: Vec<Option<u64>> = self.items("content-length").map(|item| item.parse().ok()).collect();
        let coding = self.items("transfer-encoding").last();
        let is_chunked = coding.is_some_and(|coding| coding.eq_ignore_ascii_case("chunked"));
        let (version, framing, end_is_certain) = match (self.status, lengths.last().copied()) {
            (204 | 304, None) => ("1.1", String::new(), !is_chunked && start_of_body.is_empty()),
            (204 | 304, Some(length)) => ("1.1", String::new(), length == Some(0) && start_of_body.is_empty()),
            _ if is_chunked => ("1.1", "transfer-encoding: chunked\r\n".into(), true),
            // awc reads a body up to the end of the connection for HTTP/1.0 only.
            (_, None) => ("1.0", String::new(), false),
            // An invalid length counts as zero, since waiting for the connection to close could take the whole timeout.
            (_, Some(length)) => {
                let header = format!("content-length: {}\r\n", length.unwrap_or(0));
                ("1.1", header, length >= Some(start_of_body.len() as u64))
            }
        };
        let says = |word| self.items("connection").any(|item| item.eq_ignore_ascii_case(word));
        let is_persistent = (self.is_http_11 || says("keep-alive")) && !says("close");
        let has_one_framing = lengths.len() + usize::from(coding.is_some()) <= 1;
        let is_reusable = end_is_certain && has_one_framing && is_persistent && !self.is_malformed && !must_close;

        let mut head = format!("HTTP/{version} {} \r\n{framing}", self.status);
        for (name, value) in self.headers.iter().filter(|(name, _)| !NOT_PASSED_ON.contains(&name.as_str())) {
            head.extend([name, ": ", value, "\r\n"]);
        }
        head += if is_reusable { "\r\n" } else { "connection: close\r\n\r\n" };
        [head.as_bytes(), start_of_body].concat().into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn normalized(answer: &str, piece: usize) -> Option<Bytes> {
        let mut reader = HeadReader::default();
        let mut body = Vec::new();
        answer.as_bytes().chunks(piece).try_for_each(|piece| reader.feed(piece).map(|rest| body.extend(rest))).ok()?;
        reader.status().map(|_| reader.normalize(&body, false))
    }

    #[test]
    fn a_huge_head_is_read_without_being_held() {
        let filler = format!("X-Long: {}\r\n{}", "x".repeat(90_000), "a: b\r\n".repeat(30_000));
        let head = normalized(&format!("HTTP/1.1 429 Slow\r\n{filler}Retry-After: 7\r\n\r\n"), 1000).unwrap();
        assert!(memmem::find(&head, b"\nretry-after: 7\r").is_some() && head.len() < 2 * MAX_LINE_BYTES);
        assert!(HeadReader::default().feed("HTTP/1.1 100 Go\r\n\r\n".repeat(20_000).as_bytes()).is_err());
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn the_tidy_head_is_valid_however_the_bytes_are_cut(
            parts in prop::collection::vec(prop::sample::select(vec![
                "HTTP/1.1 200 OK\r\n", "HTTP/1.1 100 é\r\n", "\r\n", "\n", " ", ":", "é", "0\r\n", "2\r\n", "ok", "2",
                "Content-Length: ", "Transfer-Encoding: chunked\r\n", "ffffffffffffffff\r\n", "\0", "a: \r\x7f", "\"",
            ]), 0..16),
            piece in 1..9_usize,
        ) {
            let answer = format!("HTTP/1.1 200 OK\r\n{}\n\n", parts.concat());
            let head = normalized(&answer, piece).unwrap();
            prop_assert!(httparse::Response::new(&mut [httparse::EMPTY_HEADER; 96]).parse(&head).unwrap().is_complete());
            prop_assert_eq!(head, normalized(&answer, 1000).unwrap());
        }
    }
}
