//! Records what programs read from a mount, and replays earlier records to fetch ahead of them.

use std::collections::HashMap;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tracing::debug_span;

use super::Blocks;
use super::{ContentError, Entry};
use crate::fetch::{Fetcher, Persistence};
use crate::format::record::{self, MAX_RANGES, MAX_USES, Use};
use crate::format::{MIB, RangeSet, TreePath};
use crate::request_log::logged;

/// Beyond this much of one file, readahead does as well.
const MAX_RECORDED_LEN: u64 = 32 * MIB;
/// How far past the file that a program has reached its record is fetched, in bytes and in paths.
const WINDOW_LEN: u64 = 32 * MIB;
const WINDOW_USES: usize = 2048;
const PARALLEL_USES: usize = 64;
const PARALLEL_RANGES: usize = 8;
const BLOCKS_AT_ONCE: usize = 16;

/// The record of one mount, and the earlier records that it replays.
pub(crate) struct AccessRecorder {
    fetcher: Arc<Fetcher>,
    /// The top directory of the revision that is mounted.
    top: Mutex<Entry>,
    recorded: Mutex<Uses>,
    replays: Mutex<Vec<Replay>>,
    /// Held while a stretch of a record is fetched, so that the order holds.
    fetching: tokio::sync::Mutex<()>,
}

/// Uses in their order, which can also be found by path.
#[derive(Default)]
struct Uses {
    list: Vec<Use>,
    index_of: HashMap<TreePath, usize>,
}

/// An earlier record, which is fetched a window ahead of a program that follows it.
struct Replay {
    uses: Uses,
    /// For each use, whether it has been handed out for fetching.
    is_begun: Vec<bool>,
    /// How many more of its files have to be read before it starts.
    reads_needed: u32,
}

impl AccessRecorder {
    pub(crate) fn new(fetcher: Arc<Fetcher>, top: Entry) -> Arc<Self> {
        Arc::new(Self {
            fetcher,
            top: Mutex::new(top),
            recorded: Mutex::default(),
            replays: Mutex::default(),
            fetching: tokio::sync::Mutex::default(),
        })
    }

    pub(crate) fn set_top(&self, top: Entry) {
        *self.top.lock() = top;
    }

    /// Follows `uses` once programs have read `reads_needed` of its files.
    pub(crate) fn replay_after(&self, reads_needed: u32, uses: Vec<Use>) {
        self.replays.lock().push(Replay::new(uses, reads_needed));
    }

    /// Records a look into a directory.
    pub(crate) fn on_directory(&self, path: &TreePath) {
        self.recorded.lock().add(path, 0..0);
    }

    /// Records a read. The first of each file moves the replays on.
    pub(crate) fn on_read(self: &Arc<Self>, path: &TreePath, bytes: Range<u64>) {
        let seen = self.recorded.lock().add(path, bytes.clone());
        if seen == Seen::Before || bytes.is_empty() {
            return;
        }
        for replay in self.replays.lock().iter_mut() {
            self.prefetch(replay.advance_to(path));
        }
    }

    /// The record of this mount, followed by what only `earlier` has. `None` if nothing was used.
    pub(crate) fn encode(&self, earlier: &[Use]) -> Option<Vec<u8>> {
        let recorded = self.recorded.lock();
        if recorded.list.is_empty() {
            return None;
        }
        let unused = earlier.iter().filter(|one| !recorded.index_of.contains_key(&one.path));
        Some(record::encode(recorded.list.iter().chain(unused)))
    }

    /// Fetches `uses` in the background, as far as they fit in half of the cache. More would evict
    /// what was fetched first.
    pub(crate) fn prefetch(self: &Arc<Self>, mut uses: Vec<Use>) {
        uses.truncate(count_that_fits(&uses, self.fetcher.cache().quota() / 2));
        if !uses.is_empty() {
            tokio::spawn(self.clone().fetch_all(uses));
        }
    }

    async fn fetch_all(self: Arc<Self>, uses: Vec<Use>) {
        let _fetching = self.fetching.lock().await;
        let fetches = stream::iter(uses).map(|one| self.fetch_in_span(one));
        let mut outcomes = fetches.buffer_unordered(PARALLEL_USES);
        // Any failure is met again, and reported, by the program that reads there.
        while let Some(outcome) = outcomes.next().await {
            if outcome.is_err_and(|error| error.is_outage()) {
                break;
            }
        }
    }

    async fn fetch_in_span(&self, one: Use) -> Result<(), ContentError> {
        let span = debug_span!(parent: None, "prefetch", path = %one.path);
        logged(&span, pin!(self.fetch_one(one))).await
    }

