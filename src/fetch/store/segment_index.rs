//! Maps BranchCache segment ids to block hashes, so that this host can serve peers.
//!
//! Peers ask by segment id and block index, and the cache knows only hashes. Segments in recent use
//! are in memory. Each also has a metadata record in the cache, so it is served after a restart too.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::cache::{Cache, MetadataKey, WeightedLru};
use crate::fetch::block::SegmentBlock;
use crate::format::pccrc::Segment;
use crate::format::{KIB, MIB};
use crate::verify::SegmentId;
use crate::wire::BlockSet;

const CAPACITY: u64 = 4 * MIB;
/// Segments that wait to be offered. While a hosted cache is down, further ones are never offered.
const MAX_PENDING_OFFERS: usize = 8192;
const MAX_RECORD_LEN: u64 = 64 * KIB;
/// Eviction and other processes change the cache unseen, so a count of blocks is believed this long.
const RECOUNT_AFTER: Duration = Duration::from_secs(3);

/// The segments of which this host may have blocks.
pub(in crate::fetch) struct SegmentIndex {
    segments: Mutex<WeightedLru<SegmentId, Arc<IndexedSegment>>>,
    /// `None` without a hosted cache.
    pending_offers: Mutex<Option<HashMap<SegmentId, PendingOffer>>>,
}

/// A segment, and which of its blocks this host has.
pub(crate) struct IndexedSegment {
    pub(crate) segment: Arc<Segment>,
    /// `None` until a peer has asked.
    held: Mutex<Option<HeldBlocks>>,
}

/// Which blocks of a segment this host had when they were last counted.
#[derive(Clone, Copy)]
struct HeldBlocks {
    blocks: BlockSet,
    counted_at: Instant,
}

/// Fetched blocks of one segment that the hosted cache has not been told of.
pub(crate) struct PendingOffer {
    pub(crate) segment: Arc<Segment>,
    /// Where the segment starts in its file.
    pub(crate) offset: u64,
    pub(crate) blocks: BlockSet,
}

impl Default for SegmentIndex {
    fn default() -> Self {
        Self { segments: Mutex::new(WeightedLru::new(CAPACITY)), pending_offers: Mutex::default() }
    }
}

impl SegmentIndex {
    /// Makes a segment known in memory, if it is not yet.
    ///
    /// The id does not prove a partial block list, so peers get no blocks by one (MS-PCCRC section 2.2).
    pub(in crate::fetch) fn insert(
        &self,
        id: SegmentId,
        segment: &Arc<Segment>,
    ) -> Arc<IndexedSegment> {
        let mut segments = self.segments.lock();
        // An object that is still being fetched has only a limit for its length, so it is replaced.
        if let Some(known) = segments.get(&id)
            && known.segment.len() <= segment.len()
        {
            return known.clone();
        }
        let indexed = Arc::new(IndexedSegment { segment: segment.clone(), held: Mutex::default() });
        let heap_len = segment.encoded_len() + 2 * size_of::<Segment>();
        if segment.is_listed_whole() {
            segments.insert(id, indexed.clone(), heap_len as u64);
        }
        indexed
    }

    pub(super) fn in_memory(&self, id: &SegmentId) -> Option<Arc<IndexedSegment>> {
        self.segments.lock().get(id).cloned()
    }

    /// Looks in memory, and then blocks on the cache.
    pub(super) fn load(&self, cache: &Cache, id: &SegmentId) -> Option<Arc<IndexedSegment>> {
        if let Some(indexed) = self.in_memory(id) {
            return Some(indexed);
        }
        let record = cache.metadata(&record_key(id), MAX_RECORD_LEN)?;
        let segment = Segment::from_metadata(&record)?;
        // The disk is not trusted, so a record counts only if the id follows from it.
        if segment.id() != *id {
            return None;
        }
        Some(self.insert(*id, &segment))
    }

    /// Records in memory that this host has these blocks.
    pub(super) fn mark_held(&self, blocks: &[SegmentBlock]) {
        for of_segment in blocks.chunk_by(SegmentBlock::is_in_same_segment) {
            self.mark_in_segment(of_segment);
        }
    }

    /// Like [`Self::mark_held`], and writes the segments' records that the cache lacks. This blocks.
    pub(super) fn mark_stored(&self, cache: &Cache, blocks: &[SegmentBlock]) {
        let mut records = Vec::new();
        for of_segment in blocks.chunk_by(SegmentBlock::is_in_same_segment) {
            let id = self.mark_in_segment(of_segment);
            let key = record_key(&id);
            if !cache.has_metadata(&key)
                && let Some(record) = of_segment[0].segment.to_metadata()
            {
                records.push((key, record));
            }
        }
        cache.put_metadata(&records);
    }

