//! Interests and their answers, in CCNx (RFC 8609) and in NDN with its link protocol.

use bytes::Bytes;

use crate::format::Reader;
use crate::format::icn::{self, Dialect, IcnName, MAX_PACKET_LEN, Tlv, TlvError, required};
use crate::verify::{Algorithm, Digest};

pub(crate) fn default_port(dialect: Dialect) -> u16 {
    if dialect == Dialect::Ccnx { 9695 } else { 6363 }
}

const HOP_LIMIT: u8 = 32;
const NDN_DIGEST: u64 = 1;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Interest {
    /// In NDN, without the digest.
    pub(crate) name: IcnName,
    pub(crate) digest: Option<Digest>,
    /// NDN's forwarding hint.
    pub(crate) hints: Vec<IcnName>,
}

/// Why an Interest came back.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("no route")]
    NoRoute,
    #[error("congested")]
    Congested,
    #[error("code {0}")]
    Other(u64),
}

#[derive(Debug, PartialEq)]
pub(crate) enum Packet {
    Interest(Interest),
    /// The bytes that its hash covers.
    Object(Bytes),
    Returned(Interest, Refusal),
    /// An NDN link packet with nothing for us in it.
    Idle,
}

/// A packet, and what is needed to answer it.
pub(crate) struct Received {
    pub(crate) packet: Packet,
    dialect: Dialect,
    /// Without the NDN link packet around it.
    bytes: Bytes,
    pit_token: Option<Bytes>,
}

/// How long the packet at the front of a stream is; `None` while too little has arrived to tell.
pub(crate) fn packet_len(dialect: Dialect, start: &[u8]) -> Result<Option<usize>, TlvError> {
    let len = match (dialect, start) {
        (Dialect::Ccnx, [1, _, high, low, ..]) => u64::from(u16::from_be_bytes([*high, *low])),
        (Dialect::Ccnx, [] | [1, ..]) => return Ok(None),
        (Dialect::Ccnx, _) => 0,
        (Dialect::Ndn, _) => {
            let mut reader = Reader::new(start);
            let (Ok(_), Ok(len)) = (dialect.number(&mut reader), dialect.number(&mut reader))
            else {
                return Ok(None);
            };
            len.saturating_add((start.len() - reader.rest().len()) as u64)
        }
    };
    (2..=MAX_PACKET_LEN)
        .contains(&len)
        .then_some(Some(len as usize))
        .ok_or(TlvError::Invalid("no packet's length"))
}

impl Interest {
    /// `lifetime` is in milliseconds. Only NDN has a `nonce`, which must differ on each try.
    pub(crate) fn encode(&self, lifetime: u64, nonce: [u8; 4]) -> Vec<u8> {
        let d = self.name.dialect();
        if d == Dialect::Ndn {
            let name = self.digest.map_or(self.name.clone(), |digest| {
                self.name.typed_child(NDN_DIGEST, digest.as_bytes())
            });
            let must_be_fresh = if self.digest.is_none() { d.tlv(18, &[]) } else { Vec::new() };
            let hints = Vec::from_iter(self.hints.iter().flat_map(IcnName::encode));
            let hints = if hints.is_empty() { hints } else { d.tlv(30, &hints) };
            return d.tlv(
                5,
                &[
                    name.encode(),
                    must_be_fresh,
                    hints,
                    d.tlv(10, &nonce),
                    d.tlv(12, &d.integer(lifetime)),
                ]
                .concat(),
            );
        }
        let hash = |digest: Digest| {
            d.tlv(
                3,
                &d.tlv(
                    if digest.algorithm() == Algorithm::Sha256 { 1 } else { 2 },
                    digest.as_bytes(),
                ),
            )
        };
        let message =
            d.tlv(1, &[self.name.encode(), self.digest.map(hash).unwrap_or_default()].concat());
        // Cefore reads a lifetime of two bytes only.
        let lifetime = d.tlv(1, &(lifetime.min(u16::MAX.into()) as u16).to_be_bytes());
        let [high, low] = ((8 + lifetime.len() + message.len()) as u16).to_be_bytes();
        [&[1, 0, high, low, HOP_LIMIT, 0, 0, 8 + lifetime.len() as u8][..], &lifetime, &message]
            .concat()
    }

    fn parse(d: Dialect, bytes: &[u8]) -> Result<Self, TlvError> {
        let message = Some(d.first(bytes)?)
            .filter(|message| message.kind == if d == Dialect::Ccnx { 1 } else { 5 });
        let (mut name, mut digest, mut hints) = (None, None, Vec::new());
        for field in d.tlvs(required(message, "an Interest")?.value) {
            match (d, field?) {
                (_, Tlv { kind, value, .. }) if kind == d.name_type() => {
                    name = Some(IcnName::parse(d, value)?)
                }
                (Dialect::Ccnx, Tlv { kind: 3, value, .. }) => {
                    let hash = d.first(value)?;
                    let mut algorithms =
                        [Algorithm::Sha256, Algorithm::Sha512, Algorithm::Sha512Cut]
                            .into_iter()
                            .skip((hash.kind != 1).into());
                    digest = Some(required(
                        algorithms.find_map(|algorithm| Digest::new(algorithm, hash.value)),
                        "a usable hash",
                    )?);
                }
                (Dialect::Ndn, Tlv { kind: 30, value, .. }) => {
                    hints = d
                        .tlvs(value)
                        .map(|hint| IcnName::parse(d, hint?.value))
                        .collect::<Result<_, _>>()?;
                }
                _ => {}
            }
        }
        let name = required(name, "a name")?;
        Ok(
            match name.split_last().filter(|(_, last)| d == Dialect::Ndn && last.kind == NDN_DIGEST)
            {
                Some((name, last)) => Self {
                    name,
                    digest: Some(required(
                        Digest::new(Algorithm::Sha256, last.value),
                        "a usable hash",
                    )?),
                    hints,
                },
                None => Self { name, digest, hints },
            },
        )
    }
}

