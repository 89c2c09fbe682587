//! The messages of the Retrieval Protocol (MS-PCCRR), versions 1.0 and 2.0.

use std::ops::Range;

use bytes::Bytes;

use super::block_set::merge;
use super::{BlockSet, WireError, ensure};
use crate::format::Reader;
use crate::verify::SegmentId;
use crate::verify::cipher::{Cipher, Sealed};

pub(crate) const PATH: &str = "/116B50EB-ECE2-41ac-8429-9F9E963361B7/";
pub(crate) const MAX_REQUEST_LEN: usize = 98_304;
pub(crate) const MAX_RESPONSE_LEN: usize = 393_216;
/// Where a header has the length of its message, after the version and the type.
pub(super) const LENGTH_FIELD: Range<usize> = 8..12;
/// A response is preceded by its length, in this many bytes.
const PREFIX_LEN: usize = 4;
/// Each field of variable length is padded to a multiple of this.
const ALIGNMENT: usize = 4;
const MAX_BLOCK_RANGES: u32 = 256;
/// The shortest segment id has 32 bytes, and its length takes 4 more.
const MIN_SEGMENT_FIELD_LEN: usize = 36;
/// No request has room for more segments than this.
const MAX_SEGMENTS: u32 = (MAX_REQUEST_LEN / MIN_SEGMENT_FIELD_LEN) as u32;
/// In the order of their numbers in a header.
const CIPHERS: [Cipher; 4] = [Cipher::None, Cipher::Aes128, Cipher::Aes192, Cipher::Aes256];
/// What our header names where the message has nothing encrypted.
const DEFAULT_CIPHER: Cipher = Cipher::Aes128;

// Message types, by the specification's names.
const MSG_NEGO_REQ: u32 = 0;
const MSG_NEGO_RESP: u32 = 1;
const MSG_GETBLKLIST: u32 = 2;
const MSG_GETBLKS: u32 = 3;
const MSG_BLKLIST: u32 = 4;
const MSG_BLK: u32 = 5;
const MSG_GETSEGLIST: u32 = 6;
const MSG_SEGLIST: u32 = 7;

/// The major versions that one side speaks. Minor versions never matter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Versions {
    pub(crate) lowest: u16,
    pub(crate) highest: u16,
}

impl Versions {
    pub(crate) const OURS: Self = Self { lowest: 1, highest: 2 };
}

/// What a client asks of a retrieval server.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Request {
    /// "Which versions do you speak?"
    Negotiate(Versions),
    /// "Which of these blocks do you have?"
    BlockList { segment: SegmentId, wanted: BlockSet },
    /// "Send me these blocks." Only the lowest of them is ever sent.
    Blocks { segment: SegmentId, wanted: BlockSet, cipher: Cipher },
    /// "Of which of these segments do you have any blocks?"
    SegmentList { request_id: [u8; 16], segments: Vec<SegmentId> },
}

/// The answer to the [`Request`] of the same name.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Response {
    Negotiate(Versions),
    /// `next` is the lowest block held beyond those asked about, or 0.
    BlockList {
        segment: SegmentId,
        held: BlockSet,
        next: u32,
    },
    /// `sealed` is `None` if the block is not held or the sender is too busy.
    Block {
        segment: SegmentId,
        index: u32,
        next: u32,
        sealed: Option<Sealed>,
    },
    /// `held` are positions in the request's list.
    SegmentList {
        request_id: [u8; 16],
        held: Vec<Range<u32>>,
    },
}

/// Whether a request's path is `ours`, in any letter case and with or without the final slash.
pub(crate) fn is_path(path: &str, ours: &str) -> bool {
    path.trim_end_matches('/').eq_ignore_ascii_case(ours.trim_end_matches('/'))
}

impl Request {
    /// A request for one block.
    pub(crate) fn block(segment: SegmentId, index: u32) -> Self {
        Self::Blocks { segment, wanted: BlockSet::from_iter([index]), cipher: Cipher::Aes128 }
    }

