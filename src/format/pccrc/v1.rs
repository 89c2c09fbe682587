//! The little-endian layout of Content Information 1.0 (MS-PCCRC section 2.3).

use std::ops::Range;
use std::sync::Arc;

use super::{BLOCK_LEN, Descriptor, DescriptorError, Segment, V1_SEGMENT_LEN, segment_end};
use crate::format::Reader;
use crate::verify::{Algorithm, SegmentSecret};

/// The first two bytes.
pub(super) const VERSION: [u8; 2] = [0, 1];
/// Where the header has `dwReadBytesInLastSegment`.
pub(super) const BYTES_IN_LAST_FIELD: Range<usize> = 10..14;
const HEADER_LEN: u64 = 18;
/// A segment's offset, its length, and the size of its blocks.
const DESCRIPTION_FIELDS_LEN: u64 = 16;
const BLOCK_COUNT_LEN: u64 = 4;
/// The values of `dwHashAlgo`.
const ALGORITHMS: [(u32, Algorithm); 3] =
    [(0x800c, Algorithm::Sha256), (0x800d, Algorithm::Sha384), (0x800e, Algorithm::Sha512)];

/// Whether what follows the version names a hash function of this version.
pub(super) fn has_known_algorithm(reader: &mut Reader) -> bool {
    parse_algorithm(reader).is_ok()
}

/// The length of a descriptor for all of some content, with each hash function.
pub(super) fn encoded_lens(content_len: u64) -> [u64; 3] {
    const SEGMENT_FIELDS_LEN: u64 = DESCRIPTION_FIELDS_LEN + BLOCK_COUNT_LEN;
    let segments = content_len.div_ceil(V1_SEGMENT_LEN);
    let hashes = 2 * segments + content_len.div_ceil(BLOCK_LEN);
    ALGORITHMS.map(|(_, algorithm)| {
        HEADER_LEN + segments * SEGMENT_FIELDS_LEN + hashes * algorithm.width() as u64
    })
}

/// Parses what follows the version: a header, each segment's description, and each one's block list.
pub(super) fn parse(mut reader: Reader) -> Result<Descriptor, DescriptorError> {
    let algorithm = parse_algorithm(&mut reader)?;
    let offset_in_first = reader.u32_le("the header")?.into();
    let bytes_in_last = reader.u32_le("the header")?.into();
    let count = reader.u32_le("the header")? as usize;

    let mut segments: Vec<(u64, Segment)> = Vec::new();
    for number in 0..count {
        let (offset, segment) = description(&mut reader, algorithm, number)?;
        if segment.len() != V1_SEGMENT_LEN && number + 1 < count {
            return Err(DescriptorError::Segment(number, "is not the last, yet is not 32 MiB"));
        }
        if segments.last().is_some_and(|(start, before)| start + before.len() != offset) {
            return Err(DescriptorError::Segment(number, "does not adjoin the one before it"));
        }
        segments.push((offset, segment));
    }

    let range = range(&segments, offset_in_first, bytes_in_last).ok_or(DescriptorError::Range)?;
    for (number, (offset, segment)) in segments.iter_mut().enumerate() {
        let wanted = segment.overlap(*offset, &range);
        block_list(&mut reader, segment, wanted, number)?;
    }
    if !reader.is_empty() {
        return Err(DescriptorError::Trailing(reader.rest().len()));
    }
    let first_index = range.start / V1_SEGMENT_LEN;
    let segments =
        segments.into_iter().map(|(start, segment)| (start, Arc::new(segment))).collect();
    Ok(Descriptor { algorithm, range, first_index, is_part: false, segments })
}

/// Parses the segments that overlap `range`, out of a whole file with whole block lists.
pub(super) fn parse_covering(
    mut reader: Reader,
    range: &Range<u64>,
) -> Result<Descriptor, DescriptorError> {
    let algorithm = parse_algorithm(&mut reader)?;
    reader.array::<8>("the header")?;
    let count = u64::from(reader.u32_le("the header")?);
    let width = algorithm.width() as u64;
    let description_len = DESCRIPTION_FIELDS_LEN + 2 * width;
    let list_len = BLOCK_COUNT_LEN + V1_SEGMENT_LEN / BLOCK_LEN * width;
    let reader_at =
        |offset: u64| Reader::new(reader.rest().get(offset as usize..).unwrap_or_default());

    let first_index = range.start / V1_SEGMENT_LEN;
    let mut segments = Vec::new();
    for index in first_index..range.end.div_ceil(V1_SEGMENT_LEN).min(count) {
        let number = index as usize;
        let (offset, mut segment) =
            description(&mut reader_at(index * description_len), algorithm, number)?;
        let mut list = reader_at(count * description_len + index * list_len);
        let wanted = 0..segment.len();
        block_list(&mut list, &mut segment, wanted, number)?;
        segments.push((offset, Arc::new(segment)));
    }
    Ok(Descriptor::of_segments(algorithm, first_index, segments))
}

