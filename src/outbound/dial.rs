//! Opening a connection: resolve, check, and connect to that same address.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::OptionFuture, stream::FuturesUnordered};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::{Outbound, Proxy, SendError, Tls, own_trouble, policy, stream::Stream, tls_errors};
use crate::{
    budget::Budget,
    model::parse::server_url::{Origin, Protocol},
};

/// How long to wait for one address before also trying the next (RFC 8305).
const NEXT_ADDRESS_DELAY: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

#[derive(Clone)]
pub struct Route {
    pub outbound: Arc<Outbound>,
    pub origin: Origin,
    pub tls: Tls,
    /// The operator chose this origin, so the address policy does not apply.
    pub exempt: bool,
    /// The budget of the account that chose this origin.
    pub budget: Option<Budget>,
}

impl Route {
    pub fn of_operator(outbound: Arc<Outbound>, origin: Origin) -> Self {
        Self { tls: outbound.tls.default_config(true), outbound, origin, exempt: true, budget: None }
    }

    /// Opens a connection for awc.
    pub(super) async fn dial(&self) -> Result<Stream, SendError> {
        let tcp = self.connect_tcp().await?;
        let sockets = self.outbound.open_sockets.clone();
        if self.origin.tls {
            return Ok(Stream::new(Box::new(self.start_tls(tcp).await?), String::new(), sockets));
        }
        let url_prefix = self.forwarding_proxy().map(|_| format!("http://{}", self.origin.authority()));
        Ok(Stream::new(Box::new(tcp), url_prefix.unwrap_or_default(), sockets))
    }

    pub(super) async fn connect_tcp(&self) -> Result<TcpStream, SendError> {
        let Self { outbound, origin, .. } = self;
        if !self.exempt {
            outbound.check(origin).map_err(|refusal| SendError::Blocked(refusal.message))?;
        }
        let tcp = match self.resolving_proxy() {
            Some(proxy) if self.forwarding_proxy().is_some() => connect_to_proxy(proxy).await?,
            Some(proxy) => self.tunnel(proxy, format!("{}:{}", origin.host, origin.port)).await?,
            None => self.connect_by_address().await?,
        };
        tcp.set_nodelay(true).map_err(about("cannot connect"))?;
        Ok(tcp)
    }

    pub(super) async fn start_tls(&self, tcp: TcpStream) -> Result<TlsStream<TcpStream>, SendError> {
        let origin = &self.origin;
        let failed = |error| SendError::Blocked(tls_errors::explain(&error));
        let name = match origin.address() {
            Some(address) => ServerName::from(address),
            None => ServerName::try_from(origin.host.to_string()).map_err(io::Error::other).map_err(failed)?,
        };
        self.budget.iter().for_each(|budget| budget.spend(self.tls.signing_time));
        TlsConnector::from(self.tls.config.clone()).connect(name, tcp).await.map_err(failed)
    }

    /// The proxy, if it is given the host name and resolves it itself.
    fn resolving_proxy(&self) -> Option<&Proxy> {
        let proxy = self.outbound.config.proxy.as_ref().filter(|proxy| proxy.resolves)?;
        let literal = self.origin.address().map(|address| SocketAddr::new(address.to_canonical(), self.origin.port));
        (!proxy.is_bypassed(&self.origin.host, literal.as_slice())).then_some(proxy)
    }

    /// The proxy, if requests are forwarded through it rather than tunnelled.
    pub(super) fn forwarding_proxy(&self) -> Option<&Proxy> {
        self.resolving_proxy().filter(|_| self.origin.protocol == Protocol::Http && !self.origin.tls)
    }

    async fn connect_by_address(&self) -> Result<TcpStream, SendError> {
        let addresses = self.permitted_addresses().await?;
        match self.outbound.config.proxy.as_ref().filter(|proxy| !proxy.is_bypassed(&self.origin.host, &addresses)) {
            None => connect(&addresses, "cannot connect").await,
            // The proxy is given an address that was checked, so a second lookup cannot lead it elsewhere.
            Some(proxy) => first_to_connect(&addresses, |address| self.tunnel(proxy, address.to_string())).await,
        }
    }

