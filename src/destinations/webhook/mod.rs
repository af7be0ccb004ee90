//! A customer's own server, which gets signed requests in the format of the hook's profile.

use std::sync::Arc;

use super::{
    credentials::Credentials,
    http::{self, Endpoint},
    kind::{Kind, Section, TemplateHelp, UrlField},
    output::{Connection, Network, Output},
};
use crate::{
    model::{
        error::Result,
        event::Event,
        hook::{HookType, Settings, kind::Protocol},
        ids::PublicId,
    },
    template::Marking,
    wire::{BatchSending, Message, Sending, Unbuildable, Writer},
};

pub const KIND: Kind = Kind {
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
    rules: |_, _| Ok(()),
    new_output,
};

struct Webhook {
    writer: Writer,
    endpoint: Arc<Endpoint>,
}

fn new_output(hook: PublicId, settings: &Settings, credentials: &Credentials) -> Result<Arc<dyn Output>> {
    let endpoint = Endpoint::new(credentials.required_url(settings)?, settings, credentials, http::by_status(settings));
    Ok(Arc::new(Webhook { writer: credentials.writer(hook, settings, Marking::Off)?, endpoint: endpoint.into() }))
}

impl Output for Webhook {
    fn build<'a>(&'a self, sending: Sending<'a>) -> Result<Message<'a>, Unbuildable> {
        self.writer.message(sending)
    }

    fn build_batch(&self, sending: BatchSending<'_>) -> Result<Message<'static>, Unbuildable> {
        self.writer.batch(sending).map(Message::into_owned)
    }

    fn cost(&self, event: &Event) -> usize {
        self.writer.cost(event).saturating_add(self.endpoint.header_bytes())
    }

    fn connect(&self, network: Network) -> Result<Box<dyn Connection>> {
        http::connect(&self.endpoint, network)
    }
}
