//! The connection as lettre sees it: each line of a reply is rewritten to the strict form that lettre reads.
//!
//! lettre refuses a bare `250`, and its error no longer says which code it was. A mail that the server has accepted
//! would then be sent again.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use lettre::transport::smtp::client::AsyncTokioStream;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The rest of a longer line is dropped.
const MAX_LINE_BYTES: usize = 500;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + std::fmt::Debug {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin + std::fmt::Debug> Socket for T {}

/// lettre does not give its stream back, so the socket is shared, to be taken out again for STARTTLS.
pub type SharedSocket = Arc<Mutex<Option<Box<dyn Socket>>>>;

#[derive(Debug)]
pub struct ReplyStream {
    socket: SharedSocket,
    partial_line: Vec<u8>,
    unread: Bytes,
}

impl ReplyStream {
    /// lettre reads `first_lines` before anything from the socket.
    pub fn new(socket: SharedSocket, first_lines: &'static str) -> Self {
        Self { socket, partial_line: Vec::new(), unread: first_lines.into() }
    }

    fn poll_socket<T>(&self, poll: impl FnOnce(Pin<&mut dyn Socket>) -> Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        match self.socket.lock().as_mut() {
            Some(socket) => poll(Pin::new(&mut **socket)),
            None => Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
        }
    }
}

fn normalized(line: &[u8]) -> String {
    let text: String = line.iter().map(|byte| if byte.is_ascii_graphic() { char::from(*byte) } else { ' ' }).collect();
    let Some((code, rest)) = text.trim().split_at_checked(3) else { return String::new() };
    let (separator, words) = rest.strip_prefix('-').map_or((' ', rest.trim()), |words| ('-', words.trim()));
    match code {
        _ if words.is_empty() && code != "334" => format!("{code}{separator}-\r\n"),
        // The keywords in the reply to EHLO may be in any case, and old servers write `AUTH=LOGIN`.
        "250" => format!("{code}{separator}{}\r\n", words.to_ascii_uppercase().replace("AUTH=", "AUTH ")),
        _ => format!("{code}{separator}{words}\r\n"),
    }
}

impl AsyncRead for ReplyStream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            let mut bytes = [0; 1024];
            let mut read = ReadBuf::new(&mut bytes);
            ready!(self.poll_socket(|socket| socket.poll_read(cx, &mut read)))?;
            // The end of the connection also ends a line.
            let is_closed = read.filled().is_empty();
            let mut lines = String::new();
            for byte in if is_closed { b"\n" } else { read.filled() } {
                if *byte == b'\n' {
                    lines += &normalized(&std::mem::take(&mut self.partial_line));
                } else if self.partial_line.len() < MAX_LINE_BYTES {
                    self.partial_line.push(*byte);
                }
            }
            self.unread = lines.into();
            if is_closed {
                break;
            }
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..length]);
        self.unread.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ReplyStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_socket(|socket| socket.poll_write(cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_socket(|socket| socket.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_socket(|socket| socket.poll_shutdown(cx))
    }
}

impl AsyncTokioStream for ReplyStream {
    /// lettre does not need it to send.
    fn peer_addr(&self) -> io::Result<SocketAddr> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