    async fn tunnel(&self, proxy: &Proxy, target: String) -> Result<TcpStream, SendError> {
        let mut tcp = connect_to_proxy(proxy).await?;
        proxy.open_tunnel(&mut tcp, &target, self.origin.protocol).await.map(|()| tcp)
    }

    async fn permitted_addresses(&self) -> Result<Vec<SocketAddr>, SendError> {
        let mut addresses = resolve(&self.origin, self.budget.as_ref()).await?;
        addresses.retain(|address| self.exempt || self.outbound.config.policy.allows(address.ip()));
        if addresses.is_empty() {
            // The message omits the address, so that an account cannot learn what internal names resolve to.
            return Err(SendError::Blocked(policy::refusal(&format!("the address of {}", self.origin.host))));
        }
        Ok(addresses)
    }
}

async fn connect(addresses: &[SocketAddr], step: &str) -> Result<TcpStream, SendError> {
    first_to_connect(addresses, |address| async move { TcpStream::connect(address).await.map_err(about(step)) }).await
}

async fn connect_to_proxy(proxy: &Proxy) -> Result<TcpStream, SendError> {
    let connected = async { connect(&resolve(&proxy.origin, None).await?, "cannot connect to the proxy").await };
    connected.await.inspect_err(|error| own_trouble::note(error))
}

fn about(step: &str) -> impl Fn(io::Error) -> SendError {
    move |error| {
        own_trouble::note_if_shortage(&error);
        let text = error.to_string();
        let cause = text.split(" (os error").next().unwrap_or_default();
        let cause = if error.raw_os_error().is_some() { cause.to_lowercase() } else { cause.to_owned() };
        SendError::NoConnection(format!("{step}: {cause}"))
    }
}

/// Returns IPv6 and IPv4 addresses alternately, starting with the resolver's first choice.
async fn resolve(origin: &Origin, budget: Option<&Budget>) -> Result<Vec<SocketAddr>, SendError> {
    if let Some(address) = origin.address() {
        return Ok(vec![SocketAddr::new(address.to_canonical(), origin.port)]);
    }
    let name = origin.host.to_string();
    // RFC 6761 reserves these for loopback, and not every resolver knows.
    if name.trim_end_matches('.').rsplit('.').next() == Some("localhost") {
        return Ok(vec![([127, 0, 0, 1], origin.port).into(), (std::net::Ipv6Addr::LOCALHOST, origin.port).into()]);
    }
    let permit = OptionFuture::from(budget.map(Budget::lookup_permit)).await;
    let target = (name.clone(), origin.port);
    let found = tokio::task::spawn_blocking(move || target.to_socket_addrs().inspect(|_| drop(permit))).await;
    let found = found.map_err(io::Error::other).flatten().inspect_err(|_| own_trouble::note_if_out_of_sockets());
    let found: Vec<_> = found.map_err(about(&format!("cannot resolve {name}")))?.collect();
    let rank =
        |index: usize| found[..index].iter().filter(|earlier| earlier.is_ipv4() == found[index].is_ipv4()).count();
    let mut order: Vec<usize> = (0..found.len()).collect();
    order.sort_by_key(|&index| rank(index));
    Ok(order.into_iter().take(MAX_ADDRESSES).map(|index| found[index]).collect())
}

async fn first_to_connect<F: Future<Output = Result<TcpStream, SendError>>>(
    addresses: &[SocketAddr],
    connect: impl Fn(SocketAddr) -> F,
) -> Result<TcpStream, SendError> {
    let mut untried = addresses.iter();
    let mut trying = FuturesUnordered::new();
    let mut first_error = None;
    loop {
        trying.extend(untried.next().map(|address| connect(*address)));
        tokio::select! {
            finished = trying.next() => match finished {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(error)) => first_error = first_error.or(Some(error)),
                None => return Err(first_error.unwrap_or(SendError::NoConnection("the name has no address".into()))),
            },
            () = tokio::time::sleep(NEXT_ADDRESS_DELAY), if untried.len() > 0 => {}
        }
    }
}
