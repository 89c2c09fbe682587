//! The record of a workload: what it read, in the order of first use. `docs/offline.md` specifies it.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::{MAX_FILE_LEN, MIB, NameError, RangeSet, TreePath};

pub(crate) const MAX_LEN: u64 = 16 * MIB;
pub(crate) const MAX_USES: usize = 65_536;
pub(crate) const MAX_RANGES: usize = 1024;
const VERSION: u32 = 1;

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

#[derive(Encode, Decode)]
struct RawUse(#[n(0)] ByteVec, #[n(1)] Vec<(u64, u64)>);

#[derive(Encode, Decode)]
#[cbor(map)]
struct Raw(#[n(0)] u32, #[n(1)] Vec<RawUse>);

/// Leaves out what is past the limits.
pub(crate) fn encode<'a>(uses: impl Iterator<Item = &'a Use>) -> Vec<u8> {
    let raw = |one: &Use| {
        let ranges =
            one.bytes.ranges().iter().take(MAX_RANGES).map(|range| (range.start, range.end));
        RawUse(one.path.as_path().as_os_str().as_encoded_bytes().to_vec().into(), ranges.collect())
    };
    let mut len = 0;
    let fits = |RawUse(path, ranges): &RawUse| {
        len += (path.len() + 19 * ranges.len() + 32) as u64;
        len <= MAX_LEN
    };
    let uses = uses.take(MAX_USES).map(raw).take_while(fits).collect();
    minicbor::to_vec(Raw(VERSION, uses)).expect("writing to a vector cannot fail")
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Use>, RecordError> {
    #[derive(Decode)]
    #[cbor(map)]
    struct Versioned(#[n(0)] u32);

    match minicbor::decode(bytes).map_err(|_| RecordError::Malformed)? {
        Versioned(VERSION) => {}
        Versioned(other) => return Err(RecordError::Newer(other)),
    }
    let Raw(_, uses) = minicbor::decode(bytes).map_err(|_| RecordError::Malformed)?;
    if uses.len() > MAX_USES || uses.iter().any(|one| one.1.len() > MAX_RANGES) {
        return Err(RecordError::TooLarge);
    }
    let check = |RawUse(path, ranges)| {
        let bytes = ranges.into_iter().map(|(start, end)| start..MAX_FILE_LEN.min(end)).collect();
        Ok(Use { path: TreePath::parse(&path)?, bytes })
    };
    uses.into_iter().map(check).collect()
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
        assert_eq!((parse(&stored).unwrap(), encode(uses.iter())), (uses.to_vec(), stored));
        assert!(matches!(parse(&[0xa1, 0, 2]), Err(RecordError::Newer(2))));
    }
}
