//! Builds and sends one hook's requests, and turns what comes back into an attempt and an answer for the machine.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use actix_web::http::{
    Method, Uri,
    header::{HeaderName, HeaderValue},
};
use serde::Serialize;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::{masking::Secrets, transport::Transport};
use crate::{
    budget::{Budget, LARGE_BYTES, Resource, Turn},
    clock,
    model::{
        delivery::Attempt,
        destination::Destination,
        error::{Error, Result},
        hook::{self, Settings},
        identity::ClientCertificate,
        ids::PublicId,
        outcome::{Answer, Outcome},
        profile::{BodyShape, Scheme},
        retry::RetryOn,
        secret::{Credentials, MASK},
        time::Timestamp,
    },
    outbound::{Client, Outbound, Request, Response, Route, SendError, TokenSource},
    wire::{Message, Sending, Unbuildable, Writer, discord_target},
};

const KEPT_BODY_BYTES: usize = 4096;
/// Text that does not compress grows by less than this.
const COMPRESSION_OVERHEAD: usize = 1024;
const KEPT_ERROR_BYTES: usize = 1024;
/// Of the headers that sign a request to a queue.
const AWS_SECRETS: [&str; 2] = ["authorization", "x-amz-security-token"];

pub struct Sender {
    writer: Arc<Writer>,
    budget: Option<Budget>,
    client: Client,
    method: Method,
    uri: Uri,
    shown_url: String,
    title_case: bool,
    /// Custom headers and Basic authentication. Their values are write-only.
    private_headers: Vec<(String, String)>,
    secrets: Secrets,
    tokens: Option<Box<TokenSource>>,
    certificate_expires_on: Option<Timestamp>,
    transport: Transport,
    retry_on: RetryOn,
    timeout: Duration,
}

/// What came of one request. The response's headers and the attempt hold no secret.
pub struct Exchange {
    pub attempt: Attempt,
    pub answer: Answer,
    pub response: Result<Response, SendError>,
}

/// A request, with `***` for what is write-only.
#[derive(Serialize, ToSchema)]
#[schema(as = PingRequest)]
pub struct ShownRequest {
    pub method: String,
    pub url: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

impl Sender {
    /// `writer` is of the same hook.
    pub fn new(
        id: PublicId,
        writer: Writer,
        settings: &Settings,
        credentials: &Credentials,
        outbound: Arc<Outbound>,
        budget: Option<Budget>,
    ) -> Result<Self> {
        let destination = settings.destination_with(credentials)?.ok_or_else(|| Error::missing("destination"))?;
        let certificate = credentials.client_certificate.as_ref();
        let tls = outbound.tls_for(settings.verify_tls, settings.ca_certificate.as_deref(), certificate)?;
        let route = Route { outbound, origin: destination.origin.clone(), tls, exempt: false, budget: budget.clone() };
        let tokens = credentials.oauth2.as_ref().map(|grant| {
            let identity = serde_json::json!([grant, certificate, destination.origin.url()]).to_string();
            TokenSource::new(grant, &route, route.outbound.tokens.slot(id, Sha256::digest(identity).into()))
                .map(Box::new)
        });
        let (target, shown_url) = address(&destination, settings, credentials);
        let (client, mut secrets) = (Client::new(route), Secrets::of(credentials, &destination));
        client.proxy_authorization().into_iter().for_each(|login| secrets.add(login));
        let basic = credentials.basic.iter().map(|basic| ("Authorization".to_owned(), format!("Basic {basic}")));
        let is_queue = credentials.aws.is_some();
        Ok(Self {
            writer: writer.into(),
            budget,
            client,
            method: match settings.method {
                hook::Method::Post => Method::POST,
                hook::Method::Put => Method::PUT,
                hook::Method::Patch => Method::PATCH,
            },
            uri: Client::uri(&target).map_err(Error::internal)?,
            shown_url,
            title_case: settings.format.profile.dialect().scheme != Scheme::StandardWebhooks,
            private_headers: credentials.headers.clone().into_iter().chain(basic).collect(),
            secrets,
            tokens: tokens.transpose()?,
            certificate_expires_on: certificate.and_then(ClientCertificate::expires_on),
            transport: if is_queue { Transport::Queue } else { Transport::webhook(settings) },
            retry_on: settings.format.retry.on.clone(),
            timeout: Duration::from_secs_f64(settings.timeout_seconds.0),
        })
    }

