//! Turning one log's checked entries into events, which commit together with its position.

use std::rc::Rc;

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{
    certificate::Certificate, error::FetchError, issuers::KnownIssuers, leaf::Leaf, read_ahead::Watcher,
    reader::LogReader, status::LogStatus, window::ScannedEntry,
};
use crate::{
    model::{ct::TreeHead, event::event_type::CT_ENTRY},
    ops::events::publish,
    store::{CtPosition, Entry},
};

const COMMIT_BYTES: usize = 1 << 20;

pub struct Publisher {
    watcher: Rc<Watcher>,
    reader: Rc<LogReader>,
    status: Rc<LogStatus>,
    issuers: KnownIssuers,
    /// The position and the head, as the database has them.
    pub position: CtPosition,
    pub head: Option<TreeHead>,
}

impl Publisher {
    pub fn new(watcher: Rc<Watcher>, reader: Rc<LogReader>, status: Rc<LogStatus>) -> Self {
        Self { watcher, reader, status, issuers: KnownIssuers::default(), position: CtPosition::UNSEEN, head: None }
    }

    /// The entries start at the position.
    pub async fn publish(&mut self, entries: &[ScannedEntry]) -> Result<(), FetchError> {
        let start = self.position;
        let watcher = self.watcher.clone();
        let mut events = Vec::new();
        let mut bytes = 0;
        for (index, entry) in (start.index..).zip(entries) {
            let Some((leaf, certificate)) = entry.leaf.as_deref().and_then(|leaf| Some((leaf, Certificate::of(leaf)?)))
            else {
                continue;
            };
            let orgs = watcher.domains.index().matches(&certificate.hosts);
            let mut data = None;
            for (org, (id, hosts)) in orgs.into_iter().filter(|(org, _)| CtPosition { index, last_org: *org } > start) {
                let Some(account) = publish::org_with_type_enabled(&watcher.app.catalog, org, &id, CT_ENTRY).await?
                else {
                    continue;
                };
                let data = match &mut data {
                    Some(data) => data,
                    None => data.insert(self.describe(index, leaf, &certificate).await),
                };
                data["matchedHosts"] = hosts.iter().map(|position| certificate.hosts[*position].as_str()).collect();
                let event = Entry::own(&account.org, CT_ENTRY, data.to_string(), &watcher.app.options.defaults);
                bytes += event.draft.data.len();
                events.push(event);
                if bytes >= COMMIT_BYTES {
                    self.commit(std::mem::take(&mut events), CtPosition { index, last_org: org }).await?;
                    bytes = 0;
                }
            }
        }
        self.commit(events, CtPosition::before(start.index + entries.len() as i64)).await?;
        self.status.metrics.entries.inc_by(entries.len() as u64);
        for (index, entry) in (start.index..).zip(entries).filter(|(_, entry)| entry.is_unparsable) {
            self.status.metrics.unparsable.inc();
            let error = if entry.is_empty { "the log keeps serving it empty" } else { "it holds no certificate" };
            tracing::warn!(log = self.status.name, index, error, "skipped a CT entry that cannot be parsed");
        }
        Ok(())
    }

    async fn describe(&mut self, index: i64, leaf: &Leaf, certificate: &Certificate<'_>) -> Value {
        let chain = self.issuers.chain(&self.reader.fetcher, leaf).await;
        json!({
            "log": self.status.name,
            "index": index,
            "timestamp": leaf.timestamp,
            "sha256": hex::encode(Sha256::digest(leaf.certificate())),
            "precert": leaf.precert,
            "subject": certificate.subject(),
            "issuer": certificate.issuer(),
            "hosts": certificate.hosts,
            "matchedHosts": [],
            "chain": chain.iter().map(|der| STANDARD.encode(der)).collect::<Vec<_>>(),
        })
    }

    /// Stores the events, the new position and the head, but only if the stored position is the one that they follow.
    pub async fn commit(&mut self, events: Vec<Entry>, to: CtPosition) -> Result<(), FetchError> {
        let app = &self.watcher.app;
        let name = self.status.name.clone();
        let from = self.position;
        let head = self.head;
        let node = app.node.membership.node;
        if !publish::publish_own(app, events, move |db| db.advance_ct_log(&name, node, from, to, head)).await? {
            return Err("another node has taken the log over".into());
        }
        self.position = to;
        self.status.metrics.lag.set(self.lag());
        Ok(())
    }

    pub fn lag(&self) -> i64 {
        self.head.map_or(0, |head| (head.size - self.position.index).max(0))
    }
}
