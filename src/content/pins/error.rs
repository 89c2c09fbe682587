//! Why pins cannot be changed, or are not whole.

use std::io;

use indicatif::BinaryBytes;

use crate::content::{ContentError, OpenError};
use crate::format::TreePath;

#[derive(Debug, thiserror::Error)]
pub(crate) enum PinError {
    #[error(transparent)]
    Content(#[from] ContentError),
    #[error("another mount has pinned a later revision, which cannot be opened: {0}")]
    LaterRevision(Box<OpenError>),
    #[error(
        "the pins need more than the {} that the cache's quota has for them; mount with a larger --cache-size",
        BinaryBytes(*.0)
    )]
    Quota(u64),
    #[error("it was interrupted")]
    Interrupted,
    #[error("their list is damaged; pin them again, or run \"vouchfs cache clear --pins\"")]
    DamagedList,
    #[error("the index is inconsistent: it holds more than its root declares")]
    Overfull,
    #[error("the cache is turned off")]
    NoCache,
    #[error("the cache cannot be written: {0}")]
    Disk(#[from] io::Error),
    #[error("{0} is not pinned; \"vouchfs status\" lists what is")]
    NotPinned(TreePath),
    #[error("a live stream, or a swarm with chunks of variable size, cannot be pinned")]
    Swarm,
}

impl PinError {
    /// Whether the origin failed to give a revision, as opposed to this host failing to keep it.
    pub(crate) fn is_of_revision(&self) -> bool {
        matches!(self, Self::Content(_) | Self::Overfull)
    }

    pub(crate) fn is_verification_failure(&self) -> bool {
        matches!(self, Self::Content(error) if error.is_verification_failure())
    }
}
