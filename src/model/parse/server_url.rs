//! The URL of a server that hooklog connects to.

use std::net::IpAddr;

use base64::{Engine, engine::general_purpose::STANDARD};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::{Host, Url};

pub use crate::model::hook::kind::Protocol;
use crate::model::hook::secret::MASK;

/// Characters that cannot appear in a request line. Everything else is sent as it was registered.
const UNSENDABLE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
const ESCAPING_ADVICE: &str = "in a password, write `/`, `?` and `#` as %2F, %3F and %23";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub protocol: Protocol,
    pub tls: bool,
    pub host: Host,
    pub port: u16,
}

impl Origin {
    pub fn address(&self) -> Option<IpAddr> {
        match self.host {
            Host::Domain(_) => None,
            Host::Ipv4(address) => Some(address.into()),
            Host::Ipv6(address) => Some(address.into()),
        }
    }

    pub fn url(&self) -> String {
        format!("{}://{}/", self.protocol.scheme(self.tls), self.authority())
    }

    /// The value of the `Host` header.
    pub fn authority(&self) -> String {
        let default_port = self.protocol.default_port(self.tls);
        if self.port == default_port { self.host.to_string() } else { format!("{}:{}", self.host, self.port) }
    }
}

#[derive(Clone)]
pub struct ServerUrl {
    /// As registered, without user and password.
    pub shown: String,
    pub origin: Origin,
    /// Path and query.
    pub target: String,
    /// `user:password`: in Base64 for HTTP, and as it was written for a broker. It is `Some(None)` for a bare `@`, which
    /// removes the credentials.
    pub basic: Option<Option<String>>,
}

impl ServerUrl {
    pub fn http(text: &str) -> Result<Self, String> {
        Self::parse(text, Protocol::Http)
    }

    /// Parses a URL whose protocol was checked when it was stored.
    pub fn stored(text: &str) -> Result<Self, String> {
        Self::parse(text, Protocol::of_url(text).map_or(Protocol::Http, |(protocol, _)| protocol))
    }

    /// A message never repeats the URL, which may hold a password.
    pub fn parse(text: &str, protocol: Protocol) -> Result<Self, String> {
        let text = text.trim();
        if text.len() > 4096 || text.contains(char::is_control) {
            return Err("a URL is at most 4096 bytes long and holds no line break or control character".into());
        }
        let Some((_, tls)) = Protocol::of_url(text).filter(|(found, _)| *found == protocol) else {
            return Err(format!(
                "the URL must start with {}:// or {}://",
                protocol.scheme(true),
                protocol.scheme(false)
            ));
        };
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        // The url crate would normalise the path, so it is given only the authority.
        let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (userinfo, host) = authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host));
        if authority.contains('\\') {
            return Err("the URL has a backslash before its path; use `/`".into());
        }
        if protocol != Protocol::Http && tail.contains('@') {
            return Err(format!("the URL has an `@` after its host; {ESCAPING_ADVICE}"));
        }
        // The url crate recognises addresses only under a scheme that it knows, and then drops that scheme's default port.
        let parse = |scheme| {
            Url::parse(&format!("{scheme}://{host}"))
                .map_err(|error| format!("not a valid URL: {error}; {ESCAPING_ADVICE}"))
        };
        let url = parse("http")?;
        let port = url.port().or(parse("https")?.port()).unwrap_or(protocol.default_port(tls));
        if port == 0 {
            return Err("the URL's port cannot be 0".into());
        }
        let origin = Origin { protocol, tls, host: url.host().ok_or("the URL has no host")?.to_owned(), port };
        let path = tail.split('#').next().unwrap_or_default();
        let slash = if path.starts_with('/') { "" } else { "/" };
        Ok(Self {
            shown: format!("{scheme}://{host}{tail}"),
            origin,
            target: format!("{slash}{}", utf8_percent_encode(path, UNSENDABLE)),
            basic: userinfo.map(|userinfo| match protocol {
                Protocol::Http => basic_credentials(userinfo),
                _ => (!userinfo.is_empty()).then(|| userinfo.to_owned()),
            }),
        })
    }

    /// The URL with `/***` in place of its path and query.
    pub fn masked(&self) -> String {
        let (scheme, rest) = self.shown.split_once("://").unwrap_or_default();
        format!("{scheme}://{}/{MASK}", rest.split(['/', '?', '#']).next().unwrap_or_default())
    }
}

/// Percent-encodes an id or a name for use as a path segment or a query value.
pub fn segment(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'_').remove(b'-');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// Adds a scheme to a URL that was typed without one, such as `localhost:3000`.
pub fn with_default_scheme(text: &str) -> String {
    if text.contains("://") { text.to_owned() } else { format!("http://{}", text.trim()) }
}

fn basic_credentials(userinfo: &str) -> Option<String> {
    let colon = if userinfo.contains(':') { "" } else { ":" };
    let pair: Vec<u8> = percent_decode_str(userinfo).chain(colon.bytes()).collect();
    (pair != b":").then(|| STANDARD.encode(pair))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_are_normalised_and_paths_are_not() {
        for (text, authority, target) in [
            (" http://my_app:8080/\n", "my_app:8080", "/"),
            ("http://receiver", "receiver", "/"),
            ("HTTPS://Bücher.test:443?q", "xn--bcher-kva.test", "/?q"),
            ("http://example.test:443/", "example.test:443", "/"),
            ("https://[2001:DB8::1]:8443/h#part", "[2001:db8::1]:8443", "/h"),
            ("http://0x7f.1/", "127.0.0.1", "/"),
            ("http://h/a/../b//%2e?x='1'&y={%7e}", "h", "/a/../b//%2e?x='1'&y={%7e}"),
            ("http://h/é b", "h", "/%C3%A9%20b"),
        ] {
            let destination = ServerUrl::http(text).unwrap();
            assert_eq!((destination.origin.authority().as_str(), destination.target.as_str()), (authority, target));
        }
    }

    #[test]
    fn a_password_becomes_basic_authentication_and_is_not_shown() {
        let destination = ServerUrl::http("http://u:p%40ss@host/h").unwrap();
        assert_eq!(destination.basic, Some(Some(STANDARD.encode("u:p@ss"))));
        assert_eq!(destination.shown, "http://host/h");
    }

    #[test]
    fn a_refusal_does_not_repeat_the_url() {
        for text in
            ["ftp://u:hunter2@h/", "u:hunter2@h", "http://u:hunter2/x@h/", "http://", "http://h/a\r\nhunter2: 1"]
        {
            let message = ServerUrl::http(text).err().unwrap();
            assert!(!message.contains("hunter2"), "{message}");
        }
    }
}
