//! The blocks in memory and on their way, so that all who want a block share one fetch.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::FetchError;
use super::block::{Block, Run};
use crate::cache::WeightedLru;
use crate::format::KIB;
use crate::verify::{Digest, Verified};

type Outcome = Result<Verified, FetchError>;

/// Bytes that cannot be verified yet count as progress in steps of this size.
const PROGRESS_STEP: u64 = 64 * KIB;

/// When a job last got somewhere. Its address is also the job's identity.
pub(super) struct Progress {
    last: Mutex<Instant>,
    furthest: AtomicU64,
}

impl Progress {
    pub(super) fn since(start: Instant) -> Arc<Self> {
        Arc::new(Self { last: Mutex::new(start), furthest: AtomicU64::new(0) })
    }

    pub(super) fn last(&self) -> Instant {
        *self.last.lock()
    }

    pub(super) fn mark(&self) {
        *self.last.lock() = Instant::now();
    }

    /// Notes how far into a file a response has come. Getting as far as an earlier one is no progress.
    pub(super) fn reach(&self, offset: u64) {
        if self.furthest.fetch_max(offset / PROGRESS_STEP, Ordering::Relaxed)
            < offset / PROGRESS_STEP
        {
            self.mark();
        }
    }

    pub(super) fn catch_up_with(&self, other: &Self) {
        let (theirs, mut last) = (other.last(), self.last.lock());
        *last = theirs.max(*last);
    }
}

pub(super) enum Ticket {
    Ready(Verified),
    Pending { outcome: oneshot::Receiver<Outcome>, progress: Arc<Progress>, is_joined: bool },
}

impl Ticket {
    /// Whether the flight was started for someone else.
    pub(super) fn is_joined(&self) -> bool {
        matches!(self, Self::Pending { is_joined: true, .. })
    }
}

struct Flight {
    progress: Arc<Progress>,
    waiters: Vec<oneshot::Sender<Outcome>>,
    /// Set once we have claimed the block among peers: those who wait for us to fetch it.
    followers: Option<Vec<oneshot::Sender<()>>>,
}

pub(super) struct Flights {
    pending: HashMap<Digest, Flight>,
    ready: WeightedLru<Digest, Verified>,
}

impl Flights {
    pub(super) fn new(ready_capacity: u64) -> Self {
        Self { pending: HashMap::new(), ready: WeightedLru::new(ready_capacity) }
    }

    /// The blocks that are neither here nor on their way.
    pub(super) fn unknown_runs(&self, blocks: &[Block]) -> Vec<Run> {
        let known = |digest| self.pending.contains_key(digest) || self.ready.contains(digest);
        Run::merge(blocks.iter().filter(|block| !known(&block.digest)))
    }

    pub(super) fn take_off(&mut self, run: &Run, since: Instant) -> Arc<Progress> {
        let progress = Progress::since(since);
        let flight = || Flight { progress: progress.clone(), waiters: Vec::new(), followers: None };
        self.pending.extend(run.blocks().iter().map(|block| (block.digest, flight())));
        progress
    }

    /// `own` are the jobs that the caller has just started.
    pub(super) fn ticket(&mut self, digest: &Digest, own: &[Arc<Progress>]) -> Ticket {
        if let Some(block) = self.ready.get(digest) {
            return Ticket::Ready(block.clone());
        }
        let (sender, outcome) = oneshot::channel();
        // Without a flight the sender is dropped, which the reader sees as a cancelled fetch.
        let progress = self.pending.get_mut(digest).map(|flight| {
            flight.waiters.push(sender);
            flight.progress.clone()
        });
        let progress = progress.unwrap_or_else(|| Progress::since(Instant::now()));
        let is_joined = !own.iter().any(|job| Arc::ptr_eq(job, &progress));
        Ticket::Pending { outcome, progress, is_joined }
    }

    pub(super) fn land(&mut self, block: &Verified) {
        self.ready.insert(*block.digest(), block.clone(), block.len() as u64);
        for waiter in self.pending.remove(block.digest()).into_iter().flat_map(|f| f.waiters) {
            // A reader that has given up is no longer listening.
            let _ = waiter.send(Ok(block.clone()));
        }
    }

    pub(super) fn peek(&self, digest: &Digest) -> Option<Verified> {
        self.ready.peek(digest).cloned()
    }

    /// Says whether we wait for another host to fetch these blocks, or may be waited for.
    pub(super) fn set_following<'a>(
        &mut self,
        digests: impl Iterator<Item = &'a Digest>,
        is_following: bool,
    ) {
        for digest in digests {
            if let Some(flight) = self.pending.get_mut(digest) {
                flight.followers =
                    (!is_following).then(|| flight.followers.take().unwrap_or_default());
            }
        }
    }

    /// If we are fetching the block ourselves, a receiver that ends when we no longer are.
    pub(super) fn watch_own(&mut self, digest: &Digest) -> Option<oneshot::Receiver<()>> {
        let (followers, (sender, receiver)) =
            (self.pending.get_mut(digest)?.followers.as_mut()?, oneshot::channel());
        followers.retain(|follower| !follower.is_closed());
        followers.push(sender);
        Some(receiver)
    }

    /// Ends the flight of a block if `job` still has it. A failure is never remembered.
    pub(super) fn fail(
        &mut self,
        digest: &Digest,
        job: &Arc<Progress>,
        error: impl Fn() -> FetchError,
    ) {
        if self.pending.get(digest).is_some_and(|flight| Arc::ptr_eq(&flight.progress, job)) {
            for waiter in self.pending.remove(digest).into_iter().flat_map(|f| f.waiters) {
                let _ = waiter.send(Err(error()));
            }
        }
    }

    pub(super) fn set_room(&mut self, room: u64) {
        self.ready.set_capacity(room);
    }

    pub(super) fn release(&mut self, digest: &Digest) {
        self.ready.demote(digest);
    }
}
