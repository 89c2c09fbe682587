//! Requests that are sent before their transfer begins, while the hashes of their range still load.

use std::ops::Range;
use std::sync::Arc;

use tokio::task::JoinHandle;
use tracing::Instrument;

use super::body::Body;
use super::error::SourceError;
use super::origin::Origin;
use super::transport::Freshness;
use crate::format::TreePath;

/// More at a time are not sent early.
const MAX_REQUESTS: usize = 32;

/// A response that waits in its socket. It is given up when this is dropped.
pub(super) struct EarlyResponse {
    path: TreePath,
    range: Range<u64>,
    task: JoinHandle<Result<Body, SourceError>>,
}

/// The right to end an early request.
pub(crate) struct EarlyRequest {
    origin: Arc<Origin>,
    task: tokio::task::Id,
}

impl Origin {
    /// Asks for a range now. The first transfer of just that range gets the response.
    pub(crate) fn request_early(
        self: &Arc<Self>,
        path: &TreePath,
        range: Range<u64>,
    ) -> Option<EarlyRequest> {
        let mut early = self.early.lock();
        let overlaps = |other: &EarlyResponse| {
            other.path == *path && other.range.start < range.end && range.start < other.range.end
        };
        if self.ignores_ranges() || early.len() == MAX_REQUESTS || early.iter().any(overlaps) {
            return None;
        }
        let origin = self.clone();
        let file = path.clone();
        let wanted = range.clone();
        let open = async move { origin.open(&file, Some(wanted), Freshness::Any, None).await };
        let task = tokio::spawn(open.in_current_span());
        let request = EarlyRequest { origin: self.clone(), task: task.id() };
        early.push(EarlyResponse { path: path.clone(), range, task });
        Some(request)
    }

    pub(super) fn take_early(&self, path: &TreePath, range: &Range<u64>) -> Option<EarlyResponse> {
        let mut early = self.early.lock();
        let index = early.iter().position(|one| one.path == *path && one.range == *range)?;
        Some(early.swap_remove(index))
    }
}

impl EarlyResponse {
    pub(super) async fn body(mut self) -> Result<Body, SourceError> {
        let ended = |_| SourceError::Protocol("was not heard out, since the program is ending");
        (&mut self.task).await.map_err(ended)?
    }
}

impl Drop for EarlyResponse {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl EarlyRequest {
    /// Returns the length of its range if no transfer has taken it, and otherwise 0.
    pub(crate) fn end(&self) -> u64 {
        let mut early = self.origin.early.lock();
        let unused = early.extract_if(.., |one| one.task.id() == self.task);
        unused.map(|one| one.range.end - one.range.start).sum()
    }
}
