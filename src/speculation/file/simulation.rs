//! Drives a [`Readahead`] with a list of reads, and counts in blocks what came of its guesses.

use std::collections::HashSet;
use std::ops::Range;

use super::{Pattern, Readahead};
use crate::format::MIB;
use crate::format::pccrc::BLOCK_LEN;
use crate::speculation::tests::SLOW_LINK;

pub(super) const WINDOW: u64 = 4 * MIB;

/// What some reads have cost.
#[derive(Debug)]
pub(in crate::speculation) struct Cost {
    /// The reads that had to fetch a block themselves.
    pub(in crate::speculation) misses: usize,
    /// The blocks that were fetched, over those that were read.
    pub(in crate::speculation) traffic: f64,
}

pub(in crate::speculation) fn cost_of(
    file_len: u64,
    reads: impl IntoIterator<Item = Range<u64>>,
) -> Cost {
    let mut readahead = Readahead::new(file_len);
    let mut fetched = HashSet::new();
    let mut used = HashSet::new();
    let mut misses = 0;
    for read in reads {
        misses += usize::from(blocks_of(&read).any(|block| !fetched.contains(&block)));
        used.extend(blocks_of(&read));
        fetched.extend(blocks_of(&read));
        let mut ahead = readahead.on_read(read.clone(), |_| WINDOW);
        if ahead.pattern == Pattern::Scattered {
            ahead.ranges.extend(readahead.sweep(&read, SLOW_LINK));
        }
        for guess in ahead.ranges {
            assert!(!guess.is_empty() && guess.end <= file_len, "{guess:?} after {read:?}");
            fetched.extend(blocks_of(&guess));
        }
    }
    Cost { misses, traffic: fetched.len() as f64 / used.len() as f64 }
}

fn blocks_of(range: &Range<u64>) -> Range<u64> {
    range.start / BLOCK_LEN..range.end.div_ceil(BLOCK_LEN)
}
