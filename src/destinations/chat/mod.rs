//! Slack, Discord and Teams. Each is a webhook with a profile of its own, a secret URL, and no signature.

mod answer;
mod discord_limits;
mod limits;
mod mentions;
mod message;
mod service;
mod slack_limits;
mod summary;

use std::sync::Arc;

use self::service::Service;
use super::{
    credentials::Credentials,
    http::{self, Endpoint},
    kind::{Kind, Section, TemplateHelp, UrlField},
    output::{Connection, Network, Output},
};
use crate::{
    model::{
        error::{Error, Result},
        event::Event,
        hook::{
            HookType, Settings,
            kind::Protocol,
            profile::{Profile, Signing},
        },
        ids::PublicId,
    },
    template::{self, Marking},
    wire::{Message, PARSING_COST, Sending, Unbuildable, Writer},
};

const DISCORD_API_VERSION: u32 = 10;

pub const SLACK: Kind = kind(
    Profile::Slack,
    "Slack",
    "https://hooks.slack.com/services/…",
    "From Incoming Webhooks in your Slack app. Its path is never shown again.",
);
pub const DISCORD: Kind = kind(
    Profile::Discord,
    "Discord",
    "https://discord.com/api/webhooks/…",
    "From Integrations in the channel's settings. Its path is never shown again.",
);
pub const TEAMS: Kind = Kind {
    sections: &[Section::Template(TEMPLATE_HELP), TEAMS_PACE],
    ..kind(
        Profile::Teams,
        "Teams",
        "https://….powerplatform.com/…",
        "From a workflow that starts when a Teams webhook request is received. Its path is never shown again.",
    )
};

const PACE: Section = Section::Pace { default_rate: "What the service allows", note_on_order: "" };
const TEAMS_PACE: Section = Section::Pace { default_rate: "0.08: its bot posts 25 in 5 minutes", note_on_order: "" };

const TEMPLATE_HELP: TemplateHelp = TemplateHelp {
    title: "Message",
    placeholder: "Order {{ data.id }} was paid",
    hint: "Left empty, a summary of the event is posted. Write text, or the whole message as JSON, and put a value \
           of the event into it with `{{ data.id }}`.",
    offers_body: false,
};

const fn kind(profile: Profile, label: &'static str, url: &'static str, hint: &'static str) -> Kind {
    Kind {
        hook_type: HookType::Webhook,
        profile: Some(profile),
        label,
        short_label: None,
        noun: "a chat",
        url: Some(UrlField { protocol: Protocol::Http, label: "Webhook URL", placeholder: url, hint, is_secret: true }),
        own_fields: &[],
        sections: &[Section::Template(TEMPLATE_HELP), PACE],
        is_signed: false,
        is_ordered: |_| false,
        rules,
        new_output,
    }
}

/// A chat hook must use its profile's body, because only that body is protected against mentions.
fn rules(settings: &Settings, _: &Credentials) -> Result<()> {
    let format = &settings.format;
    let profile = settings.format.profile;
    let rules = [
        ("body", format.body == profile.spec().body, "has its own body; to shape it, send a `template`"),
        ("contentType", format.content_type.is_json(), "sends JSON"),
        ("signing", format.signing == Signing::None, "is unsigned"),
    ];
    match rules.into_iter().find(|(_, holds, _)| !holds) {
        Some((field, _, rule)) => Err(Error::invalid(field, format!("the {profile} profile {rule}"))),
        None => Ok(()),
    }
}

struct Chat {
    service: Service,
    writer: Writer,
    /// The template has a `$for`.
    has_list_loop: bool,
    endpoint: Arc<Endpoint>,
}

fn new_output(hook: PublicId, settings: &Settings, credentials: &Credentials) -> Result<Arc<dyn Output>> {
    let service = match settings.format.profile {
        Profile::Discord => Service::Discord,
        Profile::Teams => Service::Teams,
        _ => Service::Slack,
    };
    let url = credentials.required_url(settings)?;
    let classify = answer::classifier(service, settings);
    let mut endpoint = Endpoint::new(url, settings, credentials, classify);
    if service == Service::Discord {
        endpoint.target = discord_target(&endpoint.target);
    }
    let has_list_loop =
        settings.template.as_ref().map(template::usage).transpose()?.is_some_and(|usage| usage.has_list_loop);
    Ok(Arc::new(Chat {
        service,
        has_list_loop,
        writer: credentials.writer(hook, settings, Marking::On)?,
        endpoint: endpoint.into(),
    }))
}

/// Without `wait`, Discord answers 204 even for a message that it drops. Without `with_components`, it drops those.
fn discord_target(target: &str) -> String {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let is_ours = |pair: &str| pair.starts_with("wait=") || pair.starts_with("with_components=");
    let others = query.split('&').filter(|pair| !pair.is_empty() && !is_ours(pair));
    let query: Vec<&str> = others.chain(["wait=true", "with_components=true"]).collect();
    format!("{}?{}", with_discord_version(path), query.join("&"))
}

/// The URL that Discord hands out has no version, and so gets an old one that counts some waits in milliseconds.
fn with_discord_version(path: &str) -> String {
    let Some((api, webhook)) = path.split_once("/webhooks/") else { return path.into() };
    let is_old = |version: &str| version.parse().is_ok_and(|version: u32| version < DISCORD_API_VERSION);
    match api.rsplit_once("/api") {
        Some((base, version)) if version.is_empty() || version.strip_prefix("/v").is_some_and(is_old) => {
            format!("{base}/api/v{DISCORD_API_VERSION}/webhooks/{webhook}")
        }
        _ => path.into(),
    }
}

impl Output for Chat {
    fn build<'a>(&'a self, sending: Sending<'a>) -> Result<Message<'a>, Unbuildable> {
        let body = match self.writer.render(sending)? {
            Some(json) => self.service.message(&json, self.has_list_loop).map_err(Unbuildable::ForGood)?,
            None => self.service.summary(sending.event),
        };
        Ok(self.writer.with_headers(sending, body.into()))
    }

    fn cost(&self, event: &Event) -> usize {
        self.writer.cost(event).saturating_mul(PARSING_COST).saturating_add(self.endpoint.header_bytes())
    }

    fn connect(&self, network: Network) -> Result<Box<dyn Connection>> {
        http::connect(&self.endpoint, network)
    }
}
