//! Requests to one origin through awc, which pools, frames and times them.

use std::{convert::Infallible, io, rc::Rc, time::Duration};

use actix_tls::connect::{ConnectError as DialError, ConnectInfo, Connection};
use actix_web::{body::SizedStream, error::ParseError};
use awc::{
    ClientRequest, SendClientRequest,
    error::{ConnectError, SendRequestError},
    http::{Method, Uri, header},
};
use bytes::Bytes;
use tokio::time::Instant;

use super::{
    Response, Route,
    error::SendError,
    stream::{ClosedSilently, PROGRESS, Progress},
    tls_errors::{self, RENEGOTIATION},
};

/// More than any caller has requests in flight, so none waits in awc's queue.
const MAX_CONNECTIONS: usize = 4096;
/// awc copies what it is given, so it gets a large body in slices of this size.
const BODY_SLICE_BYTES: usize = 16 << 10;

pub struct Request<'a> {
    pub method: Method,
    /// From `Client::uri`.
    pub uri: &'a Uri,
    pub headers: &'a [(&'a str, &'a str)],
    /// Writes `Content-Type` rather than `content-type`, for receivers that wrongly care.
    pub title_case: bool,
    pub body: Bytes,
    /// From the name lookup to the last byte of the answer.
    pub timeout: Duration,
    /// Reading the answer stops here.
    pub body_limit: usize,
}

/// A client shares no connection with other clients, and closes its own when dropped. It needs a `LocalSet`.
pub struct Client {
    route: Rc<Route>,
    host: String,
    awc: awc::Client,
}

impl Client {
    pub fn new(route: Route) -> Self {
        let route = Rc::new(route);
        Self { host: route.origin.authority(), awc: awc_client(route.clone()), route }
    }

    /// Checks a path and query. The host is a placeholder, since the route decides where the bytes go.
    pub fn uri(target: &str) -> Result<Uri, String> {
        format!("http://origin{target}").parse().map_err(|error| format!("the path cannot be sent: {error}"))
    }

    pub async fn send(&self, request: &Request<'_>) -> Result<Response, SendError> {
        let response = PROGRESS.scope(Progress::default(), self.exchange(request)).await?;
        match self.route.forwarding_proxy() {
            Some(proxy) => proxy.check_own_error(response),
            None => Ok(response),
        }
    }

    async fn exchange(&self, request: &Request<'_>) -> Result<Response, SendError> {
        let deadline = Instant::now() + request.timeout;
        let time_left = || deadline.saturating_duration_since(Instant::now());
        let mut sent = self.start(&self.awc, request, time_left()).await;
        // The receiver closed an idle connection just as it was reused. A new client is sure to open a new one.
        if sent.as_ref().is_err_and(|error| matches!(cause_of(error), Some(ClosedSilently { on_reuse: true }))) {
            sent = self.start(&awc_client(self.route.clone()), request, time_left()).await;
        }
        let progress = PROGRESS.with(Progress::clone);
        match (sent, progress.status.get()) {
            (Ok(response), _) => Ok(Response::read(response.timeout(time_left()), request.body_limit).await),
            // The receiver answered early with a success, and then did not read the rest of the body in time.
            (Err(_), Some(status)) => Ok(Response { status, ..Response::default() }),
            (Err(_), None) if progress.refused_renegotiation.get() => Err(SendError::NoAnswer(RENEGOTIATION.into())),
            (Err(error), None) => Err(describe(&error, request.timeout)),
        }
    }

    fn start(&self, awc: &awc::Client, request: &Request<'_>, timeout: Duration) -> SendClientRequest {
        let mut head = awc.request(request.method.clone(), request.uri.clone()).no_decompress().timeout(timeout);
        head = self.with_headers(head, request.headers);
        if request.title_case {
            head = head.camel_case();
        }
        if self.route.outbound.is_crowded() {
            head = head.force_close();
        }
        if request.method == Method::GET {
            return head.send_body(actix_web::body::None::new());
        }
        let body = request.body.clone();
        let length = request.body.len();
        let slice_at = move |start| Ok::<_, Infallible>(body.slice(start..length.min(start + BODY_SLICE_BYTES)));
        let slices = futures_util::stream::iter((0..length).step_by(BODY_SLICE_BYTES).map(slice_at));
        head.send_body(SizedStream::new(length as u64, slices))
    }

    fn with_headers(&self, head: ClientRequest, headers: &[(&str, &str)]) -> ClientRequest {
        let mut head = headers.iter().fold(head, |head, header| head.append_header(*header));
        if let Some(proxy) = self.route.forwarding_proxy() {
            // The operator's proxy would read this header, and an account may not send it credentials.
            head.headers_mut().remove(header::PROXY_AUTHORIZATION);
            if let Some(login) = proxy.authorization.as_deref() {
                head = head.insert_header((header::PROXY_AUTHORIZATION, login));
            }
        }
        // Some firewalls block requests without `Accept` as robots.
        head.insert_header_if_none((header::ACCEPT, "*/*")).insert_header((header::HOST, self.host.as_str()))
    }

    /// The credentials for the operator's proxy. They must be masked in answers, so that no account can read them.
    pub fn proxy_authorization(&self) -> Option<&str> {
        self.route.forwarding_proxy()?.authorization.as_deref()
    }
}

/// awc replaces a connection that was idle for 15 s or is 75 s old, so a name that has moved is followed.
fn awc_client(route: Rc<Route>) -> awc::Client {
    let dialer = actix_service::fn_service(move |info: ConnectInfo<Uri>| {
        let route = route.clone();
        async move {
            let stream = Box::pin(route.dial()).await.map_err(|error| DialError::Io(io::Error::other(error)))?;
            Ok(Connection::new(info.request().clone(), stream))
        }
    });
    // Connecting has no limit of its own, since it counts towards the request's timeout.
    let connector = awc::Connector::new().connector(dialer).timeout(Duration::MAX).limit(MAX_CONNECTIONS);
    awc::Client::builder().connector(connector).disable_redirects().no_default_headers().finish()
}

fn io_error(error: &SendRequestError) -> Option<&io::Error> {
    match error {
        SendRequestError::Connect(ConnectError::Io(error))
        | SendRequestError::Send(error)
        | SendRequestError::Response(ParseError::Io(error)) => Some(error),
        _ => None,
    }
}

/// An error of the dialer or the stream, which awc has passed on.
fn cause_of<T: std::error::Error + 'static>(error: &SendRequestError) -> Option<&T> {
    io_error(error)?.get_ref()?.downcast_ref()
}

fn describe(error: &SendRequestError, timeout: Duration) -> SendError {
    SendError::NoAnswer(match (error, io_error(error)) {
        _ if let Some(own) = cause_of::<SendError>(error) => return own.clone(),
        (SendRequestError::Timeout, _) => format!("timed out: no answer within {} s", timeout.as_secs_f64()),
        (SendRequestError::Http(error), _) => return SendError::Blocked(format!("a header cannot be sent: {error}")),
        (_, Some(error)) if error.kind() == io::ErrorKind::InvalidData => tls_errors::explain(error),
        (_, Some(error)) => error.to_string(),
        (_, None) => error.to_string(),
    })
}
