//! What the brokers share: the message, the login, and one connection for each hook that is opened on demand.

mod client;
mod connection;
mod login;

use std::sync::Arc;

use self::connection::Target;
pub use self::{
    client::{Client, Connector, Failure, Publication, Remark},
    login::Login,
};
use super::{
    credentials::Credentials,
    kind::Field,
    masking::Secrets,
    output::{Connection, Network, Output},
    tls::HookTls,
};
use crate::{
    model::{
        error::{Error, Result},
        event::Event,
        hook::Settings,
        ids::PublicId,
    },
    template::Marking,
    wire::{Message, Sending, Unbuildable, Writer},
};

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

struct Broker {
    writer: Writer,
    target: Arc<Target>,
}

pub fn output(
    hook: PublicId,
    settings: &Settings,
    credentials: &Credentials,
    connector: impl Connector + 'static,
) -> Result<Arc<dyn Output>> {
    let mut secrets = Secrets::default();
    Login::of(credentials)?.iter().for_each(|login| secrets.add(login.secret()));
    let target = Target {
        connector: Box::new(connector),
        origin: credentials.required_url(settings)?.origin,
        topic: TOPIC.value_in(settings).map(Into::into),
        settings: settings.clone(),
        tls: HookTls::of(settings, credentials),
        secrets,
    };
    Ok(Arc::new(Broker { writer: credentials.writer(hook, settings, Marking::Off)?, target: target.into() }))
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

    fn corrupt(&self, _: &mut Message<'_>) -> Result<()> {
        Err(Error::invalid("invalid", "a broker takes any message, so there is no payload to corrupt"))
    }

    fn connect(&self, network: Network) -> Result<Box<dyn Connection>> {
        connection::connect(&self.target, network)
    }
}

pub fn is_name(text: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&text.len()) && !text.contains(char::is_control)
}

/// Checks an exchange's name, a routing key or a subject.
pub fn check_name(field: &Field, settings: &Settings) -> Result<()> {
    if field.value_in(settings).is_some_and(|name| !is_name(name)) {
        let field = field.name;
        let rule = format!("`{field}` is 1 to {MAX_NAME_BYTES} bytes without a control character");
        return Err(Error::invalid(field, format!("{rule}, or null for the default")).in_console(rule));
    }
    Ok(())
}

/// The error of a build that has left a broker out.
pub fn not_built(feature: &str) -> String {
    format!("this hooklog was built without the cargo feature `{feature}`")
}
