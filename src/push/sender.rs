//! The webhook transport: sends one hook's requests, and turns HTTP's answers into outcomes.

use std::{sync::Arc, time::Duration};

use actix_web::http::{Method, Uri};

use crate::{
    budget::{Budget, Resource, Turn},
    clock,
    model::{
        delivery::Attempt,
        destination::Destination,
        error::{Error, Result},
        hook::Settings,
        ids::PublicId,
        outcome::{Answer, Outcome},
        profile::Profile,
        retry::RetryOn,
        secret::{Credentials, MASK},
        time::Timestamp,
    },
    outbound::{Client, Outbound, Request, Response, Route, SendError},
    wire::{Message, Sending, Writer},
};

const KEPT_BODY_BYTES: usize = 4096;
/// Shorter values would be masked all over an ordinary answer.
const SHORTEST_SECRET: usize = 4;

pub struct Sender {
    pub writer: Arc<Writer>,
    budget: Option<Budget>,
    client: Client,
    uri: Uri,
    /// Custom headers and Basic authentication. Their values are write-only.
    private_headers: Vec<(String, String)>,
    profile: Profile,
    retry_on: RetryOn,
    timeout: Duration,
}

/// What came of one request.
pub struct Exchange {
    pub attempt: Attempt,
    pub answer: Answer,
    pub response: Result<Response, SendError>,
}

impl Sender {
    pub fn new(
        id: PublicId,
        settings: &Settings,
        credentials: &Credentials,
        outbound: Arc<Outbound>,
        budget: Option<Budget>,
    ) -> Result<Self> {
        let destination =
            Destination::parse(settings.destination.as_deref().unwrap_or_default()).map_err(Error::internal)?;
        let route = Route {
            outbound,
            origin: destination.origin,
            verify_tls: settings.verify_tls,
            exempt: false,
            budget: budget.clone(),
        };
        let basic = credentials.basic.iter().map(|basic| ("Authorization".to_owned(), format!("Basic {basic}")));
        Ok(Self {
            writer: Writer::new(id, &settings.format, credentials)?.into(),
            budget,
            client: Client::new(route),
            uri: Client::uri(&destination.target).map_err(Error::internal)?,
            private_headers: credentials.headers.clone().into_iter().chain(basic).collect(),
            profile: settings.format.profile,
            retry_on: settings.format.retry.on.clone(),
            timeout: Duration::from_secs_f64(settings.timeout_seconds.0),
        })
    }

    pub fn private_header_names(&self) -> impl Iterator<Item = &str> {
        self.private_headers.iter().map(|(name, _)| name.as_str())
    }

    /// With a turn, the request is built on a thread of its own.
    pub async fn deliver(&self, sending: Sending<'_>, turn: Option<Turn>) -> Exchange {
        let built = match self.budget.as_ref().zip(turn) {
            Some((budget, turn)) => Box::pin(self.build_aside(sending, budget, turn)).await,
            None => self.writer.message(sending).map_err(|too_large| too_large.to_string()),
        };
        match built {
            Ok(message) => self.send(&message, sending.time).await,
            Err(reason) => {
                let exchange = self.conclude(Err(SendError::Blocked(reason)), sending.time, Duration::ZERO);
                // It is retried as a receiver's 413 would be, since the hook may be changed meanwhile.
                let answer = Answer { is_final: !self.retry_on.covers(413), ..Answer::of(Outcome::Unbuildable) };
                Exchange { answer, ..exchange }
            }
        }
    }