    async fn fetch_one(&self, one: Use) -> Result<(), ContentError> {
        let top = self.top.lock().clone();
        let entry = top.resolve(&one.path).await?;
        if let Some(directory) = entry.directory() {
            return directory.prefetch().await;
        }
        let ranges = stream::iter(one.bytes.ranges().to_vec());
        let fetches = ranges.map(|range| self.fetch_blocks(Blocks::of(&entry, range)));
        // A range that fails does not stop the others.
        let outcomes: Vec<_> = fetches.buffer_unordered(PARALLEL_RANGES).collect().await;
        outcomes.into_iter().collect()
    }

    async fn fetch_blocks(&self, mut blocks: Blocks) -> Result<(), ContentError> {
        while let Some(batch) = blocks.next().await? {
            let digests = batch.iter().map(|(block, _)| block.digest).collect();
            let are_local = self.fetcher.has(digests).await;
            let mut missing = Vec::new();
            for ((block, _), is_local) in batch.into_iter().zip(are_local) {
                if !is_local {
                    missing.push(block);
                }
            }
            for blocks in missing.chunks(BLOCKS_AT_ONCE) {
                self.fetcher.get(blocks, Persistence::Brief).await?;
            }
        }
        Ok(())
    }
}

/// How many of the first `uses` have at most `room` bytes between them.
fn count_that_fits(uses: &[Use], mut room: u64) -> usize {
    for (index, one) in uses.iter().enumerate() {
        match room.checked_sub(one.bytes.count()) {
            Some(left) => room = left,
            None => return index,
        }
    }
    uses.len()
}

/// Whether a path was in a record already.
#[derive(PartialEq)]
enum Seen {
    Before,
    FirstTime,
}

impl Uses {
    /// What would pass a record's limits is left out.
    fn add(&mut self, path: &TreePath, bytes: Range<u64>) -> Seen {
        if let Some(&index) = self.index_of.get(path) {
            let known = &mut self.list[index].bytes;
            if known.ranges().len() < MAX_RANGES && known.count() < MAX_RECORDED_LEN {
                known.insert(bytes);
            }
            return Seen::Before;
        }
        if self.list.len() < MAX_USES {
            self.index_of.insert(path.clone(), self.list.len());
            self.list.push(Use { path: path.clone(), bytes: RangeSet::from_iter([bytes]) });
        }
        Seen::FirstTime
    }
}

impl Replay {
    fn new(list: Vec<Use>, reads_needed: u32) -> Self {
        let paths = list.iter().map(|one| one.path.clone());
        let index_of = paths.zip(0..).collect();
        Self { is_begun: vec![false; list.len()], uses: Uses { list, index_of }, reads_needed }
    }

    /// What to fetch now that a program has come to `path`.
    fn advance_to(&mut self, path: &TreePath) -> Vec<Use> {
        let Some(&first) = self.uses.index_of.get(path) else { return Vec::new() };
        self.reads_needed = self.reads_needed.saturating_sub(1);
        if self.reads_needed > 0 {
            return Vec::new();
        }
        let mut due = Vec::new();
        let mut len = 0;
        let ahead = self.uses.list.iter().zip(&mut self.is_begun).skip(first);
        for (one, is_begun) in ahead.take(WINDOW_USES) {
            if len > WINDOW_LEN {
                break;
            }
            len += one.bytes.count();
            if !*is_begun {
                *is_begun = true;
                due.push(one.clone());
            }
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(number: usize) -> TreePath {
        TreePath::parse(number.to_string().as_bytes()).unwrap()
    }

    /// Files named by their numbers, each with `len` bytes.
    fn uses(count: usize, len: u64) -> Vec<Use> {
        let mut uses = Uses::default();
        for number in 0..count {
            uses.add(&path(number), 0..len);
        }
        uses.list
    }

    fn paths(uses: Vec<Use>) -> Vec<TreePath> {
        uses.into_iter().map(|one| one.path).collect()
    }

    #[test]
    fn a_replay_starts_after_enough_of_its_files_and_hands_out_each_once() {
        let mut replay = Replay::new(uses(5, 10), 2);
        assert!(replay.advance_to(&path(99)).is_empty());
        assert!(replay.advance_to(&path(0)).is_empty());
        assert_eq!(paths(replay.advance_to(&path(2))), [2, 3, 4].map(path));
        assert_eq!(paths(replay.advance_to(&path(1))), [path(1)]);
    }

    #[test]
    fn a_replay_stays_within_its_window() {
        let mut large = Replay::new(uses(10, 20 * MIB), 1);
        assert_eq!(paths(large.advance_to(&path(0))), [0, 1].map(path));
        assert_eq!(paths(large.advance_to(&path(1))), [path(2)]);
        let mut many = Replay::new(uses(3000, 1), 1);
        assert_eq!(many.advance_to(&path(0)).len(), WINDOW_USES);
    }

    #[test]
    fn only_the_start_of_a_record_that_fits_is_fetched() {
        let uses = uses(5, 10);
        assert_eq!([0, 29, 30, 500].map(|room| count_that_fits(&uses, room)), [0, 2, 3, 5]);
    }
}
