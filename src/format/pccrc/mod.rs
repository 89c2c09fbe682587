//! Content Information (MS-PCCRC): the descriptor that lists the hashes of a file's blocks.
//!
//! A file is cut into segments. In version 1.0 a segment has up to 512 blocks, and its *hash of data*
//! is the hash of their hashes. In version 2.0 segments vary in size, and each is one block.

mod offered;
mod segment;
#[cfg(test)]
mod tests;
mod v1;
mod v2;

use std::ops::Range;
use std::sync::Arc;

use super::{KIB, MAX_FILE_LEN, MIB, Reader, Truncated};
use crate::verify::Algorithm;
pub(crate) use offered::OfferedSegment;
pub(crate) use segment::Segment;

/// The size of a version 1.0 block.
pub(crate) const BLOCK_LEN: u64 = 64 * KIB;
/// The size of every version 1.0 segment but the last.
pub(crate) const V1_SEGMENT_LEN: u64 = 32 * MIB;
/// The size of the largest version 2.0 segment.
pub(crate) const V2_MAX_SEGMENT_LEN: u64 = 128 * KIB;
/// The largest descriptor, which is held in memory whole. It describes 127 GiB in 1.0 with SHA-256.
pub(crate) const MAX_LEN: u64 = 64 * MIB;
/// What a descriptor that we write has besides its segments.
pub(crate) const MAX_HEADER_LEN: u64 = 36;

/// The version of Content Information, and of the protocols that carry its segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Version {
    V1,
    V2,
}

impl Version {
    /// Whether a descriptor of `len` bytes for so many bytes of content has the length of one in
    /// version 1.0. That tells the versions apart, but for chance, before it is fetched.
    pub(crate) fn is_v1_len(len: u64, content_len: u64) -> bool {
        v1::encoded_lens(content_len).contains(&len)
    }

    /// The version that uses this hash function. The two share none.
    pub(crate) fn of(algorithm: Algorithm) -> Self {
        if algorithm == Algorithm::Sha512Cut { Self::V2 } else { Self::V1 }
    }

    /// Recognises a descriptor by its first bytes: a version, and a hash algorithm of that version.
    pub(crate) fn sniff(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        match reader.array("the version").ok()? {
            v1::VERSION if v1::has_known_algorithm(&mut reader) => Some(Self::V1),
            v2::VERSION if v2::has_known_algorithm(&mut reader) => Some(Self::V2),
            _ => None,
        }
    }

    /// What the command line and its output call the format.
    pub(crate) fn format_name(self) -> &'static str {
        match self {
            Self::V1 => "pccrc1",
            Self::V2 => "pccrc2",
        }
    }
}

/// What is wrong with a descriptor. A segment is named by its index among those listed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum DescriptorError {
    #[error(transparent)]
    Truncated(#[from] Truncated),
    #[error("it does not start as Content Information 1.0 or 2.0 does")]
    Version,
    #[error("it names the unknown hash algorithm {0:#x}")]
    Algorithm(u32),
    #[error("segment {0} {1}")]
    Segment(usize, &'static str),
    #[error("the block hashes of segment {0} do not match its hash of data")]
    HashOfData(usize),
    #[error("its range does not fit its segments")]
    Range,
    #[error("it has a chunk of unknown type or of a length that is no multiple of 68")]
    Chunk,
    #[error("it has {0} stray bytes at its end")]
    Trailing(usize),
}

/// A consistent descriptor: its segments adjoin, and it has the hash of every block of its range.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Descriptor {
    algorithm: Algorithm,
    range: Range<u64>,
    /// The number, within the file, of the first segment listed.
    first_index: u64,
    /// Whether it is known to leave out a part of its file. Only version 2.0 tells.
    is_part: bool,
    /// Each segment with its offset in the file.
    segments: Vec<(u64, Arc<Segment>)>,
}

