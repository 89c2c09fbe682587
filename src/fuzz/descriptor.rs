//! Content Information 1.0 and 2.0, and the metadata records that keep one segment.

use super::{Parser, Seeds, accepted, keep};
use crate::format::pccrc::{BLOCK_LEN, Descriptor, Segment, Version};
use crate::verify::{Algorithm, ServerSecret};

pub(super) const PARSERS: &[Parser] =
    &[Parser { feed: descriptor, seeds: descriptors }, Parser { feed: record, seeds: records }];

pub(super) fn sample_segment(algorithm: Algorithm) -> Segment {
    let server = ServerSecret::new(algorithm, b"key");
    let hash = algorithm.hash(b"block");
    match Version::of(algorithm) {
        Version::V1 => Segment::from_blocks(&server, 70_000, &[hash; 2]),
        Version::V2 => Segment::from_hash(&server, 70_000, hash),
    }
}

fn descriptor(bytes: &[u8]) -> Option<()> {
    let descriptor = accepted(Descriptor::parse(bytes))?;
    assert_eq!(Version::sniff(bytes), Some(descriptor.version()));
    assert_eq!(Descriptor::parse(&descriptor.encode()).as_ref(), Ok(&descriptor));
    let range = descriptor.range();
    let mut covered = 0;
    for (start, segment) in descriptor.segments_in(&range) {
        let wanted = segment.overlap(*start, &range);
        covered += wanted.end - wanted.start;
        for index in segment.blocks_in(wanted) {
            assert!(segment.block_hash(index).is_some() && !segment.block_range(index).is_empty());
        }
    }
    assert_eq!(covered, descriptor.len());
    keep(descriptor.slice(range.start.midpoint(range.end)..range.end).map(|half| half.encode()));
    keep(descriptor.only_segment().map(|segment| segment.id()));
    Some(())
}

fn descriptors() -> Seeds {
    let forms = |algorithm| {
        let count = if Version::of(algorithm) == Version::V1 { 1 } else { 3 };
        let whole = Descriptor::whole(algorithm, vec![sample_segment(algorithm); count]);
        let slice = whole.slice(BLOCK_LEN + 1..whole.len() - 1).expect("the range is inside");
        [whole.encode(), slice.encode(), Descriptor::whole(algorithm, []).encode()]
    };
    Algorithm::ALL.into_iter().flat_map(forms).collect()
}

fn record(bytes: &[u8]) -> Option<()> {
    let segment = Segment::from_metadata(bytes)?;
    assert!((0..segment.block_count()).all(|index| segment.block_hash(index).is_some()));
    assert_eq!(
        segment.to_metadata().and_then(|record| Segment::from_metadata(&record)),
        Some(segment)
    );
    Some(())
}

fn records() -> Seeds {
    let object = Segment::for_object(Algorithm::Sha256.hash(b"object"), 6);
    Algorithm::ALL
        .map(sample_segment)
        .iter()
        .chain([&object])
        .filter_map(Segment::to_metadata)
        .collect()
}
