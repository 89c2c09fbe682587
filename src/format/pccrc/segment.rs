//! A segment: the unit that has a secret and an identifier, and that peers are asked about.

use std::ops::Range;

use super::{BLOCK_LEN, Version};
use crate::verify::{Algorithm, Digest, SegmentId, SegmentSecret, ServerSecret};

/// A version 2.0 segment counts as one block, whose hash is the hash of data.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Segment {
    pub(super) len: u32,
    pub(super) hash_of_data: Digest,
    pub(super) secret: SegmentSecret,
    /// The number of the block that `block_hashes` starts with.
    pub(super) first_listed: u32,
    /// The listed hashes, joined. Empty in version 2.0.
    pub(super) block_hashes: Box<[u8]>,
}

impl Segment {
    /// A version 1.0 segment of `len` bytes.
    pub(crate) fn from_blocks(server: &ServerSecret, len: u32, blocks: &[Digest]) -> Self {
        let block_hashes: Box<[u8]> = blocks.iter().flat_map(Digest::as_bytes).copied().collect();
        let hash_of_data = server.algorithm().hash(&block_hashes);
        Self { block_hashes, ..Self::from_hash(server, len, hash_of_data) }
    }

    /// A version 2.0 segment of `len` bytes.
    pub(crate) fn from_hash(server: &ServerSecret, len: u32, hash_of_data: Digest) -> Self {
        let secret = server.segment_secret(&hash_of_data);
        Self { len, hash_of_data, secret, first_listed: 0, block_hashes: Box::default() }
    }

    pub(crate) fn len(&self) -> u64 {
        self.len.into()
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        self.hash_of_data.algorithm()
    }

    pub(crate) fn hash_of_data(&self) -> &Digest {
        &self.hash_of_data
    }

    pub(crate) fn id(&self) -> SegmentId {
        self.secret.segment_id(&self.hash_of_data)
    }

    pub(crate) fn block_count(&self) -> u32 {
        self.len().div_ceil(self.block_len()) as u32
    }

    /// The bytes of the segment that a block holds.
    pub(crate) fn block_range(&self, index: u32) -> Range<u64> {
        let start = u64::from(index) * self.block_len();
        start..self.len().min(start + self.block_len())
    }

    /// The blocks that hold any of these bytes of the segment.
    pub(crate) fn blocks_in(&self, bytes: Range<u64>) -> Range<u32> {
        (bytes.start / self.block_len()) as u32..bytes.end.div_ceil(self.block_len()) as u32
    }

    /// `None` for a block that a partial list leaves out, or that the segment does not have.
    pub(crate) fn block_hash(&self, index: u32) -> Option<Digest> {
        let algorithm = self.algorithm();
        if Version::of(algorithm) == Version::V2 {
            return (index == 0).then_some(self.hash_of_data);
        }
        let place = index.checked_sub(self.first_listed)? as usize;
        self.block_hashes.chunks_exact(algorithm.width()).nth(place).map(|hash| algorithm.cut(hash))
    }

    /// What the segment adds to the size of a descriptor.
    pub(crate) fn encoded_len(&self) -> usize {
        let fixed_fields = if Version::of(self.algorithm()) == Version::V1 { 20 } else { 4 };
        fixed_fields + 2 * self.algorithm().width() + self.block_hashes.len()
    }

    /// The size of every block but the last.
    pub(crate) fn block_len(&self) -> u64 {
        match Version::of(self.algorithm()) {
            Version::V1 => BLOCK_LEN,
            Version::V2 => self.len(),
        }
    }
}
