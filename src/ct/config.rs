//! Which logs to follow, and how.

use std::{collections::HashMap, time::Duration};

use super::source::{LogList, Source};
use crate::clock::now;

#[derive(Clone)]
pub struct Config {
    /// The logs that are named by flags.
    pub sources: Vec<Source>,
    pub list: Option<LogList>,
    /// Whether to read a new log from its first entry, rather than from its end.
    pub from_beginning: bool,
    pub poll: Duration,
    pub contact: Option<String>,
}

impl Config {
    pub fn has_logs(&self) -> bool {
        !self.sources.is_empty() || self.list.is_some()
    }

    pub(super) fn to_follow(&self) -> HashMap<String, Source> {
        let with_key = |source: &Source| Source {
            key: self.list.as_ref().and_then(|list| list.key_of(&source.name)),
            ..source.clone()
        };
        let listed = self.list.iter().flat_map(|list| list.to_follow(now())).cloned();
        listed.chain(self.sources.iter().rev().map(with_key)).map(|source| (source.name.clone(), source)).collect()
    }
}
