//! Gets bytes from PPSPP swarms, where hashes come with the chunks and are not known beforehand.

mod download;
mod file;
mod link;
mod live;
mod origin;
mod shape;
mod slice;
mod spool;
mod store;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::error::FetchError;
pub(crate) use file::SwarmFile;
pub(crate) use link::Contacts;
pub(crate) use live::LiveStream;
pub(crate) use origin::TreeOrigin;
pub(crate) use shape::learn_shape;
pub(crate) use spool::Spool;

/// The content of a swarm.
pub(crate) enum Swarmed {
    File(Arc<SwarmFile>),
    Live(LiveStream),
    /// A file whose chunks vary in size.
    Spooled(Arc<Spool>),
}

impl Swarmed {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::File(file) => file.tree().shape.len,
            Self::Live(stream) => stream.len(),
            Self::Spooled(spool) => spool.len(),
        }
    }

    /// `range` is not empty and lies within the file.
    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>, FetchError> {
        match self {
            Self::File(file) => file.read(range).await,
            Self::Live(stream) => stream.read(range).await,
            Self::Spooled(spool) => spool.read(range).await,
        }
    }

    pub(crate) fn prefetch(&self, range: Range<u64>) {
        match self {
            Self::File(file) => file.prefetch(range),
            Self::Live(_) | Self::Spooled(_) => {}
        }
    }

    pub(crate) fn as_live(&self) -> Option<&LiveStream> {
        if let Self::Live(stream) = self { Some(stream) } else { None }
    }

    /// Tells the peers that we are leaving.
    pub(crate) fn close(&self) {
        match self {
            Self::File(file) => file.close(),
            Self::Live(stream) => stream.close(),
            Self::Spooled(_) => {}
        }
    }
}
