//! The connection that awc is given. It mends three things that awc gets wrong: it hides interim (1xx) responses,
//! keeps a body that ends with the connection, and tells a stale kept-alive connection from a receiver that failed.

use std::{
    fmt, io,
    mem::MaybeUninit,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll, ready},
};

use actix_web::rt::net::{ActixStream, Ready};
use httparse::ParserConfig;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const MOST_HEAD_BYTES: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
#[error("the receiver closed the connection")]
pub struct ClosedOnReuse;

pub trait Io: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

pub struct Stream {
    io: Box<dyn Io>,
    awaiting_head: bool,
    /// Read, and not yet passed on.
    held: Vec<u8>,
    /// Bytes read since the request began, while awaiting its head.
    received: usize,
    has_answered: bool,
    open_sockets: Arc<AtomicUsize>,
}

impl Stream {
    pub fn new(io: Box<dyn Io>, open_sockets: Arc<AtomicUsize>) -> Self {
        open_sockets.fetch_add(1, Ordering::Relaxed);
        Self { io, awaiting_head: false, held: Vec::new(), received: 0, has_answered: false, open_sockets }
    }

    fn classify(&self, error: io::Error) -> io::Error {
        if self.has_answered && self.awaiting_head && self.received == 0 {
            io::Error::other(ClosedOnReuse)
        } else {
            error
        }
    }

    /// Drops whole interim responses from what is held. True once a final response, or anything else, is in front.
    fn final_head_is_next(&mut self) -> bool {
        loop {
            let (mut headers, mut head) = ([MaybeUninit::uninit(); 96], httparse::Response::new(&mut []));
            let parsed =
                ParserConfig::default().parse_response_with_uninit_headers(&mut head, &self.held, &mut headers);
            match (parsed, head.code) {
                (Ok(httparse::Status::Partial), _) => return false,
                (Ok(httparse::Status::Complete(length)), Some(100 | 102..200)) => drop(self.held.drain(..length)),
                (Ok(_), _) if self.held.starts_with(b"HTTP/1.1") && ends_with_the_connection(head.headers) => {
                    // Only in HTTP/1.0 does awc read such a body.
                    self.held["HTTP/1.".len()] = b'0';
                    return true;
                }
                _ => return true,
            }
        }
    }
}

fn ends_with_the_connection(headers: &[httparse::Header<'_>]) -> bool {
    let value = |name| headers.iter().find(|header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value);
    value("connection").is_some_and(|value| value.eq_ignore_ascii_case(b"close"))
        && value("content-length").or(value("transfer-encoding")).is_none()
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.awaiting_head {
            let mut space = [MaybeUninit::uninit(); 2048];
            let mut space = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut this.io).poll_read(cx, &mut space)).map_err(|error| this.classify(error))?;
            if space.filled().is_empty() {
                return Poll::Ready(Err(this.classify(io::ErrorKind::UnexpectedEof.into())));
            }
            this.held.extend_from_slice(space.filled());
            this.received += space.filled().len();
            if this.final_head_is_next() {
                (this.awaiting_head, this.has_answered) = (false, true);
            } else if this.received > MOST_HEAD_BYTES {
                return Poll::Ready(Err(io::Error::other("the head of the answer is over 64 KiB")));
            }
        }
        if this.held.is_empty() {
            return Pin::new(&mut this.io).poll_read(cx, buf);
        }
        let count = this.held.len().min(buf.remaining());
        buf.put_slice(this.held.drain(..count).as_slice());
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if !this.awaiting_head {
            (this.awaiting_head, this.received) = (true, 0);
        }
        Pin::new(&mut this.io).poll_write(cx, bytes).map_err(|error| this.classify(error))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx).map_err(|error| self.classify(error))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

/// awc demands this trait but never calls it: readiness comes from reading and writing.
impl ActixStream for Stream {
    fn poll_read_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::READABLE))
    }

    fn poll_write_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::WRITABLE))
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stream").finish_non_exhaustive()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.open_sockets.fetch_sub(1, Ordering::Relaxed);
    }
}
