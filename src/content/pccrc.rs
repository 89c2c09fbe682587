//! Files that Content Information describes.

use std::ops::Range;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};

use super::{ContentError, Extent, Layout, MAX_EXTENTS};
use crate::fetch::{Block, Place, RemoteFile};
use crate::format::pccrc::Descriptor;

/// A file that holds the range of one descriptor.
pub(super) struct DescribedFile {
    pub(super) descriptor: Arc<Descriptor>,
    pub(super) remote: Arc<RemoteFile>,
}

impl Layout for DescribedFile {
    fn len(&self) -> u64 {
        self.descriptor.len()
    }

    fn extents(&self, range: Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>> {
        let start = self.descriptor.range().start;
        let range = start + range.start..start + range.end;
        ready(Ok(extents(&self.descriptor, range, &self.remote, 0).collect())).boxed()
    }
}

/// The extents of a part of a descriptor's range. Its offset 0 lies at `base` in the remote file.
pub(super) fn extents(
    descriptor: &Descriptor,
    range: Range<u64>,
    remote: &Arc<RemoteFile>,
    base: u64,
) -> impl Iterator<Item = Extent> {
    let segments = descriptor.segments_in(&range).iter();
    let blocks = segments.flat_map(move |(at, segment)| {
        let wanted = range.start.saturating_sub(*at)..segment.len().min(range.end - at);
        segment.blocks_in(wanted.clone()).map(move |index| {
            let digest =
                segment.block_hash(index).expect("a descriptor has the hashes of its range");
            let Range { start, end } = segment.block_range(index);
            let within =
                (wanted.start.max(start) - start) as usize..(wanted.end.min(end) - start) as usize;
            let place = Place::InSegment { segment: segment.clone(), offset: base + at, index };
            Extent { block: Block { digest, file: remote.clone(), place }, within }
        })
    });
    blocks.take(MAX_EXTENTS)
}
