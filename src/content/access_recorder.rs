//! Records what programs read from a mount, and replays earlier records to fetch ahead of them.

use std::borrow::Cow;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tracing::debug_span;

use super::warm::{PARALLEL_FILES, Warmer};
use super::{ContentError, Entry, Foresight};
use crate::fetch::{Fetcher, Persistence, for_purpose};
use crate::format::TreePath;
use crate::format::record::{self, Use};
use crate::request_log::logged;
use crate::speculation::{Purpose, Recording, Replay, Stretch};

/// The record of one mount, and the earlier records that it replays.
pub(crate) struct AccessRecorder {
    fetcher: Arc<Fetcher>,
    warmer: Warmer,
    /// The top directory of the revision that is mounted.
    top: Mutex<Entry>,
    /// What the mount shows of that. Records have paths from the top, so that all mounts can share them.
    subdir: TreePath,
    recording: Mutex<Recording>,
    replays: Mutex<Vec<Replay>>,
    /// Held while a stretch of a record is fetched, so that the order holds.
    fetching: tokio::sync::Mutex<()>,
}

impl AccessRecorder {
    pub(crate) fn new(fetcher: Arc<Fetcher>, top: Entry, subdir: TreePath) -> Arc<Self> {
        Arc::new(Self {
            warmer: Warmer::new(fetcher.clone(), Persistence::Brief),
            fetcher,
            top: Mutex::new(top),
            subdir,
            recording: Mutex::default(),
            replays: Mutex::default(),
            fetching: tokio::sync::Mutex::default(),
        })
    }

    pub(crate) fn set_top(&self, top: Entry) {
        *self.top.lock() = top;
    }

    /// Follows `uses` once programs have come to `reads_needed` of them.
    pub(crate) fn replay_after(&self, reads_needed: u32, mut uses: Vec<Use>) {
        uses.retain(|one| one.path.is_within(&self.subdir));
        self.replays.lock().push(Replay::new(uses, reads_needed));
    }

    /// Fetches `uses` at once, and expects programs to read them.
    pub(crate) fn replay_now(self: &Arc<Self>, mut uses: Vec<Use>) {
        uses.retain(|one| one.path.is_within(&self.subdir));
        self.cut_to_cache(&mut uses);
        self.replays.lock().push(Replay::begun(uses.clone()));
        self.prefetch(uses);
    }

    /// Whether a record that is being followed lists this path.
    pub(crate) fn foresees(&self, path: &TreePath) -> bool {
        let path = self.in_tree(path);
        self.replays.lock().iter().any(|replay| replay.foresees(&path))
    }

    /// Records a look into a directory.
    pub(crate) fn on_directory(&self, path: &TreePath) {
        self.recording.lock().add(&self.in_tree(path), 0..0);
    }

    /// Records a read, and moves the replays on.
    pub(crate) fn on_read(self: &Arc<Self>, path: &TreePath, bytes: Range<u64>) -> Foresight {
        let path = &*self.in_tree(path);
        self.recording.lock().add(path, bytes.clone());
        let mut foresight = Foresight::None;
        for replay in self.replays.lock().iter_mut() {
            let Stretch { mut due, is_foreseen } = replay.on_read(path, bytes.start);
            self.cut_to_cache(&mut due);
            self.prefetch(due);
            if is_foreseen {
                foresight = Foresight::Record;
            }
        }
        foresight
    }

    /// The record of this mount, followed by what only `earlier` has. `None` if nothing was used.
    pub(crate) fn encode(&self, earlier: &[Use]) -> Option<Vec<u8>> {
        let recording = self.recording.lock();
        if recording.uses().is_empty() {
            return None;
        }
        let unused = earlier.iter().filter(|one| !recording.has(&one.path));
        Some(record::encode(recording.uses().iter().chain(unused)))
    }

    /// `path` is within the mount.
    fn in_tree<'a>(&self, path: &'a TreePath) -> Cow<'a, TreePath> {
        if self.subdir.is_top() {
            return Cow::Borrowed(path);
        }
        Cow::Owned(self.subdir.join_path(path).unwrap_or_default())
    }

    /// Keeps what fits in half of the cache. More would evict what was fetched first.
    fn cut_to_cache(&self, uses: &mut Vec<Use>) {
        if !uses.is_empty() {
            uses.truncate(count_that_fits(uses, self.fetcher.cache().quota() / 2));
        }
    }

    fn prefetch(self: &Arc<Self>, uses: Vec<Use>) {
        if !uses.is_empty() {
            tokio::spawn(for_purpose(Purpose::Record, self.clone().fetch_all(uses)));
        }
    }

    async fn fetch_all(self: Arc<Self>, uses: Vec<Use>) {
        let _fetching = self.fetching.lock().await;
        let fetches = stream::iter(uses).map(|one| self.fetch_in_span(one));
        let mut outcomes = fetches.buffer_unordered(PARALLEL_FILES);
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
        match entry.directory() {
            Some(directory) => directory.prefetch().await,
            None => self.warmer.fetch(&entry.node, one.bytes.ranges()).await,
        }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::RangeSet;

    #[test]
    fn only_the_start_of_a_record_that_fits_is_fetched() {
        let mut one = Use { path: TreePath::default(), bytes: RangeSet::default() };
        one.bytes.insert(0..10);
        let uses = vec![one; 5];
        assert_eq!([0, 29, 30, 500].map(|room| count_that_fits(&uses, room)), [0, 2, 3, 5]);
    }
}
