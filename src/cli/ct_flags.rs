//! The flags of `hooklog serve` that set up the Certificate Transparency watcher.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use clap::{Args, ValueEnum};

use super::serve::positive_duration;
use crate::{
    ct::{Config, Protocol, Source},
    model::text,
};

#[derive(Args)]
pub struct CtFlags {
    /// Follow this RFC 6962 log; may repeat
    #[arg(long, env = "HOOKLOG_CT_LOG", hide_env_values = true, value_delimiter = ',', value_name = "URL")]
    ct_log: Vec<String>,

    /// Follow this Static CT API log, by its monitoring URL; may repeat
    #[arg(long, env = "HOOKLOG_CT_TILED_LOG", hide_env_values = true, value_delimiter = ',', value_name = "URL")]
    ct_tiled_log: Vec<String>,

    /// Follow the usable and qualified logs of this log list (v3 JSON)
    #[arg(long, env = "HOOKLOG_CT_LOG_LIST", value_name = "FILE")]
    ct_log_list: Option<PathBuf>,

    /// Where to start in a log not seen before
    #[arg(long, env = "HOOKLOG_CT_START", default_value = "end", value_name = "PLACE")]
    ct_start: Start,

    /// How often to ask each log for new entries
    #[arg(long, env = "HOOKLOG_CT_POLL", default_value = "10s", value_parser = positive_duration, value_name = "DURATION")]
    ct_poll: Duration,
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
                sources.push(Source::new(url, protocol).map_err(|fault| anyhow!("{flag}: {fault}"))?);
            }
        }
        if let Some(file) = &self.ct_log_list {
            sources.extend(listed(file).with_context(|| format!("cannot use --ct-log-list {}", file.display()))?);
        }
        let mut names = HashSet::new();
        sources.retain(|source| names.insert(source.name.clone()));
        Ok(Config { sources, from_beginning: self.ct_start == Start::Beginning, poll: self.ct_poll })
    }
}

fn listed(file: &Path) -> anyhow::Result<Vec<Source>> {
    Source::listed(&text::decode(&std::fs::read(file)?, None)?).map_err(|fault| anyhow!(fault))
}
