//! The deadline of a fetch, which moves on whenever the fetch makes progress.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::format::KIB;

/// Bytes that cannot be verified yet count as progress in steps of this size.
const STEP: u64 = 64 * KIB;
/// On a slow link that many requests divide, the steps are smaller.
const SHARED_STEP: u64 = 4 * KIB;

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

/// When a fetch last made progress. The fetch fails once `timeout` has passed since then.
pub(super) struct Progress {
    /// Tells this fetch from the others, in the in-flight table and in the log.
    id: u64,
    timeout: Duration,
    start: Instant,
    last: Mutex<Instant>,
    furthest_step: AtomicU64,
    is_in_crowd: bool,
    last_shared_step: Mutex<Option<SharedStep>>,
    /// How much of its waiting for members has not counted.
    excused: Mutex<Duration>,
}

/// How far a response had come, and how many bytes all responses of the process had brought by then.
#[derive(Clone, Copy)]
struct SharedStep {
    offset: u64,
    link_total: u64,
}

impl Progress {
    pub(super) fn new(start: Instant, timeout: Duration) -> Self {
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            timeout,
            start,
            last: Mutex::new(start),
            furthest_step: AtomicU64::new(0),
            is_in_crowd: false,
            last_shared_step: Mutex::default(),
            excused: Mutex::default(),
        }
    }

    pub(super) fn in_crowd(self, is_in_crowd: bool) -> Self {
        Self { is_in_crowd, ..self }
    }

    pub(super) fn id(&self) -> u64 {
        self.id
    }

    pub(super) fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(super) fn last(&self) -> Instant {
        *self.last.lock()
    }

    /// Like [`Self::last`], but the start does not count.
    pub(super) fn last_mark(&self) -> Option<Instant> {
        Some(self.last()).filter(|last| *last > self.start)
    }

    pub(super) fn deadline(&self) -> Instant {
        self.last() + self.timeout + *self.excused.lock()
    }

    pub(super) fn mark(&self) {
        *self.last.lock() = Instant::now();
    }

    /// Counts progress that was made at `time`, unless there has been some since.
    pub(super) fn mark_at(&self, time: Instant) {
        let mut last = self.last.lock();
        *last = time.max(*last);
    }

    /// Keeps a wait for something other than the source from counting.
    pub(super) fn postpone(&self, waited: Duration) {
        let mut last = self.last.lock();
        *last = (*last + waited).min(Instant::now());
    }

    /// Gives back time that was spent waiting for members, up to half a timeout in all. It is no
    /// progress, so the idle timeouts of later rounds still grow.
    pub(super) fn excuse(&self, waited: Duration) {
        let mut excused = self.excused.lock();
        *excused = (*excused + waited).min(self.timeout / 2);
    }

    /// Like [`Self::reach`], within a block. That counts only on a shared link: in a crowd, or if
    /// our other responses have brought a whole step meanwhile.
    pub(super) fn reach_within_block(&self, offset: u64, link_total: u64) {
        if self.is_in_crowd {
            return self.reach(offset);
        }
        let now = SharedStep { offset, link_total };
        let mut last = self.last_shared_step.lock();
        let before = *last.get_or_insert(now);
        let own_len = offset.saturating_sub(before.offset);
        if own_len >= SHARED_STEP && link_total >= before.link_total + own_len + STEP {
            *last = Some(now);
            self.mark();
        }
    }

    /// Records how far into a file a response has come. Getting as far as an earlier one is no progress.
    pub(super) fn reach(&self, offset: u64) {
        let step = offset / if self.is_in_crowd { SHARED_STEP } else { STEP };
        let furthest_before = self.furthest_step.fetch_max(step, Ordering::Relaxed);
        if step > furthest_before {
            self.mark();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_a_response_that_gets_further_moves_the_deadline() {
        let second = Duration::from_secs(1);
        let start = Instant::now();
        let progress = Progress::new(start, 30 * second);
        tokio::time::advance(second).await;
        progress.reach(3 * STEP);
        tokio::time::advance(second).await;
        progress.reach(STEP);
        progress.reach(3 * STEP + 1);
        assert_eq!(progress.deadline(), start + 31 * second);
    }

    #[tokio::test(start_paused = true)]
    async fn parts_of_a_block_count_only_while_other_responses_use_the_link() {
        let progress = Progress::new(Instant::now(), Duration::from_secs(30));
        tokio::time::advance(Duration::from_secs(1)).await;
        progress.reach_within_block(0, 0);
        progress.reach_within_block(STEP, STEP);
        progress.reach_within_block(SHARED_STEP - 1, 9 * STEP);
        assert_eq!(progress.last_mark(), None);
        progress.reach_within_block(SHARED_STEP, 9 * STEP);
        assert_eq!(progress.last_mark(), Some(Instant::now()));
    }

    #[tokio::test(start_paused = true)]
    async fn in_a_crowd_waiting_is_given_back_and_parts_of_a_block_count() {
        let second = Duration::from_secs(1);
        let start = Instant::now();
        let [alone, member] =
            [false, true].map(|is_in| Progress::new(start, 30 * second).in_crowd(is_in));
        member.excuse(10 * second);
        member.excuse(10 * second);
        assert_eq!((member.last_mark(), member.deadline()), (None, start + 45 * second));

        tokio::time::advance(second).await;
        alone.reach_within_block(SHARED_STEP, 0);
        member.reach_within_block(SHARED_STEP, 0);
        assert_eq!([alone.last_mark(), member.last_mark()], [None, Some(start + second)]);
    }
}
