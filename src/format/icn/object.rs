//! CCNx Content Objects and NDN Data packets.
//!
//! An object is handled as the bytes that its hash covers: for CCNx, the packet without its header.

use std::ops::Range;

use bytes::Bytes;

use super::{Dialect, IcnName, Tlv, TlvError, required, set_once};
use crate::verify::keys::SigningKey;
use crate::verify::{Algorithm, Digest};

pub(crate) const MAX_PACKET_LEN: u64 = 65_535;
const CCNX_HEADER_LEN: usize = 8;
const NDN_DATA: u8 = 6;
/// ccnpy writes 4, RFC 8609 has 5, and CICN 6. Whichever it says, only a right signature passes.
const CCNX_RSA_TYPES: std::ops::RangeInclusive<u64> = 4..=6;
/// A forwarder may answer a request for a root by name from its cache for this many milliseconds.
const ROOT_FRESHNESS: u64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ObjectKind {
    Data,
    Manifest,
    Link,
    Other,
}

pub(crate) struct Object<'a> {
    pub(crate) dialect: Dialect,
    /// The Name TLV.
    pub(crate) name: Option<Tlv<'a>>,
    pub(crate) kind: ObjectKind,
    pub(crate) payload: &'a [u8],
    /// The signed bytes and the signature, if that is RSA with SHA-256.
    pub(crate) rsa_signature: Option<(&'a [u8], &'a [u8])>,
    bytes: &'a [u8],
}

/// What the hash of a whole packet covers. Anything that is no packet is left as it is, to fail its hash.
pub(crate) fn hashed_part(packet: Bytes) -> Bytes {
    match packet[..] {
        [1, 1, _, _, _, _, _, header_len, ..] if usize::from(header_len) <= packet.len() => {
            packet.slice(usize::from(header_len)..)
        }
        _ => packet,
    }
}

/// What precedes the hashed part in a whole packet.
pub(crate) fn with_header(hashed: &[u8]) -> Vec<u8> {
    let [high, low] = ((hashed.len() + CCNX_HEADER_LEN) as u16).to_be_bytes();
    let header = [1, 1, high, low, 0, 0, 0, CCNX_HEADER_LEN as u8];
    [if hashed.first() == Some(&NDN_DATA) { &[] } else { &header[..] }, hashed].concat()
}

impl<'a> Object<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, TlvError> {
        match bytes {
            [0, 2, ..] => Self::parse_ccnx(bytes),
            [NDN_DATA, ..] => Self::parse_ndn(bytes),
            _ => Err(TlvError::Missing("the start of a Content Object or a Data packet")),
        }
    }

    /// Where the payload lies in the object.
    pub(crate) fn payload_range(&self) -> Range<usize> {
        let start = if self.payload.is_empty() {
            0
        } else {
            self.payload.as_ptr().addr() - self.bytes.as_ptr().addr()
        };
        start..start + self.payload.len()
    }

    /// An NDN object with an empty name counts as nameless.
    pub(crate) fn parsed_name(&self) -> Result<Option<IcnName>, TlvError> {
        let name = self.name.filter(|name| self.dialect == Dialect::Ccnx || !name.value.is_empty());
        name.map(|name| IcnName::parse(self.dialect, name.value)).transpose()
    }

    /// The hash that a link object points to.
    pub(crate) fn link_target(&self) -> Option<Digest> {
        let mut fields =
            self.dialect.tlvs(self.payload).flatten().filter(|_| self.kind == ObjectKind::Link);
        let hash = self.dialect.first(fields.find(|field| field.kind == 3)?.value).ok()?;
        Digest::new(Algorithm::Sha256, hash.value)
    }

    fn parse_ccnx(bytes: &'a [u8]) -> Result<Self, TlvError> {
        const D: Dialect = Dialect::Ccnx;
        let parts = D.tlvs(bytes).collect::<Result<Vec<_>, _>>()?;
        let rsa_signature = match parts[..] {
            [_] => None,
            [message, algorithm @ Tlv { kind: 3, .. }, signature @ Tlv { kind: 4, .. }] => {
                CCNX_RSA_TYPES.contains(&D.first(algorithm.value)?.kind).then_some((
                    &bytes[..message.whole.len() + algorithm.whole.len()],
                    signature.value,
                ))
            }
            _ => {
                return Err(TlvError::Invalid(
                    "something other than a signature after its message",
                ));
            }
        };
        let (mut name, mut payload, mut kind) = (None, None, None);
        for field in D.tlvs(parts[0].value) {
            match field? {
                field @ Tlv { kind: 0, .. } => set_once(&mut name, field, "a name")?,
                Tlv { kind: 1, value, .. } => set_once(&mut payload, value, "a payload")?,
                field @ Tlv { kind: 5, .. } => {
                    set_once(&mut kind, field.integer()?, "a payload type")?
                }
                _ => {}
            }
        }
        let kind = match kind {
            None | Some(0) => ObjectKind::Data,
            Some(2) => ObjectKind::Link,
            Some(3) => ObjectKind::Manifest,
            Some(_) => ObjectKind::Other,
        };
        Ok(Self {
            dialect: D,
            name,
            kind,
            payload: payload.unwrap_or_default(),
            rsa_signature,
            bytes,
        })
    }

    fn parse_ndn(bytes: &'a [u8]) -> Result<Self, TlvError> {
        const D: Dialect = Dialect::Ndn;
        let data = Some(D.first(bytes)?).filter(|data| data.whole.len() == bytes.len());
        let data = data.ok_or(TlvError::Invalid("stray bytes after its end"))?.value;
        let inner = |container: &'a [u8], kind| {
            let found = D
                .tlvs(container)
                .find(|field| field.as_ref().is_ok_and(|f| f.kind == kind) || field.is_err());
            found.map(|field| field?.integer()).transpose()
        };
        let (mut name, mut payload, mut kind, mut signature_type, mut signature, mut at) =
            (None, None, None, None, None, 0);
        for field in D.tlvs(data) {
            let field = field?;
            match field.kind {
                7 => set_once(&mut name, field, "a name")?,
                20 => kind = inner(field.value, 24)?,
                21 => set_once(&mut payload, field.value, "content")?,
                22 => signature_type = inner(field.value, 27)?,
                23 if at + field.whole.len() == data.len() => {
                    signature = Some((&data[..at], field.value))
                }
                critical if critical < 32 || critical % 2 == 1 => {
                    return Err(TlvError::Unknown("a Data packet", critical));
                }
                _ => {}
            }
            at += field.whole.len();
        }
        let kind = match kind {
            None | Some(0) => ObjectKind::Data,
            Some(1024) => ObjectKind::Manifest,
            Some(_) => ObjectKind::Other,
        };
        let (name, rsa_signature) =
            (Some(required(name, "a name")?), signature.filter(|_| signature_type == Some(1)));
        Ok(Self {
            dialect: D,
            name,
            kind,
            payload: payload.unwrap_or_default(),
            rsa_signature,
            bytes,
        })
    }
}