    /// [`WireError::Version`] is to be answered with [`Response::Negotiate`].
    pub(crate) fn parse(message: &[u8]) -> Result<Self, WireError> {
        ensure(message.len() <= MAX_REQUEST_LEN, "more bytes than a request may have")?;
        let Envelope { kind, cipher, mut body } = Envelope::parse(message)?;
        Ok(match kind {
            MSG_NEGO_REQ => Self::Negotiate(versions(&mut body)?),
            MSG_GETBLKLIST => {
                Self::BlockList { segment: segment_id(&mut body)?, wanted: blocks(&mut body)? }
            }
            MSG_GETBLKS => {
                let segment = segment_id(&mut body)?;
                let wanted = blocks(&mut body)?;
                field(&mut body, "the verifier")?;
                Self::Blocks { segment, wanted, cipher }
            }
            MSG_GETSEGLIST => {
                let request_id = body.array("the request id")?;
                let count = body.u32("a count")?;
                ensure(count > 0, "no segment ids")?;
                let segments =
                    (0..count).map(|_| segment_id(&mut body)).collect::<Result<_, _>>()?;
                field(&mut body, "the ages")?;
                Self::SegmentList { request_id, segments }
            }
            _ => return Err(WireError::Malformed("an unknown type")),
        })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let writer = match self {
            Self::Negotiate(versions) => {
                Writer::new(&mut out, MSG_NEGO_REQ, DEFAULT_CIPHER).versions(*versions)
            }
            Self::BlockList { segment, wanted } => {
                Writer::new(&mut out, MSG_GETBLKLIST, DEFAULT_CIPHER)
                    .field(segment.as_bytes())
                    .ranges(&wanted.ranges())
            }
            Self::Blocks { segment, wanted, cipher } => Writer::new(&mut out, MSG_GETBLKS, *cipher)
                .field(segment.as_bytes())
                .ranges(&wanted.ranges())
                .field(&[]),
            Self::SegmentList { request_id, segments } => {
                let mut writer = Writer::new(&mut out, MSG_GETSEGLIST, DEFAULT_CIPHER)
                    .raw(request_id)
                    .u32(segments.len() as u32);
                for id in segments {
                    writer = writer.field(id.as_bytes());
                }
                writer.field(&[])
            }
        };
        writer.finish();
        out
    }
}

impl Response {
    /// A segment list from ascending positions in the request's list.
    pub(crate) fn segment_list(request_id: [u8; 16], held: impl IntoIterator<Item = u32>) -> Self {
        Self::SegmentList { request_id, held: merge(held) }
    }

    /// Takes one response, with the length that precedes it, from the front of an HTTP body.
    pub(crate) fn take(body: &mut Bytes) -> Result<Self, WireError> {
        let mut reader = Reader::new(body);
        let len = reader.u32("the length")? as usize;
        ensure(len <= MAX_RESPONSE_LEN, "more bytes than a response may have")?;
        reader.take(len, "the message")?;
        let message = body.split_to(PREFIX_LEN + len).slice(PREFIX_LEN..);

        let Envelope { kind, cipher, mut body } = Envelope::parse(&message)?;
        Ok(match kind {
            MSG_NEGO_RESP => Self::Negotiate(versions(&mut body)?),
            MSG_BLKLIST => Self::BlockList {
                segment: segment_id(&mut body)?,
                held: blocks(&mut body)?,
                next: body.u32("the next block")?,
            },
            MSG_BLK => {
                let segment = segment_id(&mut body)?;
                let index = body.u32("the block index")?;
                let next = body.u32("the next block")?;
                let ciphertext = message.slice_ref(field(&mut body, "the block")?);
                field(&mut body, "the verifier")?;
                let iv = field(&mut body, "the IV")?;
                Self::Block { segment, index, next, sealed: sealed_block(cipher, iv, ciphertext)? }
            }
            // The ages that follow are only advice, and we do not take it.
            MSG_SEGLIST => {
                let request_id = body.array("the request id")?;
                Self::SegmentList {
                    request_id,
                    held: ranges(&mut body, MAX_SEGMENTS, MAX_SEGMENTS)?,
                }
            }
            _ => return Err(WireError::Malformed("an unknown type")),
        })
    }

