//! A segment: the unit that has a secret and an identifier, and that peers are asked about.

use std::ops::Range;
use std::sync::Arc;

use super::{BLOCK_LEN, Descriptor, Version};
use crate::verify::{Algorithm, Digest, SegmentId, SegmentSecret, ServerSecret};

/// The first byte of the metadata record of an object. No descriptor starts with it.
const OBJECT_RECORD: u8 = 1;
/// The fields of a segment besides its hashes and secret: offset, size, block size and block count.
const V1_FIXED_LEN: usize = 8 + 4 + 4 + 4;
/// In version 2.0, only the size.
const V2_FIXED_LEN: usize = 4;

/// A run of a file's blocks, with their hashes.
///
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

    /// Lets an object that is named by its SHA-256 travel between peers as a 2.0 segment does.
    pub(crate) fn for_object(digest: Digest, len: u32) -> Self {
        let secret = SegmentSecret::for_object(&digest);
        Self {
            len: len.max(1),
            hash_of_data: digest,
            secret,
            first_listed: 0,
            block_hashes: Box::default(),
        }
    }

    /// The segment as a metadata record of the cache: a descriptor of it alone, or for an object
    /// its size and hash.
    ///
    /// `None` for a partial block list, which the segment id would not prove.
    pub(crate) fn to_metadata(&self) -> Option<Vec<u8>> {
        if self.is_object() {
            let mut record = vec![OBJECT_RECORD];
            record.extend(self.len.to_be_bytes());
            record.extend(self.hash_of_data.as_bytes());
            return Some(record);
        }
        if !self.is_listed_whole() {
            return None;
        }
        Some(self.descriptor().encode())
    }

    /// Reverses [`Self::to_metadata`]. `None` for a damaged record.
    pub(crate) fn from_metadata(record: &[u8]) -> Option<Arc<Self>> {
        let [OBJECT_RECORD, fields @ ..] = record else {
            return Descriptor::parse(record).ok()?.only_segment();
        };
        let (len, hash) = fields.split_first_chunk()?;
        let len = u32::from_be_bytes(*len);
        if u64::from(len) > super::MAX_LEN {
            return None;
        }
        let digest = Digest::new(Algorithm::Sha256, hash)?;
        Some(Arc::new(Self::for_object(digest, len)))
    }

    /// Describes a file that is just this segment.
    fn descriptor(&self) -> Descriptor {
        Descriptor::whole(self.algorithm(), [self.clone()])
    }

    /// Whether [`Self::for_object`] made it: it has the shape of 2.0, and a hash function of 1.0.
    fn is_object(&self) -> bool {
        self.version() != Version::of(self.algorithm())
    }

    /// The version of the protocols by which peers exchange it.
    pub(crate) fn version(&self) -> Version {
        if self.block_hashes.is_empty() { Version::V2 } else { Version::V1 }
    }

    pub(crate) fn secret(&self) -> &SegmentSecret {
        &self.secret
    }

    /// Whether it has the hash of every block.
    pub(crate) fn is_listed_whole(&self) -> bool {
        self.block_hash(0).is_some() && self.block_hash(self.block_count() - 1).is_some()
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

    /// The bytes of the segment that lie in `range` of the file, if the segment starts at `start`.
    ///
    /// `range` does not end before `start`.
    pub(crate) fn overlap(&self, start: u64, range: &Range<u64>) -> Range<u64> {
        range.start.saturating_sub(start)..self.len().min(range.end - start)
    }

    /// The blocks that hold any of these bytes of the segment.
    pub(crate) fn blocks_in(&self, bytes: Range<u64>) -> Range<u32> {
        (bytes.start / self.block_len()) as u32..bytes.end.div_ceil(self.block_len()) as u32
    }

    /// The hash of a block. `None` if a partial list leaves it out, or the segment does not have it.
    pub(crate) fn block_hash(&self, index: u32) -> Option<Digest> {
        let algorithm = self.algorithm();
        if self.version() == Version::V2 {
            return (index == 0).then_some(self.hash_of_data);
        }
        let index_in_list = index.checked_sub(self.first_listed)? as usize;
        let hash = self.block_hashes.chunks_exact(algorithm.width()).nth(index_in_list)?;
        Some(algorithm.cut(hash))
    }

    /// What the segment adds to the size of a descriptor.
    pub(crate) fn encoded_len(&self) -> usize {
        let fixed_len = match Version::of(self.algorithm()) {
            Version::V1 => V1_FIXED_LEN,
            Version::V2 => V2_FIXED_LEN,
        };
        let hash_and_secret_len = 2 * self.algorithm().width();
        fixed_len + hash_and_secret_len + self.block_hashes.len()
    }

    /// The size of every block but the last.
    pub(crate) fn block_len(&self) -> u64 {
        match self.version() {
            Version::V1 => BLOCK_LEN,
            Version::V2 => self.len(),
        }
    }
}
