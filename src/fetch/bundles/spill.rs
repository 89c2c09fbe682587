//! Moves the blocks of frames that memory cannot keep to the disk cache, so that a guess is not lost.
//!
//! Nobody has asked for these blocks, so each is stored under its own hash. A read finds one only
//! by the hash that the index gives, and checks it then like any block from the disk.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tracing::debug;

use crate::cache::Cache;
use crate::fetch::store::DiskCache;
use crate::format::MIB;
use crate::format::bundle::Unpacked;
use crate::verify::{self, Algorithm};

/// With more than this waiting for the disk, further frames are dropped.
const MAX_WAITING_LEN: u64 = 8 * MIB;
/// So many frames are unpacked and hashed together.
const FRAMES_AT_ONCE: usize = 16;
/// Guesses leave this part of the quota free, as a divisor, so that they never evict what was read.
const FREE_DIVISOR: u64 = 4;

/// The frames that wait for the disk. One task at a time works through them.
pub(super) struct Spill {
    disk_cache: Arc<DiskCache>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    /// Each with the hash function of its blocks.
    frames: Vec<(Bytes, Algorithm)>,
    len: u64,
    has_writer: bool,
}

impl Spill {
    pub(super) fn new(disk_cache: Arc<DiskCache>) -> Arc<Self> {
        Arc::new(Self { disk_cache, queue: Mutex::default() })
    }

    pub(super) fn push(self: &Arc<Self>, stored: Bytes, algorithm: Algorithm) {
        let mut queue = self.queue.lock();
        if queue.len > MAX_WAITING_LEN {
            return;
        }
        queue.len += stored.len() as u64;
        queue.frames.push((stored, algorithm));
        if !std::mem::replace(&mut queue.has_writer, true) {
            tokio::spawn(self.clone().write_until_empty());
        }
    }

    async fn write_until_empty(self: Arc<Self>) {
        while let Some(frames) = self.next_batch() {
            self.disk_cache.read(move |cache| store(cache, &frames)).await;
        }
    }

    /// After `None` the writer has to stop.
    fn next_batch(&self) -> Option<Vec<(Bytes, Algorithm)>> {
        let mut queue = self.queue.lock();
        let count = queue.frames.len().min(FRAMES_AT_ONCE);
        let batch = Vec::from_iter(queue.frames.drain(..count));
        queue.len -= batch.iter().map(|(stored, _)| stored.len() as u64).sum::<u64>();
        queue.has_writer = count > 0;
        queue.has_writer.then_some(batch)
    }
}

/// This blocks.
fn store(cache: &Cache, frames: &[(Bytes, Algorithm)]) {
    if cache.used() > cache.quota() - cache.quota() / FREE_DIVISOR {
        debug!(count = frames.len(), "dropping guessed frames, as the cache is nearly full");
        return;
    }
    for of_algorithm in frames.chunk_by(|a, b| a.1 == b.1) {
        let unpacked = of_algorithm.iter().filter_map(|(stored, _)| Unpacked::parse(stored).ok());
        let blocks = Vec::from_iter(unpacked.flat_map(|frame| frame.blocks()));
        let named = verify::name_batch(of_algorithm[0].1, blocks);
        // Those that were read are there already.
        let are_stored = cache.contains(&Vec::from_iter(named.iter().map(|block| *block.digest())));
        let new = named.into_iter().zip(are_stored).filter(|(_, is_stored)| !is_stored);
        cache.store(&Vec::from_iter(new.map(|(block, _)| block)));
    }
}
