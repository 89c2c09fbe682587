//! A set of numbers, kept as ranges.

use std::ops::Range;

/// A set of `u64`s. Its ranges ascend, and none is empty or touches another.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct RangeSet(Vec<Range<u64>>);

impl RangeSet {
    pub(crate) fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many numbers it holds.
    pub(crate) fn count(&self) -> u64 {
        self.0.iter().map(|range| range.end - range.start).sum()
    }

    /// One past the highest number.
    pub(crate) fn end(&self) -> u64 {
        self.0.last().map_or(0, |last| last.end)
    }

    pub(crate) fn insert(&mut self, new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        // The ranges that overlap or touch the new one are merged with it.
        let first = self.0.partition_point(|range| range.end < new.start);
        let end = self.0.partition_point(|range| range.start <= new.end);
        let mut merged = new;
        for range in &self.0[first..end] {
            merged.start = merged.start.min(range.start);
            merged.end = merged.end.max(range.end);
        }
        self.0.splice(first..end, [merged]);
    }

    pub(crate) fn remove(&mut self, gone: Range<u64>) {
        let indexes = self.overlapping(&gone);
        if indexes.is_empty() {
            return;
        }
        let kept_before = self.0[indexes.start].start..gone.start;
        let kept_after = gone.end..self.0[indexes.end - 1].end;
        let kept = [kept_before, kept_after].into_iter().filter(|range| !range.is_empty());
        self.0.splice(indexes, kept);
    }

    /// Removes and returns the lowest number.
    pub(crate) fn pop_first(&mut self) -> Option<u64> {
        let first = self.0.first()?.start;
        self.remove(first..first + 1);
        Some(first)
    }

    pub(crate) fn contains(&self, number: u64) -> bool {
        self.overlaps(number..number + 1)
    }

    /// Whether it holds any of these numbers.
    pub(crate) fn overlaps(&self, numbers: Range<u64>) -> bool {
        !self.overlapping(&numbers).is_empty()
    }

    /// Whether it holds all of these numbers. False for an empty range.
    pub(crate) fn covers(&self, numbers: Range<u64>) -> bool {
        self.within(numbers.clone()).next() == Some(numbers)
    }

    /// The whole ranges that have any of these numbers.
    pub(crate) fn around(&self, numbers: &Range<u64>) -> &[Range<u64>] {
        &self.0[self.overlapping(numbers)]
    }

    /// The parts of `numbers` that are in the set.
    pub(crate) fn within(&self, numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let around = self.around(&numbers).iter();
        around.map(move |range| range.start.max(numbers.start)..range.end.min(numbers.end))
    }

    /// The parts of `numbers` that are not in the set.
    pub(crate) fn gaps(&self, numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut gap_start = numbers.start;
        // An empty range at the end closes the last gap.
        let sentinel = numbers.end..numbers.end;
        let held = self.within(numbers).chain(std::iter::once(sentinel));
        let gaps = held.map(move |held| {
            let gap = gap_start..held.start;
            gap_start = held.end;
            gap
        });
        gaps.filter(|gap| !gap.is_empty())
    }

    /// The indexes of the ranges that have any of these numbers.
    fn overlapping(&self, numbers: &Range<u64>) -> Range<usize> {
        if numbers.is_empty() {
            return 0..0;
        }
        let first = self.0.partition_point(|range| range.end <= numbers.start);
        let end = self.0.partition_point(|range| range.start < numbers.end);
        first..end
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::default();
        for range in ranges {
            set.insert(range);
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_an_array_of_flags() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut set = RangeSet::default();
        let mut flags = [false; 64];
        for _ in 0..5000 {
            let start = rng.u64(..56);
            let is_added = rng.bool();
            let range = start..start + rng.u64(..8);
            flags[range.start as usize..range.end as usize].fill(is_added);
            if is_added {
                set.insert(range);
            } else {
                set.remove(range);
            }
            let with =
                |flag| Vec::from_iter((5..60).filter(|number| flags[*number as usize] == flag));
            assert_eq!(Vec::from_iter(set.within(5..60).flatten()), with(true));
            assert_eq!(Vec::from_iter(set.gaps(5..60).flatten()), with(false));
            assert!(set.0.windows(2).all(|pair| pair[0].end < pair[1].start));
        }
    }
}
