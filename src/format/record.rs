//! The record of a workload: what it read, in the order of first use. `docs/internals/client-storage.md` specifies it.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::bounded::AtMost;
use super::{MAX_FILE_LEN, MIB, NameError, RangeSet, TreePath};

/// The largest record.
pub(crate) const MAX_LEN: u64 = 16 * MIB;
/// The most paths in a record.
pub(crate) const MAX_USES: usize = 65_536;
/// The most ranges of one path.
pub(crate) const MAX_RANGES: usize = 1024;
const VERSION: u32 = 1;
/// The longest CBOR for a range: the head of an array, and two integers of 9 bytes.
const MAX_ENCODED_RANGE_LEN: usize = 1 + 2 * 9;
/// More than the CBOR heads around a path and its ranges, with enough to spare for the record's own.
const MAX_USE_OVERHEAD: usize = 32;

/// Why a record cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RecordError {
    #[error("it is not a record that \"vouchfs mount --record\" wrote")]
    Malformed,
    #[error("it has version {0}, which needs a newer vouchfs")]
    Newer(u32),
    #[error("it passes the limit of {MAX_USES} paths, or of {MAX_RANGES} ranges for one")]
    TooLarge,
    #[error(transparent)]
    Name(#[from] NameError),
}

/// A file with the bytes that were read of it, or a directory with none.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Use {
    pub(crate) path: TreePath,
    pub(crate) bytes: RangeSet,
}

/// Encodes a record, and leaves out what is past the limits.
pub(crate) fn encode<'a>(uses: impl Iterator<Item = &'a Use>) -> Vec<u8> {
    let mut kept = Vec::new();
    let mut len = 0;
    for raw in uses.take(MAX_USES).map(RawUse::new) {
        len += raw.max_encoded_len();
        if len > MAX_LEN {
            break;
        }
        kept.push(raw);
    }
    let record = RawRecord { version: VERSION, uses: AtMost(kept) };
    super::encode(record)
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Use>, RecordError> {
    /// The one field that every later version keeps.
    #[derive(Decode)]
    #[cbor(map)]
    struct Versioned(#[n(0)] u32);

    let Versioned(version) = minicbor::decode(bytes).map_err(|_| RecordError::Malformed)?;
    if version != VERSION {
        return Err(RecordError::Newer(version));
    }
    let record: RawRecord = match minicbor::decode(bytes) {
        Ok(record) => record,
        // Only `AtMost` makes a custom error.
        Err(error) if error.is_custom() => return Err(RecordError::TooLarge),
        Err(_) => return Err(RecordError::Malformed),
    };
    record.uses.0.into_iter().map(RawUse::check).collect()
}

/// A record as it is stored.
#[derive(Encode, Decode)]
#[cbor(map)]
struct RawRecord {
    #[n(0)]
    version: u32,
    #[n(1)]
    uses: AtMost<RawUse, MAX_USES>,
}

/// A [`Use`] as it is stored.
#[derive(Encode, Decode)]
struct RawUse {
    #[n(0)]
    path: ByteVec,
    /// Each is a start and an end.
    #[n(1)]
    ranges: AtMost<(u64, u64), MAX_RANGES>,
}

impl RawUse {
    fn new(used: &Use) -> Self {
        let path = used.path.as_path().as_os_str().as_encoded_bytes().to_vec();
        let ranges = used.bytes.ranges().iter().take(MAX_RANGES);
        let ranges = ranges.map(|range| (range.start, range.end)).collect();
        Self { path: path.into(), ranges: AtMost(ranges) }
    }

    fn max_encoded_len(&self) -> u64 {
        (self.path.len() + MAX_ENCODED_RANGE_LEN * self.ranges.0.len() + MAX_USE_OVERHEAD) as u64
    }

    fn check(self) -> Result<Use, RecordError> {
        let AtMost(ranges) = self.ranges;
        let bytes = ranges.into_iter().map(|(start, end)| start..end.min(MAX_FILE_LEN)).collect();
        Ok(Use { path: TreePath::parse(&self.path)?, bytes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_reads_and_writes_the_same() {
        let stored = hex::decode("a2000101818243612fff82820005820a0c").unwrap();
        let uses = [Use {
            path: TreePath::parse(b"a/\xff").unwrap(),
            bytes: [0..5, 10..12].into_iter().collect(),
        }];
        assert_eq!(parse(&stored).unwrap(), uses);
        assert_eq!(encode(uses.iter()), stored);
        assert!(matches!(parse(&[0xa1, 0, 2]), Err(RecordError::Newer(2))));
        let endless =
            [&[0xa2, 0, 1, 1, 0x9f][..], &[0x82, 0x40, 0x80].repeat(MAX_USES + 1), &[0xff]]
                .concat();
        assert!(matches!(parse(&endless), Err(RecordError::TooLarge)));
    }
}
