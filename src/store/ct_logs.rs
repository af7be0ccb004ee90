//! How far each Certificate Transparency log has been read, and by which node.

use diesel::prelude::*;

use super::{Db, from_json, schema::ct_logs, to_ascii_json};
use crate::model::{
    ct::{LogProblem, REPORT_INTERVAL, TreeHead},
    error::Result,
    ids::{NodeKey, OrgKey},
    time::Timestamp,
};

/// Every entry before `index` is published. The entry at `index` is published for the orgs up to `last_org`, because a
/// certificate that very many orgs share takes several commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CtPosition {
    pub index: i64,
    pub last_org: OrgKey,
}

impl CtPosition {
    /// The position of a log whose size is not known yet.
    pub const UNSEEN: Self = Self::before(-1);

    pub const fn before(index: i64) -> Self {
        Self { index, last_org: OrgKey(0) }
    }
}

pub struct FollowedLog {
    pub name: String,
    /// The entries that are still to be read.
    pub lag: i64,
    pub problem: Option<LogProblem>,
}

struct LockedLog {
    position: CtPosition,
    owner: Option<NodeKey>,
    head: Option<TreeHead>,
}

impl Db {
    fn lock_ct_log(&mut self, name: &str) -> Result<Option<LockedLog>> {
        type Row = (i64, i64, Option<i64>, Option<i64>, Option<Vec<u8>>);
        let columns = (ct_logs::next_index, ct_logs::told_org, ct_logs::owner, ct_logs::tree_size, ct_logs::root_hash);
        let row: Option<Row> = load_locked!(self, ct_logs::table.find(name).select(columns))?.pop();
        Ok(row.map(|(index, last_org, owner, size, root)| LockedLog {
            position: CtPosition { index, last_org: OrgKey(last_org) },
            owner: owner.map(NodeKey),
            head: size.zip(root.and_then(|root| root.try_into().ok())).map(|(size, root)| TreeHead { size, root }),
        }))
    }

    fn holds_ct_log(&mut self, name: &str, node: Option<NodeKey>) -> Result<bool> {
        Ok(self.lock_ct_log(name)?.is_some_and(|log| log.owner == node))
    }

    /// Takes the log's lease, and gives its position and last tree head. `None` while another live node holds it.
    pub fn claim_ct_log(
        &mut self,
        name: &str,
        node: Option<NodeKey>,
    ) -> Result<Option<(CtPosition, Option<TreeHead>)>> {
        let new = (ct_logs::name.eq(name), ct_logs::next_index.eq(CtPosition::UNSEEN.index), ct_logs::told_org.eq(0));
        self.apply(diesel::insert_into(ct_logs::table).values(new).on_conflict_do_nothing())?;
        let Some(LockedLog { position, owner, head }) = self.lock_ct_log(name)? else { return Ok(None) };
        if owner != node {
            if self.is_alive(owner)? {
                return Ok(None);
            }
            let own = ct_logs::owner.eq(node.map(|node| node.0));
            self.apply(diesel::update(ct_logs::table.find(name)).set(own))?;
        }
        Ok(Some((position, head)))
    }

    /// Releases the lease. The position stays, for the next node that follows the log.
    pub fn release_ct_log(&mut self, name: &str, node: Option<NodeKey>) -> Result<()> {
        if self.holds_ct_log(name, node)? {
            let nobody = (ct_logs::owner.eq(None::<i64>), ct_logs::reported_on.eq(None::<i64>));
            self.apply(diesel::update(ct_logs::table.find(name)).set(nobody))?;
        }
        Ok(())
    }

    /// Moves the position. Returns false unless the node holds the lease and the position is still `from`.
    pub fn advance_ct_log(
        &mut self,
        name: &str,
        node: Option<NodeKey>,
        from: CtPosition,
        to: CtPosition,
        head: Option<TreeHead>,
    ) -> Result<bool> {
        if self.lock_ct_log(name)?.map(|log| (log.position, log.owner)) != Some((from, node)) {
            return Ok(false);
        }
        let progress = (
            ct_logs::next_index.eq(to.index),
            ct_logs::told_org.eq(to.last_org.0),
            ct_logs::tree_size.eq(head.map(|head| head.size)),
            ct_logs::root_hash.eq(head.map(|head| head.root.to_vec())),
        );
        self.apply(diesel::update(ct_logs::table.find(name)).set(progress))?;
        Ok(true)
    }

    /// Does nothing unless the node holds the lease.
    pub fn report_on_ct_log(
        &mut self,
        name: &str,
        node: Option<NodeKey>,
        problem: Option<&LogProblem>,
        now: Timestamp,
    ) -> Result<()> {
        if self.holds_ct_log(name, node)? {
            let report = (ct_logs::trouble.eq(problem.map(to_ascii_json).transpose()?), ct_logs::reported_on.eq(now.0));
            self.apply(diesel::update(ct_logs::table.find(name)).set(report))?;
        }
        Ok(())
    }

    /// The logs that some node has reported on recently.
    pub fn followed_ct_logs(&mut self, now: Timestamp) -> Result<Vec<FollowedLog>> {
        let query = ct_logs::table
            .filter(ct_logs::reported_on.gt(now.0 - 3 * REPORT_INTERVAL.as_millis() as i64))
            .select((ct_logs::name, ct_logs::next_index, ct_logs::tree_size, ct_logs::trouble));
        let log = |(name, index, size, problem): (String, i64, Option<i64>, Option<String>)| {
            let lag = size.map_or(0, |size| (size - index).max(0));
            Ok(FollowedLog { name, lag, problem: problem.as_deref().map(from_json).transpose()? })
        };
        self.load(query.order(ct_logs::name))?.into_iter().map(log).collect()
    }
}
