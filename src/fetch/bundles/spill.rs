//! Moves the blocks of frames that memory cannot keep to the disk cache, so that a guess is not lost.
//!
//! Nobody has asked for these blocks, so each is stored under its own hash. A read finds one only
//! by the hash that the index gives, and checks it then like any block from the disk.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tracing::debug;

use crate::fetch::block::item_of;
use crate::fetch::store::Store;
use crate::format::MIB;
use crate::format::bundle::Unpacked;
use crate::speculation::{Arrival, CacheRoom, Item, Purpose};
use crate::verify::{self, Algorithm};

/// With more than this waiting for the disk, further frames are dropped.
const MAX_WAITING_LEN: u64 = 8 * MIB;
/// So many frames are unpacked and hashed together.
const FRAMES_AT_ONCE: usize = 16;

/// The frames that wait for the disk. One task at a time works through them.
pub(super) struct Spill {
    store: Arc<Store>,
    queue: Mutex<Queue>,
}

/// A frame that has left memory.
pub(super) struct Evicted {
    pub(super) item: Item,
    pub(super) stored: Bytes,
    /// What its blocks are hashed with.
    pub(super) algorithm: Algorithm,
}

#[derive(Default)]
struct Queue {
    frames: Vec<Evicted>,
    len: u64,
    has_writer: bool,
}

impl Spill {
    pub(super) fn new(store: Arc<Store>) -> Arc<Self> {
        Arc::new(Self { store, queue: Mutex::default() })
    }

    pub(super) fn push(self: &Arc<Self>, frame: Evicted) {
        let mut queue = self.queue.lock();
        if queue.len > MAX_WAITING_LEN {
            return;
        }
        queue.len += frame.stored.len() as u64;
        queue.frames.push(frame);
        if !std::mem::replace(&mut queue.has_writer, true) {
            tokio::spawn(self.clone().write_until_empty());
        }
    }

    async fn write_until_empty(self: Arc<Self>) {
        while let Some(frames) = self.next_batch() {
            let store = self.store.clone();
            self.store.disk_cache.read(move |_| write(&store, &frames)).await;
        }
    }

    /// After `None` the writer has to stop.
    fn next_batch(&self) -> Option<Vec<Evicted>> {
        let mut queue = self.queue.lock();
        let count = queue.frames.len().min(FRAMES_AT_ONCE);
        let batch = Vec::from_iter(queue.frames.drain(..count));
        queue.len -= batch.iter().map(|frame| frame.stored.len() as u64).sum::<u64>();
        queue.has_writer = count > 0;
        queue.has_writer.then_some(batch)
    }
}

/// This blocks.
fn write(store: &Store, frames: &[Evicted]) {
    for of_algorithm in frames.chunk_by(|a, b| a.algorithm == b.algorithm) {
        let mut blocks = Vec::new();
        let mut shares = Vec::new();
        for frame in of_algorithm {
            let Ok(unpacked) = Unpacked::parse(&frame.stored) else { continue };
            let share = frame.stored.len().div_ceil(unpacked.count()) as u64;
            blocks.extend(unpacked.blocks());
            shares.resize(blocks.len(), (frame.item, share));
        }
        let named = verify::name_batch(of_algorithm[0].algorithm, blocks);
        // Those that were read are there already.
        let digests = Vec::from_iter(named.iter().map(|block| *block.digest()));
        let are_stored = store.disk_cache.cache.contains(&digests);
        let new = named.into_iter().zip(shares).zip(are_stored).filter(|(_, is_stored)| !is_stored);
        let (new, shares): (Vec<_>, Vec<_>) = new.map(|(block, _)| block).unzip();
        if store.disk_cache.store_guesses(&new) == CacheRoom::Full {
            debug!(
                count = of_algorithm.len(),
                "dropping guessed frames, as the cache is nearly full"
            );
            continue;
        }
        let account = &mut store.policy.lock().account;
        for (block, share) in new.iter().zip(shares) {
            let len = block.len() as u64;
            let arrival =
                Arrival { block: item_of(block), len, frame: Some(share), is_cached: true };
            account.on_block(&arrival, Purpose::Guess);
        }
    }
}
