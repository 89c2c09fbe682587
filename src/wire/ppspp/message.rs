//! The messages in a datagram (RFC 7574 section 8).

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use super::options::Options;
use crate::format::Reader;
use crate::format::swarm::VARIABLE_CHUNK_LEN;
use crate::verify::merkle::{Hash, Node, TreeHash};
use crate::wire::{WireError, ensure};

/// Of 64 bits. That of 32 bits is the top of the largest tree, and needs no special case.
const BIN_OF_EVERYTHING: u64 = u64::MAX >> 1;

// Message types, by the RFC's names.
pub(super) const HANDSHAKE: u8 = 0;
pub(super) const DATA: u8 = 1;
const ACK: u8 = 2;
const HAVE: u8 = 3;
pub(super) const INTEGRITY: u8 = 4;
const PEX_RES_V4: u8 = 5;
const PEX_REQ: u8 = 6;
pub(super) const SIGNED_INTEGRITY: u8 = 7;
const REQUEST: u8 = 8;
const CANCEL: u8 = 9;
const CHOKE: u8 = 10;
const UNCHOKE: u8 = 11;
const PEX_RES_V6: u8 = 12;
const PEX_RES_CERT: u8 = 13;

/// How a message names a range of chunks (section 4). The values are those of the handshake option.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Addressing {
    Bins32 = 0,
    Bytes64 = 1,
    #[default]
    Chunks32 = 2,
    Bins64 = 3,
    Chunks64 = 4,
}

impl Addressing {
    pub(crate) const ALL: [Self; 5] =
        [Self::Bins32, Self::Bytes64, Self::Chunks32, Self::Bins64, Self::Chunks64];

    /// How many chunks can be named. Bin numbers go up to twice the count of chunks.
    pub(crate) fn max_chunks(self) -> u64 {
        if self.width() == 4 { 1 << 31 } else { Node::MAX_CHUNKS }
    }

    /// The bytes of one number on the wire.
    pub(super) fn width(self) -> usize {
        if matches!(self, Self::Bins32 | Self::Chunks32) { 4 } else { 8 }
    }

    pub(super) fn read(self, from: &mut Reader) -> Result<u64, WireError> {
        const FIELD: &str = "a chunk specification";
        Ok(if self.width() == 4 { from.u32(FIELD)?.into() } else { from.u64(FIELD)? })
    }

    pub(super) fn write(self, number: u64, out: &mut Vec<u8>) {
        out.extend_from_slice(&number.to_be_bytes()[8 - self.width()..]);
    }

    fn has_bins(self) -> bool {
        matches!(self, Self::Bins32 | Self::Bins64)
    }
}

/// One message. Its ranges count chunks, whatever the addressing on the wire.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Message<'a> {
    /// With the sender's channel, or 0 to close.
    Handshake(u32, Options<'a>),
    Data {
        chunk: u64,
        /// In microseconds, by the sender's clock.
        sent_at: u64,
        bytes: &'a [u8],
    },
    /// With the one-way delay in microseconds.
    Ack(Range<u64>, i64),
    Have(Range<u64>),
    /// The hash of a tree node, which helps to prove a chunk that follows.
    Integrity(Node, Hash),
    /// The signature of a munro in a live stream.
    Signed {
        node: Node,
        time: u64,
        signature: &'a [u8],
    },
    Request(Range<u64>),
    Cancel(Range<u64>),
    /// "I refuse your requests for now."
    Choke,
    Unchoke,
    /// Peer exchange: "whom else do you know?"
    AskPeers,
    /// Peer exchange: one address.
    Peer(SocketAddr),
    /// We trust no issuer, so a certificate is skipped.
    CertifiedPeer,
    /// A message of this kind about the empty set of chunks.
    Empty(u8),
}

impl Message<'_> {
    /// The type byte.
    pub(super) fn kind(&self) -> u8 {
        match self {
            Self::Handshake(..) => HANDSHAKE,
            Self::Data { .. } => DATA,
            Self::Ack(..) => ACK,
            Self::Have(_) => HAVE,
            Self::Integrity(..) => INTEGRITY,
            Self::Peer(SocketAddr::V4(_)) => PEX_RES_V4,
            Self::AskPeers => PEX_REQ,
            Self::Signed { .. } => SIGNED_INTEGRITY,
            Self::Request(_) => REQUEST,
            Self::Cancel(_) => CANCEL,
            Self::Choke => CHOKE,
            Self::Unchoke => UNCHOKE,
            Self::Peer(SocketAddr::V6(_)) => PEX_RES_V6,
            Self::CertifiedPeer => PEX_RES_CERT,
            Self::Empty(kind) => *kind,
        }
    }
}

