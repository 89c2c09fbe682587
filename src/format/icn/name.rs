//! Names, and the URIs that people write for them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::codes::{ccnx, ndn};
use super::{Dialect, Tlv, TlvError};

/// The longest encoded name. It is well within an NDN packet; Cefore takes 1,024 bytes.
const MAX_LEN: usize = 4096;
/// Room for the segments that a publisher adds to the name that it is given.
const PUBLISHER_SUFFIX_LEN: usize = 32;
/// The longest segment of a URI that can fit a name, since `%XX` takes three characters for a byte.
const MAX_URI_SEGMENT_LEN: usize = 3 * MAX_LEN;
/// About what an `Arc` and the allocator add to the bytes of a name.
const ALLOCATION_OVERHEAD: usize = 32;
/// All but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Why a text is no name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UriError {
    #[error("a name starts with \"ccnx:/\" or \"ndn:/\"")]
    Scheme,
    #[error("the name is longer than the limit of {MAX_LEN} bytes")]
    TooLong,
}

/// The name of an object in a CCNx or NDN network: a sequence of typed segments.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct IcnName {
    dialect: Dialect,
    /// The value of the Name TLV.
    segments: Arc<[u8]>,
}

impl IcnName {
    pub(crate) fn empty(dialect: Dialect) -> Self {
        Self { dialect, segments: [].into() }
    }

    /// From the value of a Name TLV.
    pub(crate) fn parse(dialect: Dialect, value: &[u8]) -> Result<Self, TlvError> {
        if value.len() > MAX_LEN {
            return Err(TlvError::Invalid("a name beyond the limit of 4096 bytes"));
        }
        for segment in dialect.tlvs(value) {
            segment?;
        }
        Ok(Self { dialect, segments: value.into() })
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// Whether it lacks room for the segments that a publisher adds.
    pub(crate) fn is_too_long(&self) -> bool {
        self.segments.len() > MAX_LEN - PUBLISHER_SUFFIX_LEN
    }

    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> u64 {
        (size_of::<Self>() + ALLOCATION_OVERHEAD + self.segments.len()) as u64
    }

    /// The Name TLV.
    pub(crate) fn encode(&self) -> Vec<u8> {
        self.dialect.tlv(self.dialect.name_type(), &self.segments)
    }

    pub(crate) fn segments(&self) -> impl Iterator<Item = Tlv<'_>> {
        self.dialect.tlvs(&self.segments).flatten()
    }

    /// This name with one more plain segment.
    pub(crate) fn child(&self, value: &[u8]) -> Self {
        self.typed_child(self.dialect.plain_segment_type(), value)
    }

    /// This name with one more segment, of type `kind`, that holds a number.
    pub(crate) fn numbered(&self, kind: u64, number: u64) -> Self {
        self.typed_child(kind, &self.dialect.integer(number))
    }

    /// This name with one more segment, of type `kind`.
    pub(crate) fn typed_child(&self, kind: u64, value: &[u8]) -> Self {
        let segments = [&self.segments[..], &self.dialect.tlv(kind, value)].concat();
        Self { dialect: self.dialect, segments: segments.into() }
    }

    /// The name without its last segment, and that segment.
    pub(crate) fn split_last(&self) -> Option<(Self, Tlv<'_>)> {
        let last = self.segments().last()?;
        let before = &self.segments[..self.segments.len() - last.whole.len()];
        Some((Self { dialect: self.dialect, segments: before.into() }, last))
    }

    /// What ccnpy calls the file that links this name to an object: in version 0.1.4, and in 0.1.2.
    pub(crate) fn link_file_names(&self) -> [Vec<u8>; 2] {
        let mut readable = Vec::new();
        for segment in self.segments() {
            readable.push(b'~');
            if let Some(numbered) = self.numbered_text(&segment) {
                readable.extend(numbered.bytes());
            } else {
                readable.extend(b"Name=");
                let without_slash = |&byte| if byte == b'/' { b'~' } else { byte };
                readable.extend(segment.value.iter().map(without_slash));
            }
        }
        readable.extend(b".link");
        let hexadecimal = format!("link_{}", hex::encode(self.encode()));
        [readable, hexadecimal.into_bytes()]
    }

