//! Requests that are sent before their transfer begins, while the hashes of their range still load.

use std::ops::Range;
use std::sync::Arc;

use tokio::task::JoinHandle;
use tracing::Instrument;

use super::body::Body;
use super::error::SourceError;
use super::origin::{Ask, Origin};
use super::transport::Freshness;
use super::turn::Turn;
use crate::format::TreePath;

/// More at a time are not sent early.
const MAX_REQUESTS: usize = 32;
/// With fewer connections, an early response would hold up the hashes that it waits for.
const MIN_CONNECTIONS: usize = 4;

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
        if self.ignores_ranges() || self.max_requests() < MIN_CONNECTIONS {
            return None;
        }
        let mut early = self.early.lock();
        let overlaps = |other: &EarlyResponse| {
            other.path == *path && other.range.start < range.end && range.start < other.range.end
        };
        if early.len() == MAX_REQUESTS || early.iter().any(overlaps) {
            return None;
        }
        let origin = self.clone();
        let file = path.clone();
        let wanted = range.clone();
        let open = async move {
            let turn = Turn::default();
            let mut body =
                origin.open(&file, &Ask::new(Some(&wanted), Freshness::Any, &turn)).await?;
            body.park();
            Ok(body)
        };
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
    /// `None` if it has failed, or has given way to another request. The transfer then sends its own.
    pub(super) async fn body(mut self) -> Option<Body> {
        (&mut self.task).await.ok()?.ok()?.resume()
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
