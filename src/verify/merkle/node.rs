//! The nodes of a binary tree over chunks, by the bin numbers of RFC 7574 section 4.2.
//!
//! Bins number the nodes from left to right, so chunk `n` is bin `2n`. In binary, a bin is the node's
//! index within its level, a 0, and then as many 1s as its level.
//!
//! ```text
//! level 2         3
//! level 1     1       5
//! level 0   0   2   4   6
//! ```

use std::ops::Range;

/// A node of the tree, as its bin number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Node(u64);

impl Node {
    /// No node reaches past this many chunks, so that no sum or byte offset overflows.
    pub(crate) const MAX_CHUNKS: u64 = 1 << 47;

    /// The node at `level` above `chunk`.
    pub(crate) fn above(chunk: u64, level: u32) -> Self {
        let index = chunk >> level;
        let level_ones = (1 << level) - 1;
        Self((index << (level + 1)) + level_ones)
    }

    pub(crate) fn leaf(chunk: u64) -> Self {
        Self::above(chunk, 0)
    }

    /// The top of the smallest tree with room for `chunks`.
    pub(crate) fn covering(chunks: u64) -> Self {
        Self::above(0, chunks.next_power_of_two().ilog2())
    }

    /// `None` for a bin beyond [`Self::MAX_CHUNKS`].
    pub(crate) fn from_bin(bin: u64) -> Option<Self> {
        (bin < 2 * Self::MAX_CHUNKS - 1).then_some(Self(bin))
    }

    /// The node that is exactly these chunks, if there is one.
    pub(crate) fn of(chunks: &Range<u64>) -> Option<Self> {
        Self::tiling(chunks.clone()).next().filter(|node| node.chunks() == *chunks)
    }

    /// The fewest nodes that are exactly these chunks. From chunk 0, they are the peaks.
    pub(crate) fn tiling(mut chunks: Range<u64>) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            // A node must fit in what is left, and start at a multiple of its size.
            let fitting_level = chunks.end.checked_sub(chunks.start)?.checked_ilog2()?;
            let aligned_level = chunks.start.trailing_zeros();
            let node = Self::above(chunks.start, fitting_level.min(aligned_level));
            chunks.start = node.chunks().end;
            Some(node)
        })
    }

    pub(crate) fn bin(self) -> u64 {
        self.0
    }

    /// Its height above the leaves, which have level 0.
    pub(crate) fn level(self) -> u32 {
        self.0.trailing_ones()
    }

    /// Its index among the nodes of its level.
    pub(crate) fn index(self) -> u64 {
        self.0 >> (self.level() + 1)
    }

    /// The chunks under it.
    pub(crate) fn chunks(self) -> Range<u64> {
        let start = self.index() << self.level();
        start..start + (1 << self.level())
    }

    pub(crate) fn parent(self) -> Self {
        Self::above(self.chunks().start, self.level() + 1)
    }

    pub(crate) fn sibling(self) -> Self {
        // This flips the lowest bit of the index.
        Self(self.0 ^ (2 << self.level()))
    }

    /// The left and the right child. `None` for a leaf.
    pub(crate) fn children(self) -> Option<[Self; 2]> {
        let half = 1 << self.level().checked_sub(1)?;
        Some([Self(self.0 - half), Self(self.0 + half)])
    }

    /// The siblings on the way up to `top`, highest first, that a receiver lacks.
    ///
    /// `knows` says whether it has any of some chunks, and so both children of the node above them.
    pub(crate) fn uncles(self, top: Self, knows: &dyn Fn(Range<u64>) -> bool) -> Vec<Self> {
        let mut uncles = Vec::new();
        let mut node = self;
        while node.level() < top.level() && !knows(node.parent().chunks()) {
            uncles.push(node.sibling());
            node = node.parent();
        }
        uncles.reverse();
        uncles
    }

    /// The uncles for a receiver that has nothing but the hash of `top`.
    pub(crate) fn all_uncles(self, top: Self) -> Vec<Self> {
        self.uncles(top, &|_| false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uncles_are_those_of_table_1_in_section_5_5() {
        let table: [&[u64]; 8] = [&[11, 5, 2], &[], &[6], &[], &[13, 10], &[], &[14], &[]];
        for (chunk, bins) in (0..).zip(table) {
            let uncles = Node::leaf(chunk).uncles(Node::covering(8), &|below| below.start < chunk);
            assert_eq!(Vec::from_iter(uncles.iter().map(|node| node.bin())), bins);
        }
    }

    #[test]
    fn peaks_are_those_of_figure_4() {
        assert_eq!(Vec::from_iter(Node::tiling(0..7).map(Node::bin)), [3, 9, 12]);
        assert_eq!(Node::of(&(4..6)), Node::from_bin(9));
        assert_eq!(Node::of(&(1..3)), None);
    }
}
