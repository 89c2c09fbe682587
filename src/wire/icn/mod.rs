//! Interests and their answers, in CCNx (RFC 8609) and in NDN with its link protocol.

mod ccnx;
mod fragments;
mod ndn;

use bytes::Bytes;

use crate::format::icn::{Dialect, IcnName, MAX_PACKET_LEN, Tlv, TlvError, required};
use crate::verify::Digest;
pub(crate) use fragments::{MAX_NDN_PACKET_LEN, MIN_MTU, Reassembler, fragment};

/// A type and a length of one byte each.
const MIN_PACKET_LEN: u64 = 2;
/// Longer ProtocolFlags are not sent.
pub(crate) const MAX_FLAGS_LEN: usize = 256;

/// A request for one object.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Interest {
    /// In NDN, without the digest.
    pub(crate) name: IcnName,
    /// The hash that the object must have.
    pub(crate) digest: Option<Digest>,
    /// NDN's forwarding hint.
    pub(crate) hints: Vec<IcnName>,
    /// CCNx's restriction to objects that this key has signed.
    pub(crate) key_id: Option<Digest>,
    /// Further fields, each a whole TLV. Those that [`is_flag`] refuses are not sent.
    pub(crate) flags: Vec<u8>,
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

/// What a packet means to us.
#[derive(Debug, PartialEq)]
pub(crate) enum Packet {
    Interest(Interest),
    /// An object, given by the bytes that its hash covers.
    Object(Bytes),
    /// An Interest that came back unanswered: CCNx's Interest Return, or NDN's Nack.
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
    /// NDN's tag on an Interest, which the answer has to repeat.
    pit_token: Option<Bytes>,
}

/// The port on which a forwarder listens, for both UDP and TCP.
pub(crate) fn default_port(dialect: Dialect) -> u16 {
    match dialect {
        Dialect::Ccnx => 9695,
        Dialect::Ndn => 6363,
    }
}

/// How long the packet at the front of a stream is; `None` while too little has arrived to tell.
pub(crate) fn packet_len(dialect: Dialect, start: &[u8]) -> Result<Option<usize>, TlvError> {
    let len = match dialect {
        Dialect::Ccnx => ccnx::packet_len(start),
        Dialect::Ndn => ndn::packet_len(start),
    };
    let Some(len) = len else { return Ok(None) };
    if !(MIN_PACKET_LEN..=MAX_PACKET_LEN).contains(&len) {
        return Err(TlvError::Invalid("no packet's length"));
    }
    Ok(Some(len as usize))
}

/// Whether the ProtocolFlags of a manifest may add a field of this type to an Interest.
pub(crate) fn is_flag(dialect: Dialect, kind: u64, value: &[u8]) -> bool {
    match dialect {
        Dialect::Ccnx => ccnx::is_flag(kind),
        Dialect::Ndn => ndn::is_flag(kind, value),
    }
}

impl Interest {
    pub(crate) fn new(name: IcnName, digest: Option<Digest>) -> Self {
        Self { name, digest, hints: Vec::new(), key_id: None, flags: Vec::new() }
    }

    /// A name alone can stand for a newer object than the one that an NDN forwarder has cached.
    pub(crate) fn for_newest(name: IcnName) -> Self {
        let flags = match name.dialect() {
            Dialect::Ccnx => Vec::new(),
            Dialect::Ndn => Dialect::Ndn.tlv(ndn::MUST_BE_FRESH, &[]),
        };
        Self { flags, ..Self::new(name, None) }
    }

    fn flags(&self) -> impl Iterator<Item = Tlv<'_>> {
        let dialect = self.name.dialect();
        dialect
            .tlvs(&self.flags)
            .flatten()
            .filter(move |flag| is_flag(dialect, flag.kind, flag.value))
    }

    /// `lifetime` is in milliseconds. Only NDN has a `nonce`, which must differ on each try.
    pub(crate) fn encode(&self, lifetime: u64, nonce: [u8; 4]) -> Vec<u8> {
        match self.name.dialect() {
            Dialect::Ccnx => ccnx::encode_interest(self, lifetime),
            Dialect::Ndn => ndn::encode_interest(self, lifetime, nonce),
        }
    }
}

impl Received {
    /// Parses exactly one packet.
    pub(crate) fn parse(dialect: Dialect, bytes: Bytes) -> Result<Self, TlvError> {
        if packet_len(dialect, &bytes)? != Some(bytes.len()) {
            return Err(TlvError::Invalid("another length than it says"));
        }
        match dialect {
            Dialect::Ccnx => ccnx::parse(bytes),
            Dialect::Ndn => ndn::parse(bytes),
        }
    }

    /// The answer to this Interest: an object, given by what its hash covers, or "no route".
    pub(crate) fn answer(&self, object: Option<&[u8]>) -> Vec<u8> {
        match self.dialect {
            Dialect::Ccnx => ccnx::answer(self, object),
            Dialect::Ndn => ndn::answer(self, object),
        }
    }
}

/// The fields of the Interest at the front of `bytes`, whose type must be `interest_type`.
fn interest_fields(
    dialect: Dialect,
    interest_type: u64,
    bytes: &[u8],
) -> Result<impl Iterator<Item = Result<Tlv<'_>, TlvError>>, TlvError> {
    let message = dialect.first(bytes)?;
    let interest = (message.kind == interest_type).then_some(message);
    Ok(dialect.tlvs(required(interest, "an Interest")?.value))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verify::Algorithm;

    #[test]
    fn interests_and_their_returns_survive_encoding_and_none_panics_when_damaged() {
        let mut rng = fastrand::Rng::with_seed(10);
        for (uri, hints) in [("ccnx:/a/b", 0), ("ndn:/a", 0), ("ndn:/", 2)] {
            let name: IcnName = uri.parse().unwrap();
            let interest = Interest {
                hints: vec![name.child(b"h"); hints],
                flags: name.dialect().tlv(18, &[]),
                ..Interest::new(name, Some(Algorithm::Sha256.hash(b"")))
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

    #[test]
    fn an_ndn_interest_is_read_without_the_flags_that_would_not_be_sent() {
        let ndn = Dialect::Ndn;
        let name: IcnName = "ndn:/a".parse().unwrap();
        let can_be_prefix = ndn.tlv(33, &[]);
        // MustBeFresh with a value, and hop limits of 0 and of two bytes.
        for unusable in [ndn.tlv(18, &[1]), ndn.tlv(34, &[0]), ndn.tlv(34, &[1, 1])] {
            let bytes = ndn.tlv(5, &[name.encode(), can_be_prefix.clone(), unusable].concat());
            let expected =
                Interest { flags: can_be_prefix.clone(), ..Interest::new(name.clone(), None) };
            let received = Received::parse(ndn, bytes.into()).unwrap();
            assert_eq!(received.packet, Packet::Interest(expected));
        }
    }
}