    async fn build_aside(
        &self,
        sending: Sending<'_>,
        budget: &Budget,
        _turn: Turn,
    ) -> Result<Message<'static>, String> {
        let (writer, event) = (self.writer.clone(), sending.event.clone());
        let Sending { delivery, attempt, time, .. } = sending;
        let build = move || writer.message(Sending { event: &event, delivery, attempt, time }).map(Message::into_owned);
        let built = budget.work(build).await.map_err(|error| error.message)?;
        let mut message = built.map_err(|too_large| too_large.to_string())?;
        if !sending.event.body.as_ptr_range().contains(&message.body.as_ptr()) {
            message.body = budget.count(Resource::Events, message.body);
        }
        Ok(message)
    }

    pub async fn send(&self, message: &Message<'_>, time: Timestamp) -> Exchange {
        let private = self.private_headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let headers: Vec<_> =
            message.headers.iter().map(|(name, value)| (name.as_ref(), value.as_ref())).chain(private).collect();
        let longest_secret = self.secrets().map(str::len).max().unwrap_or(0);
        let request = Request {
            method: Method::POST,
            uri: &self.uri,
            headers: &headers,
            title_case: self.profile != Profile::Standard,
            body: message.body.clone(),
            timeout: self.timeout,
            // A secret that straddles the cut must still be recognised, with its slashes escaped too.
            body_limit: KEPT_BODY_BYTES + 2 * longest_secret,
        };
        let started = std::time::Instant::now();
        let answer = self.client.send(&request).await;
        self.conclude(answer, time, started.elapsed())
    }

    fn secrets(&self) -> impl Iterator<Item = &str> {
        self.private_headers.iter().map(|(_, value)| value.as_str()).chain(self.client.proxy_authorization())
    }

    /// A receiver's text, fit to store and show: one that echoes the request must not reveal write-only values.
    pub fn masked(&self, bytes: &[u8], limit: usize) -> String {
        let text = String::from_utf8_lossy(bytes);
        let spellings = self.secrets().flat_map(|value| [value, value.rsplit(' ').next().unwrap_or_default()]);
        let spellings = spellings.filter(|secret| secret.len() >= SHORTEST_SECRET);
        let spellings: Vec<String> =
            spellings.flat_map(|secret| [secret.to_owned(), secret.replace('/', "\\/")]).collect();
        // Cut first, though not within a secret: masking shortens the text, and would draw in one that was cut off.
        let cut = text.floor_char_boundary(limit);
        let found = spellings.iter().flat_map(|secret| text.match_indices(secret.as_str()));
        let end =
            found.filter(|(start, _)| *start < cut).map(|(start, secret)| start + secret.len()).fold(cut, usize::max);
        let mut text = spellings.iter().fold(text[..end].to_owned(), |text, secret| text.replace(secret, MASK));
        text.truncate(text.floor_char_boundary(limit));
        text
    }

    fn conclude(&self, response: Result<Response, SendError>, attempted_on: Timestamp, duration: Duration) -> Exchange {
        let answer = response.as_ref().map_or(Answer::of(Outcome::Unreachable), |response| self.answer(response));
        let error = match &response {
            Ok(_) if answer.outcome == Outcome::Taken => None,
            Ok(response) => Some(self.describe(response)),
            Err(error) => Some(self.masked(error.to_string().as_bytes(), 1024)),
        };
        let attempt = Attempt {
            attempted_on,
            duration_ms: duration.as_millis() as u64,
            response_status: response.as_ref().ok().map(|response| response.status),
            response_body: response.as_ref().ok().map(|response| self.masked(&response.body, KEPT_BODY_BYTES)),
            error,
        };
        Exchange { attempt, answer, response }
    }

    fn answer(&self, response: &Response) -> Answer {
        let outcome = match response.status {
            200..300 => return Answer::of(Outcome::Taken),
            429 | 503 => Outcome::SlowDown,
            502 | 504 => Outcome::Unreachable,
            410 if self.profile == Profile::Standard => Outcome::Gone,
            _ => Outcome::Refused,
        };
        let retry_after = response.retry_after(clock::now()).unwrap_or_default();
        Answer { outcome, is_final: !self.retry_on.covers(response.status), retry_after }
    }

    fn describe(&self, response: &Response) -> String {
        let status = response.status;
        match response.header("location").filter(|_| (300..400).contains(&status)) {
            Some(to) => {
                format!("HTTP {status}: a redirect is not followed; Location: {}", self.masked(to.as_bytes(), 1024))
            }
            None => format!("HTTP {status}"),
        }
    }
}