impl Descriptor {
    /// Describes a whole file that consists of these segments.
    pub(crate) fn whole(algorithm: Algorithm, segments: impl IntoIterator<Item = Segment>) -> Self {
        let mut end = 0;
        let mut with_offsets = Vec::new();
        for segment in segments {
            let offset = end;
            end += segment.len();
            with_offsets.push((offset, Arc::new(segment)));
        }
        Self { algorithm, range: 0..end, first_index: 0, is_part: false, segments: with_offsets }
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, DescriptorError> {
        let mut reader = Reader::new(bytes);
        match reader.array("the version")? {
            v1::VERSION => v1::parse(reader),
            v2::VERSION => v2::parse(reader),
            _ => Err(DescriptorError::Version),
        }
    }

    /// Like [`Self::parse`] and then [`Self::slice`], for a whole file as [`Self::encode`] wrote it.
    ///
    /// Only the segments of the range are decoded.
    pub(crate) fn parse_slice(whole: &[u8], range: Range<u64>) -> Option<Self> {
        let mut reader = Reader::new(whole);
        let covering = match reader.array("the version").ok()? {
            v1::VERSION => v1::parse_covering(reader, &range),
            v2::VERSION => v2::parse_covering(reader, &range),
            _ => Err(DescriptorError::Version),
        };
        covering.ok()?.slice(range)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        match self.version() {
            Version::V1 => v1::encode(self),
            Version::V2 => v2::encode(self),
        }
    }

    /// Narrows the descriptor to a part of its range. Block lists stay whole, as iPXE needs.
    pub(crate) fn slice(&self, range: Range<u64>) -> Option<Self> {
        if range.is_empty() || range.start < self.range.start || range.end > self.range.end {
            return None;
        }
        let indexes = self.overlapping(&range);
        let first_index = self.first_index + indexes.start as u64;
        let segments = self.segments[indexes].to_vec();
        let is_part = self.version() == Version::V2 && (self.is_part || range != self.range);
        Some(Self { algorithm: self.algorithm, range, first_index, is_part, segments })
    }

    pub(crate) fn version(&self) -> Version {
        Version::of(self.algorithm)
    }

    pub(crate) fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// The bytes of the file that are described.
    pub(crate) fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    pub(crate) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Each segment with its offset in the file.
    pub(crate) fn segments(&self) -> &[(u64, Arc<Segment>)] {
        &self.segments
    }

    /// The one segment that it describes, if it lists all its blocks and has no other.
    pub(crate) fn only_segment(&self) -> Option<Arc<Segment>> {
        match &self.segments[..] {
            [(_, segment)] if segment.is_listed_whole() => Some(segment.clone()),
            _ => None,
        }
    }

    /// The segments that overlap `range`, each with its offset in the file.
    pub(crate) fn segments_in(&self, range: &Range<u64>) -> &[(u64, Arc<Segment>)] {
        &self.segments[self.overlapping(range)]
    }

    /// The indexes of the segments that overlap `range`.
    fn overlapping(&self, range: &Range<u64>) -> Range<usize> {
        let segments = &self.segments;
        let first =
            segments.partition_point(|(start, segment)| start + segment.len() <= range.start);
        let end = segments.partition_point(|(start, _)| *start < range.end);
        first..end.max(first)
    }

    /// From the start of the first segment to the end of the last.
    fn span(&self) -> Range<u64> {
        match (self.segments.first(), self.segments.last()) {
            (Some((start, _)), Some((last_start, last))) => *start..last_start + last.len(),
            _ => 0..0,
        }
    }

    /// Describes all the bytes of these adjoining segments.
    fn of_segments(
        algorithm: Algorithm,
        first_index: u64,
        segments: Vec<(u64, Arc<Segment>)>,
    ) -> Self {
        let without_range = Self { algorithm, range: 0..0, first_index, is_part: false, segments };
        Self { range: without_range.span(), ..without_range }
    }
}

/// The end of segment `number`, which must be an offset that a file can have.
fn segment_end(number: usize, offset: u64, len: u64) -> Result<u64, DescriptorError> {
    let end = offset.checked_add(len).filter(|&end| end <= MAX_FILE_LEN);
    end.ok_or(DescriptorError::Segment(number, "lies beyond the largest file offset"))
}
