//! Guesses which parts of one file are read next.
//!
//! Reads that touch each other form a *run*. A run that grows is read ahead in its direction. Runs
//! that begin at even distances form a *stride*, as the chunks of one column in a table do. The
//! runs that remain are *scattered*, and enough of them make a pass over the whole file.

mod run;
mod scatter;
#[cfg(test)]
pub(super) mod simulation;
mod stride;
#[cfg(test)]
mod tests;

use std::ops::Range;

use super::Limits;
use run::{Growth, Run};
use scatter::Scatter;

/// Enough for the programs that read one file at a time, or for the columns of a table.
const MAX_RUNS: usize = 24;

/// What has been seen of the reads of one file.
pub(crate) struct Readahead {
    file_len: u64,
    /// The one that was read last is last.
    runs: Vec<Run>,
    scatter: Scatter,
}

/// What follows from a read.
pub(crate) struct Ahead {
    /// What to fetch, in the order in which it will be read.
    pub(crate) ranges: Vec<Range<u64>>,
    pub(crate) pattern: Pattern,
}

/// How a read relates to earlier ones.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pattern {
    Run,
    Stride,
    Scattered,
}

impl Readahead {
    pub(crate) fn new(file_len: u64) -> Self {
        Self { file_len, runs: Vec::new(), scatter: Scatter::default() }
    }

    /// `window_for` gives the largest window that the stream with that identifier may have.
    pub(crate) fn on_read(
        &mut self,
        read: Range<u64>,
        window_for: impl FnOnce(u64) -> u64,
    ) -> Ahead {
        let mut ahead = match self.runs.iter().rposition(|run| run.is_continued_by(&read)) {
            Some(index) => self.continue_run(index, read, window_for),
            None => self.start_run(read, window_for),
        };
        for range in &mut ahead.ranges {
            range.end = range.end.min(self.file_len);
        }
        ahead.ranges.retain(|range| !range.is_empty());
        ahead
    }

    /// Counts a scattered read. Once they make a pass over the file, returns its next part.
    pub(crate) fn sweep(&mut self, read: &Range<u64>, limits: Limits) -> Option<Range<u64>> {
        self.scatter.on_read(read, self.file_len, limits)
    }

    /// What is left of a guess that readers may have come to meanwhile.
    pub(crate) fn unread_part(&self, mut guess: Range<u64>) -> Range<u64> {
        for Run { span, .. } in &self.runs {
            if span.contains(&guess.start) {
                guess.start = span.end.min(guess.end);
            } else if span.start < guess.end && guess.end <= span.end {
                guess.end = span.start;
            }
        }
        guess
    }

    /// Takes back a range that could not be started, so that a later read offers it again.
    pub(crate) fn postpone(&mut self, range: &Range<u64>) {
        for run in &mut self.runs {
            run.postpone(range);
        }
    }

    fn continue_run(
        &mut self,
        index: usize,
        read: Range<u64>,
        window_for: impl FnOnce(u64) -> u64,
    ) -> Ahead {
        let mut run = self.runs.remove(index);
        let has_overshot = self.runs.iter().any(|other| other.has_unread_guess(self.file_len));
        let growth = if has_overshot { Growth::Wary } else { Growth::Bold };
        let ranges = Vec::from_iter(run.extend(read, growth, window_for));
        self.runs.push(run);
        Ahead { ranges, pattern: Pattern::Run }
    }

    fn start_run(&mut self, read: Range<u64>, window_for: impl FnOnce(u64) -> u64) -> Ahead {
        let mut run = Run::new(read);
        let mut ahead = Ahead { ranges: Vec::new(), pattern: Pattern::Scattered };
        if let Some(mut stride) = stride::find(&mut self.runs, run.anchor) {
            let window = window_for(stride.id);
            ahead = Ahead { ranges: stride.guess(&run.span, window), pattern: Pattern::Stride };
            run.stride = Some(stride);
        }
        if self.runs.len() == MAX_RUNS {
            self.runs.remove(0);
        }
        self.runs.push(run);
        ahead
    }
}
