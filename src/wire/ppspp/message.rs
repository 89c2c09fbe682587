//! The messages in a datagram (RFC 7574 section 8).

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use super::options::Options;
use crate::format::Reader;
use crate::verify::merkle::{Hash, Node, TreeHash};
use crate::wire::{WireError, ensure};

/// The values are those of the handshake option.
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

    pub(crate) fn max_chunks(self) -> u64 {
        if self.width() == 4 { 1 << 31 } else { Node::MAX_CHUNKS }
    }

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

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Message<'a> {
    /// With the sender's channel, or 0 to close.
    Handshake(u32, Options<'a>),
    Data {
        chunk: u64,
        sent_at: u64,
        bytes: &'a [u8],
    },
    /// With the one-way delay in microseconds.
    Ack(Range<u64>, i64),
    Have(Range<u64>),
    Integrity(Node, Hash),
    Signed {
        node: Node,
        time: u64,
        signature: &'a [u8],
    },
    Request(Range<u64>),
    Cancel(Range<u64>),
    Choke,
    Unchoke,
    AskPeers,
    Peer(SocketAddr),
    /// We trust no issuer, so a certificate is skipped.
    CertifiedPeer,
}

impl Message<'_> {
    pub(super) fn kind(&self) -> u8 {
        match self {
            Self::Handshake(..) => 0,
            Self::Data { .. } => 1,
            Self::Ack(..) => 2,
            Self::Have(_) => 3,
            Self::Integrity(..) => 4,
            Self::Peer(SocketAddr::V4(_)) => 5,
            Self::AskPeers => 6,
            Self::Signed { .. } => 7,
            Self::Request(_) => 8,
            Self::Cancel(_) => 9,
            Self::Choke => 10,
            Self::Unchoke => 11,
            Self::Peer(SocketAddr::V6(_)) => 12,
            Self::CertifiedPeer => 13,
        }
    }
}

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
    pub(crate) fn read<'a>(self, from: &mut Reader<'a>) -> Result<Message<'a>, WireError> {
        let peer = |ip: IpAddr, from: &mut Reader| {
            Ok::<_, WireError>(Message::Peer((ip.to_canonical(), from.u16("a port")?).into()))
        };
        Ok(match from.u8("a message")? {
            0 => Message::Handshake(from.u32("a channel")?, Options::read(from)?),
            1 => {
                let (chunks, sent_at) = (self.read_chunks(from)?, from.u64("a time")?);
                ensure(chunks.end - chunks.start == 1, "data of several chunks in one message")?;
                let bytes = from.take(from.rest().len().min(self.chunk_len as usize), "a chunk")?;
                Message::Data { chunk: chunks.start, sent_at, bytes }
            }
            2 => Message::Ack(self.read_chunks(from)?, from.u64("a delay")? as i64),
            3 => Message::Have(self.read_chunks(from)?),
            4 => Message::Integrity(
                self.read_node(from)?,
                self.function.wrap(from.take(self.function.width(), "a hash")?),
            ),
            5 => peer(from.array::<4>("an address")?.into(), from)?,
            6 => Message::AskPeers,
            7 if self.signature_len > 0 => Message::Signed {
                node: self.read_node(from)?,
                time: from.u64("a time")?,
                signature: from.take(self.signature_len, "a signature")?,
            },
            8 => Message::Request(self.read_chunks(from)?),
            9 => Message::Cancel(self.read_chunks(from)?),
            10 => Message::Choke,
            11 => Message::Unchoke,
            12 => peer(from.array::<16>("an address")?.into(), from)?,
            13 => {
                let len = from.u16("a certificate")?;
                from.take(len.into(), "a certificate").map(|_| Message::CertifiedPeer)?
            }
            _ => return Err(WireError::Malformed("an unknown message")),
        })
    }

    /// With bin numbers, a range may take several messages.
    pub(crate) fn write(self, message: &Message, out: &mut Vec<u8>) {
        let mut start = |chunks: Range<u64>, tails: [&[u8]; 2]| {
            let mut one = |chunks| {
                out.push(message.kind());
                self.write_chunks(chunks, out);
                tails.iter().for_each(|tail| out.extend_from_slice(tail));
            };
            match self.addressing.has_bins() {
                true => Node::tiling(chunks).map(Node::chunks).for_each(one),
                false => one(chunks),
            }
        };
        match message {
            Message::Data { chunk, sent_at, bytes } => {
                start(*chunk..chunk + 1, [&sent_at.to_be_bytes(), bytes]);
                if self.addressing == Addressing::Bytes64 && !bytes.is_empty() {
                    let last = chunk * u64::from(self.chunk_len) + bytes.len() as u64 - 1;
                    let place = out.len() - bytes.len() - 16;
                    out[place..place + 8].copy_from_slice(&last.to_be_bytes());
                }
            }
            Message::Ack(chunks, delay) => start(chunks.clone(), [&delay.to_be_bytes(), &[]]),
            Message::Have(chunks) | Message::Request(chunks) | Message::Cancel(chunks) => {
                start(chunks.clone(), [&[], &[]]);
            }
            Message::Integrity(node, hash) => start(node.chunks(), [hash.as_bytes(), &[]]),
            Message::Signed { node, time, signature } => {
                start(node.chunks(), [&time.to_be_bytes(), signature]);
            }
            Message::Handshake(channel, options) => {
                out.push(message.kind());
                out.extend(channel.to_be_bytes());
                options.write(out);
            }
            Message::Peer(address) => {
                out.push(message.kind());
                match address.ip() {
                    IpAddr::V4(ip) => out.extend(ip.octets()),
                    IpAddr::V6(ip) => out.extend(ip.octets()),
                }
                out.extend(address.port().to_be_bytes());
            }
            Message::Choke | Message::Unchoke | Message::AskPeers => out.push(message.kind()),
            Message::CertifiedPeer => {}
        }
    }

    /// With bin numbers, `chunks` is one node.
    pub(super) fn write_chunks(self, chunks: Range<u64>, out: &mut Vec<u8>) {
        if self.addressing.has_bins() {
            return self.addressing.write(chunks.start + chunks.end - 1, out);
        }
        self.addressing.write(chunks.start * self.unit(), out);
        self.addressing.write(chunks.end * self.unit() - 1, out);
    }

    /// How many of the numbers on the wire make a chunk.
    pub(super) fn unit(self) -> u64 {
        if self.addressing == Addressing::Bytes64 { self.chunk_len.into() } else { 1 }
    }

    fn read_chunks(self, from: &mut Reader) -> Result<Range<u64>, WireError> {
        let first = self.addressing.read(from)?;
        let chunks = match self.addressing.has_bins() {
            true => Node::from_bin(first).map(Node::chunks).unwrap_or_default(),
            false => {
                let last = self.addressing.read(from)? / self.unit();
                first / self.unit()..last.min(Node::MAX_CHUNKS - 1) + 1
            }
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
            messages.iter().for_each(|message| codec.write(message, &mut out));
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
