//! Limits how much is fetched ahead at once, so that a slow link stays free for the program.

use std::time::Duration;

use super::work::Work;
use crate::format::{KIB, MIB};
use crate::speculation::Limits;

pub(super) const MAX_REQUESTS: u32 = 64;
/// The bytes that may be on their way at once, at first and at most.
const FIRST_LIMIT: u64 = 384 * KIB;
const MAX_LIMIT: u64 = 4 * MIB;
/// However short the link is, so much may be on its way.
const MIN_CEILING: u64 = 128 * KIB;
/// What a listing or a request is taken to weigh.
const LEAST_LEN: u64 = 4 * KIB;
/// Work that takes longer shows that the link is full, and that the program's own reads are waiting.
const SLOW: Duration = Duration::from_secs(1);

/// What is on its way, also for walks that have ended.
pub(super) struct Flow {
    requests: u32,
    listings: u32,
    len: u64,
    /// Found by trial, since small files do not show the rate of a link.
    limit: u64,
    /// What the link, as far as it is known, and the credit allow.
    ceiling: u64,
}

impl Flow {
    pub(super) fn new() -> Self {
        Self { requests: 0, listings: 0, len: 0, limit: FIRST_LIMIT, ceiling: 0 }
    }

    /// Half of the link's reach is two round trips: one to fill the link, and one in its queue.
    pub(super) fn obey(&mut self, limits: Limits) {
        self.ceiling = (limits.max_in_flight / 2).max(MIN_CEILING).min(limits.credit);
    }

    pub(super) fn is_full(&self) -> bool {
        self.requests == MAX_REQUESTS || self.len >= self.limit.min(self.ceiling)
    }

    pub(super) fn listings(&self) -> u32 {
        self.listings
    }

    pub(super) fn begin<N>(&mut self, work: &Work<N>) {
        self.requests += 1;
        self.listings += u32::from(work.is_listing());
        self.len += weight(work);
    }

    /// Slow work halves the limit. Quick work raises it, as long as half of it is in use.
    pub(super) fn end<N>(&mut self, work: &Work<N>, took: Duration) {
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

fn weight<N>(work: &Work<N>) -> u64 {
    match work {
        Work::List(_) => LEAST_LEN,
        Work::Read { len, .. } => LEAST_LEN.max(*len),
    }
}
