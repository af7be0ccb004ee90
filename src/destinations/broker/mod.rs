//! What the brokers share: the message, the login, and one connection for each hook that is opened on demand.

mod client;
mod connection;
mod login;

use std::sync::Arc;

pub use self::{
    client::{Client, Connector, Failure, Publication, Remark},
    login::Login,
};
use super::{Connection, Credentials, Field, Network, Output, masking::Secrets};
use crate::{
    model::{
        error::{Error, Result},
        event::Event,
        hook::{Settings, identity::ClientCertificate},
        ids::PublicId,
        parse::server_url::Origin,
    },
    template::Marking,
    wire::{Message, Sending, Unbuildable, Writer},
};

/// The memory that is counted for a hook's connection: the library's buffers, and for AMQP a thread.
pub const CONNECTION_BYTES: usize = 128 << 10;
/// AMQP's limit for a name or a routing key.
const MAX_NAME_BYTES: usize = 255;

pub const TOPIC: Field = Field {
    name: "topic",
    label: "Topic",
    placeholder: "The event's type",
    flag: "topic",
    value_name: "TOPIC",
    help: "RabbitMQ's routing key, or NATS's subject; an empty one resets it [default: the event's type]",
    is_secret: false,
};

pub struct Broker {
    writer: Writer,
    endpoint: Arc<Endpoint>,
}

/// Where a hook's messages go, and how to get there.
struct Endpoint {
    connector: Box<dyn Connector>,
    origin: Origin,
    settings: Settings,
    client_certificate: Option<ClientCertificate>,
    secrets: Secrets,
}

impl Broker {
    pub fn new(
        hook: PublicId,
        settings: &Settings,
        credentials: &Credentials,
        connector: impl Connector + 'static,
    ) -> Result<Self> {
        let mut secrets = Secrets::default();
        Login::of(credentials)?.iter().for_each(|login| secrets.add(login.secret()));
        let endpoint = Endpoint {
            connector: Box::new(connector),
            origin: credentials.required_url(settings)?.origin,
            settings: settings.clone(),
            client_certificate: credentials.client_certificate.clone(),
            secrets,
        };
        Ok(Self { writer: credentials.writer(hook, settings, Marking::Off)?, endpoint: endpoint.into() })
    }
}

impl Output for Broker {
    fn build<'a>(&'a self, sending: Sending<'a>) -> Result<Message<'a>, Unbuildable> {
        let mut message = self.writer.message(sending)?;
        message.headers.retain(|(name, _)| name.starts_with("Hooklog-") || name == "Content-Type");
        Ok(message)
    }

    fn cost(&self, event: &Event) -> usize {
        self.writer.cost(event)
    }

    fn reshapes(&self) -> bool {
        self.writer.reshapes()
    }

    fn corrupt(&self, _: &mut Message<'_>) -> Result<()> {
        Err(Error::invalid("invalid", "a broker takes any message, so there is no payload to corrupt"))
    }

    fn connect(&self, network: Network) -> Result<Box<dyn Connection>> {
        connection::connect(&self.endpoint, network)
    }
}

/// Checks an exchange's name, a routing key or a subject.
pub fn check_name(field: &str, name: Option<&str>) -> Result<()> {
    if name.is_some_and(|name| !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control)) {
        let message =
            format!("`{field}` is 1 to {MAX_NAME_BYTES} bytes without a control character, or null for the default");
        return Err(Error::invalid(field, message));
    }
    Ok(())
}

/// The error of a build that has left a broker out.
pub fn not_built(feature: &str) -> String {
    format!("this hooklog was built without the cargo feature `{feature}`")
}
