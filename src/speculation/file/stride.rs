//! Runs that begin at even distances, and where the next ones will lie.

use std::ops::Range;

use super::run::{Run, len};
use crate::format::pccrc::BLOCK_LEN;
use crate::format::{KIB, MAX_FILE_LEN, RangeSet};

/// The kernel rounds each read to pages, so even an exact stride varies by this much.
const PAGE_LEN: u64 = 4 * KIB;
/// A run may lie this part of its length from where it was expected, as a divisor.
const TOLERANCE_DIVISOR: u64 = 8;
/// For each run that confirms a stride, so many more are guessed.
const GROWTH: u64 = 2;
/// Each run takes a request of its own.
const MAX_RUNS_AHEAD: u64 = 32;

/// A row of runs, as of the latest one.
#[derive(Clone)]
pub(super) struct Stride {
    pub(super) id: u64,
    first_anchor: u64,
    anchor: u64,
    /// How many steps lie between those two.
    steps: u64,
    /// Where the latest run is expected to lie, going by the one before.
    expected: Range<u64>,
    /// How far the latest run began from where it was expected.
    error: u64,
    /// How many runs have been guessed, from the latest one on.
    runs_asked: u64,
}

/// The stride that a new run at `anchor` belongs to. It is taken from the run before.
pub(super) fn find(runs: &mut [Run], anchor: u64) -> Option<Stride> {
    let known = runs.iter().rev().find_map(|run| run.stride.as_ref()?.followed_by(run, anchor));
    let stride = known.or_else(|| find_new(runs, anchor))?;
    for run in runs {
        run.stride.take_if(|earlier| earlier.id == stride.id);
    }
    Some(stride)
}

/// Looks for two runs of about one length that lie in a row with `anchor`.
fn find_new(runs: &[Run], anchor: u64) -> Option<Stride> {
    for (index, second) in runs.iter().enumerate().rev() {
        for first in runs[..index].iter().rev() {
            let lens = [len(&first.span), len(&second.span)];
            let are_alike = lens[0].abs_diff(lens[1]) <= lens[0].min(lens[1]);
            let are_apart = first.anchor.abs_diff(second.anchor) >= lens[0].min(lens[1]) / 2;
            if are_alike
                && are_apart
                && let Some(stride) = Stride::of_pair(first, second).followed_by(second, anchor)
            {
                return Some(Stride { id: fastrand::u64(..), ..stride });
            }
        }
    }
    None
}

impl Stride {
    fn of_pair(first: &Run, second: &Run) -> Self {
        Self {
            id: 0,
            first_anchor: first.anchor,
            anchor: second.anchor,
            steps: 1,
            expected: second.span.clone(),
            error: 0,
            runs_asked: 0,
        }
    }

    /// The stride one step on, if the run after `latest` can begin at `anchor`.
    fn followed_by(&self, latest: &Run, anchor: u64) -> Option<Self> {
        let error = self.anchor.checked_add_signed(self.distance(1))?.abs_diff(anchor);
        if error > (len(&latest.span) / TOLERANCE_DIVISOR).max(PAGE_LEN) {
            return None;
        }
        Some(Self {
            anchor,
            steps: self.steps + 1,
            expected: shifted(&latest.span, anchor as i64 - self.anchor as i64),
            error,
            runs_asked: self.runs_asked.saturating_sub(1),
            ..*self
        })
    }

    /// The rest of the run that `first_read` begins, and the runs after it.
    pub(super) fn guess(&mut self, first_read: &Range<u64>, window: u64) -> Vec<Range<u64>> {
        let fitting = (window / len(&self.expected).max(BLOCK_LEN)).max(1);
        let wanted = 1 + (GROWTH * (self.steps - 1)).min(fitting).min(MAX_RUNS_AHEAD);
        // Runs that lie close together are asked for in one request, so they are topped up in batches.
        if 4 * self.runs_asked > 3 * wanted {
            return Vec::new();
        }
        let mut blocks = RangeSet::default();
        for ahead in self.runs_asked..wanted {
            let run = shifted(&self.expected, self.distance(ahead));
            if !run.is_empty() {
                let start = run.start.saturating_sub(self.error) / BLOCK_LEN * BLOCK_LEN;
                blocks.insert(start..(run.end + self.error).next_multiple_of(BLOCK_LEN));
            }
        }
        blocks.remove(
            first_read.start / BLOCK_LEN * BLOCK_LEN..first_read.end.next_multiple_of(BLOCK_LEN),
        );
        self.runs_asked = wanted;
        let mut ranges = blocks.ranges().to_vec();
        if self.anchor < self.first_anchor {
            ranges.reverse();
        }
        ranges
    }

    /// Whether the latest run is still about as long as expected.
    pub(super) fn covers(&self, span: &Range<u64>) -> bool {
        len(span) <= len(&self.expected) + len(&self.expected) / 2
    }

    /// How far so many steps lead, by the mean of those so far.
    fn distance(&self, steps: u64) -> i64 {
        let whole = i128::from(self.anchor) - i128::from(self.first_anchor);
        let distance = whole * i128::from(steps) / i128::from(self.steps);
        distance.clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }
}

/// What would lie outside of any file is cut off.
fn shifted(range: &Range<u64>, distance: i64) -> Range<u64> {
    let shift = |offset: u64| offset.saturating_add_signed(distance).min(MAX_FILE_LEN);
    shift(range.start)..shift(range.end)
}
