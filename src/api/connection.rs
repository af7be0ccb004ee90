//! Estimates the memory that each client connection takes in the HTTP server.
//!
//! actix does not report the size of its buffers, so the estimate comes from the bytes that pass the socket. Bytes of
//! an authenticated request are charged to its account. All other bytes are charged to the budget for unauthenticated
//! connections, which may be closed at any time. A test in `server/http.rs` checks the limits that this assumes of
//! actix.

use std::{
    cell::RefCell,
    io::{self, IoSlice},
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use actix_web::HttpRequest;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::Notify,
};

use crate::budget::{Reservation, UnauthenticatedConnection, UnauthenticatedConnections};

/// The memory of any connection. This much may also be read before the token is known.
pub const CONNECTION_BYTES: usize = 16 << 10;
/// actix's read and write buffers each grow to this size, and never shrink.
pub const BUFFER_BYTES: usize = 128 << 10;
/// The most memory that a pipelined request takes while it waits.
const PIPELINED_BYTES: usize = 12 << 10;
/// Reading stops when this many pipelined requests are waiting.
const MAX_PIPELINED: usize = 16;
/// A request line ends with this, a digit and a line break. JSON and forms cannot contain that.
const VERSION: &[u8] = b"HTTP/1.";

#[derive(Clone)]
pub struct Connection(Rc<RefCell<Usage>>);

struct Usage {
    /// Its last request had no valid token, and the node is waiting for its client.
    is_unauthenticated: bool,
    read_since_answer: usize,
    /// How many of those bytes belong to an authenticated request.
    charged_bytes: usize,
    read_buffer: usize,
    write_buffer: usize,
    /// Requests that were read and have not begun.
    pipelined: usize,
    request_lines: RequestLines,
    paused_reader: Option<Waker>,
    next_read: NextRead,
    /// The account's reservations for this connection, until the next answer.
    held: Vec<Reservation>,
    unauthenticated: Arc<UnauthenticatedConnections>,
    place: Option<(usize, UnauthenticatedConnection)>,
    close: Arc<Notify>,
}

#[derive(Clone, Copy, PartialEq)]
enum NextRead {
    Now,
    /// Yield once, so that the connections that this one has evicted can free their memory first.
    AfterOthers,
    Never,
}

impl Connection {
    pub fn new(unauthenticated: Arc<UnauthenticatedConnections>, close: Arc<Notify>) -> Self {
        Self(Rc::new(RefCell::new(Usage {
            is_unauthenticated: true,
            read_since_answer: 0,
            charged_bytes: 0,
            read_buffer: 0,
            write_buffer: 0,
            pipelined: 0,
            request_lines: RequestLines::default(),
            paused_reader: None,
            next_read: NextRead::Now,
            held: Vec::new(),
            unauthenticated,
            place: None,
            close,
        })))
    }

    pub fn of(request: &HttpRequest) -> Option<&Self> {
        request.conn_data()
    }

    pub fn bytes(&self) -> usize {
        self.0.borrow().bytes()
    }

    pub fn read_since_answer(&self) -> usize {
        self.0.borrow().read_since_answer
    }

    pub fn has_pipelined(&self) -> bool {
        self.0.borrow().pipelined > 0
    }

    pub fn begin(&self, request: &HttpRequest) {
        let ends_with_version = |value: &[u8]| value.split_last().is_some_and(|(_, rest)| rest.ends_with(VERSION));
        let lookalikes = request.headers().iter().filter(|(_, value)| ends_with_version(value.as_bytes())).count();
        self.change(|usage| {
            usage.is_unauthenticated = false;
            usage.pipelined = usage.pipelined.saturating_sub(1 + lookalikes);
            usage.paused_reader.take().into_iter().for_each(Waker::wake);
        });
    }

    /// Charges the account for the bytes that have been read, and for a body of this length.
    pub fn charge_to_account(&self, body_length: usize, held: Option<Reservation>) {
        self.change(|usage| {
            usage.charged_bytes = usage.read_since_answer.saturating_add(body_length);
            usage.paused_reader.take().into_iter().for_each(Waker::wake);
            usage.held.extend(held);
        });
    }

    /// Call this while waiting for the body of a request that has no token.
    pub fn mark_unauthenticated(&self) {
        self.change(|usage| usage.is_unauthenticated = true);
    }

