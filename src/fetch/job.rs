//! Fetches one run of blocks: from the cache, and then in rounds from peers and origins.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::maybe_done;
use tokio::time::{Instant, timeout_at};
use tracing::{Instrument, debug, debug_span};

use super::block::{Block, RemoteFile, Run};
use super::budget::{Budget, Reservation};
use super::context::JobContext;
use super::error::FetchError;
use super::origins::{MAX_HELD_LEN, Origins};
use super::peers::{PeerFetch, Peers};
use super::retry::{self, Fallback, Pending, RetryPolicy, Round, Rounds};
use crate::source::Freshness;

/// What all jobs share to get blocks from other hosts.
pub(super) struct Network {
    pub(super) budget: Budget,
    pub(super) peers: Arc<Peers>,
    pub(super) origins: Origins,
}

impl Network {
    /// Whether a miss in this file goes to no peer and no bundle.
    pub(super) fn goes_to_plain_file(&self, file: &RemoteFile) -> bool {
        self.peers.is_unused() && !self.origins.bundles.may_have(file)
    }

    /// The memory that a job for `run` needs. The rest of a plain range waits in its socket.
    pub(super) fn most_held_by(&self, run: &Run) -> u64 {
        let is_range = run.blocks()[0].exact_len().is_some();
        let is_streamed = is_range && self.goes_to_plain_file(run.file());
        if is_streamed { run.len().min(MAX_HELD_LEN) } else { run.len() }
    }
}

/// The task that fetches one run. Its blocks are in the in-flight table for as long as it lives.
pub(super) struct Job {
    pub(super) context: JobContext,
    pub(super) network: Arc<Network>,
    pub(super) run: Run,
}

impl Job {
    /// Readahead brings its reservation. Any other job reserves memory only after a cache miss, so
    /// that a dead origin never holds up a cached read.
    pub(super) fn spawn(self, reservation: Option<Reservation>) {
        let span = debug_span!("job", id = self.context.progress.id()).or_current();
        tokio::spawn(async move { self.fetch(reservation).await }.instrument(span));
    }

    async fn fetch(&self, reservation: Option<Reservation>) {
        let store = &self.context.store;
        let mut cache_lookup = pin!(store.load_run(&self.run, &self.context.progress));
        tokio::select! {
            biased;
            missing = &mut cache_lookup => {
                self.ask_network(missing, reservation, &mut |lost| self.fail(&lost)).await;
            }
            () = store.disk_cache.disk.hung() => {
                debug!(run = %self.run, "the cache's disk does not answer; asking the network too");
                self.race_hung_disk(cache_lookup, reservation).await;
            }
        }
    }

    /// A disk that is only waking up may have what no origin does, so it has until the deadline.
    async fn race_hung_disk(
        &self,
        cache_lookup: impl Future<Output = Vec<Block>> + Unpin,
        reservation: Option<Reservation>,
    ) {
        let mut cache_lookup = maybe_done(cache_lookup);
        let keep_looking = async {
            (&mut cache_lookup).await;
            std::future::pending::<()>().await;
        };
        let mut lost = Vec::new();
        let mut on_lost = |one: Pending<Block>| lost.push(one);
        tokio::select! {
            () = self.ask_network(self.run.blocks().to_vec(), reservation, &mut on_lost) => {}
            () = keep_looking => {}
        }
        if lost.is_empty() {
            return;
        }
        let _ = timeout_at(self.context.progress.deadline(), cache_lookup).await;
        for one in &lost {
            self.fail(one);
        }
    }

    async fn ask_network(
        &self,
        blocks: Vec<Block>,
        reservation: Option<Reservation>,
        on_lost: &mut (dyn FnMut(Pending<Block>) + Send),
    ) {
        let blocks = self.context.admit(blocks);
        if blocks.is_empty() {
            return;
        }
        let len = blocks.iter().map(Block::max_len).sum();
        let reservation = match reservation {
            Some(reservation) => Some(reservation),
            None => self.reserve_memory(len).await,
        };
        let mirrors = Vec::from_iter(self.run.file().mirrors.iter().map(Arc::as_ref));
        let new_pending = |block| Pending::new(block, mirrors.len(), Freshness::Any);
        let pending = Vec::from_iter(blocks.into_iter().map(new_pending));
        if reservation.is_none() {
            for one in pending {
                on_lost(one);
            }
            return;
        }

        let progress = &self.context.progress;
        let policy = RetryPolicy::for_reading(progress.timeout(), self.context.options.persistence);
        let peers = PeerFetch::new(&self.context, &self.network.peers, &self.network.origins);
        let mut rounds = BlockRounds { job: self, peers, on_lost };
        retry::run_rounds(&mut rounds, policy, &mirrors, progress, pending).await;
    }

    /// Waits for memory until the deadline. While the jobs ahead get blocks from an origin, that counts
    /// as progress. What peers give them says nothing about our turn, since the origin may be dead.
    async fn reserve_memory(&self, len: u64) -> Option<Reservation> {
        let progress = &self.context.progress;
        let Network { budget, origins, .. } = &*self.network;
        let began = Instant::now();
        if began < progress.deadline()
            && let Some(reservation) = budget.try_reserve(len)
        {
            progress.mark_at(origins.last_arrival());
            return Some(reservation);
        }
        let mut reservation = pin!(budget.reserve(len));
        while Instant::now() < progress.deadline() {
            // Readers watch the deadline too, so it is moved on well before it passes.
            let next_look = progress.deadline().min(Instant::now() + progress.timeout() / 4);
            let waited = timeout_at(next_look, &mut reservation).await;
            progress.mark_at(origins.last_arrival());
            if let Ok(reservation) = waited {
                debug!(len, took = ?began.elapsed(), "waited for memory");
                return Some(reservation);
            }
        }
        debug!(len, took = ?began.elapsed(), "waited for memory until the deadline");
        None
    }

    /// Gives the readers of a block the final error.
    fn fail(&self, lost: &Pending<Block>) {
        let block = &lost.item;
        let progress = &self.context.progress;
        let error = || {
            let failures = Vec::from_iter(lost.history.failures().cloned());
            if failures.is_empty() && !block.file.mirrors.is_empty() {
                return FetchError::timed_out(block, progress.timeout());
            }
            FetchError::of_block(block, failures)
        };
        self.context.store.memory.lock().fail(&block.digest, progress, error);
    }
}

/// However a job ends, none of its blocks stays in flight. Do not drop one with the memory locked.
impl Drop for Job {
    fn drop(&mut self) {
        let mut memory = self.context.store.memory.lock();
        for block in self.run.blocks() {
            memory.fail(&block.digest, &self.context.progress, || FetchError::cancelled(block));
        }
    }
}

/// A job's round: peers first, if there are any, and the origins for the rest.
struct BlockRounds<'a> {
    job: &'a Job,
    peers: PeerFetch<'a>,
    on_lost: &'a mut (dyn FnMut(Pending<Block>) + Send),
}

impl Rounds<Block> for BlockRounds<'_> {
    async fn ask(&mut self, pending: Vec<Pending<Block>>, round: Round) -> Vec<Pending<Block>> {
        let Job { context, network, .. } = self.job;
        if network.peers.is_unused() {
            network.origins.fetch(context, pending, round).await
        } else {
            self.peers.fetch(pending, round).await
        }
    }

    fn give_up(&mut self, lost: Pending<Block>) {
        (self.on_lost)(lost);
    }

    fn fallback(&self) -> Fallback {
        if self.job.network.peers.is_unused() { Fallback::None } else { Fallback::Peers }
    }
}
