//! Fetches one run of pieces: from the cache, and then from the swarm, with origins standing by.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::debug;

use super::link::{Link, Priority};
use super::origin::{PieceRequest, TreeOrigin};
use super::store::PieceStore;
use crate::fetch::error::FetchError;
use crate::fetch::progress::Progress;
use crate::fetch::retry::{
    self, Download, Failure, Fallback, Item, Pending, Persistence, RetryPolicy, Round, Rounds,
};
use crate::source::{Freshness, Origin};
use crate::verify::merkle::Piece;
use crate::wire::ppspp::{Content, File, Swarm};

/// How long a peer that has a piece may be silent before an origin is asked.
const PEER_IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// The origins get this part of the timeout even if the swarm has used up the time.
const LAST_CHANCE_DIVISOR: u32 = 4;

/// Where the pieces of one file come from.
pub(super) struct PieceSources {
    pub(super) link: Arc<Link<File<PieceStore>>>,
    pub(super) store: PieceStore,
    pub(super) origins: Vec<TreeOrigin>,
    pub(super) has_peers: bool,
    /// Until then, a peer that has not answered yet may be about to.
    pub(super) handshakes_until: Instant,
}

/// What became of a piece that did not fail.
pub(super) enum Fetched {
    Piece(Arc<Piece>),
    /// Readahead passed it over, since it came before and has left memory.
    Skipped,
}

/// How the fetch of a run ended.
#[derive(Default)]
pub(super) struct RunResult {
    pub(super) pieces: BTreeMap<u64, Fetched>,
    /// Why the other pieces are missing.
    pub(super) error: Option<FetchError>,
}

impl PieceSources {
    pub(super) async fn fetch(
        self: &Arc<Self>,
        run: Range<u64>,
        priority: Priority,
        progress: &Progress,
    ) -> RunResult {
        let cached = self.load_cached(run.clone()).await;
        let mut fetch = RunFetch {
            sources: self,
            mirrors: self.origins.iter().map(|origin| &*origin.bytes).collect(),
            run,
            priority,
            progress,
            found: Mutex::new(cached),
            origins_from: Instant::now(),
            lost: Vec::new(),
        };
        let error = fetch.ask_network().await.err();
        RunResult { pieces: fetch.found.into_inner(), error }
    }

    /// Lets the swarm know that we have a piece which did not come from it.
    pub(super) fn announce(&self, piece: &Piece) {
        self.link.member.change(|swarm| swarm.content.adopt(piece));
    }

    async fn load_cached(self: &Arc<Self>, run: Range<u64>) -> BTreeMap<u64, Fetched> {
        let began = Instant::now();
        let sources = self.clone();
        let indexes = run.clone();
        let load = move || {
            let mut found = BTreeMap::new();
            for index in indexes {
                let Some(piece) = sources.store.in_cache(index) else { continue };
                sources.link.fetcher.stats().count_cached(piece.bytes().len() as u64);
                let piece = sources.store.remember(piece);
                sources.announce(&piece);
                found.insert(index, Fetched::Piece(piece));
            }
            found
        };
        let found = self.store.disk_cache.read(move |_| load()).await.unwrap_or_default();
        let hits = found.len() as u64;
        let misses = run.end - run.start - hits;
        let outcome = if misses == 0 { "cache hit" } else { "cache miss" };
        debug!(run = %self.name(run.start), hits, misses, took = ?began.elapsed(), "{outcome}");
        found
    }

    fn name(&self, index: u64) -> PieceName {
        let shape = self.store.tree.shape;
        let offset = shape.bytes(shape.piece(index).chunks()).start;
        PieceName { label: self.link.label.clone(), index, offset }
    }
}

/// A piece as the retry driver and messages know it.
struct PieceName {
    label: Arc<str>,
    index: u64,
    offset: u64,
}

impl fmt::Display for PieceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: the piece at byte {}", self.label, self.offset)
    }
}

impl Item for PieceName {
    fn position(&self) -> u64 {
        self.index
    }

    fn is_followed_by(&self, next: &Self) -> bool {
        self.index + 1 == next.index
    }
}

/// The state of one run while the network is asked.
struct RunFetch<'a> {
    sources: &'a PieceSources,
    mirrors: Vec<&'a Origin>,
    run: Range<u64>,
    priority: Priority,
    /// Moves on when an origin delivers.
    progress: &'a Progress,
    found: Mutex<BTreeMap<u64, Fetched>>,
    /// No origin is asked before this.
    origins_from: Instant,
    /// The pieces for which the origins have been given up.
    lost: Vec<Pending<PieceName>>,
}

/// Why a wait for the swarm ended.
#[derive(Debug, PartialEq)]
enum WaitEnd {
    Complete,
    OriginsTurn,
    Deadline,
}

