//! Divides the limit of open files between the workers and the files that wait to be synced.

use rustix::process::{Resource, getrlimit};

/// For the rest of the process: its runtime, its cache, and the folders above the one being listed.
const RESERVED: u64 = 32;
/// A worker's file, folder, source and connection, and the folder of the leaf that waits for it.
const PER_WORKER: u64 = 5;
/// One batch waits while another is synced, and each file holds itself and its folder open.
const PER_BATCH_PLACE: u64 = 4;
/// Small files cost a round trip each, so many are copied at a time.
const MAX_WORKERS: u64 = 64;
const MAX_BATCH_LEN: u64 = 1024;

/// How much the copy of a tree does at a time.
#[derive(Debug, PartialEq)]
pub(super) struct Concurrency {
    pub(super) workers: usize,
    pub(super) batch_len: usize,
}

impl Concurrency {
    pub(super) fn of_process() -> Self {
        Self::within(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
    }

    /// The workers and the batches each get half of what is not reserved.
    fn within(descriptors: u64) -> Self {
        let half = descriptors.saturating_sub(RESERVED) / 2;
        Self {
            workers: (half / PER_WORKER).clamp(1, MAX_WORKERS) as usize,
            batch_len: (half / PER_BATCH_PLACE).clamp(1, MAX_BATCH_LEN) as usize,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lower_limit_means_less_at_a_time_but_never_nothing() {
        for (limit, workers, batch_len) in
            [(0, 1, 1), (64, 3, 4), (1024, 64, 124), (u64::MAX, 64, 1024)]
        {
            assert_eq!(Concurrency::within(limit), Concurrency { workers, batch_len });
        }
    }
}
