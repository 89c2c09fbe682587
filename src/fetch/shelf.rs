//! What this host can give to peers, who ask by segment id where the cache knows only hashes.
//!
//! Each segment that is read leaves a note in the cache, so its blocks are served after a restart too.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::Fetcher;
use crate::cache::{NoteKey, WeightedLru};
use crate::format::pccrc::Segment;
use crate::format::{KIB, MIB};
use crate::verify::{Digest, SegmentId, Verified};
use crate::wire::BlockSet;

const CAPACITY: u64 = 4 * MIB;
/// Segments that wait to be offered. While a hosted cache is down, further ones are never offered.
const MAX_NEWS: usize = 8192;
const MAX_NOTE_LEN: u64 = 64 * KIB;
/// Eviction and other processes change the cache unseen, so a count of blocks is believed this long.
const RECOUNT_AFTER: Duration = Duration::from_secs(3);

/// Blocks of one segment that have just been fetched.
pub(crate) type News = (Arc<Segment>, BlockSet);

pub(super) struct Shelf {
    segments: Mutex<WeightedLru<SegmentId, Arc<Shelved>>>,
    /// The blocks that a hosted cache has not been told of; `None` without a hosted cache.
    news: Mutex<Option<HashMap<SegmentId, News>>>,
}

pub(crate) struct Shelved {
    pub(crate) segment: Arc<Segment>,
    held: Mutex<Option<(Instant, BlockSet)>>,
}

impl Default for Shelf {
    fn default() -> Self {
        Self { segments: Mutex::new(WeightedLru::new(CAPACITY)), news: Mutex::default() }
    }
}

fn note_key(id: &SegmentId) -> NoteKey {
    NoteKey::new("segment", id.as_bytes())
}

impl Shelf {
    pub(super) fn add_news(&self, blocks: &[(Arc<Segment>, u32)]) {
        if let Some(news) = self.news.lock().as_mut().filter(|news| news.len() < MAX_NEWS) {
            for same in blocks.chunk_by(|a, b| Arc::ptr_eq(&a.0, &b.0)) {
                let segment = &same[0].0;
                let (_, set) = news
                    .entry(segment.id())
                    .or_insert_with(|| (segment.clone(), BlockSet::default()));
                same.iter().for_each(|(_, index)| set.set(*index, true));
            }
        }
    }

    /// Makes a segment known in memory, if it is not yet.
    pub(super) fn add(&self, id: SegmentId, segment: &Arc<Segment>) -> Arc<Shelved> {
        let mut shelf = self.segments.lock();
        // An object that is still being fetched stands here with only a limit for its length.
        shelf.get(&id).filter(|known| known.segment.len() <= segment.len()).cloned().unwrap_or_else(
            || {
                let shelved =
                    Arc::new(Shelved { segment: segment.clone(), held: Mutex::default() });
                shelf.insert(
                    id,
                    shelved.clone(),
                    (segment.encoded_len() + 2 * size_of::<Segment>()) as u64,
                );
                shelved
            },
        )
    }
}

impl Shelved {
    fn mark(&self, index: u32, is_held: bool) {
        if let Some((_, held)) = &mut *self.held.lock() {
            held.set(index, is_held);
        }
    }
}

/// These may block on the disk, unless they are `async`.
impl Fetcher {
    pub(crate) fn collect_news(&self) {
        self.shelf.news.lock().get_or_insert_default();
    }

    pub(crate) fn take_news(&self) -> Vec<News> {
        self.shelf
            .news
            .lock()
            .as_mut()
            .map(std::mem::take)
            .unwrap_or_default()
            .into_values()
            .collect()
    }

    /// Records that these blocks, each given by its segment and index, are held now.
    ///
    /// Unless they are `in_cache` yet, this touches only memory, and only if peers can ask.
    pub(super) fn shelve(&self, blocks: &[(Arc<Segment>, u32)], in_cache: bool) {
        if !in_cache && self.peers.server().is_none() {
            return;
        }
        let mut notes = Vec::new();
        for same in blocks.chunk_by(|a, b| Arc::ptr_eq(&a.0, &b.0)) {
            let (segment, id) = (&same[0].0, same[0].0.id());
            let shelved = self.shelf.add(id, segment);
            same.iter().for_each(|(_, index)| shelved.mark(*index, true));
            if in_cache && !self.cache.has_note(&note_key(&id)) {
                notes.extend(segment.to_note().map(|note| (note_key(&id), note)));
            }
        }
        self.cache.put_notes(&notes);
    }

