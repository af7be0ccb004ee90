//! The nodes that share a PostgreSQL database, and their leases on hooks.

use std::{collections::HashSet, time::Duration};

use diesel::{dsl::sql, prelude::*, sql_types::BigInt};

use super::{
    Db, Notification,
    bulk::{Lookup, Update, ints},
    db::Backend,
    schema::{hook_states, nodes},
};
use crate::model::{
    error::Result,
    ids::{HookKey, NodeKey},
};

const DEAD_NODES_KEPT_MILLIS: i64 = 3_600_000;

pub enum Heartbeat {
    /// The lease is renewed. These nodes accept hooks.
    Renewed(Vec<NodeKey>),
    /// A later release has migrated the database, so this node must stop.
    Outdated,
}

struct SetOwners;
impl Update for SetOwners {
    const CHANGED: &'static str = "hook, node";
    const UPDATE: &'static str = "UPDATE hook_states SET owner = node FROM changed WHERE hook_id = hook";
}

/// The rows are locked in the order of their keys, as everywhere.
struct MoveFreeLeases;
impl Lookup for MoveFreeLeases {
    const WANTED: &'static str = "hook, node, new_owner";
    const SELECT: &'static str = ", locked AS (SELECT hook, node, new_owner, owner AS old_owner \
            FROM wanted JOIN hook_states ON hook_id = hook ORDER BY hook FOR UPDATE OF hook_states), \
        moved AS (UPDATE hook_states SET owner = new_owner FROM locked WHERE hook_id = hook AND coalesce(old_owner, node) = node) \
        SELECT hook FROM locked WHERE new_owner IS NOT NULL AND old_owner <> node";
    type Columns = BigInt;
}

impl Db {
    /// Leases use the database's clock, the only one that all nodes share.
    pub(super) fn clock(&mut self) -> Result<i64> {
        let Backend::Postgres(conn) = &mut self.backend else { return Ok(crate::clock::now().0) };
        Ok(diesel::select(sql::<BigInt>("(extract(epoch FROM clock_timestamp()) * 1000)::bigint")).get_result(conn)?)
    }

    /// Renews the node's lease.
    pub fn heartbeat(&mut self, node: NodeKey, keys: &[u8], lease: Duration, is_leaving: bool) -> Result<Heartbeat> {
        // This waits for a migration that is under way.
        self.execute("LOCK TABLE nodes IN ROW EXCLUSIVE MODE")?;
        if self.has_newer_schema()? {
            return Ok(Heartbeat::Outdated);
        }
        let now = self.clock()?;
        let fields = (nodes::expires_on.eq(now + lease.as_millis() as i64), nodes::is_leaving.eq(is_leaving));
        let renew =
            diesel::insert_into(nodes::table).values((nodes::id.eq(node.0), nodes::secret_keys.eq(keys), fields));
        self.apply(renew.on_conflict(nodes::id).do_update().set(fields))?;
        let members = nodes::table.filter(nodes::expires_on.gt(now)).filter(nodes::is_leaving.eq(false));
        let members: Vec<i64> = self.load(members.order(nodes::id).select(nodes::id))?;
        Ok(Heartbeat::Renewed(members.into_iter().map(NodeKey).collect()))
    }

    pub fn announce_nodes(&mut self) -> Result<()> {
        self.notify(&Notification::NodesChanged)
    }

    /// Ends all the node's leases at once.
    pub fn remove_node(&mut self, node: NodeKey) -> Result<()> {
        self.apply(diesel::delete(nodes::table.find(node.0)))?;
        self.announce_nodes()
    }

    pub(super) fn remove_dead_nodes(&mut self) -> Result<()> {
        let long_dead = nodes::table.filter(nodes::expires_on.lt(self.clock()? - DEAD_NODES_KEPT_MILLIS));
        self.apply(diesel::delete(long_dead))
    }

    pub fn has_live_nodes(&mut self) -> Result<bool> {
        let live = nodes::table.filter(nodes::expires_on.gt(self.clock()?)).count();
        Ok(run!(self, |conn| live.get_result::<i64>(conn))? > 0)
    }

    /// The key fingerprints of each live node.
    pub fn secret_keys_of_live_nodes(&mut self) -> Result<Vec<Vec<u8>>> {
        let live = nodes::table.filter(nodes::expires_on.gt(self.clock()?));
        self.load(live.select(nodes::secret_keys))
    }

    pub fn is_alive(&mut self, node: Option<NodeKey>) -> Result<bool> {
        let Some(node) = node else { return Ok(false) };
        let alive = nodes::table.find(node.0).filter(nodes::expires_on.gt(self.clock()?)).count();
        Ok(run!(self, |conn| alive.get_result::<i64>(conn))? > 0)
    }

    /// Takes the leases that are free and releases others, in one statement. Returns the wanted hooks that have another
    /// owner.
    pub(super) fn move_free_leases(
        &mut self,
        node: NodeKey,
        wanted: &[HookKey],
        unwanted: &[HookKey],
    ) -> Result<Vec<HookKey>> {
        let moves: Vec<_> =
            wanted.iter().map(|hook| (hook, Some(node.0))).chain(unwanted.iter().map(|hook| (hook, None))).collect();
        let contested: Vec<i64> = self.look_up(MoveFreeLeases, &moves, |rows| {
            [ints(rows, |(hook, _)| hook.0), ints(rows, |_| node.0), ints(rows, |(_, owner)| *owner)]
        })?;
        Ok(contested.into_iter().map(HookKey).collect())
    }

    /// Takes the leases whose owner has died or left meanwhile. Returns the hooks that another live node holds.
    pub(super) fn take_over_leases(&mut self, node: NodeKey, wanted: &[HookKey]) -> Result<HashSet<HookKey>> {
        let leases: Vec<(i64, Option<i64>)> =
            lock_state_rows!(self, wanted, (hook_states::hook_id, hook_states::owner));
        let mut live_owners = HashSet::new();
        for other in
            leases.iter().filter_map(|(_, owner)| *owner).filter(|other| *other != node.0).collect::<HashSet<_>>()
        {
            if self.is_alive(Some(NodeKey(other)))? {
                live_owners.insert(Some(other));
            }
        }
        let (held, free): (Vec<_>, Vec<_>) = leases.into_iter().partition(|(_, owner)| live_owners.contains(owner));
        self.update(SetOwners, &free, |rows| [ints(rows, |(hook, _)| *hook), ints(rows, |_| node.0)])?;
        Ok(held.into_iter().map(|(hook, _)| HookKey(hook)).collect())
    }
}
