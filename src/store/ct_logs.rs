//! How far each Certificate Transparency log has been read, and by which node.

use diesel::prelude::*;

use super::{Db, schema::ct_logs};
use crate::model::{
    error::Result,
    ids::{NodeKey, OrgKey},
};

/// Every entry before `index` is done, and so is that entry for the orgs up to `told`:
/// a certificate that very many orgs share takes several commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CtPosition {
    pub index: i64,
    pub told: OrgKey,
}

impl CtPosition {
    /// Of a log whose size nobody has learned yet.
    pub const UNSEEN: Self = Self::before(-1);

    pub const fn before(index: i64) -> Self {
        Self { index, told: OrgKey(0) }
    }
}

impl Db {
    fn lock_ct_log(&mut self, name: &str) -> Result<Option<(CtPosition, Option<NodeKey>)>> {
        let query = ct_logs::table.find(name).select((ct_logs::next_index, ct_logs::told_org, ct_logs::owner));
        let row: Option<(i64, i64, Option<i64>)> = load_locked!(self, query)?.pop();
        Ok(row.map(|(index, told, owner)| (CtPosition { index, told: OrgKey(told) }, owner.map(NodeKey))))
    }

    /// Takes the log's lease and gives its position. `None` while another live node holds it.
    pub fn claim_ct_log(&mut self, name: &str, node: Option<NodeKey>) -> Result<Option<CtPosition>> {
        let new = (ct_logs::name.eq(name), ct_logs::next_index.eq(CtPosition::UNSEEN.index), ct_logs::told_org.eq(0));
        run!(self, |conn| diesel::insert_into(ct_logs::table).values(new).on_conflict_do_nothing().execute(conn))?;
        let Some((position, owner)) = self.lock_ct_log(name)? else { return Ok(None) };
        if owner != node {
            if self.is_alive(owner)? {
                return Ok(None);
            }
            let own = ct_logs::owner.eq(node.map(|node| node.0));
            run!(self, |conn| diesel::update(ct_logs::table.find(name)).set(own).execute(conn))?;
        }
        Ok(Some(position))
    }

    /// False unless the node holds the lease and the position is still `from`.
    pub fn advance_ct_log(
        &mut self,
        name: &str,
        node: Option<NodeKey>,
        from: CtPosition,
        to: CtPosition,
    ) -> Result<bool> {
        if self.lock_ct_log(name)? != Some((from, node)) {
            return Ok(false);
        }
        let position = (ct_logs::next_index.eq(to.index), ct_logs::told_org.eq(to.told.0));
        run!(self, |conn| diesel::update(ct_logs::table.find(name)).set(position).execute(conn))?;
        Ok(true)
    }
}
