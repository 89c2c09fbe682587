//! Tells the [`Readahead`] of a file what is read of it, and fetches what it guesses.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::Instrument;

use super::{Blocks, ContentError, FileContent, Foresight, Layout, Node, warm};
use crate::fetch::{Fetcher, ReaderPlace, ReadingAhead, for_purpose};
use crate::format::MIB;
use crate::speculation::{Ahead, Pattern, Purpose, Readahead};

/// A guess is started in parts of this size, each as memory allows.
const PART_LEN: u64 = 4 * MIB;
/// A run that is guessed in steps of this size is likely to go on for many times as far.
const LONG_GUESS_LEN: u64 = MIB;

/// Fetches ahead of the readers of one file.
pub(super) struct FilePrefetcher {
    content: FileContent,
    fetcher: Arc<Fetcher>,
    readahead: Mutex<Readahead>,
    place: ReaderPlace,
    /// The guesses that have yet to be started, in order. `None` while no task is starting them.
    waiting: Mutex<Option<VecDeque<Range<u64>>>>,
}

impl FilePrefetcher {
    pub(super) fn new(content: FileContent, fetcher: Arc<Fetcher>) -> Arc<Self> {
        let readahead = Mutex::new(Readahead::new(content.len()));
        let place = ReaderPlace::default();
        Arc::new(Self { content, fetcher, readahead, place, waiting: Mutex::default() })
    }

    pub(super) fn on_read(self: &Arc<Self>, read: Range<u64>, foresight: Foresight) -> Pattern {
        self.place.set(read.end);
        let window_for = |stream| match self.content {
            FileContent::Blocks(_) => self.fetcher.window_for(stream),
            FileContent::Swarm(_) => self.fetcher.swarm_window_for(stream),
        };
        let Ahead { ranges, pattern } = self.readahead.lock().on_read(read.clone(), window_for);
        match (pattern, foresight) {
            (Pattern::Run, _) | (Pattern::Stride, Foresight::None) => self.enqueue(ranges),
            (Pattern::Scattered, Foresight::None) => self.sweep_after(&read),
            // A record leaves only long runs to readahead.
            (_, Foresight::Record) => {}
        }
        pattern
    }

    fn enqueue(self: &Arc<Self>, ranges: Vec<Range<u64>>) {
        if ranges.is_empty() {
            return;
        }
        let mut waiting = self.waiting.lock();
        if waiting.is_none() {
            spawn_guess(self.clone().start_waiting());
        }
        waiting.get_or_insert_default().extend(ranges);
    }

    /// One task starts all guesses, so that memory goes to those that will be read first.
    async fn start_waiting(self: Arc<Self>) {
        while let Some(range) = self.next_waiting() {
            let layout = match &self.content {
                FileContent::Blocks(layout) => &**layout,
                FileContent::Swarm(swarm) => {
                    swarm.prefetch(range);
                    continue;
                }
            };
            let Err(unstarted) = self.start(layout, range).await else { continue };
            let later = self.waiting.lock().replace(VecDeque::new());
            let mut readahead = self.readahead.lock();
            for range in std::iter::once(unstarted).chain(later.into_iter().flatten()) {
                readahead.postpone(&range);
            }
        }
    }

    fn next_waiting(&self) -> Option<Range<u64>> {
        let mut waiting = self.waiting.lock();
        let next = waiting.as_mut()?.pop_front();
        if next.is_none() {
            *waiting = None;
        }
        next
    }

    /// Starts to bring a range into memory. The error is the part that memory had no room for.
    async fn start(&self, layout: &dyn Layout, mut range: Range<u64>) -> Result<(), Range<u64>> {
        if range.end - range.start >= LONG_GUESS_LEN {
            layout.prefetch_hashes_after(range.start).await;
        }
        let mut reservation = None;
        loop {
            range = self.readahead.lock().unread_part(range);
            if range.is_empty() {
                return Ok(());
            }
            let part = range.start..range.end.min(range.start + PART_LEN);
            // An error here is met again, and reported, if a reader gets this far.
            let Ok(extents) = layout.extents(part).await else { return Ok(()) };
            let len: usize = extents.iter().map(|extent| extent.within.len()).sum();
            let blocks = Vec::from_iter(extents.into_iter().map(|extent| extent.block));
            match self.fetcher.prefetch(&blocks, &self.place, reservation.take()) {
                ReadingAhead::Started => range.start += len as u64,
                ReadingAhead::NeedsMemory(len) => {
                    let reserved = self.fetcher.reserve_for_prefetch(len).await;
                    reservation = Some(reserved.ok_or(range.clone())?);
                }
            }
        }
    }

    fn sweep_after(self: &Arc<Self>, read: &Range<u64>) {
        let limits = self.fetcher.limits();
        let Some(part) = self.readahead.lock().sweep(read, limits) else { return };
        let this = self.clone();
        spawn_guess(async move {
            // An error here is met again, and reported, if a reader gets there.
            let _ = this.sweep(part).await;
        });
    }

    /// Fetches what the cache lacks of a range that will be read at some time.
    async fn sweep(&self, range: Range<u64>) -> Result<(), ContentError> {
        let mut blocks = Blocks::of(&Node::File(self.content.clone()), range);
        while let Some(batch) = blocks.next().await? {
            let blocks = warm::outside_bundles(&self.fetcher, batch);
            self.fetcher.start(&warm::lacking(&self.fetcher, blocks).await);
        }
        Ok(())
    }
}

fn spawn_guess(guess: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(for_purpose(Purpose::Guess, guess).in_current_span());
}
