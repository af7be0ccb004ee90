//! Publishes with async-nats, and waits for JetStream's acknowledgement.

use std::{cell::Cell, error::Error, io, time::Duration};

use async_nats::{
    ConnectError, ConnectErrorKind, ConnectOptions, Event, HeaderMap, HeaderName, HeaderValue,
    header::NATS_MESSAGE_ID,
    jetstream::{
        self, ContextBuilder, ErrorCode,
        context::{PublishError, PublishErrorKind},
        publish::PublishAck,
    },
};
use tokio::{
    sync::broadcast,
    time::{Instant, timeout_at},
};

use super::streams::Streams;
use crate::{
    destinations::broker::{Client, Failure, Login, Publication, Remark},
    outbound::{Relay, Route, explain_if_tls},
};

/// Longer than any hook's timeout, which the caller applies.
const LIBRARY_TIMEOUT: Duration = Duration::from_secs(120);
/// The library reconnects by itself, and cannot be told not to. Nothing can listen on port 0, so it gives up at once.
const NO_SERVER: &str = "127.0.0.1:0";
/// The library keeps a little memory for each message that was never answered, until the connection ends.
const MAX_UNANSWERED: usize = 256;
const MAX_QUEUED_SERVER_ERRORS: usize = 64;
const READ_BUFFER_BYTES: u16 = 8 << 10;
const DUPLICATE: Remark = "JetStream already has a message with this Nats-Msg-Id, and has not stored it again";
const NO_GREETING: &str = "the server took the connection, but sent no greeting. With `handshake_first: true`, NATS waits \
    for TLS instead; set that to `auto`, which serves both kinds of client. Otherwise, check that this is a NATS server's port";

pub struct NatsClient {
    jetstream: jetstream::Context,
    /// The server reports a forbidden subject to the connection, and not as an answer to the message.
    server_errors: broadcast::Sender<String>,
    streams: Streams,
    unanswered: Cell<usize>,
    relay: Relay,
}

pub async fn connect(login: Option<Login>, route: &Route, deadline: Instant) -> Result<NatsClient, Failure> {
    let server_errors = broadcast::Sender::new(MAX_QUEUED_SERVER_ERRORS);
    let (relay, address) = Relay::with_address(route).await?;
    let connecting = options(login, route, server_errors.clone()).connect(address.to_string());
    let connecting = timeout_at(deadline, connecting);
    // For each TLS handshake, the library reads the system's certificates on this thread.
    let connected = match &route.budget {
        Some(budget) => budget.metered(connecting).await,
        None => connecting.await,
    };
    let client = match connected {
        Ok(Ok(client)) => client,
        _ if !relay.has_received() => return Err(Failure::of_connection(NO_GREETING)),
        Ok(Err(error)) => return Err(failure_to_connect(&error).explained_by(&relay)),
        Err(_) => return Err(Failure::of_connection("the server greeted, but did not complete the login in time")),
    };
    client.set_server_pool(NO_SERVER).await.map_err(|_| lost_connection())?;
    if !client.server_info().headers {
        return Err(Failure::of_connection(
            "the server takes no headers; it must be NATS 2.2 or later, with JetStream",
        ));
    }
    let jetstream = ContextBuilder::new().timeout(LIBRARY_TIMEOUT).ack_timeout(Duration::ZERO).build(client);
    Ok(NatsClient { jetstream, server_errors, streams: Streams::default(), unanswered: Cell::new(0), relay })
}

fn options(login: Option<Login>, route: &Route, server_errors: broadcast::Sender<String>) -> ConnectOptions {
    let options = match login {
        Some(Login::Password { user, password }) => ConnectOptions::with_user_and_password(user, password),
        Some(Login::Token(token)) => ConnectOptions::with_token(token),
        None => ConnectOptions::new(),
    };
    let origin = &route.origin;
    // As with other NATS clients, nats:// changes to TLS if the server demands it.
    let options = if origin.tls { options.require_tls(true) } else { options.tls_optional() };
    options
        .name("hooklog")
        .tls_client_config((*route.tls.config).clone())
        .tls_server_name(origin.address().map_or_else(|| origin.host.to_string(), |address| address.to_string()))
        .ignore_discovered_servers()
        .max_reconnects(1)
        .connection_timeout(LIBRARY_TIMEOUT)
        .read_buffer_capacity(READ_BUFFER_BYTES)
        .event_callback(move |event| {
            if let Event::ServerError(error) = event {
                // This fails only if no message is in flight.
                let _ = server_errors.send(error.to_string());
            }
            std::future::ready(())
        })
}

#[async_trait::async_trait(?Send)]
impl Client for NatsClient {
    async fn publish(&self, publication: &Publication<'_>) -> Result<Option<Remark>, Failure> {
        let message = publication.message;
        let topic = publication.topic;
        let jetstream = &self.jetstream;
        if self.unanswered.get() >= MAX_UNANSWERED {
            return Err(Failure::NeedsNewConnection);
        }
        if self.streams.is_still_missing(jetstream, topic).await {
            return Err(missing_stream(topic));
        }
        let server_errors = self.server_errors.subscribe();
        let headers = headers(publication)?;
        let acknowledged =
            async { jetstream.publish_with_headers(topic.to_owned(), headers, message.body.clone()).await?.await };
        let failure_without_answer = tokio::select! {
            biased;
            result = acknowledged => {
                let acknowledgement = result.map_err(|error| failure_to_publish(&error, topic))?;
                self.streams.note_acknowledgement(topic);
                return remark_on(&acknowledgement);
            }
            failure = error_about(topic, server_errors) => failure,
            () = self.streams.until_found_missing(jetstream, topic) => missing_stream(topic),
        };
        self.unanswered.update(|count| count + 1);
        Err(failure_without_answer)
    }