/// Reads and writes messages.
///
/// Messages carry no lengths, so reading them takes what both ends have agreed on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Codec {
    pub(crate) addressing: Addressing,
    pub(crate) function: TreeHash,
    pub(crate) chunk_len: u32,
    /// 0 for static content.
    pub(crate) signature_len: usize,
}

impl Codec {
    /// A chunk then runs to the end of its datagram.
    pub(crate) fn has_variable_chunks(self) -> bool {
        self.chunk_len == VARIABLE_CHUNK_LEN
    }

    pub(crate) fn read<'a>(self, from: &mut Reader<'a>) -> Result<Message<'a>, WireError> {
        let peer = |ip: IpAddr, port: u16| Message::Peer(SocketAddr::new(ip.to_canonical(), port));
        Ok(match from.u8("a message")? {
            HANDSHAKE => Message::Handshake(from.u32("a channel")?, Options::read(from)?),
            DATA => {
                let chunks = self.read_chunks(from)?;
                let sent_at = from.u64("a time")?;
                ensure(chunks.end - chunks.start == 1, "data of several chunks in one message")?;
                let bytes = from.take(from.rest().len().min(self.chunk_len as usize), "a chunk")?;
                Message::Data { chunk: chunks.start, sent_at, bytes }
            }
            kind @ (ACK | HAVE | REQUEST | CANCEL) if self.starts_with_empty_bin(from.rest()) => {
                self.addressing.read(from)?;
                if kind == ACK {
                    from.u64("a delay")?;
                }
                Message::Empty(kind)
            }
            ACK => Message::Ack(self.read_chunks(from)?, from.u64("a delay")? as i64),
            HAVE => Message::Have(self.read_chunks(from)?),
            INTEGRITY => Message::Integrity(
                self.read_node(from)?,
                self.function.wrap(from.take(self.function.width(), "a hash")?),
            ),
            PEX_RES_V4 => peer(from.array::<4>("an address")?.into(), from.u16("a port")?),
            PEX_REQ => Message::AskPeers,
            SIGNED_INTEGRITY if self.signature_len > 0 => Message::Signed {
                node: self.read_node(from)?,
                time: from.u64("a time")?,
                signature: from.take(self.signature_len, "a signature")?,
            },
            REQUEST => Message::Request(self.read_chunks(from)?),
            CANCEL => Message::Cancel(self.read_chunks(from)?),
            CHOKE => Message::Choke,
            UNCHOKE => Message::Unchoke,
            PEX_RES_V6 => peer(from.array::<16>("an address")?.into(), from.u16("a port")?),
            PEX_RES_CERT => {
                let len = from.u16("a certificate")?;
                from.take(len.into(), "a certificate")?;
                Message::CertifiedPeer
            }
            _ => return Err(WireError::Malformed("an unknown message")),
        })
    }

    /// Appends a message to a datagram.
    pub(crate) fn write(self, message: &Message, out: &mut Vec<u8>) {
        let kind = message.kind();
        match message {
            Message::Data { chunk, sent_at, bytes } => {
                out.push(kind);
                if self.addressing == Addressing::Bytes64 && !bytes.is_empty() {
                    // A byte range ends where the data does, which in the last chunk is early.
                    let first = chunk * self.unit();
                    self.addressing.write(first, out);
                    self.addressing.write(first + bytes.len() as u64 - 1, out);
                } else {
                    self.write_chunks(*chunk..chunk + 1, out);
                }
                out.extend_from_slice(&sent_at.to_be_bytes());
                out.extend_from_slice(bytes);
            }
            Message::Ack(chunks, delay) => {
                self.write_about(kind, chunks.clone(), &[&delay.to_be_bytes()], out);
            }
            Message::Have(chunks) | Message::Request(chunks) | Message::Cancel(chunks) => {
                self.write_about(kind, chunks.clone(), &[], out);
            }
            Message::Integrity(node, hash) => {
                self.write_about(kind, node.chunks(), &[hash.as_bytes()], out);
            }
            Message::Signed { node, time, signature } => {
                self.write_about(kind, node.chunks(), &[&time.to_be_bytes(), signature], out);
            }
            Message::Handshake(channel, options) => {
                out.push(kind);
                out.extend(channel.to_be_bytes());
                options.write(out);
            }
            Message::Peer(address) => {
                out.push(kind);
                match address.ip() {
                    IpAddr::V4(ip) => out.extend(ip.octets()),
                    IpAddr::V6(ip) => out.extend(ip.octets()),
                }
                out.extend(address.port().to_be_bytes());
            }
            Message::Choke | Message::Unchoke | Message::AskPeers => out.push(kind),
            Message::CertifiedPeer | Message::Empty(_) => {}
        }
    }

    /// Writes a message's type, its chunks and its further fields.
    ///
    /// A bin number names one tree node, so with those a range may take several messages.
    fn write_about(self, kind: u8, chunks: Range<u64>, fields: &[&[u8]], out: &mut Vec<u8>) {
        let mut write_one = |chunks| {
            out.push(kind);
            self.write_chunks(chunks, out);
            for field in fields {
                out.extend_from_slice(field);
            }
        };
        if self.addressing.has_bins() {
            for node in Node::tiling(chunks) {
                write_one(node.chunks());
            }
        } else {
            write_one(chunks);
        }
    }

    /// Writes a chunk specification. With bin numbers, `chunks` must be one node.
    pub(super) fn write_chunks(self, chunks: Range<u64>, out: &mut Vec<u8>) {
        if self.addressing.has_bins() {
            let bin = chunks.start + chunks.end - 1;
            self.addressing.write(bin, out);
            return;
        }
        self.addressing.write(chunks.start * self.unit(), out);
        self.addressing.write(chunks.end * self.unit() - 1, out);
    }

    /// How many of the numbers on the wire make a chunk.
    pub(super) fn unit(self) -> u64 {
        if self.addressing == Addressing::Bytes64 { self.chunk_len.into() } else { 1 }
    }

    /// Section 4.2 gives the bin whose bits are all set that meaning.
    fn starts_with_empty_bin(self, bytes: &[u8]) -> bool {
        self.addressing.has_bins() && bytes.starts_with(&[0xff; 8][..self.addressing.width()])
    }

    fn read_chunks(self, from: &mut Reader) -> Result<Range<u64>, WireError> {
        let first = self.addressing.read(from)?;
        let chunks = if self.addressing == Addressing::Bins64 && first == BIN_OF_EVERYTHING {
            0..Node::MAX_CHUNKS
        } else if self.addressing.has_bins() {
            Node::from_bin(first).map(Node::chunks).unwrap_or_default()
        } else {
            let last = self.addressing.read(from)? / self.unit();
            first / self.unit()..last.min(Node::MAX_CHUNKS - 1) + 1
        };
        ensure(!chunks.is_empty(), "an impossible range of chunks")?;
        Ok(chunks)
    }

    fn read_node(self, from: &mut Reader) -> Result<Node, WireError> {
        Node::of(&self.read_chunks(from)?).ok_or(WireError::Malformed("a hash of no tree node"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn codec(addressing: Addressing) -> Codec {
        Codec { addressing, function: TreeHash::Sha224, chunk_len: 1000, signature_len: 3 }
    }

    #[test]
    fn each_addressing_method_writes_what_section_4_says() {
        let expected = [
            "0300000009",
            "030000000000000fa0000000000000176f",
            "030000000400000005",
            "030000000000000009",
            "0300000000000000040000000000000005",
        ];
        for (addressing, expected) in Addressing::ALL.into_iter().zip(expected) {
            let mut out = Vec::new();
            codec(addressing).write(&Message::Have(4..6), &mut out);
            assert_eq!(hex::encode(out), expected);
        }
    }

    #[test]
    fn the_special_bins_stand_for_nothing_and_for_everything() {
        for addressing in [Addressing::Bins32, Addressing::Bins64] {
            let rest = "ff".repeat(addressing.width() - 1);
            let bytes = hex::decode(format!("03ff{rest}037f{rest}")).unwrap();
            let mut from = Reader::new(&bytes);
            assert_eq!(codec(addressing).read(&mut from), Ok(Message::Empty(HAVE)));
            assert_eq!(
                codec(addressing).read(&mut from),
                Ok(Message::Have(0..addressing.max_chunks()))
            );
        }
    }

    #[test]
    fn messages_read_back_and_changed_ones_do_no_harm() {
        let mut rng = fastrand::Rng::with_seed(7);
        for codec in Addressing::ALL.map(codec) {
            let options = Options {
                swarm: Some(b"id"),
                addressing: Some(codec.addressing),
                window: Some(9),
                chunk_len: Some(1000),
                supported: Some(0xfff8),
                ..Options::default()
            };
            let messages = [
                Message::Handshake(5, options),
                Message::Ack(8..16, -3),
                Message::Integrity(Node::above(4, 2), codec.function.hash(b"")),
                Message::Signed { node: Node::leaf(3), time: 1, signature: b"abc" },
                Message::Peer("[fd00::1]:9".parse().unwrap()),
                Message::Cancel(0..1),
                Message::Data { chunk: 6, sent_at: 2, bytes: b"short" },
            ];
            let mut out = Vec::new();
            for message in &messages {
                codec.write(message, &mut out);
            }
            let mut from = Reader::new(&out);
            assert_eq!(Vec::from_iter(std::iter::from_fn(|| codec.read(&mut from).ok())), messages);
            for _ in 0..2000 {
                let changed = crate::wire::mutate(&mut rng, &out);
                let mut from = Reader::new(&changed);
                assert!(std::iter::from_fn(|| codec.read(&mut from).ok()).count() <= changed.len());
            }
        }
    }
}
