//! Makes a record of what programs read, and follows an earlier one ahead of them.
//!
//! A record is a list of uses in the order of their first reads. A file of which much is read has
//! several uses, so that the order holds within it too.

use std::collections::HashMap;
use std::ops::Range;

use crate::format::record::{MAX_RANGES, MAX_USES, Use};
use crate::format::{MIB, RangeSet, TreePath};

/// With this much in a use, further reads of its file begin another.
const MAX_USE_LEN: u64 = 4 * MIB;
/// How far past the place that a program has reached its record is fetched, in bytes and in uses.
const WINDOW_LEN: u64 = 32 * MIB;
const WINDOW_USES: usize = 2048;
/// Beyond so many ranges in one file, a further one is not recorded.
const MAX_RANGES_OF_FILE: usize = 65_536;

/// The record of one mount.
#[derive(Default)]
pub(crate) struct Recording {
    uses: Vec<Use>,
    files: HashMap<TreePath, RecordedFile>,
}

struct RecordedFile {
    /// The index of its latest use.
    latest: usize,
    /// The bytes of the uses before that.
    earlier: RangeSet,
}

/// An earlier record, which is fetched a window ahead of a program that follows it.
pub(crate) struct Replay {
    uses: Vec<Use>,
    progress: Vec<Progress>,
    /// For each path, its ranges in the order of the file, each with the index of its use.
    places: HashMap<TreePath, Vec<(Range<u64>, usize)>>,
    /// How many more of its uses have to be reached before it starts.
    reads_needed: u32,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    is_reached: bool,
    is_begun: bool,
}

/// What a replay makes of a read.
#[derive(Default)]
pub(crate) struct Stretch {
    /// What to fetch now.
    pub(crate) due: Vec<Use>,
    /// Whether the read is in a part of the record that is being fetched.
    pub(crate) is_foreseen: bool,
}

impl Recording {
    /// A directory has no bytes. What would pass a record's limits is left out.
    pub(crate) fn add(&mut self, path: &TreePath, bytes: Range<u64>) {
        let is_full = self.uses.len() == MAX_USES;
        let next = self.uses.len();
        match self.files.get_mut(path) {
            Some(file) => {
                let latest = &mut self.uses[file.latest].bytes;
                if bytes.is_empty() || file.earlier.covers(bytes.clone()) {
                    return;
                }
                let has_room = latest.ranges().len() < MAX_RANGES && latest.count() < MAX_USE_LEN;
                if has_room || latest.covers(bytes.clone()) {
                    return latest.insert(bytes);
                }
                if is_full || file.earlier.ranges().len() >= MAX_RANGES_OF_FILE {
                    return;
                }
                for range in latest.ranges() {
                    file.earlier.insert(range.clone());
                }
                file.latest = next;
            }
            None if is_full => return,
            None => {
                let file = RecordedFile { latest: next, earlier: RangeSet::default() };
                self.files.insert(path.clone(), file);
            }
        }
        self.uses.push(Use { path: path.clone(), bytes: RangeSet::from_iter([bytes]) });
    }

    pub(crate) fn uses(&self) -> &[Use] {
        &self.uses
    }

    pub(crate) fn has(&self, path: &TreePath) -> bool {
        self.files.contains_key(path)
    }
}

impl Replay {
    pub(crate) fn new(uses: Vec<Use>, reads_needed: u32) -> Self {
        let mut places: HashMap<TreePath, Vec<_>> = HashMap::new();
        for (index, one) in uses.iter().enumerate() {
            let ranges = one.bytes.ranges().iter().map(|range| (range.clone(), index));
            places.entry(one.path.clone()).or_default().extend(ranges);
        }
        for ranges in places.values_mut() {
            ranges.sort_by_key(|(range, _)| range.start);
        }
        Self { progress: leave_out_streams(&uses), uses, places, reads_needed }
    }

    /// For a record that the caller fetches all at once.
    pub(crate) fn begun(uses: Vec<Use>) -> Self {
        let progress = vec![Progress { is_reached: true, is_begun: true }; uses.len()];
        Self { progress, ..Self::new(uses, 0) }
    }

    /// Whether it has started, and lists this path.
    pub(crate) fn foresees(&self, path: &TreePath) -> bool {
        self.reads_needed == 0 && self.places.contains_key(path)
    }

    pub(crate) fn on_read(&mut self, path: &TreePath, offset: u64) -> Stretch {
        let Some(first) = self.use_near(path, offset) else { return Stretch::default() };
        let mut due = Vec::new();
        if !std::mem::replace(&mut self.progress[first].is_reached, true) {
            self.reads_needed = self.reads_needed.saturating_sub(1);
            if self.reads_needed == 0 {
                due = self.begin_window(first);
            }
        }
        let is_foreseen = self.progress[first].is_begun && self.uses[first].bytes.contains(offset);
        Stretch { due, is_foreseen }
    }

