//! Amazon SQS, and whatever else speaks its JSON protocol.

mod answer;
pub mod credentials;
mod request;

use std::sync::Arc;

use self::{
    credentials::Aws,
    request::{Queue, is_fifo_queue},
};
use super::{
    credentials::Credentials,
    http::{self, Endpoint},
    kind::{Field, Kind, Section, UrlField},
    output::{Connection, Network, Output},
};
use crate::{
    model::{
        error::{Error, Result},
        event::Event,
        hook::{HookType, Settings, kind::Protocol},
        ids::PublicId,
    },
    template::Marking,
    wire::{Message, Sending, Unbuildable, Writer},
};

const EXAMPLE_URL: &str = "https://sqs.eu-west-1.amazonaws.com/123456789012/orders";

pub const KIND: Kind = Kind {
    hook_type: HookType::Sqs,
    profile: None,
    label: "Amazon SQS",
    short_label: Some("SQS"),
    noun: "a queue",
    url: Some(UrlField {
        protocol: Protocol::Http,
        label: "Queue URL",
        placeholder: EXAMPLE_URL,
        hint: "The key below needs `sqs:SendMessage` on it.",
        is_secret: false,
    }),
    own_fields: &[
        Field {
            name: "aws.accessKeyId",
            label: "Access key id",
            placeholder: "AKIA…",
            flag: "aws-access-key-id",
            value_name: "ID",
            help: "The destination is an SQS queue, and this key may send to it",
            is_secret: false,
        },
        Field {
            name: "aws.secretAccessKey",
            label: "Secret access key",
            placeholder: "",
            flag: "aws-secret-access-key",
            value_name: "SECRET",
            help: "The key's secret; *** keeps the stored one",
            is_secret: true,
        },
        Field {
            name: "aws.sessionToken",
            label: "Session token",
            placeholder: "Only for a temporary key",
            flag: "aws-session-token",
            value_name: "TOKEN",
            help: "For a temporary key",
            is_secret: true,
        },
        Field {
            name: "aws.region",
            label: "Region",
            placeholder: "As in the URL",
            flag: "aws-region",
            value_name: "REGION",
            help: "The queue's region [default: as in its URL]",
            is_secret: false,
        },
    ],
    sections: &[
        Section::MESSAGE,
        Section::Pace {
            default_rate: "No limit",
            note_on_order: "A new FIFO queue takes all events one at a time, unless you choose an order for each entity.",
        },
    ],
    is_signed: false,
    is_ordered: is_fifo_queue,
    rules,
    new_output,
};

fn rules(settings: &Settings, credentials: &Credentials) -> Result<()> {
    KIND.refuse_webhook_fields(settings, credentials)?;
    let target = credentials.required_url(settings)?.target;
    if credentials.basic.is_some() || target == "/" || target.contains('?') {
        let message = format!("give the queue's URL without a password or a query, like {EXAMPLE_URL}");
        return Err(Error::invalid("destination", message));
    }
    key_in(credentials).map(drop)
}

fn key_in(credentials: &Credentials) -> Result<&Aws> {
    credentials.aws.as_ref().ok_or_else(|| Error::missing("aws"))
}

struct Sqs {
    writer: Writer,
    is_json: bool,
    queue: Queue,
    endpoint: Arc<Endpoint>,
}

fn new_output(hook: PublicId, settings: &Settings, credentials: &Credentials) -> Result<Arc<dyn Output>> {
    let url = credentials.required_url(settings)?;
    let key = key_in(credentials)?;
    let queue = Queue::new(&url, key, settings.order_by);
    // Every request goes to the service's root, and names the queue in its body.
    let mut endpoint = Endpoint {
        target: "/".into(),
        shown_url: url.origin.url(),
        secret_message_headers: &["authorization", "x-amz-security-token"],
        ..Endpoint::new(url, settings, credentials, Box::new(answer::classify))
    };
    key.session_token.iter().for_each(|token| endpoint.secrets.add(token));
    Ok(Arc::new(Sqs {
        writer: credentials.writer(hook, settings, Marking::Off)?,
        is_json: settings.format.content_type.is_json(),
        queue,
        endpoint: endpoint.into(),
    }))
}

impl Output for Sqs {
    fn build<'a>(&'a self, sending: Sending<'a>) -> Result<Message<'a>, Unbuildable> {
        self.queue.request(self.writer.message(sending)?, self.is_json, sending).map_err(Unbuildable::ForGood)
    }

    fn cost(&self, event: &Event) -> usize {
        self.writer.cost(event)
    }

    fn corrupt(&self, _: &mut Message<'_>) -> Result<()> {
        Err(Error::invalid("invalid", "a queue takes any message, so there is no payload to corrupt"))
    }

    fn connect(&self, network: Network) -> Result<Box<dyn Connection>> {
        http::connect(&self.endpoint, network)
    }
}
