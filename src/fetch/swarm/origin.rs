//! Gets pieces from a plain server that has the file and its hash tree.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::slice::overlap;
use crate::fetch::error::Cause;
use crate::fetch::range::{MinProgress, RangeReader};
use crate::fetch::retry::Failure;
use crate::fetch::stats::Stats;
use crate::format::TreePath;
use crate::format::hash_tree::{Proof, Summary};
use crate::source::{Freshness, Origin, SourceError};
use crate::verify::merkle::{Offered, Piece, Tree};

/// A download that brings less than this within its idle timeout has stalled.
const PROGRESS_STEP: usize = 16 * 1024;

/// A mirror of a swarm's file: one origin for its bytes, and one for its hash tree.
pub(crate) struct TreeOrigin {
    pub(super) bytes: Arc<Origin>,
    hashes: Arc<Origin>,
    /// What has been read of the hash tree. It is dropped when a piece fails with it.
    summary: Mutex<Option<Summary>>,
}

/// What to ask a mirror for, and how.
pub(super) struct PieceRequest<'a> {
    pub(super) tree: Tree,
    pub(super) pieces: Range<u64>,
    pub(super) freshness: Freshness,
    pub(super) idle_timeout: Duration,
    pub(super) stats: &'a Stats,
}

/// The bytes of a range.
struct Unverified {
    bytes: Bytes,
    /// What to report if they turn out wrong.
    likely_cause: Option<SourceError>,
}

impl TreeOrigin {
    pub(crate) fn new(bytes: Arc<Origin>, hashes: Arc<Origin>) -> Self {
        Self { bytes, hashes, summary: Mutex::default() }
    }

    /// Returns each piece, verified, or why it did not come.
    pub(super) async fn fetch(&self, request: &PieceRequest<'_>) -> Vec<Result<Piece, Failure>> {
        let shape = request.tree.shape;
        let range = shape.bytes(shape.piece_chunks(request.pieces.clone()));
        let (content, proofs) = tokio::join!(
            request.read(&self.bytes, range.clone()),
            timeout(request.idle_timeout, self.proofs(request)),
        );
        let content = match content {
            Ok(content) => content,
            Err(error) => return request.fail_all(&self.bytes, error),
        };
        let proofs = match proofs.unwrap_or(Err(SourceError::stalled(request.idle_timeout))) {
            Ok(proofs) => proofs,
            Err(error) => return request.fail_all(&self.hashes, error),
        };

        let mut results = Vec::with_capacity(proofs.len());
        for (index, proof) in request.pieces.clone().zip(proofs) {
            let own_range = shape.bytes(shape.piece(index).chunks());
            // A copy, so that one piece in memory does not hold on to the whole range.
            let bytes = Bytes::copy_from_slice(&overlap(&content.bytes, range.start, &own_range));
            let result =
                match (Piece::verify(request.tree, index, bytes, proof), &content.likely_cause) {
                    (Some(piece), _) => Ok(piece),
                    (None, Some(likely_cause)) => Err(Failure::new(likely_cause.clone())),
                    (None, None) => Err(self
                        .mismatch(index, &overlap(&content.bytes, range.start, &own_range))
                        .await),
                };
            results.push(result);
        }
        let rejected = results.iter().filter(|result| result.is_err()).count() as u64;
        if rejected > 0 {
            request.stats.update_origin(&self.bytes, |record| record.rejected_blocks += rejected);
            *self.summary.lock().await = None;
        }
        results
    }

    /// Blames the file for a piece that failed, and the hash tree too unless that is proven right.
    async fn mismatch(&self, piece: u64, bytes: &[u8]) -> Failure {
        let summary = self.summary.lock().await;
        if summary.as_ref().is_some_and(|summary| summary.refutes(piece, bytes)) {
            return Failure::new(Cause::Mismatch);
        }
        let both = format!("{} or its hash tree {}", self.bytes.location(), self.hashes.location());
        Failure { cause: Cause::Mismatch, address: Some(both) }
    }

    async fn proofs(&self, request: &PieceRequest<'_>) -> Result<Vec<Offered>, SourceError> {
        let tree = request.tree;
        let mut known = self.summary.lock().await;
        let summary = match &mut *known {
            Some(summary) => summary,
            unknown => {
                let top = request.read(&self.hashes, Summary::range(tree)).await?;
                unknown.insert(Summary::parse(tree, &top.bytes))
            }
        };
        let mut proofs = Vec::new();
        for piece in request.pieces.clone() {
            let proof = match summary.proof(piece) {
                Proof::Ready(proof) => proof,
                Proof::NeedsPage(page_range) => {
                    let page = request.read(&self.hashes, page_range).await?;
                    summary.proof_from(piece, &page.bytes)
                }
            };
            proofs.push(proof);
        }
        Ok(proofs)
    }
}

impl PieceRequest<'_> {
    async fn read(&self, origin: &Origin, range: Range<u64>) -> Result<Unverified, SourceError> {
        let len = (range.end - range.start) as usize;
        let top = TreePath::default();
        let mut reader = RangeReader {
            transfer: origin.transfer(&top, range, self.freshness),
            stats: self.stats,
            idle_timeout: self.idle_timeout,
            min_progress: MinProgress::Bytes(PROGRESS_STEP),
            job: None,
            meter: None,
        };
        let bytes = reader.read(len).await?;
        let likely_cause = reader.transfer.likely_cause();
        reader.finish().await;
        Ok(Unverified { bytes, likely_cause })
    }

    fn fail_all(&self, at_fault: &Origin, error: SourceError) -> Vec<Result<Piece, Failure>> {
        self.stats.update_origin(at_fault, |record| record.errors += 1);
        let address = Some(at_fault.location().to_string());
        let failure = Failure { cause: error.into(), address };
        self.pieces.clone().map(|_| Err(failure.clone())).collect()
    }
}
