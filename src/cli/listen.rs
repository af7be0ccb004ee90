//! `hooklog listen`: pulls events, and delivers them to a local server as a hook would.

use std::{sync::Arc, time::Duration};

use clap::Args;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{
    body::Body,
    credentials::CredentialFlags,
    events::{FeedFlags, Puller},
    format::FormatFlags,
    output::{Output, printable},
    remote::RemoteFlags,
};
use crate::{
    clock,
    destinations::{Credentials, Kind, Network},
    model::{
        event::Event,
        hook::{
            Settings,
            secret::{self, SigningMaterial},
        },
        ids::{DeliveryId, PublicId},
        parse::{input, server_url::with_default_scheme},
    },
    ops::hooks::change::HookChange,
    outbound::{AddressPolicy, Outbound, OutboundConfig},
    push::{Exchange, Sender},
    wire::Sending,
};

#[derive(Args)]
pub struct Listen {
    /// Your server, such as http://localhost:3000/webhooks
    #[arg(long, value_name = "URL")]
    forward_to: String,

    /// Accept any certificate from it
    #[arg(long)]
    skip_verify: bool,

    /// The org
    #[arg(long)]
    org: String,

    #[command(flatten)]
    feed: FeedFlags,

    #[command(flatten)]
    format: FormatFlags,

    #[command(flatten)]
    credentials: CredentialFlags,

    #[command(flatten)]
    remote: RemoteFlags,
}

impl Listen {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        // The secret is the same on every run, so that the local server needs to be set up only once.
        let derived = |what: &str| Sha256::digest(format!("hooklog listen {what}\0{}\0{}", self.org, remote.token));
        let id_bytes = derived("hook");
        let id = PublicId(std::array::from_fn(|at| id_bytes[at]));
        let mut fields = Body::default();
        self.format.add_to(&mut fields)?;
        fields.set_all(&self.credentials.fields()?)?;
        let destination = with_default_scheme(&self.forward_to);
        fields.set_all(&json!({"destination": destination, "eventTypes": ["*"], "verifyTls": !self.skip_verify}))?;

        let mut settings = Settings::default();
        let mut credentials = Credentials::default();
        let change: HookChange = input::parse(&serde_json::to_string(&fields)?)?;
        let hook_type = change.hook_type.unwrap_or_default();
        change.apply(hook_type, &mut settings, &mut credentials)?;
        let shows_secret = !fields.has("secret");
        if shows_secret {
            credentials.secret = secret::format_secret(derived("secret").into(), settings.format.signing);
        }
        let anywhere = AddressPolicy { allowed: vec!["0.0.0.0/0".parse()?, "::/0".parse()?] };
        let outbound = Outbound::new(OutboundConfig { policy: anywhere, ..OutboundConfig::default() }, usize::MAX)?;
        let network = Network { outbound: Arc::new(outbound), hook: id, budget: None };
        let output = Kind::of(hook_type, settings.format.profile).output(id, &settings, &credentials)?;
        let sender = Sender::new(output, &settings, network)?;

        let mut feed = Puller::new(&remote, &self.org, self.feed, None);
        feed.skip_to_the_end().await?;
        let key = match SigningMaterial::of(&credentials.secret, &settings.format)? {
            SigningMaterial::Hmac(_) if shows_secret => format!(" The secret is {}", credentials.secret),
            material => material.public_key().map(|key| format!(" The public key is {key}")).unwrap_or_default(),
        };
        let gap = settings.requests_per_second().map(|rate| Duration::from_secs_f64(1.0 / rate));
        let destination = settings.destination.unwrap_or_default();
        let profile = settings.format.profile;
        remote.output.say(&format!("Ready: forwarding to {destination} in the {profile} profile.{key}"));
        loop {
            for event in feed.next(true).await? {
                forward(&sender, id, &event, remote.output).await?;
                if let Some(gap) = gap {
                    tokio::time::sleep(gap).await;
                }
            }
        }
    }
}

/// Any answer completes the event. It is only retried while the server cannot be reached, such as during a restart.
async fn forward(sender: &Sender, hook: PublicId, event: &Event, output: Output) -> std::io::Result<()> {
    let mut has_warned = false;
    let attempt = loop {
        let sending = Sending { event, delivery: DeliveryId::of(hook, event.id), attempt: 1, time: clock::wall() };
        let Exchange { attempt, found_no_listener, .. } = sender.deliver(sending, None).await;
        let Some(error) = attempt.error.as_ref().filter(|_| found_no_listener) else { break attempt };
        if !std::mem::replace(&mut has_warned, true) {
            output.warn(&format!("{error}; event {} waits for your server", event.id));
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    };
    if output.json {
        let mut line = json!(attempt);
        line["eventId"] = event.id.into();
        line["eventType"] = event.type_name().into();
        return output.line(line);
    }
    let outcome = attempt.error.unwrap_or_else(|| format!("HTTP {}", attempt.response_status.unwrap_or_default()));
    let time = attempt.attempted_on.date_time().format("%H:%M:%S");
    let name = event.type_name();
    output.line(printable(&format!("{time}  #{}  {name}  {outcome}  {} ms", event.id, attempt.duration_ms)))
}