    /// Keeps blocks that a hosted cache has pulled and verified.
    pub(crate) fn keep_pulled(&self, segment: &Arc<Segment>, blocks: Vec<(u32, Verified)>) {
        let (places, blocks): (Vec<_>, Vec<_>) =
            blocks.into_iter().map(|(i, b)| ((segment.clone(), i), b)).unzip();
        self.shelf.add(segment.id(), segment);
        self.cache.store(&blocks);
        self.shelve(&places, true);
    }

    /// The disk is not trusted: a note counts only if the id follows from it.
    pub(crate) fn segment(&self, id: &SegmentId) -> Option<Arc<Shelved>> {
        if let Some(shelved) = self.shelf.segments.lock().get(id) {
            return Some(shelved.clone());
        }
        let segment = Segment::from_note(&self.cache.note(&note_key(id), MAX_NOTE_LEN)?)?;
        (segment.id() == *id).then(|| self.shelf.add(*id, &segment))
    }

    pub(crate) fn held(&self, shelved: &Shelved) -> BlockSet {
        if let Some((_, blocks)) =
            shelved.held.lock().filter(|(at, _)| at.elapsed() < RECOUNT_AFTER)
        {
            return blocks;
        }
        let segment = &shelved.segment;
        let (indexes, digests): (Vec<_>, Vec<_>) =
            (0..segment.block_count()).filter_map(|i| Some((i, segment.block_hash(i)?))).unzip();
        // A block leaves memory only after it has reached the cache, so memory is looked at first.
        let in_memory: Vec<_> = digests.iter().map(|digest| self.peek(digest).is_some()).collect();
        let in_cache = self.cache.contains(&digests);
        // Readers need this lock, so it waits until the disk has answered. More may have come by then.
        let mut held = shelved.held.lock();
        let is_held =
            |&at: &usize| in_memory[at] || in_cache[at] || self.peek(&digests[at]).is_some();
        held.insert((
            Instant::now(),
            (0..digests.len()).filter(is_held).map(|at| indexes[at]).collect(),
        ))
        .1
    }

    /// Blocks from memory or the cache, and never from the network.
    pub(crate) fn load_held(&self, wanted: &[(&Shelved, u32)]) -> Vec<Option<Verified>> {
        let digests: Vec<_> =
            wanted.iter().map(|(shelved, index)| shelved.segment.block_hash(*index)).collect();
        let mut found: Vec<_> = digests.iter().map(|digest| self.peek(digest.as_ref()?)).collect();
        let (places, on_disk): (Vec<_>, Vec<_>) = (0..wanted.len())
            .filter(|&place| found[place].is_none())
            .filter_map(|place| {
                Some((place, (digests[place]?, wanted[place].0.segment.block_len())))
            })
            .unzip();
        for (place, block) in places.into_iter().zip(self.cache.load(&on_disk)) {
            found[place] = block;
        }
        wanted
            .iter()
            .zip(&found)
            .for_each(|((shelved, index), block)| shelved.mark(*index, block.is_some()));
        found
    }

    /// Waits until `deadline` for those of the blocks that we are fetching ourselves. Returns
    /// whether any of them is still on its way.
    pub(crate) async fn await_own(&self, blocks: &[(SegmentId, u32)], deadline: Instant) -> bool {
        let digest = |(id, index): &(SegmentId, u32)| {
            self.shelf.segments.lock().get(id)?.segment.block_hash(*index)
        };
        let digests: Vec<Digest> = blocks.iter().filter_map(digest).collect();
        for digest in &digests {
            let landing = self.flights.lock().watch_own(digest);
            if let Some(landing) = landing
                && timeout_at(deadline, landing).await.is_err()
            {
                return true;
            }
        }
        false
    }
}
