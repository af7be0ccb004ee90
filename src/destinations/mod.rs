//! Where a hook's events go. Each kind has a folder, and only this file matches on the kinds.
//!
//! A hook is stored, and shown by the API, as one flat record: its `Settings` and `Credentials`.
//! A `Destination` is made from that record, and keeps just what its kind uses.

mod amqp;
mod broker;
mod chat;
mod credentials;
mod description;
mod http;
mod masking;
mod nats;
mod output;
mod pull;
mod sqs;
mod webhook;

use strum::IntoEnumIterator;

use self::{
    broker::Broker,
    chat::{Chat, Service},
    pull::Pull,
    sqs::Sqs,
    webhook::Webhook,
};
pub use self::{
    credentials::Credentials,
    description::{Description, Field, Section, TemplateHelp},
    masking::Secrets,
    output::{Connection, Network, Output, Reply, ShownRequest},
    sqs::Aws,
};
use crate::model::{
    error::{Error, Result},
    hook::{Hook, HookType, Settings, profile::Profile},
    ids::PublicId,
    parse::server_url::Protocol,
};

/// In the order in which the console offers them.
#[derive(Clone, Copy, PartialEq, Eq, strum::EnumIter)]
pub enum Kind {
    Webhook,
    Slack,
    Discord,
    Teams,
    Sqs,
    Pull,
    Amqp,
    Nats,
}

pub enum Destination {
    Webhook(Webhook),
    Chat(Chat),
    Sqs(Sqs),
    Pull(Pull),
    Broker(Broker),
}

impl Kind {
    pub fn of(hook_type: HookType, profile: Profile) -> Self {
        match hook_type {
            HookType::Webhook => Self::chosen_by(profile).unwrap_or(Self::Webhook),
            HookType::Sqs => Self::Sqs,
            HookType::Pull => Self::Pull,
            HookType::Amqp => Self::Amqp,
            HookType::Nats => Self::Nats,
        }
    }

    pub fn of_hook(hook: &Hook) -> Self {
        Self::of(hook.hook_type, hook.settings.format.profile)
    }

    pub fn description(self) -> &'static Description {
        match self {
            Self::Webhook => &webhook::DESCRIPTION,
            Self::Slack => &chat::SLACK,
            Self::Discord => &chat::DISCORD,
            Self::Teams => &chat::TEAMS,
            Self::Sqs => &sqs::DESCRIPTION,
            Self::Pull => &pull::DESCRIPTION,
            Self::Amqp => &amqp::DESCRIPTION,
            Self::Nats => &nats::DESCRIPTION,
        }
    }

    /// The kind that this profile selects, if it selects one.
    pub fn chosen_by(profile: Profile) -> Option<Self> {
        Self::iter().find(|kind| kind.description().profile == Some(profile))
    }

    /// The kind of broker that this URL's scheme names, if it names one.
    pub fn broker_at(url: &str) -> Option<Self> {
        let (protocol, _) = Protocol::of_url(url)?;
        Self::iter().find(|kind| kind.description().is_broker() && kind.description().protocol() == protocol)
    }

    /// Validates a hook that is being saved. A field that this kind ignores is refused, so that nobody relies on it.
    pub fn check(self, settings: &Settings, credentials: &Credentials) -> Result<()> {
        let own = self.description();
        let format = &settings.format;
        let fields = credentials.api_fields(settings);
        for other in Self::iter().filter(|kind| *kind != self).map(Self::description) {
            if let Some(name) = other.own_api_fields().find(|name| !own.owns(name) && !fields[name].is_null()) {
                let owners = Self::iter().map(Self::description).filter(|kind| kind.owns(name));
                let (nouns, types): (Vec<_>, Vec<_>) =
                    owners.map(|kind| (kind.noun, kind.hook_type.to_string())).unzip();
                let nouns = nouns.join(" or ");
                let types = types.join(" or ");
                let message = format!("`{name}` is for {nouns}; create a hook with `hookType` {types}");
                return Err(Error::invalid(name, message));
            }
            let Some(profile) = other.profile else { continue };
            if profile == format.profile && own.url.is_some() {
                return Err(own.refusal_of("profile"));
            }
            if profile != format.profile && profile.spec().body == format.body {
                return Err(Error::invalid("body", "that body comes with the profile of its name; set `profile`"));
            }
        }
        (own.check)(settings, credentials)
    }
}

impl Destination {
    /// `hook` is the hook id that messages carry.
    pub fn new(hook: PublicId, hook_type: HookType, settings: &Settings, credentials: &Credentials) -> Result<Self> {
        Ok(match Kind::of(hook_type, settings.format.profile) {
            Kind::Webhook => Self::Webhook(Webhook::new(hook, settings, credentials)?),
            Kind::Slack => Self::Chat(Chat::new(Service::Slack, hook, settings, credentials)?),
            Kind::Discord => Self::Chat(Chat::new(Service::Discord, hook, settings, credentials)?),
            Kind::Teams => Self::Chat(Chat::new(Service::Teams, hook, settings, credentials)?),
            Kind::Sqs => Self::Sqs(Sqs::new(hook, settings, credentials)?),
            Kind::Pull => Self::Pull(Pull),
            Kind::Amqp => Self::Broker(amqp::broker(hook, settings, credentials)?),
            Kind::Nats => Self::Broker(nats::broker(hook, settings, credentials)?),
        })
    }

    pub fn output(&self) -> &dyn Output {
        match self {
            Self::Webhook(webhook) => webhook,
            Self::Chat(chat) => chat,
            Self::Sqs(queue) => queue,
            Self::Pull(pull) => pull,
            Self::Broker(broker) => broker,
        }
    }
}
