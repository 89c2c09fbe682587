//! The push of our extension: an offer's entry followed by its blocks.

use bytes::Bytes;

use super::WireError;
use super::extension::MAX_BATCH_BLOCKS;
use super::offer::Entry;
use super::retrieval::Response;
use crate::format::Reader;
use crate::verify::SegmentId;
use crate::verify::cipher::Sealed;

/// The blocks of segment `id` among some responses, each with its index.
pub(crate) fn blocks_of(id: &SegmentId, replies: Vec<Response>) -> Vec<(u32, Sealed)> {
    let block = |reply| match reply {
        Response::Block { segment, index, sealed, .. } if segment == *id => Some((index, sealed?)),
        _ => None,
    };
    replies.into_iter().filter_map(block).collect()
}

/// Parses a push into its entry and its blocks. Blocks beyond a full batch are left out.
pub(crate) fn parse_push(body: Bytes) -> Result<(Entry, Vec<(u32, Sealed)>), WireError> {
    let mut reader = Reader::new(&body);
    let entry = Entry::parse(&mut reader)?.ok_or(WireError::Malformed("an unusable entry"))?;
    let mut rest = body.slice_ref(reader.rest());
    let mut replies = Vec::new();
    while !rest.is_empty() && replies.len() < MAX_BATCH_BLOCKS {
        replies.push(Response::take(&mut rest)?);
    }
    Ok((entry, blocks_of(&entry.id, replies)))
}

pub(crate) fn encode_push(entry: &Entry, blocks: &[Response]) -> Vec<u8> {
    let mut body = entry.encode();
    for block in blocks {
        block.encode(&mut body);
    }
    body
}
