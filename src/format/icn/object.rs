//! Reads CCNx Content Objects and NDN Data packets.
//!
//! An object is handled as the bytes that its hash covers: for CCNx, the packet without its header.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;

use super::codes::{ccnx, ndn};
use super::link::sha256_in;
use super::{Dialect, IcnName, Tlv, TlvError, required, set_once};
use crate::verify::keys::{KeyKind, PublicKey};
use crate::verify::{Algorithm, Digest};

/// The largest packet: what the 16-bit length of CCNx allows.
pub(crate) const MAX_PACKET_LEN: u64 = 65_535;
/// The fixed header of CCNx, without optional hop-by-hop headers.
const CCNX_HEADER_LEN: u8 = 8;
/// ccnpy writes 4, RFC 8609 has 5, and CICN 6. Whichever it says, only a right signature passes.
const CCNX_RSA_TYPES: RangeInclusive<u64> = 4..=6;
/// The first bytes of an object, which are its type.
const CCNX_START: [u8; 2] = (ccnx::OBJECT as u16).to_be_bytes();
const NDN_START: [u8; 1] = [ndn::DATA as u8];

/// What the payload of an object is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ObjectKind {
    Data,
    Manifest,
    Link,
    Key,
    Other,
}

/// The fields of a Content Object or a Data packet that we use.
pub(crate) struct Object<'a> {
    pub(crate) dialect: Dialect,
    /// The Name TLV.
    pub(crate) name: Option<Tlv<'a>>,
    pub(crate) kind: ObjectKind,
    pub(crate) payload: &'a [u8],
    /// The signed bytes and the signature, if that is RSA with SHA-256.
    pub(crate) rsa_signature: Option<(&'a [u8], &'a [u8])>,
    /// The id of the key that a CCNx object says it is signed with.
    pub(crate) key_id: Option<Digest>,
    /// When a CCNx object expires, in Unix milliseconds.
    pub(crate) expiry_time: Option<u64>,
    /// The whole object.
    bytes: &'a [u8],
}

/// What the hash of a whole packet covers. Anything that is no packet is left as it is, to fail its
/// hash.
pub(crate) fn hashed_part(packet: Bytes) -> Bytes {
    if let [ccnx::VERSION, ccnx::PACKET_CONTENT, _, _, _, _, _, header_len, ..] = packet[..]
        && usize::from(header_len) <= packet.len()
    {
        return packet.slice(usize::from(header_len)..);
    }
    packet
}

/// The whole packet for a hashed part: the reverse of [`hashed_part`]. NDN has no header.
pub(crate) fn with_header(hashed: &[u8]) -> Vec<u8> {
    if hashed.starts_with(&NDN_START) {
        return hashed.to_vec();
    }
    let packet_len = hashed.len() + usize::from(CCNX_HEADER_LEN);
    let [high, low] = (packet_len as u16).to_be_bytes();
    let header = [ccnx::VERSION, ccnx::PACKET_CONTENT, high, low, 0, 0, 0, CCNX_HEADER_LEN];
    [&header, hashed].concat()
}

impl<'a> Object<'a> {
    /// Parses the hashed part of a packet, in either dialect.
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, TlvError> {
        if bytes.starts_with(&CCNX_START) {
            Self::parse_ccnx(bytes)
        } else if bytes.starts_with(&NDN_START) {
            Self::parse_ndn(bytes)
        } else {
            Err(TlvError::Missing("the start of a Content Object or a Data packet"))
        }
    }

    /// Where the payload lies in the object.
    pub(crate) fn payload_range(&self) -> Range<usize> {
        // An object without a payload has an empty slice that points elsewhere.
        if self.payload.is_empty() {
            return 0..0;
        }
        let start = self.payload.as_ptr().addr() - self.bytes.as_ptr().addr();
        start..start + self.payload.len()
    }

    /// Its name, if it has one. An NDN object with an empty name counts as nameless.
    pub(crate) fn parsed_name(&self) -> Result<Option<IcnName>, TlvError> {
        let Some(name) = self.name else { return Ok(None) };
        if self.dialect == Dialect::Ndn && name.value.is_empty() {
            return Ok(None);
        }
        IcnName::parse(self.dialect, name.value).map(Some)
    }

    /// `now` is in Unix seconds.
    pub(crate) fn has_expired(&self, now: u64) -> bool {
        self.expiry_time.is_some_and(|millis| millis / 1000 <= now)
    }

    pub(crate) fn is_signed_by(&self, key: &PublicKey) -> bool {
        let Some((signed, signature)) = self.rsa_signature else { return false };
        key.kind() == KeyKind::Rsa && key.has_signed(signed, signature)
    }

    /// The hash that a link object points to.
    pub(crate) fn link_target(&self) -> Option<Digest> {
        if self.kind != ObjectKind::Link {
            return None;
        }
        let mut fields = self.dialect.tlvs(self.payload).flatten();
        let restriction = fields.find(|field| field.kind == ccnx::HASH_RESTRICTION)?;
        let hash = self.dialect.first(restriction.value).ok()?;
        Digest::new(Algorithm::Sha256, hash.value)
    }

