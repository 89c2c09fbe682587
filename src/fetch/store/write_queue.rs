//! What waits to be written to the disk cache. Readers do not wait for that, and it stays bounded.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use tracing::debug;

use crate::cache::MetadataKey;
use crate::fetch::block::SegmentBlock;
use crate::format::MIB;
use crate::verify::{Digest, Verified};

/// With more than this waiting, a job slows down to the pace of the disk for up to `PACE_WAIT`.
const PACE_LEN: u64 = 4 * MIB;
pub(super) const PACE_WAIT: Duration = Duration::from_millis(500);
/// With more than this waiting, the disk is stuck, and further blocks are not cached.
const MAX_LEN: u64 = 32 * MIB;
/// What an item costs besides its bytes.
const ITEM_OVERHEAD: u64 = 512;

/// A queue that many fill, and that one writer at a time empties in batches.
#[derive(Default)]
pub(super) struct WriteQueue {
    state: Mutex<State>,
    has_written: Notify,
}

/// What waits to be written.
#[derive(Default)]
struct State {
    next: Batch,
    /// Every block that is not in the cache yet. The memory for unread blocks may have dropped it.
    unwritten: HashMap<Digest, Verified>,
    /// The bytes of `next` and of the batch that is being written.
    len: u64,
    has_writer: bool,
}

/// What is written together.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) blocks: Vec<Verified>,
    /// What to add to the segment index.
    pub(super) index_entries: Vec<SegmentBlock>,
    pub(super) records: Vec<(MetadataKey, Vec<u8>)>,
    len: u64,
}

/// What became of something that was pushed.
#[derive(Debug, PartialEq)]
pub(super) enum Pushed {
    /// The caller has to start the writer.
    NeedsWriter,
    Queued,
    Dropped,
}

impl WriteQueue {
    pub(super) fn push_blocks(&self, blocks: &[Verified], entries: &[SegmentBlock]) -> Pushed {
        let bytes: u64 = blocks.iter().map(|block| block.len() as u64).sum();
        self.push(bytes + ITEM_OVERHEAD * entries.len() as u64, |state| {
            state.unwritten.extend(blocks.iter().map(|block| (*block.digest(), block.clone())));
            state.next.blocks.extend_from_slice(blocks);
            state.next.index_entries.extend_from_slice(entries);
        })
    }

    pub(super) fn push_record(&self, key: MetadataKey, value: Vec<u8>) -> Pushed {
        self.push(value.len() as u64 + ITEM_OVERHEAD, |state| state.next.records.push((key, value)))
    }

    fn push(&self, len: u64, add: impl FnOnce(&mut State)) -> Pushed {
        let mut state = self.state.lock();
        if len == 0 || state.len > MAX_LEN {
            return Pushed::Dropped;
        }
        add(&mut state);
        state.len += len;
        state.next.len += len;
        if state.has_writer {
            return Pushed::Queued;
        }
        state.has_writer = true;
        Pushed::NeedsWriter
    }

    /// For the writer: forgets what it has written, and gives it more. After `None` it has to stop.
    pub(super) fn next_batch(&self, written: &Batch) -> Option<Batch> {
        let mut state = self.state.lock();
        for block in &written.blocks {
            state.unwritten.remove(block.digest());
        }
        state.len -= written.len;
        state.has_writer = state.len > 0;
        let batch = std::mem::take(&mut state.next);
        drop(state);
        self.has_written.notify_waiters();
        if batch.len > 0 { Some(batch) } else { None }
    }

    pub(super) fn len(&self) -> u64 {
        self.state.lock().len
    }

    pub(super) fn unwritten(&self, digest: &Digest) -> Option<Verified> {
        self.state.lock().unwritten.get(digest).cloned()
    }

    /// Slows the caller down to the pace of the disk, unless that is stuck.
    pub(super) async fn keep_pace(&self) {
        let queued = self.state.lock().len;
        if queued > MAX_LEN {
            debug!(queued, "the cache's disk is too far behind; new blocks are not cached");
        } else if queued > PACE_LEN {
            let began = Instant::now();
            self.drain_to(PACE_LEN, PACE_WAIT).await;
            debug!(queued, took = ?began.elapsed(), "waited for writes to the cache");
        }
    }

    /// Waits until at most `len` bytes are unwritten, or for `limit`.
    pub(super) async fn drain_to(&self, len: u64, limit: Duration) {
        let deadline = Instant::now() + limit;
        loop {
            let has_written = self.has_written.notified();
            if self.state.lock().len <= len {
                return;
            }
            if timeout_at(deadline, has_written).await.is_err() {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(len: u64) -> Verified {
        Verified::trusted_root(vec![0; len as usize].into())
    }

    #[test]
    fn one_writer_runs_and_a_block_stays_readable_until_it_is_written() {
        let queue = WriteQueue::default();
        assert_eq!(queue.push_blocks(&[block(1)], &[]), Pushed::NeedsWriter);
        assert_eq!(queue.push_blocks(&[block(2)], &[]), Pushed::Queued);
        let batch = queue.next_batch(&Batch::default()).expect("a batch");
        assert_eq!(batch.blocks.len(), 2);
        assert!(queue.unwritten(block(1).digest()).is_some());

        assert!(queue.next_batch(&batch).is_none());
        assert!(queue.unwritten(block(1).digest()).is_none());
        assert_eq!(queue.push_blocks(&[block(3)], &[]), Pushed::NeedsWriter);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_disk_paces_jobs_and_a_stuck_one_is_passed_over() {
        let queue = WriteQueue::default();
        let start = Instant::now();
        let large = [block(PACE_LEN + 1)];
        queue.push_blocks(&large, &[]);
        queue.keep_pace().await;
        assert_eq!(start.elapsed(), PACE_WAIT);

        for _ in 1..MAX_LEN / PACE_LEN {
            assert_eq!(queue.push_blocks(&large, &[]), Pushed::Queued);
        }
        assert_eq!(queue.push_blocks(&large, &[]), Pushed::Dropped);
        queue.keep_pace().await;
        assert_eq!(start.elapsed(), PACE_WAIT);
    }
}
