//! Moves blocks between memory, the disk cache and the segment index, for readers and for peers.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tracing::debug;

use super::disk_cache::{DiskCache, total_len};
use super::memory::Memory;
use super::segment_index::{IndexedSegment, SegmentIndex};
use crate::cache::Cache;
use crate::fetch::block::{BATCH_BLOCKS, BATCH_LEN, Block, Run, SegmentBlock, item_of};
use crate::fetch::progress::Progress;
use crate::fetch::stats::Stats;
use crate::format::pccrc::Segment;
use crate::speculation::Policy;
use crate::verify::{Digest, SegmentId, Verified};
use crate::wire::BlockSet;

/// The verified blocks that this host has. It never uses the network.
pub(in crate::fetch) struct Store {
    pub(in crate::fetch) memory: Mutex<Memory>,
    pub(in crate::fetch) disk_cache: Arc<DiskCache>,
    pub(in crate::fetch) segments: Arc<SegmentIndex>,
    /// Told of each block that arrives or is used. Nothing else is locked while it is.
    pub(in crate::fetch) policy: Arc<Mutex<Policy>>,
    stats: Arc<Stats>,
    /// Set once this host serves peers.
    server: Arc<OnceLock<SocketAddr>>,
}

/// Whether fetched blocks are written to the disk cache.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::fetch) enum Caching {
    Write,
    Skip,
}

/// Whether fetched blocks are offered to a hosted cache.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::fetch) enum Offering {
    Offer,
    /// They came from the hosted cache.
    Skip,
}

/// The side of readers.
impl Store {
    pub(in crate::fetch) fn new(
        cache: Cache,
        memory_capacity: u64,
        stats: Arc<Stats>,
        server: Arc<OnceLock<SocketAddr>>,
    ) -> Arc<Self> {
        let memory = Mutex::new(Memory::new(memory_capacity));
        let segments = Arc::new(SegmentIndex::default());
        let disk_cache = DiskCache::new(cache, segments.clone());
        Arc::new(Self { memory, disk_cache, segments, policy: Arc::default(), stats, server })
    }

    /// Gives readers the blocks of `run` that the cache has, and returns the others.
    ///
    /// It takes as long as the disk does.
    pub(in crate::fetch) async fn load_run(
        self: &Arc<Self>,
        run: &Run,
        progress: &Arc<Progress>,
    ) -> Vec<Block> {
        let began = Instant::now();
        let mut missing = Vec::with_capacity(run.blocks().len());
        for block in run.blocks() {
            match self.disk_cache.unwritten(&block.digest) {
                Some(found) => self.complete(std::slice::from_ref(&found)),
                None => missing.push(block.clone()),
            }
        }
        if !missing.is_empty() && self.disk_cache.is_enabled() {
            let store = self.clone();
            let progress = progress.clone();
            let batch_size = blocks_per_batch(run);
            let load = move || {
                store.disk_cache.refresh_room();
                let batches = missing.chunks(batch_size);
                Vec::from_iter(batches.flat_map(|batch| store.load_batch(batch, &progress)))
            };
            self.disk_cache.let_writes_catch_up().await;
            missing = self.disk_cache.disk.run(load).await.unwrap_or_default();
        }
        let misses = missing.len();
        let hits = run.blocks().len() - misses;
        let outcome = if misses == 0 { "cache hit" } else { "cache miss" };
        debug!(%run, hits, misses, took = ?began.elapsed(), "{outcome}");
        missing
    }

    /// Returns the blocks that the cache lacks. This blocks.
    fn load_batch(&self, batch: &[Block], progress: &Progress) -> Vec<Block> {
        let cache = &self.disk_cache.cache;
        let keys: Vec<_> = batch.iter().map(|block| (block.digest, block.max_len())).collect();
        let mut found = Vec::new();
        let mut index_entries = Vec::new();
        let mut missing = Vec::new();
        for (block, loaded) in batch.iter().zip(cache.load(&keys)) {
            match loaded {
                Some(verified) => {
                    index_entries.push(block.in_segment(Some(&verified)));
                    found.push(verified);
                }
                None => missing.push(block.clone()),
            }
        }
        if !found.is_empty() {
            self.stats.count_cached(total_len(&found));
            self.complete(&found);
            progress.mark();
            self.segments.mark_stored(cache, &index_entries);
        }
        missing
    }

