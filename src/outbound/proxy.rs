//! Tunnelling through an HTTP proxy.

use std::{io, net::SocketAddr};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use url::Host;

use super::parse_network;
use crate::model::destination::{Destination, Origin};

#[derive(Clone)]
pub struct Proxy {
    pub origin: Origin,
    basic: Option<String>,
    /// Domains with all under them, addresses, CIDRs, or `*`.
    bypass: Vec<String>,
}

impl Proxy {
    pub fn new(url: &str, bypass: &[String]) -> Result<Self, String> {
        let url = Destination::parse(&if url.contains("://") { url.to_owned() } else { format!("http://{url}") })?;
        if url.origin.tls {
            return Err("the proxy must be an http:// URL; HTTPS deliveries are tunnelled through it".into());
        }
        let tidy = |entry: &String| entry.trim().trim_start_matches("*.").trim_matches('.').to_ascii_lowercase();
        Ok(Self { origin: url.origin, basic: url.basic.flatten(), bypass: bypass.iter().map(tidy).collect() })
    }

    pub fn is_bypassed(&self, host: &Host, addresses: &[SocketAddr]) -> bool {
        let name = host.to_string();
        self.bypass.iter().any(|entry| match parse_network(entry) {
            Ok(network) => addresses.iter().all(|address| network.contains(&address.ip())),
            Err(_) if entry == "*" => true,
            Err(_) => name
                .trim_end_matches('.')
                .strip_suffix(entry)
                .is_some_and(|rest| rest.is_empty() || rest.ends_with('.')),
        })
    }

    /// The proxy is given the address that was checked, so a second lookup cannot lead it elsewhere.
    pub async fn tunnel(&self, stream: &mut TcpStream, target: SocketAddr) -> io::Result<()> {
        let login =
            self.basic.as_ref().map(|basic| format!("Proxy-Authorization: Basic {basic}\r\n")).unwrap_or_default();
        stream.write_all(format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{login}\r\n").as_bytes()).await?;
        let mut head = Vec::with_capacity(512);
        while head.len() < 16_384 && stream.read_buf(&mut head).await? > 0 {
            let mut headers = [httparse::EMPTY_HEADER; 64];
            let mut response = httparse::Response::new(&mut headers);
            match (response.parse(&head).map_err(io::Error::other)?, response.code) {
                (httparse::Status::Complete(_), Some(200..300)) => return Ok(()),
                (httparse::Status::Complete(_), Some(code)) => {
                    return Err(io::Error::other(format!("the proxy answered {code} to CONNECT")));
                }
                _ => {}
            }
        }
        Err(io::Error::other("the proxy gave no answer to CONNECT"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bypasses_domains_and_networks() {
        let proxy = Proxy::new("proxy.test:3128", &[".Corp.test".into(), " 10.0.0.0/8".into()]).unwrap();
        let bypassed =
            |name, address: &str| proxy.is_bypassed(&Host::parse(name).unwrap(), &[address.parse().unwrap()]);
        assert!(bypassed("corp.test", "192.0.2.1:80") && bypassed("a.corp.test", "192.0.2.1:80"));
        assert!(bypassed("other.test", "10.0.0.1:80") && !bypassed("notcorp.test", "192.0.2.1:80"));
    }
}