/// What vouches for an object besides its hash.
#[derive(Clone, Copy)]
pub(crate) enum Seal<'a> {
    None,
    /// For a root that is not signed, and so needs a freshness in NDN and nothing in CCNx.
    UnsignedRoot,
    /// `ccnx_type` is the number of RSA in the form being written; `time` is in Unix milliseconds.
    Rsa {
        key: &'a SigningKey,
        ccnx_type: u64,
        time: u64,
    },
}

/// An object to write. The fields go in the order that ccnpy needs.
pub(crate) struct Template<'a> {
    pub(crate) dialect: Dialect,
    pub(crate) name: Option<&'a IcnName>,
    pub(crate) kind: ObjectKind,
    pub(crate) seal: Seal<'a>,
}

impl Template<'_> {
    /// Returns what the hash covers.
    pub(crate) fn encode(&self, payload: &[u8]) -> Vec<u8> {
        let d = self.dialect;
        let name = self.name.map(IcnName::encode);
        if d == Dialect::Ndn {
            return self.encode_ndn(&name.unwrap_or_else(|| IcnName::empty(d).encode()), payload);
        }
        let kind = [0, 3, 2, 1][self.kind as usize];
        let before =
            [name.unwrap_or_default(), d.tlv(5, &[kind]), d.head(1, payload.len())].concat();
        let mut object = [&d.head(2, before.len() + payload.len()), &before, payload].concat();
        if let Seal::Rsa { key, ccnx_type, time } = self.seal {
            let details = [
                d.tlv(9, &d.tlv(1, key.public().id().as_bytes())),
                d.tlv(0x0f, &time.to_be_bytes()),
            ];
            object.extend(d.tlv(3, &d.tlv(ccnx_type, &details.concat())));
            object.extend(d.tlv(4, &key.sign(&object)));
        }
        object
    }

    /// The size of a whole packet without its payload, at the most.
    pub(crate) fn overhead(&self) -> usize {
        // In NDN two lengths grow from one byte to three.
        with_header(&self.encode(&[])).len() + if self.dialect == Dialect::Ndn { 4 } else { 0 }
    }

    fn encode_ndn(&self, name: &[u8], payload: &[u8]) -> Vec<u8> {
        let d = self.dialect;
        let mut meta = if self.kind == ObjectKind::Manifest {
            d.tlv(24, &d.integer(1024))
        } else {
            Vec::new()
        };
        if !matches!(self.seal, Seal::None) {
            meta.extend(d.tlv(25, &d.integer(ROOT_FRESHNESS)));
        }
        let info = match self.seal {
            Seal::Rsa { key, .. } => {
                [d.tlv(27, &[1]), d.tlv(28, &d.tlv(29, key.public().id().as_bytes()))].concat()
            }
            _ => d.tlv(27, &[0]),
        };
        let meta = if meta.is_empty() { meta } else { d.tlv(20, &meta) };
        let signed = [name, &meta, &d.head(21, payload.len()), payload, &d.tlv(22, &info)].concat();
        let signature = match self.seal {
            Seal::Rsa { key, .. } => d.tlv(23, &key.sign(&signed)),
            _ => d.tlv(23, Algorithm::Sha256.hash(&signed).as_bytes()),
        };
        [d.head(NDN_DATA.into(), signed.len() + signature.len()), signed, signature].concat()
    }
}
