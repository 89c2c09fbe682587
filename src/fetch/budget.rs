//! The one memory budget for blocks: half for those in flight, half for those not yet read.
//!
//! The second part grows up to threefold while many files stream, so that each still fills a batch.

use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::format::{KIB, MIB};

const DEFAULT_TOTAL: u64 = 64 * MIB;
/// Enough for two requests of the largest size.
const MIN_TOTAL: u64 = 16 * MIB;
/// What even a small request costs in connection buffers. This also bounds the connections.
const MIN_RESERVATION: u64 = 256 * KIB;
/// With this window a stream has one batch to read while the next is in flight.
const AMPLE_WINDOW: u64 = 2 * MIB;
/// A reader that has not continued its streak for this long gives up its share.
pub(super) const STREAM_EXPIRY: Duration = Duration::from_secs(2);

/// The part of the process's memory limit that blocks may take, as a divisor.
const MEMORY_LIMIT_DIVISOR: u64 = 8;
/// This part of the memory in flight is kept from readahead, for the readers that wait.
const DEMAND_DIVISOR: u64 = 4;
/// Unread blocks get so many times the windows, as a window is refilled before it is read.
const UNREAD_PER_WINDOW: u64 = 2;
/// For many streams, the memory for unread blocks grows to so many times its usual size.
const MAX_UNREAD_GROWTH: u64 = 3;

/// Hands out memory to jobs, and readahead windows to streams.
pub(super) struct Budget {
    half: u64,
    in_flight: Arc<Semaphore>,
    /// The part of `in_flight` that readahead may take, so that a waiting reader always finds room.
    readahead: Arc<Semaphore>,
    /// When each stream last read.
    streams: Mutex<LruCache<u64, Instant>>,
}

/// Memory that a job may use until it drops this.
pub(crate) struct Reservation {
    _in_flight: Option<OwnedSemaphorePermit>,
    _readahead: Option<OwnedSemaphorePermit>,
}

/// How memory is divided among the streams that are reading now.
#[derive(Debug, PartialEq)]
pub(super) struct StreamShare {
    /// How far one stream may read ahead.
    pub(super) window: u64,
    pub(super) streams: u64,
    /// The memory for unread blocks in which no stream evicts another's.
    pub(super) unread_capacity: u64,
}

impl Budget {
    /// Takes an eighth of the process's memory limit where that is less than the default.
    pub(super) fn within(memory_limit: Option<u64>) -> Self {
        let total = match memory_limit {
            Some(limit) => (limit / MEMORY_LIMIT_DIVISOR).clamp(MIN_TOTAL, DEFAULT_TOTAL),
            None => DEFAULT_TOTAL,
        };
        let half = total / 2;
        Self {
            half,
            in_flight: Arc::new(Semaphore::new(half as usize)),
            readahead: Arc::new(Semaphore::new((half - half / DEMAND_DIVISOR) as usize)),
            streams: Mutex::new(LruCache::unbounded()),
        }
    }

    /// The memory for unread blocks before any file streams.
    pub(super) fn unread_capacity(&self) -> u64 {
        self.half
    }

    /// How far ahead of its reader a stream may have arrived. No window in memory is as large.
    pub(super) fn max_lead(&self) -> u64 {
        self.half / 4 * 3
    }

    /// Waits in line for memory, for blocks that a reader needs now.
    pub(super) async fn reserve(&self, len: u64) -> Reservation {
        let permit = self.in_flight.clone().acquire_many_owned(self.cost(len)).await;
        Reservation { _in_flight: permit.ok(), _readahead: None }
    }

    /// Like [`Self::reserve`], if that needs no waiting.
    pub(super) fn try_reserve(&self, len: u64) -> Option<Reservation> {
        let permit = self.in_flight.clone().try_acquire_many_owned(self.cost(len)).ok()?;
        Some(Reservation { _in_flight: Some(permit), _readahead: None })
    }

    pub(super) fn try_reserve_readahead(&self, len: u64) -> Option<Reservation> {
        let permit = self.readahead.clone().try_acquire_many_owned(self.cost(len)).ok()?;
        Some(Reservation { _readahead: Some(permit), ..self.try_reserve(len)? })
    }

    /// Waits for other readahead, but never stands in line before a reader.
    pub(super) async fn reserve_readahead(&self, len: u64) -> Option<Reservation> {
        let permit = self.readahead.clone().acquire_many_owned(self.cost(len)).await.ok()?;
        Some(Reservation { _readahead: Some(permit), ..self.try_reserve(len)? })
    }

    /// Records that `stream` is reading, and returns its share.
    pub(super) fn share_for(&self, stream: u64, now: Instant) -> StreamShare {
        let mut streams = self.streams.lock();
        streams.put(stream, now);
        while streams.peek_lru().is_some_and(|(_, seen)| now > *seen + STREAM_EXPIRY) {
            streams.pop_lru();
        }
        let count = streams.len() as u64;
        let usual_windows = self.half / UNREAD_PER_WINDOW;
        let all_windows =
            (count * AMPLE_WINDOW).clamp(usual_windows, MAX_UNREAD_GROWTH * usual_windows);
        StreamShare {
            window: all_windows / count,
            streams: count,
            unread_capacity: UNREAD_PER_WINDOW * all_windows,
        }
    }

    /// An object's length is only a limit, which may exceed the budget. Two of any size still fit.
    fn cost(&self, len: u64) -> u32 {
        len.clamp(MIN_RESERVATION, self.half / 2) as u32
    }
}

/// The largest readahead window beside a cache of this quota.
///
/// A window's blocks arrive in any order. If they could fill the cache, the first ones of the window
/// could evict the last ones, which are read later. A tiny cache is not worth a slower read.
pub(super) fn window_limit(cache_quota: u64) -> u64 {
    match cache_quota {
        0 => u64::MAX,
        quota => (quota / 2).max(AMPLE_WINDOW),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readahead_never_takes_the_room_of_a_waiting_reader() {
        let budget = Budget::within(None);
        let ahead: Vec<_> = std::iter::from_fn(|| budget.try_reserve_readahead(4 * MIB)).collect();
        assert_eq!(ahead.len(), 6);
        assert!(budget.try_reserve(4 * MIB).is_some());
    }

    #[test]
    fn a_window_takes_at_most_half_of_a_small_cache() {
        assert_eq!([MIB, 8 * MIB, 32 * MIB].map(window_limit), [2 * MIB, 4 * MIB, 16 * MIB]);
        assert_eq!(window_limit(0), u64::MAX);
    }

    #[test]
    fn a_small_host_gets_a_small_budget() {
        let halves =
            [None, Some(256 * MIB), Some(MIB)].map(|limit| Budget::within(limit).half / MIB);
        assert_eq!(halves, [32, 16, 8]);
    }

    #[test]
    fn streams_share_the_window_while_they_last() {
        let budget = Budget::within(None);
        let now = Instant::now();
        assert_eq!([1, 2, 1].map(|id| budget.share_for(id, now).window / MIB), [16, 8, 8]);
        for id in 1..48 {
            budget.share_for(id, now);
        }
        let crowded = StreamShare { window: MIB, streams: 48, unread_capacity: 96 * MIB };
        assert_eq!(budget.share_for(48, now), crowded);
        let alone = StreamShare { window: 16 * MIB, streams: 1, unread_capacity: 32 * MIB };
        assert_eq!(budget.share_for(1, now + 2 * STREAM_EXPIRY), alone);
    }
}
