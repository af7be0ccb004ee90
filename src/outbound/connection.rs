//! One HTTP/1.1 connection. It listens while it writes, because a receiver may answer before it has the whole body.

use std::{
    io,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Waker},
    time::Duration,
};

use bytes::Buf;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    time::{Instant, sleep_until},
};

use super::{Response, response::ResponseParser};

const READ_BYTES: usize = 1024;
/// For the pages of a log and the like, once an answer has turned out to be long.
const BULK_READ_BYTES: usize = 64 << 10;

pub trait Io: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

/// Why an exchange gave no status.
pub enum Fault {
    TimedOut,
    /// Before the first byte of an answer.
    ClosedSilently,
    Invalid(&'static str),
    Io(io::Error),
}

pub struct Connection {
    io: Box<dyn Io>,
    opened_at: Instant,
    is_reusable: bool,
    open_sockets: Arc<AtomicUsize>,
}

impl Connection {
    pub fn new(io: Box<dyn Io>, open_sockets: Arc<AtomicUsize>) -> Self {
        open_sockets.fetch_add(1, Ordering::Relaxed);
        Self { io, opened_at: Instant::now(), is_reusable: false, open_sockets }
    }

    pub fn age(&self) -> Duration {
        self.opened_at.elapsed()
    }

    /// The last exchange left no doubt about where the next answer starts.
    pub fn is_reusable(&self) -> bool {
        self.is_reusable
    }

    /// False if the other side has closed it, or sent something unasked, while it was idle.
    pub fn is_quiet(&mut self) -> bool {
        let mut byte = [0];
        let mut nobody_waits = Context::from_waker(Waker::noop());
        Pin::new(&mut self.io).poll_read(&mut nobody_waits, &mut ReadBuf::new(&mut byte)).is_pending()
    }

    /// Once the head of the answer is in, nothing that goes wrong later takes its status away.
    pub async fn exchange(
        &mut self,
        head: &[u8],
        body: &[u8],
        body_limit: usize,
        deadline: Instant,
    ) -> Result<Response, Fault> {
        let (mut input, mut output) = tokio::io::split(&mut self.io);
        let mut writing = pin!(async {
            output.write_all_buf(&mut Buf::chain(head, body)).await?;
            output.flush().await
        });
        let mut timeout = pin!(sleep_until(deadline));
        let mut parser = ResponseParser::new(body_limit);
        let mut buffer = Vec::with_capacity(READ_BYTES);
        let mut written = None;
        let mut fault = None;
        loop {
            let is_reading = !parser.is_done() && fault.is_none();
            // A receiver that says yes before it has the whole body still needs the rest.
            let wants_the_body = is_reading || parser.status().is_some_and(|status| status < 300);
            if !is_reading && (written.is_some() || !wants_the_body) {
                break;
            }
            tokio::select! {
                biased;
                // After a failed write, the answer that explains it may still be there to read.
                result = &mut writing, if written.is_none() => written = Some(result),
                result = input.read_buf(&mut buffer), if is_reading => {
                    fault = absorb(&mut parser, result, &mut buffer).err();
                }
                () = &mut timeout => {
                    fault = fault.or(Some(Fault::TimedOut));
                    break;
                }
            }
        }
        self.is_reusable = matches!(written, Some(Ok(()))) && fault.is_none() && parser.leaves_connection_in_step();
        parser.into_response().ok_or(fault.unwrap_or(Fault::ClosedSilently))
    }
}

/// Hands the result of one read to the parser, and empties the buffer.
fn absorb(parser: &mut ResponseParser, read: io::Result<usize>, buffer: &mut Vec<u8>) -> Result<(), Fault> {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    match read {
        Ok(1..) => {
            let parsed = parser.feed(buffer).map_err(Fault::Invalid);
            let was_full = buffer.len() == buffer.capacity();
            buffer.clear();
            if was_full {
                buffer.reserve(BULK_READ_BYTES.min(4 * buffer.capacity()));
            }
            parsed
        }
        Err(error) if !matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof) => {
            Err(Fault::Io(error))
        }
        _ if parser.is_untouched() => Err(Fault::ClosedSilently),
        _ => parser.end_of_input().map_err(Fault::Invalid),
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.open_sockets.fetch_sub(1, Ordering::Relaxed);
    }
}