    /// `LABEL=NUMBER`, for a segment of a type that holds a number.
    fn numbered_text(&self, segment: &Tlv) -> Option<String> {
        let mut types = self.dialect.numbered_segment_types().iter();
        let label = types.find(|known| known.kind == segment.kind)?.label;
        let number = segment.integer().ok()?;
        Some(format!("{label}={number}"))
    }

    /// A segment as a URI has it. An index keeps names as text, so this must read back the same.
    fn segment_text(&self, segment: &Tlv) -> String {
        let is_shortest = segment.integer().is_ok_and(|n| self.dialect.integer(n) == segment.value);
        if is_shortest && let Some(text) = self.numbered_text(segment) {
            return text;
        }
        let value = percent_encode(segment.value, ESCAPED);
        if segment.kind != self.dialect.plain_segment_type() {
            format!("{}={value}", segment.kind)
        } else if segment.value.is_empty() {
            "Name=".into()
        } else {
            value.to_string()
        }
    }

    /// This name with one more segment of a URI.
    ///
    /// The segment is plain unless it has a label that we know, or a type number as its label.
    fn child_from_text(&self, text: &str) -> Self {
        let decode = |text| Vec::from_iter(percent_decode_str(text));
        let Some((label, value)) = text.split_once('=') else { return self.child(&decode(text)) };
        let mut types = self.dialect.numbered_segment_types().iter();
        if let Some(known) = types.find(|known| known.label.eq_ignore_ascii_case(label))
            && let Ok(number) = value.parse()
        {
            self.numbered(known.kind, number)
        } else if let Ok(kind) = label.parse::<u16>() {
            self.typed_child(kind.into(), &decode(value))
        } else if label.eq_ignore_ascii_case("name") {
            self.child(&decode(value))
        } else {
            self.child(&decode(text))
        }
    }
}

impl FromStr for IcnName {
    type Err = UriError;

    fn from_str(uri: &str) -> Result<Self, UriError> {
        let (scheme, path) = uri.trim().split_once(":/").ok_or(UriError::Scheme)?;
        let dialect = [Dialect::Ccnx, Dialect::Ndn]
            .into_iter()
            .find(|dialect| dialect.scheme().eq_ignore_ascii_case(scheme))
            .ok_or(UriError::Scheme)?;
        let mut name = Self::empty(dialect);
        for segment in path.split('/').filter(|segment| !segment.is_empty()) {
            if segment.len() > MAX_URI_SEGMENT_LEN {
                return Err(UriError::TooLong);
            }
            name = name.child_from_text(segment);
            if name.segments.len() > MAX_LEN {
                return Err(UriError::TooLong);
            }
        }
        Ok(name)
    }
}

impl fmt::Display for IcnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments: Vec<_> = self.segments().map(|segment| self.segment_text(&segment)).collect();
        write!(f, "{}:/{}", self.dialect.scheme(), segments.join("/"))
    }
}

/// A segment type whose value is a number, and its label in a URI.
struct Numbered {
    label: &'static str,
    kind: u64,
}

impl Dialect {
    /// The type of the Name TLV.
    pub(crate) fn name_type(self) -> u64 {
        match self {
            Self::Ccnx => ccnx::NAME,
            Self::Ndn => ndn::NAME,
        }
    }

    fn plain_segment_type(self) -> u64 {
        match self {
            Self::Ccnx => ccnx::NAME_SEGMENT,
            Self::Ndn => ndn::GENERIC_COMPONENT,
        }
    }

    /// Where a type has two labels, the first is the one that we write.
    fn numbered_segment_types(self) -> &'static [Numbered] {
        match self {
            Self::Ccnx => &[
                Numbered { label: "ChunkId", kind: ccnx::CHUNK_ID },
                Numbered { label: "Chunk", kind: ccnx::CHUNK_ID },
                Numbered { label: "ManifestId", kind: ccnx::MANIFEST_ID },
            ],
            Self::Ndn => &[
                Numbered { label: "seg", kind: ndn::SEGMENT_COMPONENT },
                Numbered { label: "v", kind: ndn::VERSION_COMPONENT },
            ],
        }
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
