use super::*;
use crate::verify::ServerSecret;

/// A descriptor with made-up hashes for segments of these lengths.
fn sample(algorithm: Algorithm, lens: &[u64]) -> Descriptor {
    let server = ServerSecret::new(algorithm, b"key");
    let hash = |number: u64| algorithm.hash(&number.to_be_bytes());
    let segment = |&len: &u64| match Version::of(algorithm) {
        Version::V1 => {
            let blocks: Vec<_> = (0..len.div_ceil(BLOCK_LEN)).map(hash).collect();
            Segment::from_blocks(&server, len as u32, &blocks)
        }
        Version::V2 => Segment::from_hash(&server, len as u32, hash(len)),
    };
    Descriptor::whole(algorithm, lens.iter().map(segment))
}

/// Three large descriptors of version 1.0, and then a small one of each version.
fn samples() -> Vec<Descriptor> {
    let v1 = [Algorithm::Sha256, Algorithm::Sha384, Algorithm::Sha512];
    let mut all = Vec::from(v1.map(|a| sample(a, &[V1_SEGMENT_LEN, V1_SEGMENT_LEN, 200_000])));
    all.push(sample(Algorithm::Sha256, &[200_000]));
    all.push(sample(Algorithm::Sha512Cut, &[1, 131_072, 40_000, 7]));
    all
}

#[test]
fn whole_files_and_ranges_survive_encoding() {
    let mut rng = fastrand::Rng::with_seed(2);
    for whole in samples() {
        let encoded = whole.encode();
        assert_eq!(Descriptor::parse(&encoded).unwrap(), whole);
        assert_eq!(Descriptor::parse_slice(&encoded, 0..whole.len() + 1), None);
        for _ in 0..50 {
            let start = rng.u64(..whole.len());
            let range = start..rng.u64(start + 1..=whole.len());
            let part = whole.slice(range.clone()).unwrap();
            assert_eq!(part.range(), range);
            assert_eq!(Descriptor::parse(&part.encode()).unwrap(), part);
            assert_eq!(Descriptor::parse_slice(&encoded, part.range()), Some(part));
        }
    }
    for algorithm in Algorithm::ALL {
        assert_eq!(Descriptor::parse(&sample(algorithm, &[]).encode()).unwrap().len(), 0);
    }
}

#[test]
fn bytes_in_last_segment_count_from_the_start_of_a_range_within_one_segment() {
    let in_last = |bytes: Vec<u8>| u32::from_le_bytes(bytes[10..14].try_into().unwrap());
    let whole = &samples()[0];
    assert_eq!(in_last(whole.slice(1000..6000).unwrap().encode()), 5000);
    assert_eq!(in_last(whole.slice(1000..V1_SEGMENT_LEN + 70).unwrap().encode()), 70);
    assert_eq!(in_last(whole.encode()), 0);
}

#[test]
fn only_a_whole_file_has_a_range_length_of_zero() {
    let range_len = |descriptor: &Descriptor| {
        u64::from_be_bytes(descriptor.encode()[23..31].try_into().unwrap())
    };
    let whole = sample(Algorithm::Sha512Cut, &[10, 20]);
    assert_eq!(range_len(&whole.slice(0..30).unwrap()), 0);
    assert_eq!(range_len(&whole.slice(0..10).unwrap()), 10);
    assert_eq!(range_len(&Descriptor::parse_slice(&whole.encode(), 0..10).unwrap()), 10);
}

