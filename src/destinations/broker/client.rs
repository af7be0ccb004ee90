//! What each kind of broker implements, on top of its client library.

use tokio::time::Instant;

use crate::{
    outbound::{Relay, Route, SendError},
    wire::Message,
};

#[async_trait::async_trait(?Send)]
pub trait Connector: Send + Sync {
    /// Connects and logs in. The caller gives up at the deadline, unless this ends then with a better explanation.
    async fn connect(&self, route: &Route, deadline: Instant) -> Result<Box<dyn Client>, Failure>;

    /// What a preview shows beside a message's headers, under the broker's own names.
    fn describe(&self, publication: &Publication<'_>) -> Vec<(&'static str, String)>;
}

/// An open connection. It carries many messages at once.
#[async_trait::async_trait(?Send)]
pub trait Client {
    /// Succeeds only when the broker has taken responsibility for the message. The caller limits the time.
    async fn publish(&self, publication: &Publication<'_>) -> Result<Option<Remark>, Failure>;

    /// The likely reason why `publish` has not finished in time.
    fn explain_timeout(&self, publication: &Publication<'_>) -> String;

    fn relay(&self) -> &Relay;
}

/// Something about an accepted message that its attempt should show.
pub type Remark = &'static str;

pub struct Publication<'a> {
    pub message: &'a Message<'a>,
    /// The routing key or subject.
    pub topic: &'a str,
    /// The delivery's id.
    pub id: &'a str,
}

#[derive(Clone)]
pub enum Failure {
    /// No message can go over this connection.
    Connection(SendError),
    /// Nothing was sent, because this connection must be replaced. The message goes over the next one.
    NeedsNewConnection,
    /// The broker refused this message. `retry.on` treats that like the HTTP status `status`.
    Refused { status: u16, reason: String },
    /// The queue or stream has no room.
    Full(String),
}

impl Failure {
    pub fn of_connection(reason: impl Into<String>) -> Self {
        Self::Connection(SendError::NoAnswer(reason.into()))
    }

    /// Replaces the library's view of a broken connection with the relay's, if that knows the cause.
    pub fn explained_by(self, relay: &Relay) -> Self {
        match (&self, relay.error()) {
            (Self::Connection(_), Some(cause)) => Self::of_connection(cause),
            _ => self,
        }
    }
}

impl From<SendError> for Failure {
    fn from(error: SendError) -> Self {
        Self::Connection(error)
    }
}
