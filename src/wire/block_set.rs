//! A set of the blocks of one segment.

use std::ops::Range;

/// One bit for each block index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BlockSet([u64; 8]);

impl BlockSet {
    /// The most blocks that a segment has.
    pub(crate) const CAPACITY: u32 = 512;
    pub(crate) const ALL: Self = Self([u64::MAX; 8]);

    pub(crate) fn contains(&self, index: u32) -> bool {
        let Some(word) = self.0.get(index as usize / 64) else { return false };
        word & bit_in_word(index) != 0
    }

    /// Adds or removes a block. An index past the capacity is ignored.
    pub(crate) fn set(&mut self, index: u32, is_member: bool) {
        let Some(word) = self.0.get_mut(index as usize / 64) else { return };
        if is_member {
            *word |= bit_in_word(index);
        } else {
            *word &= !bit_in_word(index);
        }
    }

    pub(crate) fn len(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = u32> {
        (0..Self::CAPACITY).filter(move |&index| self.contains(index))
    }

    /// The indexes as ascending ranges, with neighbours merged.
    pub(crate) fn ranges(self) -> Vec<Range<u32>> {
        merge(self.iter())
    }
}

impl FromIterator<u32> for BlockSet {
    fn from_iter<I: IntoIterator<Item = u32>>(indexes: I) -> Self {
        let mut set = Self::default();
        for index in indexes {
            set.set(index, true);
        }
        set
    }
}

fn bit_in_word(index: u32) -> u64 {
    1 << (index % 64)
}

/// Joins ascending numbers into ranges.
pub(super) fn merge(numbers: impl IntoIterator<Item = u32>) -> Vec<Range<u32>> {
    let mut ranges: Vec<Range<u32>> = Vec::new();
    for number in numbers {
        match ranges.last_mut() {
            Some(last) if last.end == number => last.end += 1,
            _ => ranges.push(number..number + 1),
        }
    }
    ranges
}
