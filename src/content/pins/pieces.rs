//! Pins the pieces of a swarm's file, which the cache keeps as metadata records.

use std::ops::Range;
use std::sync::Arc;

use super::PinError;
use super::store::{PinStore, Survey};
use crate::cache::pinned_cost;
use crate::content::ContentError;
use crate::fetch::swarm::SwarmFile;
use crate::verify::Digest;

/// They are fetched together and held in memory: up to 8 MiB.
const MAX_RUN: u64 = 128;

/// Neighbouring pieces of a file.
pub(super) struct PieceRun {
    file: Arc<SwarmFile>,
    pieces: Range<u64>,
}

impl PieceRun {
    /// The runs of a whole file.
    pub(super) fn all_of(file: Arc<SwarmFile>) -> impl Iterator<Item = Self> {
        let count = file.tree().shape.piece_count();
        let run = move |first: u64| Self {
            file: file.clone(),
            pieces: first..count.min(first + MAX_RUN),
        };
        (0..count).step_by(MAX_RUN as usize).map(run)
    }

    /// Adds the run to what is needed, and counts what `store` lacks of it.
    pub(super) async fn survey(
        &self,
        store: &PinStore<'_>,
        survey: &mut Survey,
    ) -> Result<(), PinError> {
        let tree = self.file.tree();
        // A record has the piece's uncles, the peaks and its own hash, each after a bin number.
        let hashes = u64::from(tree.shape.top().level()) * 2 + 2;
        let proof_len = hashes * (size_of::<u64>() + tree.root.as_bytes().len()) as u64;
        survey.needed.insert(self.file.size_record().0.digest().prefix());
        survey.needed.extend(self.names().map(|(_, name)| name.prefix()));
        for piece in self.missing(store).await? {
            survey.missing_len += self.len_of(piece);
            survey.missing_cost += pinned_cost(self.len_of(piece) + proof_len);
        }
        Ok(())
    }

    /// Stores what `store` lacks of the run. Returns how many bytes of the file that was.
    pub(super) async fn fill(&self, store: &PinStore<'_>) -> Result<u64, PinError> {
        let missing = self.missing(store).await?;
        let mut records = Vec::new();
        for run in missing.chunk_by(|piece, next| piece + 1 == *next) {
            let pieces = run[0]..run[0] + run.len() as u64;
            records.extend(self.file.records(pieces).await.map_err(ContentError::from)?);
        }
        if missing.first() == Some(&0) {
            records.push(self.file.size_record());
        }
        store.run(move |_, pins| pins.store.try_put_metadata(&records)).await?;
        Ok(missing.into_iter().map(|piece| self.len_of(piece)).sum())
    }

    fn names(&self) -> impl Iterator<Item = (u64, Digest)> {
        self.pieces.clone().map(|piece| (piece, self.file.record_key(piece).digest()))
    }

    async fn missing(&self, store: &PinStore<'_>) -> Result<Vec<u64>, PinError> {
        let missing = store.missing(self.names().collect(), |(_, name)| *name).await?;
        Ok(missing.into_iter().map(|(piece, _)| piece).collect())
    }

    fn len_of(&self, piece: u64) -> u64 {
        let shape = self.file.tree().shape;
        let bytes = shape.bytes(shape.piece(piece).chunks());
        bytes.end - bytes.start
    }
}
