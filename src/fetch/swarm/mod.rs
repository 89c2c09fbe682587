//! Gets bytes from PPSPP swarms, where hashes come with the chunks and are not known beforehand.

mod file;
mod link;
mod live;
mod origin;
mod store;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::FetchError;
pub(crate) use file::{SwarmFile, learn_shape};
pub(crate) use link::Contacts;
pub(crate) use live::LiveStream;
pub(crate) use origin::TreeOrigin;

pub(crate) enum Swarmed {
    File(Arc<SwarmFile>),
    Live(LiveStream),
}

impl Swarmed {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::File(file) => file.tree().shape.len,
            Self::Live(stream) => stream.len(),
        }
    }

    /// `range` is not empty and lies within the file.
    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>, FetchError> {
        match self {
            Self::File(file) => file.read(range).await,
            Self::Live(stream) => stream.read(range).await,
        }
    }

    pub(crate) fn prefetch(&self, range: Range<u64>) {
        match self {
            Self::File(file) => file.prefetch(range),
            Self::Live(_) => {}
        }
    }

    pub(crate) fn as_live(&self) -> Option<&LiveStream> {
        if let Self::Live(stream) = self { Some(stream) } else { None }
    }

    /// Tells the peers that we are leaving.
    pub(crate) fn close(&self) {
        match self {
            Self::File(file) => file.link.member.close(),
            Self::Live(stream) => stream.link.member.close(),
        }
    }
}

/// The part of `bytes`, which start at `offset` in the file, that lies in `range`.
fn overlap(bytes: &Bytes, offset: u64, range: &Range<u64>) -> Bytes {
    let place = |at: u64| bytes.len().min(at.saturating_sub(offset) as usize);
    bytes.slice(place(range.start)..place(range.end))
}
