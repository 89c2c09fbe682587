//! A set of chunks, kept as ranges.

use std::ops::Range;

/// The ranges ascend, and none is empty or touches another.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ChunkSet(Vec<Range<u64>>);

impl ChunkSet {
    pub(crate) fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.iter().map(|range| range.end - range.start).sum()
    }

    /// One past the highest chunk.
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

    pub(crate) fn contains(&self, chunk: u64) -> bool {
        self.overlaps(chunk..chunk + 1)
    }

    pub(crate) fn overlaps(&self, chunks: Range<u64>) -> bool {
        !self.places(&chunks).is_empty()
    }

    pub(crate) fn covers(&self, chunks: Range<u64>) -> bool {
        self.within(chunks.clone()).next() == Some(chunks)
    }

    /// The whole ranges that have any of these chunks.
    pub(crate) fn around(&self, chunks: &Range<u64>) -> &[Range<u64>] {
        &self.0[self.places(chunks)]
    }

    /// The parts of `chunks` that are in the set.
    pub(crate) fn within(&self, chunks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let around = self.around(&chunks).iter();
        around.map(move |range| range.start.max(chunks.start)..range.end.min(chunks.end))
    }

    /// The parts of `chunks` that are not in the set.
    pub(crate) fn gaps(&self, chunks: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (mut next, end) = (chunks.start, chunks.end);
        let bounds = self.within(chunks).chain(std::iter::once(end..end));
        bounds
            .map(move |bound| std::mem::replace(&mut next, bound.end)..bound.start)
            .filter(|gap| !gap.is_empty())
    }

    fn places(&self, chunks: &Range<u64>) -> Range<usize> {
        if chunks.is_empty() {
            return 0..0;
        }
        self.0.partition_point(|range| range.end <= chunks.start)
            ..self.0.partition_point(|range| range.start < chunks.end)
    }
}

impl FromIterator<Range<u64>> for ChunkSet {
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
            (fastrand::Rng::with_seed(1), ChunkSet::default(), [false; 64]);
        for _ in 0..5000 {
            let (start, is_added) = (rng.u64(..56), rng.bool());
            let range = start..start + rng.u64(..8);
            if is_added {
                set.insert(range.clone())
            } else {
                set.remove(range.clone())
            }
            range.for_each(|chunk| flags[chunk as usize] = is_added);
            let with =
                |flag| Vec::from_iter((5..60).filter(|chunk| flags[*chunk as usize] == flag));
            assert_eq!(Vec::from_iter(set.within(5..60).flatten()), with(true));
            assert_eq!(Vec::from_iter(set.gaps(5..60).flatten()), with(false));
            assert!(set.0.windows(2).all(|pair| pair[0].end < pair[1].start));
        }
    }
}
