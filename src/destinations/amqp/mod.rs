//! RabbitMQ, and other brokers that speak AMQP 0-9-1 with publisher confirms.

#[cfg(feature = "amqp")]
mod channels;
#[cfg(feature = "amqp")]
mod client;
mod url;

use std::sync::{Arc, atomic::AtomicU16};

use tokio::time::Instant;

use self::url::UrlOptions;
use super::{
    broker::{self, Client, Connector, Failure, Login, Publication, TOPIC},
    credentials::Credentials,
    kind::{Field, Kind, Section, UrlField},
    output::Output,
};
use crate::{
    model::{
        error::{Error, Result},
        hook::{HookType, Settings, kind::Protocol},
        ids::PublicId,
    },
    outbound::Route,
};

const EXAMPLE_URL: &str = "amqps://user:password@mq.example.com/vhost";
const NO_CHANNEL_LIMIT: u16 = u16::MAX;

const EXCHANGE: Field = Field {
    name: "exchange",
    label: "Exchange",
    placeholder: "The default exchange",
    flag: "exchange",
    value_name: "NAME",
    help: "With an amqp:// or amqps:// destination: the exchange [default: the default exchange]",
    is_secret: false,
};

pub const KIND: Kind = Kind {
    hook_type: HookType::Amqp,
    profile: None,
    label: "RabbitMQ",
    short_label: Some("RabbitMQ"),
    noun: "RabbitMQ",
    url: Some(UrlField {
        protocol: Protocol::Amqp,
        label: "Broker URL",
        placeholder: EXAMPLE_URL,
        hint: "`user:password@` is never shown again. The exchange and its queues must exist.",
        is_secret: false,
    }),
    own_fields: &[EXCHANGE, Field { label: "Routing key", ..TOPIC }],
    sections: &[Section::MESSAGE, Section::DEFAULT_PACE, Section::Tls],
    is_signed: false,
    is_ordered: |_| false,
    rules,
    new_output,
};

fn rules(settings: &Settings, credentials: &Credentials) -> Result<()> {
    if !cfg!(feature = "amqp") {
        return Err(Error::invalid("hookType", broker::not_built("amqp")));
    }
    KIND.refuse_webhook_fields(settings, credentials)?;
    broker::check_name(&EXCHANGE, settings)?;
    broker::check_name(&TOPIC, settings)
}

fn new_output(hook: PublicId, settings: &Settings, credentials: &Credentials) -> Result<Arc<dyn Output>> {
    let url = credentials.required_url(settings)?;
    let login = match Login::of(credentials)? {
        Some(Login::Password { user, password }) => Some((user, password)),
        None if url.origin.tls && credentials.client_certificate.is_some() => None,
        _ => {
            return Err(Error::invalid(
                "destination",
                format!("give the URL with a user and a password, like {EXAMPLE_URL}"),
            ));
        }
    };
    let amqp = Amqp {
        login,
        options: UrlOptions::parse(&url.target)?,
        exchange: EXCHANGE.value_in(settings).unwrap_or_default().into(),
        channel_limit: Arc::new(NO_CHANNEL_LIMIT.into()),
    };
    broker::output(hook, settings, credentials, amqp)
}

struct Amqp {
    /// The user and password. Without them, the client certificate logs in.
    login: Option<(String, String)>,
    options: UrlOptions,
    exchange: String,
    /// How many channels the next connection may use, after the broker has refused one.
    channel_limit: Arc<AtomicU16>,
}

#[async_trait::async_trait(?Send)]
impl Connector for Amqp {
    #[cfg(feature = "amqp")]
    async fn connect(&self, route: &Route, _: Instant) -> Result<Box<dyn Client>, Failure> {
        Ok(Box::new(client::connect(self, route).await?))
    }

    #[cfg(not(feature = "amqp"))]
    async fn connect(&self, _: &Route, _: Instant) -> Result<Box<dyn Client>, Failure> {
        Err(Failure::of_connection(broker::not_built("amqp")))
    }

    fn describe(&self, publication: &Publication<'_>) -> Vec<(&'static str, String)> {
        vec![
            ("exchange", self.exchange.clone()),
            ("routing-key", publication.topic.into()),
            ("message-id", publication.id.into()),
        ]
    }
}
