//! The operator's HTTP proxy.

use std::net::SocketAddr;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use url::Host;

use super::{Response, SendError, head::HeadReader, parse_network};
use crate::model::parse::server_url::{Origin, Protocol, ServerUrl, with_default_scheme};

const LOGIN_ADVICE: &str = "; the operator must give --proxy a user and password that it accepts";

#[derive(Clone)]
pub struct Proxy {
    pub origin: Origin,
    /// The proxy is given host names, and enforces an address policy itself.
    pub resolves: bool,
    pub(super) authorization: Option<String>,
    /// Domains (with their subdomains), addresses, CIDRs, or `*`.
    bypass: Vec<String>,
}

impl Proxy {
    pub fn new(url: &str, bypass: &[String], resolves: bool) -> Result<Self, String> {
        let url = ServerUrl::http(&with_default_scheme(url))?;
        if url.origin.tls {
            return Err("the proxy must be an http:// URL; HTTPS deliveries are tunnelled through it".into());
        }
        let normalize = |entry: &String| entry.trim().trim_start_matches("*.").trim_matches('.').to_ascii_lowercase();
        Ok(Self {
            origin: url.origin,
            resolves,
            authorization: url.basic.flatten().map(|basic| format!("Basic {basic}")),
            bypass: bypass.iter().map(normalize).collect(),
        })
    }

    /// `addresses` is empty for a name that was not looked up.
    pub(super) fn is_bypassed(&self, host: &Host, addresses: &[SocketAddr]) -> bool {
        let name = host.to_string();
        self.bypass.iter().any(|entry| match parse_network(entry) {
            Ok(network) => !addresses.is_empty() && addresses.iter().all(|address| network.contains(&address.ip())),
            Err(_) if entry == "*" => true,
            Err(_) => name
                .trim_end_matches('.')
                .strip_suffix(entry)
                .is_some_and(|rest| rest.is_empty() || rest.ends_with('.')),
        })
    }

    pub(super) async fn open_tunnel(
        &self,
        stream: &mut TcpStream,
        target: &str,
        protocol: Protocol,
    ) -> Result<(), SendError> {
        let login =
            self.authorization.as_ref().map(|login| format!("Proxy-Authorization: {login}\r\n")).unwrap_or_default();
        let request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{login}\r\n");
        let status = status_of(&request, stream).await;
        let status = status.ok_or_else(|| SendError::Blocked("the proxy gave no answer to CONNECT".into()))?;
        let advice = match status {
            200..300 => return Ok(()),
            407 => LOGIN_ADVICE,
            400..500 if protocol != Protocol::Http => {
                "; the operator must let it tunnel to the broker's port, or list the broker in --no-proxy"
            }
            400..500 if !self.resolves => {
                "; if it allows by name, or tunnels to TLS ports only, the operator can pass --proxy-resolves"
            }
            _ => "",
        };
        Err(SendError::Blocked(format!("the proxy answered {status} to CONNECT{advice}")))
    }

    /// Recognises an error that comes from the proxy rather than from the receiver. The proxy's page is dropped, since
    /// it may show internal addresses and the proxy's password.
    pub(super) fn check_own_error(&self, response: Response) -> Result<Response, SendError> {
        let squid_error = response.header("x-squid-error").and_then(|error| error.split(' ').next());
        let detail = match (response.status, squid_error) {
            (407, _) => LOGIN_ADVICE.to_owned(),
            (403 | 500.., Some(code)) => format!(" ({code})"),
            // The proxy refuses only this request, as a receiver might.
            (400.., Some(code)) => return Ok(Response { body: format!("the proxy says {code}").into(), ..response }),
            _ => return Ok(response),
        };
        Err(SendError::NoAnswer(format!("the proxy answered {}{detail}", response.status)))
    }
}

/// Reads byte by byte, because a NATS server's greeting follows the head at once.
async fn status_of(request: &str, stream: &mut TcpStream) -> Option<u16> {
    stream.write_all(request.as_bytes()).await.ok()?;
    let mut head = HeadReader::default();
    while head.status().is_none() {
        head.feed(&[stream.read_u8().await.ok()?]).ok()?;
    }
    head.status()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bypasses_domains_and_networks() {
        let proxy = Proxy::new("proxy.test:3128", &[".Corp.test".into(), " 10.0.0.0/8".into()], false).unwrap();
        let bypassed =
            |name, address: &str| proxy.is_bypassed(&Host::parse(name).unwrap(), &[address.parse().unwrap()]);
        assert!(bypassed("corp.test", "192.0.2.1:80") && bypassed("a.corp.test", "192.0.2.1:80"));
        assert!(bypassed("other.test", "10.0.0.1:80") && !bypassed("notcorp.test", "192.0.2.1:80"));
        assert!(!proxy.is_bypassed(&Host::parse("unresolved.test").unwrap(), &[]));
    }
}
