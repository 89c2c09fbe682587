//! Places in a binary tree over chunks, by the bin numbers of RFC 7574 section 4.2.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Node(u64);

impl Node {
    /// No node reaches past this many chunks, so that no sum or byte offset overflows.
    pub(crate) const MAX_CHUNKS: u64 = 1 << 47;

    /// The node at `level` above `chunk`.
    pub(crate) fn above(chunk: u64, level: u32) -> Self {
        Self((chunk >> level << (level + 1)) + (1 << level) - 1)
    }

    pub(crate) fn leaf(chunk: u64) -> Self {
        Self::above(chunk, 0)
    }

    /// The top of the smallest tree with room for `chunks`.
    pub(crate) fn covering(chunks: u64) -> Self {
        Self::above(0, chunks.next_power_of_two().ilog2())
    }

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
            let fits = chunks.end.checked_sub(chunks.start)?.checked_ilog2()?;
            let node = Self::above(chunks.start, fits.min(chunks.start.trailing_zeros()));
            chunks.start = node.chunks().end;
            Some(node)
        })
    }

    pub(crate) fn bin(self) -> u64 {
        self.0
    }

    pub(crate) fn level(self) -> u32 {
        self.0.trailing_ones()
    }

    /// Its place among the nodes of its level.
    pub(crate) fn index(self) -> u64 {
        self.0 >> (self.level() + 1)
    }

    pub(crate) fn chunks(self) -> Range<u64> {
        self.index() << self.level()..(self.index() + 1) << self.level()
    }

    pub(crate) fn parent(self) -> Self {
        Self::above(self.chunks().start, self.level() + 1)
    }

    pub(crate) fn sibling(self) -> Self {
        Self(self.0 ^ (2 << self.level()))
    }

    pub(crate) fn children(self) -> Option<[Self; 2]> {
        let half = 1 << self.level().checked_sub(1)?;
        Some([Self(self.0 - half), Self(self.0 + half)])
    }

    /// The siblings on the way up to `top`, highest first, that a receiver lacks.
    ///
    /// `knows` says whether it has any of some chunks, and so both children of the node above them.
    pub(crate) fn uncles(self, top: Self, knows: &dyn Fn(Range<u64>) -> bool) -> Vec<Self> {
        let path = std::iter::successors(Some(self), |node| Some(node.parent()));
        let lacking =
            path.take_while(|node| node.level() < top.level() && !knows(node.parent().chunks()));
        let mut uncles = Vec::from_iter(lacking.map(Self::sibling));
        uncles.reverse();
        uncles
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
        assert_eq!((Node::of(&(4..6)), Node::of(&(1..3))), (Node::from_bin(9), None));
    }
}
