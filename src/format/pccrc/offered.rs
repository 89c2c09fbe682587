//! The Content Information in an offer to a hosted cache (MS-PCHC section 2.2.1.4).
//!
//! It differs from a file's: `dwReadBytesInLastSegment` is the length of the whole segment, wherever
//! the range starts and ends. So the header does not say which blocks a partial list has.

use std::sync::Arc;

use super::{BLOCK_LEN, Descriptor, DescriptorError, Segment, v1};
use crate::format::Reader;

/// A version 1.0 segment, whose block list may be partial.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct OfferedSegment {
    /// Where it starts in its file.
    pub(crate) offset: u64,
    pub(crate) segment: Arc<Segment>,
}

impl OfferedSegment {
    /// A whole block list is checked. A partial one cannot be, so its hashes are not to be trusted.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, DescriptorError> {
        let mut reader = Reader::new(bytes);
        if reader.array("the version")? != v1::VERSION {
            return Err(DescriptorError::Version);
        }
        let algorithm = v1::parse_algorithm(&mut reader)?;
        let range_start = u64::from(reader.u32_le("the header")?);
        let _segment_len = reader.u32_le("the header")?;
        if reader.u32_le("the header")? != 1 {
            return Err(DescriptorError::Range);
        }
        let (offset, mut segment) = v1::description(&mut reader, algorithm, 0)?;

        let block_count = segment.len().div_ceil(BLOCK_LEN);
        let listed = u64::from(Reader::new(reader.rest()).u32_le("a block list")?);
        let first_touched = range_start / BLOCK_LEN;
        let first_listed = if first_touched + listed <= block_count { first_touched } else { 0 };
        if listed == 0 || listed > block_count || range_start >= segment.len() {
            return Err(DescriptorError::Range);
        }
        let listed_bytes = first_listed * BLOCK_LEN..(first_listed + listed) * BLOCK_LEN;
        v1::block_list(&mut reader, &mut segment, listed_bytes, 0)?;
        if !reader.is_empty() {
            return Err(DescriptorError::Trailing(reader.rest().len()));
        }
        Ok(Self { offset, segment: Arc::new(segment) })
    }

    /// The range starts at the first block that is listed.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let Self { offset, segment } = self;
        let range_start = offset + u64::from(segment.first_listed) * BLOCK_LEN;
        let descriptor = Descriptor {
            algorithm: segment.algorithm(),
            range: range_start..offset + segment.len(),
            first_index: 0,
            is_part: false,
            segments: vec![(*offset, segment.clone())],
        };
        let mut bytes = descriptor.encode();
        bytes[v1::BYTES_IN_LAST_FIELD].copy_from_slice(&segment.len.to_le_bytes());
        bytes
    }
}
