//! One frame of a bundle: a few blocks, compressed together behind a list of their tags and lengths.

use std::ops::Range;

use bytes::Bytes;

use super::compression::{Compressor, decompress};
use super::{BundleError, Tag, ensure};
use crate::format::{KIB, Reader, Truncated};

/// The most bytes that a frame unpacks to, with its list.
const MAX_UNPACKED_LEN: u64 = 256 * KIB;
/// zstd adds less than this much to bytes that do not compress.
pub(super) const MAX_FRAME_LEN: u64 = MAX_UNPACKED_LEN + 2 * KIB;
/// The most blocks in a frame.
pub(crate) const MAX_MEMBERS: usize = 1024;

/// The blocks of a frame, which have not been verified.
pub(crate) struct Unpacked {
    bytes: Bytes,
    members: Vec<(Tag, Range<usize>)>,
}

/// Makes a frame. The caller keeps to the limits.
pub(crate) fn pack(members: &[(Tag, &[u8])], compressor: &mut Compressor) -> Vec<u8> {
    let mut content = (members.len() as u16).to_be_bytes().to_vec();
    for (tag, bytes) in members {
        content.extend(tag);
        content.extend((bytes.len() as u32).to_be_bytes());
    }
    for (_, bytes) in members {
        content.extend_from_slice(bytes);
    }
    compressor.compress(&content)
}

impl Unpacked {
    pub(crate) fn parse(frame: &[u8]) -> Result<Self, BundleError> {
        Self::from_content(decompress(frame, MAX_UNPACKED_LEN)?.into())
    }

    /// Parses what a frame unpacks to.
    pub(crate) fn from_content(content: Bytes) -> Result<Self, BundleError> {
        let truncated = |_: Truncated| BundleError::Damaged("a frame ends inside its list");
        let mut reader = Reader::new(&content);
        let count = usize::from(reader.u16("the count").map_err(truncated)?);
        ensure((1..=MAX_MEMBERS).contains(&count), "a frame has no blocks, or too many")?;
        let mut members = Vec::with_capacity(count);
        let mut end = 0usize;
        for _ in 0..count {
            let tag = reader.array("a tag").map_err(truncated)?;
            let len = reader.u32("a length").map_err(truncated)?;
            let start = end;
            end = end.saturating_add(len as usize);
            members.push((tag, start..end));
        }
        ensure(end == reader.rest().len(), "the lengths in a frame do not add up")?;
        Ok(Self { bytes: content.slice(content.len() - end..), members })
    }

    pub(crate) fn get(&self, tag: &Tag) -> Option<Bytes> {
        let (_, range) = self.members.iter().find(|(known, _)| known == tag)?;
        if self.members.len() == 1 {
            return Some(self.bytes.clone());
        }
        // A slice would keep the whole frame in memory for as long as this one block.
        Some(Bytes::copy_from_slice(&self.bytes[range.clone()]))
    }

    pub(crate) fn blocks(&self) -> Vec<Bytes> {
        self.members.iter().map(|(_, range)| self.bytes.slice(range.clone())).collect()
    }

    pub(crate) fn tags(&self) -> impl Iterator<Item = &Tag> {
        self.members.iter().map(|(tag, _)| tag)
    }

    pub(crate) fn count(&self) -> usize {
        self.members.len()
    }

    /// Roughly the memory that it takes.
    pub(crate) fn weight(&self) -> u64 {
        (self.bytes.len() + 2 * size_of_val(&self.members[..])) as u64
    }
}