    /// `held` is the account's reservation for keeping the connection open.
    pub fn answered(&self, is_unauthenticated: bool, held: Option<Reservation>) {
        self.change(|usage| {
            usage.is_unauthenticated = is_unauthenticated;
            usage.read_since_answer = 0;
            usage.charged_bytes = 0;
            usage.held.clear();
            usage.held.extend(held);
        });
    }

    fn change(&self, change: impl FnOnce(&mut Usage)) {
        let mut usage = self.0.borrow_mut();
        change(&mut usage);
        usage.recount();
    }
}

impl Usage {
    fn bytes(&self) -> usize {
        CONNECTION_BYTES + self.read_buffer + self.write_buffer
    }

    fn recount(&mut self) {
        let uncharged_bytes = self.read_since_answer.saturating_sub(self.charged_bytes);
        if !self.is_unauthenticated && uncharged_bytes <= CONNECTION_BYTES && self.pipelined <= 1 {
            self.place = None;
            return;
        }
        let bytes = self.bytes() + self.pipelined * PIPELINED_BYTES;
        if self.place.as_ref().is_some_and(|(counted, _)| *counted == bytes) {
            return;
        }
        self.place = None;
        self.place = self.unauthenticated.admit(bytes, self.close.clone()).map(|place| (bytes, place));
        if self.place.is_none() {
            self.next_read = NextRead::Never;
        } else if self.next_read == NextRead::Now && self.unauthenticated.is_nearly_full() {
            self.next_read = NextRead::AfterOthers;
        }
    }

    fn poll_read_allowed(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        match self.next_read {
            NextRead::Never => Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into())),
            NextRead::AfterOthers => {
                self.next_read = NextRead::Now;
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            NextRead::Now if self.pipelined > MAX_PIPELINED && self.read_since_answer >= self.charged_bytes => {
                self.paused_reader = Some(cx.waker().clone());
                Poll::Pending
            }
            NextRead::Now => Poll::Ready(Ok(())),
        }
    }
}

/// Counts the ends of request lines, however the bytes are cut.
#[derive(Default)]
struct RequestLines {
    last_bytes: [u8; VERSION.len() + 2],
}

impl RequestLines {
    fn count(&mut self, bytes: &[u8]) -> usize {
        let ends_request_line = |&line_break: &usize| {
            let before = self.followed_by(&bytes[..line_break]);
            before[1..].starts_with(VERSION) || (before.starts_with(VERSION) && before.ends_with(b"\r"))
        };
        let count = memchr::memchr_iter(b'\n', bytes).filter(ends_request_line).count();
        self.last_bytes = self.followed_by(bytes);
        count
    }

    fn followed_by(&self, bytes: &[u8]) -> [u8; VERSION.len() + 2] {
        let mut last = self.last_bytes;
        let new = bytes.len().min(last.len());
        last.rotate_left(new);
        last[VERSION.len() + 2 - new..].copy_from_slice(&bytes[bytes.len() - new..]);
        last
    }
}

/// A socket that reports the bytes it reads and writes to its `Connection`.
pub struct CountedSocket {
    pub socket: TcpStream,
    pub connection: Connection,
}

impl AsyncRead for CountedSocket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        ready!(self.connection.0.borrow_mut().poll_read_allowed(cx))?;
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(cx, buffer))?;
        let bytes = &buffer.filled()[before..];
        self.connection.change(|usage| {
            usage.pipelined += usage.request_lines.count(bytes);
            usage.read_since_answer += bytes.len();
            usage.read_buffer = usage.read_since_answer.clamp(usage.read_buffer, BUFFER_BYTES);
        });
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for CountedSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // Any further slices are the body of a large answer, which is counted separately.
        let buffered = slices.first().map_or(0, |first| first.len());
        self.connection.change(|usage| usage.write_buffer = buffered.clamp(usage.write_buffer, BUFFER_BYTES));
        match slices {
            [only] => Pin::new(&mut self.socket).poll_write(cx, only),
            _ => Pin::new(&mut self.socket).poll_write_vectored(cx, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn request_lines_are_counted_however_the_bytes_are_cut() {
        let bytes =
            b"GET / HTTP/1.1\r\nA: HTTP/1.1 b\r\n\r\nPOST /a HTTP/1.0\n\n{\"a\":\"HTTP/1.1\"\n}GET / HTTP/1.1\r\n";
        for size in 1..=bytes.len() {
            let mut lines = RequestLines::default();
            assert_eq!(bytes.chunks(size).map(|chunk| lines.count(chunk)).sum::<usize>(), 3, "{size}");
        }
    }
}
