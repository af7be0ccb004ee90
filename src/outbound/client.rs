//! The connections to one origin, and one request on them under one deadline.

use std::{cell::RefCell, io, time::Duration};

use actix_web::http::{Method, Uri};
use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use super::{
    Response, Route,
    connection::{Connection, Fault},
    tls_errors,
};
use crate::clock;

/// Below the usual server's own limit, so that a connection seldom closes as it is reused.
const LONGEST_IDLE: Duration = Duration::from_secs(15);
/// A busy connection is replaced too, so that a name which has moved is followed.
const LONGEST_LIFE: Duration = Duration::from_secs(75);

pub struct Request<'a> {
    pub method: Method,
    /// From `Client::uri`.
    pub uri: &'a Uri,
    pub headers: &'a [(&'a str, &'a str)],
    /// Writes `Content-Type` rather than `content-type`, for receivers that wrongly care.
    pub title_case: bool,
    pub body: Bytes,
    pub timeout: Duration,
    /// Reading the answer stops here.
    pub body_limit: usize,
}

/// Why there was no answer, in plain words.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// Nobody took the connection, so nothing was sent. A server that is restarting does this.
    #[error("{0}")]
    NoConnection(String),
    /// The address policy, a proxy or TLS stood in the way, and nothing was sent.
    #[error("{0}")]
    Blocked(String),
    /// The request may have arrived all the same.
    #[error("{0}")]
    NoAnswer(String),
}

/// Dropping it closes its connections.
pub struct Client {
    route: Route,
    host: String,
    /// With the time of their last use, the latest at the end.
    idle: RefCell<Vec<(Connection, Instant)>>,
}

impl Client {
    pub fn new(route: Route) -> Self {
        Self { host: route.origin.authority(), route, idle: RefCell::default() }
    }

    /// Checks that a path and query can stand in a request line.
    pub fn uri(target: &str) -> Result<Uri, String> {
        format!("http://origin{target}").parse().map_err(|error| format!("the path cannot be sent: {error}"))
    }

    pub async fn send(&self, request: &Request<'_>) -> Result<Response, SendError> {
        let deadline = Instant::now() + request.timeout;
        if let Some(connection) = self.take_idle() {
            match self.exchange(connection, request, deadline).await {
                // The receiver closed it just as the request went out, which is no failure of the receiver.
                Err(Fault::ClosedSilently) => {}
                result => return self.conclude(result, request),
            }
        }
        let dialled = timeout_at(deadline, Box::pin(self.route.dial())).await;
        let connection = dialled.map_err(|_| timed_out(request))??;
        let result = self.exchange(connection, request, deadline).await;
        self.conclude(result, request)
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.borrow_mut();
        let outdated = idle.iter().take_while(|(_, used_at)| used_at.elapsed() > LONGEST_IDLE).count();
        idle.drain(..outdated);
        while let Some((mut connection, _)) = idle.pop() {
            if connection.age() < LONGEST_LIFE && connection.is_quiet() {
                return Some(connection);
            }
        }
        None
    }

    async fn exchange(
        &self,
        mut connection: Connection,
        request: &Request<'_>,
        deadline: Instant,
    ) -> Result<Response, Fault> {
        let may_keep = !self.route.outbound.is_crowded();
        let head = self.head(request, may_keep);
        let response = connection.exchange(&head, &request.body, request.body_limit, deadline).await?;
        if may_keep && connection.is_reusable() {
            self.idle.borrow_mut().push((connection, Instant::now()));
        }
        Ok(response)
    }

    /// `Host` comes first and `Accept` is there, because firewalls take a request without them for a robot's.
    fn head(&self, request: &Request<'_>, keep_alive: bool) -> Vec<u8> {
        let proxy = self.route.forwarding_proxy();
        let (scheme, authority) = if proxy.is_some() { ("http://", self.host.as_str()) } else { ("", "") };
        let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
        let mut head = Vec::with_capacity(1024);
        for part in [request.method.as_str(), " ", scheme, authority, target, " HTTP/1.1\r\n"] {
            head.extend_from_slice(part.as_bytes());
        }

        let mut add = |name: &str, value: &str| write_header(&mut head, name, value, request.title_case);
        let lacks = |name| !request.headers.iter().any(|(given, _)| given.eq_ignore_ascii_case(name));
        add("Host", &self.host);
        if lacks("Accept") {
            add("Accept", "*/*");
        }
        if lacks("Date") {
            add("Date", &httpdate::fmt_http_date(clock::wall().date_time().into()));
        }
        for (name, value) in request.headers {
            // On this hop the header would speak to the operator's proxy, which is not the account's to do.
            if proxy.is_none() || !name.eq_ignore_ascii_case("Proxy-Authorization") {
                add(name, value);
            }
        }
        if let Some(login) = proxy.and_then(|proxy| proxy.authorization()) {
            add("Proxy-Authorization", login);
        }
        if request.method != Method::GET {
            add("Content-Length", itoa::Buffer::new().format(request.body.len()));
        }
        if !keep_alive {
            add("Connection", "close");
        }
        head.extend_from_slice(b"\r\n");
        head
    }

    fn conclude(&self, result: Result<Response, Fault>, request: &Request<'_>) -> Result<Response, SendError> {
        let response = result.map_err(|fault| describe(fault, request))?;
        match self.route.forwarding_proxy() {
            Some(proxy) => proxy.vet(response),
            None => Ok(response),
        }
    }

    /// What the requests carry for the operator's proxy, which no account may read back from an answer.
    pub fn proxy_authorization(&self) -> Option<&str> {
        self.route.forwarding_proxy()?.authorization()
    }
}

fn write_header(head: &mut Vec<u8>, name: &str, value: &str, title_case: bool) {
    let mut starts_word = true;
    for byte in name.bytes() {
        head.push(if title_case && starts_word { byte.to_ascii_uppercase() } else { byte.to_ascii_lowercase() });
        starts_word = byte == b'-';
    }
    head.extend_from_slice(b": ");
    // Callers check their values; should one slip through, it still cannot start another header.
    head.extend(value.bytes().map(|byte| if matches!(byte, b'\r' | b'\n' | 0) { b' ' } else { byte }));
    head.extend_from_slice(b"\r\n");
}

fn timed_out(request: &Request<'_>) -> SendError {
    SendError::NoAnswer(format!("timed out: no answer within {} s", request.timeout.as_secs_f64()))
}

fn describe(fault: Fault, request: &Request<'_>) -> SendError {
    SendError::NoAnswer(match fault {
        Fault::TimedOut => return timed_out(request),
        Fault::ClosedSilently => "the receiver closed the connection without an answer".into(),
        Fault::Io(error) if error.kind() == io::ErrorKind::InvalidData => tls_errors::explain(&error),
        Fault::Io(error) => error.to_string(),
        Fault::Invalid(reason) => format!("the answer is not valid HTTP/1: {reason}"),
    })
}