    /// Appends the response with the length that precedes it.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; PREFIX_LEN]);
        let writer = match self {
            Self::Negotiate(versions) => {
                Writer::new(out, MSG_NEGO_RESP, DEFAULT_CIPHER).versions(*versions)
            }
            Self::BlockList { segment, held, next } => {
                Writer::new(out, MSG_BLKLIST, DEFAULT_CIPHER)
                    .field(segment.as_bytes())
                    .ranges(&held.ranges())
                    .u32(*next)
            }
            Self::Block { segment, index, next, sealed } => {
                let (cipher, ciphertext, iv): (_, &[u8], &[u8]) = match sealed {
                    Some(sealed) => (sealed.cipher, &sealed.ciphertext, &sealed.iv),
                    None => (DEFAULT_CIPHER, &[], &[]),
                };
                let writer = Writer::new(out, MSG_BLK, cipher).field(segment.as_bytes());
                writer.u32(*index).u32(*next).field(ciphertext).field(&[]).field(iv)
            }
            Self::SegmentList { request_id, held } => Writer::new(out, MSG_SEGLIST, DEFAULT_CIPHER)
                .raw(request_id)
                .ranges(held)
                .field(&super::discovery::NO_AGES),
        };
        let len = writer.finish();
        out[start..start + PREFIX_LEN].copy_from_slice(&len.to_be_bytes());
    }
}

/// A message whose header has been read and checked.
struct Envelope<'a> {
    kind: u32,
    cipher: Cipher,
    body: Reader<'a>,
}

impl<'a> Envelope<'a> {
    fn parse(message: &'a [u8]) -> Result<Self, WireError> {
        let mut reader = Reader::new(message);
        let major = major(&mut reader)?;
        let kind = reader.u32("the header")?;
        let len = reader.u32("the header")?;
        let cipher = reader.u32("the header")?;
        ensure(len as usize == message.len(), "another length than its header says")?;
        if !(Versions::OURS.lowest..=Versions::OURS.highest).contains(&major) {
            return Err(WireError::Version);
        }
        let cipher =
            CIPHERS.get(cipher as usize).ok_or(WireError::Malformed("an unknown cipher"))?;
        Ok(Self { kind, cipher: *cipher, body: reader })
    }
}

/// The block in a response. `None` for an empty one, which means "not held".
fn sealed_block(cipher: Cipher, iv: &[u8], ciphertext: Bytes) -> Result<Option<Sealed>, WireError> {
    if ciphertext.is_empty() {
        return Ok(None);
    }
    let iv = match iv.try_into() {
        Ok(iv) => iv,
        Err(_) if cipher == Cipher::None => [0; 16],
        Err(_) => return Err(WireError::Malformed("an IV of the wrong length")),
    };
    Ok(Some(Sealed { cipher, iv, ciphertext }))
}

/// Reads a version, and returns its major number.
fn major(reader: &mut Reader) -> Result<u16, WireError> {
    let _minor = reader.u16("a version")?;
    let major = reader.u16("a version")?;
    Ok(major)
}

fn versions(reader: &mut Reader) -> Result<Versions, WireError> {
    Ok(Versions { lowest: major(reader)?, highest: major(reader)? })
}

/// A length, the bytes, and padding to a multiple of four, which the last field may lack.
fn field<'a>(reader: &mut Reader<'a>, name: &'static str) -> Result<&'a [u8], WireError> {
    let len = reader.u32(name)? as usize;
    let bytes = reader.take(len, name)?;
    reader.take(padding_len(len).min(reader.rest().len()), name)?;
    Ok(bytes)
}

fn padding_len(field_len: usize) -> usize {
    field_len.next_multiple_of(ALIGNMENT) - field_len
}

fn segment_id(reader: &mut Reader) -> Result<SegmentId, WireError> {
    SegmentId::new(field(reader, "a segment id")?)
        .ok_or(WireError::Malformed("a segment id of no known length"))
}

/// Reads a list of up to `max_count` ranges, none of which goes past `end`.
fn ranges(reader: &mut Reader, max_count: u32, end: u32) -> Result<Vec<Range<u32>>, WireError> {
    let count = reader.u32("a count")?;
    ensure(count <= max_count, "too many ranges")?;
    let mut ranges = Vec::new();
    for _ in 0..count {
        let first = reader.u32("a range")?;
        let len = reader.u32("a range")?;
        ensure(first < end && len <= end - first, "a range out of bounds")?;
        ranges.push(first..first + len);
    }
    Ok(ranges)
}

