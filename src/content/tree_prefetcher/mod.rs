//! Readahead for trees: once a program is evidently walking one, fetches the listings and small
//! files that come next, in the order of a depth-first walk.
//!
//! [`Policy`] decides what to fetch, without I/O or a clock. This file does the fetching.

mod flow;
mod plan;
mod policy;
#[cfg(test)]
mod tests;

use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::debug_span;

use super::Blocks;
use super::{ContentError, Directory, Entry};
use crate::fetch::{Fetcher, Persistence};
use crate::format::TreePath;
use crate::request_log::logged;
use plan::{PAGE, SMALL_LEN, Work};
use policy::{Job, Outcome, Policy};

/// Watches what programs list and read in one mount, and fetches ahead of a walk.
pub(crate) struct TreePrefetcher {
    fetcher: Arc<Fetcher>,
    policy: Mutex<Policy>,
}

impl TreePrefetcher {
    pub(crate) fn new(fetcher: Arc<Fetcher>) -> Arc<Self> {
        Arc::new(Self { fetcher, policy: Mutex::new(Policy::new(Instant::now())) })
    }

    /// A program has begun to list a directory.
    pub(crate) fn on_list(self: &Arc<Self>, path: &TreePath, content: &Arc<dyn Directory>) {
        let jobs = self.policy.lock().on_list(path, content, Instant::now());
        self.spawn(jobs);
    }

    /// A program reads a file for the first time. It has this position in the directory at `path`.
    pub(crate) fn on_read(
        self: &Arc<Self>,
        path: &TreePath,
        content: &Arc<dyn Directory>,
        position: u64,
        entry: &Entry,
    ) {
        let jobs = self.policy.lock().on_read(path, content, position, entry, Instant::now());
        self.spawn(jobs);
    }

    fn spawn(self: &Arc<Self>, jobs: Vec<Job>) {
        for job in jobs {
            tokio::spawn(self.clone().run(job));
        }
    }

    async fn run(self: Arc<Self>, job: Job) {
        let began = Instant::now();
        let span = debug_span!(parent: None, "prefetch", path = %job.work.key());
        let result = logged(&span, pin!(self.fetch(&job.work))).await;
        // Any failure is met again, and reported, by the program that gets there.
        let outcome = match result {
            Ok(outcome) => outcome,
            Err(error) if error.is_outage() => Outcome::Outage,
            Err(_) => Outcome::Failed,
        };
        let jobs = self.policy.lock().on_finished(job, outcome, began.elapsed());
        self.spawn(jobs);
    }

    async fn fetch(&self, work: &Work) -> Result<Outcome, ContentError> {
        match work {
            Work::List(listing) => {
                Ok(Outcome::Listed(listing.content.list(listing.from, PAGE).await?))
            }
            Work::Read(_, entry) => {
                let mut blocks = Blocks::of(entry, 0..SMALL_LEN);
                while let Some(batch) = blocks.next().await? {
                    let mut blocks = Vec::from_iter(batch.into_iter().map(|(block, _)| block));
                    // Bundles have their own guesses, and would take this one for a program's use.
                    blocks.retain(|block| !self.fetcher.comes_with_neighbours(block));
                    self.fetcher.get(&blocks, Persistence::Brief).await?;
                }
                Ok(Outcome::Read)
            }
        }
    }
}
