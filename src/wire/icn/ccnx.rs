//! The packets of CCNx (RFC 8609).

use bytes::Bytes;

use super::{Interest, Packet, Received, Refusal, interest_fields};
use crate::format::Reader;
use crate::format::icn::{self, Dialect, IcnName, TlvError, required};
use crate::verify::{Algorithm, Digest};

const CCNX: Dialect = Dialect::Ccnx;

// The fixed header (section 3.2).
const FIXED_HEADER_LEN: usize = 8;
const PACKET_TYPE_OFFSET: usize = 1;
const RETURN_CODE_OFFSET: usize = 5;
const VERSION: u8 = 1;
const HOP_LIMIT: u8 = 32;

// Packet types.
const PT_INTEREST: u8 = 0;
const PT_CONTENT: u8 = 1;
const PT_RETURN: u8 = 2;

// Return codes.
const NO_ROUTE: u8 = 1;
const NO_RESOURCES: u8 = 3;
const PATH_ERROR: u8 = 4;
const CONGESTED: u8 = 6;

// TLV types. Each kind of container numbers its own.
const T_INTEREST_LIFETIME: u64 = 1;
const T_INTEREST: u64 = 1;
const T_KEY_ID_RESTRICTION: u64 = 2;
const T_HASH_RESTRICTION: u64 = 3;
const T_SHA256: u64 = 1;
const T_SHA512: u64 = 2;

/// The length that a packet states, or `None` while too little has arrived. An unknown version gives 0.
pub(super) fn packet_len(start: &[u8]) -> Option<u64> {
    match start {
        [VERSION, _, high, low, ..] => Some(u16::from_be_bytes([*high, *low]).into()),
        [] | [VERSION, ..] => None,
        _ => Some(0),
    }
}

pub(super) fn parse(bytes: Bytes) -> Result<Received, TlvError> {
    let [_, packet_type, _, _, _, return_code, _, header_len] =
        Reader::new(&bytes).array("the header")?;
    let message = bytes.get(usize::from(header_len)..).unwrap_or_default();
    let packet = match packet_type {
        PT_INTEREST => Packet::Interest(parse_interest(message)?),
        PT_CONTENT => Packet::Object(icn::hashed_part(bytes.clone())),
        PT_RETURN => Packet::Returned(parse_interest(message)?, refusal(return_code)),
        _ => Packet::Idle,
    };
    Ok(Received { packet, dialect: CCNX, bytes, pit_token: None })
}

fn refusal(return_code: u8) -> Refusal {
    match return_code {
        NO_ROUTE => Refusal::NoRoute,
        NO_RESOURCES | PATH_ERROR | CONGESTED => Refusal::Congested,
        other => Refusal::Other(other.into()),
    }
}

fn parse_interest(message: &[u8]) -> Result<Interest, TlvError> {
    let mut name = None;
    let mut digest = None;
    let mut key_id = None;
    let mut flags = Vec::new();
    for field in interest_fields(CCNX, T_INTEREST, message)? {
        let field = field?;
        if field.kind == CCNX.name_type() {
            name = Some(IcnName::parse(CCNX, field.value)?);
        } else if field.kind == T_HASH_RESTRICTION {
            digest = Some(parse_hash(field.value)?);
        } else if field.kind == T_KEY_ID_RESTRICTION {
            key_id = Some(parse_hash(field.value)?);
        } else {
            flags.extend(field.whole);
        }
    }
    Ok(Interest { key_id, flags, ..Interest::new(required(name, "a name")?, digest) })
}

/// Any field but those that say which object is wanted.
pub(super) fn is_flag(kind: u64) -> bool {
    ![CCNX.name_type(), T_KEY_ID_RESTRICTION, T_HASH_RESTRICTION].contains(&kind)
}

/// The hash's type and its length together tell the algorithm.
fn parse_hash(restriction: &[u8]) -> Result<Digest, TlvError> {
    let hash = CCNX.first(restriction)?;
    let algorithms: &[Algorithm] = match hash.kind {
        T_SHA256 => &[Algorithm::Sha256, Algorithm::Sha512, Algorithm::Sha512Cut],
        _ => &[Algorithm::Sha512, Algorithm::Sha512Cut],
    };
    let digest = algorithms.iter().find_map(|algorithm| Digest::new(*algorithm, hash.value));
    required(digest, "a usable hash")
}

pub(super) fn encode_interest(interest: &Interest, lifetime_ms: u64) -> Vec<u8> {
    let mut fields = interest.name.encode();
    for (kind, digest) in
        [(T_KEY_ID_RESTRICTION, interest.key_id), (T_HASH_RESTRICTION, interest.digest)]
    {
        let Some(digest) = digest else { continue };
        let hash_type = if digest.algorithm() == Algorithm::Sha256 { T_SHA256 } else { T_SHA512 };
        let hash = CCNX.tlv(hash_type, digest.as_bytes());
        fields.extend(CCNX.tlv(kind, &hash));
    }
    fields.extend(interest.flags().flat_map(|flag| flag.whole));
    let message = CCNX.tlv(T_INTEREST, &fields);

    // Cefore reads a lifetime of two bytes only.
    let lifetime_ms = u16::try_from(lifetime_ms).unwrap_or(u16::MAX);
    let lifetime = CCNX.tlv(T_INTEREST_LIFETIME, &lifetime_ms.to_be_bytes());

    let header_len = FIXED_HEADER_LEN + lifetime.len();
    let [high, low] = ((header_len + message.len()) as u16).to_be_bytes();
    let fixed_header = [VERSION, PT_INTEREST, high, low, HOP_LIMIT, 0, 0, header_len as u8];
    [&fixed_header[..], &lifetime, &message].concat()
}

/// The object, or else an Interest Return: the Interest itself with two header fields changed.
pub(super) fn answer(interest: &Received, object: Option<&[u8]>) -> Vec<u8> {
    if let Some(object) = object {
        return icn::with_header(object);
    }
    let mut packet = interest.bytes.to_vec();
    packet[PACKET_TYPE_OFFSET] = PT_RETURN;
    packet[RETURN_CODE_OFFSET] = NO_ROUTE;
    packet
}
