//! The descriptor of a large file, in pieces that load one at a time.

use std::sync::Arc;

use minicbor::{Decode, Encode};

use super::{IndexError, MAX_HEIGHT, Pointer, at_most, decode, encode, ensure};
use crate::format::MAX_FILE_LEN;

/// A run of a file's bytes. It does not say where it starts, so an insertion leaves it unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Hash, Encode, Decode)]
pub(crate) struct Part {
    /// Content Information for the run if `height` is 0, otherwise a page of lower parts.
    #[n(0)]
    pub(crate) object: Pointer,
    #[n(1)]
    pub(crate) len: u64,
    #[n(2)]
    pub(crate) height: u8,
}

/// One or more parts, none empty, in the order of the file.
#[derive(Clone, Debug, PartialEq, Hash)]
pub(crate) struct Parts(Arc<[Part]>);

/// A page of parts as it is stored.
#[derive(Encode, Decode)]
#[cbor(map)]
struct RawPage(#[n(0)] Vec<Part>);

impl Parts {
    pub(crate) fn new(parts: Vec<Part>) -> Result<Self, IndexError> {
        let mut total = 0u64;
        for part in &parts {
            part.object.check()?;
            ensure(part.len > 0, "a file has an empty part")?;
            at_most("the height of a part", part.height.into(), MAX_HEIGHT.into())?;
            total = total.saturating_add(part.len);
        }
        at_most("the size of a file", total, MAX_FILE_LEN)?;
        ensure(total > 0, "a list of parts is empty")?;
        Ok(Self(parts.into()))
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, IndexError> {
        let RawPage(parts) = decode(bytes)?;
        Self::new(parts)
    }

    pub(crate) fn encode(parts: &[Part]) -> Vec<u8> {
        encode(RawPage(parts.to_vec()))
    }

    pub(crate) fn as_slice(&self) -> &[Part] {
        &self.0
    }

    /// The bytes of the file that these parts cover.
    pub(crate) fn len(&self) -> u64 {
        self.0.iter().map(|part| part.len).sum()
    }

    /// Where the part that holds the byte at `offset` starts, and that part.
    pub(crate) fn locate(&self, offset: u64) -> Option<(u64, Part)> {
        let mut start = 0;
        for part in self.as_slice() {
            if offset < start + part.len {
                return Some((start, *part));
            }
            start += part.len;
        }
        None
    }
}
