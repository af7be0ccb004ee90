//! `hooklog hooks lease`.

use std::time::Duration;

use actix_web::http::Method;
use clap::Args;
use serde::Deserialize;
use serde_json::{json, value::RawValue};

use super::{
    output::printable,
    remote::{Remote, given},
    units::duration,
};
use crate::model::ids::EventId;

#[derive(Args)]
pub struct LeaseFlags {
    /// Take this many at most [default: 10]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,

    /// How long no other lease gets them [default: 60s]
    #[arg(long = "for", value_parser = duration, value_name = "DURATION")]
    duration: Option<Duration>,

    /// Wait this long for an event, 60s at most
    #[arg(long, value_parser = duration, value_name = "DURATION")]
    wait: Option<Duration>,

    /// Extend the leases of these events instead; may repeat
    #[arg(long, value_delimiter = ',', value_name = "EVENT_ID", conflicts_with_all = ["limit", "wait"])]
    renew: Vec<EventId>,

    /// End the leases of these events instead, so that they can be leased again at once; may repeat
    #[arg(long, value_delimiter = ',', value_name = "EVENT_ID", conflicts_with_all = ["limit", "wait", "duration", "renew"])]
    release: Vec<EventId>,

    /// In this version, or `published` [default: the hook's]
    #[arg(long, value_name = "NAME")]
    api_version: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Lease {
    events: Vec<Box<RawValue>>,
    leased_until: String,
}

impl LeaseFlags {
    pub async fn run(self, remote: &Remote, path: &str) -> anyhow::Result<()> {
        let request = given(json!({
            "limit": self.limit,
            "seconds": self.duration.map(|duration| duration.as_secs_f64()),
            "wait": self.wait.map(|wait| wait.as_secs_f64()),
            "renew": self.renew,
            "release": self.release,
            "apiVersion": self.api_version,
        }));
        let lease: Lease = remote.call(Method::POST, path, request.to_string()).await?;
        lease.events.iter().try_for_each(|event| remote.output.line(printable(event.get())))?;
        if !self.release.is_empty() {
            remote.output.say(&format!("Leases ended: {}.", lease.events.len()));
        } else if lease.events.is_empty() {
            remote.output.say("Nothing was leased.");
        } else {
            remote.output.say(&format!("Leased until {}. End that with `hooklog hooks ack`.", lease.leased_until));
        }
        Ok(())
    }
}
