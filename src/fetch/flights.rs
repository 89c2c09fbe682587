//! The blocks in memory and on their way, so that all who want a block share one fetch.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::FetchError;
use super::block::{Block, Run};
use crate::cache::WeightedLru;
use crate::verify::{Digest, Verified};

type Outcome = Result<Verified, FetchError>;

/// When a job last got somewhere. Its address is also the job's identity.
pub(super) struct Progress(Mutex<Instant>);

impl Progress {
    fn since(start: Instant) -> Arc<Self> {
        Arc::new(Self(Mutex::new(start)))
    }

    pub(super) fn last(&self) -> Instant {
        *self.0.lock()
    }

    pub(super) fn mark(&self) {
        *self.0.lock() = Instant::now();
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
}

pub(super) struct Flights {
    pending: HashMap<Digest, Flight>,
    ready: WeightedLru<Digest, Verified>,
    /// Blocks on their way to the cache. `ready` may drop one before it gets there.
    storing: HashMap<Digest, Verified>,
}

impl Flights {
    pub(super) fn new(ready_capacity: u64) -> Self {
        Self { pending: HashMap::new(), ready: WeightedLru::new(ready_capacity), storing: HashMap::new() }
    }

    /// The blocks that are neither here nor on their way.
    pub(super) fn unknown_runs(&self, blocks: &[Block]) -> Vec<Run> {
        let known = |digest| self.pending.contains_key(digest) || self.is_in_memory(digest);
        Run::merge(blocks.iter().filter(|block| !known(&block.digest)))
    }

    pub(super) fn is_in_memory(&self, digest: &Digest) -> bool {
        self.ready.contains(digest) || self.storing.contains_key(digest)
    }

    pub(super) fn take_off(&mut self, run: &Run, since: Instant) -> Arc<Progress> {
        let progress = Progress::since(since);
        let flight = || Flight { progress: progress.clone(), waiters: Vec::new() };
        self.pending.extend(run.blocks().iter().map(|block| (block.digest, flight())));
        progress
    }

    /// `own` are the jobs that the caller has just started.
    pub(super) fn ticket(&mut self, digest: &Digest, own: &[Arc<Progress>]) -> Ticket {
        if let Some(block) = self.ready.get(digest).or_else(|| self.storing.get(digest)) {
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

    pub(super) fn begin_storing(&mut self, blocks: &[Verified]) {
        self.storing.extend(blocks.iter().map(|block| (*block.digest(), block.clone())));
    }

    pub(super) fn end_storing(&mut self, blocks: &[Verified]) {
        blocks.iter().for_each(|block| drop(self.storing.remove(block.digest())));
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

    pub(super) fn release(&mut self, digest: &Digest) {
        self.ready.demote(digest);
    }
}