#[test]
fn an_offer_states_the_segments_own_offset_and_whole_length_wherever_the_range_lies() {
    let number =
        |bytes: &[u8], at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
    let whole = sample(Algorithm::Sha256, &[V1_SEGMENT_LEN, 5 * BLOCK_LEN]);
    let start = V1_SEGMENT_LEN + 2 * BLOCK_LEN + 5;
    let mut sent = whole.slice(start..start + BLOCK_LEN).unwrap().encode();
    sent[10..14].copy_from_slice(&(5 * BLOCK_LEN as u32).to_le_bytes());
    let offered = OfferedSegment::parse(&sent).unwrap();
    assert_eq!((offered.offset, offered.segment), whole.segments()[1]);

    let hashes = &sent[102 + 2 * 32..102 + 4 * 32];
    let partial =
        OfferedSegment::parse(&[&sent[..98], &2u32.to_le_bytes(), hashes].concat()).unwrap();
    assert_eq!(partial.segment.block_hash(3), whole.segments()[1].1.block_hash(3));
    let again = partial.encode();
    let fields = [6, 10, 18, 98].map(|at| u64::from(number(&again, at)));
    assert_eq!(fields, [2 * BLOCK_LEN, 5 * BLOCK_LEN, V1_SEGMENT_LEN, 2]);
    assert_eq!(OfferedSegment::parse(&again), Ok(partial));

    sent[102] ^= 1;
    assert_eq!(OfferedSegment::parse(&sent), Err(DescriptorError::HashOfData(0)));
}

#[test]
fn partial_block_lists_are_read_in_both_forms() {
    let whole = sample(Algorithm::Sha256, &[5 * BLOCK_LEN]);
    let part = whole.slice(2 * BLOCK_LEN + 5..4 * BLOCK_LEN).unwrap().encode();
    // The count of the block list is at byte 98, and its hashes follow.
    let listing = |blocks: Range<usize>| {
        let hashes = &part[102..][blocks.start * 32..blocks.end * 32];
        Descriptor::parse(&[&part[..98], &(blocks.len() as u32).to_le_bytes(), hashes].concat())
    };
    for blocks in [0..5, 0..4, 2..4] {
        let parsed = listing(blocks).unwrap();
        for index in 2..4 {
            let expected = whole.segments()[0].1.block_hash(index);
            assert_eq!(parsed.segments()[0].1.block_hash(index), expected);
        }
    }
    for blocks in [0..3, 2..3, 0..0] {
        assert!(matches!(listing(blocks), Err(DescriptorError::Segment(0, _))));
    }
}

#[test]
fn a_block_list_must_match_its_hash_of_data() {
    let mut bytes = samples()[0].encode();
    *bytes.last_mut().unwrap() ^= 1;
    assert_eq!(Descriptor::parse(&bytes), Err(DescriptorError::HashOfData(2)));
}

#[test]
fn version_2_segments_may_come_in_several_chunks() {
    let whole = sample(Algorithm::Sha512Cut, &[10, 20]);
    let bytes = whole.encode();
    // The descriptor's header has 31 bytes, a chunk's 5, and a segment's description 68.
    let header = [0, 0, 0, 0, 68];
    let split = [&bytes[..31], &header, &bytes[36..104], &header, &bytes[104..]].concat();
    assert_eq!(Descriptor::parse(&split).unwrap(), whole);
}

#[test]
fn every_truncation_and_extension_is_refused() {
    for descriptor in &samples()[3..] {
        let bytes = descriptor.encode();
        for len in 0..bytes.len() {
            assert!(matches!(Descriptor::parse(&bytes[..len]), Err(DescriptorError::Truncated(_))));
        }
        assert!(Descriptor::parse(&[&bytes[..], &[0]].concat()).is_err());
    }
}

#[test]
fn whatever_parses_has_a_hash_for_every_block_of_its_range() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut accepted = 0;
    for descriptor in &samples()[3..] {
        for _ in 0..20_000 {
            let mut bytes = descriptor.encode();
            for _ in 0..rng.usize(1..4) {
                bytes[rng.usize(..110)] = [0, 1, 0xff, rng.u8(..)][rng.usize(..4)];
            }
            let Ok(parsed) = Descriptor::parse(&bytes) else { continue };
            accepted += 1;
            let range = parsed.range();
            let mut covered = 0;
            for (at, segment) in parsed.segments_in(&range) {
                let wanted = range.start.saturating_sub(*at)..segment.len().min(range.end - at);
                covered += wanted.end - wanted.start;
                assert!(segment.blocks_in(wanted).all(|index| segment.block_hash(index).is_some()));
            }
            assert_eq!(covered, parsed.len());
        }
    }
    assert!(accepted > 1000);
}