impl Received {
    pub(crate) fn parse(dialect: Dialect, bytes: Bytes) -> Result<Self, TlvError> {
        if packet_len(dialect, &bytes)? != Some(bytes.len()) {
            return Err(TlvError::Invalid("another length than it says"));
        }
        if dialect == Dialect::Ndn {
            return Self::parse_ndn(bytes);
        }
        let [_, kind, _, _, _, code, _, header_len] = Reader::new(&bytes).array("the header")?;
        let interest =
            || Interest::parse(dialect, bytes.get(header_len.into()..).unwrap_or_default());
        let packet = match (kind, code) {
            (0, _) => Packet::Interest(interest()?),
            (1, _) => Packet::Object(icn::hashed_part(bytes.clone())),
            (2, 1) => Packet::Returned(interest()?, Refusal::NoRoute),
            // No resources, path error, congested.
            (2, 3 | 4 | 6) => Packet::Returned(interest()?, Refusal::Congested),
            (2, other) => Packet::Returned(interest()?, Refusal::Other(other.into())),
            _ => Packet::Idle,
        };
        Ok(Self { packet, dialect, bytes, pit_token: None })
    }

    fn parse_ndn(outer: Bytes) -> Result<Self, TlvError> {
        let dialect = Dialect::Ndn;
        let (mut bytes, mut pit_token, mut refusal) = (outer.clone(), None, None);
        if let Tlv { kind: 100, value, .. } = dialect.first(&outer)? {
            bytes.clear();
            for field in dialect.tlvs(value) {
                match field? {
                    Tlv { kind: 80, value, .. } => bytes = outer.slice_ref(value),
                    Tlv { kind: 98, value, .. } if value.len() <= 32 => {
                        pit_token = Some(outer.slice_ref(value))
                    }
                    Tlv { kind: 800, value, .. } => {
                        refusal = Some(dialect.first(value).and_then(|reason| reason.integer()))
                    }
                    _ => {}
                }
            }
        }
        let packet = match (bytes.first(), refusal) {
            (Some(5), None) => Packet::Interest(Interest::parse(dialect, &bytes)?),
            (Some(5), Some(Ok(150))) => {
                Packet::Returned(Interest::parse(dialect, &bytes)?, Refusal::NoRoute)
            }
            (Some(5), Some(_)) => {
                Packet::Returned(Interest::parse(dialect, &bytes)?, Refusal::Congested)
            }
            (Some(6), _) => Packet::Object(bytes.clone()),
            _ => Packet::Idle,
        };
        Ok(Self { packet, dialect, bytes, pit_token })
    }

    /// The answer to this Interest: an object, given by what its hash covers, or "no route".
    pub(crate) fn answer(&self, object: Option<&[u8]>) -> Vec<u8> {
        let d = self.dialect;
        let token = self.pit_token.as_ref().map(|token| d.tlv(98, token)).unwrap_or_default();
        match (d, object) {
            (_, Some(object)) if token.is_empty() => icn::with_header(object),
            (_, Some(object)) => d.tlv(100, &[token, d.tlv(80, object)].concat()),
            (Dialect::Ndn, None) => d.tlv(
                100,
                &[token, d.tlv(800, &d.tlv(801, &[150])), d.tlv(80, &self.bytes)].concat(),
            ),
            (Dialect::Ccnx, None) => [&[1, 2], &self.bytes[2..5], &[1], &self.bytes[6..]].concat(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interests_and_their_returns_survive_encoding_and_none_panics_when_damaged() {
        let mut rng = fastrand::Rng::with_seed(10);
        for (uri, hints) in [("ccnx:/a/b", 0), ("ndn:/a", 0), ("ndn:/", 2)] {
            let name: IcnName = uri.parse().unwrap();
            let interest = Interest {
                digest: Some(Algorithm::Sha256.hash(b"")),
                hints: vec![name.child(b"h"); hints],
                name,
            };
            let parse = |bytes: &[u8]| {
                Received::parse(interest.name.dialect(), Bytes::copy_from_slice(bytes))
            };
            let bytes = interest.encode(1000, [1; 4]);
            assert_eq!(packet_len(interest.name.dialect(), &bytes[..1]), Ok(None));
            let received = parse(&bytes).unwrap();
            assert_eq!(received.packet, Packet::Interest(interest.clone()));
            assert_eq!(
                parse(&received.answer(None)).unwrap().packet,
                Packet::Returned(interest.clone(), Refusal::NoRoute)
            );
            for damaged in (0..5000).flat_map(|_| parse(&crate::wire::mutate(&mut rng, &bytes))) {
                assert!(
                    !matches!(damaged.packet, Packet::Interest(_))
                        || parse(&damaged.answer(None)).is_ok()
                );
            }
        }
    }
}
