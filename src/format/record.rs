//! The record of a workload: what it read, in the order of first use. `docs/offline.md` specifies it.

use minicbor::bytes::ByteVec;
use minicbor::decode::Error;
use minicbor::encode::Write;
use minicbor::{Decode, Decoder, Encode, Encoder};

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
struct RawUse(#[n(0)] ByteVec, #[n(1)] AtMost<(u64, u64), MAX_RANGES>);

#[derive(Encode, Decode)]
#[cbor(map)]
struct Raw(#[n(0)] u32, #[n(1)] AtMost<RawUse, MAX_USES>);

/// An array that is refused while it is read, since a few bytes of it can take many in memory.
struct AtMost<T, const N: usize>(Vec<T>);

impl<C, T: Encode<C>, const N: usize> Encode<C> for AtMost<T, N> {
    fn encode<W: Write>(
        &self,
        encoder: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        self.0.encode(encoder, context)
    }
}

impl<'b, C, T: Decode<'b, C>, const N: usize> Decode<'b, C> for AtMost<T, N> {
    fn decode(decoder: &mut Decoder<'b>, context: &mut C) -> Result<Self, Error> {
        let items = decoder.array_iter_with(context)?.take(N + 1).collect::<Result<Vec<_>, _>>()?;
        if items.len() > N { Err(Error::custom(RecordError::TooLarge)) } else { Ok(Self(items)) }
    }
}

/// Leaves out what is past the limits.
pub(crate) fn encode<'a>(uses: impl Iterator<Item = &'a Use>) -> Vec<u8> {
    let raw = |one: &Use| {
        let ranges =
            one.bytes.ranges().iter().take(MAX_RANGES).map(|range| (range.start, range.end));
        RawUse(
            one.path.as_path().as_os_str().as_encoded_bytes().to_vec().into(),
            AtMost(ranges.collect()),
        )
    };
    let mut len = 0;
    let fits = |RawUse(path, AtMost(ranges)): &RawUse| {
        len += (path.len() + 19 * ranges.len() + 32) as u64;
        len <= MAX_LEN
    };
    let uses = uses.take(MAX_USES).map(raw).take_while(fits).collect();
    minicbor::to_vec(Raw(VERSION, AtMost(uses))).expect("writing to a vector cannot fail")
}

pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Use>, RecordError> {
    #[derive(Decode)]
    #[cbor(map)]
    struct Versioned(#[n(0)] u32);

    match minicbor::decode(bytes).map_err(|_| RecordError::Malformed)? {
        Versioned(VERSION) => {}
        Versioned(other) => return Err(RecordError::Newer(other)),
    }
    let Raw(_, AtMost(uses)) =
        minicbor::decode(bytes).map_err(|error| match error.is_custom() {
            true => RecordError::TooLarge,
            false => RecordError::Malformed,
        })?;
    let check = |RawUse(path, AtMost(ranges))| {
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
        let endless =
            [&[0xa2, 0, 1, 1, 0x9f][..], &[0x82, 0x40, 0x80].repeat(MAX_USES + 1), &[0xff]]
                .concat();
        assert!(matches!(parse(&endless), Err(RecordError::TooLarge)));
    }
}