    fn explain_timeout(&self, publication: &Publication<'_>) -> String {
        let subject = publication.topic;
        format!(
            "JetStream has not acknowledged the message; check that a stream covers `{subject}`, and not only a subscriber"
        )
    }

    fn relay(&self) -> &Relay {
        &self.relay
    }
}

/// Some servers note a message's id before they refuse it, and then call each retry a duplicate of message 0.
fn remark_on(acknowledgement: &PublishAck) -> Result<Option<Remark>, Failure> {
    if acknowledgement.sequence == 0 {
        let reason = "JetStream has not stored the message (sequence 0). It may have refused it earlier, and then takes it \
            only after the stream's duplicate window";
        return Err(not_now(reason.into()));
    }
    Ok(acknowledgement.duplicate.then_some(DUPLICATE))
}

/// A refusal that will pass, and that sending more slowly would not help.
fn not_now(reason: String) -> Failure {
    Failure::Refused { status: 503, reason }
}

fn headers(publication: &Publication<'_>) -> Result<HeaderMap, Failure> {
    let mut headers = HeaderMap::new();
    headers.insert(NATS_MESSAGE_ID, publication.id);
    for (name, value) in &publication.message.headers {
        let (Ok(checked_name), Ok(value)) = (name.parse::<HeaderName>(), value.parse::<HeaderValue>()) else {
            return Err(Failure::Refused { status: 400, reason: format!("NATS cannot carry this value of {name}") });
        };
        headers.insert(checked_name, value);
    }
    Ok(headers)
}

/// Waits for an error that concerns this subject, or the whole connection.
async fn error_about(subject: &str, mut server_errors: broadcast::Receiver<String>) -> Failure {
    loop {
        // The client holds a sender, so this fails only when some errors were missed.
        let Ok(error) = server_errors.recv().await else { continue };
        let error = error.trim_start_matches("nats: ");
        match error.strip_prefix("Permissions Violation for Publish to ") {
            Some(forbidden) if forbidden.starts_with(&format!("{subject:?}")) => {
                return Failure::Refused { status: 403, reason: format!("the server refused the message: {error}") };
            }
            Some(_) => {}
            None if error.starts_with("Permissions Violation for Subscription") => {
                return Failure::of_connection(
                    "the user may not subscribe to `_INBOX.>`, where JetStream's answers arrive",
                );
            }
            None => return Failure::of_connection(format!("the server reported an error: {error}")),
        }
    }
}

fn failure_to_connect(error: &ConnectError) -> Failure {
    let mut causes = std::iter::successors(error.source(), |cause| (*cause).source());
    if let Some(explanation) = causes.find_map(|cause| explain_if_tls(cause.downcast_ref::<io::Error>()?)) {
        return Failure::of_connection(explanation);
    }
    let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
    Failure::of_connection(match error.kind() {
        ConnectErrorKind::AuthorizationViolation => {
            "the server refused the login (Authorization Violation); check the URL's user and password, or its token"
                .into()
        }
        // The library's own words name the relay's address.
        ConnectErrorKind::Tls if cause.contains("does not offer it") => {
            "the server does not offer TLS; enable it there, or use nats://".into()
        }
        ConnectErrorKind::Tls => format!("TLS failed: {cause}"),
        _ => format!(
            "the connection failed before the login was complete; check that this is a NATS server's port ({cause})"
        ),
    })
}

fn failure_to_publish(error: &PublishError, subject: &str) -> Failure {
    let cause = error.source();
    if let Some(refusal) = cause.and_then(|cause| cause.downcast_ref::<jetstream::Error>()) {
        let reason = format!("JetStream refused the message: {refusal}");
        return match refusal.error_code() {
            ErrorCode::STREAM_MESSAGE_EXCEEDS_MAXIMUM => Failure::Refused { status: 413, reason },
            ErrorCode::ACCOUNT_RESOURCES_EXCEEDED
            | ErrorCode::MEMORY_RESOURCES_EXCEEDED
            | ErrorCode::STORAGE_RESOURCES_EXCEEDED
            | ErrorCode::STREAM_TOO_MANY_REQUESTS => Failure::Full(reason),
            ErrorCode::STREAM_DUPLICATE_MESSAGE_CONFLICT => not_now(reason),
            _ if refusal.code() == 503 => Failure::Full(reason),
            _ if refusal.code() >= 500 => not_now(reason),
            _ => Failure::Refused { status: 400, reason },
        };
    }
    match error.kind() {
        PublishErrorKind::StreamNotFound => missing_stream(subject),
        PublishErrorKind::MaxPayloadExceeded => Failure::Refused {
            status: 413,
            reason: format!("the message is too large for the server: {}", cause.unwrap_or(error)),
        },
        _ if cause.is_some_and(|cause| cause.is::<serde_json::Error>()) => {
            Failure::Refused { status: 404, reason: format!("a subscriber of `{subject}` answered, and not JetStream") }
        }
        _ => lost_connection(),
    }
}

fn missing_stream(subject: &str) -> Failure {
    Failure::Refused { status: 404, reason: format!("no JetStream stream covers the subject `{subject}`") }
}

fn lost_connection() -> Failure {
    Failure::of_connection("the connection to the server was lost")
}
