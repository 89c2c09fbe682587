//! Tells the [`Guesser`] of a tree what programs do in one mount, and fetches what it guesses.

use std::pin::pin;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::debug_span;

use super::{Blocks, ContentError, Node, warm};
use crate::fetch::{Fetcher, Persistence, for_purpose};
use crate::request_log::logged;
use crate::speculation::Purpose;
use crate::speculation::tree::{self, FileRead, Guesser, Job, Kind, Outcome, PAGE, Place, Work};

/// Fetches listings and small files ahead of the programs that use a mount.
pub(crate) struct TreePrefetcher {
    fetcher: Arc<Fetcher>,
    guesser: Mutex<Guesser<Node>>,
}

impl tree::Node for Node {
    fn kind(&self) -> Kind {
        match self {
            Self::Directory(directory) => Kind::Directory { count: directory.count() },
            // A FLIC file without sizes is fetched whole for any of its bytes.
            Self::File(file) => Kind::File { len: file.len(), is_divisible: !file.is_flic() },
            Self::Link(_) => Kind::Other,
        }
    }
}

impl TreePrefetcher {
    pub(crate) fn new(fetcher: Arc<Fetcher>) -> Arc<Self> {
        Arc::new(Self { fetcher, guesser: Mutex::new(Guesser::new(Instant::now())) })
    }

    pub(crate) fn on_list(self: &Arc<Self>, dir: &Place<Node>) {
        let jobs = self.guesser.lock().on_list(dir, self.fetcher.limits(), Instant::now());
        self.spawn(jobs);
    }

    /// `dirs` are the directory that a name is looked up in, and those above it.
    pub(crate) fn on_lookup(self: &Arc<Self>, dirs: &[Place<Node>]) {
        let jobs = self.guesser.lock().on_lookup(dirs, self.fetcher.limits(), Instant::now());
        self.spawn(jobs);
    }

    /// `dirs` are the file's directory, and those above it.
    pub(crate) fn on_read(self: &Arc<Self>, dirs: &[Place<Node>], file: &FileRead) {
        let jobs = self.guesser.lock().on_read(dirs, file, self.fetcher.limits(), Instant::now());
        self.spawn(jobs);
    }

    pub(crate) fn on_new_revision(&self) {
        self.guesser.lock().on_new_revision();
    }

    fn spawn(self: &Arc<Self>, jobs: Vec<Job<Node>>) {
        for job in jobs {
            tokio::spawn(for_purpose(Purpose::Guess, self.clone().run(job)));
        }
    }

    async fn run(self: Arc<Self>, job: Job<Node>) {
        let began = Instant::now();
        let span = debug_span!(parent: None, "prefetch", path = %job.work.key());
        let result = logged(&span, pin!(self.fetch(&job))).await;
        // Any failure is met again, and reported, by the program that gets there.
        let outcome = match result {
            Ok(outcome) => outcome,
            Err(error) if error.is_outage() => Outcome::Outage,
            Err(_) => Outcome::Failed,
        };
        let limits = self.fetcher.limits();
        let jobs = self.guesser.lock().on_finished(job, outcome, began.elapsed(), limits);
        self.spawn(jobs);
    }

    async fn fetch(&self, job: &Job<Node>) -> Result<Outcome<Node>, ContentError> {
        match &job.work {
            Work::List(listing) => {
                let Node::Directory(directory) = &listing.node else { return Ok(Outcome::Failed) };
                let entries = directory.list(listing.from, PAGE).await?;
                Ok(Outcome::Listed(entries.into_iter().map(|one| (one.name, one.node)).collect()))
            }
            Work::Read { node, len, .. } => {
                let mut blocks = Blocks::of(node, 0..*len);
                while let Some(batch) = blocks.next().await? {
                    let mut blocks = warm::outside_bundles(&self.fetcher, batch);
                    if !job.is_imminent() {
                        blocks = warm::lacking(&self.fetcher, blocks).await;
                    }
                    self.fetcher.get(&blocks, Persistence::Brief).await?;
                }
                Ok(Outcome::Read)
            }
        }
    }
}