impl RunFetch<'_> {
    async fn ask_network(&mut self) -> Result<(), FetchError> {
        let sources = self.sources;
        let progress = self.progress;
        let mirrors = self.mirrors.clone();
        if !mirrors.is_empty() {
            let new_pending =
                |index| Pending::new(sources.name(index), mirrors.len(), Freshness::Any);
            let pending = Vec::from_iter(self.missing().into_iter().map(new_pending));
            let policy = RetryPolicy::for_reading(progress.timeout(), Persistence::UntilDeadline);
            retry::run_rounds(self, policy, &mirrors, progress, pending).await;
        }
        let has_time = Instant::now() < progress.deadline();
        let swarm_may_help = mirrors.is_empty() || (sources.has_peers && has_time);
        if swarm_may_help && !self.missing().is_empty() {
            self.wait_for_swarm(None).await;
        }
        match self.missing().first() {
            Some(&index) => Err(self.error_for(index)),
            None => Ok(()),
        }
    }

    fn missing(&self) -> Vec<u64> {
        let found = self.found.lock();
        self.run.clone().filter(|index| !found.contains_key(index)).collect()
    }

    fn error_for(&self, index: u64) -> FetchError {
        let waited = self.progress.last().elapsed();
        let mut failures = Vec::new();
        if let Some(lost) = self.lost.iter().find(|lost| lost.item.index == index) {
            failures.extend(lost.history.failures().cloned());
        }
        failures.extend(self.sources.link.failures(waited));
        FetchError::in_swarm(self.sources.name(index), failures, waited)
    }

    /// Asks the swarm for the run. With `origins_from`, it gives way to the origins from then on,
    /// unless a peer has the pieces and is sending.
    async fn wait_for_swarm(&self, origins_from: Option<Instant>) -> WaitEnd {
        let link = &self.sources.link;
        let chunks = self.sources.store.tree.shape.piece_chunks(self.run.clone());
        let _want = link.want(chunks.clone(), self.priority);
        let began = Instant::now();
        let mut last_progress = self.progress.last();
        let check = || {
            let mut swarm = link.member.lock();
            if self.collect_arrivals(&mut swarm) == 0 {
                return Some(WaitEnd::Complete);
            }
            let mut peers_until = self.sources.handshakes_until;
            if is_offered(&swarm, &chunks) {
                // While others' chunks arrive, ours are in the queue behind them, though not for ever.
                last_progress = link.last_arrival(last_progress).min(self.progress.deadline());
                peers_until = last_progress + PEER_IDLE_TIMEOUT;
            }
            let now = Instant::now();
            if now >= last_progress + self.progress.timeout() {
                return Some(WaitEnd::Deadline);
            }
            if origins_from.is_some_and(|from| now >= from.max(peers_until)) {
                return Some(WaitEnd::OriginsTurn);
            }
            None
        };
        let end = link.wait_for(check).await;
        if self.sources.has_peers {
            debug!(?end, took = ?began.elapsed(), "waited for the swarm");
        }
        end
    }

    /// Moves what the swarm has brought to `found`. Returns how many pieces are still missing.
    fn collect_arrivals(&self, swarm: &mut Swarm<File<PieceStore>>) -> usize {
        let mut found = self.found.lock();
        let mut missing = 0;
        for index in self.run.clone() {
            if found.contains_key(&index) {
                continue;
            }
            if let Some(piece) = self.sources.store.in_memory(index) {
                found.insert(index, Fetched::Piece(piece));
                continue;
            }
            if swarm.content.has_piece(index) {
                if self.priority == Priority::Readahead {
                    found.insert(index, Fetched::Skipped);
                    continue;
                }
                // The swarm would not ask again for a piece that has left memory and cache.
                swarm.content.forget();
            }
            missing += 1;
        }
        missing
    }

    fn drop_found(&self, pending: &mut Vec<Pending<PieceName>>) {
        let found = self.found.lock();
        pending.retain(|one| !found.contains_key(&one.item.index));
    }
}

/// Whether some peer has one of the chunks that we lack.
fn is_offered(swarm: &Swarm<File<PieceStore>>, chunks: &Range<u64>) -> bool {
    let mut gaps = swarm.content.held().gaps(chunks.clone());
    gaps.any(|gap| swarm.peers().any(|(_, has, _)| has.overlaps(gap.clone())))
}

impl Rounds<PieceName> for RunFetch<'_> {
    async fn ask(
        &mut self,
        mut pending: Vec<Pending<PieceName>>,
        round: Round,
    ) -> Vec<Pending<PieceName>> {
        let end = self.wait_for_swarm(Some(self.origins_from)).await;
        self.drop_found(&mut pending);
        if end != WaitEnd::OriginsTurn {
            return pending;
        }
        let last_chance = self.progress.timeout() / LAST_CHANCE_DIVISOR;
        let time_left = (self.progress.deadline() - Instant::now()).max(last_chance);
        let round = Round { idle_timeout: round.idle_timeout.min(time_left), ..round };
        retry::ask_mirrors(&*self, &self.mirrors, pending, round).await
    }

    fn give_up(&mut self, lost: Pending<PieceName>) {
        self.lost.push(lost);
    }

    fn fallback(&self) -> Fallback {
        if self.sources.has_peers { Fallback::Swarm } else { Fallback::None }
    }

    /// The next round listens to the swarm until then.
    async fn pause_until(&mut self, time: Instant) {
        self.origins_from = time;
    }
}

impl Download<PieceName> for RunFetch<'_> {
    async fn attempt(
        &self,
        mirror: usize,
        pieces: &[&PieceName],
        freshness: Freshness,
        idle_timeout: Duration,
    ) -> Vec<Result<(), Failure>> {
        let first = pieces[0].index;
        let request = PieceRequest {
            tree: self.sources.store.tree,
            pieces: first..first + pieces.len() as u64,
            freshness,
            idle_timeout,
            stats: self.sources.link.fetcher.stats(),
        };
        let mut results = Vec::with_capacity(pieces.len());
        for result in self.sources.origins[mirror].fetch(&request).await {
            match result {
                Ok(piece) => {
                    let piece = self.sources.store.keep(piece);
                    self.sources.announce(&piece);
                    self.found.lock().insert(piece.index(), Fetched::Piece(piece));
                    results.push(Ok(()));
                }
                Err(failure) => results.push(Err(failure)),
            }
        }
        if results.iter().any(Result::is_ok) {
            self.progress.mark();
        }
        results
    }
}
