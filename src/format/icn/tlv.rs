//! Type, length and value, in the fixed-width form of CCNx and the variable one of NDN.

use crate::format::{Reader, Truncated};

// NDN writes a type or a length below 253 as one byte. These first bytes announce a longer number.
const NDN_U16: u8 = 253;
const NDN_U32: u8 = 254;
const NDN_U64: u8 = 255;

/// Which network's encoding a name or a packet has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Dialect {
    Ccnx,
    Ndn,
}

/// What is wrong with a packet or a manifest.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum TlvError {
    #[error(transparent)]
    Truncated(#[from] Truncated),
    #[error("it has a TLV of the unknown type {1:#x} in {0}")]
    Unknown(&'static str, u64),
    #[error("it lacks {0}")]
    Missing(&'static str),
    #[error("it has {0} twice")]
    Repeated(&'static str),
    #[error("it has {0}")]
    Invalid(&'static str),
}

/// One field of a packet.
#[derive(Clone, Copy)]
pub(crate) struct Tlv<'a> {
    /// Its type number.
    pub(crate) kind: u64,
    pub(crate) value: &'a [u8],
    /// The field as it was written, with its type and length.
    pub(crate) whole: &'a [u8],
}

impl Tlv<'_> {
    /// An unsigned integer of 1 to 8 bytes.
    pub(crate) fn integer(&self) -> Result<u64, TlvError> {
        if !(1..=8).contains(&self.value.len()) {
            return Err(TlvError::Invalid("an integer that is not 1 to 8 bytes long"));
        }
        Ok(self.value.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }
}

impl Dialect {
    /// The scheme of its URIs.
    pub(crate) fn scheme(self) -> &'static str {
        match self {
            Self::Ccnx => "ccnx",
            Self::Ndn => "ndn",
        }
    }

    /// The TLVs that fill `bytes`. After an error there are no more.
    pub(crate) fn tlvs(self, mut bytes: &[u8]) -> impl Iterator<Item = Result<Tlv<'_>, TlvError>> {
        std::iter::from_fn(move || {
            if bytes.is_empty() {
                return None;
            }
            let tlv = self.first(bytes);
            bytes = match &tlv {
                Ok(tlv) => &bytes[tlv.whole.len()..],
                Err(_) => &[],
            };
            Some(tlv)
        })
    }

    /// The TLV that `bytes` starts with.
    pub(crate) fn first(self, bytes: &[u8]) -> Result<Tlv<'_>, TlvError> {
        let mut reader = Reader::new(bytes);
        let kind = self.number(&mut reader)?;
        let len = self.number(&mut reader)?;
        let value = reader.take(usize::try_from(len).unwrap_or(usize::MAX), "a TLV")?;
        Ok(Tlv { kind, value, whole: &bytes[..bytes.len() - reader.rest().len()] })
    }

    /// Reads a type or a length.
    pub(crate) fn number(self, reader: &mut Reader) -> Result<u64, Truncated> {
        const FIELD: &str = "the head of a TLV";
        if self == Self::Ccnx {
            return reader.u16(FIELD).map(u64::from);
        }
        match reader.u8(FIELD)? {
            NDN_U16 => reader.u16(FIELD).map(u64::from),
            NDN_U32 => reader.u32(FIELD).map(u64::from),
            NDN_U64 => reader.u64(FIELD),
            small => Ok(small.into()),
        }
    }

    /// Encodes a type and a length. Callers keep both within 16 bits for CCNx, and 32 for NDN.
    pub(crate) fn head(self, kind: u64, len: usize) -> Vec<u8> {
        let mut out = Vec::with_capacity(8);
        self.write_number(kind, &mut out);
        self.write_number(len as u64, &mut out);
        out
    }

    fn write_number(self, number: u64, out: &mut Vec<u8>) {
        if self == Self::Ccnx {
            out.extend((number as u16).to_be_bytes());
        } else if number < NDN_U16.into() {
            out.push(number as u8);
        } else if let Ok(short) = u16::try_from(number) {
            out.push(NDN_U16);
            out.extend(short.to_be_bytes());
        } else {
            out.push(NDN_U32);
            out.extend((number as u32).to_be_bytes());
        }
    }

    /// Encodes a whole TLV.
    pub(crate) fn tlv(self, kind: u64, value: &[u8]) -> Vec<u8> {
        [&self.head(kind, value.len()), value].concat()
    }

    /// Encodes a number in the shortest of 1, 2, 4 or 8 bytes, and for CCNx also 3, as ccnpy has it.
    pub(crate) fn integer(self, value: u64) -> Vec<u8> {
        let len = match value {
            0..=0xff => 1,
            0x100..=0xffff => 2,
            0x1_0000..=0xff_ffff if self == Self::Ccnx => 3,
            0x1_0000..=0xffff_ffff => 4,
            _ => 8,
        };
        value.to_be_bytes()[8 - len..].to_vec()
    }
}

/// Keeps the value of a field that may occur only once. `what` names the field in an error.
pub(crate) fn set_once<T>(
    slot: &mut Option<T>,
    value: T,
    what: &'static str,
) -> Result<(), TlvError> {
    if slot.is_some() {
        return Err(TlvError::Repeated(what));
    }
    *slot = Some(value);
    Ok(())
}

/// The value of a field that must occur. `what` names the field in an error.
pub(crate) fn required<T>(slot: Option<T>, what: &'static str) -> Result<T, TlvError> {
    slot.ok_or(TlvError::Missing(what))
}
