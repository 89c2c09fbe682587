//! Lists all of a tree, many directories at a time, for commands that need the whole of it.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{Stream, StreamExt};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tracing::Instrument;

use super::{Blocks, ContentError, Directory, Entry, Node};
use crate::format::MIB;

const PAGE_LEN: usize = 256;
const PARALLEL_PAGES: usize = 64;
/// With more pages than this waiting, the crawl goes down one path at a time.
const MAX_WAITING_PAGES: usize = 16_384;
/// How many entries a scout may be ahead. Their decoded listings take a third of the memory for those.
const MAX_LEAD: usize = 8192;
/// A larger file may have its block hashes in an object of their own, which takes a round trip.
const MAX_INLINE_FILE_LEN: u64 = MIB;
/// Such an object takes as much memory as so many entries.
const DESCRIPTOR_WEIGHT: u32 = 32;

/// The positions that lead to a page from the top. They sort as a depth-first walk goes.
type Route = Vec<u64>;

/// The pages that are known and not listed yet.
struct Crawl {
    waiting: BTreeMap<Route, Arc<dyn Directory>>,
    running: FuturesUnordered<BoxFuture<'static, Listed>>,
}

struct Listed {
    route: Route,
    directory: Arc<dyn Directory>,
    entries: Result<Vec<Entry>, ContentError>,
}

/// All entries below `tops`, in no fixed order. Where a page fails, its error stands for the rest of
/// that directory.
pub(super) fn entries_below(
    tops: &[Entry],
) -> impl Stream<Item = Result<Entry, ContentError>> + Send + use<> {
    let mut crawl = Crawl { waiting: BTreeMap::new(), running: FuturesUnordered::new() };
    crawl.add_directories(&[], 0, tops);
    let pages = stream::unfold(crawl, |mut crawl| async move {
        let page = crawl.next_page().await?;
        Some((page, crawl))
    });
    pages.flat_map(|page| match page {
        Ok(entries) => stream::iter(Vec::from_iter(entries.into_iter().map(Ok))),
        Err(error) => stream::iter(vec![Err(error)]),
    })
}

impl Crawl {
    async fn next_page(&mut self) -> Option<Result<Vec<Entry>, ContentError>> {
        let most = if self.waiting.len() > MAX_WAITING_PAGES { 1 } else { PARALLEL_PAGES };
        while self.running.len() < most
            && let Some((route, directory)) = self.waiting.pop_first()
        {
            self.running.push(Box::pin(async move {
                let entries = directory.list(route[route.len() - 1], PAGE_LEN).await;
                Listed { route, directory, entries }
            }));
        }
        let Listed { route, directory, entries } = self.running.next().await?;
        if let (Ok(entries), [parent @ .., from]) = (&entries, &route[..]) {
            self.add_directories(parent, *from, entries);
            let end = from + entries.len() as u64;
            if !entries.is_empty() && end < directory.count() {
                self.waiting.insert([parent, &[end]].concat(), directory);
            }
        }
        Some(entries)
    }

    /// `entries` start at position `from` of the directory that `parent` leads to.
    fn add_directories(&mut self, parent: &[u64], from: u64, entries: &[Entry]) {
        for (position, entry) in (from..).zip(entries) {
            if let Some(directory) = entry.directory() {
                self.waiting.insert([parent, &[position, 0]].concat(), directory);
            }
        }
    }
}

/// Loads the index of a directory ahead of a walk that goes through it one entry at a time.
///
/// The walk meets any failure again, and reports it. The scout ends when it is dropped.
pub(crate) struct Scout {
    lead: Arc<Semaphore>,
    task: JoinHandle<()>,
}

impl Scout {
    /// It needs a runtime.
    pub(crate) fn start(top: &Entry) -> Self {
        let lead = Arc::new(Semaphore::new(MAX_LEAD));
        let entries = entries_below(std::slice::from_ref(top));
        Self { task: tokio::spawn(scout(entries, lead.clone()).in_current_span()), lead }
    }

    /// The walk has come to this entry.
    pub(crate) fn on_entry(&self, entry: &Entry) {
        self.lead.add_permits(weight(entry) as usize);
    }
}

impl Drop for Scout {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn scout(entries: impl Stream<Item = Result<Entry, ContentError>>, lead: Arc<Semaphore>) {
    let lead = &lead;
    let load = |entry: Result<Entry, ContentError>| async move {
        let entry = entry?;
        if let Ok(permits) = lead.acquire_many(weight(&entry)).await {
            permits.forget();
        }
        if has_own_descriptor(&entry) {
            Blocks::of(&entry.node, 0..1).next().await?;
        }
        Ok(())
    };
    let mut outcomes = pin!(entries.map(load).buffer_unordered(PARALLEL_PAGES));
    while let Some(outcome) = outcomes.next().await {
        if outcome.is_err_and(|error: ContentError| error.is_outage()) {
            return;
        }
    }
}

fn has_own_descriptor(entry: &Entry) -> bool {
    matches!(&entry.node, Node::File(file) if file.len() > MAX_INLINE_FILE_LEN && !file.is_flic())
}

fn weight(entry: &Entry) -> u32 {
    if has_own_descriptor(entry) { DESCRIPTOR_WEIGHT } else { 1 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::fixed::samples::tree;

    #[tokio::test]
    async fn every_entry_comes_once_across_pages_and_levels() {
        let paths = (0..3 * PAGE_LEN).map(|number| format!("d{}/s{number}/f{number}", number % 2));
        let mut paths = Vec::from_iter(paths);
        paths.sort();
        let top = tree(&Vec::from_iter(paths.iter().map(String::as_str)));
        let names = entries_below(&[top]).map(|entry| entry.unwrap().name.to_string());
        let mut names: Vec<_> = names.collect().await;
        let count = names.len();
        names.sort();
        names.dedup();
        assert_eq!([count, names.len()], [2 + 2 * paths.len(); 2]);
    }
}
