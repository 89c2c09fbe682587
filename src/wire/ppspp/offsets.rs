//! Where the chunks of a live stream start, if they vary in size.
//!
//! Only a viewer that has seen every chunk since some first one can tell, so offsets count from that one.

use std::collections::VecDeque;
use std::ops::Range;

use super::Extent;

#[derive(Default)]
pub(super) struct Offsets {
    /// The chunk that `starts` begins with.
    first: u64,
    starts: VecDeque<u64>,
    pub(super) extent: Extent,
}

impl Offsets {
    pub(super) fn from_chunk(first: u64) -> Self {
        Self { first, ..Self::default() }
    }

    /// The chunk that has to come before the stream can grow.
    pub(super) fn next(&self) -> u64 {
        self.first + self.starts.len() as u64
    }

    /// Takes the length of the next chunk. An empty one ends the stream.
    pub(super) fn push(&mut self, len: u64) {
        self.starts.push_back(self.extent.len);
        self.extent = Extent { len: self.extent.len + len, has_ended: len == 0 };
    }

    pub(super) fn discard_below(&mut self, floor: u64) {
        while self.first < floor && self.starts.pop_front().is_some() {
            self.first += 1;
        }
    }

    pub(super) fn start_of(&self, chunk: u64) -> Option<u64> {
        self.starts.get(chunk.checked_sub(self.first)? as usize).copied()
    }

    /// `None` if the first of these bytes is discarded.
    pub(super) fn chunks_in(&self, bytes: &Range<u64>) -> Option<Range<u64>> {
        let first = self.starts.partition_point(|start| *start <= bytes.start).checked_sub(1)?;
        let end = self.starts.partition_point(|start| *start < bytes.end);
        Some(self.first + first as u64..self.first + end as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_lead_to_their_chunks_until_those_are_discarded() {
        let mut offsets = Offsets::from_chunk(10);
        for len in [3, 1, 5, 0] {
            offsets.push(len);
        }
        assert_eq!(offsets.extent, Extent { len: 9, has_ended: true });
        assert_eq!(
            [0..3, 2..4, 4..9].map(|bytes| offsets.chunks_in(&bytes)),
            [10..11, 10..12, 12..13].map(Some)
        );
        offsets.discard_below(11);
        assert_eq!(offsets.chunks_in(&(2..4)), None);
        assert_eq!((offsets.start_of(12), offsets.next()), (Some(4), 14));
    }
}
