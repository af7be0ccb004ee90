//! Sends one hook's requests, and reads what came of them.

use std::{sync::Arc, time::Duration};

use awc::http::{Method, Uri, header::LOCATION};

use crate::{
    model::{
        delivery::Attempt,
        destination::Destination,
        error::{Error, Result},
        hook::Settings,
        ids::PublicId,
        profile::Profile,
        retry::Failure,
        secret::{Credentials, MASK},
        time::Timestamp,
    },
    outbound::{Client, Outbound, Request, Response, Route},
    wire::{Message, Sending, Writer},
};

const KEPT_BODY_BYTES: usize = 4096;
/// Shorter values would be masked all over an ordinary answer.
const SHORTEST_SECRET: usize = 4;

pub struct Sender {
    pub writer: Writer,
    client: Client,
    uri: Uri,
    /// Custom headers and Basic authentication. Their values are write-only.
    private_headers: Vec<(String, String)>,
    title_case: bool,
    timeout: Duration,
}

/// What came of one request.
pub struct Exchange {
    pub attempt: Attempt,
    pub result: Result<(), Failure>,
    pub response: Option<Response>,
}

impl Sender {
    pub fn new(id: PublicId, settings: &Settings, credentials: &Credentials, outbound: Arc<Outbound>) -> Result<Self> {
        let destination =
            Destination::parse(settings.destination.as_deref().unwrap_or_default()).map_err(Error::internal)?;
        let route = Route { outbound, origin: destination.origin, verify_tls: settings.verify_tls, exempt: false };
        let basic = credentials.basic.iter().map(|basic| ("Authorization".to_owned(), format!("Basic {basic}")));
        Ok(Self {
            writer: Writer::new(id, &settings.format, credentials)?,
            client: Client::new(route).map_err(Error::internal)?,
            uri: Client::uri(&destination.target).map_err(Error::internal)?,
            private_headers: credentials.headers.clone().into_iter().chain(basic).collect(),
            title_case: settings.format.profile != Profile::Standard,
            timeout: Duration::from_secs_f64(settings.timeout_seconds.0),
        })
    }

    pub fn private_header_names(&self) -> impl Iterator<Item = &str> {
        self.private_headers.iter().map(|(name, _)| name.as_str())
    }

    pub async fn deliver(&self, sending: Sending<'_>) -> Exchange {
        match self.writer.message(sending) {
            Ok(message) => self.send(&message, sending.time).await,
            Err(too_large) => {
                let exchange = self.conclude(Err(too_large.to_string()), sending.time, Duration::ZERO);
                // The event's fault, not the receiver's: it must not count towards a pause.
                Exchange { result: Err(Failure { status: Some(413), retry_after: None }), ..exchange }
            }
        }
    }

    pub async fn send(&self, message: &Message<'_>, time: Timestamp) -> Exchange {
        let private = self.private_headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let headers: Vec<_> =
            message.headers.iter().map(|(name, value)| (*name, value.as_ref())).chain(private).collect();
        let longest_secret = self.private_headers.iter().map(|(_, value)| value.len()).max().unwrap_or(0);
        let request = Request {
            method: Method::POST,
            uri: &self.uri,
            headers: &headers,
            title_case: self.title_case,
            body: message.body.clone(),
            timeout: self.timeout,
            // A secret that straddles the cut must still be recognised.
            body_limit: KEPT_BODY_BYTES + longest_secret,
        };
        let started = std::time::Instant::now();
        let answer = self.client.send(&request).await;
        self.conclude(answer, time, started.elapsed())
    }

    /// A receiver's text, fit to store and show: one that echoes the request must not reveal write-only values.
    pub fn masked(&self, bytes: &[u8], limit: usize) -> String {
        let mut text = String::from_utf8_lossy(bytes).into_owned();
        for (_, value) in &self.private_headers {
            let token = value.rsplit(' ').next().unwrap_or_default();
            for secret in [value.as_str(), token].into_iter().filter(|secret| secret.len() >= SHORTEST_SECRET) {
                text = text.replace(secret, MASK).replace(&secret.replace('/', "\\/"), MASK);
            }
        }
        text.truncate(text.floor_char_boundary(limit));
        text
    }

    fn conclude(&self, answer: Result<Response, String>, attempted_on: Timestamp, duration: Duration) -> Exchange {
        let (result, error) = match &answer {
            Ok(response) if (200..300).contains(&response.status) => (Ok(()), None),
            Ok(response) => {
                let failure = Failure { status: Some(response.status), retry_after: response.retry_after() };
                (Err(failure), Some(self.describe(response)))
            }
            Err(error) => (Err(Failure::default()), Some(self.masked(error.as_bytes(), 512))),
        };
        let response = answer.ok();
        let attempt = Attempt {
            attempted_on,
            duration_ms: duration.as_millis() as u64,
            response_status: response.as_ref().map(|response| response.status),
            response_body: response.as_ref().map(|response| self.masked(&response.body, KEPT_BODY_BYTES)),
            error,
        };
        Exchange { attempt, result, response }
    }

    fn describe(&self, response: &Response) -> String {
        let status = response.status;
        match response.headers.get(LOCATION).filter(|_| (300..400).contains(&status)) {
            Some(to) => {
                format!("HTTP {status}: a redirect is not followed; Location: {}", self.masked(to.as_bytes(), 1024))
            }
            None => format!("HTTP {status}"),
        }
    }
}
