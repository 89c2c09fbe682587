//! Fetches one run of blocks: from the cache, then from peers and origins in rounds until a deadline.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::maybe_done;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::block::{Block, Run};
use super::budget::Grant;
use super::flights::Progress;
use super::origins::{self, Wanted};
use super::peers::Visit;
use super::{FetchError, Fetcher, answer};
use crate::format::MIB;
use crate::verify;

/// Sixteen blocks of 64 KiB fill the widest hashing kernel and still fit the processor's cache.
pub(super) const BATCH_LEN: u64 = MIB;
/// Enough to ride out one dropped connection, and few enough for a prompt error.
const BRIEF_ROUNDS: u32 = 3;

/// How long to keep asking an origin that fails in a way that may pass.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Persistence {
    /// For a user who is waiting to learn whether a command works.
    Brief,
    /// For a program that reads, and should outlast a restart of the origin.
    UntilDeadline,
}

/// Whether fetched blocks go to the disk cache.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Caching {
    Write,
    Skip,
}

pub(super) struct Job {
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) progress: Arc<Progress>,
    run: Run,
    persistence: Persistence,
    caching: Caching,
}

/// Bytes that a source gave for a block.
pub(super) struct Candidate {
    pub(super) block: Block,
    pub(super) bytes: Bytes,
}

impl Job {
    pub(super) fn new(
        fetcher: Arc<Fetcher>,
        run: Run,
        progress: Arc<Progress>,
        persistence: Persistence,
        caching: Caching,
    ) -> Self {
        Self { fetcher, progress, run, persistence, caching }
    }

    /// A job without a grant asks the cache first, so that a dead origin never holds up a cached read.
    pub(super) fn spawn(self, grant: Option<Grant>) {
        tokio::spawn(async move {
            let mut cache = std::pin::pin!(self.ask_cache());
            tokio::select! {
                biased;
                missing = &mut cache => {
                    return self.ask_network(missing, grant, |lost| self.fail(&lost)).await;
                }
                () = self.fetcher.disk.hung() => {}
            }
            // A disk that is only waking up may have what no origin does, so it has until the deadline.
            let mut lost = Vec::new();
            let network = self.ask_network(self.run.blocks().to_vec(), grant, |one| lost.push(one));
            let mut cache = maybe_done(cache);
            tokio::select! {
                () = network => {}
                () = async { (&mut cache).await; std::future::pending().await } => {}
            }
            if !lost.is_empty() {
                let _ = timeout_at(self.deadline(), cache).await;
                lost.iter().for_each(|one| self.fail(one));
            }
        });
    }

    fn fail(&self, lost: &Wanted) {
        let error = || lost.error(self.fetcher.timeout);
        self.fetcher.flights.lock().fail(&lost.block.digest, &self.progress, error);
    }

    pub(super) fn deadline(&self) -> Instant {
        self.progress.last() + self.fetcher.timeout
    }

    pub(super) fn is_patient(&self) -> bool {
        self.persistence == Persistence::UntilDeadline
    }

    /// Waits for memory until the deadline. While the jobs ahead get blocks from an origin, that counts
    /// as progress. What peers give them says nothing about our turn, since the origin may be dead.
    async fn queue(&self, len: u64) -> Option<Grant> {
        let mut grant = std::pin::pin!(self.fetcher.budget.demand(len));
        while Instant::now() < self.deadline() {
            let waited = timeout_at(
                self.deadline().min(Instant::now() + self.fetcher.timeout / 4),
                &mut grant,
            )
            .await;
            self.progress.catch_up_with(&self.fetcher.arrivals);
            if let Ok(grant) = waited {
                return Some(grant);
            }
        }
        None
    }

