//! Reads that touch each other, and the window that grows ahead of them.

use std::ops::Range;

use super::stride::Stride;
use crate::format::pccrc::BLOCK_LEN;
use crate::format::{KIB, MIB};

/// The kernel reorders its own readahead, and leaves out the pages that it has. So a long run may
/// go on this far from its end.
const MAX_SLACK: u64 = 2 * MIB;
/// A run may leave out this part of what it has read, as a divisor.
const SKIPPED_DIVISOR: u64 = 4;
/// A run shorter than this is no more than a look at a file's header.
const MIN_STREAM: u64 = 96 * KIB;
/// One step backwards may be the kernel's reordering. So many in a row are the program's.
const BACKWARD_STEPS: u32 = 2;
/// The window is refilled in about this many requests, which then run in parallel.
const REQUESTS_PER_WINDOW: u64 = 4;
/// So many bytes are hashed together.
const BATCH_LEN: u64 = MIB;
/// A larger window is refilled in more requests, so that it stays nearly full.
const MAX_STEP: u64 = 4 * MIB;

/// How fast a window grows with its run.
#[derive(Clone, Copy)]
pub(super) enum Growth {
    /// Twice what has been read.
    Bold,
    /// Half of that, in a file where readahead has been left unread before.
    Wary,
}

/// A part of a file that has been read without larger gaps.
pub(super) struct Run {
    id: u64,
    /// Where its first read began.
    pub(super) anchor: u64,
    pub(super) span: Range<u64>,
    read_len: u64,
    /// The span with what has been guessed on either side.
    asked: Range<u64>,
    backward_steps: u32,
    pub(super) stride: Option<Stride>,
}

impl Run {
    pub(super) fn new(read: Range<u64>) -> Self {
        Self {
            id: fastrand::u64(..),
            anchor: read.start,
            read_len: len(&read),
            span: read.clone(),
            asked: read,
            backward_steps: 0,
            stride: None,
        }
    }

    pub(super) fn is_continued_by(&self, read: &Range<u64>) -> bool {
        let Range { start, end } = self.span;
        let skipped = len(&self.span) - self.read_len;
        let max_gap = (self.read_len / SKIPPED_DIVISOR).saturating_sub(skipped).min(MAX_SLACK);
        if read.start < start {
            return read.end + max_gap >= start;
        }
        read.start <= end + max_gap && read.start + MAX_SLACK >= end
    }

    /// Adds a read that continues it, and returns what to fetch ahead of that.
    pub(super) fn extend(
        &mut self,
        read: Range<u64>,
        growth: Growth,
        window_for: impl FnOnce(u64) -> u64,
    ) -> Option<Range<u64>> {
        let is_backward = read.start < self.span.start;
        self.backward_steps = if is_backward { self.backward_steps.saturating_add(1) } else { 0 };
        self.span = hull(&self.span, &read);
        self.asked = hull(&self.asked, &read);
        self.read_len = (self.read_len + len(&read)).min(len(&self.span));
        let is_as_foreseen = self.stride.as_ref().is_some_and(|stride| stride.covers(&self.span));
        let has_direction = !is_backward || self.backward_steps >= BACKWARD_STEPS;
        if self.read_len < MIN_STREAM || is_as_foreseen || !has_direction {
            return None;
        }

        let earned = match growth {
            Growth::Bold => self.read_len.saturating_mul(2),
            Growth::Wary => self.read_len / 2,
        };
        let window = earned.min(window_for(self.id));
        let step = request_len(window);
        let guess = if is_backward {
            self.span.start.saturating_sub(window).next_multiple_of(step)..self.asked.start
        } else {
            self.asked.end..(self.span.end + window) / step * step
        };
        if guess.is_empty() {
            return None;
        }
        self.asked = hull(&self.asked, &guess);
        Some(guess)
    }

    pub(super) fn has_unread_guess(&self, file_len: u64) -> bool {
        self.asked.start < self.span.start || self.span.end < self.asked.end.min(file_len)
    }

    pub(super) fn postpone(&mut self, range: &Range<u64>) {
        if self.span.end < range.end && range.end <= self.asked.end {
            self.asked.end = range.start.max(self.span.end);
        } else if self.asked.start <= range.start && range.start < self.span.start {
            self.asked.start = range.end.min(self.span.start);
        }
    }
}

pub(super) fn len(range: &Range<u64>) -> u64 {
    range.end - range.start
}

fn hull(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.min(b.start)..a.end.max(b.end)
}

/// The step in which a window of this size is refilled.
fn request_len(window: u64) -> u64 {
    let parallel_share = (window / REQUESTS_PER_WINDOW).min(MAX_STEP);
    // Hashing is fastest in whole batches, so a small window is not split as finely.
    let least = (window / 3 * 2).clamp(BLOCK_LEN, BATCH_LEN);
    // Multiples of a power of two fall on the boundaries of blocks and batches.
    1 << parallel_share.max(least).ilog2()
}
