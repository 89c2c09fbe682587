//! Reads a static file by pieces, so that all who want a piece share one fetch.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::{Instrument, debug, debug_span};

use super::download::{Fetched, PieceSources, RunResult};
use super::link::{Contacts, Link, Priority};
use super::origin::TreeOrigin;
use super::shape::size_key;
use super::slice::overlap;
use super::store::PieceStore;
use crate::cache::MetadataKey;
use crate::fetch::error::FetchError;
use crate::fetch::fetcher::Fetcher;
use crate::fetch::progress::Progress;
use crate::verify::merkle::{Piece, Tree};
use crate::wire::ppspp::{Addressing, File};

/// The most pieces that one job brings.
const MAX_RUN: u64 = 16;
/// No readahead starts with more pieces than this in flight.
const MAX_IN_FLIGHT: usize = 512;
/// How long a first handshake may take before an origin is asked.
const HANDSHAKE_WAIT: Duration = Duration::from_millis(200);
/// A seeding mount looks for this many pieces in its cache.
const MAX_SEARCHED: usize = 1 << 22;

/// A static file in a swarm.
pub(crate) struct SwarmFile {
    sources: Arc<PieceSources>,
    /// The job that brings each piece.
    in_flight: Mutex<HashMap<u64, JobHandle>>,
}

/// A running job, which any number of readers can wait for.
#[derive(Clone)]
struct JobHandle {
    id: u64,
    result: Shared<BoxFuture<'static, Arc<RunResult>>>,
}

/// How a reader gets a piece.
enum Ticket {
    Ready(Arc<Piece>),
    InFlight(JobHandle),
}

impl SwarmFile {
    pub(crate) async fn open(
        fetcher: &Arc<Fetcher>,
        label: String,
        (tree, addressing): (Tree, Addressing),
        contacts: &Contacts,
        origins: Vec<TreeOrigin>,
    ) -> Result<Arc<Self>, FetchError> {
        let store = PieceStore::new(tree, fetcher.store.disk_cache.clone());
        let content = File::new(tree, addressing, store.clone());
        let link = Link::join(fetcher, label, content, contacts).await?;
        let has_peers = !contacts.peers.is_empty();
        let handshake_wait = if has_peers { HANDSHAKE_WAIT } else { Duration::ZERO };
        let handshakes_until = Instant::now() + handshake_wait;
        let sources = Arc::new(PieceSources { link, store, origins, has_peers, handshakes_until });
        if contacts.listen.is_some() && sources.store.disk_cache.is_enabled() {
            let sources = Arc::downgrade(&sources);
            let pieces = tree.shape.pieces(0..tree.shape.len);
            std::thread::spawn(move || announce_cached(&sources, pieces));
        }
        Ok(Arc::new(Self { sources, in_flight: Mutex::default() }))
    }

    pub(crate) fn tree(&self) -> Tree {
        self.sources.store.tree
    }

    pub(crate) async fn read(
        self: &Arc<Self>,
        range: Range<u64>,
    ) -> Result<Vec<Bytes>, FetchError> {
        let shape = self.tree().shape;
        let pieces = shape.pieces(range.clone());
        let mut parts = Vec::new();
        for (index, ticket) in pieces.clone().zip(self.request(pieces, Priority::Demand)) {
            let piece = self.wait(index, ticket).await?;
            let piece_range = shape.bytes(shape.piece(index).chunks());
            if range.end >= piece_range.end {
                self.sources.store.release(index);
            }
            parts.push(overlap(piece.bytes(), piece_range.start, &range));
        }
        Ok(parts)
    }

    /// Names the cache's metadata record of a piece.
    pub(crate) fn record_key(&self, piece: u64) -> MetadataKey {
        self.sources.store.key(piece)
    }

    /// Fetches pieces, in the form in which the cache keeps them.
    pub(crate) async fn records(
        self: &Arc<Self>,
        pieces: Range<u64>,
    ) -> Result<Vec<(MetadataKey, Vec<u8>)>, FetchError> {
        let mut records = Vec::new();
        for (index, ticket) in pieces.clone().zip(self.request(pieces, Priority::Demand)) {
            records.push((self.record_key(index), self.wait(index, ticket).await?.to_stored()));
            self.sources.store.release(index);
        }
        Ok(records)
    }

