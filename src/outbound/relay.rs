//! Lends a connection to a broker's client library, through a socket on loopback.
//!
//! Left alone, those libraries dial for themselves, buffer whatever the peer sends, and keep a connection after they are
//! dropped. The peer is a customer's choice. So hooklog dials by its own rules, limits what is read, and can hang up.

use std::{
    cell::{Cell, OnceCell},
    io,
    net::{Ipv4Addr, SocketAddr},
    rc::Rc,
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::oneshot,
};

use super::{Route, SendError, stream::Socket, tls_errors};

/// What a broker may send between two answers, apart from the messages that it returns.
const MAX_UNREQUESTED_BYTES: usize = 128 << 10;
const READ_BUFFER_BYTES: usize = 8 << 10;
/// How long the library may take to close the connection in an orderly way, once the relay is dropped.
const CLOSING_TIME: Duration = Duration::from_secs(1);
/// The broker's, and both ends of the one on loopback.
const SOCKETS: usize = 3;

/// Dropping it ends the connection. It needs a `LocalSet`.
pub struct Relay {
    state: Rc<State>,
    _dropped: oneshot::Sender<()>,
}

#[derive(Default)]
struct State {
    /// The bytes of the messages in flight, which the broker may return.
    in_flight: Cell<usize>,
    received_since_answer: Cell<usize>,
    has_received: Cell<bool>,
    is_closed: Cell<bool>,
    error: OnceCell<String>,
}

/// A message that waits for its answer.
pub struct InFlight<'a> {
    state: &'a State,
    bytes: usize,
}

impl Relay {
    /// For a library that takes a socket. The relay adds TLS if the route has it.
    pub async fn with_socket(route: &Route) -> Result<(Self, TcpStream), SendError> {
        let tcp = route.connect_tcp().await?;
        let broker: Box<dyn Socket> =
            if route.origin.tls { Box::new(route.start_tls(tcp).await?) } else { Box::new(tcp) };
        let (ours, theirs) = socket_pair().await.map_err(local_error)?;
        Ok((Self::start(route, broker, async { Ok(ours) }), theirs))
    }

    /// For a library that takes an address, and does TLS itself. The address accepts one connection.
    pub async fn with_address(route: &Route) -> Result<(Self, SocketAddr), SendError> {
        let broker = Box::new(route.connect_tcp().await?);
        let (listener, address) = listen().await.map_err(local_error)?;
        Ok((Self::start(route, broker, async move { Ok(listener.accept().await?.0) }), address))
    }

    fn start(
        route: &Route,
        broker: Box<dyn Socket>,
        library: impl Future<Output = io::Result<TcpStream>> + 'static,
    ) -> Self {
        let state = Rc::<State>::default();
        let (dropped, is_dropped) = oneshot::channel();
        let relay = Self { state: state.clone(), _dropped: dropped };
        let counted = [(); SOCKETS].map(|()| route.outbound.open_sockets.clone());
        tokio::task::spawn_local(async move {
            let closing_time_is_over = async {
                let _ = is_dropped.await;
                tokio::time::sleep(CLOSING_TIME).await;
            };
            tokio::select! {
                _ = async { state.copy_both_ways(library.await?, broker).await } => {}
                () = closing_time_is_over => {}
            }
            state.is_closed.set(true);
            drop(counted);
        });
        relay
    }

    /// Lets the broker send a message of this size back, until the result is dropped.
    pub fn expect_answer(&self, bytes: usize) -> InFlight<'_> {
        self.state.in_flight.update(|sum| sum + bytes);
        InFlight { state: &self.state, bytes }
    }

    /// Whether the broker has sent anything at all.
    pub fn has_received(&self) -> bool {
        self.state.has_received.get()
    }

    pub fn is_closed(&self) -> bool {
        self.state.is_closed.get()
    }

    /// Why the connection ended, if the library cannot know.
    pub fn error(&self) -> Option<&str> {
        self.state.error.get().map(String::as_str)
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.state.in_flight.update(|sum| sum - self.bytes);
        self.state.received_since_answer.set(0);
    }
}

impl State {
    async fn copy_both_ways(&self, mut library: TcpStream, broker: Box<dyn Socket>) -> io::Result<()> {
        library.set_nodelay(true)?;
        let (mut from_library, to_library) = library.split();
        let (from_broker, mut to_broker) = tokio::io::split(broker);
        let upload = async {
            match tokio::io::copy(&mut from_library, &mut to_broker).await {
                Ok(_) => to_broker.shutdown().await,
                // The broker may have said why it closed the connection, so the download goes on.
                Err(_) => std::future::pending().await,
            }
        };
        tokio::select! {
            result = upload => result,
            result = self.download(from_broker, to_library) => result,
        }
    }

    async fn download(
        &self,
        mut broker: impl AsyncRead + Unpin,
        mut library: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        let mut buffer = vec![0; READ_BUFFER_BYTES];
        loop {
            let count = broker.read(&mut buffer).await.inspect_err(|error| {
                // On TLS 1.3, the refusal of a client certificate comes after the handshake.
                if let Some(explanation) = tls_errors::explain_if_tls(error) {
                    self.error.get_or_init(|| explanation);
                }
            })?;
            if count == 0 {
                return Ok(());
            }
            self.has_received.set(true);
            self.received_since_answer.update(|sum| sum + count);
            if self.received_since_answer.get() > MAX_UNREQUESTED_BYTES + self.in_flight.get() {
                self.error.get_or_init(|| "the broker sent far more than an answer, so it was disconnected".into());
                return Ok(());
            }
            library.write_all(&buffer[..count]).await?;
        }
    }
}

async fn listen() -> io::Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}

async fn socket_pair() -> io::Result<(TcpStream, TcpStream)> {
    let (listener, address) = listen().await?;
    let theirs = TcpStream::connect(address).await?;
    let (ours, peer) = listener.accept().await?;
    if peer != theirs.local_addr()? {
        return Err(io::Error::other("another process connected first"));
    }
    theirs.set_nodelay(true)?;
    Ok((ours, theirs))
}

fn local_error(error: io::Error) -> SendError {
    super::own_trouble::note(&error);
    SendError::Blocked(format!("cannot open a socket on this server's loopback: {error}"))
}
