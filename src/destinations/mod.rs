//! Where a hook's events go. Each kind has a folder, and only this file lists the kinds.
//!
//! A hook is stored, and shown by the API, as one flat record: its `Settings` and `Credentials`.
//! Its kind makes an `Output` from that record, which keeps just what the kind uses.

mod amqp;
mod broker;
mod chat;
mod credentials;
mod http;
mod kind;
mod masking;
mod nats;
mod output;
mod pull;
mod sqs;
mod tls;
mod webhook;

pub use self::{
    credentials::Credentials,
    kind::{Field, Kind, Section, TemplateHelp},
    masking::Secrets,
    output::{Connection, Network, Output, Reply, ShownRequest},
    sqs::credentials::Aws,
    tls::HookTls,
};
use crate::model::{
    error::{Error, Result},
    hook::{Hook, HookType, Settings, kind::Protocol, profile::Profile},
};

/// In the order in which the console offers them.
pub const KINDS: &[Kind] =
    &[webhook::KIND, chat::SLACK, chat::DISCORD, chat::TEAMS, sqs::KIND, pull::KIND, amqp::KIND, nats::KIND];

impl Kind {
    pub fn of(hook_type: HookType, profile: Profile) -> &'static Self {
        match hook_type {
            HookType::Webhook => Self::chosen_by(profile).unwrap_or(&webhook::KIND),
            HookType::Sqs => &sqs::KIND,
            HookType::Pull => &pull::KIND,
            HookType::Amqp => &amqp::KIND,
            HookType::Nats => &nats::KIND,
        }
    }

    pub fn of_hook(hook: &Hook) -> &'static Self {
        Self::of(hook.hook_type, hook.settings.format.profile)
    }

    /// The kind that this profile selects, if it selects one.
    pub fn chosen_by(profile: Profile) -> Option<&'static Self> {
        KINDS.iter().find(|kind| kind.profile == Some(profile))
    }

    /// The kind of broker that this URL's scheme names, if it names one.
    pub fn broker_at(url: &str) -> Option<&'static Self> {
        let (protocol, _) = Protocol::of_url(url)?;
        KINDS.iter().find(|kind| kind.is_broker() && kind.protocol() == protocol)
    }

    /// Validates a hook that is being saved. A field that this kind ignores is refused, so that nobody relies on it.
    pub fn check(&self, settings: &Settings, credentials: &Credentials) -> Result<()> {
        let format = &settings.format;
        let fields = credentials.api_fields(settings);
        for other in KINDS.iter().filter(|kind| !kind.is(self)) {
            if let Some(name) = other.own_api_fields().find(|name| !self.owns(name) && !fields[name].is_null()) {
                let owners = KINDS.iter().filter(|kind| kind.owns(name));
                let (nouns, types): (Vec<_>, Vec<_>) =
                    owners.map(|kind| (kind.noun, kind.hook_type.to_string())).unzip();
                let nouns = nouns.join(" or ");
                let types = types.join(" or ");
                let message = format!("`{name}` is for {nouns}; create a hook with `hookType` {types}");
                return Err(Error::invalid(name, message));
            }
            let Some(profile) = other.profile else { continue };
            if profile == format.profile && self.url.is_some() {
                return Err(self.refusal_of("profile"));
            }
            if profile != format.profile && profile.spec().body == format.body {
                return Err(Error::invalid("body", "that body comes with the profile of its name; set `profile`"));
            }
        }
        if settings.batch.is_some() && !self.is(&webhook::KIND) {
            return Err(self.refusal_of("batch"));
        }
        (self.rules)(settings, credentials)
    }
}
