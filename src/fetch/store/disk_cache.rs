//! The disk cache as async code uses it: read on blocking threads, and written through a queue.

use std::sync::Arc;

use tokio::task::spawn_blocking;
use tracing::debug;

use super::room::Room;
use super::segment_index::SegmentIndex;
use super::write_queue::{Batch, PACE_WAIT, Pushed, WriteQueue};
use crate::blocking::{BlockingPool, HANG_LIMIT};
use crate::cache::{Cache, MetadataKey};
use crate::fetch::block::SegmentBlock;
use crate::speculation::CacheRoom;
use crate::verify::{Digest, Verified};

/// How many threads work on the cache's disk at a time.
const THREADS: usize = 8;
/// A read overtakes queued writes of at most the quota divided by this. A queue never holds that much
/// of a cache above 256 MiB.
const OVERTAKEN_SHARE: u64 = 8;

/// The cache, the threads that may block on it, and what waits to be written to it.
pub(in crate::fetch) struct DiskCache {
    pub(in crate::fetch) cache: Cache,
    pub(in crate::fetch) disk: BlockingPool,
    queue: WriteQueue,
    room: Room,
    /// Told of each block that has been written.
    segments: Arc<SegmentIndex>,
}

impl DiskCache {
    pub(super) fn new(cache: Cache, segments: Arc<SegmentIndex>) -> Arc<Self> {
        Arc::new(Self {
            cache,
            disk: BlockingPool::new(THREADS),
            queue: WriteQueue::default(),
            room: Room::default(),
            segments,
        })
    }

    pub(in crate::fetch) fn is_enabled(&self) -> bool {
        self.cache.quota() > 0
    }

    /// Whether the cache can take so many bytes of guesses.
    pub(in crate::fetch) fn room_for(&self, len: u64) -> CacheRoom {
        self.room.for_len(len)
    }

    /// This blocks.
    pub(super) fn refresh_room(&self) {
        self.room.refresh(&self.cache, self.queue.len());
    }

    /// Writes blocks that nobody has asked for, if there is room. This blocks.
    pub(in crate::fetch) fn store_guesses(&self, blocks: &[Verified]) -> CacheRoom {
        self.refresh_room();
        let len = total_len(blocks);
        let room = self.room_for(len);
        if room == CacheRoom::Free {
            self.room.on_write(len);
            self.cache.store(blocks);
        }
        room
    }

    /// Runs `work` on a blocking thread. `None` without a cache, or if its disk does not answer.
    pub(in crate::fetch) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Cache) -> T + Send + 'static,
    ) -> Option<T> {
        if !self.is_enabled() {
            return None;
        }
        self.let_writes_catch_up().await;
        let this = self.clone();
        let result = self.disk.run_unless_hung(move || work(&this.cache)).await;
        if result.is_err() {
            debug!("the cache's disk does not answer; going on without it");
        }
        result.ok()
    }

    /// Waits a little before a lookup, if the queue holds much of what the cache can.
    ///
    /// A hit marks a block as used now. The writes that were queued before it count as later, so too
    /// many of them would evict it in favour of blocks that were read earlier.
    pub(super) async fn let_writes_catch_up(&self) {
        if !self.disk.is_hung() {
            self.queue.drain_to(self.cache.quota() / OVERTAKEN_SHARE, PACE_WAIT).await;
        }
    }

    /// Whether each block is in the cache, or about to be.
    pub(in crate::fetch) async fn contains(self: &Arc<Self>, digests: Vec<Digest>) -> Vec<bool> {
        self.find(digests, Cache::contains).await
    }

    /// Like [`Self::contains`], with `look` as the way to ask the cache.
    pub(super) async fn find(
        self: &Arc<Self>,
        digests: Vec<Digest>,
        look: fn(&Cache, &[Digest]) -> Vec<bool>,
    ) -> Vec<bool> {
        let is_queued = |digest: &Digest| self.unwritten(digest).is_some();
        let mut found: Vec<bool> = digests.iter().map(is_queued).collect();
        let stored = self.read(move |cache| look(cache, &digests)).await.unwrap_or_default();
        for (is_found, is_stored) in found.iter_mut().zip(stored) {
            *is_found |= is_stored;
        }
        found
    }

    /// A block that is still in the write queue.
    pub(super) fn unwritten(&self, digest: &Digest) -> Option<Verified> {
        self.queue.unwritten(digest)
    }

    /// Queues blocks for the cache, and entries for the stored segment index.
    pub(super) fn put_blocks(self: &Arc<Self>, blocks: &[Verified], entries: &[SegmentBlock]) {
        self.room.on_write(total_len(blocks));
        if self.is_enabled() && self.queue.push_blocks(blocks, entries) == Pushed::NeedsWriter {
            self.start_writer();
        }
    }

    /// Queues a metadata record for the cache.
    pub(in crate::fetch) fn put_record(self: &Arc<Self>, key: MetadataKey, value: Vec<u8>) {
        if self.is_enabled() && self.queue.push_record(key, value) == Pushed::NeedsWriter {
            self.start_writer();
        }
    }

    pub(in crate::fetch) async fn keep_pace(&self) {
        self.queue.keep_pace().await;
    }

    /// Waits until the queue is written, unless the disk hangs.
    pub(in crate::fetch) async fn flush(&self) {
        if !self.disk.is_hung() {
            self.queue.drain_to(0, HANG_LIMIT).await;
        }
    }

    fn start_writer(self: &Arc<Self>) {
        let this = self.clone();
        spawn_blocking(move || this.write_until_empty());
    }

    fn write_until_empty(&self) {
        let mut written = Batch::default();
        while let Some(batch) = self.queue.next_batch(&written) {
            self.cache.store(&batch.blocks);
            self.segments.mark_stored(&self.cache, &batch.index_entries);
            self.cache.put_metadata(&batch.records);
            written = batch;
        }
    }
}

pub(in crate::fetch) fn total_len(blocks: &[Verified]) -> u64 {
    blocks.iter().map(|block| block.len() as u64).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{KIB, MIB};

    #[tokio::test(start_paused = true)]
    async fn a_read_does_not_overtake_writes_that_fill_much_of_the_cache() {
        let dir = tempfile::tempdir().expect("a folder");
        let disk_cache = DiskCache::new(Cache::open(dir.path(), 8 * MIB), Arc::default());
        let block = |fill| Verified::trusted_root(vec![fill; 64 * KIB as usize].into());
        let blocks = Vec::from_iter((0..64).map(block));
        let last = *blocks[63].digest();
        disk_cache.put_blocks(&blocks, &[]);
        assert_eq!(disk_cache.read(move |cache| cache.contains(&[last])).await, Some(vec![true]));
    }
}
