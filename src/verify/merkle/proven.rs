//! The hashes of a tree that are known to be right, and how more are proved from them.

use std::collections::HashMap;
use std::ops::Range;

use super::{Hash, Node, Subtree};

/// Hashes that one source has sent and nothing has proved yet.
pub(crate) type Offered = HashMap<Node, Hash>;

/// Why a hash could not be proved.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Unproven {
    /// An uncle is lacking, which a lost datagram explains.
    Incomplete,
    /// The hashes do not lead to one that is known, or a chunk has the wrong length.
    Forged,
}

/// The hashes under one node that are known to be right.
pub(crate) struct Proven {
    top: Node,
    /// The chunks from here on are empty.
    end: u64,
    known: HashMap<Node, Hash>,
}

impl Proven {
    /// Starts from `root`, which is trusted as the hash of `top`. The chunks from `end` on are empty.
    pub(crate) fn new(top: Node, root: Hash, end: u64) -> Self {
        Self { top, end, known: HashMap::from([(top, root)]) }
    }

    /// Takes every hash of a subtree as known, for one who has computed them from the chunks.
    pub(crate) fn of_subtree(subtree: &Subtree) -> Self {
        let Range { start, end } = subtree.top.chunks();
        let nodes = (2 * start..2 * end - 1).filter_map(Node::from_bin);
        let empty = subtree.root().function.zeros();
        let known = nodes.map(|node| (node, subtree.get(node).unwrap_or(empty))).collect();
        Self { top: subtree.top, end, known }
    }

    pub(crate) fn get(&self, node: Node) -> Option<Hash> {
        self.known.get(&node).copied()
    }

    /// Proves that `node`, which lies below the top, has `hash`. The offers that it took become
    /// known.
    pub(crate) fn prove(
        &mut self,
        mut node: Node,
        mut hash: Hash,
        offered: &mut Offered,
    ) -> Result<(), Unproven> {
        // Hash upwards to a known node. Nothing is learned until that node has been found to match.
        let mut used = Vec::new();
        while !self.known.contains_key(&node) && node.level() < self.top.level() {
            let sibling = self.resolve(node.sibling(), hash.function.zeros(), offered, &mut used);
            let sibling = sibling.ok_or(Unproven::Incomplete)?;
            used.push((node, hash));
            let is_left = node.index().is_multiple_of(2);
            hash = if is_left { hash.join(&sibling) } else { sibling.join(&hash) };
            node = node.parent();
        }
        if self.get(node) != Some(hash) {
            return Err(Unproven::Forged);
        }
        for (node, hash) in used {
            offered.remove(&node);
            self.known.insert(node, hash);
        }
        Ok(())
    }

    /// Frees the children of a node under which nothing more will be proved.
    pub(crate) fn prune(&mut self, node: Node) {
        for child in node.children().into_iter().flatten() {
            if self.known.remove(&child).is_some() {
                self.prune(child);
            }
        }
    }

    /// The hash to assume for an uncle. Each hash that this takes on trust is added to `used`.
    fn resolve(
        &self,
        node: Node,
        zeros: Hash,
        offered: &Offered,
        used: &mut Vec<(Node, Hash)>,
    ) -> Option<Hash> {
        if node.chunks().start >= self.end {
            return Some(zeros);
        }
        if let Some(known) = self.get(node) {
            return Some(known);
        }
        let hash = match self.join_peaks(node, zeros, offered, used) {
            Some(hash) => hash,
            None => *offered.get(&node)?,
        };
        used.push((node, hash));
        Some(hash)
    }

    /// The hash of a node that reaches past the end, from the peaks under it, which are worth
    /// learning.
    ///
    /// `None` for any other node, or if a peak is lacking. `used` is then left as it was.
    fn join_peaks(
        &self,
        node: Node,
        zeros: Hash,
        offered: &Offered,
        used: &mut Vec<(Node, Hash)>,
    ) -> Option<Hash> {
        if node.chunks().end <= self.end {
            return None;
        }
        let [left, right] = node.children()?;
        let used_before = used.len();
        let left = self.resolve(left, zeros, offered, used);
        let right = self.resolve(right, zeros, offered, used);
        let (Some(left), Some(right)) = (left, right) else {
            used.truncate(used_before);
            return None;
        };
        Some(left.join(&right))
    }
}
