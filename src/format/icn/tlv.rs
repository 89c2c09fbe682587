//! Type, length and value, in the fixed-width form of CCNx and the variable one of NDN.

use crate::format::{Reader, Truncated};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Dialect {
    Ccnx,
    Ndn,
}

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

#[derive(Clone, Copy)]
pub(crate) struct Tlv<'a> {
    pub(crate) kind: u64,
    pub(crate) value: &'a [u8],
    /// With its type and length.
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
    pub(crate) fn scheme(self) -> &'static str {
        match self {
            Self::Ccnx => "ccnx",
            Self::Ndn => "ndn",
        }
    }

    /// The TLVs that fill `bytes`. After an error there are no more.
    pub(crate) fn tlvs(self, mut bytes: &[u8]) -> impl Iterator<Item = Result<Tlv<'_>, TlvError>> {
        std::iter::from_fn(move || {
            let tlv = (!bytes.is_empty()).then(|| self.first(bytes))?;
            bytes = tlv.as_ref().map_or(&[], |tlv| &bytes[tlv.whole.len()..]);
            Some(tlv)
        })
    }

    pub(crate) fn first(self, bytes: &[u8]) -> Result<Tlv<'_>, TlvError> {
        let mut reader = Reader::new(bytes);
        let (kind, len) = (self.number(&mut reader)?, self.number(&mut reader)?);
        let value = reader.take(usize::try_from(len).unwrap_or(usize::MAX), "a TLV")?;
        Ok(Tlv { kind, value, whole: &bytes[..bytes.len() - reader.rest().len()] })
    }

    /// A type or a length.
    pub(crate) fn number(self, reader: &mut Reader) -> Result<u64, Truncated> {
        const FIELD: &str = "the head of a TLV";
        if self == Self::Ccnx {
            return reader.u16(FIELD).map(u64::from);
        }
        match reader.u8(FIELD)? {
            253 => reader.u16(FIELD).map(u64::from),
            254 => reader.u32(FIELD).map(u64::from),
            255 => reader.u64(FIELD),
            small => Ok(small.into()),
        }
    }

    /// A type and a length. Callers keep both within 16 bits for CCNx.
    pub(crate) fn head(self, kind: u64, len: usize) -> Vec<u8> {
        let mut out = Vec::with_capacity(8);
        for number in [kind, len as u64] {
            match (self, number) {
                (Self::Ccnx, _) => out.extend((number as u16).to_be_bytes()),
                (Self::Ndn, 0..253) => out.push(number as u8),
                (Self::Ndn, 253..0x1_0000) => {
                    out.extend([253].into_iter().chain((number as u16).to_be_bytes()))
                }
                (Self::Ndn, _) => {
                    out.extend([254].into_iter().chain((number as u32).to_be_bytes()))
                }
            }
        }
        out
    }

    pub(crate) fn tlv(self, kind: u64, value: &[u8]) -> Vec<u8> {
        [&self.head(kind, value.len()), value].concat()
    }

    /// The shortest of 1, 2, 4 or 8 bytes, and for CCNx also 3, as ccnpy has it.
    pub(crate) fn integer(self, value: u64) -> Vec<u8> {
        let len = match (8 - value.leading_zeros() as usize / 8).max(1) {
            3 if self == Self::Ccnx => 3,
            len => len.next_power_of_two(),
        };
        value.to_be_bytes()[8 - len..].to_vec()
    }
}

pub(crate) fn set_once<T>(
    slot: &mut Option<T>,
    value: T,
    what: &'static str,
) -> Result<(), TlvError> {
    slot.replace(value).map_or(Ok(()), |_| Err(TlvError::Repeated(what)))
}

pub(crate) fn required<T>(slot: Option<T>, what: &'static str) -> Result<T, TlvError> {
    slot.ok_or(TlvError::Missing(what))
}
