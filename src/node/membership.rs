//! This node's lease, and which hooks are assigned to it.

use std::time::{Duration, Instant};

use parking_lot::RwLock;

use crate::model::ids::{HookKey, NodeKey};

/// The node stops sending this long before its lease ends by the database's clock.
const SAFETY_MARGIN: Duration = Duration::from_secs(1);

#[derive(Default)]
struct View {
    members: Vec<NodeKey>,
    valid_until: Option<Instant>,
    /// Increases whenever the lease has lapsed, since other nodes may then have taken over this node's hooks.
    term: u64,
}

pub struct Membership {
    /// `None` on SQLite, where there is one node and nothing is leased.
    pub node: Option<NodeKey>,
    view: RwLock<View>,
}

pub struct Renewal {
    pub members_changed: bool,
    pub had_lapsed: bool,
}

impl Membership {
    pub const LEASE: Duration = Duration::from_secs(8);

    pub fn new(shared: bool) -> Self {
        Self { node: shared.then(|| NodeKey(rand::random_range(1..i64::MAX))), view: RwLock::default() }
    }

    /// `asked_at` is from before the heartbeat was sent, so the node's own deadline is never the later one.
    pub fn renewed(&self, asked_at: Instant, members: Vec<NodeKey>) -> Renewal {
        let mut view = self.view.write();
        let had_lapsed = view.valid_until.is_some_and(|until| until <= Instant::now());
        let renewal = Renewal { members_changed: view.members != members, had_lapsed };
        let valid_until = Some(asked_at + Self::LEASE - SAFETY_MARGIN);
        *view = View { members, valid_until, term: view.term + u64::from(had_lapsed) };
        renewal
    }

    pub fn size(&self) -> usize {
        self.view.read().members.len().max(1)
    }

    pub fn others(&self) -> Vec<NodeKey> {
        self.view.read().members.iter().copied().filter(|member| Some(*member) != self.node).collect()
    }

    pub fn term(&self) -> u64 {
        self.view.read().term
    }

    /// Whether a hook that was claimed in `term` is still certain to be this node's.
    pub fn holds_lease(&self, term: u64) -> bool {
        let view = self.view.read();
        self.node.is_none() || (view.term == term && view.valid_until.is_some_and(|until| Instant::now() < until))
    }

    /// Whether a hook that was claimed in `term` should stay on this node.
    pub fn still_has(&self, hook: HookKey, term: u64) -> bool {
        self.term() == term && self.is_assigned(hook)
    }

    /// Rendezvous hashing: when a node comes or goes, only its own share moves.
    pub fn is_assigned(&self, hook: HookKey) -> bool {
        self.node.is_none()
            || self.view.read().members.iter().copied().max_by_key(|node| weight(*node, hook)) == self.node
    }
}

/// Every version of hooklog must compute the same value, which the standard hasher does not promise.
fn weight(node: NodeKey, hook: HookKey) -> [u8; 32] {
    use sha2::{Digest, Sha256};
    Sha256::new().chain_update(node.0.to_be_bytes()).chain_update(hook.0.to_be_bytes()).finalize().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_hook_has_one_node_and_the_shares_are_even() {
        let members: Vec<_> = (1..=3).map(NodeKey).collect();
        let node = |key: &NodeKey| {
            let membership = Membership { node: Some(*key), view: RwLock::default() };
            membership.renewed(Instant::now(), members.clone());
            (0..3000).filter(|hook| membership.is_assigned(HookKey(*hook))).count()
        };
        let shares: Vec<usize> = members.iter().map(node).collect();
        assert!(shares.iter().sum::<usize>() == 3000 && shares.iter().all(|share| *share > 900), "{shares:?}");
    }

    #[test]
    fn a_lapse_ends_the_term() {
        let membership = Membership::new(true);
        membership.renewed(Instant::now() - Membership::LEASE, Vec::new());
        assert!(!membership.holds_lease(0));
        assert!(membership.renewed(Instant::now(), Vec::new()).had_lapsed);
        assert!(!membership.holds_lease(0) && membership.holds_lease(1));
    }
}