    /// Marks blocks of one segment as held, and returns its id.
    fn mark_in_segment(&self, blocks: &[SegmentBlock]) -> SegmentId {
        let segment = &blocks[0].segment;
        let id = segment.id();
        let indexed = self.insert(id, segment);
        for block in blocks {
            indexed.set_held(block.index, true);
        }
        id
    }

    /// From now on, remembers what to offer to a hosted cache.
    pub(in crate::fetch) fn collect_offers(&self) {
        self.pending_offers.lock().get_or_insert_default();
    }

    pub(super) fn collects_offers(&self) -> bool {
        self.pending_offers.lock().is_some()
    }

    pub(super) fn add_offers(&self, blocks: &[SegmentBlock]) {
        let mut pending_offers = self.pending_offers.lock();
        let Some(offers) = pending_offers.as_mut() else { return };
        if offers.len() >= MAX_PENDING_OFFERS {
            return;
        }
        for of_segment in blocks.chunk_by(SegmentBlock::is_in_same_segment) {
            let SegmentBlock { segment, offset, .. } = &of_segment[0];
            if !segment.is_listed_whole() {
                continue;
            }
            let empty = || PendingOffer {
                segment: segment.clone(),
                offset: *offset,
                blocks: BlockSet::default(),
            };
            let offer = offers.entry(segment.id()).or_insert_with(empty);
            for block in of_segment {
                offer.blocks.set(block.index, true);
            }
        }
    }

    pub(in crate::fetch) fn take_offers(&self) -> Vec<PendingOffer> {
        match self.pending_offers.lock().as_mut() {
            Some(offers) => std::mem::take(offers).into_values().collect(),
            None => Vec::new(),
        }
    }
}

impl IndexedSegment {
    /// The blocks that are held, if they were counted lately.
    pub(super) fn recent_count(&self) -> Option<BlockSet> {
        let held = (*self.held.lock())?;
        if held.counted_at.elapsed() < RECOUNT_AFTER { Some(held.blocks) } else { None }
    }

    /// Stores what `count` returns. Readers wait meanwhile, so it must not touch the disk.
    pub(super) fn recount(&self, count: impl FnOnce() -> BlockSet) -> BlockSet {
        let mut held = self.held.lock();
        let blocks = count();
        *held = Some(HeldBlocks { blocks, counted_at: Instant::now() });
        blocks
    }

    pub(super) fn set_held(&self, index: u32, is_held: bool) {
        if let Some(held) = self.held.lock().as_mut() {
            held.blocks.set(index, is_held);
        }
    }
}

fn record_key(id: &SegmentId) -> MetadataKey {
    MetadataKey::new("segment", id.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::pccrc::Descriptor;
    use crate::verify::{Algorithm, ServerSecret};

    fn object(content: &[u8]) -> SegmentBlock {
        SegmentBlock::for_object(Algorithm::Sha256.hash(content), content.len() as u64)
    }

    #[test]
    fn a_stored_segment_is_found_after_a_restart_but_not_under_another_id() {
        let dir = tempfile::tempdir().expect("a folder");
        let cache = Cache::open(dir.path(), 16 * MIB);
        let stored = object(b"stored");
        let other_id = object(b"other").segment.id();
        SegmentIndex::default().mark_stored(&cache, std::slice::from_ref(&stored));
        cache.put_metadata(&[(
            record_key(&other_id),
            stored.segment.to_metadata().expect("a record"),
        )]);

        let restarted = SegmentIndex::default();
        assert!(restarted.load(&cache, &stored.segment.id()).is_some());
        assert!(restarted.load(&cache, &other_id).is_none());
    }

    #[test]
    fn blocks_of_a_partial_list_are_neither_served_nor_offered() {
        let secret = ServerSecret::new(Algorithm::Sha256, b"key");
        let whole = Segment::from_blocks(&secret, 70_000, &[Algorithm::Sha256.hash(b""); 2]);
        let first_block =
            Descriptor::whole(Algorithm::Sha256, [whole]).slice(0..9).expect("a range");
        let mut bytes = first_block.encode();
        // The list ends the descriptor, and follows its count.
        bytes.truncate(bytes.len() - 32);
        bytes[98] = 1;
        let segment = Descriptor::parse(&bytes).expect("a descriptor").segments()[0].1.clone();
        let blocks = [SegmentBlock { segment: segment.clone(), offset: 0, index: 0 }];

        let index = SegmentIndex::default();
        index.collect_offers();
        index.mark_held(&blocks);
        index.add_offers(&blocks);
        assert!(index.in_memory(&segment.id()).is_none());
        assert!(index.take_offers().is_empty());
    }

    #[test]
    fn blocks_are_offered_once_and_only_with_a_hosted_cache() {
        let index = SegmentIndex::default();
        index.add_offers(&[object(b"early")]);
        index.collect_offers();
        index.add_offers(&[object(b"late"), object(b"late")]);
        assert_eq!(index.take_offers().len(), 1);
        assert!(index.take_offers().is_empty());
    }
}