    /// Gives fetched blocks to their readers, and queues them for the cache. Each has an index entry.
    ///
    /// The caller then has to keep pace with the cache.
    pub(in crate::fetch) fn insert(
        &self,
        blocks: &[Verified],
        index_entries: &[SegmentBlock],
        caching: Caching,
        offering: Offering,
    ) {
        // The writer indexes them too, which is soon enough unless peers can ask or get a push.
        if self.server.get().is_some() || self.segments.collects_offers() {
            self.segments.mark_held(index_entries);
        }
        match caching {
            Caching::Write => self.disk_cache.put_blocks(blocks, index_entries),
            Caching::Skip => self.disk_cache.put_blocks(&[], index_entries),
        }
        if offering == Offering::Offer {
            self.segments.add_offers(index_entries);
        }
        self.complete(blocks);
    }

    /// A reader has got this block. If the cache had no room for it as a guess, it is written now.
    pub(in crate::fetch) fn on_use(&self, block: &Verified, entry: impl FnOnce() -> SegmentBlock) {
        let is_unwritten = self.policy.lock().account.on_use(item_of(block), block.len() as u64);
        if is_unwritten {
            self.disk_cache.put_blocks(std::slice::from_ref(block), &[entry()]);
        }
    }

    /// Marks the cached blocks as used, and caches those that only memory has. Returns the others.
    pub(in crate::fetch) async fn renew(&self, blocks: Vec<Block>) -> Vec<Block> {
        let digests = Vec::from_iter(blocks.iter().map(|block| block.digest));
        let are_stored = self.disk_cache.find(digests, Cache::touch).await;
        let mut lacking = Vec::new();
        for (block, is_stored) in blocks.into_iter().zip(are_stored) {
            if is_stored {
                continue;
            }
            let Some(found) = self.peek(&block.digest) else {
                lacking.push(block);
                continue;
            };
            self.policy.lock().account.on_cached(item_of(&found));
            let entry = block.in_segment(Some(&found));
            self.disk_cache.put_blocks(&[found], &[entry]);
            self.disk_cache.keep_pace().await;
        }
        lacking
    }

    /// Inserts those of the objects that the cache lacks.
    pub(in crate::fetch) async fn insert_objects(&self, objects: Vec<Verified>) {
        let digests: Vec<_> = objects.iter().map(|object| *object.digest()).collect();
        let stored = self.disk_cache.read(move |cache| cache.will_keep(&digests)).await;
        let mut missing = Vec::new();
        let mut index_entries = Vec::new();
        for (object, is_stored) in objects.into_iter().zip(stored.unwrap_or_default()) {
            if !is_stored {
                index_entries.push(SegmentBlock::for_object(*object.digest(), object.len() as u64));
                missing.push(object);
            }
        }
        self.insert(&missing, &index_entries, Caching::Write, Offering::Offer);
        self.disk_cache.keep_pace().await;
    }

    fn complete(&self, blocks: &[Verified]) {
        let mut memory = self.memory.lock();
        for block in blocks {
            memory.complete(block);
        }
    }
}

/// The side of peers. These methods block on the disk, unless they are `async`.
impl Store {
    pub(in crate::fetch) fn segment(&self, id: &SegmentId) -> Option<Arc<IndexedSegment>> {
        self.segments.load(&self.disk_cache.cache, id)
    }

    pub(in crate::fetch) fn held(&self, indexed: &IndexedSegment) -> BlockSet {
        if let Some(blocks) = indexed.recent_count() {
            return blocks;
        }
        let segment = &indexed.segment;
        let (indexes, digests): (Vec<_>, Vec<_>) = (0..segment.block_count())
            .filter_map(|index| Some((index, segment.block_hash(index)?)))
            .unzip();
        // A block leaves memory only after it has reached the cache, so memory is looked at first.
        let in_memory: Vec<_> = digests.iter().map(|digest| self.peek(digest).is_some()).collect();
        let in_cache = self.disk_cache.cache.contains(&digests);
        indexed.recount(|| {
            let mut held = BlockSet::default();
            for (at, digest) in digests.iter().enumerate() {
                // More may have come while the disk answered.
                if in_memory[at] || in_cache[at] || self.peek(digest).is_some() {
                    held.set(indexes[at], true);
                }
            }
            held
        })
    }