    pub fn writer(&self) -> &Writer {
        &self.writer
    }

    pub async fn deliver(&self, sending: Sending<'_>, turn: Option<Turn>) -> Exchange {
        match self.build(sending, turn).await {
            Ok(message) => self.send(&message, sending.time).await,
            Err(reason) => self.unsent(&reason, sending.time),
        }
    }

    /// With a turn, the request is built on a thread of its own.
    pub async fn build<'a>(&'a self, sending: Sending<'a>, turn: Option<Turn>) -> Result<Message<'a>, Unbuildable> {
        let Some(budget) = &self.budget else { return self.writer.message(sending) };
        let mut message = match turn {
            Some(turn) => Box::pin(self.build_aside(sending, budget, turn)).await?,
            None if self.writer.reshapes() => {
                let started = Instant::now();
                let built = self.writer.message(sending);
                budget.spend(started.elapsed());
                built?
            }
            None => return self.writer.message(sending),
        };
        if message.body.len() >= LARGE_BYTES && !sending.event.body.as_ptr_range().contains(&message.body.as_ptr()) {
            message.body = budget.count(Resource::Events, message.body);
        }
        Ok(message)
    }

    async fn build_aside(
        &self,
        sending: Sending<'_>,
        budget: &Budget,
        _turn: Turn,
    ) -> Result<Message<'static>, Unbuildable> {
        let (writer, event) = (self.writer.clone(), sending.event.clone());
        let Sending { delivery, attempt, time, .. } = sending;
        let build = move || writer.message(Sending { event: &event, delivery, attempt, time }).map(Message::into_owned);
        budget.work(build).await.map_err(|error| Unbuildable::ForNow(error.message))?
    }

    pub fn unsent(&self, reason: &Unbuildable, time: Timestamp) -> Exchange {
        let exchange = self.conclude(Err(SendError::Blocked(reason.to_string())), &self.secrets, time, Duration::ZERO);
        // It is retried as a receiver's 413 would be, since the hook may be changed meanwhile.
        let is_final = matches!(reason, Unbuildable::ForGood(_)) || !self.retry_on.covers(413);
        Exchange { answer: Answer { is_final, ..Answer::of(Outcome::Unbuildable) }, ..exchange }
    }

    pub fn shown(&self, message: &Message<'_>) -> ShownRequest {
        let is_secret = |name: &str| matches!(self.transport, Transport::Queue) && AWS_SECRETS.contains(&name);
        let own =
            message.headers.iter().map(|(name, value)| (name.as_ref(), if is_secret(name) { MASK } else { value }));
        let private = self.private_headers.iter().map(|(name, _)| name.as_str());
        let private = private.chain(self.tokens.as_ref().map(|_| "Authorization")).map(|name| (name, MASK));
        ShownRequest {
            method: self.method.to_string(),
            url: self.shown_url.clone(),
            headers: own.chain(private).map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
            body: String::from_utf8_lossy(&message.body).into_owned(),
        }
    }

    pub async fn send(&self, message: &Message<'_>, time: Timestamp) -> Exchange {
        let (started, mut secrets) = (Instant::now(), Cow::Borrowed(&self.secrets));
        let response = match &self.tokens {
            Some(tokens) => Box::pin(self.request_with_token(message, tokens, secrets.to_mut())).await,
            None => self.request(message, None, &secrets).await,
        };
        self.conclude(response, &secrets, time, started.elapsed())
    }

