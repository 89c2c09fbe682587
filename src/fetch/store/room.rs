//! How much the disk cache can take before it has to evict. Guesses may use only that.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::cache::Cache;
use crate::speculation::CacheRoom;

/// Guesses leave this part of the quota free, as a divisor. It covers what other processes write
/// between two looks, and the room that writers reserve ahead.
const FREE_DIVISOR: u64 = 4;
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// An estimate that can be had without waiting for the disk. Before the first look there is no room.
#[derive(Default)]
pub(super) struct Room(Mutex<Estimate>);

#[derive(Default)]
struct Estimate {
    free_len: u64,
    looked_at: Option<Instant>,
}

impl Room {
    /// Looks at the cache, unless that was just done. `queued` bytes wait to be written. This blocks.
    pub(super) fn refresh(&self, cache: &Cache, queued: u64) {
        let mut estimate = self.0.lock();
        if estimate.looked_at.is_some_and(|time| time.elapsed() < LOOK_INTERVAL) {
            return;
        }
        estimate.looked_at = Some(Instant::now());
        drop(estimate);
        let used = cache.used() + queued;
        let limit = cache.quota() - cache.quota() / FREE_DIVISOR;
        self.0.lock().free_len = limit.saturating_sub(used);
    }

    /// Whether `len` more bytes fit.
    pub(super) fn for_len(&self, len: u64) -> CacheRoom {
        if self.0.lock().free_len >= len { CacheRoom::Free } else { CacheRoom::Full }
    }

    pub(super) fn on_write(&self, len: u64) {
        let mut estimate = self.0.lock();
        estimate.free_len = estimate.free_len.saturating_sub(len);
    }
}
