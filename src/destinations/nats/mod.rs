//! NATS with JetStream.

#[cfg(feature = "nats")]
mod client;
#[cfg(feature = "nats")]
mod streams;

use std::sync::Arc;

use tokio::time::Instant;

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

const EXAMPLE_URL: &str = "tls://user:password@nats.example.com:4222";

pub const KIND: Kind = Kind {
    hook_type: HookType::Nats,
    profile: None,
    label: "NATS",
    short_label: Some("NATS"),
    noun: "NATS",
    url: Some(UrlField {
        protocol: Protocol::Nats,
        label: "Server URL",
        placeholder: EXAMPLE_URL,
        hint: "`user:password@` or `token@` is never shown again. A JetStream stream must cover the subject.",
        is_secret: false,
    }),
    own_fields: &[Field { label: "Subject", ..TOPIC }],
    sections: &[Section::MESSAGE, Section::DEFAULT_PACE, Section::Tls],
    is_signed: false,
    is_ordered: |_| false,
    rules,
    new_output,
};

fn rules(settings: &Settings, credentials: &Credentials) -> Result<()> {
    if !cfg!(feature = "nats") {
        return Err(Error::invalid("hookType", broker::not_built("nats")));
    }
    KIND.refuse_webhook_fields(settings, credentials)?;
    let url = credentials.required_url(settings)?;
    if url.target != "/" || url.shown.contains(',') {
        let message = format!(
            "give one server's URL without a path or a query, like {EXAMPLE_URL}; the subject has a field of its own"
        );
        return Err(Error::invalid("destination", message));
    }
    broker::check_name(&TOPIC, settings)?;
    if TOPIC.value_in(settings).is_some_and(|subject| !is_subject(subject)) {
        let message = "a subject is words joined by `.`, without spaces or the wildcards `*` and `>`";
        return Err(Error::invalid("topic", message));
    }
    Ok(())
}

fn is_subject(text: &str) -> bool {
    !text.contains(char::is_whitespace) && text.split('.').all(|word| !["", "*", ">"].contains(&word))
}

fn new_output(hook: PublicId, settings: &Settings, credentials: &Credentials) -> Result<Arc<dyn Output>> {
    broker::output(hook, settings, credentials, Nats { login: Login::of(credentials)? })
}

struct Nats {
    login: Option<Login>,
}

#[async_trait::async_trait(?Send)]
impl Connector for Nats {
    #[cfg(feature = "nats")]
    async fn connect(&self, route: &Route, deadline: Instant) -> Result<Box<dyn Client>, Failure> {
        Ok(Box::new(client::connect(self.login.clone(), route, deadline).await?))
    }

    #[cfg(not(feature = "nats"))]
    async fn connect(&self, _: &Route, _: Instant) -> Result<Box<dyn Client>, Failure> {
        Err(Failure::of_connection(broker::not_built("nats")))
    }

    fn describe(&self, publication: &Publication<'_>) -> Vec<(&'static str, String)> {
        vec![("subject", publication.topic.into()), ("Nats-Msg-Id", publication.id.into())]
    }
}