    pub(in crate::fetch) fn load_held(
        &self,
        wanted: &[(&IndexedSegment, u32)],
    ) -> Vec<Option<Verified>> {
        let mut found = vec![None; wanted.len()];
        let mut disk_positions = Vec::new();
        let mut disk_keys = Vec::new();
        for (position, (indexed, index)) in wanted.iter().enumerate() {
            let Some(digest) = indexed.segment.block_hash(*index) else { continue };
            found[position] = self.peek(&digest);
            if found[position].is_none() {
                disk_positions.push(position);
                disk_keys.push((digest, indexed.segment.block_len()));
            }
        }
        let loaded = self.disk_cache.cache.load(&disk_keys);
        for (position, block) in disk_positions.into_iter().zip(loaded) {
            found[position] = block;
        }
        for ((indexed, index), block) in wanted.iter().zip(&found) {
            indexed.set_held(*index, block.is_some());
        }
        found
    }

    /// Blocks from memory or the cache, each given by its hash and its length.
    pub(in crate::fetch) async fn load_blocks(
        &self,
        wanted: Vec<(Digest, u64)>,
    ) -> Vec<Option<Verified>> {
        let mut found = Vec::from_iter(wanted.iter().map(|(digest, _)| self.peek(digest)));
        let absent = wanted.into_iter().zip(&found).filter(|(_, found)| found.is_none());
        let disk_keys = Vec::from_iter(absent.map(|(key, _)| key));
        if disk_keys.is_empty() {
            return found;
        }
        let loaded = self.disk_cache.read(move |cache| cache.load(&disk_keys)).await;
        let gaps = found.iter_mut().filter(|found| found.is_none());
        for (gap, block) in gaps.zip(loaded.unwrap_or_default()) {
            *gap = block;
        }
        found
    }

    /// Writes blocks of a segment, each given with its index, straight to the cache.
    pub(in crate::fetch) fn write_segment_blocks(
        &self,
        segment: &Arc<Segment>,
        blocks: Vec<(u32, Verified)>,
    ) {
        let entry = |index| SegmentBlock { segment: segment.clone(), offset: 0, index };
        let (index_entries, blocks): (Vec<_>, Vec<_>) =
            blocks.into_iter().map(|(index, block)| (entry(index), block)).unzip();
        let cache = &self.disk_cache.cache;
        self.segments.insert(segment.id(), segment);
        cache.store(&blocks);
        self.segments.mark_stored(cache, &index_entries);
    }

    /// Waits until `deadline` for those of the blocks that this host has claimed.
    pub(in crate::fetch) async fn await_claimed(
        &self,
        blocks: &[(SegmentId, u32)],
        deadline: Instant,
    ) -> OwnFetches {
        let digest_of = |(id, index): &(SegmentId, u32)| {
            self.segments.in_memory(id)?.segment.block_hash(*index)
        };
        let digests: Vec<Digest> = blocks.iter().filter_map(digest_of).collect();
        for digest in &digests {
            let arrival = self.memory.lock().follow(digest);
            if let Some(arrival) = arrival
                && timeout_at(deadline, arrival).await.is_err()
            {
                return OwnFetches::InFlight;
            }
        }
        OwnFetches::Ended
    }

    /// A block that is in memory or in the write queue, without counting that as a use.
    fn peek(&self, digest: &Digest) -> Option<Verified> {
        let ready = self.memory.lock().peek(digest);
        ready.or_else(|| self.disk_cache.unwritten(digest))
    }
}

/// How this host's own fetches of some blocks stand after a wait.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OwnFetches {
    /// Also if there were none.
    Ended,
    InFlight,
}

/// How many blocks of `run` are loaded and hashed together: a batch's bytes, and one for each lane.
fn blocks_per_batch(run: &Run) -> usize {
    let fitting = (BATCH_LEN * run.blocks().len() as u64).div_ceil(run.len().max(1));
    BATCH_BLOCKS.max(fitting as usize)
}
