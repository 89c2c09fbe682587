//! The one memory budget for blocks: half for those on their way, half for those not yet read.
//!
//! The second part grows up to threefold while many files stream, so that each still fills a batch.

use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::format::{KIB, MIB};

const DEFAULT: u64 = 64 * MIB;
/// Enough for two requests of the largest size.
const SMALLEST: u64 = 16 * MIB;
/// What even a small request costs in connection buffers. This also bounds the connections.
const MIN_GRANT: u64 = 256 * KIB;
const AMPLE_WINDOW: u64 = 2 * MIB;
/// A reader that has not continued its streak for this long gives up its share.
const STREAM_EXPIRY: Duration = Duration::from_secs(2);

pub(super) struct Budget {
    half: u64,
    in_transit: Arc<Semaphore>,
    /// The part of `in_transit` that readahead may take, so that a waiting reader always finds room.
    ahead: Arc<Semaphore>,

    streams: Mutex<LruCache<u64, Instant>>,
}

/// Memory that a job may use until it drops this.
pub(super) struct Grant {
    _in_transit: Option<OwnedSemaphorePermit>,
    _ahead: Option<OwnedSemaphorePermit>,
}

impl Budget {
    /// Takes an eighth of the process's memory limit where that is less than the default.
    pub(super) fn within(memory_limit: Option<u64>) -> Self {
        Self::new(memory_limit.map_or(DEFAULT, |limit| (limit / 8).clamp(SMALLEST, DEFAULT)))
    }

    fn new(total: u64) -> Self {
        let semaphore = |bytes: u64| Arc::new(Semaphore::new(bytes as usize));
        let half = total / 2;
        let streams = Mutex::new(LruCache::unbounded());
        Self { half, in_transit: semaphore(half), ahead: semaphore(half / 4 * 3), streams }
    }

    pub(super) fn ready_capacity(&self) -> u64 {
        self.half
    }

    pub(super) async fn demand(&self, len: u64) -> Grant {
        let permit = self.in_transit.clone().acquire_many_owned(self.weight(len)).await;
        Grant { _in_transit: permit.ok(), _ahead: None }
    }

    pub(super) fn try_ahead(&self, len: u64) -> Option<Grant> {
        let take =
            |from: &Arc<Semaphore>| from.clone().try_acquire_many_owned(self.weight(len)).ok();
        Some(Grant { _ahead: Some(take(&self.ahead)?), _in_transit: Some(take(&self.in_transit)?) })
    }

    /// Returns the stream's window, and the room for unread blocks in which none evicts another's.
    pub(super) fn window_for(&self, stream: u64, now: Instant) -> (u64, u64) {
        let mut streams = self.streams.lock();
        streams.put(stream, now);
        while streams.peek_lru().is_some_and(|(_, seen)| now > *seen + STREAM_EXPIRY) {
            streams.pop_lru();
        }
        let count = streams.len() as u64;
        let windows = (count * AMPLE_WINDOW).clamp(self.half / 2, self.half / 2 * 3);
        (windows / count, 2 * windows)
    }

    fn weight(&self, len: u64) -> u32 {
        len.clamp(MIN_GRANT, self.half / 2) as u32
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn readahead_never_takes_the_room_of_a_waiting_reader() {
        let budget = Budget::new(DEFAULT);
        let ahead: Vec<_> = std::iter::from_fn(|| budget.try_ahead(4 * MIB)).collect();
        assert_eq!(ahead.len(), 6);
        assert!(budget.demand(4 * MIB).now_or_never().is_some());
    }

    #[test]
    fn a_small_host_gets_a_small_budget() {
        let halves =
            [None, Some(256 * MIB), Some(MIB)].map(|limit| Budget::within(limit).half / MIB);
        assert_eq!(halves, [32, 16, 8]);
    }

    #[test]
    fn streams_share_the_window_while_they_last() {
        let (budget, now) = (Budget::new(DEFAULT), Instant::now());
        assert_eq!([1, 2, 1].map(|id| budget.window_for(id, now).0 / MIB), [16, 8, 8]);
        assert_eq!(
            (1..=48).fold(None, |_, id| Some(budget.window_for(id, now))),
            Some((MIB, 96 * MIB))
        );
        assert_eq!(budget.window_for(1, now + 2 * STREAM_EXPIRY), (16 * MIB, 32 * MIB));
    }
}
