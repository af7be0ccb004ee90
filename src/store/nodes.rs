//! The nodes that share a PostgreSQL database, and their leases on hooks.

use std::time::Duration;

use diesel::{dsl::sql, prelude::*, sql_types::BigInt};

use super::{
    Db, Notification,
    connection::Backend,
    schema::{hook_states, nodes},
};
use crate::model::{
    error::Result,
    ids::{HookKey, NodeKey},
};

impl Db {
    /// Leases use the database's clock, the only one that all nodes share.
    fn clock(&mut self) -> Result<i64> {
        let Backend::Postgres(conn) = &mut self.backend else { return Ok(crate::clock::now().0) };
        Ok(diesel::select(sql::<BigInt>("(extract(epoch FROM clock_timestamp()) * 1000)::bigint")).get_result(conn)?)
    }

    /// Renews the node's lease, and returns the nodes that take hooks.
    pub fn heartbeat(&mut self, node: NodeKey, lease: Duration, leaving: bool) -> Result<Vec<NodeKey>> {
        let now = self.clock()?;
        let fields = (nodes::expires_on.eq(now + lease.as_millis() as i64), nodes::leaving.eq(leaving));
        let renew = diesel::insert_into(nodes::table).values((nodes::id.eq(node.0), fields));
        run!(self, |conn| renew.on_conflict(nodes::id).do_update().set(fields).execute(conn))?;
        let members = nodes::table.filter(nodes::expires_on.gt(now)).filter(nodes::leaving.eq(false)).order(nodes::id);
        Ok(run!(self, |conn| members.select(nodes::id).load(conn))?.into_iter().map(NodeKey).collect())
    }

    pub fn announce_nodes(&mut self) -> Result<()> {
        self.notify(&Notification::NodesChanged)
    }

    /// Ends all the node's leases at once.
    pub fn remove_node(&mut self, node: NodeKey) -> Result<()> {
        run!(self, |conn| diesel::delete(nodes::table.find(node.0)).execute(conn))?;
        self.announce_nodes()
    }

    pub(super) fn remove_dead_nodes(&mut self) -> Result<()> {
        let long_dead = nodes::table.filter(nodes::expires_on.lt(self.clock()? - 3_600_000));
        run!(self, |conn| diesel::delete(long_dead).execute(conn))?;
        Ok(())
    }

    pub fn has_live_nodes(&mut self) -> Result<bool> {
        let live = nodes::table.filter(nodes::expires_on.gt(self.clock()?)).count();
        Ok(run!(self, |conn| live.get_result::<i64>(conn))? > 0)
    }

    pub fn is_alive(&mut self, node: Option<NodeKey>) -> Result<bool> {
        let Some(node) = node else { return Ok(false) };
        let alive = nodes::table.find(node.0).filter(nodes::expires_on.gt(self.clock()?)).count();
        Ok(run!(self, |conn| alive.get_result::<i64>(conn))? > 0)
    }

    /// Takes the hook's lease. False while a live node holds it.
    pub fn claim(&mut self, hook: HookKey, node: NodeKey) -> Result<bool> {
        let owner = self.lock_states(&[hook])?.get(&hook).and_then(|state| state.owner);
        if owner != Some(node) && self.is_alive(owner)? {
            return Ok(false);
        }
        run!(self, |conn| diesel::update(hook_states::table.find(hook.0))
            .set(hook_states::owner.eq(node.0))
            .execute(conn))?;
        Ok(true)
    }

    pub fn release(&mut self, hook: HookKey, node: NodeKey) -> Result<()> {
        let held = hook_states::table.find(hook.0).filter(hook_states::owner.eq(node.0));
        run!(self, |conn| diesel::update(held).set(hook_states::owner.eq(None::<i64>)).execute(conn))?;
        Ok(())
    }
}
