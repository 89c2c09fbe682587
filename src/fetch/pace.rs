//! Leaves readahead in its socket while its reader is far behind.
//!
//! On a long fast link, the window is larger than the memory for unread blocks. If all of it came
//! in at once, the furthest blocks would evict those that are read next.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::format::MIB;

/// The reader's place is told in steps of this size, so that few reads wake the jobs.
const STEP: u64 = MIB;
/// A reader that has not moved for so long may have stopped. What it has not read goes to the cache.
const STOP_TIME: Duration = Duration::from_millis(250);
/// Several readers of one file may keep moving and never come near.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// Where a file was last read.
pub(crate) struct ReaderPlace(watch::Sender<u64>);

/// How far ahead of its reader a job may receive.
#[derive(Clone)]
pub(crate) struct Pace {
    place: watch::Receiver<u64>,
    lead: u64,
}

impl Default for ReaderPlace {
    fn default() -> Self {
        Self(watch::Sender::new(0))
    }
}

impl ReaderPlace {
    pub(crate) fn set(&self, offset: u64) {
        let place = offset / STEP * STEP;
        self.0.send_if_modified(|known| std::mem::replace(known, place) != place);
    }

    pub(super) fn pace(&self, lead: u64) -> Pace {
        Pace { place: self.0.subscribe(), lead }
    }
}

impl Pace {
    /// Waits until the reader is near `offset`, or `is_wanted`. False if the reader does not come.
    pub(super) async fn wait_for(&mut self, offset: u64, is_wanted: impl Fn() -> bool) -> bool {
        let began = Instant::now();
        while offset > *self.place.borrow_and_update() + self.lead && !is_wanted() {
            let has_moved = matches!(timeout(STOP_TIME, self.place.changed()).await, Ok(Ok(())));
            if !has_moved || began.elapsed() > MAX_WAIT {
                return false;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_job_waits_for_a_reader_that_moves_and_not_for_one_that_has_stopped() {
        let place = ReaderPlace::default();
        let mut pace = place.pace(4 * MIB);
        let start = Instant::now();
        let reading = async {
            for step in 1..=6 {
                tokio::time::sleep(STOP_TIME / 2).await;
                place.set(step * MIB);
            }
        };
        let (has_come, ()) = tokio::join!(pace.wait_for(10 * MIB, || false), reading);
        assert_eq!((has_come, start.elapsed()), (true, 3 * STOP_TIME));
        assert!(pace.wait_for(20 * MIB, || true).await);
        assert!(!pace.wait_for(20 * MIB, || false).await);
        assert_eq!(start.elapsed(), 4 * STOP_TIME);
    }
}
