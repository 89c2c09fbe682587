//! Names, and the URIs that people write for them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::{Dialect, Tlv, TlvError};

/// Well within an NDN packet. Cefore takes 1,024 bytes.
const MAX_LEN: usize = 4096;
/// Segment types whose value is a number, with their labels in a URI.
const NUMBERED: [(Dialect, &str, u64); 5] = [
    (Dialect::Ccnx, "ChunkId", 5),
    (Dialect::Ccnx, "Chunk", 5),
    (Dialect::Ccnx, "ManifestId", 0x10),
    (Dialect::Ndn, "seg", 50),
    (Dialect::Ndn, "v", 54),
];

#[derive(Debug, thiserror::Error)]
pub(crate) enum UriError {
    #[error("a name starts with \"ccnx:/\" or \"ndn:/\"")]
    Scheme,
    #[error("the name is longer than the limit of {MAX_LEN} bytes")]
    TooLong,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct IcnName {
    dialect: Dialect,
    /// The value of the Name TLV.
    segments: Arc<[u8]>,
}

impl Dialect {
    pub(crate) fn name_type(self) -> u64 {
        if self == Self::Ccnx { 0 } else { 7 }
    }

    fn plain_segment_type(self) -> u64 {
        if self == Self::Ccnx { 1 } else { 8 }
    }
}

impl IcnName {
    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> u64 {
        (size_of::<Self>() + 32 + self.segments.len()) as u64
    }

    pub(crate) fn empty(dialect: Dialect) -> Self {
        Self { dialect, segments: [].into() }
    }

    /// From the value of a Name TLV.
    pub(crate) fn parse(dialect: Dialect, value: &[u8]) -> Result<Self, TlvError> {
        if value.len() > MAX_LEN {
            return Err(TlvError::Invalid("a name beyond the limit of 4096 bytes"));
        }
        dialect.tlvs(value).try_for_each(|segment| segment.map(drop))?;
        Ok(Self { dialect, segments: value.into() })
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// Leaves room for the segments that a publisher adds.
    pub(crate) fn is_too_long(&self) -> bool {
        self.segments.len() > MAX_LEN - 32
    }

    /// The Name TLV.
    pub(crate) fn encode(&self) -> Vec<u8> {
        self.dialect.tlv(self.dialect.name_type(), &self.segments)
    }

    pub(crate) fn segments(&self) -> impl Iterator<Item = Tlv<'_>> {
        self.dialect.tlvs(&self.segments).flatten()
    }

    pub(crate) fn child(&self, value: &[u8]) -> Self {
        self.typed_child(self.dialect.plain_segment_type(), value)
    }

    pub(crate) fn numbered(&self, kind: u64, number: u64) -> Self {
        self.typed_child(kind, &self.dialect.integer(number))
    }

    pub(crate) fn typed_child(&self, kind: u64, value: &[u8]) -> Self {
        Self {
            dialect: self.dialect,
            segments: [&self.segments[..], &self.dialect.tlv(kind, value)].concat().into(),
        }
    }

    /// The name without its last segment, and that segment.
    pub(crate) fn split_last(&self) -> Option<(Self, Tlv<'_>)> {
        let last = self.segments().last()?;
        Some((
            Self {
                dialect: self.dialect,
                segments: self.segments[..self.segments.len() - last.whole.len()].into(),
            },
            last,
        ))
    }

    /// What ccnpy calls the file that links this name to an object: in version 0.1.4, and in 0.1.2.
    pub(crate) fn link_file_names(&self) -> [Vec<u8>; 2] {
        let segment = |segment: Tlv| match self.label(&segment) {
            Some(numbered) => format!("~{numbered}").into_bytes(),
            None => [b"~Name=", segment.value].concat(),
        };
        let readable =
            self.segments().flat_map(segment).map(|byte| if byte == b'/' { b'~' } else { byte });
        [
            readable.chain(*b".link").collect(),
            format!("link_{}", hex::encode(self.encode())).into_bytes(),
        ]
    }

    fn label(&self, segment: &Tlv) -> Option<String> {
        let (_, label, _) = NUMBERED
            .iter()
            .find(|(dialect, _, kind)| (*dialect, *kind) == (self.dialect, segment.kind))?;
        Some(format!("{label}={}", segment.integer().ok()?))
    }
}

impl FromStr for IcnName {
    type Err = UriError;

    /// A segment is plain unless it has a label that we know, or a type number as its label.
    fn from_str(uri: &str) -> Result<Self, UriError> {
        let (scheme, path) = uri.trim().split_once(":/").ok_or(UriError::Scheme)?;
        let dialect = [Dialect::Ccnx, Dialect::Ndn]
            .into_iter()
            .find(|d| d.scheme().eq_ignore_ascii_case(scheme));
        let mut name = Self::empty(dialect.ok_or(UriError::Scheme)?);
        for segment in path.split('/').filter(|segment| !segment.is_empty()) {
            let decoded = |text| Vec::from_iter(percent_decode_str(text));
            let (label, value) = segment.split_once('=').unwrap_or_default();
            let numbered = NUMBERED.iter().find(|(dialect, known, _)| {
                *dialect == name.dialect && known.eq_ignore_ascii_case(label)
            });
            name = match (numbered.zip(value.parse().ok()), label.parse::<u16>()) {
                _ if segment.len() > 3 * MAX_LEN || name.segments.len() > MAX_LEN => {
                    return Err(UriError::TooLong);
                }
                (Some(((.., kind), number)), _) => name.numbered(*kind, number),
                (None, Ok(kind)) => name.typed_child(kind.into(), &decoded(value)),
                _ if label.eq_ignore_ascii_case("name") => name.child(&decoded(value)),
                _ => name.child(&decoded(segment)),
            };
        }
        if name.segments.len() > MAX_LEN { Err(UriError::TooLong) } else { Ok(name) }
    }
}

impl fmt::Display for IcnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ESCAPED: &percent_encoding::AsciiSet =
            &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
        // An index keeps names as text, so a short form is used only if it reads back the same.
        let show = |segment: Tlv| {
            let is_plain = segment.kind == self.dialect.plain_segment_type();
            let is_shortest =
                segment.integer().is_ok_and(|n| self.dialect.integer(n) == segment.value);
            let text = percent_encode(segment.value, ESCAPED);
            match self.label(&segment).filter(|_| is_shortest) {
                Some(label) => label,
                None if is_plain && segment.value.is_empty() => "Name=".into(),
                None if is_plain => text.to_string(),
                None => format!("{}={text}", segment.kind),
            }
        };
        write!(
            f,
            "{}:/{}",
            self.dialect.scheme(),
            Vec::from_iter(self.segments().map(show)).join("/")
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uris_survive_a_round_trip_and_give_the_link_names_of_ccnpy() {
        for uri in ["ccnx:/", "ccnx:/a%20b/x%3Dy/ChunkId=70000/4096=%FF", "ndn:/a/seg=70000/v=0"] {
            assert_eq!(uri.parse::<IcnName>().unwrap().to_string(), uri);
        }
        let name: IcnName = " CCNX:/Name=a.org//b/manifestid=0 ".parse().unwrap();
        assert_eq!(
            name.link_file_names(),
            [
                &b"~Name=a.org~Name=b~ManifestId=0.link"[..],
                b"link_0000001300010005612e6f726700010001620010000100"
            ]
        );
        assert!(format!("ndn:/{}", "a/".repeat(2000)).parse::<IcnName>().is_err());
    }
}
