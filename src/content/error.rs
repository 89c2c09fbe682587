//! What can go wrong in opening a source and in reading from it.

use super::flic::FlicError;
use super::open::Refusal;
use crate::cache::RootsError;
use crate::fetch::FetchError;
use crate::format::TreePath;
use crate::format::index::IndexError;
use crate::format::list::ListError;
use crate::format::pccrc::DescriptorError;
use crate::source::{Location, LocationError, SourceError};

/// Why a listing or a part of a file cannot be read.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ContentError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("{0} is unusable: {1}")]
    Index(String, IndexError),
    #[error("{0} is not valid Content Information: {1}")]
    Descriptor(String, DescriptorError),
    #[error("{0} was published in a format that needs a newer vouchfs")]
    UnknownFormat(String),
    #[error("{0}: a block has another length than its descriptor says")]
    BlockLength(String),
    #[error("{0} {1}")]
    Flic(String, FlicError),
    #[error("{0}: its bytes do not match the digest that its manifest gives for the whole file")]
    WholeDigest(String),
    #[error(
        "{0} was opened in an earlier revision, whose bytes the origin has since overwritten or \
         removed; open it again, or publish with --snapshot"
    )]
    Overwritten(TreePath),
    #[error("{0}: {1}")]
    Path(TreePath, &'static str),
    #[error("the revision has no directory \"{0}\" for --subdir: {1}")]
    NoSubdir(TreePath, &'static str),
}

impl ContentError {
    pub(crate) fn is_verification_failure(&self) -> bool {
        match self {
            Self::Fetch(error) => error.is_verification_failure(),
            Self::Descriptor(_, DescriptorError::HashOfData(_))
            | Self::BlockLength(_)
            | Self::WholeDigest(_)
            | Self::Flic(_, FlicError::Size { .. } | FlicError::Digest(_)) => true,
            _ => false,
        }
    }

    /// Whether the origin answers, and has other bytes or none.
    pub(crate) fn is_gone(&self) -> bool {
        matches!(self, Self::Fetch(error) if error.is_missing() || error.is_verification_failure())
    }

    pub(crate) fn is_outage(&self) -> bool {
        matches!(self, Self::Fetch(error) if error.is_outage())
    }
}

/// Why a source cannot be opened. The first field of most variants is the source's address.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error(transparent)]
    Content(#[from] ContentError),
    #[error("{0} has no index; run \"vouchfs publish\" on that folder, or check the address{1}")]
    NotPublished(String, &'static str),
    #[error("{0} {1}")]
    Source(String, SourceError),
    #[error("{0} does not exist")]
    Missing(String),
    #[error(
        "{0} is not a published tree, a Content Information file, a FLIC link, a hash tree or a list (*.toml); \
         make one with \"vouchfs publish\""
    )]
    Unrecognised(String),
    #[error("{0}{1}")]
    Refused(String, Refusal),
    #[error(transparent)]
    Roots(#[from] RootsError),
    #[error(
        "{0} is not a published tree, and its server gives no Content Information for it; run \
         \"vouchfs publish\" on the server and mount what that makes"
    )]
    NotDescribed(String),
    #[error(
        "the server of {0} has not finished hashing it; try again, pass a longer --timeout, or \
         run \"vouchfs publish\" on the server"
    )]
    StillHashing(String),
    #[error(
        "the descriptors of the list together exceed the limit of 64 MiB; publish trees instead"
    )]
    TooManyDescriptors,
    #[error("{0} holds {1} FLIC roots; choose one with --root, or name its link file")]
    SeveralRoots(String, usize),
    #[error("{0} only describes a file; say where the file is with --origin")]
    NoOrigin(String),
    #[error("no peer of the swarm is known; give --peer, or {0}")]
    NoPeer(&'static str),
    #[error("{0} is not a valid list of sources: {1}")]
    List(String, ListError),
    #[error("{0} is a list, and a list cannot name another")]
    NestedList(String),
    #[error("{0} {2}, so {1} does not apply")]
    Inapplicable(String, &'static str, &'static str),
    #[error("the address is unusable: {0}")]
    Location(#[from] LocationError),
    #[error("\"{0}\" in the list: {1}")]
    Item(TreePath, Box<OpenError>),
}

impl From<FetchError> for OpenError {
    fn from(error: FetchError) -> Self {
        Self::Content(error.into())
    }
}

impl OpenError {
    pub(crate) fn not_published(source: &Location) -> Self {
        let advice = match source {
            Location::Http(url) if url.scheme() != "s3" => {
                ". If the host hides the folder _vouchfs, as Jekyll does, add a file .nojekyll, or \
                 publish with --snapshot -o index"
            }
            _ => "",
        };
        Self::NotPublished(source.to_string(), advice)
    }

    /// `option` does not apply to `source`. `reason` follows its address, as in "is a list".
    pub(super) fn inapplicable(
        source: &Location,
        option: &'static str,
        reason: &'static str,
    ) -> Self {
        Self::Inapplicable(source.to_string(), option, reason)
    }

    pub(crate) fn is_verification_failure(&self) -> bool {
        match self {
            Self::Content(error) => error.is_verification_failure(),
            Self::Refused(_, Refusal::NoTls(_) | Refusal::HashTree) => false,
            Self::Refused(..) => true,
            Self::Item(_, error) => error.is_verification_failure(),
            _ => false,
        }
    }

    /// Whether the options, rather than the source, are at fault.
    pub(crate) fn is_usage(&self) -> bool {
        matches!(
            self,
            Self::NoOrigin(_)
                | Self::NoPeer(_)
                | Self::Inapplicable(..)
                | Self::Refused(_, Refusal::HashTree)
        )
    }

    /// Whether what the source gave last time is the best that can be had.
    pub(super) fn may_be_offline(&self) -> bool {
        self.is_outage() || matches!(self, Self::Source(_, error) if error.is_interception())
    }

    pub(crate) fn is_outage(&self) -> bool {
        match self {
            Self::Item(_, error) => error.is_outage(),
            Self::Content(error) => error.is_outage(),
            Self::Source(_, error) => error.is_transient(),
            _ => false,
        }
    }
}
