//! Brings whole files and directories into the ordinary cache, for `vouchfs prefetch`.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};
use indicatif::BinaryBytes;
use parking_lot::Mutex;

use super::crawl::entries_below;
use super::warm::{PARALLEL_FILES, Warmer, pieces_of};
use super::{Blocks, ContentError, Entry, FileContent, Node, Opened};
use crate::fetch::{Fetcher, Persistence};
use crate::format::{MIB, TreePath};

/// Large files are fetched, and their progress is counted, in parts of this size.
const PART_LEN: u64 = 4 * MIB;
/// So many failures are named.
const MAX_MESSAGES: usize = 10;

/// Why a prefetch has not brought all that it was asked for.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PrefetchError {
    #[error("the cache of this mount is off")]
    NoCache,
    #[error("they are more than the cache's quota of {}; raise --cache-size", BinaryBytes(*.0))]
    Quota(u64),
    #[error("the index is inconsistent: it holds more than its root declares")]
    Overfull,
    #[error(
        "the cache has not kept {} of them; its disk may be full, or pins and other reads take its quota",
        BinaryBytes(*.0)
    )]
    NotKept(u64),
    #[error("{0}")]
    Content(Failures),
}

/// The paths and files that have failed.
#[derive(Debug, Default)]
pub(crate) struct Failures {
    first_messages: Vec<String>,
    further_count: u64,
    is_verification: bool,
}

impl fmt::Display for Failures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.first_messages.join("; "))?;
        if self.further_count > 0 {
            write!(f, "; and {} more", self.further_count)?;
        }
        Ok(())
    }
}

/// How far a prefetch has come, in bytes of files.
#[derive(Clone, Copy, Default)]
pub(crate) struct PrefetchProgress {
    pub(crate) done: u64,
    /// 0 while it is being counted.
    pub(crate) total: u64,
}

/// One run of the command. Dropping its future ends it, and what was fetched stays.
pub(crate) struct Prefetch<'a> {
    fetcher: &'a Arc<Fetcher>,
    revision: &'a Opened,
    progress: Mutex<PrefetchProgress>,
    failures: Mutex<Option<Failures>>,
}

impl PrefetchError {
    pub(crate) fn is_verification_failure(&self) -> bool {
        matches!(self, Self::Content(Failures { is_verification: true, .. }))
    }
}

impl<'a> Prefetch<'a> {
    pub(crate) fn new(fetcher: &'a Arc<Fetcher>, revision: &'a Opened) -> Self {
        Self { fetcher, revision, progress: Mutex::default(), failures: Mutex::default() }
    }

    pub(crate) fn progress(&self) -> PrefetchProgress {
        *self.progress.lock()
    }

    /// One path or file that fails does not stop the others, unless no source answers.
    pub(crate) async fn run(&self, paths: Vec<TreePath>) -> Result<(), PrefetchError> {
        if self.fetcher.cache().quota() == 0 {
            return Err(PrefetchError::NoCache);
        }
        let tops = self.resolve(outermost(paths)).await?;
        let total = self.count(&tops).await?;
        self.progress.lock().total = total;
        self.fetch(&tops).await?;
        self.fetcher.flush().await;
        if let Some(failures) = self.failures.lock().take() {
            return Err(PrefetchError::Content(failures));
        }
        self.check(&tops).await
    }

    async fn resolve(&self, paths: Vec<TreePath>) -> Result<Vec<Entry>, PrefetchError> {
        let top = &self.revision.top_directory();
        let resolve = |path| async move { top.resolve(&path).await };
        let mut results = stream::iter(paths).map(resolve).buffer_unordered(PARALLEL_FILES);
        let mut tops = Vec::new();
        let mut versions = HashSet::new();
        while let Some(result) = results.next().await {
            match result {
                // Links may lead to one entry by several paths.
                Ok(entry) if !versions.insert((entry.name.clone(), entry.version)) => {}
                Ok(entry) => tops.push(entry),
                Err(error) => self.record(error)?,
            }
        }
        Ok(tops)
    }

    /// Loads all listings, and sums the files. It stops as soon as the cache could not hold them.
    async fn count(&self, tops: &[Entry]) -> Result<u64, PrefetchError> {
        let quota = self.fetcher.cache().quota();
        let directories = tops.iter().filter(|top| top.directory().is_some()).count() as u64;
        let most = self.revision.totals.entries.saturating_mul(directories) + tops.len() as u64;
        let mut entries = pin!(with_entries_below(tops));
        let mut count = 0;
        let mut total = 0u64;
        while let Some(entry) = entries.next().await {
            count += 1;
            match entry {
                Ok(Entry { node: Node::File(file), .. }) => {
                    total = total.saturating_add(file.len())
                }
                Ok(_) => {}
                // Any other is met again, and recorded, when the files are fetched.
                Err(error) if error.is_outage() => self.record(error)?,
                Err(_) => {}
            }
            if total > quota {
                return Err(PrefetchError::Quota(quota));
            }
            if count > most {
                return Err(PrefetchError::Overfull);
            }
            // Listings that are in memory would otherwise never let progress be reported.
            tokio::task::coop::consume_budget().await;
        }
        Ok(total)
    }

