//! Brings known ranges of files into the cache: many at a time, and yet about in their order.

use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{Blocks, ContentError, FileContent, Node};
use crate::fetch::{Block, Fetcher, Persistence};
use crate::format::MIB;

/// So many files and ranges are fetched at a time. Small ones cost a round trip each.
pub(super) const PARALLEL_FILES: usize = 64;
const PARALLEL_PIECES: usize = 32;
/// A range is fetched in pieces of this size.
const PIECE_LEN: u64 = MIB;
/// The window changes with the link, so it is divided into this many shares and not into bytes.
const WINDOW_SHARES: u32 = 1 << 16;

/// Keeps the bytes on their way within the window for bulk work, so that reads still get through.
pub(super) struct Warmer {
    fetcher: Arc<Fetcher>,
    persistence: Persistence,
    window: Semaphore,
}

impl Warmer {
    pub(super) fn new(fetcher: Arc<Fetcher>, persistence: Persistence) -> Self {
        Self { fetcher, persistence, window: Semaphore::new(WINDOW_SHARES as usize) }
    }

    /// Waits for its turn, and then fetches what the cache lacks of these ranges of a file.
    ///
    /// A piece that fails does not stop the others, unless no source answers.
    pub(super) async fn fetch(
        &self,
        file: &Node,
        ranges: &[Range<u64>],
    ) -> Result<(), ContentError> {
        let mut pieces = Vec::new();
        let mut len = 0;
        for range in ranges {
            let range = range.start..range.end.min(file.len());
            len += range.end.saturating_sub(range.start);
            pieces.push(pieces_of(range, PIECE_LEN));
        }
        let _turn = self.wait_for_turn(len).await;
        let most = (self.fetcher.bulk_window() * pieces.len() as u64 / PIECE_LEN) as usize;
        let fetches =
            stream::iter(pieces.into_iter().flatten()).map(|one| self.fetch_piece(file, one));
        let mut outcomes = fetches.buffer_unordered(most.clamp(1, PARALLEL_PIECES));
        let mut result = Ok(());
        while let Some(outcome) = outcomes.next().await {
            if outcome.as_ref().is_err_and(ContentError::is_outage) {
                return outcome;
            }
            result = result.and(outcome);
        }
        result
    }

    async fn wait_for_turn(&self, len: u64) -> Option<SemaphorePermit<'_>> {
        let window = self.fetcher.bulk_window();
        let shares = len.min(window) * u64::from(WINDOW_SHARES) / window;
        self.window.acquire_many(shares as u32).await.ok()
    }

    async fn fetch_piece(&self, file: &Node, range: Range<u64>) -> Result<(), ContentError> {
        if let Node::File(FileContent::Swarm(swarm)) = file {
            swarm.read(range).await?;
            return Ok(());
        }
        let mut blocks = Blocks::of(file, range);
        while let Some(batch) = blocks.next().await? {
            let blocks = batch.into_iter().map(|(block, _)| block).collect();
            let blocks = lacking(&self.fetcher, blocks).await;
            self.fetcher.get(&blocks, self.persistence).await?;
        }
        Ok(())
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