    /// The use of `path` that has the byte at `offset`. Failing that, a file's only one.
    fn use_near(&self, path: &TreePath, offset: u64) -> Option<usize> {
        let ranges = self.places.get(path)?;
        let before = ranges.partition_point(|(range, _)| range.start <= offset);
        let (range, index) = ranges.get(before.saturating_sub(1))?;
        let is_only_use = self.uses[*index].bytes.ranges().len() == ranges.len();
        (range.contains(&offset) || is_only_use).then_some(*index)
    }

    fn begin_window(&mut self, first: usize) -> Vec<Use> {
        let mut due = Vec::new();
        let mut len = 0u64;
        let ahead = self.uses.iter().zip(&mut self.progress).skip(first);
        for (one, progress) in ahead.take(WINDOW_USES) {
            if len > WINDOW_LEN {
                break;
            }
            len = len.saturating_add(one.bytes.count());
            if !std::mem::replace(&mut progress.is_begun, true) {
                due.push(one.clone());
            }
        }
        due
    }
}

/// Counts the uses that only go on with a long sequential read as begun. Readahead does as well there.
fn leave_out_streams(uses: &[Use]) -> Vec<Progress> {
    let mut streams: HashMap<&TreePath, Range<u64>> = HashMap::new();
    let mut progress = vec![Progress::default(); uses.len()];
    for (one, progress) in uses.iter().zip(&mut progress) {
        let (Some(first), end) = (one.bytes.ranges().first(), one.bytes.end()) else { continue };
        let stream = streams.entry(&one.path).or_default();
        let is_dense = end - first.start <= 2 * one.bytes.count();
        if !is_dense || first.start.abs_diff(stream.end) > MAX_USE_LEN {
            stream.start = if is_dense { first.start } else { end };
        }
        progress.is_begun = first.start.saturating_sub(stream.start) >= WINDOW_LEN;
        stream.end = end;
    }
    progress
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::KIB;

    fn path(number: usize) -> TreePath {
        TreePath::parse(number.to_string().as_bytes()).unwrap()
    }

    /// Files named by their numbers, each with `len` bytes.
    fn uses(count: usize, len: u64) -> Vec<Use> {
        let mut recording = Recording::default();
        for number in 0..count {
            recording.add(&path(number), 0..len);
        }
        recording.uses
    }

    fn due_paths(replay: &mut Replay, number: usize) -> Vec<TreePath> {
        replay.on_read(&path(number), 0).due.into_iter().map(|one| one.path).collect()
    }

    #[test]
    fn a_replay_starts_after_enough_of_its_files_and_hands_out_each_once() {
        let mut replay = Replay::new(uses(5, 10), 2);
        for number in [99, 0, 0] {
            assert!(due_paths(&mut replay, number).is_empty());
        }
        assert_eq!(due_paths(&mut replay, 2), [2, 3, 4].map(path));
        assert_eq!(due_paths(&mut replay, 1), [path(1)]);
    }

    #[test]
    fn a_replay_stays_within_its_window() {
        let mut large = Replay::new(uses(10, 20 * MIB), 1);
        assert_eq!(due_paths(&mut large, 0), [0, 1].map(path));
        assert_eq!(due_paths(&mut large, 1), [path(2)]);
        let mut many = Replay::new(uses(3000, 1), 1);
        assert_eq!(due_paths(&mut many, 0).len(), WINDOW_USES);
    }

    #[test]
    fn a_long_stream_is_recorded_whole_and_left_to_readahead_after_its_start() {
        let mut recording = Recording::default();
        for offset in (0..200).map(|number| number * MIB) {
            recording.add(&path(0), offset..offset + MIB);
        }
        assert_eq!(recording.uses.iter().map(|one| one.bytes.count()).sum::<u64>(), 200 * MIB);
        let mut replay = Replay::new(recording.uses, 1);
        let due = (0..200).flat_map(|number| replay.on_read(&path(0), number * MIB).due);
        assert_eq!(due.map(|one| one.bytes.count()).sum::<u64>(), WINDOW_LEN);
    }

    #[test]
    fn scattered_reads_of_a_large_file_are_all_recorded_and_replayed_in_their_order() {
        const READ_LEN: u64 = 64 * KIB;
        let mut offsets = Vec::from_iter((0..5000).map(|number| number * 2 * READ_LEN));
        fastrand::Rng::with_seed(1).shuffle(&mut offsets);
        let mut recording = Recording::default();
        for offset in offsets.iter().chain(&offsets) {
            recording.add(&path(0), *offset..offset + READ_LEN);
        }

        let mut replay = Replay::new(recording.uses, 1);
        let mut fetched = RangeSet::default();
        let mut fetched_len = 0;
        for (done, offset) in (0..).zip(offsets) {
            let stretch = replay.on_read(&path(0), offset);
            for range in stretch.due.iter().flat_map(|one| one.bytes.ranges()) {
                fetched.insert(range.clone());
                fetched_len += range.end - range.start;
            }
            assert!(stretch.is_foreseen && fetched.covers(offset..offset + READ_LEN));
            assert!(fetched_len <= done * READ_LEN + WINDOW_LEN + MAX_USE_LEN);
        }
        assert_eq!(fetched_len, 5000 * READ_LEN);
    }
}
