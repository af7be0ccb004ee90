//! The connection as awc sees it. It normalises both heads, and reads an answer that comes before the upload ends.

use std::{
    cell::Cell,
    fmt::Debug,
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use actix_web::rt::net::{ActixStream, Ready};
use bytes::{Buf, Bytes};
use rustls::ProtocolVersion;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::client::TlsStream;

use super::{SendError, head};

tokio::task_local! {
    /// The progress of this task's request. awc's errors, such as its timeout, cannot carry it.
    pub static PROGRESS: Progress;
}

#[derive(Clone, Default)]
pub struct Progress {
    pub status: Cell<Option<u16>>,
    pub refused_renegotiation: Cell<bool>,
}

#[derive(Debug, thiserror::Error)]
#[error("the receiver closed the connection without an answer")]
pub struct ClosedSilently {
    pub on_reuse: bool,
}

pub trait Socket: Debug + AsyncRead + AsyncWrite + Unpin {
    fn has_unsent_tls12_records(&self) -> bool {
        false
    }
}

impl Socket for TcpStream {}

impl Socket for TlsStream<TcpStream> {
    fn has_unsent_tls12_records(&self) -> bool {
        let (_, tls) = self.get_ref();
        tls.wants_write() && tls.protocol_version() == Some(ProtocolVersion::TLSv1_2)
    }
}

#[derive(Debug)]
pub struct Stream {
    socket: Box<dyn Socket>,
    /// The scheme and host that a forwarding proxy needs before each path. Empty without one.
    url_prefix: String,
    was_used: bool,
    /// Set from the first byte of a request until awc has the head of its answer.
    exchange: Option<Box<Exchange>>,
    /// The normalised head, and the part of the body that came with it.
    unread: Bytes,
    _counted: Arc<()>,
}

#[derive(Debug, Default)]
struct Exchange {
    is_reuse: bool,
    /// The unwritten part of the normalised head. The next field is the length of awc's head, which it replaces.
    request_head: Bytes,
    replaced_bytes: usize,
    /// The rest of the request is dropped, since the receiver has refused it or cannot be written to.
    upload_is_abandoned: bool,
    answer: head::HeadReader,
    start_of_body: Vec<u8>,
}

impl Stream {
    pub fn new(socket: Box<dyn Socket>, url_prefix: String, open_sockets: Arc<()>) -> Self {
        Self { socket, url_prefix, was_used: false, exchange: None, unread: Bytes::new(), _counted: open_sockets }
    }
}

impl Exchange {
    /// Writes the normalised head in place of awc's, with which `bytes` start. Returns how many were consumed.
    fn poll_write(&mut self, socket: &mut dyn Socket, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            let parts = [IoSlice::new(&self.request_head), IoSlice::new(&bytes[self.replaced_bytes..])];
            let written = ready!(Pin::new(&mut *socket).poll_write_vectored(cx, &parts))?;
            let of_head = written.min(self.request_head.len());
            self.request_head.advance(of_head);
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            } else if self.request_head.is_empty() {
                return Poll::Ready(Ok(std::mem::take(&mut self.replaced_bytes) + written - of_head));
            }
        }
    }

    /// Looks for a refusal while the upload is blocked. Until it is complete, the receiver may want more body.
    fn poll_refusal(&mut self, socket: &mut dyn Socket, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if ready!(self.poll_status(socket, cx))? < 400 {
            return Poll::Pending;
        }
        while !self.answer.seems_to_end_with(&self.start_of_body) && ready!(self.poll_more(socket, cx))? {}
        Poll::Ready(Ok(()))
    }

    fn poll_status(&mut self, socket: &mut dyn Socket, cx: &mut Context<'_>) -> Poll<io::Result<u16>> {
        loop {
            if let Some(status) = self.answer.status() {
                let _ = PROGRESS.try_with(|progress| progress.status.set(Some(status)));
                return Poll::Ready(Ok(status));
            }
            ready!(self.poll_more(socket, cx))?;
        }
    }

    /// Reads once. False at the end of the connection.
    fn poll_more(&mut self, socket: &mut dyn Socket, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let invalid = |error| io::Error::other(SendError::NoAnswer(format!("the answer is not valid HTTP/1: {error}")));
        let mut bytes = [0; 2048];
        let mut buffer = ReadBuf::new(&mut bytes);
        ready!(poll_socket(socket, cx, &mut buffer))?;
        match buffer.filled() {
            [] if self.answer.bytes_read == 0 => Err(io::Error::other(ClosedSilently { on_reuse: self.is_reuse }))?,
            [] => self.answer.end_of_input().map_err(invalid)?,
            bytes => self.start_of_body.extend(self.answer.feed(bytes).map_err(invalid)?),
        }
        Poll::Ready(Ok(!buffer.filled().is_empty()))
    }
}

fn poll_socket(socket: &mut dyn Socket, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    const ENDINGS: [io::ErrorKind; 4] = [BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof];
    let had_unsent_records = socket.has_unsent_tls12_records();
    let read = match Pin::new(&mut *socket).poll_read(cx, buffer) {
        // Many servers do not close properly, so these count as the end.
        Poll::Ready(Err(error)) if ENDINGS.contains(&error.kind()) => Poll::Ready(Ok(())),
        read => read?.map(Ok),
    };
    // Reading only produces output when rustls refuses a renegotiation. The receiver waits for that alert.
    if !had_unsent_records && socket.has_unsent_tls12_records() {
        let _ = PROGRESS.try_with(|progress| progress.refused_renegotiation.set(true));
        let _ = Pin::new(socket).poll_flush(cx);
    }
    read
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self { socket, url_prefix, was_used, exchange, .. } = self.get_mut();
        let exchange = exchange.get_or_insert_with(|| {
            // awc's first write holds the whole head.
            let (request_head, replaced_bytes) = head::normalize_request_head(bytes, url_prefix);
            let is_reuse = std::mem::replace(was_used, true);
            Box::new(Exchange { is_reuse, request_head, replaced_bytes, ..Exchange::default() })
        });
        if !exchange.upload_is_abandoned {
            match exchange.poll_write(&mut **socket, cx, bytes) {
                Poll::Ready(Ok(count)) => return Poll::Ready(Ok(count)),
                Poll::Pending => ready!(exchange.poll_refusal(&mut **socket, cx))?,
                // The write failed, but an answer that explains why may still be readable.
                Poll::Ready(Err(_)) => {}
            }
        }
        exchange.upload_is_abandoned = true;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, exchange, .. } = self.get_mut();
        if let Some(exchange) = exchange.as_mut().filter(|exchange| !exchange.upload_is_abandoned) {
            match Pin::new(&mut *socket).poll_flush(cx) {
                Poll::Ready(Ok(())) => return Poll::Ready(Ok(())),
                Poll::Pending => ready!(exchange.poll_refusal(&mut **socket, cx))?,
                Poll::Ready(Err(_)) => {}
            }
            exchange.upload_is_abandoned = true;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let stream = self.get_mut();
        if let Some(exchange) = &mut stream.exchange {
            ready!(exchange.poll_status(&mut *stream.socket, cx))?;
            stream.unread = exchange.answer.normalize(&exchange.start_of_body, exchange.upload_is_abandoned);
            stream.exchange = None;
        }
        if stream.unread.is_empty() {
            return poll_socket(&mut *stream.socket, cx, buffer);
        }
        let count = stream.unread.len().min(buffer.remaining());
        buffer.put_slice(&stream.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

/// awc demands this trait, but only its TLS connectors call it, and they are not used.
impl ActixStream for Stream {
    fn poll_read_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::READABLE))
    }

    fn poll_write_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::WRITABLE))
    }
}