    /// Returns the blocks that the cache lacks.
    async fn ask_cache(&self) -> Vec<Block> {
        let (fetcher, progress) = (&self.fetcher, self.progress.clone());
        let mut blocks = self.run.blocks().to_vec();
        let is_unwritten = |block: &Block| {
            fetcher
                .writer
                .unwritten(&block.digest)
                .inspect(|found| fetcher.deliver(std::slice::from_ref(found)))
                .is_some()
        };
        blocks.retain(|block| !is_unwritten(block));
        if blocks.is_empty() || fetcher.cache.quota() == 0 {
            return blocks;
        }
        let batch_size =
            (BATCH_LEN * self.run.blocks().len() as u64).div_ceil(self.run.len().max(1));
        let load = move |fetcher: &Fetcher| {
            let mut missing = Vec::new();
            for batch in blocks.chunks(batch_size.max(16) as usize) {
                let wanted: Vec<_> = batch.iter().map(|b| (b.digest, b.max_len())).collect();
                let (mut found, mut places) = (Vec::new(), Vec::new());
                for (block, loaded) in batch.iter().zip(fetcher.cache.load(&wanted)) {
                    match loaded {
                        Some(verified) => {
                            places.push(block.segment(Some(&verified)));
                            found.push(verified);
                        }
                        None => missing.push(block.clone()),
                    }
                }
                if !found.is_empty() {
                    fetcher.stats.count_cached(found.iter().map(|block| block.len() as u64).sum());
                    fetcher.deliver(&found);
                    progress.mark();
                    fetcher.shelve(&places, true);
                }
            }
            missing
        };
        fetcher.in_turn(load).await.unwrap_or_default()
    }

    async fn ask_network(
        &self,
        missing: Vec<Block>,
        grant: Option<Grant>,
        mut on_lost: impl FnMut(Wanted),
    ) {
        let grant = match grant {
            _ if missing.is_empty() => return,
            None => self.queue(missing.iter().map(Block::max_len).sum()).await,
            given => given,
        };
        if grant.is_none() {
            return missing.into_iter().map(Wanted::new).for_each(on_lost);
        }
        let mut wanted = Vec::from_iter(missing.into_iter().map(Wanted::new));
        let mut visit = Visit::new(self);
        while !wanted.is_empty() {
            let (before, setbacks) = (self.progress.last(), visit.setbacks);
            wanted = visit.round(wanted, |rest| origins::round(self, rest, setbacks)).await;
            let mut resume = Instant::now();
            if self.progress.last() > before {
                visit.setbacks = 0;
            } else if wanted.iter().any(Wanted::met_outage) {
                resume += answer::backoff(setbacks);
                visit.setbacks += 1;
            }
            // Peers that were passed over as slow get a turn before an outage is final.
            let is_last_turn = visit.setbacks != 1 || self.fetcher.peers.is_unused();
            let asked = wanted.iter().map(Wanted::next_turn).min().flatten();
            resume = resume.max(
                asked
                    .filter(|_| visit.setbacks > 1 || self.fetcher.peers.is_unused())
                    .unwrap_or(resume),
            );
            let is_over =
                resume >= self.deadline() || (!self.is_patient() && visit.setbacks >= BRIEF_ROUNDS);
            let is_lost = |one: &mut Wanted| {
                is_over || (is_last_turn && one.is_hopeless(self.fetcher.timeout))
            };
            wanted.extract_if(.., is_lost).for_each(&mut on_lost);
            if !wanted.is_empty() {
                sleep_until(resume).await;
            }
        }
    }

    /// Hands readers and the cache the candidates that match, and says for each whether it did.
    ///
    /// `is_news` means that a hosted cache may lack them.
    pub(super) async fn accept(&self, candidates: Vec<Candidate>, is_news: bool) -> Vec<bool> {
        let results = verify::check_batch(
            candidates.iter().map(|c| (c.block.digest, c.bytes.clone())).collect(),
        );
        let verdicts: Vec<_> = results.iter().map(Option::is_some).collect();
        let right = candidates
            .into_iter()
            .zip(results)
            .filter_map(|(candidate, result)| Some((candidate.block, result?)));
        let (places, blocks): (Vec<_>, Vec<_>) =
            right.map(|(block, found)| (block.segment(Some(&found)), found)).unzip();
        if !blocks.is_empty() {
            self.progress.mark();

            self.fetcher.land(blocks, places, is_news, self.caching).await;
        }
        verdicts
    }
}

/// However a job ends, none of its flights stays behind. Do not drop one with the flights locked.
impl Drop for Job {
    fn drop(&mut self) {
        let mut flights = self.fetcher.flights.lock();
        for block in self.run.blocks() {
            flights.fail(&block.digest, &self.progress, || FetchError::abandoned(block));
        }
    }
}
