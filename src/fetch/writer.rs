//! Writes to the cache behind the readers' backs, in batches and on one thread at a time.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::Fetcher;
use super::job::Caching;
use crate::blocking::HANG_LIMIT;
use crate::cache::NoteKey;
use crate::format::MIB;
use crate::format::pccrc::Segment;
use crate::verify::{Digest, Verified};

/// With more than this waiting, a job slows down to the pace of the disk for up to `PACE_WAIT`.
const PACE_LEN: u64 = 4 * MIB;
const PACE_WAIT: Duration = Duration::from_millis(500);
/// With more than this waiting, the disk is stuck, and further blocks are not cached.
const MAX_LEN: u64 = 32 * MIB;
/// What an item costs besides its bytes.
const OVERHEAD: u64 = 512;

#[derive(Default)]
pub(super) struct Writer {
    queue: Mutex<Queue>,
    has_written: Notify,
}

#[derive(Default)]
struct Queue {
    next: Batch,
    /// Every block that is not in the cache yet. The memory for unread blocks may have dropped it.
    unwritten: HashMap<Digest, Verified>,
    len: u64,
    is_running: bool,
}

#[derive(Default)]
struct Batch {
    blocks: Vec<Verified>,
    /// The segment and index of each block.
    places: Vec<(Arc<Segment>, u32)>,
    notes: Vec<(NoteKey, Vec<u8>)>,
    len: u64,
}

impl Writer {
    pub(super) fn unwritten(&self, digest: &Digest) -> Option<Verified> {
        self.queue.lock().unwritten.get(digest).cloned()
    }

    /// Waits until at most `len` bytes are unwritten, or for `limit`.
    async fn drain_to(&self, len: u64, limit: Duration) {
        let deadline = Instant::now() + limit;
        loop {
            let has_written = self.has_written.notified();
            if self.queue.lock().len <= len || timeout_at(deadline, has_written).await.is_err() {
                return;
            }
        }
    }
}

impl Fetcher {
    /// Gives blocks to those who wait, and queues them for the cache.
    ///
    /// `is_news` means that a hosted cache may lack them.
    pub(super) async fn land(
        self: &Arc<Self>,
        blocks: Vec<Verified>,
        places: Vec<(Arc<Segment>, u32)>,
        is_news: bool,
        caching: Caching,
    ) {
        self.shelve(&places, false);
        let cached = if caching == Caching::Write { &blocks[..] } else { &[] };
        let len: u64 = cached.iter().map(|block| block.len() as u64).sum();
        self.enqueue(len + OVERHEAD * places.len() as u64, |queue| {
            queue.unwritten.extend(cached.iter().map(|block| (*block.digest(), block.clone())));
            queue.next.blocks.extend_from_slice(cached);
            queue.next.places.extend_from_slice(&places);
        });
        if is_news {
            self.shelf.add_news(&places);
        }
        self.deliver(&blocks);
        if self.writer.queue.lock().len <= MAX_LEN {
            self.writer.drain_to(PACE_LEN, PACE_WAIT).await;
        }
    }

    /// Makes sure that the cache has these objects, which arrived outside a job or long ago.
    pub(crate) async fn keep(self: &Arc<Self>, objects: Vec<Verified>) {
        let digests: Vec<_> = objects.iter().map(|object| *object.digest()).collect();
        let is_cached = self
            .on_disk(move |fetcher| fetcher.cache.will_keep(&digests))
            .await
            .unwrap_or_default();
        let lacking: Vec<_> = objects
            .into_iter()
            .zip(is_cached)
            .filter_map(|(object, is_cached)| (!is_cached).then_some(object))
            .collect();
        let place = |object: &Verified| {
            (Arc::new(Segment::for_object(*object.digest(), object.len() as u32)), 0)
        };
        let places = lacking.iter().map(place).collect();
        self.land(lacking, places, true, Caching::Write).await;
    }

    /// Whether each block is in the cache, or about to be.
    pub(crate) async fn has(self: &Arc<Self>, digests: Vec<Digest>) -> Vec<bool> {
        let queued =
            Vec::from_iter(digests.iter().map(|digest| self.writer.unwritten(digest).is_some()));
        let stored =
            self.on_disk(move |fetcher| fetcher.cache.contains(&digests)).await.unwrap_or_default();
        queued
            .iter()
            .enumerate()
            .map(|(place, is_queued)| *is_queued || stored.get(place) == Some(&true))
            .collect()
    }

    /// Waits for what has been read to reach the cache.
    pub(crate) async fn settled(&self) {
        self.writer.drain_to(0, HANG_LIMIT).await;
    }

    pub(crate) async fn note(self: &Arc<Self>, key: NoteKey, max_len: u64) -> Option<Bytes> {
        self.on_disk(move |fetcher| fetcher.cache.note(&key, max_len)).await?
    }

    pub(crate) fn put_note(self: &Arc<Self>, key: NoteKey, value: Vec<u8>) {
        self.enqueue(value.len() as u64 + OVERHEAD, |queue| queue.next.notes.push((key, value)));
    }

    fn enqueue(self: &Arc<Self>, len: u64, add: impl FnOnce(&mut Queue)) {
        let mut queue = self.writer.queue.lock();
        if len == 0 || queue.len > MAX_LEN || self.cache.quota() == 0 {
            return;
        }
        add(&mut queue);
        queue.len += len;
        queue.next.len += len;
        if !std::mem::replace(&mut queue.is_running, true) {
            let fetcher = self.clone();
            spawn_blocking(move || fetcher.write_queue());
        }
    }

    fn write_queue(&self) {
        let mut written = Batch::default();
        loop {
            let mut queue = self.writer.queue.lock();
            written.blocks.iter().for_each(|block| drop(queue.unwritten.remove(block.digest())));
            queue.len -= written.len;
            queue.is_running = queue.len > 0;
            let batch = std::mem::take(&mut queue.next);
            drop(queue);
            self.writer.has_written.notify_waiters();
            if batch.len == 0 {
                return;
            }
            self.cache.store(&batch.blocks);
            self.shelve(&batch.places, true);
            self.cache.put_notes(&batch.notes);
            written = batch;
        }
    }
}