    fn parse_ccnx(bytes: &'a [u8]) -> Result<Self, TlvError> {
        let dialect = Dialect::Ccnx;
        let parts: Vec<Tlv> = dialect.tlvs(bytes).collect::<Result<_, _>>()?;
        let mut rsa_signature = None;
        let mut key_id = None;
        match parts[..] {
            [_unsigned_message] => {}
            [message, algorithm, signature]
                if algorithm.kind == ccnx::VALIDATION_ALGORITHM
                    && signature.kind == ccnx::VALIDATION_PAYLOAD =>
            {
                let scheme = dialect.first(algorithm.value)?;
                let mut details = dialect.tlvs(scheme.value).flatten();
                key_id = details
                    .find(|field| field.kind == ccnx::KEY_ID)
                    .and_then(|field| sha256_in(field.value));
                if CCNX_RSA_TYPES.contains(&scheme.kind) {
                    let signed = &bytes[..message.whole.len() + algorithm.whole.len()];
                    rsa_signature = Some((signed, signature.value));
                }
            }
            _ => {
                let what = "something other than a signature after its message";
                return Err(TlvError::Invalid(what));
            }
        }

        let mut name = None;
        let mut payload = None;
        let mut payload_type = None;
        let mut expiry_time = None;
        for field in dialect.tlvs(parts[0].value) {
            let field = field?;
            match field.kind {
                ccnx::NAME => set_once(&mut name, field, "a name")?,
                ccnx::PAYLOAD => set_once(&mut payload, field.value, "a payload")?,
                ccnx::EXPIRY_TIME => expiry_time = field.integer().ok(),
                ccnx::PAYLOAD_TYPE => {
                    set_once(&mut payload_type, field.integer()?, "a payload type")?;
                }
                _ => {}
            }
        }
        let kind = match payload_type {
            None | Some(ccnx::PAYLOAD_DATA) => ObjectKind::Data,
            Some(ccnx::PAYLOAD_KEY) => ObjectKind::Key,
            Some(ccnx::PAYLOAD_LINK) => ObjectKind::Link,
            Some(ccnx::PAYLOAD_MANIFEST) => ObjectKind::Manifest,
            Some(_) => ObjectKind::Other,
        };
        let payload = payload.unwrap_or_default();
        Ok(Self { dialect, name, kind, payload, rsa_signature, key_id, expiry_time, bytes })
    }

    fn parse_ndn(bytes: &'a [u8]) -> Result<Self, TlvError> {
        let dialect = Dialect::Ndn;
        let data = dialect.first(bytes)?;
        if data.whole.len() != bytes.len() {
            return Err(TlvError::Invalid("stray bytes after its end"));
        }

        let mut name = None;
        let mut payload = None;
        let mut content_type = None;
        let mut signature_type = None;
        let mut signature = None;
        let mut offset = 0;
        for field in dialect.tlvs(data.value) {
            let field = field?;
            let is_last = offset + field.whole.len() == data.value.len();
            match field.kind {
                ndn::NAME => set_once(&mut name, field, "a name")?,
                ndn::META_INFO => content_type = ndn_integer_in(&field, ndn::CONTENT_TYPE)?,
                ndn::CONTENT => set_once(&mut payload, field.value, "content")?,
                ndn::SIGNATURE_INFO => {
                    signature_type = ndn_integer_in(&field, ndn::SIGNATURE_TYPE)?;
                }
                // A signature covers what precedes it, so nothing may follow it.
                ndn::SIGNATURE_VALUE if is_last => {
                    signature = Some((&data.value[..offset], field.value));
                }
                other if ndn::is_critical(other) => {
                    return Err(TlvError::Unknown("a Data packet", other));
                }
                _ => {}
            }
            offset += field.whole.len();
        }
        let name = Some(required(name, "a name")?);
        let kind = match content_type {
            None | Some(ndn::CONTENT_BLOB) => ObjectKind::Data,
            Some(ndn::CONTENT_KEY) => ObjectKind::Key,
            Some(ndn::CONTENT_FLIC) => ObjectKind::Manifest,
            Some(_) => ObjectKind::Other,
        };
        let payload = payload.unwrap_or_default();
        let is_rsa = signature_type == Some(ndn::SHA256_WITH_RSA);
        let rsa_signature = if is_rsa { signature } else { None };
        Ok(Self {
            dialect,
            name,
            kind,
            payload,
            rsa_signature,
            key_id: None,
            expiry_time: None,
            bytes,
        })
    }
}

/// The number in the first field of type `kind` within `container`.
fn ndn_integer_in(container: &Tlv, kind: u64) -> Result<Option<u64>, TlvError> {
    for field in Dialect::Ndn.tlvs(container.value) {
        let field = field?;
        if field.kind == kind {
            return field.integer().map(Some);
        }
    }
    Ok(None)
}
