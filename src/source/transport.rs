//! The one thing that each kind of origin has to do: open a file, or a range of it.

use std::ops::Range;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::body::Body;
use super::error::SourceError;
use super::location::Location;
use crate::wire::peerdist::PeerDistRequest;

/// How the files of one kind of origin are read. Retries, timeouts and resuming are not its concern.
pub(crate) trait Transport: Send + Sync {
    /// The body may start before the range, and may end within it.
    fn open<'a>(&'a self, request: FileRequest<'a>) -> BoxFuture<'a, Result<Body, SourceError>>;

    /// Learns that a request which was sent at `began` has met silence.
    fn on_stall(&self, _began: Instant) {}
}

/// A request for one file.
pub(crate) struct FileRequest<'a> {
    pub(crate) file: &'a Location,
    /// `None` for the whole file.
    pub(crate) range: Option<Range<u64>>,
    pub(crate) freshness: Freshness,
    /// With this, a BranchCache server may send the file's Content Information instead.
    pub(crate) peerdist_request: Option<&'a PeerDistRequest>,
}

/// Whether a proxy may answer from its own copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Freshness {
    Any,
    Revalidated,
}

/// For a forwarder or a swarm, which have no files.
pub(super) struct NoFiles;

impl Transport for NoFiles {
    fn open<'a>(&'a self, _: FileRequest<'a>) -> BoxFuture<'a, Result<Body, SourceError>> {
        Box::pin(std::future::ready(Err(SourceError::NotFound)))
    }
}
