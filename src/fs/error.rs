//! Why a request of the kernel's failed.

use crate::content::ContentError;

#[derive(Debug, thiserror::Error)]
pub(super) enum FsError {
    #[error(transparent)]
    Content(#[from] ContentError),
    #[error("the inode is unknown")]
    Stale,
    #[error("the inode is of another type")]
    WrongKind,
    #[error("the name is too long")]
    NameTooLong,
}

impl FsError {
    /// Whatever goes wrong with content is EIO, never "no such file".
    pub(super) fn errno(&self) -> i32 {
        match self {
            Self::Content(_) => libc::EIO,
            Self::Stale => libc::ESTALE,
            Self::WrongKind => libc::EINVAL,
            Self::NameTooLong => libc::ENAMETOOLONG,
        }
    }
}
