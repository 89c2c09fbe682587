//! Brings known ranges of files into the cache: many at a time, and yet about in their order.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::{Blocks, ContentError, FileContent, Node};
use crate::fetch::{Block, BulkWindow, Fetcher, Persistence, Share};
use crate::format::MIB;

/// So many files and ranges are fetched at a time. Small ones cost a round trip each.
pub(super) const PARALLEL_FILES: usize = 64;
const PARALLEL_PIECES: usize = 64;
/// A range is fetched in pieces of this size.
const PIECE_LEN: u64 = MIB;

type Outcome = Result<(), ContentError>;

/// Keeps the bytes on their way within the window for bulk work, so that reads still get through.
pub(super) struct Warmer {
    fetcher: Arc<Fetcher>,
    persistence: Persistence,
    window: BulkWindow,
}

impl Warmer {
    pub(super) fn new(fetcher: Arc<Fetcher>, persistence: Persistence) -> Self {
        Self { window: BulkWindow::new(fetcher.clone()), fetcher, persistence }
    }

    /// Waits for its turn, and then fetches what the cache lacks of these ranges of a file.
    ///
    /// A piece that fails does not stop the others, unless no source answers.
    pub(super) async fn fetch(&self, file: &Node, ranges: &[Range<u64>]) -> Outcome {
        let mut running = FuturesUnordered::new();
        let mut result = Ok(());
        let turn = self.window.turn().await;
        for range in ranges {
            for piece in pieces_of(range.start..range.end.min(file.len()), PIECE_LEN) {
                let mut share = pin!(turn.take(piece.end - piece.start));
                let share = loop {
                    tokio::select! {
                        share = &mut share, if running.len() < PARALLEL_PIECES => break share,
                        Some(outcome) = running.next() => result = add_outcome(result, outcome)?,
                    }
                };
                running.push(self.fetch_piece(file, piece, share));
            }
        }
        drop(turn);
        while let Some(outcome) = running.next().await {
            result = add_outcome(result, outcome)?;
        }
        result
    }

    async fn fetch_piece(&self, file: &Node, range: Range<u64>, _share: Share<'_>) -> Outcome {
        if let Node::File(FileContent::Swarm(swarm)) = file {
            swarm.read(range).await?;
            return Ok(());
        }
        let mut blocks = Blocks::of(file, range);
        while let Some(batch) = blocks.next().await? {
            let blocks = batch.into_iter().map(|(block, _)| block).collect();
            let blocks = self.fetcher.renew(blocks).await;
            self.fetcher.get(&blocks, self.persistence).await?;
        }
        Ok(())
    }
}

/// Keeps the first failure, unless the next is an outage, which ends the work.
fn add_outcome(so_far: Outcome, next: Outcome) -> Result<Outcome, ContentError> {
    match next {
        Err(error) if error.is_outage() => Err(error),
        next => Ok(so_far.and(next)),
    }
}

/// Cuts a range at the multiples of `len`.
pub(super) fn pieces_of(range: Range<u64>, len: u64) -> impl Iterator<Item = Range<u64>> + use<> {
    let Range { start, end } = range;
    let numbers = if start < end { start / len..end.div_ceil(len) } else { 0..0 };
    numbers.map(move |number| (number * len).max(start)..((number + 1) * len).min(end))
}

/// Bundles have their own guesses, and would take another guess for a program's use.
pub(super) fn outside_bundles(fetcher: &Fetcher, batch: Vec<(Block, u64)>) -> Vec<Block> {
    let blocks = batch.into_iter().map(|(block, _)| block);
    blocks.filter(|block| !fetcher.comes_with_neighbours(block)).collect()
}

/// The blocks that are not in the cache.
pub(super) async fn lacking(fetcher: &Fetcher, mut blocks: Vec<Block>) -> Vec<Block> {
    if blocks.is_empty() {
        return blocks;
    }
    let mut are_local =
        fetcher.has(blocks.iter().map(|block| block.digest).collect()).await.into_iter();
    blocks.retain(|_| are_local.next() == Some(false));
    blocks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_cover_their_range_and_end_at_multiples() {
        assert_eq!(Vec::from_iter(pieces_of(7..31, 10)), [7..10, 10..20, 20..30, 30..31]);
        assert_eq!(Vec::from_iter(pieces_of(10..30, 10)), [10..20, 20..30]);
        assert_eq!(pieces_of(Range { start: 9, end: 3 }, 10).count(), 0);
    }
}
