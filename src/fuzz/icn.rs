//! The names, objects and packets of CCNx and NDN.

use bytes::Bytes;

use super::{Parser, Seeds, accepted, keep, literals, show};
use crate::format::icn::{self, Dialect, IcnName, Object, ObjectKind, Seal, Template};
use crate::verify::Algorithm;
use crate::wire::icn::{Interest, MIN_MTU, Packet, Reassembler, Received, fragment, packet_len};

pub(super) const PARSERS: &[Parser] = &[
    Parser {
        feed: uri,
        seeds: || literals(&["ccnx:/Name=a%20b/ChunkId=7/4096=%FF", "ndn:/a/seg=70000/v=0"]),
    },
    Parser { feed: object, seeds: || [Dialect::Ccnx, Dialect::Ndn].map(objects).concat() },
    Parser { feed: |bytes| packet(Dialect::Ccnx, bytes), seeds: || packets(Dialect::Ccnx) },
    Parser { feed: |bytes| packet(Dialect::Ndn, bytes), seeds: || packets(Dialect::Ndn) },
    Parser {
        feed: fragments,
        seeds: || vec![fragment(Dialect::Ndn.tlv(6, &[0; 300]), MIN_MTU, &mut 1).concat()],
    },
];

/// Leaves room in a packet for the fields that we add when we write it again.
const MAX_REWRITTEN_LEN: usize = 60_000;

/// More than it takes to tell the length of any packet.
const MAX_HEAD_LEN: usize = 20;
const LIFETIME_MILLIS: u64 = 1000;
const NONCE: [u8; 4] = [1; 4];
// The types of NDN's link protocol.
const LP_PACKET: u64 = 100;
const LP_PIT_TOKEN: u64 = 98;
const LP_FRAGMENT: u64 = 80;

fn use_name(name: &IcnName) {
    keep(name.link_file_names());
    keep(name.split_last());
    keep(name.is_too_long());
    show(name);
}

fn uri(bytes: &[u8]) -> Option<()> {
    let name: IcnName = accepted(str::from_utf8(bytes).ok()?.parse())?;
    use_name(&name);
    // An index keeps names as text.
    assert_eq!(name.to_string().parse().ok(), Some(name));
    Some(())
}

fn object(bytes: &[u8]) -> Option<()> {
    let hashed = icn::hashed_part(Bytes::copy_from_slice(bytes));
    let object = accepted(Object::parse(&hashed))?;
    assert_eq!(&hashed[object.payload_range()], object.payload);
    keep(object.link_target());
    if let Some(name) = accepted(object.parsed_name())? {
        use_name(&name);
    }
    Some(())
}

fn objects(dialect: Dialect) -> Seeds {
    let name = IcnName::empty(dialect).child(b"a").numbered(5, 1);
    // The payload of a link: a name, and a hash restriction (3) that holds a SHA-256 (1).
    let link = [name.encode(), dialect.tlv(3, &dialect.tlv(1, &[7; 32]))].concat();
    let key = super::keys::sample_signing_key();
    let variants = [
        (None, ObjectKind::Data, Seal::None),
        (Some(&name), ObjectKind::Link, Seal::UnsignedRoot),
        // The parser only finds the signature, so any key will do.
        (Some(&name), ObjectKind::Manifest, Seal::Rsa { key: &key, ccnx_type: 6, time: 1 }),
    ];
    let encode = |(name, kind, seal)| {
        icn::with_header(
            &Template { dialect, name, kind, seal, expiry_time: Some(1) }.encode(&link),
        )
    };
    variants.map(encode).into()
}

fn packet(dialect: Dialect, bytes: &[u8]) -> Option<()> {
    // A stream shows its reader the start of a packet first.
    for len in 0..bytes.len().min(MAX_HEAD_LEN) {
        keep(packet_len(dialect, &bytes[..len]));
    }
    let parse = |bytes: &[u8]| accepted(Received::parse(dialect, Bytes::copy_from_slice(bytes)));
    let received = parse(bytes)?;
    match &received.packet {
        Packet::Interest(interest) if bytes.len() <= MAX_REWRITTEN_LEN => {
            use_name(&interest.name);
            keep(received.answer(Some(b"object")));
            let [again, returned] =
                [interest.encode(LIFETIME_MILLIS, NONCE), received.answer(None)]
                    .map(|bytes| parse(&bytes).map(|again| again.packet));
            assert_eq!(again.as_ref(), Some(&received.packet));
            assert!(matches!(returned, Some(Packet::Returned(same, _)) if same == *interest));
        }
        Packet::Object(bytes) => keep(object(bytes)),
        _ => {}
    }
    Some(())
}

/// Link packets, one after the other.
fn fragments(bytes: &[u8]) -> Option<()> {
    let mut reassembler = Reassembler::new(Dialect::Ndn);
    let mut packets = Dialect::Ndn.tlvs(bytes).flatten();
    let joined =
        packets.find_map(|packet| reassembler.push((), Bytes::copy_from_slice(packet.whole)))?;
    keep(Received::parse(Dialect::Ndn, joined).is_ok());
    Some(())
}

fn packets(dialect: Dialect) -> Seeds {
    let name = IcnName::empty(dialect).child(b"a");
    let digest = Some(Algorithm::Sha256.hash(b""));
    let hints = vec![name.child(b"hint")];
    let interest = Interest {
        hints,
        key_id: digest,
        flags: dialect.tlv(18, &[]),
        ..Interest::new(name, digest)
    }
    .encode(LIFETIME_MILLIS, NONCE);
    let received = Received::parse(dialect, interest.clone().into()).expect("we wrote it");
    let mut seeds = objects(dialect);
    if dialect == Dialect::Ndn {
        let fields = [dialect.tlv(LP_PIT_TOKEN, b"token"), dialect.tlv(LP_FRAGMENT, &interest)];
        seeds.push(dialect.tlv(LP_PACKET, &fields.concat()));
    }
    seeds.extend([interest, received.answer(None)]);
    seeds
}