    /// A token may be revoked before its time, so a 401 gets one more request, with a fresh one.
    async fn request_with_token(
        &self,
        message: &Message<'_>,
        tokens: &TokenSource,
        secrets: &mut Secrets,
    ) -> Result<Response, SendError> {
        let mut refused = None;
        loop {
            let token = tokens.token(refused.as_ref(), self.timeout).await.map_err(SendError::Blocked)?;
            secrets.add(&token);
            let response = self.request(message, Some(&format!("Bearer {token}")), secrets).await?;
            if response.status != 401 || self.transport.judge(&response).outcome == Outcome::Taken || refused.is_some()
            {
                return Ok(response);
            }
            refused = Some(token);
        }
    }

    async fn request(
        &self,
        message: &Message<'_>,
        authorization: Option<&str>,
        secrets: &Secrets,
    ) -> Result<Response, SendError> {
        let own = message.headers.iter().map(|(name, value)| (name.as_ref(), value.as_ref()));
        let private = self.private_headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let headers: Vec<_> = own.chain(private).chain(authorization.map(|value| ("Authorization", value))).collect();
        // A secret that straddles the cut must still be recognised.
        let text_limit = KEPT_BODY_BYTES + secrets.longest();
        let request = Request {
            method: self.method.clone(),
            uri: &self.uri,
            headers: &headers,
            title_case: self.title_case,
            body: message.body.clone(),
            timeout: self.timeout,
            body_limit: text_limit + COMPRESSION_OVERHEAD,
        };
        Ok(self.client.send(&request).await?.decompressed(text_limit))
    }

    fn conclude(
        &self,
        mut response: Result<Response, SendError>,
        secrets: &Secrets,
        attempted_on: Timestamp,
        duration: Duration,
    ) -> Exchange {
        let (answer, error) = match &response {
            Ok(response) => self.judge(response),
            Err(error) => (Answer::of(Outcome::Unreachable), Some(error.to_string())),
        };
        // A receiver seldom says so itself: it closes the connection, or answers 400.
        let expired_on = self.certificate_expires_on.filter(|end| *end < clock::wall());
        let expiry =
            expired_on.map(|end| format!("the hook's client certificate expired on {end}; ")).unwrap_or_default();
        let attempt = Attempt {
            attempted_on,
            duration_ms: duration.as_millis() as u64,
            response_status: response.as_ref().ok().map(|response| response.status),
            response_body: response.as_ref().ok().map(|response| secrets.masked(&response.body, KEPT_BODY_BYTES)),
            error: error.map(|error| expiry + &secrets.masked(error.as_bytes(), KEPT_ERROR_BYTES)),
        };
        if secrets.longest() > 0 {
            let headers = response.iter_mut().map(|response| &mut response.headers);
            for headers in headers {
                let masked = |(name, value): (&HeaderName, &HeaderValue)| {
                    Some((name.clone(), secrets.masked(value.as_bytes(), KEPT_BODY_BYTES).parse().ok()?))
                };
                *headers = headers.iter().filter_map(masked).collect();
            }
        }
        Exchange { attempt, answer, response }
    }

    fn judge(&self, response: &Response) -> (Answer, Option<String>) {
        let verdict = self.transport.judge(response);
        if verdict.outcome == Outcome::Taken {
            return (Answer::of(Outcome::Taken), None);
        }
        let retry_after = response.retry_after(clock::now()).unwrap_or_default();
        let detail = verdict.detail.map(|detail| format!(": {detail}")).unwrap_or_default();
        let answer = Answer { outcome: verdict.outcome, is_final: !self.retry_on.covers(verdict.status), retry_after };
        (answer, Some(format!("HTTP {}{detail}", response.status)))
    }
}

/// The path and query of the requests, and their URL as it may be shown.
fn address(destination: &Destination, settings: &Settings, credentials: &Credentials) -> (String, String) {
    let shown = settings.destination.clone().unwrap_or_default();
    match settings.format.body {
        _ if credentials.aws.is_some() => ("/".into(), destination.origin.url()),
        BodyShape::Discord => (discord_target(&destination.target), shown),
        _ => (destination.target.clone(), shown),
    }
}