    async fn fetch(&self, tops: &[Entry]) -> Result<(), PrefetchError> {
        let warmer = &Warmer::new(self.fetcher.clone(), Persistence::UntilDeadline);
        let parts = with_entries_below(tops).flat_map(|entry| stream::iter(parts_of(entry)));
        let fetches = parts.map(|part| self.fetch_part(warmer, part));
        let mut outcomes = pin!(fetches.buffer_unordered(PARALLEL_FILES));
        while let Some(outcome) = outcomes.next().await {
            if let Err(error) = outcome {
                self.record(error)?;
            }
        }
        Ok(())
    }

    async fn fetch_part(&self, warmer: &Warmer, part: Part) -> Result<(), ContentError> {
        let (file, range) = part?;
        let len = range.end - range.start;
        warmer.fetch(&Node::File(file), &[range]).await?;
        self.progress.lock().done += len;
        Ok(())
    }

    /// The cache drops what it cannot write, and evicts what has no room.
    async fn check(&self, tops: &[Entry]) -> Result<(), PrefetchError> {
        let parts = with_entries_below(tops).flat_map(|entry| stream::iter(parts_of(entry)));
        let counts = parts.map(|part| self.uncached_len(part));
        let mut counts = pin!(counts.buffer_unordered(PARALLEL_FILES));
        let mut uncached_len = 0;
        while let Some(count) = counts.next().await {
            uncached_len += count.map_err(|error| self.fail_with(&error))?;
        }
        if uncached_len > 0 { Err(PrefetchError::NotKept(uncached_len)) } else { Ok(()) }
    }

    async fn uncached_len(&self, part: Part) -> Result<u64, ContentError> {
        let (file, range) = part?;
        let mut blocks = Blocks::of(&Node::File(file), range);
        let mut uncached_len = 0;
        while let Some(batch) = blocks.next().await? {
            let digests = batch.iter().map(|(block, _)| block.digest).collect();
            for ((_, len), is_cached) in batch.iter().zip(self.fetcher.has(digests).await) {
                if !is_cached {
                    uncached_len += len;
                }
            }
        }
        Ok(uncached_len)
    }

    /// Keeps a failure for the end. It fails at once if no source answers.
    fn record(&self, error: ContentError) -> Result<(), PrefetchError> {
        if error.is_outage() {
            return Err(self.fail_with(&error));
        }
        self.failures.lock().get_or_insert_default().add(&error);
        Ok(())
    }

    fn fail_with(&self, error: &ContentError) -> PrefetchError {
        let mut failures = self.failures.lock().take().unwrap_or_default();
        // What has ended the run is always named.
        if failures.first_messages.len() == MAX_MESSAGES {
            failures.first_messages.pop();
            failures.further_count += 1;
        }
        failures.add(error);
        PrefetchError::Content(failures)
    }
}

impl Failures {
    fn add(&mut self, error: &ContentError) {
        self.is_verification |= error.is_verification_failure();
        if self.first_messages.len() < MAX_MESSAGES {
            self.first_messages.push(error.to_string());
        } else {
            self.further_count += 1;
        }
    }
}

/// A range of a file, or the failure of a listing.
type Part = Result<(FileContent, Range<u64>), ContentError>;

fn parts_of(entry: Result<Entry, ContentError>) -> Box<dyn Iterator<Item = Part> + Send> {
    match entry {
        Ok(Entry { node: Node::File(file), .. }) => {
            Box::new(pieces_of(0..file.len(), PART_LEN).map(move |part| Ok((file.clone(), part))))
        }
        Ok(_) => Box::new(std::iter::empty()),
        Err(error) => Box::new(std::iter::once(Err(error))),
    }
}

fn with_entries_below(tops: &[Entry]) -> impl Stream<Item = Result<Entry, ContentError>> {
    stream::iter(tops.iter().cloned().map(Ok)).chain(entries_below(tops))
}

/// Leaves out repeats, and paths that lie within others, as in a list from `find`.
fn outermost(mut paths: Vec<TreePath>) -> Vec<TreePath> {
    paths.sort_by(|a, b| a.components().cmp(b.components()));
    paths.dedup_by(|later, earlier| later.is_within(earlier));
    paths
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_outermost_paths_of_a_list_stay() {
        let parse = |path: &str| TreePath::parse(path.as_bytes()).unwrap();
        let paths = ["b/x", "a/b/c", "a-b", "a", "b/x", "a/z", "b/xy"].map(parse);
        assert_eq!(outermost(paths.into()), ["a", "a-b", "b/x", "b/xy"].map(parse));
    }
}
