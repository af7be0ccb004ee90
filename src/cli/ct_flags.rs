//! The flags of `hooklog serve` that set up the Certificate Transparency watcher.

use std::{path::PathBuf, time::Duration};

use anyhow::anyhow;
use clap::{Args, ValueEnum};

use super::units::positive_duration;
use crate::{
    ct::{Config, LogList, Protocol, Source},
    model::{org::email::Email, parse::server_url::ServerUrl},
};

#[derive(Args)]
pub struct CtFlags {
    /// Follow this RFC 6962 log; may repeat
    #[arg(long, env = "HOOKLOG_CT_LOG", hide_env_values = true, value_delimiter = ',', value_name = "URL")]
    ct_log: Vec<String>,

    /// Follow this Static CT API log, by its monitoring URL; may repeat
    #[arg(long, env = "HOOKLOG_CT_TILED_LOG", hide_env_values = true, value_delimiter = ',', value_name = "URL")]
    ct_tiled_log: Vec<String>,

    /// Follow the logs of this log list (v3 JSON), which is read again when it changes
    #[arg(long, env = "HOOKLOG_CT_LOG_LIST", value_name = "FILE")]
    ct_log_list: Option<PathBuf>,

    /// Where to start in a log not seen before
    #[arg(long, env = "HOOKLOG_CT_START", default_value = "end", value_name = "PLACE")]
    ct_start: Start,

    /// How often to ask each log for new entries
    #[arg(long, env = "HOOKLOG_CT_POLL", default_value = "10s", value_parser = positive_duration, value_name = "DURATION")]
    ct_poll: Duration,

    /// An e-mail address or URL at which the logs' operators can reach you; it goes into the User-Agent
    #[arg(long, env = "HOOKLOG_CT_CONTACT", value_parser = contact, value_name = "CONTACT")]
    ct_contact: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Start {
    End,
    Beginning,
}

impl CtFlags {
    pub fn config(self) -> anyhow::Result<Config> {
        let mut sources = Vec::new();
        for (flag, urls, protocol) in
            [("--ct-log", self.ct_log, Protocol::Rfc6962), ("--ct-tiled-log", self.ct_tiled_log, Protocol::StaticCt)]
        {
            for url in urls.iter().filter(|url| !url.trim().is_empty()) {
                sources.push(Source::new(url, protocol).map_err(|error| anyhow!("{flag}: {error}"))?);
            }
        }
        Ok(Config {
            sources,
            list: self.ct_log_list.as_deref().map(LogList::read).transpose()?,
            from_beginning: self.ct_start == Start::Beginning,
            poll: self.ct_poll,
            contact: self.ct_contact,
        })
    }
}

fn contact(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let is_url = ServerUrl::http(text).is_ok_and(|url| url.basic.is_none());
    let is_address = Email::try_from(text.trim_start_matches("mailto:").to_owned()).is_ok();
    // The text goes into a comment in the `User-Agent` header.
    let is_plain = text.len() <= 200 && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"()\\".contains(&byte));
    (is_plain && (is_url || is_address))
        .then(|| text.into())
        .ok_or("expected an e-mail address or an https:// URL, in ASCII")
}
