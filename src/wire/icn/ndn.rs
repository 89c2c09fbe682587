//! The packets of NDN, and the link protocol (NDNLPv2) that may wrap them.

use bytes::Bytes;

use super::{Interest, Packet, Received, Refusal, interest_fields};
use crate::format::Reader;
use crate::format::icn::{self, Dialect, IcnName, TlvError, required};
use crate::verify::{Algorithm, Digest};

const NDN: Dialect = Dialect::Ndn;

// TLV types of the packet format.
const IMPLICIT_DIGEST: u64 = 1;
const INTEREST: u64 = 5;
const DATA: u64 = 6;
const NONCE: u64 = 10;
const INTEREST_LIFETIME: u64 = 12;
pub(super) const MUST_BE_FRESH: u64 = 18;
const FORWARDING_HINT: u64 = 30;
const CAN_BE_PREFIX: u64 = 33;
const HOP_LIMIT: u64 = 34;
const FLAGS: [u64; 3] = [CAN_BE_PREFIX, MUST_BE_FRESH, HOP_LIMIT];

// TLV types of the link protocol.
pub(super) const FRAGMENT: u64 = 80;
const PIT_TOKEN: u64 = 98;
pub(super) const LINK_PACKET: u64 = 100;
const NACK: u64 = 800;
const NACK_REASON: u64 = 801;

/// The reason of a Nack. We take every other reason for congestion.
const NO_ROUTE: u8 = 150;
const MAX_PIT_TOKEN_LEN: usize = 32;

/// A hop limit of 0 would keep the Interest from leaving the host.
pub(super) fn is_flag(kind: u64, value: &[u8]) -> bool {
    matches!((kind, value), (CAN_BE_PREFIX | MUST_BE_FRESH, []) | (HOP_LIMIT, [1..=255]))
}

/// The length that a packet states, or `None` while too little has arrived.
pub(super) fn packet_len(start: &[u8]) -> Option<u64> {
    let mut reader = Reader::new(start);
    let _type = NDN.number(&mut reader).ok()?;
    let value_len = NDN.number(&mut reader).ok()?;
    let head_len = start.len() - reader.rest().len();
    Some(value_len.saturating_add(head_len as u64))
}

/// Parses a bare packet, or a link packet with one inside.
pub(super) fn parse(outer: Bytes) -> Result<Received, TlvError> {
    let mut bytes = outer.clone();
    let mut pit_token = None;
    let mut refusal = None;
    let first = NDN.first(&outer)?;
    if first.kind == LINK_PACKET {
        bytes.clear();
        for field in NDN.tlvs(first.value) {
            let field = field?;
            match field.kind {
                FRAGMENT => bytes = outer.slice_ref(field.value),
                PIT_TOKEN if field.value.len() <= MAX_PIT_TOKEN_LEN => {
                    pit_token = Some(outer.slice_ref(field.value));
                }
                NACK => refusal = Some(parse_nack(field.value)),
                _ => {}
            }
        }
    }
    let packet_type = bytes.first().copied().map(u64::from);
    let packet = match (packet_type, refusal) {
        (Some(INTEREST), None) => Packet::Interest(parse_interest(&bytes)?),
        (Some(INTEREST), Some(refusal)) => Packet::Returned(parse_interest(&bytes)?, refusal),
        (Some(DATA), _) => Packet::Object(bytes.clone()),
        _ => Packet::Idle,
    };
    Ok(Received { packet, dialect: NDN, bytes, pit_token })
}

fn parse_nack(nack: &[u8]) -> Refusal {
    match NDN.first(nack).and_then(|reason| reason.integer()) {
        Ok(reason) if reason == u64::from(NO_ROUTE) => Refusal::NoRoute,
        _ => Refusal::Congested,
    }
}

fn parse_interest(bytes: &[u8]) -> Result<Interest, TlvError> {
    let mut name = None;
    let mut hints = Vec::new();
    let mut flags = FLAGS.map(|_| &[][..]);
    for field in interest_fields(NDN, INTEREST, bytes)? {
        let field = field?;
        if field.kind == NDN.name_type() {
            name = Some(IcnName::parse(NDN, field.value)?);
        } else if field.kind == FORWARDING_HINT {
            let names = NDN.tlvs(field.value).map(|hint| IcnName::parse(NDN, hint?.value));
            hints = names.collect::<Result<_, _>>()?;
        } else if let Some(index) = FLAGS.iter().position(|kind| *kind == field.kind)
            && is_flag(field.kind, field.value)
        {
            flags[index] = field.whole;
        }
    }
    let flags = flags.concat();
    let name = required(name, "a name")?;
    // The digest travels as the last component of the name.
    if let Some((prefix, last)) = name.split_last()
        && last.kind == IMPLICIT_DIGEST
    {
        let digest = required(Digest::new(Algorithm::Sha256, last.value), "a usable hash")?;
        return Ok(Interest { hints, flags, ..Interest::new(prefix, Some(digest)) });
    }
    Ok(Interest { hints, flags, ..Interest::new(name, None) })
}

pub(super) fn encode_interest(interest: &Interest, lifetime_ms: u64, nonce: [u8; 4]) -> Vec<u8> {
    let mut fields = Vec::new();
    if let Some(digest) = interest.digest {
        fields.extend(interest.name.typed_child(IMPLICIT_DIGEST, digest.as_bytes()).encode());
    } else {
        fields.extend(interest.name.encode());
    }
    // Each field has its place in the order.
    let flag =
        |kind| interest.flags().find(|flag| flag.kind == kind).map_or(&[][..], |flag| flag.whole);
    fields.extend(flag(CAN_BE_PREFIX));
    fields.extend(flag(MUST_BE_FRESH));
    if !interest.hints.is_empty() {
        let names: Vec<u8> = interest.hints.iter().flat_map(IcnName::encode).collect();
        fields.extend(NDN.tlv(FORWARDING_HINT, &names));
    }
    fields.extend(NDN.tlv(NONCE, &nonce));
    fields.extend(NDN.tlv(INTEREST_LIFETIME, &NDN.integer(lifetime_ms)));
    fields.extend(flag(HOP_LIMIT));
    NDN.tlv(INTEREST, &fields)
}

/// The object, or else a Nack. A link packet is used only for a Nack or to return a PIT token.
pub(super) fn answer(interest: &Received, object: Option<&[u8]>) -> Vec<u8> {
    let mut fields = Vec::new();
    if let Some(token) = &interest.pit_token {
        fields.extend(NDN.tlv(PIT_TOKEN, token));
    }
    match object {
        Some(object) if interest.pit_token.is_none() => return icn::with_header(object),
        Some(object) => fields.extend(NDN.tlv(FRAGMENT, object)),
        None => {
            fields.extend(NDN.tlv(NACK, &NDN.tlv(NACK_REASON, &[NO_ROUTE])));
            fields.extend(NDN.tlv(FRAGMENT, &interest.bytes));
        }
    }
    NDN.tlv(LINK_PACKET, &fields)
}
