//! Fetching from one log at its pace, bounded in size and time.

use std::{
    cell::RefCell,
    io::Read,
    sync::Arc,
    time::{Duration, Instant},
};

use actix_web::http::Method;
use bytes::Bytes;
use flate2::read::MultiGzDecoder;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::Mutex;

use super::{
    Config, Source,
    error::{FetchError, FetchErrorKind},
    pace::FetchPace,
    ranges::MAX_BYTES,
};
use crate::{
    clock::now,
    model::hook::profile::USER_AGENT,
    outbound::{Client, Outbound, Request, Route},
};

/// The limit for every answer except entries.
const MAX_OTHER_BYTES: usize = 256 << 10;
/// Marks the path of a partial tile. The full tile may have replaced it, so a 404 is not a failure.
pub const PARTIAL_TILE: &str = ".p/";
const ATTEMPTS_WHEN_REFUSED: u32 = 10;
/// A request that fails after this long was probably too much for the log.
const SLOW_FAILURE: Duration = Duration::from_secs(5);

pub struct Fetcher {
    client: Client,
    prefix: String,
    user_agent: String,
    authorization: Option<String>,
    pub pace: RefCell<FetchPace>,
    /// Makes requests start in order.
    queue: Mutex<()>,
    errors: Counter,
}

/// A request's outcome, and what can be learned from it.
pub struct Fetched<T> {
    pub result: Result<T, FetchError>,
    pub wire_bytes: usize,
    pub started: Instant,
    pub took: Duration,
}

impl Fetcher {
    pub fn new(source: &Source, config: &Config, outbound: Arc<Outbound>, errors: Counter) -> Self {
        let destination = source.destination.clone();
        Self {
            client: Client::new(Route::of_operator(outbound, destination.origin)),
            prefix: destination.target.trim_end_matches('/').to_owned(),
            user_agent: config
                .contact
                .as_ref()
                .map_or(USER_AGENT.into(), |contact| format!("{USER_AGENT} (+{contact})")),
            authorization: destination.basic.flatten().map(|basic| format!("Basic {basic}")),
            pace: FetchPace::new(config.poll, Instant::now()).into(),
            queue: Mutex::new(()),
            errors,
        }
    }

    /// Fetches a small resource that everything else waits for.
    pub async fn get<T>(&self, path: &str, read: impl Fn(Vec<u8>) -> Result<T, FetchError>) -> Result<T, FetchError> {
        let is_brief_refusal = |error: &FetchError| error.asks_to_slow_down() && error.retry_after < Some(SLOW_FAILURE);
        let fetch = async || self.try_once(path, MAX_OTHER_BYTES, &read).await.result;
        self.retrying(ATTEMPTS_WHEN_REFUSED, is_brief_refusal, fetch).await
    }

    /// Counts the errors that are retried. The caller counts the last one.
    pub async fn retrying<T>(
        &self,
        attempts: u32,
        may_pass: impl Fn(&FetchError) -> bool,
        work: impl AsyncFn() -> Result<T, FetchError>,
    ) -> Result<T, FetchError> {
        for _ in 1..attempts {
            match work().await {
                Err(error) if may_pass(&error) => self.errors.inc(),
                result => return result,
            };
        }
        work().await
    }

    /// An answer that `read` refuses counts as a failure.
    pub async fn try_once<T>(
        &self,
        path: &str,
        limit: usize,
        read: impl Fn(Vec<u8>) -> Result<T, FetchError>,
    ) -> Fetched<T> {
        let started = self.turn().await;
        let timeout = self.pace.borrow().timeout();
        let body = self.send(path, limit, timeout).await;
        let ended = Instant::now();
        let wire_bytes = body.as_ref().map_or(0, Vec::len);
        let mut result = body
            .and_then(|body| decompressed(body, if limit > MAX_OTHER_BYTES { MAX_BYTES } else { limit }))
            .and_then(read);
        let mut pace = self.pace.borrow_mut();
        match &mut result {
            Ok(_) => pace.answered(started, ended),
            Err(error) => {
                error.message = format!("{path}: {}", error.message);
                pace.hold(error.retry_after.unwrap_or_default(), ended);
                if error.asks_to_slow_down() {
                    pace.refused(started, ended);
                } else if !(error.is_missing() && path.contains(PARTIAL_TILE)) {
                    pace.failed(started, ended);
                    if ended - started >= SLOW_FAILURE && error.kind != FetchErrorKind::TooLarge {
                        error.kind = FetchErrorKind::TooSlow;
                    }
                }
            }
        }
        Fetched { result, wire_bytes, started, took: ended - started }
    }

    /// Fetches an optional resource. A failure does not delay other requests.
    pub async fn try_optional(&self, path: &str, timeout: Duration) -> Result<Vec<u8>, FetchError> {
        let started = self.turn().await;
        self.send(path, MAX_OTHER_BYTES, timeout)
            .await
            .and_then(|body| decompressed(body, MAX_OTHER_BYTES))
            .inspect_err(|error| {
                self.errors.inc();
                if error.kind == FetchErrorKind::LogStatus(429) {
                    self.pace.borrow_mut().refused(started, Instant::now());
                }
            })
    }

    async fn turn(&self) -> Instant {
        let _first_in_line = self.queue.lock().await;
        loop {
            let now = Instant::now();
            let due = self.pace.borrow().next_start();
            if due <= now {
                self.pace.borrow_mut().started(now);
                return now;
            }
            tokio::time::sleep_until(due.into()).await;
        }
    }

    async fn send(&self, path: &str, limit: usize, timeout: Duration) -> Result<Vec<u8>, FetchError> {
        let mut headers = vec![("User-Agent", self.user_agent.as_str()), ("Accept-Encoding", "gzip, identity")];
        headers.extend(self.authorization.as_deref().map(|value| ("Authorization", value)));
        let request = Request {
            method: Method::GET,
            uri: &Client::uri(&format!("{}/{path}", self.prefix))?,
            headers: &headers,
            title_case: false,
            body: Bytes::new(),
            timeout,
            body_limit: limit,
        };
        let response = self.client.send(&request).await.map_err(|error| error.to_string())?;
        match response.status {
            200 if response.complete => Ok(response.body),
            200 if response.body.len() == limit => Err(too_large(limit)),
            200 => Err("the answer was cut short".into()),
            status => Err(FetchError {
                retry_after: response.retry_after(now()),
                ..FetchError::new(FetchErrorKind::LogStatus(status), format!("HTTP {status}"))
            }),
        }
    }
}

fn too_large(limit: usize) -> FetchError {
    FetchError::new(FetchErrorKind::TooLarge, format!("the answer is over {limit} bytes"))
}

/// Object stores do not always declare gzip. A tile of hashes may start like gzip by chance, but then fails to
/// decompress.
fn decompressed(body: Vec<u8>, limit: usize) -> Result<Vec<u8>, FetchError> {
    let mut decompressed = Vec::new();
    let is_packed = body.starts_with(&[0x1f, 0x8b, 8])
        && MultiGzDecoder::new(&body[..]).take(limit as u64 + 1).read_to_end(&mut decompressed).is_ok();
    if decompressed.len() > limit { Err(too_large(limit)) } else { Ok(if is_packed { decompressed } else { body }) }
}
