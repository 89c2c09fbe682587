//! The one thing that each kind of origin has to do: open a file, or a range of it.

use std::ops::Range;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::alias::Alias;
use super::body::Body;
use super::error::SourceError;
use super::location::Location;
use super::turn::Turn;
use crate::wire::peerdist::PeerDistRequest;

/// How the files of one kind of origin are read. Retries, timeouts and resuming are not its concern.
pub(crate) trait Transport: Send + Sync {
    /// The body may start before the range, and may end within it.
    fn open<'a>(&'a self, request: FileRequest<'a>) -> BoxFuture<'a, Result<Body, SourceError>>;

    /// Learns that a request which was sent at `began` has met silence.
    fn on_stall(&self, _began: Instant) {}

    /// Whether a cache on the way stores small files, but only those that are asked for whole.
    fn has_whole_file_cache(&self) -> bool {
        false
    }

    /// How many requests to `location` can be open at a time.
    fn max_requests(&self, _location: &Location) -> usize {
        usize::MAX
    }
}

/// A request for one file.
pub(crate) struct FileRequest<'a> {
    pub(crate) file: &'a Location,
    /// `None` for the whole file.
    pub(crate) range: Option<Range<u64>>,
    pub(crate) freshness: Freshness,
    pub(crate) alias: Option<Alias>,
    pub(crate) turn: &'a Turn,
    /// With this, a BranchCache server may send the file's Content Information instead.
    pub(crate) peerdist_request: Option<&'a PeerDistRequest>,
}

/// How far a request goes to get past the copy of a cache on the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Freshness {
    /// Any copy will do, as its hash is checked.
    Any,
    /// With `no-cache`.
    Revalidated,
    /// Also by an alias of the URL, which all readers of this revision share.
    Tagged,
    /// Also by an alias that nobody has used.
    Unseen,
}

/// For a forwarder or a swarm, which have no files.
pub(super) struct NoFiles;

impl Transport for NoFiles {
    fn open<'a>(&'a self, _: FileRequest<'a>) -> BoxFuture<'a, Result<Body, SourceError>> {
        Box::pin(std::future::ready(Err(SourceError::NotFound)))
    }
}
