//! The big-endian layout of Content Information 2.0 (MS-PCCRC section 2.4).

use std::ops::Range;
use std::sync::Arc;

use super::{
    Descriptor, DescriptorError, MAX_HEADER_LEN, Segment, V2_MAX_SEGMENT_LEN, segment_end,
};
use crate::format::Reader;
use crate::verify::{Algorithm, SegmentSecret};

/// The first two bytes.
pub(super) const VERSION: [u8; 2] = [0, 2];
/// The only hash function, and its value of `bHashAlgo`.
const ALGORITHM: Algorithm = Algorithm::Sha512Cut;
const ALGORITHM_CODE: u8 = 4;
/// The only type of chunk: a list of segment descriptions.
const SEGMENT_CHUNK: u8 = 0;
/// A segment's size, hash of data and secret.
const DESCRIPTION_LEN: usize = 4 + 2 * ALGORITHM.width();

/// Whether what follows the version names the hash function of this version.
pub(super) fn has_known_algorithm(reader: &mut Reader) -> bool {
    reader.u8("the header") == Ok(ALGORITHM_CODE)
}

/// Parses what follows the version: a header, and one or more chunks.
pub(super) fn parse(mut reader: Reader) -> Result<Descriptor, DescriptorError> {
    let code = reader.u8("the header")?;
    if code != ALGORITHM_CODE {
        return Err(DescriptorError::Algorithm(code.into()));
    }
    let span_start = reader.u64("the header")?;
    let first_index = reader.u64("the header")?;
    let offset_in_first = u64::from(reader.u32("the header")?);
    let range_len = reader.u64("the header")?;

    // An empty file has one empty chunk, so a descriptor cut off after its header is not taken for
    // one.
    let mut segments = Vec::new();
    let mut span_end = span_start;
    loop {
        let kind = reader.u8("a chunk header")?;
        let len = reader.u32("a chunk header")? as usize;
        if kind != SEGMENT_CHUNK || !len.is_multiple_of(DESCRIPTION_LEN) {
            return Err(DescriptorError::Chunk);
        }
        for _ in 0..len / DESCRIPTION_LEN {
            let segment = description(&mut reader, segments.len())?;
            let offset = span_end;
            span_end = segment_end(segments.len(), offset, segment.len())?;
            segments.push((offset, Arc::new(segment)));
        }
        if reader.is_empty() {
            break;
        }
    }

    let start = span_start.saturating_add(offset_in_first);
    let end = if range_len == 0 { span_end } else { start.saturating_add(range_len) };
    let fits = match segments.first() {
        // Each segment before the first holds at least a byte.
        Some((_, first)) => {
            offset_in_first < first.len() && end <= span_end && first_index <= start
        }
        None => start == 0 && end == 0 && first_index == 0,
    };
    if !fits {
        return Err(DescriptorError::Range);
    }
    let is_part = range_len != 0 || start != 0;
    Ok(Descriptor { algorithm: ALGORITHM, range: start..end, first_index, is_part, segments })
}

/// Parses the segments that overlap `range`, out of a whole file in one chunk.
pub(super) fn parse_covering(
    mut reader: Reader,
    range: &Range<u64>,
) -> Result<Descriptor, DescriptorError> {
    reader.take(MAX_HEADER_LEN as usize - VERSION.len(), "the header")?;
    let mut first_index = 0;
    let mut segments = Vec::new();
    let mut offset = 0;
    for (number, bytes) in reader.rest().chunks(DESCRIPTION_LEN).enumerate() {
        if offset >= range.end {
            break;
        }
        let len = Reader::new(bytes).u32("a segment description")?;
        let end = segment_end(number, offset, len.into())?;
        if end > range.start {
            segments.push((offset, Arc::new(description(&mut Reader::new(bytes), number)?)));
        } else {
            first_index += 1;
        }
        offset = end;
    }
    let is_part = segments.len() * DESCRIPTION_LEN < reader.rest().len();
    Ok(Descriptor { is_part, ..Descriptor::of_segments(ALGORITHM, first_index, segments) })
}

/// Reads segment `number`.
fn description(reader: &mut Reader, number: usize) -> Result<Segment, DescriptorError> {
    const FIELD: &str = "a segment description";
    let len = reader.u32(FIELD)?;
    if !(1..=V2_MAX_SEGMENT_LEN).contains(&len.into()) {
        return Err(DescriptorError::Segment(number, "is empty or larger than 128 KiB"));
    }
    let hash_of_data = ALGORITHM.cut(reader.take(ALGORITHM.width(), FIELD)?);
    let secret = SegmentSecret::new(ALGORITHM.cut(reader.take(ALGORITHM.width(), FIELD)?));
    Ok(Segment { len, hash_of_data, secret, first_listed: 0, block_hashes: [].into() })
}

pub(super) fn encode(descriptor: &Descriptor) -> Vec<u8> {
    let Descriptor { range, first_index, segments, .. } = descriptor;
    let span = descriptor.span();
    // A length of 0 stands for the whole file.
    let range_len = if descriptor.is_part { descriptor.len() } else { 0 };

    let mut out = VERSION.to_vec();
    out.push(ALGORITHM_CODE);
    out.extend(span.start.to_be_bytes());
    out.extend(first_index.to_be_bytes());
    out.extend(((range.start - span.start) as u32).to_be_bytes());
    out.extend(range_len.to_be_bytes());
    out.push(SEGMENT_CHUNK);
    out.extend(((segments.len() * DESCRIPTION_LEN) as u32).to_be_bytes());
    for (_, segment) in segments {
        out.extend(segment.len.to_be_bytes());
        out.extend(segment.hash_of_data.as_bytes());
        out.extend(segment.secret.expose());
    }
    out
}
