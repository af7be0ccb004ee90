//! The Merkle tree of RFC 6962, section 2.1, and its proofs. Pure.
//!
//! A *node* is the range of the leaves under it.

use std::ops::Range;

use sha2::{Digest, Sha256};

use crate::model::ct::{Hash, TreeHead};

pub type Node = Range<i64>;

pub fn leaf_hash(parts: &[&[u8]]) -> Hash {
    parts.iter().fold(Sha256::new_with_prefix([0]), Sha256::chain_update).finalize().into()
}

fn parent(left: &Hash, right: &Hash) -> Hash {
    Sha256::new_with_prefix([1]).chain_update(left).chain_update(right).finalize().into()
}

/// The hash of a node, from those of its `perfect_parts`.
pub fn join(parts: &[Hash]) -> Option<Hash> {
    parts.iter().copied().rev().reduce(|right, left| parent(&left, &right))
}

/// The largest nodes with a power of two leaves that make up this one, from the left.
pub fn perfect_parts(mut node: Node) -> impl Iterator<Item = Node> {
    std::iter::from_fn(move || {
        let part = node.start..node.start + (1 << (node.end - node.start).checked_ilog2()?);
        node.start = part.end;
        Some(part)
    })
}

/// The siblings on the way from a node of the tree up to its root.
pub fn path(node: &Node, size: i64) -> Vec<Node> {
    let mut above = 0..size;
    let mut siblings = Vec::new();
    while above.end - above.start > node.end - node.start {
        let middle = above.start + (1 << (above.end - above.start - 1).ilog2());
        let left = above.start..middle;
        let right = middle..above.end;
        let (own, other) = if node.start < middle { (left, right) } else { (right, left) };
        siblings.push(other);
        above = own;
    }
    siblings.reverse();
    siblings
}

fn last_perfect_part(size: i64) -> Node {
    size - (1 << size.trailing_zeros())..size
}

/// What a consistency proof gives the hashes of, for `0 < first < second`.
pub fn consistency_nodes(first: i64, second: i64) -> Vec<Node> {
    let start = last_perfect_part(first);
    let path = path(&start, second);
    // The verifier knows the first tree's root.
    (start.start > 0).then_some(start).into_iter().chain(path).collect()
}

/// The hashes to the left of a node, from the left, if the proof leads from it to the head's root.
fn climb(node: &Node, mut hash: Hash, proof: &[Hash], head: &TreeHead) -> Option<Vec<Hash>> {
    let siblings = path(node, head.size);
    let mut lefts = Vec::new();
    for (sibling, other) in siblings.iter().zip(proof) {
        let is_left = sibling.start < node.start;
        hash = if is_left { parent(other, &hash) } else { parent(&hash, other) };
        lefts.extend(is_left.then_some(*other));
    }
    lefts.reverse();
    (siblings.len() == proof.len() && hash == head.root).then_some(lefts)
}

/// Whether the second tree starts with all of the first.
pub fn is_consistent(first: &TreeHead, second: &TreeHead, proof: &[Hash]) -> bool {
    if first.size == 0 || first.size >= second.size {
        return first.size == 0 || first == second;
    }
    let node = last_perfect_part(first.size);
    let start = if node.start == 0 { Some((&first.root, proof)) } else { proof.split_first() };
    let Some((hash, proof)) = start else { return false };
    climb(&node, *hash, proof, second).is_some_and(|lefts| join(&[&lefts[..], &[*hash]].concat()) == Some(first.root))
}

/// The hashes of the perfect subtrees that cover a tree's first leaves. They are all that is needed to append further
/// leaves.
#[derive(Clone, Default, Debug, PartialEq)]
pub struct Frontier {
    size: i64,
    parts: Vec<Hash>,
}

impl Frontier {
    /// The frontier of the leaves before a given leaf, if the proof shows that this leaf is in the tree.
    pub fn before(index: i64, leaf: Hash, proof: &[Hash], head: &TreeHead) -> Option<Self> {
        let parts = climb(&(index..index + 1), leaf, proof, head).filter(|_| index < head.size)?;
        Some(Self { size: index, parts })
    }

    pub fn push(&mut self, mut hash: Hash) {
        for _ in 0..self.size.trailing_ones() {
            hash = self.parts.pop().map_or(hash, |left| parent(&left, &hash));
        }
        self.parts.push(hash);
        self.size += 1;
    }

    pub fn size(&self) -> i64 {
        self.size
    }

    pub fn head(&self) -> TreeHead {
        TreeHead { size: self.size, root: join(&self.parts).unwrap_or_else(|| Sha256::digest([]).into()) }
    }
}

impl FromIterator<Hash> for Frontier {
    fn from_iter<I: IntoIterator<Item = Hash>>(hashes: I) -> Self {
        let mut frontier = Self::default();
        hashes.into_iter().for_each(|hash| frontier.push(hash));
        frontier
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaf(index: i64) -> Hash {
        leaf_hash(&[&index.to_be_bytes()])
    }

    fn frontier(node: Node) -> Frontier {
        node.map(leaf).collect()
    }

    fn hashes(nodes: Vec<Node>) -> Vec<Hash> {
        nodes.into_iter().map(|node| frontier(node).head().root).collect()
    }

    /// With each hash changed, one too few and one too many.
    fn corrupted(proof: &[Hash]) -> Vec<Vec<Hash>> {
        let changed = (0..proof.len()).map(|place| [&proof[..place], &[[0; 32]], &proof[place + 1..]].concat());
        let shorter = proof.split_last().map(|(_, rest)| rest.to_vec());
        changed.chain(shorter).chain([[proof, &[[0; 32]]].concat()]).collect()
    }

    #[test]
    fn the_proofs_of_the_rfcs_tree_of_seven_have_its_nodes() {
        assert_eq!(path(&(3..4), 7), [2..3, 0..2, 4..7]);
        assert_eq!(path(&(6..7), 7), [4..6, 0..4]);
        assert_eq!(consistency_nodes(3, 7), [2..3, 3..4, 0..2, 4..7]);
        assert_eq!(consistency_nodes(4, 7), Vec::from([Node { start: 4, end: 7 }]));
        assert_eq!(consistency_nodes(6, 7), [4..6, 6..7, 0..4]);
    }

    #[test]
    fn in_every_small_tree_each_true_proof_holds_and_no_spoiled_one() {
        for (index, size) in (1..=20).flat_map(|size| (0..size).map(move |index| (index, size))) {
            let head = frontier(0..size).head();
            let proof = hashes(path(&(index..index + 1), size));
            assert_eq!(Frontier::before(index, leaf(index), &proof, &head), Some(frontier(0..index)));
            assert!(corrupted(&proof).iter().all(|proof| Frontier::before(index, leaf(index), proof, &head).is_none()));
            if index > 0 {
                let first = frontier(0..index).head();
                let proof = hashes(consistency_nodes(index, size));
                assert!(is_consistent(&first, &head, &proof));
                assert!(!is_consistent(&frontier(1..index + 1).head(), &head, &proof));
                assert!(!corrupted(&proof).iter().any(|proof| is_consistent(&first, &head, proof)));
            }
        }
    }
}
