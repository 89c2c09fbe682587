//! Reads and writes the TLVs inside a manifest by one set of type numbers, whatever the dialect.

use super::codes;
use crate::format::icn::{Dialect, Tlv, TlvError};

/// The draft assigns no type numbers for NDN, so ours are those of CCNx plus this.
const NDN_TYPE_OFFSET: u64 = 128;
/// Added to NDN's own types, those of names and digests, to keep them apart from the draft's.
const NATIVE: u64 = 1 << 32;

/// Translates between the numbers of [`codes`] and those that a dialect has on the wire.
#[derive(Clone, Copy)]
pub(super) struct Codec {
    pub(super) dialect: Dialect,
}

impl Codec {
    /// The TLVs that fill `bytes`, renumbered, and without those that a reader is to ignore.
    pub(super) fn fields(self, bytes: &[u8]) -> impl Iterator<Item = Result<Tlv<'_>, TlvError>> {
        self.all_fields(bytes)
            .filter(|field| !matches!(field, Ok(field) if codes::IGNORED.contains(&field.kind)))
    }

    /// The same, with those that [`Self::fields`] leaves out.
    pub(super) fn all_fields(
        self,
        bytes: &[u8],
    ) -> impl Iterator<Item = Result<Tlv<'_>, TlvError>> {
        self.dialect
            .tlvs(bytes)
            .map(move |field| field.map(|field| Tlv { kind: self.renumber(field.kind), ..field }))
    }

    fn renumber(self, on_wire: u64) -> u64 {
        match self.dialect {
            Dialect::Ccnx => on_wire,
            Dialect::Ndn if on_wire < NDN_TYPE_OFFSET => NATIVE + on_wire,
            // The cap keeps a huge type from passing for a native one.
            Dialect::Ndn => (on_wire - NDN_TYPE_OFFSET).min(NATIVE - 1),
        }
    }

    /// The number under which [`Self::fields`] gives a type that the network itself defines.
    pub(super) fn native(self, kind: u64) -> u64 {
        match self.dialect {
            Dialect::Ccnx => kind,
            Dialect::Ndn => NATIVE + kind,
        }
    }

    pub(super) fn is_name(self, field: &Tlv) -> bool {
        field.kind == self.native(self.dialect.name_type())
    }

    /// The error for a field that does not belong in `container`. It gives the type as on the wire.
    pub(super) fn unknown(self, container: &'static str, field: &Tlv) -> TlvError {
        let on_wire = self.dialect.first(field.whole).map_or(field.kind, |raw| raw.kind);
        TlvError::Unknown(container, on_wire)
    }

    /// Encodes a type and a length.
    pub(super) fn head(self, kind: u64, len: usize) -> Vec<u8> {
        let on_wire = match self.dialect {
            Dialect::Ccnx => kind,
            Dialect::Ndn => kind + NDN_TYPE_OFFSET,
        };
        self.dialect.head(on_wire, len)
    }

    /// Encodes a whole TLV.
    pub(super) fn tlv(self, kind: u64, value: &[u8]) -> Vec<u8> {
        [&self.head(kind, value.len()), value].concat()
    }

    /// Encodes a TLV that holds a number, or nothing for `None`.
    pub(super) fn integer(self, kind: u64, value: Option<u64>) -> Vec<u8> {
        match value {
            Some(value) => self.tlv(kind, &self.dialect.integer(value)),
            None => Vec::new(),
        }
    }
}
