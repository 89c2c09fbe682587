//! Gets pieces from a plain server that has the file and its hash tree.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::fetch::{Cause, Fetcher};
use crate::format::TreePath;
use crate::format::hash_tree::Summary;
use crate::source::{Freshness, Origin, Received, SourceError};
use crate::verify::merkle::{Offered, Piece, Tree};

/// A download that brings less than this within its patience has stalled.
const PROGRESS_STEP: usize = 16 * 1024;

pub(crate) struct TreeOrigin {
    pub(super) bytes: Arc<Origin>,
    hashes: Arc<Origin>,
    /// What has been read of the hash tree. It is dropped when a piece fails with it.
    known: Mutex<Option<Summary>>,
}

/// Also returns the error to blame if the bytes turn out wrong.
async fn read_range(
    fetcher: &Fetcher,
    origin: &Origin,
    range: Range<u64>,
    freshness: Freshness,
    patience: Duration,
) -> Result<(Bytes, Option<SourceError>), SourceError> {
    let (len, path) = ((range.end - range.start) as usize, TreePath::default());
    let (mut transfer, mut bytes) =
        (origin.transfer(&path, range, freshness), Vec::with_capacity(len));
    let mut heard = Instant::now();
    while bytes.len() < len {
        let next =
            timeout(patience.saturating_sub(heard.elapsed()), transfer.next(len - bytes.len()));
        let steps = bytes.len() / PROGRESS_STEP;
        let next = next.await.map_err(|_| SourceError::stalled(patience))?;
        let explain = |error| match error {
            SourceError::TooShort => transfer.suspicion().unwrap_or(error),
            error => error,
        };
        match next.map_err(explain)? {
            Received::Bytes(more) => bytes.extend_from_slice(&more),
            Received::Skipped(_) => heard = Instant::now(),
        }
        if bytes.len() / PROGRESS_STEP > steps {
            heard = Instant::now();
        }
    }
    let suspicion = transfer.suspicion();
    transfer.finish().await;
    fetcher.stats.count_from_origin(origin, len as u64);
    Ok((bytes.into(), suspicion))
}

impl TreeOrigin {
    pub(crate) fn new(bytes: Arc<Origin>, hashes: Arc<Origin>) -> Self {
        Self { bytes, hashes, known: Mutex::default() }
    }

    /// Gives the pieces that verify, and what kept the others away with the address at fault.
    pub(super) async fn fetch(
        &self,
        fetcher: &Fetcher,
        tree: Tree,
        pieces: Range<u64>,
        freshness: Freshness,
        patience: Duration,
    ) -> (Vec<Piece>, Option<(String, Cause)>) {
        let (shape, began) = (tree.shape, Instant::now());
        let place = shape.bytes(shape.piece_chunks(pieces.clone()));
        let (bytes, proofs) = tokio::join!(
            read_range(fetcher, &self.bytes, place.clone(), freshness, patience),
            timeout(patience, self.proofs(fetcher, tree, pieces.clone(), freshness, patience)),
        );
        let ((bytes, suspicion), proofs) =
            match (bytes, proofs.unwrap_or(Err(SourceError::stalled(patience)))) {
                (Ok(bytes), Ok(proofs)) => (bytes, proofs),
                (bytes, proofs) => {
                    let culprit = if bytes.is_err() { &self.bytes } else { &self.hashes };
                    let error = bytes.err().or(proofs.err());
                    self.bytes.failed(error.as_ref(), began);
                    fetcher.stats.update_origin(culprit, |record| record.errors += 1);
                    return (
                        Vec::new(),
                        error.map(|error| (culprit.location().to_string(), error.into())),
                    );
                }
            };
        self.bytes.succeeded();
        let verify = |(index, proof): (u64, Offered)| {
            let own = shape.bytes(shape.piece(index).chunks());
            Piece::verify(
                tree,
                index,
                Bytes::copy_from_slice(&super::overlap(&bytes, place.start, &own)),
                proof,
            )
        };
        let right = Vec::from_iter(pieces.clone().zip(proofs).filter_map(verify));
        let wrong = pieces.end - pieces.start - right.len() as u64;
        if wrong > 0 {
            fetcher.stats.update_origin(&self.bytes, |record| record.rejected_blocks += wrong);
            *self.known.lock().await = None;
        }
        let cause = suspicion.map_or(Cause::Mismatch, Cause::from);
        (right, (wrong > 0).then(|| (self.bytes.location().to_string(), cause)))
    }

    async fn proofs(
        &self,
        fetcher: &Fetcher,
        tree: Tree,
        pieces: Range<u64>,
        freshness: Freshness,
        patience: Duration,
    ) -> Result<Vec<Offered>, SourceError> {
        let read = |range| read_range(fetcher, &self.hashes, range, freshness, patience);
        let mut known = self.known.lock().await;
        let summary = match &mut *known {
            Some(summary) => summary,
            none => none.insert(Summary::parse(tree, &read(Summary::place(tree)).await?.0)),
        };
        let mut proofs = Vec::new();
        for piece in pieces {
            proofs.push(match summary.proof(piece) {
                Ok(proof) => proof,
                Err(place) => summary.proof_from(piece, &read(place).await?.0),
            });
        }
        Ok(proofs)
    }
}
