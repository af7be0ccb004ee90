//! A customer's own server, which gets signed requests in the format of the hook's profile.

use std::sync::Arc;

use super::{
    Connection, Credentials, Description, Network, Output, Section, TemplateHelp,
    description::UrlField,
    http::{self, Endpoint},
};
use crate::{
    model::{
        error::Result,
        event::Event,
        hook::{HookType, Settings},
        ids::PublicId,
        parse::server_url::Protocol,
    },
    template::Marking,
    wire::{Message, Sending, Unbuildable, Writer},
};

pub const DESCRIPTION: Description = Description {
    hook_type: HookType::Webhook,
    profile: None,
    label: "Your server",
    short_label: None,
    noun: "a webhook",
    url: Some(UrlField {
        protocol: Protocol::Http,
        label: "Destination",
        placeholder: "https://example.com/webhooks",
        hint: "`user:password@` becomes Basic authentication, and is never shown again.",
        is_secret: false,
    }),
    own_fields: &[],
    sections: &[
        Section::Format,
        Section::Template(TemplateHelp::JSON),
        Section::DEFAULT_PACE,
        Section::HeadersAndTls,
        Section::AccessToken,
    ],
    is_signed: true,
    is_ordered: |_| false,
    check: |_, _| Ok(()),
};

pub struct Webhook {
    writer: Writer,
    endpoint: Arc<Endpoint>,
}

impl Webhook {
    pub fn new(hook: PublicId, settings: &Settings, credentials: &Credentials) -> Result<Self> {
        let endpoint =
            Endpoint::new(credentials.required_url(settings)?, settings, credentials, http::by_status(settings));
        Ok(Self { writer: credentials.writer(hook, settings, Marking::Off)?, endpoint: endpoint.into() })
    }
}

impl Output for Webhook {
    fn build<'a>(&'a self, sending: Sending<'a>) -> Result<Message<'a>, Unbuildable> {
        self.writer.message(sending)
    }

    fn cost(&self, event: &Event) -> usize {
        self.writer.cost(event).saturating_add(self.endpoint.header_bytes())
    }

    fn reshapes(&self) -> bool {
        self.writer.reshapes()
    }

    fn connect(&self, network: Network) -> Result<Box<dyn Connection>> {
        http::connect(&self.endpoint, network)
    }
}
