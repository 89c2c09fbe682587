//! The hashes of a tree that are known to be right, and how more are proved from them.

use std::collections::HashMap;
use std::ops::Range;

use super::{Hash, Node, Subtree};

/// Hashes that one source has sent and nothing has proved yet.
pub(crate) type Offered = HashMap<Node, Hash>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Unproven {
    /// An uncle is lacking, which a lost datagram explains.
    Incomplete,
    Forged,
}

pub(crate) struct Proven {
    top: Node,
    /// The chunks from here on are empty.
    end: u64,
    known: HashMap<Node, Hash>,
}

impl Proven {
    /// `root` is trusted as the hash of `top`.
    pub(crate) fn new(top: Node, root: Hash, end: u64) -> Self {
        Self { top, end, known: HashMap::from([(top, root)]) }
    }

    /// For one who has the chunks themselves.
    pub(crate) fn of_subtree(subtree: &Subtree) -> Self {
        let Range { start, end } = subtree.top.chunks();
        let nodes = (2 * start..2 * end - 1).filter_map(Node::from_bin);
        let known = nodes.filter_map(|node| Some((node, subtree.get(node)?))).collect();
        Self { top: subtree.top, end, known }
    }

    pub(crate) fn get(&self, node: Node) -> Option<Hash> {
        self.known.get(&node).copied()
    }

    /// Proves that `node`, which lies below the top, has `hash`. The offers that it took become known.
    pub(crate) fn prove(
        &mut self,
        mut node: Node,
        mut hash: Hash,
        offered: &mut Offered,
    ) -> Result<(), Unproven> {
        let mut used = Vec::new();
        while !self.known.contains_key(&node) && node.level() < self.top.level() {
            let sibling = self.resolve(node.sibling(), hash.function.zeros(), offered, &mut used);
            let sibling = sibling.ok_or(Unproven::Incomplete)?;
            used.push((node, hash));
            hash = if node.index().is_multiple_of(2) {
                hash.join(&sibling)
            } else {
                sibling.join(&hash)
            };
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
    pub(super) fn prune(&mut self, node: Node) {
        for child in node.children().into_iter().flatten() {
            if self.known.remove(&child).is_some() {
                self.prune(child);
            }
        }
    }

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
        // A node that reaches past the end is made of peaks, which are worth learning.
        let before = used.len();
        let from_peaks =
            node.children().filter(|_| node.chunks().end > self.end).and_then(|pair| {
                let [left, right] = pair.map(|child| self.resolve(child, zeros, offered, used));
                Some(left?.join(&right?))
            });
        if from_peaks.is_none() {
            used.truncate(before);
        }
        let hash = from_peaks.or_else(|| offered.get(&node).copied())?;
        used.push((node, hash));
        Some(hash)
    }
}
