//! One request and its answer, under one deadline.

use std::{
    io,
    rc::Rc,
    time::{Duration, SystemTime},
};

use actix_tls::connect::{ConnectError as DialError, ConnectInfo, Connection};
use actix_web::error::ParseError;
use awc::{
    error::{ConnectError, SendRequestError},
    http::{
        Method, Uri,
        header::{HOST, HeaderMap, HeaderValue, RETRY_AFTER},
    },
};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

use super::{Route, stream::ClosedOnReuse};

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

pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// False if the limit, the deadline or a fault cut the body short.
    pub complete: bool,
}

impl Response {
    /// Seconds or a date; nonsense and the past are ignored.
    pub fn retry_after(&self) -> Option<Duration> {
        let text = self.headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
        match text.parse::<f64>() {
            Ok(seconds) => (seconds >= 0.0).then(|| Duration::from_secs_f64(seconds.min(1e9))),
            Err(_) => httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok(),
        }
    }
}

/// The connections to one origin. Dropping it closes them, which awc would never do for an idle host.
pub struct Client {
    route: Rc<Route>,
    host: HeaderValue,
    pooled: awc::Client,
}

impl Client {
    pub fn new(route: Route) -> Result<Self, String> {
        let host = route.origin.authority().parse().map_err(|_| "the host cannot stand in a header")?;
        let route = Rc::new(route);
        Ok(Self { pooled: awc_client(&route), route, host })
    }

    /// awc sees plain HTTP to a placeholder; the route decides where the bytes go, and wraps them in TLS.
    pub fn uri(target: &str) -> Result<Uri, String> {
        format!("http://origin{target}").parse().map_err(|error| format!("the path cannot be sent: {error}"))
    }

    /// An error says, in plain words, why there was no answer.
    pub async fn send(&self, request: &Request<'_>) -> Result<Response, String> {
        let deadline = Instant::now() + request.timeout;
        let head = async {
            match self.start(&self.pooled, request).await {
                Err(error) if was_closed_on_reuse(&error) => {
                    Box::pin(self.start(&awc_client(&self.route), request)).await
                }
                result => result,
            }
        };
        let Ok(head) = timeout_at(deadline, head).await else {
            return Err(format!("timed out: no answer within {} s", request.timeout.as_secs_f64()));
        };
        let mut answer = head.map_err(|error| describe(&error))?;

        let mut body = Vec::new();
        let read_all = async {
            while let Some(chunk) = answer.next().await {
                let chunk = chunk.ok()?;
                let room = request.body_limit - body.len();
                body.extend_from_slice(&chunk[..chunk.len().min(room)]);
                (chunk.len() <= room).then_some(())?;
            }
            Some(())
        };
        let complete = matches!(timeout_at(deadline, read_all).await, Ok(Some(())));
        Ok(Response { status: answer.status().as_u16(), headers: answer.headers().clone(), body, complete })
    }

    fn start(&self, client: &awc::Client, request: &Request<'_>) -> awc::SendClientRequest {
        let mut builder = client.request(request.method.clone(), request.uri.clone()).no_decompress();
        builder.headers_mut().reserve(request.headers.len() + 1);
        builder.headers_mut().insert(HOST, self.host.clone());
        builder = request.headers.iter().fold(builder, |builder, header| builder.insert_header(*header));
        if request.title_case {
            builder = builder.camel_case();
        }
        if self.route.outbound.is_crowded() {
            builder = builder.force_close();
        }
        if request.method == Method::GET { builder.send() } else { builder.send_body(request.body.clone()) }
    }
}

fn awc_client(route: &Rc<Route>) -> awc::Client {
    let route = route.clone();
    let dial = actix_service::fn_service(move |info: ConnectInfo<Uri>| {
        let route = route.clone();
        async move { Ok(Connection::new(info.request().clone(), route.dial().await.map_err(DialError::Io)?)) }
    });
    let connector = awc::Connector::new().connector(dial).limit(0).timeout(Duration::from_secs(3600));
    awc::Client::builder().connector(connector).disable_redirects().disable_timeout().no_default_headers().finish()
}

fn io_error(error: &SendRequestError) -> Option<&io::Error> {
    match error {
        SendRequestError::Connect(ConnectError::Io(error))
        | SendRequestError::Send(error)
        | SendRequestError::Response(ParseError::Io(error)) => Some(error),
        _ => None,
    }
}

fn was_closed_on_reuse(error: &SendRequestError) -> bool {
    io_error(error).and_then(io::Error::get_ref).is_some_and(|cause| cause.is::<ClosedOnReuse>())
}

fn describe(error: &SendRequestError) -> String {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    const CLOSED: &str = "the receiver closed the connection without an answer";
    match (error, io_error(error)) {
        (SendRequestError::Connect(ConnectError::Disconnected), _) => CLOSED.into(),
        (_, Some(error)) if matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe) => CLOSED.into(),
        (_, Some(error)) => error.to_string(),
        (SendRequestError::Response(error), _) => format!("the answer is not valid HTTP/1: {error}"),
        (other, _) => other.to_string(),
    }
}
