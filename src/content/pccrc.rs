//! Files that Content Information (MS-PCCRC) describes: from a range of bytes to its blocks.

use std::ops::Range;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};

use super::{ContentError, Extent, Layout, MAX_EXTENTS};
use crate::fetch::{Block, BlockKind, RemoteFile};
use crate::format::pccrc::Descriptor;

/// A file that holds the range of one descriptor.
pub(super) struct DescribedFile {
    pub(super) descriptor: Arc<Descriptor>,
    pub(super) remote: Arc<RemoteFile>,
}

impl Layout for DescribedFile {
    fn remote_file(&self) -> Option<Arc<RemoteFile>> {
        Some(self.remote.clone())
    }

    fn len(&self) -> u64 {
        self.descriptor.len()
    }

    fn extents(&self, range: Range<u64>) -> BoxFuture<'_, Result<Vec<Extent>, ContentError>> {
        let start = self.descriptor.range().start;
        let range = start + range.start..start + range.end;
        ready(Ok(extents(&self.descriptor, range, &self.remote, 0))).boxed()
    }
}

/// The extents of a part of a descriptor's range, from its start and up to [`MAX_EXTENTS`].
///
/// The descriptor's offset 0 lies at `base` in the remote file.
pub(super) fn extents(
    descriptor: &Descriptor,
    range: Range<u64>,
    remote: &Arc<RemoteFile>,
    base: u64,
) -> Vec<Extent> {
    let mut extents = Vec::new();
    for (segment_start, segment) in descriptor.segments_in(&range) {
        let wanted = segment.overlap(*segment_start, &range);
        for index in segment.blocks_in(wanted.clone()) {
            if extents.len() == MAX_EXTENTS {
                return extents;
            }
            let digest =
                segment.block_hash(index).expect("a descriptor has the hashes of its range");
            let offset = base + segment_start;
            let kind = BlockKind::InSegment { segment: segment.clone(), offset, index };
            let block = Block { digest, file: remote.clone(), kind };

            let block_range = segment.block_range(index);
            let start = wanted.start.max(block_range.start) - block_range.start;
            let end = wanted.end.min(block_range.end) - block_range.start;
            extents.push(Extent { block, within: start as usize..end as usize });
        }
    }
    extents
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::format::TreePath;
    use crate::format::pccrc::{BLOCK_LEN, Segment, V1_SEGMENT_LEN};
    use crate::verify::{Algorithm, Digest, ServerSecret};

    /// A made-up hash for the block that starts at `offset` of a file.
    pub(in crate::content) fn hash_at(algorithm: Algorithm, offset: u64) -> Digest {
        algorithm.hash(&offset.to_be_bytes())
    }

    /// A 2.0 descriptor with blocks of these lengths, for a run that starts at `offset` of a file.
    pub(in crate::content) fn version_2(mut offset: u64, lens: &[u64]) -> Descriptor {
        let algorithm = Algorithm::Sha512Cut;
        let server = ServerSecret::new(algorithm, b"key");
        let mut segments = Vec::new();
        for &len in lens {
            segments.push(Segment::from_hash(&server, len as u32, hash_at(algorithm, offset)));
            offset += len;
        }
        Descriptor::whole(algorithm, segments)
    }

    fn version_1(len: u64) -> Descriptor {
        let algorithm = Algorithm::Sha256;
        let server = ServerSecret::new(algorithm, b"key");
        let segment = |start: u64| {
            let end = len.min(start + V1_SEGMENT_LEN);
            let offsets = (start..end).step_by(BLOCK_LEN as usize);
            let hashes: Vec<_> = offsets.map(|offset| hash_at(algorithm, offset)).collect();
            Segment::from_blocks(&server, (end - start) as u32, &hashes)
        };
        Descriptor::whole(algorithm, (0..len).step_by(V1_SEGMENT_LEN as usize).map(segment))
    }

    /// The bytes of the remote file that each extent stands for. It also checks the blocks' hashes.
    pub(in crate::content) fn file_ranges(extents: &[Extent]) -> Vec<Range<u64>> {
        let file_range = |Extent { block, within }: &Extent| {
            let start = block.range().start;
            assert_eq!(block.digest, hash_at(block.digest.algorithm(), start));
            start + within.start as u64..start + within.end as u64
        };
        extents.iter().map(file_range).collect()
    }

    /// The reference: `range`, cut wherever one of the blocks with these lengths ends.
    pub(in crate::content) fn cut_at_blocks(range: Range<u64>, lens: &[u64]) -> Vec<Range<u64>> {
        let mut pieces = Vec::new();
        let mut start = 0;
        for len in lens {
            pieces.push(range.start.max(start)..range.end.min(start + len));
            start += len;
        }
        pieces.retain(|piece| !piece.is_empty());
        pieces
    }

    fn file(descriptor: Descriptor) -> DescribedFile {
        let remote = RemoteFile::plain("f".into(), [].into(), TreePath::default());
        DescribedFile { descriptor: Arc::new(descriptor), remote: Arc::new(remote) }
    }

    #[tokio::test]
    async fn a_range_becomes_exactly_the_blocks_that_hold_it() {
        let mut v1_lens = vec![BLOCK_LEN; 514];
        v1_lens.push(77);
        let v2_lens = vec![1, 131_072, 40_000, 7];
        let v1 = file(version_1(v1_lens.iter().sum()));
        let v2 = file(version_2(0, &v2_lens));
        let mut rng = fastrand::Rng::with_seed(1);
        for (file, lens) in [(v1, v1_lens), (v2, v2_lens)] {
            let mut ranges = cut_at_blocks(0..file.len(), &lens);
            ranges.push(0..file.len());
            for _ in 0..50 {
                let start = rng.u64(..file.len());
                ranges.push(start..rng.u64(start + 1..=file.len()));
            }
            for range in ranges {
                let extents = file.extents(range.clone()).await.unwrap();
                assert_eq!(file_ranges(&extents), cut_at_blocks(range, &lens));
            }
        }
    }

    #[tokio::test]
    async fn a_descriptor_of_a_range_makes_a_file_that_starts_there() {
        let file = file(version_2(0, &[10, 20, 30]).slice(15..40).unwrap());
        assert_eq!(file.len(), 25);
        assert_eq!(file_ranges(&file.extents(1..25).await.unwrap()), [16..30, 30..40]);
    }

    #[tokio::test]
    async fn tiny_blocks_give_a_bounded_start_of_the_range() {
        let lens = vec![1; MAX_EXTENTS + 10];
        let file = file(version_2(0, &lens));
        let extents = file.extents(3..file.len()).await.unwrap();
        assert_eq!(file_ranges(&extents), cut_at_blocks(3..3 + MAX_EXTENTS as u64, &lens));
    }
}
