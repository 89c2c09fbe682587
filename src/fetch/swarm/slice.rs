//! Cuts a range of a file out of a chunk or a piece.

use std::ops::Range;

use bytes::Bytes;

/// The part of `bytes`, which start at `offset` in the file, that lies in `range`.
pub(super) fn overlap(bytes: &Bytes, offset: u64, range: &Range<u64>) -> Bytes {
    let index_of = |at: u64| bytes.len().min(at.saturating_sub(offset) as usize);
    bytes.slice(index_of(range.start)..index_of(range.end))
}
