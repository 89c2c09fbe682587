//! Brings whole files and directories into the ordinary cache, for `vouchfs prefetch`.

use std::collections::HashSet;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};
use indicatif::BinaryBytes;
use parking_lot::Mutex;

use super::crawl::entries_below;
use super::warm::{PARALLEL_FILES, Warmer, pieces_of};
use super::{ContentError, Entry, FileContent, Node, Opened};
use crate::fetch::{Fetcher, Persistence};
use crate::format::{MIB, TreePath};

/// Large files are fetched, and their progress is counted, in parts of this size.
const PART_LEN: u64 = 4 * MIB;

/// Why a prefetch has not brought all that it was asked for.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PrefetchError {
    #[error("the cache of this mount is off")]
    NoCache,
    #[error("they are more than the cache's quota of {}; raise --cache-size", BinaryBytes(*.0))]
    Quota(u64),
    #[error("the index is inconsistent: it holds more than its root declares")]
    Overfull,
    #[error("{first}{}", others(*count))]
    Content { first: ContentError, count: u64, is_verification: bool },
}

fn others(count: u64) -> String {
    if count > 1 { format!(" (and {} more failures)", count - 1) } else { String::new() }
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
    failure: Mutex<Option<PrefetchError>>,
}

impl PrefetchError {
    pub(crate) fn is_verification_failure(&self) -> bool {
        matches!(self, Self::Content { is_verification: true, .. })
    }
}

impl<'a> Prefetch<'a> {
    pub(crate) fn new(fetcher: &'a Arc<Fetcher>, revision: &'a Opened) -> Self {
        Self { fetcher, revision, progress: Mutex::default(), failure: Mutex::default() }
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
        self.failure.lock().take().map_or(Ok(()), Err)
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

    /// Keeps a failure for the end. It fails at once if no source answers.
    fn record(&self, error: ContentError) -> Result<(), PrefetchError> {
        let is_outage = error.is_outage();
        let mut failure = self.failure.lock();
        let (first, count, was_verification) = match failure.take() {
            Some(PrefetchError::Content { first, count, is_verification }) if !is_outage => {
                (first, count, is_verification)
            }
            _ => (error.clone(), 0, false),
        };
        let is_verification = was_verification || error.is_verification_failure();
        let all = PrefetchError::Content { first, count: count + 1, is_verification };
        if is_outage {
            return Err(all);
        }
        *failure = Some(all);
        Ok(())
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
