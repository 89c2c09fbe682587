//! A set of numbers, kept as ranges.

use std::ops::Range;

/// The ranges ascend, and none is empty or touches another.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct RangeSet(Vec<Range<u64>>);

impl RangeSet {
    pub(crate) fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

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
        let first = self.0.partition_point(|range| range.end < new.start);
        let last = self.0.partition_point(|range| range.start <= new.end);
        let join =
            |all: Range<u64>, one: &Range<u64>| all.start.min(one.start)..all.end.max(one.end);
        let joined = self.0[first..last].iter().fold(new, join);
        self.0.splice(first..last, [joined]);
    }

    pub(crate) fn remove(&mut self, gone: Range<u64>) {
        let places = self.places(&gone);
        if !places.is_empty() {
            let ends =
                [self.0[places.start].start..gone.start, gone.end..self.0[places.end - 1].end];
            self.0.splice(places, ends.into_iter().filter(|end| !end.is_empty()));
        }
    }

    pub(crate) fn pop_first(&mut self) -> Option<u64> {
        let first = self.0.first()?.start;
        self.remove(first..first + 1);
        Some(first)
    }

    pub(crate) fn contains(&self, number: u64) -> bool {
        self.overlaps(number..number + 1)
    }

    pub(crate) fn overlaps(&self, numbers: Range<u64>) -> bool {
        !self.places(&numbers).is_empty()
    }

    pub(crate) fn covers(&self, numbers: Range<u64>) -> bool {
        self.within(numbers.clone()).next() == Some(numbers)
    }

    /// The whole ranges that have any of these numbers.
    pub(crate) fn around(&self, numbers: &Range<u64>) -> &[Range<u64>] {
        &self.0[self.places(numbers)]
    }

    /// The parts of `numbers` that are in the set.
    pub(crate) fn within(&self, numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let around = self.around(&numbers).iter();
        around.map(move |range| range.start.max(numbers.start)..range.end.min(numbers.end))
    }

    /// The parts of `numbers` that are not in the set.
    pub(crate) fn gaps(&self, numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (mut next, end) = (numbers.start, numbers.end);
        let bounds = self.within(numbers).chain(std::iter::once(end..end));
        bounds
            .map(move |bound| std::mem::replace(&mut next, bound.end)..bound.start)
            .filter(|gap| !gap.is_empty())
    }

    fn places(&self, numbers: &Range<u64>) -> Range<usize> {
        if numbers.is_empty() {
            return 0..0;
        }
        self.0.partition_point(|range| range.end <= numbers.start)
            ..self.0.partition_point(|range| range.start < numbers.end)
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.insert(range));
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_an_array_of_flags() {
        let (mut rng, mut set, mut flags) =
            (fastrand::Rng::with_seed(1), RangeSet::default(), [false; 64]);
        for _ in 0..5000 {
            let (start, is_added) = (rng.u64(..56), rng.bool());
            let range = start..start + rng.u64(..8);
            if is_added {
                set.insert(range.clone())
            } else {
                set.remove(range.clone())
            }
            range.for_each(|number| flags[number as usize] = is_added);
            let with =
                |flag| Vec::from_iter((5..60).filter(|number| flags[*number as usize] == flag));
            assert_eq!(Vec::from_iter(set.within(5..60).flatten()), with(true));
            assert_eq!(Vec::from_iter(set.gaps(5..60).flatten()), with(false));
            assert!(set.0.windows(2).all(|pair| pair[0].end < pair[1].start));
        }
    }
}
