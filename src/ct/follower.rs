//! Following one log: read on from the stored position, match, publish, back off.

use std::{rc::Rc, sync::Arc, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::{StreamExt, stream};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{
    Config, Source,
    certificate::Certificate,
    domains::Domains,
    fetch::Fault,
    leaf::Leaf,
    reader::{Reader, STRIDE},
};
use crate::{
    metrics::CtMetrics,
    model::event_type::CT_ENTRY,
    ops::{App, publish},
    store::{CtPosition, Entry},
};

/// Strides fetched at once while the log is behaving.
const READ_AHEAD: usize = 4;
const COMMIT_BYTES: usize = 1 << 20;
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

pub struct Follower {
    app: Arc<App>,
    name: String,
    reader: Rc<Reader>,
    domains: Rc<Domains>,
    metrics: CtMetrics,
    from_beginning: bool,
    poll: Duration,
    /// As it is stored.
    position: CtPosition,
    tree_size: i64,
    /// Rounds in a row that ended in a fault and got no further.
    failures: u32,
    is_troubled: bool,
}

impl Follower {
    pub fn new(app: Arc<App>, source: &Source, config: &Config, domains: Rc<Domains>) -> Self {
        Self {
            name: source.name.clone(),
            reader: Reader::new(source, app.outbound.clone()).into(),
            metrics: app.metrics.of_ct_log(&source.name),
            from_beginning: config.from_beginning,
            poll: config.poll,
            position: CtPosition::UNSEEN,
            tree_size: 0,
            failures: 0,
            is_troubled: false,
            domains,
            app,
        }
    }

    pub async fn run(mut self) {
        loop {
            let wait = match self.round().await {
                Ok(()) => {
                    (self.failures, self.is_troubled) = (0, false);
                    self.poll
                }
                Err(fault) => self.back_off(&fault),
            };
            tokio::time::sleep(wait).await;
        }
    }

    fn back_off(&mut self, fault: &Fault) -> Duration {
        self.metrics.errors.inc();
        self.failures = self.failures.saturating_add(1);
        // Rate limits are everyday business while catching up, so only a change for the worse is logged.
        if !std::mem::replace(&mut self.is_troubled, true) || (self.failures > 2 && self.failures.is_power_of_two()) {
            tracing::warn!(log = self.name, index = self.position.index, error = fault.message, "cannot read a CT log");
        }
        let backoff = self.poll.min(Duration::from_secs(1)) * (1 << (self.failures - 1).min(20));
        let asked = fault.retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER);
        backoff.min(LONGEST_BACKOFF).mul_f64(rand::random_range(0.9..1.1)).max(asked)
    }

    /// Reads to the end of the tree as it is now, unless another node follows this log.
    async fn round(&mut self) -> Result<(), Fault> {
        let (name, node) = (self.name.clone(), self.app.membership.node);
        let Some(stored) = self.app.store.write(move |db| db.claim_ct_log(&name, node)).await? else {
            self.metrics.lag.set(0);
            return Ok(());
        };
        let size = self.reader.tree_size().await?;
        self.tree_size = size;
        self.position = stored;
        if stored == CtPosition::UNSEEN {
            self.commit(Vec::new(), CtPosition::before(if self.from_beginning { 0 } else { size })).await?;
            tracing::info!(log = self.name, index = self.position.index, "following a new CT log");
        }
        self.metrics.lag.set((self.tree_size - self.position.index).max(0));

        // A front end that is behind the position gives an empty range.
        let next_stride = |start: i64| (start - start % STRIDE + STRIDE).min(size);
        let starts = std::iter::successors(Some(self.position.index), |start| Some(next_stride(*start)));
        let reader = self.reader.clone();
        let ranges = stream::iter(starts.take_while(|start| *start < size));
        let stretches = ranges.map(|start| reader.entries(start..next_stride(start)));
        let mut stretches = stretches.buffered(if self.is_troubled { 1 } else { READ_AHEAD });
        while let Some(stretch) = stretches.next().await {
            self.publish(&stretch.leaves).await?;
            stretch.fault.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// The leaves start at the position.
    async fn publish(&mut self, leaves: &[Option<Leaf>]) -> Result<(), Fault> {
        let (start, mut entries, mut bytes) = (self.position, Vec::new(), 0);
        let (mut matched, mut unparsable) = (Vec::new(), Vec::new());
        let known = self.domains.current(&self.app).await?;
        for (index, leaf) in (start.index..).zip(leaves) {
            let leaf = leaf.as_ref().ok_or_else(|| "the entry is malformed".to_owned());
            match leaf.and_then(|leaf| Ok((leaf, Certificate::parse(&leaf.certificate)?))) {
                Ok((leaf, certificate)) => {
                    let orgs = known.matches(&certificate.hosts);
                    matched.extend((!orgs.is_empty()).then_some((index, leaf, certificate, orgs)));
                }
                Err(error) => unparsable.push((index, error)),
            }
        }
        drop(known);

        for (index, leaf, certificate, orgs) in matched {
            let mut data = None;
            for (org, (id, hosts)) in orgs.into_iter().filter(|(org, _)| CtPosition { index, told: *org } > start) {
                let Some(account) = publish::audience(&self.app, org, &id, CT_ENTRY).await? else { continue };
                let data = match &mut data {
                    Some(data) => data,
                    None => data.insert(self.describe(index, leaf, &certificate).await?),
                };
                data["matchedHosts"] = hosts.iter().map(|position| certificate.hosts[*position].as_str()).collect();
                let entry = Entry::own(&account.org, CT_ENTRY, data.to_string(), &self.app.defaults);
                bytes += entry.draft.data.len();
                entries.push(entry);
                if bytes >= COMMIT_BYTES {
                    self.commit(std::mem::take(&mut entries), CtPosition { index, told: org }).await?;
                    bytes = 0;
                }
            }
        }
        if !leaves.is_empty() {
            self.commit(entries, CtPosition::before(start.index + leaves.len() as i64)).await?;
        }
        self.metrics.entries.inc_by(leaves.len() as u64);
        for (index, error) in unparsable {
            self.metrics.unparsable.inc();
            tracing::warn!(log = self.name, index, error, "skipped a CT entry that cannot be parsed");
        }
        Ok(())
    }

    async fn describe(
        &self,
        index: i64,
        leaf: &Leaf,
        certificate: &Certificate<'_>,
    ) -> Result<serde_json::Value, Fault> {
        let chain: Vec<String> = self.reader.chain(leaf).await?.iter().map(|der| STANDARD.encode(der)).collect();
        Ok(json!({
            "log": self.name,
            "index": index,
            "timestamp": leaf.timestamp,
            "sha256": hex::encode(Sha256::digest(&leaf.certificate)),
            "precert": leaf.precert,
            "subject": certificate.subject(),
            "issuer": certificate.issuer(),
            "hosts": certificate.hosts,
            "matchedHosts": [],
            "chain": chain,
        }))
    }

    /// The events and the new position commit together, and only if the stored position is the one they follow.
    async fn commit(&mut self, entries: Vec<Entry>, to: CtPosition) -> Result<(), Fault> {
        let (name, node, from) = (self.name.clone(), self.app.membership.node, self.position);
        if !publish::publish_own(&self.app, entries, move |db| db.advance_ct_log(&name, node, from, to)).await? {
            return Err("another node has taken the log over".to_owned().into());
        }
        (self.position, self.failures) = (to, 0);
        self.metrics.lag.set((self.tree_size - to.index).max(0));
        Ok(())
    }
}
