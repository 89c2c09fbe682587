//! Offers to a hosted cache (MS-PCHC), versions 1.0 and 2.0.

use super::{BlockSet, WireError, ensure};
use crate::format::Reader;
use crate::format::pccrc::{BLOCK_LEN, OfferedSegment, Segment, V2_MAX_SEGMENT_LEN, Version};
use crate::verify::SegmentId;

/// For 1.0, which carries segment secrets and so needs HTTPS.
pub(crate) const V1_PATH: &str = "/C574AC30-5794-4AEE-B1BB-6651C5315029";
pub(crate) const V2_PATH: &str = "/0131501b-d67f-491b-9a40-c4bf27bcb4d4";
/// The most segments in a batched offer.
pub(crate) const MAX_ENTRIES: usize = 128;
/// The response that acknowledges an offer: a length of 1, and the response code.
pub(crate) const OK: [u8; 5] = [0, 0, 0, 1, 0];
/// "Send me the segment's hashes."
pub(crate) const INTERESTED: [u8; 5] = [0, 0, 0, 1, 1];
/// Caches keep statistics by this.
const TAG: &[u8; 16] = b"vouchfs\0\0\0\0\0\0\0\0\0";

// How an entry names its hash algorithm.
const SHA256: u8 = 1;
const SHA512_CUT: u8 = 4;

// Message types.
const INITIAL_OFFER: u16 = 1;
const SEGMENT_INFO: u16 = 2;
const BATCHED_OFFER: u16 = 3;

/// The length of the segment id in an entry.
const ENTRY_ID_LEN: usize = 32;
/// The most that AES-CBC padding adds to a block.
const MAX_PADDING_LEN: usize = 16;

/// Tells a hosted cache of segments that it can pull from the sender.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Offer {
    /// Where the sender's retrieval server listens.
    pub(crate) port: u16,
    pub(crate) body: Body,
}

/// What is offered.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Body {
    /// 1.0: a segment's id alone. The cache answers [`INTERESTED`] if it lacks the hashes.
    Initial(SegmentId),
    /// 1.0: a segment's hashes and secret. `None` if it is to be acknowledged and never pulled.
    SegmentInfo(Option<OfferedSegment>),
    /// 2.0: several segments, less those that are to be acknowledged and never pulled.
    Batched(Vec<Entry>),
}

/// One segment of a batched offer. It has 1 to 512 blocks, and an id of 32 bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) id: SegmentId,
    block_len: u32,
    segment_len: u32,
    algorithm: u8,
}

impl Entry {
    /// `None` for a segment that 2.0 cannot offer.
    pub(crate) fn of(segment: &Segment) -> Option<Self> {
        let algorithm = if segment.version() == Version::V1 { SHA256 } else { SHA512_CUT };
        let entry = Self {
            id: segment.id(),
            block_len: segment.block_len() as u32,
            segment_len: segment.len() as u32,
            algorithm,
        };
        entry.is_usable().then_some(entry)
    }

    pub(crate) fn block_count(&self) -> u32 {
        self.segment_len.div_ceil(self.block_len)
    }

    /// The most ciphertext that a block can have.
    pub(crate) fn max_sealed_len(&self) -> usize {
        self.block_len.min(self.segment_len) as usize + MAX_PADDING_LEN
    }

    fn is_usable(&self) -> bool {
        let largest_block = match self.algorithm {
            SHA256 => BLOCK_LEN,
            SHA512_CUT => V2_MAX_SEGMENT_LEN,
            _ => return false,
        };
        self.id.as_bytes().len() == ENTRY_ID_LEN
            && (1..=largest_block).contains(&self.block_len.into())
            && (1..=BlockSet::CAPACITY).contains(&self.block_count())
    }

    /// `None` for a well-formed entry that cannot be pulled.
    pub(crate) fn parse(reader: &mut Reader) -> Result<Option<Self>, WireError> {
        const FIELD: &str = "an entry";
        let block_len = reader.u32(FIELD)?;
        let segment_len = reader.u32(FIELD)?;
        let tag_len = reader.u16(FIELD)?;
        ensure(tag_len > 0, "an empty tag")?;
        reader.take(tag_len.into(), FIELD)?;
        let algorithm = reader.u8(FIELD)?;
        let id = SegmentId::new(reader.take(ENTRY_ID_LEN, FIELD)?);
        Ok(id.map(|id| Self { id, block_len, segment_len, algorithm }).filter(Self::is_usable))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.extend(self.block_len.to_be_bytes());
        out.extend(self.segment_len.to_be_bytes());
        out.extend((TAG.len() as u16).to_be_bytes());
        out.extend(TAG);
        out.push(self.algorithm);
        out.extend(self.id.as_bytes());
        out
    }
}