    /// The metadata record with which a bare root opens without a peer.
    pub(crate) fn size_record(&self) -> (MetadataKey, Vec<u8>) {
        let Tree { root, shape } = self.tree();
        (size_key(root, shape.chunk_len), shape.len.to_le_bytes().into())
    }

    pub(super) fn prefetch(self: &Arc<Self>, range: Range<u64>) {
        if self.in_flight.lock().len() >= MAX_IN_FLIGHT {
            debug!(?range, "readahead is skipped, as too much is in flight");
            return;
        }
        debug!(?range, "reading ahead");
        self.request(self.tree().shape.pieces(range), Priority::Readahead);
    }

    pub(super) fn close(&self) {
        self.sources.link.member.close();
    }

    async fn wait(
        self: &Arc<Self>,
        index: u64,
        mut ticket: Ticket,
    ) -> Result<Arc<Piece>, FetchError> {
        loop {
            let result = match ticket {
                Ticket::Ready(piece) => return Ok(piece),
                Ticket::InFlight(job) => job.result.await,
            };
            match result.pieces.get(&index) {
                Some(Fetched::Piece(piece)) => return Ok(piece.clone()),
                Some(Fetched::Skipped) => {
                    ticket = self.request(index..index + 1, Priority::Demand).swap_remove(0);
                }
                None => {
                    let cancelled = || FetchError::cancelled(&self.sources.link.label);
                    return Err(result.error.clone().unwrap_or_else(cancelled));
                }
            }
        }
    }

    /// Returns a ticket for each piece, and starts a job for each run that is not in memory or in flight.
    fn request(self: &Arc<Self>, pieces: Range<u64>, priority: Priority) -> Vec<Ticket> {
        let store = &self.sources.store;
        let mut in_flight = self.in_flight.lock();
        let mut tickets = Vec::new();
        let mut last_job = None;
        for index in pieces.clone() {
            if let Some(piece) = store.in_memory(index) {
                tickets.push(Ticket::Ready(piece));
                continue;
            }
            if let Some(job) = in_flight.get(&index) {
                if priority == Priority::Demand && last_job != Some(job.id) {
                    debug!(piece = index, job = job.id, "joining a fetch in flight");
                    last_job = Some(job.id);
                }
                tickets.push(Ticket::InFlight(job.clone()));
                continue;
            }
            let limit = pieces.end.min(index + MAX_RUN);
            let is_known =
                |next: &u64| store.in_memory(*next).is_some() || in_flight.contains_key(next);
            let run = index..(index + 1..limit).find(is_known).unwrap_or(limit);
            let job = self.start_job(run.clone(), priority);
            in_flight.extend(run.map(|index| (index, job.clone())));
            last_job = Some(job.id);
            tickets.push(Ticket::InFlight(job));
        }
        tickets
    }

    fn start_job(self: &Arc<Self>, run: Range<u64>, priority: Priority) -> JobHandle {
        let progress = Progress::new(Instant::now(), self.sources.link.fetcher.timeout());
        let id = progress.id();
        let file = self.clone();
        let job = async move {
            let result = file.sources.fetch(run.clone(), priority, &progress).await;
            file.in_flight.lock().retain(|index, _| !run.contains(index));
            Arc::new(result)
        };
        let task = tokio::spawn(job.instrument(debug_span!("job", id).or_current()));
        JobHandle { id, result: task.map(Result::unwrap_or_default).boxed().shared() }
    }
}

/// Offers the swarm the pieces that earlier mounts left in the cache, for as long as the file is open.
fn announce_cached(sources: &Weak<PieceSources>, pieces: Range<u64>) {
    for index in pieces.take(MAX_SEARCHED) {
        let Some(sources) = sources.upgrade() else { return };
        if let Some(piece) = sources.store.in_cache(index) {
            sources.announce(&piece);
        }
    }
}