pub(super) fn parse_algorithm(reader: &mut Reader) -> Result<Algorithm, DescriptorError> {
    let code = reader.u32_le("the header")?;
    match ALGORITHMS.into_iter().find(|&(known, _)| known == code) {
        Some((_, algorithm)) => Ok(algorithm),
        None => Err(DescriptorError::Algorithm(code)),
    }
}

/// Reads the offset of segment `number`, and the segment without its block hashes.
pub(super) fn description(
    reader: &mut Reader,
    algorithm: Algorithm,
    number: usize,
) -> Result<(u64, Segment), DescriptorError> {
    const FIELD: &str = "a segment description";
    let offset = reader.u64_le(FIELD)?;
    let len = reader.u32_le(FIELD)?;
    if !(1..=V1_SEGMENT_LEN).contains(&len.into()) {
        return Err(DescriptorError::Segment(number, "is empty or larger than 32 MiB"));
    }
    segment_end(number, offset, len.into())?;
    if u64::from(reader.u32_le(FIELD)?) != BLOCK_LEN {
        return Err(DescriptorError::Segment(number, "has a block size other than 64 KiB"));
    }
    let hash_of_data = algorithm.cut(reader.take(algorithm.width(), FIELD)?);
    let secret = SegmentSecret::new(algorithm.cut(reader.take(algorithm.width(), FIELD)?));
    Ok((offset, Segment { len, hash_of_data, secret, first_listed: 0, block_hashes: [].into() }))
}

/// The bytes of the file that the header's two numbers mean. `None` if they do not fit the segments.
fn range(segments: &[(u64, Segment)], offset_in_first: u64, in_last: u64) -> Option<Range<u64>> {
    if segments.is_empty() && offset_in_first == 0 && in_last == 0 {
        // The specification has no form for an empty file, so that is written as no segments.
        return Some(0..0);
    }
    let (first_start, first) = segments.first()?;
    let (last_start, last) = segments.last()?;
    let last_end = last_start + last.len();
    let start = first_start + offset_in_first;
    // 0 means all of the last segment. Within one segment, the count is from the start of the range.
    let end = if in_last == 0 { last_end } else { start.max(*last_start) + in_last };
    if offset_in_first >= first.len() || end > last_end {
        return None;
    }
    Some(start..end)
}

/// Reads the hashes of one segment, of whose bytes the range covers `wanted`.
pub(super) fn block_list(
    reader: &mut Reader,
    segment: &mut Segment,
    wanted: Range<u64>,
    number: usize,
) -> Result<(), DescriptorError> {
    let touched = (wanted.start / BLOCK_LEN) as u32..wanted.end.div_ceil(BLOCK_LEN) as u32;
    let block_count = segment.len().div_ceil(BLOCK_LEN) as u32;
    let listed = reader.u32_le("a block list")?;
    // The text of section 2.3.1.2 lists only the touched blocks; its examples start at block 0.
    segment.first_listed = if (touched.end..=block_count).contains(&listed) {
        0
    } else if listed == touched.end - touched.start {
        touched.start
    } else {
        return Err(DescriptorError::Segment(number, "lists the wrong number of blocks"));
    };
    let algorithm = segment.algorithm();
    let hashes = reader.take(listed as usize * algorithm.width(), "a block list")?;
    if listed == block_count && algorithm.hash(hashes) != segment.hash_of_data {
        return Err(DescriptorError::HashOfData(number));
    }
    segment.block_hashes = hashes.into();
    Ok(())
}

pub(super) fn encode(descriptor: &Descriptor) -> Vec<u8> {
    let Descriptor { algorithm, range, segments, .. } = descriptor;
    let span = descriptor.span();
    let code = ALGORITHMS.iter().find(|(_, known)| known == algorithm).map_or(0, |(code, _)| *code);
    let bytes_in_last = match segments.last() {
        Some((last_start, _)) if range.end < span.end => range.end - range.start.max(*last_start),
        _ => 0,
    };

    let mut out = VERSION.to_vec();
    out.extend(code.to_le_bytes());
    out.extend(((range.start - span.start) as u32).to_le_bytes());
    out.extend((bytes_in_last as u32).to_le_bytes());
    out.extend((segments.len() as u32).to_le_bytes());
    for (offset, segment) in segments {
        out.extend(offset.to_le_bytes());
        out.extend(segment.len.to_le_bytes());
        out.extend((BLOCK_LEN as u32).to_le_bytes());
        out.extend(segment.hash_of_data.as_bytes());
        out.extend(segment.secret.expose());
    }
    for (_, segment) in segments {
        out.extend(((segment.block_hashes.len() / algorithm.width()) as u32).to_le_bytes());
        out.extend(&segment.block_hashes);
    }
    out
}
