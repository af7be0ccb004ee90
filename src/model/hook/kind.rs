//! The names that choose a kind of destination: a hook's type, and the protocol of its URL.

use serde::{Deserialize, Serialize};
use strum::IntoEnumIterator;
use utoipa::ToSchema;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum HookType {
    #[default]
    Webhook,
    Pull,
    Sqs,
    Amqp,
    Nats,
}

impl HookType {
    pub fn has_destination(self) -> bool {
        self != Self::Pull
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumIter)]
pub enum Protocol {
    Http,
    Amqp,
    Nats,
}

impl Protocol {
    pub fn scheme(self, tls: bool) -> &'static str {
        match (self, tls) {
            (Self::Http, false) => "http",
            (Self::Http, true) => "https",
            (Self::Amqp, false) => "amqp",
            (Self::Amqp, true) => "amqps",
            (Self::Nats, false) => "nats",
            (Self::Nats, true) => "tls",
        }
    }

    pub fn default_port(self, tls: bool) -> u16 {
        match (self, tls) {
            (Self::Http, false) => 80,
            (Self::Http, true) => 443,
            (Self::Amqp, false) => 5672,
            (Self::Amqp, true) => 5671,
            (Self::Nats, _) => 4222,
        }
    }

    /// The protocol that a URL's scheme names, and whether that is with TLS.
    pub fn of_url(url: &str) -> Option<(Self, bool)> {
        let (scheme, _) = url.trim().split_once("://")?;
        // Celery's name for the same protocol.
        let scheme = if scheme == "pyamqp" { "amqp" } else { scheme };
        let mut all = Self::iter().flat_map(|protocol| [(protocol, false), (protocol, true)]);
        all.find(|(protocol, tls)| protocol.scheme(*tls).eq_ignore_ascii_case(scheme))
    }
}