impl Offer {
    /// `version` is that of the path on which the offer came.
    pub(crate) fn parse(body: &[u8], version: Version) -> Result<Self, WireError> {
        let mut reader = Reader::new(body);
        // The message header and the connection information are each padded to 8 bytes.
        let [_minor, major, kind @ .., _, _, _, _] = reader.array::<8>("the header")?;
        let [high, low, ..] = reader.array::<8>("the header")?;
        let port = u16::from_be_bytes([high, low]);
        let body = match (version, major, u16::from_be_bytes(kind)) {
            (Version::V1, 1, INITIAL_OFFER) => {
                let id = SegmentId::new(reader.rest());
                Body::Initial(id.ok_or(WireError::Malformed("no segment id"))?)
            }
            (Version::V1, 1, SEGMENT_INFO) => {
                reader.take(TAG.len(), "the tag")?;
                Body::SegmentInfo(OfferedSegment::parse(reader.rest()).ok())
            }
            (Version::V2, 2, BATCHED_OFFER) => {
                let mut entries = Vec::new();
                while !reader.is_empty() && entries.len() <= MAX_ENTRIES {
                    entries.push(Entry::parse(&mut reader)?);
                }
                ensure((1..=MAX_ENTRIES).contains(&entries.len()), "no entries, or more than 128")?;
                Body::Batched(entries.into_iter().flatten().collect())
            }
            _ => return Err(WireError::Version),
        };
        Ok(Self { port, body })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let (major, kind) = match self.body {
            Body::Initial(_) => (1, INITIAL_OFFER),
            Body::SegmentInfo(_) => (1, SEGMENT_INFO),
            Body::Batched(_) => (2, BATCHED_OFFER),
        };
        let mut out = vec![0, major];
        out.extend(kind.to_be_bytes());
        out.extend([0; 4]);
        out.extend(self.port.to_be_bytes());
        out.extend([0; 6]);
        match &self.body {
            Body::Initial(id) => out.extend(id.as_bytes()),
            Body::SegmentInfo(segment) => {
                out.extend(TAG);
                if let Some(segment) = segment {
                    out.extend(segment.encode());
                }
            }
            Body::Batched(entries) => out.extend(entries.iter().flat_map(Entry::encode)),
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verify::{Algorithm, ServerSecret};

    fn segment() -> Segment {
        let hashes = [Algorithm::Sha256.hash(b"a"); 2];
        Segment::from_blocks(&ServerSecret::new(Algorithm::Sha256, b"k"), 70_000, &hashes)
    }

    #[test]
    fn each_offer_is_read_on_its_own_path_only() {
        let entry = Entry::of(&segment()).unwrap();
        assert_eq!((entry.encode().len(), entry.block_count()), (59, 2));
        let mut rng = fastrand::Rng::with_seed(8);
        for (body, right, wrong) in [
            (Body::Initial(entry.id), Version::V1, Version::V2),
            (
                Body::SegmentInfo(Some(OfferedSegment {
                    offset: 1 << 25,
                    segment: segment().into(),
                })),
                Version::V1,
                Version::V2,
            ),
            (Body::Batched(vec![entry; 2]), Version::V2, Version::V1),
        ] {
            let offer = Offer { port: 80, body };
            assert_eq!(Offer::parse(&offer.encode(), wrong), Err(WireError::Version));
            assert_eq!(Offer::parse(&offer.encode(), right).as_ref(), Ok(&offer));
            for damaged in (0..3000)
                .flat_map(|_| Offer::parse(&crate::wire::mutate(&mut rng, &offer.encode()), right))
            {
                if let Body::Batched(entries) = damaged.body {
                    assert!(entries.iter().all(|entry| entry.block_count() <= 512));
                }
            }
        }
    }

    #[test]
    fn a_batch_has_1_to_128_entries_and_unknown_algorithms_are_passed_over() {
        let entry = Entry::of(&segment()).unwrap();
        let parse = |entries| {
            Offer::parse(&Offer { port: 80, body: Body::Batched(entries) }.encode(), Version::V2)
        };
        assert_eq!(
            [0, 1, 128, 129].map(|count| parse(vec![entry; count]).is_ok()),
            [false, true, true, false]
        );
        assert_eq!(
            parse(vec![Entry { algorithm: 9, ..entry }]).unwrap().body,
            Body::Batched(Vec::new())
        );
    }
}