fn blocks(reader: &mut Reader) -> Result<BlockSet, WireError> {
    Ok(ranges(reader, MAX_BLOCK_RANGES, BlockSet::CAPACITY)?.into_iter().flatten().collect())
}

/// Appends one message to a buffer, field by field.
struct Writer<'a> {
    out: &'a mut Vec<u8>,
    /// Where the message starts in `out`.
    start: usize,
}

impl<'a> Writer<'a> {
    /// Writes the header. The version goes with the type: only the segment list messages are 2.0.
    fn new(out: &'a mut Vec<u8>, kind: u32, cipher: Cipher) -> Self {
        let major = if kind < MSG_GETSEGLIST { 1 } else { 2 };
        let cipher = CIPHERS.iter().position(|known| *known == cipher).unwrap_or(0);
        Self { start: out.len(), out }.u32(major).u32(kind).u32(0).u32(cipher as u32)
    }

    fn raw(self, bytes: &[u8]) -> Self {
        self.out.extend_from_slice(bytes);
        self
    }

    fn u32(self, value: u32) -> Self {
        self.raw(&value.to_be_bytes())
    }

    fn field(self, bytes: &[u8]) -> Self {
        let padding = &[0; ALIGNMENT][..padding_len(bytes.len())];
        self.u32(bytes.len() as u32).raw(bytes).raw(padding)
    }

    fn versions(self, versions: Versions) -> Self {
        self.u32(versions.lowest.into()).u32(versions.highest.into())
    }

    fn ranges(self, ranges: &[Range<u32>]) -> Self {
        let mut writer = self.u32(ranges.len() as u32);
        for range in ranges {
            writer = writer.u32(range.start).u32(range.end - range.start);
        }
        writer
    }

    /// Fills in the message's length, and returns it.
    fn finish(self) -> u32 {
        let len = (self.out.len() - self.start) as u32;
        self.out[self.start..][LENGTH_FIELD].copy_from_slice(&len.to_be_bytes());
        len
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::mutate;

    fn samples() -> (Vec<Request>, Vec<Response>) {
        let segment = SegmentId::new(&[7; 32]).unwrap();
        let set = BlockSet::from_iter([0, 1, 2, 9, 511]);
        let sealed = Sealed { cipher: Cipher::Aes192, iv: [3; 16], ciphertext: vec![1; 18].into() };
        let requests = vec![
            Request::Negotiate(Versions::OURS),
            Request::BlockList { segment, wanted: set },
            Request::Blocks { segment, wanted: set, cipher: Cipher::Aes256 },
            Request::SegmentList { request_id: [5; 16], segments: vec![segment; 3] },
        ];
        let responses = vec![
            Response::Negotiate(Versions::OURS),
            Response::BlockList { segment, held: set, next: 4 },
            Response::Block { segment, index: 1, next: 2, sealed: Some(sealed) },
            Response::Block { segment, index: 1, next: 0, sealed: None },
            Response::segment_list([5; 16], [0, 1, 4]),
        ];
        (requests, responses)
    }

    fn encoded(response: &Response) -> Bytes {
        let mut out = Vec::new();
        response.encode(&mut out);
        out.into()
    }

    #[test]
    fn every_message_survives_encoding_and_damage_gives_an_error_or_another_message() {
        let mut rng = fastrand::Rng::with_seed(6);
        let (requests, responses) = samples();
        for request in requests {
            assert_eq!(Request::parse(&request.encode()).as_ref(), Ok(&request));
            for damaged in
                (0..3000).flat_map(|_| Request::parse(&mutate(&mut rng, &request.encode())))
            {
                assert_eq!(Request::parse(&damaged.encode()), Ok(damaged));
            }
        }
        for response in responses {
            assert_eq!(Response::take(&mut encoded(&response)).as_ref(), Ok(&response));
            for damaged in (0..3000)
                .flat_map(|_| Response::take(&mut mutate(&mut rng, &encoded(&response)).into()))
            {
                assert_eq!(Response::take(&mut encoded(&damaged)), Ok(damaged));
            }
        }
    }

    #[test]
    fn only_the_major_version_matters() {
        let mut message = samples().0[1].encode();
        message[1] = 9;
        assert!(Request::parse(&message).is_ok());
        message[3] = 3;
        assert_eq!(Request::parse(&message), Err(WireError::Version));
    }
}
