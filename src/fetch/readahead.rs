//! Grows the readahead window while a reader keeps its streak.

use std::ops::Range;

use super::block::BATCH_LEN;
use crate::format::pccrc::BLOCK_LEN;
use crate::format::{KIB, MIB};

/// The kernel reorders its own readahead, so a read this close to the last one continues the streak.
const MIN_REORDER_SLACK: u64 = 256 * KIB;
/// The slack grows with the streak up to this, as more of the kernel's requests are under way at once.
const MAX_REORDER_SLACK: u64 = 2 * MIB;
/// A streak shorter than this is no more than a look at a file's header.
const MIN_STREAK: u64 = 96 * KIB;
/// At most this many times the bytes of a streak are fetched in vain when it ends.
const GROWTH: u64 = 2;
/// The window is refilled in about this many requests, which then run in parallel.
const REQUESTS_PER_WINDOW: u64 = 4;
/// Programs that read one file at the same time each have a streak.
const MAX_STREAKS: usize = 16;

/// The streaks on one file, most recent last.
#[derive(Default)]
pub(crate) struct Readahead(Vec<Streak>);

/// A row of reads that each began where the last one ended.
struct Streak {
    id: u64,
    /// The end of the furthest read.
    position: u64,
    bytes_read: u64,
    /// The end of what has been asked for.
    ahead: u64,
}

impl Readahead {
    /// Records a read and returns what to fetch ahead of it, which may reach past the end of the file.
    ///
    /// `window_for` gives the largest window that the streak with that identifier may have.
    pub(crate) fn on_read(
        &mut self,
        read: Range<u64>,
        window_for: impl FnOnce(u64) -> u64,
    ) -> Option<Range<u64>> {
        let Some(index) = self.0.iter().rposition(|streak| streak.is_continued_by(&read)) else {
            self.start_streak(read);
            return None;
        };
        self.0[index..].rotate_left(1);
        let streak = self.0.last_mut()?;
        streak.position = streak.position.max(read.end);
        streak.ahead = streak.ahead.max(streak.position);
        streak.bytes_read += read.end - read.start;
        if streak.bytes_read < MIN_STREAK {
            return None;
        }

        let window = streak.bytes_read.saturating_mul(GROWTH).min(window_for(streak.id));
        let step = request_len(window);
        let end = (streak.position + window) / step * step;
        if end <= streak.ahead {
            return None;
        }
        let range = streak.ahead..end;
        streak.ahead = end;
        Some(range)
    }

    /// Takes back a range that could not be started, so that a later read offers it again.
    pub(crate) fn postpone(&mut self, range: &Range<u64>) {
        for streak in &mut self.0 {
            if streak.position < range.end && range.end <= streak.ahead {
                streak.ahead = range.start;
            }
        }
    }

    fn start_streak(&mut self, read: Range<u64>) {
        if self.0.len() == MAX_STREAKS {
            self.0.remove(0);
        }
        let id = fastrand::u64(..);
        let bytes_read = read.end - read.start;
        self.0.push(Streak { id, position: read.end, bytes_read, ahead: read.end });
    }
}

impl Streak {
    fn is_continued_by(&self, read: &Range<u64>) -> bool {
        let slack = self.bytes_read.clamp(MIN_REORDER_SLACK, MAX_REORDER_SLACK);
        read.start.abs_diff(self.position) <= slack
    }
}

/// The step in which a window of this size is refilled.
fn request_len(window: u64) -> u64 {
    let parallel_share = window / REQUESTS_PER_WINDOW;
    // Hashing is fastest in whole batches, so a small window is not split as finely.
    let least = (window / 3 * 2).clamp(BLOCK_LEN, BATCH_LEN);
    // Multiples of a power of two fall on the boundaries of blocks and batches.
    1 << parallel_share.max(least).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: u64 = 128 * KIB;

    fn read(readahead: &mut Readahead, start: u64) -> Option<Range<u64>> {
        readahead.on_read(start..start + READ, |_| 16 * MIB)
    }

    #[test]
    fn requests_are_whole_blocks_and_grow_to_a_quarter_of_the_window() {
        let windows = [64 * KIB, 192 * KIB, 2 * MIB, 16 * MIB];
        assert_eq!(windows.map(request_len), [64 * KIB, 128 * KIB, MIB, 4 * MIB]);
    }

    #[test]
    fn scattered_reads_fetch_nothing_ahead() {
        let mut readahead = Readahead::default();
        assert!((0..100).all(|i| read(&mut readahead, i * 37 % 100 * MIB).is_none()));
    }

    #[test]
    fn interleaved_and_reordered_streaks_each_grow_to_their_limit_without_gaps() {
        let mut readahead = Readahead::default();
        let mut ends = [None, None];
        for i in 0..400 {
            for (stream, end) in ends.iter_mut().enumerate() {
                let start = stream as u64 * 1024 * MIB + (i ^ 1) * READ;
                if let Some(range) = read(&mut readahead, start) {
                    assert!(end.is_none_or(|end| range.start == end));
                    assert!(range.end <= start + 2 * READ + 16 * MIB);
                    *end = Some(range.end);
                }
            }
        }
        assert_eq!(ends, [Some(64 * MIB), Some(1088 * MIB)]);
    }

    #[test]
    fn a_postponed_range_is_offered_again() {
        let mut readahead = Readahead::default();
        let range = (0..40).filter_map(|i| read(&mut readahead, i * READ)).last().unwrap();
        readahead.postpone(&range);
        assert_eq!(read(&mut readahead, 40 * READ).unwrap().start, range.start);
    }
}
