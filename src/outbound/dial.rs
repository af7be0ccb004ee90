//! Opening a connection: resolve, check, and connect to that same address.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{Outbound, policy, stream::Stream};
use crate::model::destination::Origin;

/// How long one address may keep silent before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
const MOST_ADDRESSES: usize = 8;

#[derive(Clone)]
pub struct Route {
    pub outbound: Arc<Outbound>,
    pub origin: Origin,
    pub verify_tls: bool,
    /// The operator chose this origin, so the address policy does not apply.
    pub exempt: bool,
}

impl Route {
    pub(super) async fn dial(&self) -> io::Result<Stream> {
        let Self { outbound, origin, .. } = self;
        let addresses = self.permitted_addresses().await?;
        let tcp = match outbound.config.proxy.as_ref().filter(|proxy| !proxy.is_bypassed(&origin.host, &addresses)) {
            None => first_to_connect(&addresses, TcpStream::connect).await.map_err(about("cannot connect"))?,
            Some(proxy) => {
                let proxies = resolve(&proxy.origin).await?;
                let through_proxy = async |target| {
                    let connecting = first_to_connect(&proxies, TcpStream::connect);
                    let mut tcp = connecting.await.map_err(about("cannot connect to the proxy"))?;
                    proxy.tunnel(&mut tcp, target).await.map(|()| tcp)
                };
                first_to_connect(&addresses, &through_proxy).await?
            }
        };
        tcp.set_nodelay(true)?;
        let sockets = outbound.open_sockets.clone();
        if !origin.tls {
            return Ok(Stream::new(Box::new(tcp), sockets));
        }
        let name = match origin.address() {
            Some(address) => ServerName::from(address),
            None => ServerName::try_from(origin.host.to_string()).map_err(io::Error::other)?,
        };
        let config = if self.verify_tls { &outbound.tls.verifying } else { &outbound.tls.trusting };
        let tls = TlsConnector::from(config.clone()).connect(name, tcp).await.map_err(about("TLS failed"))?;
        Ok(Stream::new(Box::new(tls), sockets))
    }

    async fn permitted_addresses(&self) -> io::Result<Vec<SocketAddr>> {
        if self.exempt {
            return resolve(&self.origin).await;
        }
        self.outbound.check(&self.origin).map_err(|refusal| io::Error::other(refusal.message))?;
        let mut addresses = resolve(&self.origin).await?;
        addresses.retain(|address| self.outbound.config.policy.allows(address.ip()));
        if addresses.is_empty() {
            // The address stays unsaid: an account must not learn what internal names stand for.
            return Err(io::Error::other(policy::refusal(&format!("the address of {}", self.origin.host))));
        }
        Ok(addresses)
    }
}

fn about(step: &str) -> impl Fn(io::Error) -> io::Error {
    move |error| {
        let text = error.to_string();
        let cause = text.split(" (os error").next().unwrap_or_default();
        let cause = if error.raw_os_error().is_some() { cause.to_lowercase() } else { cause.to_owned() };
        io::Error::other(format!("{step}: {cause}"))
    }
}

/// The two address families in turn, the resolver's first choice first.
async fn resolve(origin: &Origin) -> io::Result<Vec<SocketAddr>> {
    if let Some(address) = origin.address() {
        return Ok(vec![SocketAddr::new(address.to_canonical(), origin.port)]);
    }
    let name = origin.host.to_string();
    // RFC 6761 reserves these for loopback, and not every resolver knows.
    if name.trim_end_matches('.').rsplit('.').next() == Some("localhost") {
        return Ok(vec![([127, 0, 0, 1], origin.port).into(), (std::net::Ipv6Addr::LOCALHOST, origin.port).into()]);
    }
    let found = tokio::net::lookup_host((name.as_str(), origin.port)).await;
    let found: Vec<_> = found.map_err(about(&format!("cannot resolve {name}")))?.collect();
    let rank =
        |index: usize| found[..index].iter().filter(|earlier| earlier.is_ipv4() == found[index].is_ipv4()).count();
    let mut order: Vec<usize> = (0..found.len()).collect();
    order.sort_by_key(|&index| rank(index));
    Ok(order.into_iter().take(MOST_ADDRESSES).map(|index| found[index]).collect())
}

async fn first_to_connect<F: Future<Output = io::Result<TcpStream>>>(
    addresses: &[SocketAddr],
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<TcpStream> {
    let (mut untried, mut trying) = (addresses.iter(), FuturesUnordered::new());
    let mut first_error = None;
    loop {
        trying.extend(untried.next().map(|address| connect(*address)));
        tokio::select! {
            finished = trying.next() => match finished {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(error)) => first_error = first_error.or(Some(error)),
                None => return Err(first_error.unwrap_or_else(|| io::Error::other("the name has no address"))),
            },
            () = tokio::time::sleep(HEAD_START), if untried.len() > 0 => {}
        }
    }
}
