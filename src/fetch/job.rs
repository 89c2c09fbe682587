//! Fetches one run of blocks: from the cache, then from the origins in rounds until a deadline.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};

use super::block::{Block, Run};
use super::budget::Grant;
use super::flights::Progress;
use super::origins::{self, Wanted};
use super::{FetchError, Fetcher};
use crate::format::MIB;
use crate::verify::{self, Digest};

/// Sixteen blocks of 64 KiB fill the widest hashing kernel and still fit the processor's cache.
pub(super) const BATCH_LEN: u64 = MIB;
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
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

pub(super) struct Job {
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) progress: Arc<Progress>,
    run: Run,
    persistence: Persistence,
}

impl Job {
    pub(super) fn new(
        fetcher: Arc<Fetcher>,
        run: Run,
        progress: Arc<Progress>,
        persistence: Persistence,
    ) -> Self {
        Self { fetcher, progress, run, persistence }
    }

    /// A job without a grant waits for one.
    pub(super) fn spawn(self, grant: Option<Grant>) {
        tokio::spawn(async move {
            let _grant = match grant {
                Some(grant) => grant,
                None => self.fetcher.budget.demand(self.run.len()).await,
            };
            let missing = self.ask_cache().await;
            self.ask_network(missing.into_iter().map(Wanted::new).collect()).await;
        });
    }

    pub(super) fn deadline(&self) -> Instant {
        self.progress.last() + self.fetcher.timeout
    }

    /// Returns the blocks that the cache lacks.
    async fn ask_cache(&self) -> Vec<Block> {
        let (fetcher, progress) = (self.fetcher.clone(), self.progress.clone());
        let blocks = self.run.blocks().to_vec();
        let batch_size = (BATCH_LEN * blocks.len() as u64).div_ceil(self.run.len().max(1));
        let load = move || {
            let mut missing = Vec::new();
            for batch in blocks.chunks(batch_size.max(16) as usize) {
                let wanted: Vec<_> = batch.iter().map(|b| (b.digest, b.max_len())).collect();
                let mut found = Vec::new();
                for (block, loaded) in batch.iter().zip(fetcher.cache.load(&wanted)) {
                    match loaded {
                        Some(verified) => found.push(verified),
                        None => missing.push(block.clone()),
                    }
                }
                if !found.is_empty() {
                    fetcher.stats.count_cached(found.iter().map(|block| block.len() as u64).sum());
                    fetcher.deliver(&found);
                    progress.mark();
                }
            }
            missing
        };
        spawn_blocking(load).await.unwrap_or_default()
    }

    async fn ask_network(&self, mut wanted: Vec<Wanted>) {
        let mut setbacks = 0;
        while !wanted.is_empty() {
            let before = self.progress.last();
            wanted = origins::round(self, wanted, setbacks).await;
            let mut resume = Instant::now();
            if self.progress.last() > before {
                setbacks = 0;
            } else if wanted.iter().any(Wanted::met_outage) {
                let backoff = FIRST_BACKOFF.saturating_mul(1 << setbacks.min(16)).min(MAX_BACKOFF);
                resume += backoff.mul_f32(0.5 + fastrand::f32());
                setbacks += 1;
            }
            let is_over = resume >= self.deadline()
                || (self.persistence == Persistence::Brief && setbacks >= BRIEF_ROUNDS);
            for lost in
                wanted.extract_if(.., |one| is_over || one.is_hopeless(self.fetcher.timeout))
            {
                self.fetcher
                    .flights
                    .lock()
                    .fail(&lost.block.digest, &self.progress, || lost.error());
            }
            if !wanted.is_empty() {
                sleep_until(resume).await;
            }
        }
    }

    /// Hands readers and the cache the candidates that match, and says for each whether it did.
    pub(super) async fn accept(&self, candidates: Vec<(Digest, Bytes)>) -> Vec<bool> {
        let fetcher = self.fetcher.clone();
        let accept = move || {
            let results = verify::check_batch(candidates);
            let verdicts = results.iter().map(Option::is_some).collect();
            fetcher.keep_blocking(&results.into_iter().flatten().collect::<Vec<_>>());
            verdicts
        };
        spawn_blocking(accept).await.unwrap_or_default()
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
