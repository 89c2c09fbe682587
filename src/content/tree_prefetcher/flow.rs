//! Limits how much is fetched ahead at once, so that a slow link stays free for the program.

use std::time::Duration;

use super::plan::{SMALL_LEN, Work};
use crate::format::{KIB, MIB};

pub(super) const MAX_REQUESTS: u32 = 64;
/// The bytes that may be on their way at once, at first and at most.
const FIRST_LIMIT: u64 = 384 * KIB;
const MAX_LIMIT: u64 = 4 * MIB;
/// What a listing or a request is taken to weigh.
const LEAST_LEN: u64 = 4 * KIB;
/// Work that takes longer shows that the link is full, and that the program's own reads are waiting.
const SLOW: Duration = Duration::from_secs(1);

/// What is on its way, also for walks that have ended.
pub(super) struct Flow {
    requests: u32,
    listings: u32,
    len: u64,
    limit: u64,
}

impl Flow {
    pub(super) fn new() -> Self {
        Self { requests: 0, listings: 0, len: 0, limit: FIRST_LIMIT }
    }

    pub(super) fn is_full(&self) -> bool {
        self.requests == MAX_REQUESTS || self.len >= self.limit
    }

    pub(super) fn listings(&self) -> u32 {
        self.listings
    }

    pub(super) fn begin(&mut self, work: &Work) {
        self.requests += 1;
        self.listings += u32::from(work.is_listing());
        self.len += weight(work);
    }

    /// Slow work halves the limit. Quick work raises it, as long as half of it is in use.
    pub(super) fn end(&mut self, work: &Work, took: Duration) {
        if took > SLOW {
            self.limit = (self.limit / 2).max(LEAST_LEN);
        } else if 2 * self.len >= self.limit {
            self.limit = (self.limit + 2 * weight(work)).min(MAX_LIMIT);
        }
        self.requests -= 1;
        self.listings -= u32::from(work.is_listing());
        self.len -= weight(work);
    }
}

fn weight(work: &Work) -> u64 {
    match work {
        Work::List(_) => LEAST_LEN,
        Work::Read(_, entry) => entry.len().clamp(LEAST_LEN, SMALL_LEN),
    }
}
